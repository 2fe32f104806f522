//! What is said on the control socket: one JSON request a connection, answered by any
//! number of progress lines and then a result.

use std::fs;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, bail};
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::geteuid;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::requests::{Request, perform};
use super::socket::{Socket, dial_all};
use super::{Daemon, PATIENCE, mount_point};
use crate::mounts::Mount;
use crate::upkeep::Progress;

const MAX_REQUEST_BYTES: u64 = 64 << 10;
const NOT_UNDERSTOOD: &str = "the mount does not understand the request";

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Call {
    Request(Request),
    /// The client means to unmount a mount of this device. It does that itself, since the mount
    /// may be in a namespace that the daemon cannot see.
    Release {
        device: String,
        insist: bool,
    },
    /// Follows `Release`, once the client has unmounted.
    Released,
    /// Has a daemon of 0.1 unmount itself.
    Unmount,
}

/// What came of unmounting one mount.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Unmounted {
    /// Everything is committed, and the daemon is gone.
    Everywhere,
    /// The daemon goes on serving other mounts of the filesystem.
    OnlyHere,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Reply {
    /// Comes first, unasked.
    MountedAt(String),
    Progress(Progress),
    Done(Value),
    Error(String),
}

fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    stream.write_all(format!("{}\n", serde_json::to_string(message)?).as_bytes())
}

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

    /// Fails if the client could not unmount, in which case it has hung up.
    pub fn have_client_unmount(&self) -> io::Result<()> {
        send(&self.0, &Reply::Done(true.into()))?;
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

/// A connection to a mount's daemon.
pub(crate) struct Client {
    stream: BufReader<UnixStream>,
    pub mount_point: PathBuf,
    process: i32,
}

impl Client {
    /// Connects to each daemon that has mounted the pool in `directory`.
    pub fn connect(directory: &Path) -> anyhow::Result<Vec<Self>> {
        let mut clients = Vec::new();
        for stream in dial_all(directory) {
            match stream.and_then(Self::greet) {
                Ok(client) => clients.push(client),
                Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                    bail!(
                        "{directory:?} is mounted by another user; run this as that user or as root"
                    )
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    bail!(
                        "{directory:?} is mounted, but its daemon does not answer; is it stopped?"
                    )
                }
                // Its daemon is gone, or going.
                Err(_) => {}
            }
        }
        Ok(clients)
    }

    fn greet(stream: UnixStream) -> io::Result<Self> {
        let mut client = Self {
            process: getsockopt(&stream, sockopt::PeerCredentials)?.pid(),
            stream: BufReader::new(stream),
            mount_point: PathBuf::new(),
        };
        client.stream.get_ref().set_read_timeout(Some(5 * PATIENCE))?;
        let Reply::MountedAt(point) = client.receive()? else {
            return Err(ErrorKind::InvalidData.into());
        };
        client.stream.get_ref().set_read_timeout(None)?;
        client.mount_point = point.into();
        Ok(client)
    }

    fn receive(&mut self) -> io::Result<Reply> {
        let mut line = String::new();
        self.stream.read_line(&mut line)?;
        Ok(serde_json::from_str(&line)?)
    }

    fn call<T: DeserializeOwned>(
        &mut self,
        call: &Call,
        report: &mut dyn FnMut(Progress),
    ) -> anyhow::Result<T> {
        send(self.stream.get_ref(), call)?;
        loop {
            let reply = self.receive();
            match reply
                .context("the mount's daemon ended before it answered; its log may say why")?
            {
                Reply::Progress(progress) => report(progress),
                Reply::Done(value) => return Ok(serde_json::from_value(value)?),
                Reply::Error(message) => bail!(message),
                Reply::MountedAt(_) => {}
            }
        }
    }

    pub(super) fn request(
        mut self,
        request: &Request,
        report: &mut dyn FnMut(Progress),
    ) -> anyhow::Result<Value> {
        self.call(&Call::Request(request.clone()), report)
    }

    /// Where the daemon's filesystem is mounted, as words that can follow "it is".
    pub fn whereabouts(&self) -> String {
        match mount_point::find(&self.mount_point) {
            Ok(None) => format!(
                "mounted elsewhere (process {} serves a bind mount, another mount namespace or files left open)",
                self.process
            ),
            _ => format!("mounted at {:?}", self.mount_point),
        }
    }

    /// Unmounts, unless the mount is busy or, without `insist`, that would lose changes. `None`
    /// means that no daemon owns up to the mount.
    pub fn unmount(mount: &Mount, insist: bool) -> anyhow::Result<Option<Unmounted>> {
        let release = Call::Release { device: mount.device.clone(), insist };
        for mut client in Self::connect(&mount.source)? {
            match client.call(&release, &mut drop) {
                Ok(true) => return client.release(mount).map(Some),
                Ok(false) => {}
                Err(error) if error.to_string().starts_with(NOT_UNDERSTOOD) => {
                    return Self::unmount_older_daemon(mount);
                }
                // Another mount of a shared pool may be ending just now.
                Err(error) if error.is::<io::Error>() && !client.was_mounted_at(mount) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }

    fn release(mut self, mount: &Mount) -> anyhow::Result<Unmounted> {
        mount_point::unmount(&mount.point, false)?;
        let unmounted = self.call(&Call::Released, &mut drop)?;
        if let Unmounted::Everywhere = unmounted {
            self.wait_for_end();
        }
        Ok(unmounted)
    }

    fn unmount_older_daemon(mount: &Mount) -> anyhow::Result<Option<Unmounted>> {
        let mut clients = Self::connect(&mount.source)?.into_iter();
        let Some(mut client) = clients.find(|client| client.was_mounted_at(mount)) else {
            return Ok(None);
        };
        client.call::<()>(&Call::Unmount, &mut drop)?;
        client.wait_for_end();
        Ok(Some(Unmounted::Everywhere))
    }

    fn was_mounted_at(&self, mount: &Mount) -> bool {
        self.mount_point.to_string_lossy() == mount.point.to_string_lossy()
    }

    fn wait_for_end(&self) {
        let pid = self.process;
        // It has ended when it is down to one thread, and that is a zombie.
        let is_running =
            |status: String| !(status.contains("State:\tZ") && status.contains("Threads:\t1\n"));
        let deadline = Instant::now() + PATIENCE;
        while Instant::now() < deadline
            && fs::read_to_string(format!("/proc/{pid}/status")).is_ok_and(is_running)
        {
            thread::sleep(Duration::from_millis(2));
        }
    }
}
