//! Deciding what to reclaim, and refusing writes before the disks would.

use super::{Compaction, Duty, Fs, FsError, FsResult};
use crate::meta::SegmentUse;
use crate::rack::{BLOCK_BYTES, SegmentId};
use crate::store::{Flush, Layout};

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
            Self::Full => 0.02,
        }
    }
}

/// In bytes of file data.
pub(crate) struct Room {
    pub total_bytes: u64,
    pub free_bytes: u64,
}

/// The file bytes that a segment's room on the disks could hold.
fn footprint(layout: &Layout) -> u64 {
    layout.shard_bytes() * layout.shape.data_nodes() as u64
}

/// What compacting a segment is sure to gain. Even a fresh one has some padding and checksums.
pub(crate) fn reclaimable_bytes(segment: &SegmentUse) -> u64 {
    let shape = &segment.layout.shape;
    let unavoidable = (shape.data_nodes() * (4 * BLOCK_BYTES + 16 * shape.rows())) as u64;
    let kept = if segment.live_bytes == 0 {
        0
    } else {
        segment.live_bytes + segment.live_bytes / 128 + unavoidable
    };
    footprint(&segment.layout).saturating_sub(kept)
}

impl Fs {
    pub fn room(&self) -> Room {
        let (capacity, data_nodes) = (self.pool.capacity(), self.pool.shape.data_nodes() as u64);
        let free_bytes =
            (capacity.free_bytes * data_nodes).saturating_sub(self.store.unwritten_bytes());
        Room { total_bytes: capacity.total_bytes * data_nodes, free_bytes }
    }

    /// Fails unless `bytes` more fit, if need be after reclaiming all that can be.
    pub(super) fn make_room(&self, bytes: u64) -> FsResult<()> {
        self.meta.check_writable()?;
        if bytes > 0 {
            self.store.check_quorum()?;
        }
        let fits = || self.room().free_bytes > bytes;
        let fits_now = || {
            self.pool.look();
            fits()
        };
        if fits() || fits_now() {
            return Ok(());
        }
        if self.is_shared() {
            self.publish().and_then(|()| self.recount())?;
        }
        self.meta.tidy()?;
        let mut candidates = self.survey_waste(Urgency::Full)?.into_iter();
        while !fits_now() {
            let mut compaction = Compaction::new(candidates.next().ok_or(FsError::NoSpace)?.0);
            while compaction.step(self)?.is_some() {}
            self.drop_dead_segments()?;
        }
        Ok(())
    }

    /// Reclaims what needs no copying, and returns the segments to compact with their live bytes,
    /// the emptiest first.
    pub fn survey_waste(&self, urgency: Urgency) -> FsResult<Vec<(SegmentId, u64)>> {
        self.purge_orphans()?;
        self.close_segments(urgency)?;
        self.drop_dead_segments()?;
        // A crash left these with bytes that only the journal holds.
        let with_tails = self.meta.read(|map| map.segments_with_tails())?;
        let (mut wasteful, mut chosen, mut waste, mut total) = (Vec::new(), Vec::new(), 0, 0);
        self.for_each_segment_batch(|batch| {
            for segment in batch.iter().filter(|segment| segment.layout.closed) {
                let (gain, footprint) = (reclaimable_bytes(segment), footprint(&segment.layout));
                (waste, total) = (waste + gain, total + footprint);
                let candidate = (segment.id, segment.live_bytes);
                if with_tails.contains(&segment.id) || self.store.is_beyond_repair(segment.id) {
                    chosen.push(candidate);
                } else if is_wasteful(segment, urgency) {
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
                } else if urgency != Urgency::Busy && is_wasteful(segment, urgency) {
                    self.meta.commit(Flush::Segment)?;
                }
            }
            Ok(())
        })
    }

    pub fn drop_dead_segments(&self) -> FsResult<()> {
        self.for_each_segment_batch(|batch| {
            let (mut dropped, mut shard_bytes) = (Vec::new(), 0);
            for segment in
                batch.iter().filter(|segment| segment.layout.closed && segment.live_bytes == 0)
            {
                if let Some(layout) = self.meta.write(|map| map.drop_segment(segment.id))? {
                    dropped.push(segment.id);
                    shard_bytes += layout.shard_bytes();
                }
            }
            self.pool.usage.remove_shard_bytes(shard_bytes);
            self.remove_shards(&dropped)
        })
    }

    /// Deletes shards that the metadata does not know: those of a node that was away when their
    /// segment was dropped, and those that a crash kept from being committed.
    pub fn collect_leftovers(&self) -> FsResult<()> {
        self.meta.check_writable()?;
        let Some(epoch) = self.pool.epoch() else { return Ok(()) };
        let (mut leftovers, collects_all) = (Vec::new(), self.has_duty(Duty::Reclaim)?);
        // Segments of a later epoch would be those of a mount that has superseded this one.
        let is_ours = |id: &SegmentId| match self.is_shared() {
            true => id.epoch == epoch || (collects_all && !self.is_anothers(*id)),
            false => id.epoch <= epoch,
        };
        for id in self.store.stored_segments().into_iter().filter(is_ours) {
            if self.meta.read(|map| map.layout(id))?.is_none() {
                leftovers.push(id);
            }
        }
        self.remove_shards(&leftovers)
    }

    /// Shards go only once no crash can bring back metadata that names them.
    fn remove_shards(&self, segments: &[SegmentId]) -> FsResult<()> {
        if !segments.is_empty() {
            self.meta.commit(Flush::Quick)?;
            self.store.remove(segments);
        }
        Ok(())
    }
}

fn is_wasteful(segment: &SegmentUse, urgency: Urgency) -> bool {
    reclaimable_bytes(segment) as f64
        > footprint(&segment.layout) as f64 * urgency.tolerated_waste()
}
