//! Whether the kernel may keep what it has cached of a file or a directory that is being opened.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::handle::Handle;
use crate::meta::{Ino, Inode, Time};

/// Differs after any change to an inode, by whichever mount.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Edition {
    ctime: Time,
    size: u64,
    last_position: u64,
}

impl Edition {
    pub fn of(inode: &Inode) -> Self {
        Self { ctime: inode.ctime, size: inode.size, last_position: inode.last_position }
    }
}

/// The `Version` of each inode at which the kernel last dropped its cache.
pub(super) struct Kept<Version> {
    /// That of all others. While it is the current one, nothing is remembered.
    first: Version,
    versions: Mutex<Versions<Version>>,
}

struct Versions<Version> {
    cached: BTreeMap<Ino, Version>,
    /// The kernel drops a cache some time after the answer to an open, and another open may
    /// overtake that. Only the handle's release shows that it is done.
    coming: BTreeMap<Handle, Version>,
}

impl<Version: PartialEq> Kept<Version> {
    pub fn new(first: Version) -> Self {
        let versions = Versions { cached: BTreeMap::new(), coming: BTreeMap::new() };
        Self { first, versions: Mutex::new(versions) }
    }

    /// Whether the cache is of the `current` version. If not, the answer must have it dropped.
    pub fn open(&self, ino: Ino, handle: Handle, current: Version) -> bool {
        let mut versions = self.versions.lock();
        let is_current = *versions.cached.get(&ino).unwrap_or(&self.first) == current;
        if !is_current {
            versions.coming.insert(handle, current);
        }
        is_current
    }

    pub fn release(&self, ino: Ino, handle: Handle) {
        let mut versions = self.versions.lock();
        if let Some(version) = versions.coming.remove(&handle) {
            versions.cached.insert(ino, version);
        }
    }

    pub fn forget(&self, ino: Ino) {
        self.versions.lock().cached.remove(&ino);
    }
}
