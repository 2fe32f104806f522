//! Every change comes through this kernel, so what it knows is never out of date.

use std::sync::Arc;

use fuser::{InitFlags, LockOwner};

use super::{Coherence, Locks};
use crate::fs::{Fs, FsError, FsResult};
use crate::fuse::handle::Handle;
use crate::fuse::kept::Edition;
use crate::meta::Ino;

pub(super) struct Trusting {
    fs: Arc<Fs>,
}

impl Trusting {
    pub fn new(fs: Arc<Fs>) -> Self {
        Self { fs }
    }
}

impl Coherence for Trusting {
    fn capabilities(&self) -> InitFlags {
        // This sends the parts of a direct write all at once, so they arrive in any order. It
        // would shuffle an append whose offsets were ignored.
        InitFlags::FUSE_ASYNC_DIO
    }

    fn caches_absence(&self) -> bool {
        true
    }

    fn surprise(&self, _: u32, error: FsError) -> FsError {
        error
    }

    fn open(&self, _: u32, _: Ino, _: bool) -> FsResult<Option<Edition>> {
        Ok(None)
    }

    fn open_new(&self, _: Ino) {}

    fn knows_ends(&self) -> bool {
        true
    }

    fn direct_write_failed(&self, _: Handle, _: u64) {}

    fn check_truncation(&self, _: Ino, _: Handle, _: u64) -> FsResult<()> {
        Ok(())
    }

    fn needs_flush(&self, handle: Handle) -> bool {
        !handle.is_read_only()
    }

    fn flush(&self, _: Ino, _: Handle, _: LockOwner) -> FsResult<()> {
        self.fs.check_write_out()
    }

    fn release(&self, _: Ino, _: Handle) {}

    fn locks(&self) -> Option<&Arc<Locks>> {
        None
    }
}
