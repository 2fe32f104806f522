//! Taking and deleting snapshots. Neither is durable before the next sync.

use super::{Fs, FsResult, comes_and_goes};
use crate::meta::{Ino, Origin, Snapshot, Time};

impl Fs {
    pub fn take_snapshot(&self, name: &str, origin: Origin, time: Time) -> FsResult<Snapshot> {
        self.check_room_for_metadata()?;
        self.publish()?;
        // Or it would keep the bytes of files that are deleted already.
        self.purge_orphans()?;
        self.change(|map| Ok(map.take_snapshot(name, origin, time)?))
    }

    /// Its room comes back when the pool is next reclaimed.
    pub fn delete_snapshot(&self, name: &str) -> FsResult<()> {
        self.change(|map| Ok(map.snapshot_named(name).and_then(|one| map.delete_snapshot(&one))?))
    }

    /// Whether the kernel must ask again each time that it meets a name, though it was absent.
    pub fn may_appear(&self, parent: Ino, name: &[u8]) -> bool {
        comes_and_goes(parent)
            || (parent == Ino::ROOT && name == self.snapshot_directory.as_bytes())
    }
}
