//! The few file operations that a node is made of. Tests put failing disks behind them.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;

use crate::rack::{Site, Space};

/// One slot's directory. Names are relative to it, and `""` is the directory itself.
pub(crate) trait Disk: Send + Sync {
    fn volume(&self) -> io::Result<Volume>;

    /// Keeps other processes off the node in `directory`, and starts counting its losses.
    /// `None` lets go, so that a failed disk can be unmounted.
    fn claim(&self, directory: Option<&str>) -> io::Result<()>;

    /// Moves whenever someone else removes something from the claimed node. Never blocks.
    fn losses(&self) -> u64;

    fn list(&self, directory: &str) -> io::Result<Vec<String>>;

    /// Durably creates a directory, and any above it, closed to other users.
    fn create_directory(&self, directory: &str) -> io::Result<()>;

    /// Makes the creations and renames in a directory durable.
    fn sync_directory(&self, directory: &str) -> io::Result<()>;

    /// Makes a file durable, and its name too.
    fn sync_with_directory(&self, file: &dyn DiskFile, directory: &str) -> io::Result<()> {
        file.sync_or_evict().and_then(|()| self.sync_directory(directory))
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Box<dyn DiskFile>>;

    fn rename(&self, from: &str, to: &str) -> io::Result<()>;

    /// The same, but it fails rather than replace a file.
    fn rename_to_new(&self, from: &str, to: &str) -> io::Result<()>;

    fn remove(&self, name: &str) -> io::Result<()>;

    /// Removes a directory that is empty.
    fn remove_directory(&self, directory: &str) -> io::Result<()>;

    /// The clock by which its calls are timed. A simulated disk can be slow without a wait.
    fn now(&self) -> Instant {
        Instant::now()
    }
}

/// The filesystem that a slot lies on, whether or not its directory exists.
pub(crate) struct Volume {
    pub space: Space,
    pub read_only: bool,
    pub mount_depth: Option<u16>,
    pub site: Option<Arc<Site>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    /// Write to a file that exists.
    Update,
    /// Write to a file, creating it if need be.
    Create,
}

pub(crate) trait DiskFile: Send {
    fn length(&self) -> io::Result<u64>;

    fn set_length(&self, length: u64) -> io::Result<()>;

    /// How many bytes of blocks it has, which a sparse copy of a file lacks.
    fn allocated(&self) -> io::Result<u64>;

    /// Gives it blocks for its first `length` bytes, and at least that length.
    fn allocate(&self, length: u64) -> io::Result<()>;

    /// Fills `buffer`, and reads nothing beyond it from the disk.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    /// Reads past the cache. `None` if that fails, as it does where a range is not aligned.
    fn read_direct(&self, _offset: u64, _length: usize) -> Option<Bytes> {
        None
    }

    /// Writes `parts` one after the other.
    fn write_at(&self, offset: u64, parts: &[&[u8]]) -> io::Result<()>;

    fn sync(&self) -> io::Result<()>;

    /// Starts reading a range into the cache.
    fn prefetch(&self, range: Range<u64>);

    /// Drops a range from the cache, so that the next read comes from the disk.
    fn evict(&self, range: Range<u64>);

    /// Drops the whole file from the cache. A range spares the pages that it only overlaps, and
    /// those can be megabytes long.
    fn evict_all(&self) {
        self.evict(0..i64::MAX as u64);
    }

    /// Syncs, and after a failure drops the pages that Linux has marked clean without writing them.
    fn sync_or_evict(&self) -> io::Result<()> {
        self.sync().inspect_err(|_| self.evict_all())
    }
}
