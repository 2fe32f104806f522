//! What the kernel needs when other mounts change the pool too: fresh files at each open and
//! lock, and locks that it cannot keep by itself.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use fuser::{INodeNo, InitFlags, LockOwner, Notifier};
use parking_lot::Mutex;

use super::sizes::Sizes;
use super::{Coherence, Locks};
use crate::fs::{Fs, FsError, FsResult, OpenFiles};
use crate::fuse::credentials::is_program;
use crate::fuse::handle::Handle;
use crate::fuse::kept::Edition;
use crate::meta::Ino;

/// The kernel follows up a failure at once, so a request after this long belongs to another call.
const RETRY_TIME: Duration = Duration::from_secs(5);

pub(super) struct Wary {
    locks: Arc<Locks>,
    fs: Arc<Fs>,
    files: Arc<OpenFiles>,
    notifier: Arc<OnceLock<Notifier>>,
    /// The threads whose last call found a stale name.
    retrying: Mutex<HashMap<u32, Instant>>,
    /// The handles on which a direct write has just failed, and where it would have ended.
    failed_writes: Mutex<HashMap<u64, (u64, Instant)>>,
    sizes: Sizes,
}

impl Wary {
    pub fn new(fs: Arc<Fs>, files: Arc<OpenFiles>, notifier: Arc<OnceLock<Notifier>>) -> Self {
        let (retrying, failed_writes) = Default::default();
        let locks = Arc::new(Locks::new(Arc::clone(&files), Arc::clone(&notifier)));
        Self { locks, fs, files, notifier, retrying, failed_writes, sizes: Sizes::new() }
    }

    /// The error that has the kernel look up the name in a thread's call again.
    fn stale(&self, thread: u32) -> FsError {
        let mut retrying = self.retrying.lock();
        retrying.retain(|_, since| since.elapsed() < RETRY_TIME);
        retrying.insert(thread, Instant::now());
        FsError::Stale
    }
}

impl Coherence for Wary {
    fn capabilities(&self) -> InitFlags {
        InitFlags::FUSE_POSIX_LOCKS
            | InitFlags::FUSE_FLOCK_LOCKS
            | InitFlags::FUSE_AUTO_INVAL_DATA
            | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP
    }

    /// A file that another mount makes is to be found at once.
    fn caches_absence(&self) -> bool {
        false
    }

    fn surprise(&self, thread: u32, _: FsError) -> FsError {
        self.stale(thread)
    }

    fn note_size(&self, ino: Ino, size: u64) {
        self.sizes.set(ino, size);
    }

    fn note_write(&self, ino: Ino, end: u64) {
        self.sizes.extend(ino, end);
    }

    fn open(&self, thread: u32, ino: Ino, reads: bool) -> FsResult<Option<Edition>> {
        let known_size = self.sizes.get(ino);
        // The kernel looks the name up again only once. What it finds then was current during
        // this open, and is good even if it has been replaced since.
        let is_retry =
            self.retrying.lock().remove(&thread).is_some_and(|since| since.elapsed() < RETRY_TIME);
        let inode = match self.files.open(ino, is_retry) {
            Err(FsError::Stale | FsError::NotFound) => return Err(self.stale(thread)),
            opened => opened?,
        };
        // Only a new lookup gives it the new size. The NFS server would not make one, but fail.
        let has_grown = known_size.is_some_and(|size| size < inode.size);
        if has_grown && reads && !is_retry && is_program(thread) {
            self.files.close(ino);
            return Err(self.stale(thread));
        }
        // The kernel would go on trusting the size, even if it drops the pages.
        self.notifier.get().map(|kernel| kernel.inval_inode(INodeNo(ino.0), -1, 0));
        Ok(Some(Edition::of(&inode)))
    }

    fn open_new(&self, ino: Ino) {
        self.files.open_new(ino);
    }

    /// If it has cached an append at its own offset, it drops that on seeing the size, before the
    /// next read.
    fn knows_ends(&self) -> bool {
        false
    }

    fn direct_write_failed(&self, handle: Handle, end: u64) {
        let mut failed = self.failed_writes.lock();
        failed.retain(|_, (_, since)| since.elapsed() < RETRY_TIME);
        failed.insert(handle.0.0, (end, Instant::now()));
    }

    /// When a direct write past the end fails, the kernel truncates the file to the size that it
    /// knew, which would cut off what other mounts have added. That looks just like `ftruncate`,
    /// so it is refused and not ignored: the kernel does not mind, and a program can try again.
    fn check_truncation(&self, ino: Ino, handle: Handle, size: u64) -> FsResult<()> {
        let failed = self.failed_writes.lock().remove(&handle.0.0);
        let may_be_undoing =
            failed.is_some_and(|(end, since)| size < end && since.elapsed() < RETRY_TIME);
        if may_be_undoing && self.fs.attributes(ino)?.size != size {
            Err(FsError::Locked)
        } else {
            Ok(())
        }
    }

    fn needs_flush(&self, _: Handle) -> bool {
        true
    }

    /// Each `close` shows others what was written, and ends the process's `fcntl` locks.
    fn flush(&self, ino: Ino, handle: Handle, closer: LockOwner) -> FsResult<()> {
        self.files.locks.give_up(ino, |owner, _| owner == closer.0)?;
        // That another's writes cannot be published is no error of a reader's.
        self.fs.settle(ino).or_else(|error| if handle.is_read_only() { Ok(()) } else { Err(error) })
    }

    /// The last one also ends the locks that belong to the open file, such as those of `flock`.
    fn release(&self, ino: Ino, handle: Handle) {
        // Upkeep tries again if these fail.
        self.files
            .locks
            .give_up(ino, |_, handles| handles.contains(&handle.0.0))
            .and_then(|()| self.fs.settle(ino))
            .ok();
        self.files.close(ino);
    }

    fn locks(&self) -> Option<&Arc<Locks>> {
        Some(&self.locks)
    }
}
