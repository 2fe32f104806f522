//! The daemon's end of the control socket.

use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread;

use anyhow::anyhow;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::geteuid;
use serde::Serialize;

use super::Daemon;
use super::protocol::{Call, NOT_UNDERSTOOD, Reply, send};
use super::requests::perform;
use super::socket::Socket;

const MAX_REQUEST_BYTES: u64 = 64 << 10;
const POLL_MILLISECONDS: u16 = 50;

pub(super) struct Connection(UnixStream);

pub(super) fn serve(socket: &Socket, daemon: &Arc<Daemon>) -> io::Result<()> {
    let (listener, daemon) = (socket.listener.try_clone()?, Arc::clone(daemon));
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let daemon = Arc::clone(&daemon);
            thread::spawn(move || Connection(stream).answer(&daemon));
        }
    });
    Ok(())
}

impl Connection {
    fn answer(mut self, daemon: &Daemon) -> io::Result<()> {
        // A socket has its mode only from just after it was made, and an abstract one has none.
        if ![0, geteuid().as_raw()].contains(&getsockopt(&self.0, sockopt::PeerCredentials)?.uid())
        {
            return Ok(());
        }
        send(&self.0, &Reply::MountedAt(daemon.mount.point.to_string_lossy().into_owned()))?;
        match serde_json::from_str(&self.receive()?) {
            Ok(Call::Release { device, insist }) if device == daemon.mount.device => {
                daemon.see_to_unmount(&mut self, insist);
            }
            Ok(Call::Release { .. }) => self.finish(&Ok(false)),
            Ok(Call::Request(request)) => {
                let mut report = |progress| send(&self.0, &Reply::Progress(progress)).is_ok();
                let result = perform(&daemon.fs, Some(daemon), &request, &mut report);
                self.finish(&result);
            }
            Ok(Call::Released | Call::Unmount) => self.finish::<()>(&Err(anyhow!(NOT_UNDERSTOOD))),
            Err(error) => self.finish::<()>(&Err(anyhow!("{NOT_UNDERSTOOD}: {error}"))),
        }
        Ok(())
    }

    /// A client sends nothing more until it is answered, so no buffered byte is dropped.
    fn receive(&self) -> io::Result<String> {
        let mut line = String::new();
        BufReader::new((&self.0).take(MAX_REQUEST_BYTES)).read_line(&mut line)?;
        Ok(line)
    }

    /// Fails if the client could not unmount, in which case it has hung up. The kernel may keep it
    /// until long after the filesystem `has_ended`, and then it is not waited for.
    pub fn have_client_unmount(&self, has_ended: impl Fn() -> bool) -> io::Result<()> {
        send(&self.0, &Reply::Done(true.into()))?;
        let mut client = [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)];
        while poll(&mut client, POLL_MILLISECONDS) != Ok(1) {
            if has_ended() {
                return Ok(());
            }
        }
        match serde_json::from_str(&self.receive()?)? {
            Call::Released => Ok(()),
            _ => Err(ErrorKind::InvalidData.into()),
        }
    }

    pub fn finish<T: Serialize>(&mut self, result: &anyhow::Result<T>) {
        let reply = match result {
            Ok(value) => Reply::Done(serde_json::to_value(value).unwrap_or_default()),
            Err(error) => Reply::Error(format!("{error:#}")),
        };
        // A client that has left needs no answer.
        send(&self.0, &reply).ok();
    }
}
