//! One of the mounts of a pool whose metadata is in a database.

mod deferred;
mod locks;
mod open_files;
mod turn;

use std::sync::Arc;
use std::time::Duration;

use deferred::Deferred;
use locks::Locks;
pub(crate) use locks::{LockKind, LockRequest};
pub(crate) use open_files::OpenFiles;

use super::{Read, Tenancy};
use crate::fs::FsResult;
use crate::fs::holds::Holds;
use crate::fs::write::Write;
use crate::meta::{Ino, Lease, Map, Meta};

pub(super) struct Shared {
    lease: Arc<Lease>,
    deferred: Arc<Deferred>,
    files: Arc<OpenFiles>,
}

impl Shared {
    pub fn new(
        meta: &Arc<Meta>,
        lease: &Arc<Lease>,
        holds: &Arc<Holds>,
        patience: Duration,
    ) -> Self {
        let deferred = Arc::new(Deferred::new(meta, lease.epoch, patience));
        let locks = Locks::new(meta, lease, &deferred, patience);
        let files = Arc::new(OpenFiles::new(meta, lease, holds, locks, patience));
        Self { lease: Arc::clone(lease), deferred, files }
    }
}

impl Tenancy for Shared {
    fn attend(&self) -> FsResult<()> {
        self.files.attend()
    }

    fn leave(&self) {
        self.lease.give_up();
    }

    fn has_cheap_reads(&self) -> bool {
        false
    }

    fn open_files(&self) -> Option<&Arc<OpenFiles>> {
        Some(&self.files)
    }

    fn prepare_write(&self, ino: Ino) -> FsResult<()> {
        // Later there will be nobody to refuse.
        self.files.check_is_file(ino)?;
        self.deferred.make_room()
    }

    fn write(&self, write: Write) -> FsResult<()> {
        self.deferred.push(write);
        Ok(())
    }

    fn unsettled(&self) -> Vec<Ino> {
        self.deferred.unsettled()
    }

    fn publish(&self, age: Duration) -> FsResult<()> {
        self.deferred.publish_older_than(age)
    }

    fn read_with_writes(
        &self,
        is_about: &dyn Fn(Ino) -> bool,
        read: &mut Read<'_>,
    ) -> FsResult<()> {
        self.deferred.read_after_publishing(is_about, read)
    }

    fn purge(&self, map: &mut dyn Map, ino: Ino) -> FsResult<bool> {
        self.files.purge(map, ino)
    }

    /// Transactions cost more here, so orphans are left to be deleted in batches.
    fn orphan_released(&self, _: Ino) {}

    fn purge_orphans(&self) -> FsResult<()> {
        self.files.purge_orphans()
    }
}
