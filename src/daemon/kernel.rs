//! Whether the kernel still has a mount's filesystem. Bind mounts, other mount namespaces and the
//! users of a lazily unmounted one all keep it, and the mount table shows only some of them.

use std::fs;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::mounts::{self, Mount};

pub(super) struct Kernel {
    connection: OwnedFd,
    device: String,
    /// Tells this filesystem from a later one with its device number.
    sysfs_inode: Option<u64>,
}

impl Kernel {
    pub fn new(connection: OwnedFd, mount: &Mount) -> Self {
        Self { connection, device: mount.device.clone(), sysfs_inode: sysfs_inode(&mount.device) }
    }

    pub fn is_connected(&self) -> bool {
        !self.disconnects_within(Duration::ZERO)
    }

    pub fn disconnects_within(&self, patience: Duration) -> bool {
        let mut errors_only = [PollFd::new(self.connection.as_fd(), PollFlags::empty())];
        poll(&mut errors_only, PollTimeout::try_from(patience).unwrap_or(PollTimeout::MAX)) == Ok(1)
    }

    /// Whether this mount namespace has the filesystem anywhere.
    pub fn lists_it(&self) -> bool {
        mounts::all().is_ok_and(|mounts| mounts.iter().any(|mount| mount.device == self.device))
    }

    /// An unmount ends the filesystem just after its connection. `umount -f`, or an abort, ends
    /// the connection alone.
    pub fn keeps_it_for(&self, patience: Duration) -> bool {
        let deadline = Instant::now() + patience;
        let exists = || match self.sysfs_inode {
            Some(inode) => sysfs_inode(&self.device) == Some(inode),
            None => self.lists_it(),
        };
        while exists() {
            if Instant::now() >= deadline {
                return true;
            }
            sleep(Duration::from_millis(2));
        }
        false
    }
}

fn sysfs_inode(device: &str) -> Option<u64> {
    fs::metadata(format!("/sys/class/bdi/{device}")).ok().map(|entry| entry.ino())
}
