//! Deciding which segments to close, to compact and to defragment. It reads only their lists.

use super::{Compaction, Space};
use crate::meta::{List, MetaResult, Summary};
use crate::rack::SegmentId;
use crate::store::Flush;

/// How much of a list is looked at, for segments that may move.
const LOOKED_AT: usize = 1024;
/// How many compactions are planned at a time.
const PLANNED: usize = 64;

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
    /// The hundredths of a segment, and of the pool, from which waste is reclaimed.
    fn percent(self) -> u8 {
        match self {
            Self::Busy => 50,
            Self::Idle => 8,
            Self::Full => 1,
        }
    }

    fn is_reached(self, waste: u64, room: u64) -> bool {
        waste > 0 && u128::from(waste) * 100 >= u128::from(room) * u128::from(self.percent())
    }

    fn is_reached_in(self, summary: &Summary) -> bool {
        self.is_reached(summary.reclaimable_bytes(), summary.footprint())
    }
}

impl Space {
    /// The next compactions that are worth it, in order, apart from segments that `is_skipped`.
    pub fn choose(
        &self,
        urgency: Urgency,
        is_skipped: &dyn Fn(SegmentId) -> bool,
    ) -> MetaResult<Vec<Compaction>> {
        if self.pool().vault.check_unlocked().is_err() {
            return Ok(Vec::new());
        }
        // Moving a segment that is then kept would only take more room.
        let hold = self.meta.hold()?.filter(|_| urgency != Urgency::Full);
        let may_move = |id: &SegmentId| {
            hold.is_none_or(|hold| !hold.covers(*id))
                && self.compactor.keeps_protection(*id)
                && (urgency == Urgency::Full || !self.compactor.is_claimed(*id))
                && !is_skipped(*id)
        };
        let mut chosen = self.endangered(&may_move)?;
        // What a backup names gives its room back only at the next one, so that must not be needed sooner.
        let (backups, room) = (self.meta.read(|map| map.backups())?, self.room());
        let can_wait = urgency != Urgency::Full && room.free_bytes > room.total_bytes / 8;
        let totals = self.meta.read(|map| map.totals())?;
        let may_swell = totals.saved_bytes > 0 && !self.pool().config().compresses();
        let would_swell = |id: SegmentId| {
            let summary = self.meta.read(|map| map.summary(id));
            summary.is_ok_and(|summary| summary.live_bytes > summary.footprint())
        };
        let is_worth_it = |id: &SegmentId| {
            may_move(id)
                && (can_wait || backups.naming(*id).is_none())
                && !(may_swell && would_swell(*id))
        };
        let summarise = |listed: MetaResult<Vec<SegmentId>>| -> MetaResult<Vec<_>> {
            let ids: Vec<_> = listed?.into_iter().filter(is_worth_it).take(PLANNED).collect();
            self.meta.read(|map| {
                map.prefetch_summaries(&ids)?;
                ids.iter().map(|&id| Ok((id, map.summary(id)?))).collect()
            })
        };
        let mut waste = totals.reclaimable_bytes;
        let mut room = totals.footprint;
        for (id, summary) in
            summarise(self.meta.read(|map| map.wasteful(urgency.percent(), LOOKED_AT)))?
        {
            let is_due = Urgency::Busy.is_reached_in(&summary) || urgency.is_reached(waste, room);
            if is_due && !chosen.iter().any(|one| one.segment() == id) {
                let gain = summary.reclaimable_bytes();
                (waste, room) = (waste.saturating_sub(gain), room.saturating_sub(gain));
                chosen.push(Compaction::new(id, summary.live_bytes));
            }
        }
        if urgency != Urgency::Full {
            let listed = self.meta.read(|map| map.listed(List::Fragmented, None, LOOKED_AT));
            for (id, summary) in summarise(listed)? {
                if urgency == Urgency::Idle || !summary.is_open() {
                    chosen.push(Compaction::defragmenting(id, summary.live_bytes));
                }
            }
        }
        Ok(chosen)
    }

    /// The closed segments whose bytes are less well protected than any repair can make them.
    fn endangered(&self, may_move: &dyn Fn(&SegmentId) -> bool) -> MetaResult<Vec<Compaction>> {
        // A crash left these with bytes that only the journal holds.
        let with_tails = self.meta.read(|map| map.segments_with_tails())?;
        let mut suspects = with_tails.clone();
        suspects.extend(self.store.suspected_beyond_repair(LOOKED_AT));
        let mut chosen = Vec::new();
        for id in suspects.into_iter().filter(may_move) {
            let known = self.meta.read(|map| map.segment(id))?;
            let Some(known) = known.filter(|known| known.layout.closed) else { continue };
            let is_beyond_repair = || {
                let segment = [self.store.adopt(id, &known.layout)];
                self.store.check(&segment, false);
                self.store.is_beyond_repair(&segment[0])
            };
            if with_tails.contains(&id) || is_beyond_repair() {
                chosen.push(Compaction::new(id, known.live_bytes));
            }
        }
        Ok(chosen)
    }

    /// Only closed segments are reclaimed. This closes those that a crash left open, and the
    /// one being written if it is worth reclaiming and nobody is writing.
    pub(super) fn close_segments(&self, urgency: Urgency) -> MetaResult<()> {
        self.meta.walk_list(List::Open, |id| {
            if self.meta.is_anothers(id) {
                Ok(())
            } else if !self.store.writer.is_writing(id) {
                self.meta.write(|map| map.close_segment(id))
            } else if urgency != Urgency::Busy
                && urgency.is_reached_in(&self.meta.read(|map| map.summary(id))?)
            {
                self.meta.commit(Flush::Segment)
            } else {
                Ok(())
            }
        })
    }
}
