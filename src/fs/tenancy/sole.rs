//! The only mount of a pool. Its transactions are cheap, so nothing is put off, and its kernel
//! knows of every open file and lock.

use std::sync::Arc;
use std::time::Duration;

use super::{OpenFiles, Read, Tenancy};
use crate::fs::holds::Holds;
use crate::fs::purge::purge;
use crate::fs::write::Write;
use crate::fs::{FsError, FsResult};
use crate::meta::{Ino, Map, Meta, MetaError, SnapshotError};

pub(super) struct Sole {
    meta: Arc<Meta>,
    holds: Arc<Holds>,
}

impl Sole {
    pub fn new(meta: &Arc<Meta>, holds: &Arc<Holds>) -> Self {
        Self { meta: Arc::clone(meta), holds: Arc::clone(holds) }
    }
}

impl Tenancy for Sole {
    fn attend(&self) -> FsResult<()> {
        Ok(())
    }

    fn leave(&self) {}

    fn has_cheap_reads(&self) -> bool {
        true
    }

    fn open_files(&self) -> Option<&Arc<OpenFiles>> {
        None
    }

    fn prepare_write(&self, _: Ino) -> FsResult<()> {
        Ok(())
    }

    fn write(&self, write: Write) -> FsResult<()> {
        self.meta.write(|map| write.apply(map))
    }

    fn unsettled(&self) -> Vec<Ino> {
        Vec::new()
    }

    fn publish(&self, _: Duration) -> FsResult<()> {
        Ok(())
    }

    fn read_with_writes(&self, _: &dyn Fn(Ino) -> bool, read: &mut Read<'_>) -> FsResult<()> {
        self.meta.read(read)
    }

    fn purge(&self, map: &mut dyn Map, ino: Ino) -> FsResult<bool> {
        // The mark has the last release come back to one that is held.
        purge(map, ino, |_| Ok(!self.holds.mark_orphan(ino)))
    }

    fn orphan_released(&self, ino: Ino) {
        // What is left over, or fails, stays listed for `purge_orphans`.
        self.meta.write(|map| self.purge(map, ino)).ok();
    }

    fn purge_orphans(&self) -> FsResult<()> {
        for ino in self.meta.read(|map| map.orphans())? {
            while match self.meta.write(|map| self.purge(map, ino)) {
                // Its bytes would stay anyway, and this must not keep others from making room.
                Err(FsError::Meta(MetaError::Snapshot(SnapshotError::NoRoom))) => false,
                has_more => has_more?,
            } {}
        }
        Ok(())
    }
}
