//! Deciding what to reclaim, and refusing writes before the disks would.

use std::time::Duration;

use bytesize::ByteSize;

use super::compact::keeps_protection;
use super::{Compaction, Fs, FsError, FsResult, Held};
use crate::meta::SegmentUse;
use crate::pool::Sizes;
use crate::rack::SegmentId;
use crate::rarely::Rarely;
use crate::store::{Flush, Layout, StoreError};

/// How much copying reclaimed space is worth.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Urgency {
    /// Users are at work: only segments that are mostly dead.
    Busy,
    Idle,
    /// A write is waiting for room.
    Full,
}

impl Urgency {
    /// The share of a segment, and of the pool, that may stay waste.
    fn tolerated_waste(self) -> f64 {
        match self {
            Self::Busy => 0.5,
            Self::Idle => 0.08,
            Self::Full => 0.01,
        }
    }
}

/// In bytes of file data.
pub(crate) struct Room {
    pub total_bytes: u64,
    pub free_bytes: u64,
    /// What is free, with the part of the slack that holds no waste.
    unused_bytes: u64,
    slack_bytes: u64,
}

#[derive(Default)]
pub(crate) struct Waste {
    /// Stored, and part of no file.
    dead_bytes: u64,
    /// What compaction is sure to gain.
    pub reclaimable_bytes: u64,
}

/// The file bytes that a segment's room on the disks could hold.
fn footprint(layout: &Layout) -> u64 {
    layout.shard_bytes() * layout.shape.data_nodes() as u64
}

/// What compacting a segment is sure to gain. Even a fresh one has some padding and checksums.
fn reclaimable_bytes(segment: &SegmentUse, sizes: &Sizes) -> u64 {
    let shape = &segment.layout.shape;
    let kept = match segment.live_bytes {
        0 => 0,
        // Large writes are padded to whole blocks.
        live => sizes.stored_bytes(shape, live + live / 256) * shape.data_nodes() as u64,
    };
    footprint(&segment.layout).saturating_sub(kept)
}

impl Fs {
    pub fn room(&self) -> Room {
        let (capacity, data_nodes) = (self.pool.capacity(), self.pool.shape.data_nodes() as u64);
        let unwritten_bytes = self.store.unwritten_bytes();
        Room {
            total_bytes: capacity.total_bytes * data_nodes,
            free_bytes: (capacity.free_bytes * data_nodes).saturating_sub(unwritten_bytes),
            unused_bytes: (capacity.unused_bytes * data_nodes).saturating_sub(unwritten_bytes),
            slack_bytes: capacity.slack_bytes * data_nodes,
        }
    }

    /// Adds up the waste, which sets as much of the slack free.
    pub fn count_waste(&self) -> FsResult<Waste> {
        let (mut waste, sizes) = (Waste::default(), self.pool.sizes());
        self.for_each_segment_batch(|batch| {
            for segment in batch {
                waste.dead_bytes += segment.layout.data_bytes().saturating_sub(segment.live_bytes);
                waste.reclaimable_bytes += reclaimable_bytes(segment, &sizes);
            }
            Ok(())
        })?;
        self.pool.usage.set_waste_bytes(waste.dead_bytes / self.pool.shape.data_nodes() as u64);
        Ok(waste)
    }

    /// Fails unless `bytes` more fit, if need be after reclaiming all that can be.
    pub(super) fn make_room(&self, bytes: u64) -> FsResult<()> {
        self.meta.check_writable()?;
        let check_nodes = || if bytes > 0 { self.store.check_quorum() } else { Ok(()) };
        match check_nodes() {
            Ok(()) if self.room().free_bytes > bytes => return Ok(()),
            Ok(()) | Err(StoreError::Full) => self.reclaim(bytes)?,
            Err(error) => return Err(error.into()),
        }
        Ok(check_nodes()?)
    }

    /// Fails if the metadata has no room to grow. It is for changes that take no shards, and that
    /// someone may need in order to make room.
    pub(super) fn check_room_for_metadata(&self) -> FsResult<()> {
        let has_room = || self.pool.capacity().lets_metadata_grow;
        if has_room() || (self.pool.look(), has_room()).1 { Ok(()) } else { self.make_room(0) }
    }

    fn reclaim(&self, bytes: u64) -> FsResult<()> {
        let fits = || {
            self.pool.look();
            self.room().free_bytes > bytes
        };
        if fits() {
            return Ok(());
        }
        if self.is_shared() {
            self.publish().and_then(|()| self.recount())?;
        }
        self.count_waste()?;
        if self.room().free_bytes > bytes && self.store.check_quorum().is_ok() {
            return Ok(());
        }
        // Nothing old is compacted, or deleted from a node, while that is benched.
        self.pool.recall();
        self.meta.tidy()?;
        let mut candidates = self.survey_waste(Urgency::Full)?.into_iter();
        let (waste, unclaimed_bytes) = (self.count_waste()?, self.unclaimed_bytes()?);
        while !fits() {
            let room = self.room();
            let unused_bytes = room.unused_bytes.saturating_add(unclaimed_bytes);
            if unused_bytes.saturating_add(waste.reclaimable_bytes) <= bytes
                || unused_bytes.saturating_add(waste.dead_bytes).saturating_sub(room.slack_bytes)
                    <= bytes
            {
                return Err(self.no_space());
            }
            self.delete_shards(Held::Delete)?;
            if fits() {
                break;
            }
            if self.room().unused_bytes > bytes {
                // Compaction would only turn waste into unused slack.
                return Err(self.no_space());
            }
            let mut compaction =
                Compaction::new(candidates.next().ok_or_else(|| self.no_space())?.0);
            while compaction.step(self)?.is_some() {}
            self.drop_dead_segments()?;
        }
        Ok(())
    }

    /// Deleting files is the usual cure, so the log speaks only where there is another.
    fn no_space(&self) -> FsError {
        static RARELY: Rarely = Rarely::new(Duration::from_mins(1));
        if !RARELY.is_due() {
            return FsError::NoSpace;
        }
        if self.store.protection_of_new_stripes() < self.pool.shape.parity() {
            log::warn!(
                "the pool is full, and older data is not compacted until every node is back"
            );
        }
        if let Ok(bytes @ 1..) = self.unclaimed_bytes() {
            log::warn!(
                "the pool is full, and {} of shards are unclaimed; if no other metadata is to be \
                 put back, mount with keep_unclaimed_days = 0",
                ByteSize(bytes)
            );
        }
        FsError::NoSpace
    }

    /// Reclaims what needs no copying, and returns the segments to compact with their live bytes,
    /// the emptiest first.
    pub fn survey_waste(&self, urgency: Urgency) -> FsResult<Vec<(SegmentId, u64)>> {
        self.purge_orphans()?;
        self.close_segments(urgency)?;
        self.drop_dead_segments()?;
        // A crash left these with bytes that only the journal holds.
        let with_tails = self.meta.read(|map| map.segments_with_tails())?;
        // Moving a segment that is then kept would only take more room.
        let hold = self.meta.hold()?.filter(|_| urgency != Urgency::Full);
        let sizes = self.pool.sizes();
        let (mut wasteful, mut chosen, mut waste, mut total) = (Vec::new(), Vec::new(), 0, 0);
        self.for_each_segment_batch(|batch| {
            let may_move = |segment: &&SegmentUse| {
                hold.is_none_or(|hold| !hold.covers(segment.id))
                    && keeps_protection(self, segment.id)
            };
            for segment in batch.iter().filter(|segment| segment.layout.closed).filter(may_move) {
                let (gain, footprint) =
                    (reclaimable_bytes(segment, &sizes), footprint(&segment.layout));
                (waste, total) = (waste + gain, total + footprint);
                let candidate = (segment.id, segment.live_bytes);
                if with_tails.contains(&segment.id) || self.store.is_beyond_repair(segment.id) {
                    chosen.push(candidate);
                } else if is_wasteful(segment, &sizes, urgency) {
                    wasteful.push((gain as f64 / footprint as f64, gain, candidate));
                }
            }
            Ok(())
        })?;
        wasteful.sort_by(|a, b| b.0.total_cmp(&a.0));
        for (share, gain, candidate) in wasteful {
            if share > Urgency::Busy.tolerated_waste()
                || waste as f64 > total as f64 * urgency.tolerated_waste()
            {
                (waste, total) = (waste - gain, total - gain);
                chosen.push(candidate);
            }
        }
        Ok(chosen)
    }

    /// Only closed segments are reclaimed. This closes those that a crash left open, and the
    /// one being written if it is worth reclaiming and nobody is writing.
    fn close_segments(&self, urgency: Urgency) -> FsResult<()> {
        self.for_each_segment_batch(|batch| {
            for segment in batch
                .iter()
                .filter(|segment| !segment.layout.closed && !self.is_anothers(segment.id))
            {
                if !self.store.is_writing(segment.id) {
                    self.meta.write(|map| map.close_segment(segment.id))?;
                } else if urgency != Urgency::Busy
                    && is_wasteful(segment, &self.pool.sizes(), urgency)
                {
                    self.meta.commit(Flush::Segment)?;
                }
            }
            Ok(())
        })
    }
}

fn is_wasteful(segment: &SegmentUse, sizes: &Sizes, urgency: Urgency) -> bool {
    reclaimable_bytes(segment, sizes) as f64
        > footprint(&segment.layout) as f64 * urgency.tolerated_waste()
}
