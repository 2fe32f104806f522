//! Whether a mount has its pool to itself. All that depends on it in `fs/` is behind one trait.

mod shared;
mod sole;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use shared::{LockKind, LockRequest, OpenFiles};

use super::FsResult;
use super::holds::Holds;
use super::write::Write;
use crate::meta::{Ino, Map, Meta};

pub(super) type Read<'a> = dyn FnMut(&dyn Map) -> FsResult<()> + 'a;

pub(super) trait Tenancy: Send + Sync {
    /// Comes before the mount serves files.
    fn attend(&self) -> FsResult<()>;

    /// Comes after its last commit.
    fn leave(&self);

    /// Whether a read of the metadata costs less than waking a thread.
    fn has_cheap_reads(&self) -> bool;

    /// What keeps track of open files and their locks, where one kernel cannot.
    fn open_files(&self) -> Option<&Arc<OpenFiles>>;

    /// Does what may take long, or fail, before [`Self::write`] accepts a write to this file.
    fn prepare_write(&self, ino: Ino) -> FsResult<()>;

    /// Makes bytes part of their file, at once or when they are published.
    fn write(&self, write: Write) -> FsResult<()>;

    /// The files with writes that are not published.
    fn unsettled(&self) -> Vec<Ino>;

    /// Publishes the writes so far, if any has waited for `age`.
    fn publish(&self, age: Duration) -> FsResult<()>;

    /// Reads the metadata with all writes to the files that the read `is_about`.
    fn read_with_writes(&self, is_about: &dyn Fn(Ino) -> bool, read: &mut Read<'_>)
    -> FsResult<()>;

    /// Deletes an orphan, or its next part, unless it is in use. Returns whether there is more.
    fn purge(&self, map: &mut dyn Map, ino: Ino) -> FsResult<bool>;

    /// Follows the last release of what may be an orphan.
    fn orphan_released(&self, ino: Ino);

    /// Deletes every orphan that is not in use.
    fn purge_orphans(&self) -> FsResult<()>;
}

/// `patience` is how long to wait for a database.
pub(super) fn choose(meta: &Arc<Meta>, holds: &Arc<Holds>, patience: Duration) -> Box<dyn Tenancy> {
    match meta.lease() {
        Some(lease) => Box::new(shared::Shared::new(meta, lease, holds, patience)),
        None => Box::new(sole::Sole::new(meta, holds)),
    }
}
