//! Reading directories.
//!
//! New names go to the end of a directory, so a program that renames what it lists would meet its
//! own work for ever. A listing therefore ends where the directory did when it was begun or rewound.
//!
//! The kernel's cache of a directory knows nothing of that, and would take an old listing's end for
//! the directory's. So only one handle at a time reads and fills it.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{Errno, FileHandle, FopenFlags, INodeNo, ReplyDirectory, ReplyDirectoryPlus};
use parking_lot::Mutex;

use super::Adapter;
use super::convert::generation;
use super::handle::Handle;
use super::kept::{Edition, Kept};
use super::replies::respond;
use crate::fs::{Listed, Listing};
use crate::meta::Ino;

/// The least that one entry takes in a listing, without and with its attributes.
const ENTRY_BYTES: usize = 32;
const FULL_ENTRY_BYTES: usize = 160;

pub(super) struct Listings {
    kept: Kept<Option<Edition>>,
    /// The handle that has each directory's cache.
    cachers: Mutex<HashMap<Ino, Handle>>,
    /// The last position of each listing that has begun.
    ends: Mutex<HashMap<Handle, u64>>,
}

impl Listings {
    pub fn new() -> Self {
        Self { kept: Kept::new(None), cachers: Mutex::default(), ends: Mutex::default() }
    }

    /// A directory whose `edition` is not known is listed without the cache.
    pub fn open(&self, directory: Ino, handle: Handle, edition: Option<Edition>) -> FopenFlags {
        if edition.is_none() || *self.cachers.lock().entry(directory).or_insert(handle) != handle {
            return FopenFlags::FOPEN_KEEP_CACHE;
        }
        let mut how = FopenFlags::FOPEN_CACHE_DIR;
        how.set(FopenFlags::FOPEN_KEEP_CACHE, self.kept.open(directory, handle, edition));
        how
    }

    pub fn close(&self, directory: Ino, handle: Handle) {
        self.ends.lock().remove(&handle);
        self.kept.release(directory, handle);
        let mut cachers = self.cachers.lock();
        if cachers.get(&directory) == Some(&handle) {
            cachers.remove(&directory);
        }
    }

    pub fn forget(&self, directory: Ino) {
        self.kept.forget(directory);
    }

    /// The entries, found `after` a position, that are not newer than the handle's listing.
    fn up_to_end(&self, handle: FileHandle, after: u64, mut found: Listing) -> Vec<Listed> {
        let mut ends = self.ends.lock();
        let end = ends.entry(Handle(handle)).or_insert(found.last_position);
        if after == 0 {
            *end = found.last_position;
        }
        found.entries.retain(|listed| listed.entry.position <= *end);
        found.entries
    }
}

impl Adapter {
    pub(super) fn list(
        &self,
        mut reply: ReplyDirectory,
        directory: Ino,
        handle: FileHandle,
        after: u64,
    ) {
        let limit = reply.remaining_capacity() / ENTRY_BYTES + 1;
        respond!(reply, self.fs.listing(directory, after, limit, false), found => {
            for Listed { name, entry, .. } in self.listings.up_to_end(handle, after, found) {
                let (ino, name) = (INodeNo(entry.ino.0), OsStr::from_bytes(&name));
                if reply.add(ino, entry.position, entry.kind.into(), name) {
                    break;
                }
            }
            reply.ok();
        });
    }

    pub(super) fn list_with_attributes(
        &self,
        mut reply: ReplyDirectoryPlus,
        directory: Ino,
        handle: FileHandle,
        after: u64,
    ) {
        let limit = reply.remaining_capacity() / FULL_ENTRY_BYTES + 1;
        respond!(reply, self.fs.listing(directory, after, limit, true), found => {
            for Listed { name, entry, inode } in self.listings.up_to_end(handle, after, found) {
                // Leaving the name out would pass off a shorter listing as the whole.
                let Some(inode) = inode else { return reply.error(Errno::EIO) };
                let (ino, name) = (INodeNo(entry.ino.0), OsStr::from_bytes(&name));
                let (cache_time, attributes) = self.describe(entry.ino, &inode);
                let generation = generation(entry.ino, &inode);
                if reply.add(ino, entry.position, name, &cache_time, &attributes, generation) {
                    break;
                }
                if name != "." && name != ".." {
                    self.fs.hold(entry.ino);
                }
            }
            reply.ok();
        });
    }
}
