//! Keeping the summaries, and with them the totals and the lists of segments that need work. They
//! change in the same transaction, so nobody has to walk the segments.
//!
//! A segment of format 1 has no summary and is in no total until it is first changed or summarised.

use super::engine::{decode, malformed};
use super::keys::{self, Table};
use super::segments::PAGE;
use super::summaries::{List, MANY_JOINTS, Size, Summary, Totals, parse, part_of};
use super::{Map, MetaError, MetaResult};
use crate::rack::SegmentId;

/// The note that says that every segment has a summary.
const COMPLETE: &str = "summarised";

impl dyn Map + '_ {
    pub fn summary(&self, segment: SegmentId) -> MetaResult<Summary> {
        Ok(self.summary_as_counted(segment)?.0)
    }

    /// Also says whether the totals and lists have it.
    pub(super) fn summary_as_counted(&self, segment: SegmentId) -> MetaResult<(Summary, bool)> {
        let key = Table::Summaries.key([segment.to_bits()]);
        let stored = self.get(&key)?.map(|value| parse(&key, &value)).transpose()?;
        match stored.unwrap_or(Err(0)) {
            Ok(summary) => Ok((summary, true)),
            Err(live_bytes) => {
                let size = self.layout(segment)?.as_ref().map(Size::of).unwrap_or_default();
                Ok((Summary { live_bytes, joints: 0, size }, false))
            }
        }
    }

    /// Replaces a segment's summary with what `change` makes of it, or deletes it.
    pub(super) fn change_summary(
        &mut self,
        segment: SegmentId,
        change: impl FnOnce(Summary) -> MetaResult<Option<Summary>>,
    ) -> MetaResult<()> {
        let (before, is_counted) = self.summary_as_counted(segment)?;
        let (old, new) = (is_counted.then_some(before), change(before)?);
        if !is_counted {
            self.change_holdings(None, self.layout(segment)?.as_ref())?;
        }
        let key = Table::Summaries.key([segment.to_bits()]);
        match new {
            Some(_) if new == old => return Ok(()),
            Some(new) => self.save(&key, &new),
            None => self.delete(&key),
        }
        let [left, joined] = [old, new].map(|one| one.map(|one| one.lists()).unwrap_or_default());
        left.iter()
            .filter(|list| !joined.contains(list))
            .for_each(|list| self.delete(&list.key(segment)));
        joined
            .iter()
            .filter(|list| !left.contains(list))
            .for_each(|list| self.put(&list.key(segment), &[]));

        let [old, new] = [old, new].map(|one| one.map(|one| one.totals()).unwrap_or_default());
        let key = Table::Totals.key([part_of(segment)]);
        let totals: Totals = self.load(&key)?.unwrap_or_default();
        match totals.minus(old).plus(new) {
            totals if totals == Totals::default() => self.delete(&key),
            totals => self.save(&key, &totals),
        }
        Ok(())
    }

    pub(super) fn change_live_bytes(&mut self, segment: SegmentId, change: i64) -> MetaResult<()> {
        self.change_summary(segment, |summary| {
            let live_bytes = summary.live_bytes.checked_add_signed(change).ok_or_else(|| {
                MetaError::Inconsistent(format!(
                    "segment {segment} has fewer live bytes than its extents"
                ))
            })?;
            Ok(Some(Summary { live_bytes, ..summary }))
        })
    }

    pub(super) fn add_joint(&mut self, segment: SegmentId) -> MetaResult<()> {
        self.change_summary(segment, |summary| {
            Ok(Some(Summary {
                joints: summary.joints.saturating_add(1).min(MANY_JOINTS),
                ..summary
            }))
        })
    }

    pub fn mark_defragmented(&mut self, segment: SegmentId) -> MetaResult<()> {
        if !self.summary_as_counted(segment)?.1 {
            return Ok(());
        }
        self.change_summary(segment, |summary| Ok(Some(Summary { joints: 0, ..summary })))
    }

    /// Up to `limit` segments of a list, after the one named `after`.
    pub fn listed(
        &self,
        list: List,
        after: Option<SegmentId>,
        limit: usize,
    ) -> MetaResult<Vec<SegmentId>> {
        let all = Table::Lists.key([list.number()]);
        let from = after.map(|id| list.key(id).after_all());
        let pairs = self.scan_under(&all, from.as_ref().unwrap_or(&all), limit)?;
        pairs.iter().map(|(key, _)| parse_entry(key)).collect()
    }

    /// Up to `limit` segments that are at least `percent` waste, the emptiest first.
    pub fn wasteful(&self, percent: u8, limit: usize) -> MetaResult<Vec<SegmentId>> {
        let [from, to] = [100, percent].map(|one| Table::Lists.key([List::Wasteful(one).number()]));
        self.scan(&from..&to.after_all(), limit)?.iter().map(|(key, _)| parse_entry(key)).collect()
    }

    pub fn prefetch_summaries(&self, segments: &[SegmentId]) -> MetaResult<()> {
        self.prefetch(&mut segments.iter().map(|id| Table::Summaries.key([id.to_bits()]).to_vec()))
    }

    pub fn totals(&self) -> MetaResult<Totals> {
        if self.are_all_summarised()? { self.stored_totals() } else { self.add_up_segments() }
    }

    pub(super) fn stored_totals(&self) -> MetaResult<Totals> {
        let all = Table::Totals.key([]);
        let parts = self.scan_under(&all, &all, usize::MAX)?;
        parts
            .iter()
            .try_fold(Totals::default(), |sum, (key, part)| Ok(sum.plus(decode(key, part)?)))
    }

    /// For a pool of format 1 that cannot be written to.
    fn add_up_segments(&self) -> MetaResult<Totals> {
        let mut totals = Totals::default();
        self.for_each_segment(|segment| {
            let (live_bytes, size) = (segment.live_bytes, Size::of(&segment.layout));
            totals = totals.plus(Summary { live_bytes, joints: 0, size }.totals());
        })?;
        Ok(totals)
    }

    pub fn are_all_summarised(&self) -> MetaResult<bool> {
        Ok(self.note::<()>(COMPLETE)?.is_some())
    }

    /// Gives the next segments after `after` their summaries. Returns the last, unless all have one.
    pub fn summarise(&mut self, after: Option<SegmentId>) -> MetaResult<Option<SegmentId>> {
        let page = self.segments(after, PAGE)?;
        page.iter()
            .try_for_each(|segment| self.change_summary(segment.id, |same| Ok(Some(same))))?;
        let last = page.get(PAGE - 1).map(|segment| segment.id);
        if last.is_none() {
            self.put_note(COMPLETE, &());
        }
        Ok(last)
    }
}

pub(super) fn parse_entry(key: &[u8]) -> MetaResult<SegmentId> {
    match keys::parse(key)? {
        ([_, bits], []) => Ok(SegmentId::from_bits(bits)),
        _ => Err(malformed(key)),
    }
}
