//! Making many chunks durable with one sync, and telling the truth about it.
//!
//! A sync that succeeds proves nothing of a write that came before a restart, or before a sync
//! that failed. So a node vouches only for the chunks that it remembers writing since.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::num::NonZeroUsize;

use lru::LruCache;
use parking_lot::{Mutex, RwLock};

use super::{Access, Disk, DiskFile};
use crate::rack::ShardName;

/// To forget a shard only costs its writer a second attempt.
const REMEMBERED_SHARDS: NonZeroUsize = NonZeroUsize::new(256).unwrap();

pub(super) struct Syncs {
    /// Writes share this. A write between the sync of a file and that of its directory would
    /// double the flushes.
    turn: RwLock<()>,
    shards: Mutex<LruCache<ShardName, Remembered>>,
}

#[derive(Default)]
struct Remembered {
    /// The offsets of the chunks that have been written.
    chunks: BTreeSet<u64>,
    /// Open since the first write that is not synced, so that it hears of every error since.
    witness: Option<Box<dyn DiskFile>>,
    /// Whether its directory entry is durable.
    is_linked: bool,
}

/// A shard file on a disk.
#[derive(Clone, Copy)]
pub(super) struct ShardFile<'a> {
    pub disk: &'a dyn Disk,
    pub directory: &'a str,
    pub shard: ShardName,
}

impl ShardFile<'_> {
    fn open(self, access: Access) -> io::Result<Box<dyn DiskFile>> {
        self.disk.open(&format!("{}/{}", self.directory, self.shard), access)
    }
}

impl Default for Syncs {
    fn default() -> Self {
        Self { turn: RwLock::default(), shards: Mutex::new(LruCache::new(REMEMBERED_SHARDS)) }
    }
}

impl Syncs {
    /// Writes a chunk, which is not durable until it has been [vouched for](Self::vouch_for).
    pub fn write(&self, target: ShardFile<'_>, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        let _no_syncs = self.turn.read();
        let file = target.open(Access::Create)?;
        let mut shards = self.shards.lock();
        let length = file.length()?;
        if length == 0 {
            shards.pop(&target.shard);
        }
        shards.get_mut(&target.shard).map(|known| known.chunks.remove(&offset));
        drop(shards);
        if length > offset {
            // This may repeat a write whose sync failed. Through the same pages, ext4 would
            // report success and leave the extent unwritten.
            file.evict_all();
        }
        file.write_at(offset, parts)?;
        let mut shards = self.shards.lock();
        let known = shards.get_or_insert_mut(target.shard, Remembered::default);
        known.chunks.insert(offset);
        known.witness.get_or_insert(file);
        Ok(())
    }

    /// Makes the chunks at these offsets durable. Fails with `NotFound` if any may have been lost.
    pub fn vouch_for(&self, target: ShardFile<'_>, chunks: &[u64]) -> io::Result<()> {
        let _no_writes = self.turn.write();
        if !self.is_synced(target.shard) {
            self.sync_alone(target)?;
        }
        let has_all = |known: &Remembered| chunks.iter().all(|chunk| known.chunks.contains(chunk));
        let is_whole = self.shards.lock().get(&target.shard).is_some_and(has_all);
        if is_whole { Ok(()) } else { Err(ErrorKind::NotFound.into()) }
    }

    /// Makes a shard durable as it is, whoever wrote it.
    pub fn sync(&self, target: ShardFile<'_>) -> io::Result<()> {
        let _no_writes = self.turn.write();
        self.sync_alone(target)
    }

    /// Whether a shard has been synced here, and has been given no chunk since.
    pub fn is_synced(&self, shard: ShardName) -> bool {
        self.shards.lock().get(&shard).is_some_and(|one| one.is_linked && one.witness.is_none())
    }

    /// Lets go of a shard, which would otherwise keep its room after it is deleted.
    pub fn forget(&self, shard: ShardName) {
        self.shards.lock().pop(&shard);
    }

    /// Lets go of all, so that the disk can be unmounted.
    pub fn forget_all(&self) {
        self.shards.lock().clear();
    }

    /// Any failure leaves the shard forgotten.
    fn sync_alone(&self, target: ShardFile<'_>) -> io::Result<()> {
        let mut known = self.shards.lock().pop(&target.shard).unwrap_or_default();
        let file = target.open(Access::Read)?;
        let file = match known.witness.take() {
            Some(witness) if witness.length()? == file.length()? => witness,
            // The chunks went to a file that another has replaced.
            Some(_) => return Err(ErrorKind::NotFound.into()),
            None => file,
        };
        match known.is_linked {
            true => file.sync_or_evict()?,
            false => target.disk.sync_with_directory(&*file, target.directory)?,
        }
        self.shards.lock().put(target.shard, Remembered { is_linked: true, ..known });
        Ok(())
    }
}
