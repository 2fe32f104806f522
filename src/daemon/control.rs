//! The control socket in the pool's directory: one JSON request a connection, answered by any
//! number of progress lines and then a result.

use std::fs::{self, File, Permissions};
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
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
use super::{Daemon, PATIENCE};
use crate::upkeep::Progress;

const PREFIX: &str = "control-";
const MAX_REQUEST_BYTES: u64 = 64 << 10;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Call {
    Request(Request),
    Unmount,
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

/// A socket's path may be only 108 bytes long, so it is reached through its open directory.
fn short_path(directory: &File, name: &str) -> PathBuf {
    format!("/proc/self/fd/{}/{name}", directory.as_raw_fd()).into()
}

fn socket_names(directory: &Path) -> Vec<String> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries
        .filter_map(|entry| entry.file_name().into_string().ok())
        .filter(|name| name.starts_with(PREFIX))
        .collect()
}

fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    stream.write_all(format!("{}\n", serde_json::to_string(message)?).as_bytes())
}

pub(super) struct Socket {
    listener: UnixListener,
    path: PathBuf,
}

pub(super) struct Connection(UnixStream);

impl Socket {
    pub fn bind(directory: &Path) -> anyhow::Result<Self> {
        let bind = || -> io::Result<Self> {
            let handle = File::open(directory)?;
            for name in socket_names(directory) {
                if UnixStream::connect(short_path(&handle, &name))
                    .is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
                {
                    fs::remove_file(directory.join(name)).ok();
                }
            }
            let name = format!("{PREFIX}{:08x}.sock", fastrand::u32(..));
            let socket = Self {
                listener: UnixListener::bind(short_path(&handle, &name))?,
                path: directory.join(name),
            };
            fs::set_permissions(&socket.path, Permissions::from_mode(0o600))?;
            Ok(socket)
        };
        bind().with_context(|| {
            format!("cannot make the control socket in {directory:?}, which must be writable")
        })
    }

    pub fn serve(&self, daemon: &Arc<Daemon>) -> io::Result<()> {
        let (listener, daemon) = (self.listener.try_clone()?, Arc::clone(daemon));
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let daemon = Arc::clone(&daemon);
                thread::spawn(move || Connection(stream).answer(&daemon));
            }
        });
        Ok(())
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        fs::remove_file(&self.path).ok();
    }
}

impl Connection {
    fn answer(mut self, daemon: &Daemon) -> io::Result<()> {
        // The socket's mode keeps others out too, but only from just after it was made.
        if ![0, geteuid().as_raw()].contains(&getsockopt(&self.0, sockopt::PeerCredentials)?.uid())
        {
            return Ok(());
        }
        send(&self.0, &Reply::MountedAt(daemon.mount.point.to_string_lossy().into_owned()))?;
        let mut line = String::new();
        BufReader::new((&self.0).take(MAX_REQUEST_BYTES)).read_line(&mut line)?;
        match serde_json::from_str(&line) {
            Ok(Call::Unmount) => daemon.unmount(self),
            Ok(Call::Request(request)) => {
                let mut report = |progress| send(&self.0, &Reply::Progress(progress)).is_ok();
                let result = perform(&daemon.fs, Some(daemon), &request, &mut report);
                self.finish(&result);
            }
            Err(error) => self
                .finish::<()>(&Err(anyhow!("the mount does not understand the request: {error}"))),
        }
        Ok(())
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
}

impl Client {
    /// Connects to each daemon that has mounted the pool in `directory`.
    pub fn connect(directory: &Path) -> anyhow::Result<Vec<Self>> {
        let mut clients = Vec::new();
        for name in socket_names(directory) {
            match File::open(directory).and_then(|handle| Self::greet(&short_path(&handle, &name)))
            {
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

    fn greet(path: &Path) -> io::Result<Self> {
        let mut client = Self {
            stream: BufReader::new(UnixStream::connect(path)?),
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
            match self.receive().map_err(|_| {
                anyhow!("the mount's daemon ended before it answered; its log may say why")
            })? {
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

    /// Returns once everything is durable and the daemon is gone.
    pub fn unmount(mut self) -> anyhow::Result<()> {
        let pid = getsockopt(self.stream.get_ref(), sockopt::PeerCredentials)?.pid();
        self.call::<()>(&Call::Unmount, &mut drop)?;
        // It has ended when it is down to one thread, and that is a zombie.
        let is_running =
            |status: String| !(status.contains("State:\tZ") && status.contains("Threads:\t1\n"));
        let deadline = Instant::now() + PATIENCE;
        while Instant::now() < deadline
            && fs::read_to_string(format!("/proc/{pid}/status")).is_ok_and(is_running)
        {
            thread::sleep(Duration::from_millis(2));
        }
        Ok(())
    }
}
