//! Opening and releasing files.
//!
//! A file keeps its cached pages for as long as they are true and the nodes have lost nothing.
//! After a loss the next open drops them, so that the read which follows finds it and repairs.

use std::sync::atomic::Ordering::Relaxed;

use fuser::FopenFlags;

use super::Adapter;
use super::handle::Handle;
use super::kept::Edition;
use crate::fs::{FsError, FsResult, is_frozen};
use crate::meta::Ino;

/// The pool's [`crate::pool::Roster::fingerprint`], and the file's edition if other mounts may
/// change it.
pub(super) type PagesVersion = (u64, Option<Edition>);

impl Adapter {
    /// For a file or a directory that is opened with the `flags` of `open(2)`.
    pub(super) fn new_handle(&self, flags: i32) -> Handle {
        let serial = self.handles.fetch_add(1, Relaxed);
        Handle::new(flags, serial, self.coherence.knows_ends())
    }

    pub(super) fn open_file(
        &self,
        thread: u32,
        ino: Ino,
        flags: i32,
    ) -> FsResult<(Handle, FopenFlags)> {
        if is_frozen(ino) && flags & libc::O_ACCMODE != libc::O_RDONLY {
            return Err(FsError::InSnapshot);
        }
        let reads = flags & libc::O_ACCMODE != libc::O_WRONLY;
        if reads {
            self.fs.pool.notice_losses();
        }
        let fingerprint = self.fs.pool.roster().fingerprint();
        self.readahead.note_nodes(fingerprint);
        let version = (fingerprint, self.coherence.open(thread, ino, reads)?);
        let handle = self.new_handle(flags);
        let mut how = self.open_flags(handle);
        // The kernel leaves the cache alone when a file that bypasses it is opened.
        let keeps_pages = handle.bypasses_cache() || self.pages.open(ino, handle, version);
        how.set(FopenFlags::FOPEN_KEEP_CACHE, keeps_pages);
        self.mappings.opened(ino, handle);
        Ok((handle, how))
    }

    /// The same for one that has just been made.
    pub(super) fn open_new_file(&self, ino: Ino, flags: i32) -> (Handle, FopenFlags) {
        let handle = self.new_handle(flags);
        self.coherence.open_new(ino);
        self.mappings.opened(ino, handle);
        (handle, self.open_flags(handle))
    }

    fn open_flags(&self, handle: Handle) -> FopenFlags {
        let mut how = FopenFlags::empty();
        how.set(FopenFlags::FOPEN_DIRECT_IO, handle.bypasses_cache());
        how.set(FopenFlags::FOPEN_NOFLUSH, !self.coherence.needs_flush(handle));
        how
    }

    /// Comes before the answer to a release, after which the kernel may forget the inode.
    pub(super) fn release_file(&self, ino: Ino, handle: Handle) {
        self.mappings.released(ino, handle);
        self.pages.release(ino, handle);
        self.readahead.release(handle);
    }
}
