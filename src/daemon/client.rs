//! A command's end of the control socket.

use std::io::{self, BufRead, BufReader, ErrorKind};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, anyhow, bail};
use nix::sys::socket::{getsockopt, sockopt};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::protocol::{Call, NOT_UNDERSTOOD, Reply, Request, Unmounted, send};
use super::socket::dial_all;
use super::{PATIENCE, mount_point};
use crate::mounts::Mount;
use crate::upkeep::Progress;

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
        match send(self.stream.get_ref(), call) {
            // A daemon that has ended may have left its answer.
            Err(error) if error.kind() == ErrorKind::BrokenPipe => {}
            sent => sent?,
        }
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
        self.call(&Call::Request(request.clone()), report).map_err(|error| {
            if !error.to_string().starts_with(NOT_UNDERSTOOD) {
                return error;
            }
            anyhow!(
                "the mount at {:?} runs another version of rackfs, which cannot do this; unmount \
                 the pool and mount it again",
                self.mount_point
            )
        })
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
