//! The room in a pool: refusing writes before the disks would, and giving back what is dead.

mod backup;
mod choose;
mod collect;
mod compact;
mod cursor;
mod mover;
mod unclaimed;

use std::sync::Arc;
use std::time::Duration;

use bytesize::ByteSize;

pub(crate) use choose::Urgency;
use collect::{Collector, Held};
pub(crate) use compact::Compaction;
use compact::Compactor;
use mover::Mover;
pub(crate) use mover::{Rank, Turn};

use crate::meta::{Meta, MetaResult};
use crate::pool::Pool;
use crate::rack::SegmentId;
use crate::rarely::Rarely;
use crate::store::{Store, StoreError};

/// How many segments are compacted for the sake of their inodes alone, for one write.
const SEGMENTS_FOR_INODES: usize = 4;

pub(crate) struct Space {
    pub collector: Arc<Collector>,
    pub mover: Mover,
    pub compactor: Compactor,
    store: Arc<Store>,
    meta: Arc<Meta>,
}

/// In bytes of file data.
pub(crate) struct Room {
    pub total_bytes: u64,
    pub free_bytes: u64,
    /// What is free, with the part of the slack that holds no waste.
    unused_bytes: u64,
    slack_bytes: u64,
}

impl Room {
    fn of(store: &Store) -> Self {
        let (capacity, data_nodes) =
            (store.pool.room.capacity(), store.pool.shape().data_nodes() as u64);
        let owed_bytes = store.writer.owed_bytes();
        Self {
            total_bytes: capacity.total_bytes * data_nodes,
            free_bytes: (capacity.free_bytes * data_nodes).saturating_sub(owed_bytes),
            unused_bytes: (capacity.unused_bytes * data_nodes).saturating_sub(owed_bytes),
            slack_bytes: capacity.slack_bytes * data_nodes,
        }
    }
}

impl Space {
    pub fn open(store: &Arc<Store>, meta: &Arc<Meta>) -> MetaResult<Self> {
        let collector = Arc::new(Collector::new(store, meta));
        let space = Self {
            mover: Mover::new(store, meta, &collector),
            collector,
            compactor: Compactor::new(store, meta),
            store: Arc::clone(store),
            meta: Arc::clone(meta),
        };
        // A pool that a later release has written to is refused here, and not file by file.
        meta.read(|map| map.segments(None, 256))?;
        // Without a quorum it is left for later, and the totals are added up the long way.
        meta.summarise().ok();
        space.recount().map(|()| space)
    }

    pub fn room(&self) -> Room {
        Room::of(&self.store)
    }

    /// Takes the pool's usage from the metadata, to which other mounts may have added.
    pub fn recount(&self) -> MetaResult<()> {
        let (totals, holdings) =
            self.meta.read(|map| MetaResult::Ok((map.totals()?, map.holdings()?)))?;
        let nodes = holdings.nodes.iter().map(|(&node, held)| (node, held.shard_bytes));
        self.pool().usage.set_shard_bytes(nodes);
        self.note_waste(totals.dead_bytes);
        Ok(())
    }

    /// Waste sets as much of the slack free.
    fn note_waste(&self, dead_bytes: u64) {
        self.pool().usage.set_waste_bytes(dead_bytes);
    }

    /// Whether `bytes` more fit as things are. It fails if the pool takes no writes at all.
    pub fn has_room(&self, bytes: u64) -> MetaResult<bool> {
        self.meta.check_writable()?;
        match self.check_nodes(bytes) {
            Ok(()) if self.room().free_bytes > bytes => Ok(true),
            Ok(()) | Err(StoreError::Full) => {
                Ok(self.fits(bytes) && self.check_nodes(bytes).is_ok())
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Whether the metadata can grow, by changes that someone may need in order to make room.
    pub fn has_room_for_metadata(&self) -> bool {
        let has_room = || self.pool().room.capacity().lets_metadata_grow;
        has_room() || (self.pool().survey(), has_room()).1
    }

    /// Reclaims until `bytes` more fit. Returns false, soon, if they cannot be made to.
    pub fn make_room(&self, bytes: u64) -> MetaResult<bool> {
        if self.meta.recheck_interval().is_some() {
            self.recount()?;
        } else {
            self.note_waste(self.meta.read(|map| map.totals())?.dead_bytes);
        }
        if self.fitted_when_surveyed(bytes) || self.reclaim(bytes)? {
            return Ok(self.check_nodes(bytes).map(|()| true)?);
        }
        self.explain_lack();
        Ok(false)
    }

    fn reclaim(&self, bytes: u64) -> MetaResult<bool> {
        // Nothing old is compacted, or deleted from a node, while that is benched.
        self.pool().recall();
        self.meta.tidy()?;
        self.drop_dead_segments(Urgency::Full)?;
        let (mut due, mut tried) = (Vec::new(), Vec::<SegmentId>::new());
        // Copies can look as wasteful as their originals, and must not be copied again for ever.
        let first_copy = self.store.writer.next_segment()?;
        let is_copy = |id: SegmentId| id.epoch == first_copy.epoch && id >= first_copy;
        while !self.fits(bytes) {
            let (room, totals) = (self.room(), self.meta.read(|map| map.totals())?);
            let unused_bytes = room.unused_bytes.saturating_add(self.collector.unclaimed_bytes()?);
            let with = |gain| unused_bytes.saturating_add(gain);
            if with(totals.reclaimable_bytes) <= bytes
                || with(totals.dead_bytes).saturating_sub(room.slack_bytes) <= bytes
            {
                return Ok(false);
            }
            self.collector.delete_shards(Held::Delete)?;
            if self.fits(bytes) {
                break;
            }
            if due.is_empty() {
                due = self.choose(Urgency::Full, &|id| is_copy(id) || tried.contains(&id))?;
                due.reverse();
            }
            // With that much unused, compaction would only turn waste into slack. But nodes that
            // are full all the same may be out of inodes, of which a few segments give some back.
            let is_of_use = self.room().unused_bytes <= bytes
                || (tried.len() < SEGMENTS_FOR_INODES && self.are_nodes_full(bytes));
            let Some(mut compaction) = due.pop().filter(|_| is_of_use) else {
                return Ok(false);
            };
            tried.push(compaction.segment());
            self.compactor.run(&mut compaction, |_| true)?;
            self.drop_dead_segments(Urgency::Busy)?;
        }
        Ok(true)
    }

    /// Reclaims what needs no copying.
    pub fn drop_dead_segments(&self, urgency: Urgency) -> MetaResult<()> {
        self.meta.summarise()?;
        self.close_segments(urgency)?;
        self.collector.drop_dead_segments()?;
        self.note_waste(self.meta.read(|map| map.totals())?.dead_bytes);
        Ok(())
    }

    fn fits(&self, bytes: u64) -> bool {
        self.pool().survey();
        self.fitted_when_surveyed(bytes)
    }

    /// The sums can show room while too many nodes are full, which reclaiming cures as well.
    fn fitted_when_surveyed(&self, bytes: u64) -> bool {
        self.room().free_bytes > bytes && !self.are_nodes_full(bytes)
    }

    fn are_nodes_full(&self, bytes: u64) -> bool {
        matches!(self.check_nodes(bytes), Err(StoreError::Full))
    }

    fn check_nodes(&self, bytes: u64) -> Result<(), StoreError> {
        if bytes > 0 { self.store.writer.check_quorum() } else { Ok(()) }
    }

    /// Deleting files is the usual cure, so the log speaks only where there is another.
    fn explain_lack(&self) {
        static RARELY: Rarely = Rarely::new(Duration::from_mins(1));
        if !RARELY.is_due() {
            return;
        }
        if self.store.protection_of_new_stripes() < self.pool().shape().parity() {
            log::warn!(
                "the pool is full, and older data is not compacted until every node is back"
            );
        }
        if let Ok(bytes @ 1..) = self.meta.read(|map| map.snapshot_bytes()) {
            log::warn!(
                "the pool is full, and snapshots hold {} that no file has any more; `rackfs \
                 snapshot list` says what deleting each would free",
                ByteSize(bytes)
            );
        }
        if let Ok(bytes @ 1..) = self.collector.unclaimed_bytes() {
            let cure = match self.meta.read(|map| map.backups()) {
                Ok(backups) if !backups.is_empty() => {
                    "the next `rackfs metadata backup` frees those that the last one names"
                }
                _ => "if no other metadata is to be put back, mount with keep_unclaimed_days = 0",
            };
            log::warn!("the pool is full, and {} of shards are unclaimed; {cure}", ByteSize(bytes));
        }
    }

    fn pool(&self) -> &Pool {
        &self.store.pool
    }
}
