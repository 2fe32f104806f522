//! A network between two loopback ports, which can lose what it carries without a word.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread;

pub struct Relay {
    pub port: u16,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    accepted: AtomicUsize,
    /// The connections with lower numbers carry nothing.
    first_heard: AtomicUsize,
    is_closed: AtomicBool,
}

impl Relay {
    pub fn to(port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Self { port: listener.local_addr().unwrap().port(), state: Arc::default() };
        let state = Arc::clone(&relay.state);
        thread::spawn(move || {
            for near in listener.incoming().flatten().take_while(|_| !state.is_closed.load(SeqCst))
            {
                let Ok(far) = TcpStream::connect(("127.0.0.1", port)) else { continue };
                let number = state.accepted.fetch_add(1, SeqCst);
                for (from, to) in [(&near, &far), (&far, &near)] {
                    let (from, to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                    let state = Arc::clone(&state);
                    thread::spawn(move || {
                        carry(from, to, || number >= state.first_heard.load(SeqCst))
                    });
                }
            }
        });
        relay
    }

    /// As a firewall does that has lost its state.
    pub fn forget_connections(&self) {
        self.state.first_heard.store(self.state.accepted.load(SeqCst), SeqCst);
    }

    /// Silences new connections too.
    pub fn go_dark(&self) {
        self.state.first_heard.store(usize::MAX, SeqCst);
    }
}

fn carry(mut from: TcpStream, mut to: TcpStream, is_heard: impl Fn() -> bool) {
    let mut buffer = [0; 1 << 14];
    to.set_nodelay(true).ok();
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        if is_heard() && to.write_all(&buffer[..length]).is_err() {
            break;
        }
    }
    if is_heard() {
        to.shutdown(Shutdown::Write).ok();
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.state.is_closed.store(true, SeqCst);
        TcpStream::connect(("127.0.0.1", self.port)).ok();
    }
}
