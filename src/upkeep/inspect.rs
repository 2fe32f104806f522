//! Finding out what the nodes lack, a page of segments at a time, for the store's census.
//!
//! A node is swept when the pool is opened, and again whenever it may have lost files.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Job, Pace, parity};
use crate::fs::{Fs, FsResult};
use crate::meta::{List, Meta, MetaResult, SegmentUse};
use crate::pool::Member;
use crate::rack::{NodeId, SegmentId};
use crate::store::{Segment, Store};

/// A pool with no more segments than this is looked at whole, every time.
pub(super) const PAGE: usize = 256;
/// How many segments of each gap a status looks at again.
const RECHECKED: usize = 32;

#[derive(Clone, Copy)]
pub(super) struct Inspection<'a> {
    store: &'a Store,
    meta: &'a Meta,
}

impl<'a> Inspection<'a> {
    pub fn of(fs: &'a Fs) -> Self {
        Self { store: &fs.store, meta: &fs.meta }
    }

    /// Looks at the next page. Returns whether there is more that can be looked at.
    pub fn step(self) -> MetaResult<bool> {
        let (store, census) = (self.store, &self.store.census);
        store.check(&store.writer.open_segments(), false);
        let Some(mut step) = census.next_step(&store.pool.roster()) else { return Ok(false) };
        let page = self.meta.read(|map| map.segments(step.after, PAGE))?;
        let segments = self.adopt(&page)?;
        let silent = store.check_on(&segments, &|node| step.nodes.iter().any(|one| one.0 == node));
        if store.pool.options.refill {
            segments.iter().for_each(|segment| store.seal(segment));
        }
        let roster = store.pool.roster();
        let is_back = |node| roster.get(node).is_some_and(|member| member.is_readable());
        let is_stuck = silent.iter().any(|&node| is_back(node));
        step.nodes.retain(|&(node, _)| !silent.contains(&node) && is_back(node));
        let ids: Vec<_> = page.iter().map(|segment| segment.id).collect();
        census.advance(&step, &ids, page.len() < PAGE);
        Ok(!is_stuck && census.progress(&roster).is_some())
    }

    /// Goes on until every node in reach has been swept, or `patience` has run out.
    pub fn sweep(self, patience: Duration) -> MetaResult<()> {
        let started = Instant::now();
        while self.step()? && started.elapsed() < patience {}
        Ok(())
    }

    /// Looks at one page again, and at another the next time. No event tells of a file that has
    /// been cut short.
    pub fn sample(self) -> MetaResult<()> {
        let census = &self.store.census;
        let page = self.meta.read(|map| map.segments(census.sampled(), PAGE))?;
        census.set_sampled(page.get(PAGE - 1).map(|last| last.id));
        self.store.check(&self.adopt(&page)?, true);
        Ok(())
    }

    /// Drops the gaps of segments that have died, and with `anew` those that are gaps no more.
    /// It looks at only the first few of each.
    pub fn confirm_gaps(self, anew: bool) -> MetaResult<()> {
        self.recheck_gaps(anew, RECHECKED)
    }

    fn recheck_gaps(self, anew: bool, limit: usize) -> MetaResult<()> {
        let (census, roster) = (&self.store.census, self.store.pool.roster());
        for (gap, _) in census.gaps() {
            let is_in_reach = |&node| roster.get(node).is_some_and(|one| one.is_readable());
            // Nodes that are away lack everything anyway.
            if gap.nodes.iter().any(is_in_reach) || !self.store.pool.is_as_made() {
                census
                    .segments_with(&gap)
                    .take(limit)
                    .try_for_each(|id| self.view(id, anew).map(drop))?;
            }
        }
        Ok(())
    }

    /// Catches up with up to `limit` segments that other mounts may have left incomplete.
    pub fn catch_up(self, limit: usize) -> MetaResult<()> {
        if self.meta.recheck_interval().is_some() {
            self.distrust_parity()?;
            for id in self.meta.read(|map| map.listed(List::Unsettled, None, limit))? {
                self.view(id, false)?;
            }
        }
        Ok(())
    }

    /// A segment that is in use, once the store knows which of its chunks exist. With `anew`, it
    /// looks at every shard file, not only at those of nodes that have changed.
    pub fn view(self, id: SegmentId, anew: bool) -> MetaResult<Option<Arc<Segment>>> {
        // In this order, since a segment is in the metadata by the time that its writer lets go.
        let own = self.store.writer.open_segments().into_iter().find(|segment| segment.id == id);
        let known = self.meta.read(|map| map.segment(id))?.filter(SegmentUse::is_in_use);
        let segment = own.or_else(|| known.map(|known| self.store.adopt(id, &known.layout)));
        match &segment {
            Some(segment) => self.store.check(std::slice::from_ref(segment), anew),
            None => self.store.census.forget(id),
        }
        Ok(segment)
    }

    /// Visits every segment after `after` that is in use, for as long as `visit` returns true.
    pub fn walk(
        self,
        after: Option<SegmentId>,
        anew: bool,
        mut visit: impl FnMut(&Arc<Segment>) -> FsResult<bool>,
    ) -> FsResult<()> {
        self.distrust_parity()?;
        self.meta.walk_segments(after, |page| {
            for known in page {
                if let Some(segment) = self.view(known.id, anew)?
                    && !visit(&segment)?
                {
                    return Ok(false);
                }
            }
            Ok(true)
        })
    }

    fn adopt(self, page: &[SegmentUse]) -> MetaResult<Vec<Arc<Segment>>> {
        self.distrust_parity()?;
        let (in_use, dead): (Vec<_>, Vec<_>) = page.iter().partition(|known| known.is_in_use());
        dead.iter().for_each(|known| self.store.census.forget(known.id));
        Ok(in_use.iter().map(|known| self.store.adopt(known.id, &known.layout)).collect())
    }

    fn distrust_parity(self) -> MetaResult<()> {
        for (id, stripes) in self.meta.read(parity::noted)? {
            if let Some(known) =
                self.meta.read(|map| map.segment(id))?.filter(SegmentUse::is_in_use)
            {
                let segment = self.store.adopt(id, &known.layout);
                stripes
                    .iter()
                    .for_each(|(&stripe, &shards)| self.store.distrust(&segment, stripe, shards));
            }
        }
        Ok(())
    }

    pub fn has_page_to_settle(self) -> MetaResult<bool> {
        Ok(self.meta.read(|map| map.listed(List::Unsettled, None, PAGE))?.len() == PAGE)
    }

    /// Seals up to a page of closed segments after `after`, and leaves the digests of those that
    /// are whole to their seals. Returns the last, if there may be more.
    pub fn settle(self, after: Option<SegmentId>) -> MetaResult<Option<SegmentId>> {
        let store = self.store;
        let (roster, shape) = (store.pool.roster(), store.pool.shape());
        if roster.width(&shape, Member::takes_changes) < shape.nodes() {
            return Ok(None);
        }
        let page = self.meta.read(|map| map.listed(List::Unsettled, after, PAGE))?;
        for &id in page.iter().filter(|&&id| store.census.lacking(id).is_empty()) {
            let is_there = |&node: &NodeId| roster.get(node).is_some_and(Member::takes_changes);
            let layout = self.meta.read(|map| map.layout(id))?;
            let Some(layout) = layout.filter(|one| one.nodes.iter().all(is_there)) else {
                continue;
            };
            let segment = [store.adopt(id, &layout)];
            store.check(&segment, true);
            store.seal(&segment[0]);
            if store.verify_seals(&segment[0]) {
                self.meta.write(|map| map.settle_segment(id, &layout))?;
            }
        }
        Ok(page.get(PAGE - 1).copied())
    }
}

/// Sweeps every node in reach, however long that takes.
pub(crate) fn finish_sweep(fs: &Fs) -> MetaResult<()> {
    Inspection::of(fs).sweep(Duration::MAX)
}

/// Sweeps the nodes, on every mount.
#[derive(Default)]
pub(super) struct Inspector {
    next_recheck: Option<Instant>,
}

impl Job for Inspector {
    fn name(&self) -> &'static str {
        "inspect"
    }

    fn interval(&self) -> Duration {
        Duration::from_millis(200)
    }

    fn round(&mut self, fs: &Fs, pace: &Pace) -> FsResult<()> {
        let inspection = Inspection::of(fs);
        pace.begin(0);
        while fs.pool.is_settled() && inspection.step()? && pace.advance(0) {}
        let started = Instant::now();
        if let Some(interval) = fs.meta.recheck_interval()
            && *self.next_recheck.get_or_insert(started + interval) <= started
        {
            inspection.catch_up(usize::MAX)?;
            inspection.recheck_gaps(true, usize::MAX)?;
            self.next_recheck = Some(started + interval.max(20 * started.elapsed()));
        }
        Ok(())
    }
}
