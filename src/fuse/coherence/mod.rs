//! How far the kernel may rely on what it knows. That depends on whether other mounts change the
//! pool too, and all that depends on it in `fuse/` is behind one trait.

mod locks;
mod sizes;
mod trusting;
mod wary;

use std::sync::{Arc, OnceLock};

use fuser::{InitFlags, LockOwner, Notifier};

pub(super) use locks::{Locks, lock_request};

use super::handle::Handle;
use super::kept::Edition;
use crate::fs::{Fs, FsError, FsResult};
use crate::meta::Ino;

pub(super) trait Coherence: Send + Sync {
    /// What to ask of the kernel, beyond what every mount does.
    fn capabilities(&self) -> InitFlags;

    /// Whether the kernel may remember that a name does not exist.
    fn caches_absence(&self) -> bool;

    /// The answer to a `thread` whose call has met an `error` that the kernel had ruled out.
    fn surprise(&self, thread: u32, error: FsError) -> FsError;

    /// Notes the size that the kernel is being told of a file.
    fn note_size(&self, _ino: Ino, _size: u64) {}

    /// Notes that the kernel has written a file up to `end`.
    fn note_write(&self, _ino: Ino, _end: u64) {}

    /// Opens a file. Returns its edition, if it can change without the kernel knowing.
    fn open(&self, thread: u32, ino: Ino, reads: bool) -> FsResult<Option<Edition>>;

    /// The same for one that has just been made.
    fn open_new(&self, ino: Ino);

    /// Whether the kernel's offset for an append is the end of the file.
    fn knows_ends(&self) -> bool;

    /// Notes that a direct write, which would have reached `end`, has failed.
    fn direct_write_failed(&self, handle: Handle, end: u64);

    /// Comes before a truncation through an open file.
    fn check_truncation(&self, ino: Ino, handle: Handle, size: u64) -> FsResult<()>;

    fn needs_flush(&self, handle: Handle) -> bool;

    /// Answers each `close` of a handle that needs it.
    fn flush(&self, ino: Ino, handle: Handle, closer: LockOwner) -> FsResult<()>;

    /// Follows the last one.
    fn release(&self, ino: Ino, handle: Handle);

    /// `None` if the kernel keeps the locks by itself.
    fn locks(&self) -> Option<&Arc<Locks>>;
}

pub(super) fn choose(fs: &Arc<Fs>, notifier: &Arc<OnceLock<Notifier>>) -> Box<dyn Coherence> {
    match fs.open_files().cloned() {
        Some(files) => Box::new(wary::Wary::new(Arc::clone(fs), files, Arc::clone(notifier))),
        None => Box::new(trusting::Trusting::new(Arc::clone(fs))),
    }
}
