//! Segments: their layouts, their tails, and how much of each is alive.

use std::collections::{BTreeMap, BTreeSet};

use super::engine::{decode, malformed};
use super::keys::{self, Table};
use super::summaries::{Size, Summary, parse_live_bytes};
use super::{Map, MetaResult};
use crate::crypto::SEAL_BYTES;
use crate::format1;
use crate::rack::{FORMAT_VERSION, NewerFormat, SegmentId};
use crate::store::{Checkpoint, Layout, Tail};

/// How many segments are read at a time.
pub(super) const PAGE: usize = 256;

/// Far more than any segment holds, and so little that sums of it cannot overflow.
pub(super) const MAX_SEGMENT_BYTES: u64 = 1 << 36;

pub(crate) struct SegmentUse {
    pub id: SegmentId,
    pub layout: Layout,
    pub live_bytes: u64,
}

impl SegmentUse {
    /// A dead one is only waiting to be dropped, and what it lacks is no loss.
    pub fn is_in_use(&self) -> bool {
        self.live_bytes > 0 || !self.layout.closed
    }
}

impl dyn Map + '_ {
    /// Visits every segment, with only a page of them in memory.
    pub(super) fn for_each_segment(&self, mut visit: impl FnMut(&SegmentUse)) -> MetaResult<()> {
        let mut after = None;
        while let page @ [.., last] = &self.segments(after, PAGE)?[..] {
            page.iter().for_each(&mut visit);
            after = Some(last.id);
        }
        Ok(())
    }

    pub fn segment(&self, id: SegmentId) -> MetaResult<Option<SegmentUse>> {
        let Some(layout) = self.layout(id)? else { return Ok(None) };
        Ok(Some(SegmentUse { id, layout, live_bytes: self.summary(id)?.live_bytes }))
    }

    pub fn layout(&self, segment: SegmentId) -> MetaResult<Option<Layout>> {
        let key = Table::Segments.key([segment.to_bits()]);
        self.get(&key)?.map(|value| parse_layout(&key, &value)).transpose()
    }

    /// Up to `limit` segments after the one named `after`.
    pub fn segments(&self, after: Option<SegmentId>, limit: usize) -> MetaResult<Vec<SegmentUse>> {
        let scan = |table: Table| {
            let from = after.map_or(table.key([]), |id| table.key([id.to_bits()]).after_all());
            (table.key([]), from)
        };
        let (all, from) = scan(Table::Segments);
        let mut segments = Vec::new();
        for (key, value) in self.scan_under(&all, &from, limit)? {
            segments.push(SegmentUse {
                id: parse_id(&key)?,
                layout: parse_layout(&key, &value)?,
                live_bytes: 0,
            });
        }
        let Some(last) = segments.last() else { return Ok(segments) };
        let (from, to) =
            (scan(Table::Summaries).1, Table::Summaries.key([last.id.to_bits()]).after_all());
        let counts = self.scan(&from..&to, usize::MAX)?;
        let counts =
            counts.iter().map(|(key, value)| Ok((parse_id(key)?, parse_live_bytes(key, value)?)));
        let counts: BTreeMap<SegmentId, u64> = counts.collect::<MetaResult<_>>()?;
        segments
            .iter_mut()
            .for_each(|segment| segment.live_bytes = counts.get(&segment.id).copied().unwrap_or(0));
        Ok(segments)
    }

    /// Keeps what the store reports. A tail lasts until a stripe holds its bytes.
    pub(super) fn record(&mut self, checkpoint: &Checkpoint) -> MetaResult<()> {
        if let Some(Tail { segment, held, stored }) = &checkpoint.tail {
            self.put(&Table::Tails.key([segment.to_bits(), held.end]), stored);
        }
        for (segment, layout) in &checkpoint.layouts {
            self.put_layout(*segment, layout)?;
            let covered = Table::Tails.key([segment.to_bits(), layout.held_bytes()]);
            self.delete_range(&Table::Tails.key([segment.to_bits()])..&covered.after_all())?;
        }
        Ok(())
    }

    pub fn tail(&self, segment: SegmentId, offset: u64) -> MetaResult<Option<Tail>> {
        let from = Table::Tails.key([segment.to_bits(), offset]).after_all();
        let Some((key, bytes)) =
            self.scan_under(&Table::Tails.key([segment.to_bits()]), &from, 1)?.pop()
        else {
            return Ok(None);
        };
        let ([_, end], _) = keys::parse(&key)?;
        let seal = if self.access().is_clear() { 0 } else { SEAL_BYTES };
        let start = end.checked_sub(bytes.len().saturating_sub(seal) as u64);
        let start = start.filter(|&start| start <= offset);
        Ok(start.map(|start| Tail { segment, held: start..end, stored: bytes.into() }))
    }

    pub fn segments_with_tails(&self) -> MetaResult<BTreeSet<SegmentId>> {
        let all = Table::Tails.key([]);
        let (mut segments, mut from) = (BTreeSet::new(), all.clone());
        while let Some((key, _)) = self.scan_under(&all, &from, 1)?.pop() {
            let segment = SegmentId::from_bits(keys::parse::<1>(&key)?.0[0]);
            segments.insert(segment);
            from = Table::Tails.key([segment.to_bits()]).after_all();
        }
        Ok(segments)
    }

    /// Closes a segment whose writer is gone.
    pub fn close_segment(&mut self, segment: SegmentId) -> MetaResult<()> {
        if let Some(layout) = self.layout(segment)?.filter(|layout| !layout.closed) {
            self.put_layout(segment, &Layout { closed: true, keeps_surplus: true, ..layout })?;
        }
        Ok(())
    }

    /// Lets a segment's shards be cut off after its last stripe.
    pub fn give_up_surplus(&mut self, segment: SegmentId, layout: Layout) -> MetaResult<()> {
        self.put_layout(segment, &Layout { keeps_surplus: false, ..layout })
    }

    /// Forgets a segment if it is closed and no extent needs it, and then returns its layout.
    /// It leaves a tombstone, unless the shards may hold more than the layout knows of: those
    /// are unclaimed.
    pub fn drop_segment(
        &mut self,
        segment: SegmentId,
        has_surplus: bool,
    ) -> MetaResult<Option<Layout>> {
        let Some(layout) = self.layout(segment)?.filter(|layout| layout.closed) else {
            return Ok(None);
        };
        if self.is_needed(segment)? {
            return Ok(None);
        }
        self.change_summary(segment, |_| Ok(None))?;
        self.change_holdings(Some(&layout), None)?;
        self.delete(&Table::Segments.key([segment.to_bits()]));
        let tails = Table::Tails.key([segment.to_bits()]);
        self.delete_range(&tails..&tails.after_all())?;
        for name in layout.shard_names(segment).into_iter().filter(|_| !has_surplus) {
            self.bury(name, &layout.holders_of(name), layout.shard_bytes())?;
        }
        Ok(Some(layout))
    }

    /// Leaves a segment's digests to its seals, which have all been found to hold those of `layout`.
    pub fn settle_segment(&mut self, segment: SegmentId, layout: &Layout) -> MetaResult<()> {
        if self.layout(segment)?.as_ref() == Some(layout) {
            self.put_layout(segment, &layout.clone().settled())?;
        }
        Ok(())
    }

    pub fn put_layout(&mut self, segment: SegmentId, layout: &Layout) -> MetaResult<()> {
        // The summary comes first: it has the old layout counted, if that never was.
        self.change_summary(segment, |old| Ok(Some(Summary { size: Size::of(layout), ..old })))?;
        self.change_holdings(self.layout(segment)?.as_ref(), Some(layout))?;
        self.save(&Table::Segments.key([segment.to_bits()]), layout);
        Ok(())
    }
}

/// Nothing may follow the id: a segment that is listed twice would wait for its own lock.
fn parse_id(key: &[u8]) -> MetaResult<SegmentId> {
    match keys::parse(key)? {
        ([bits], []) => Ok(SegmentId::from_bits(bits)),
        _ => Err(malformed(key)),
    }
}

fn parse_layout(key: &[u8], value: &[u8]) -> MetaResult<Layout> {
    let version = value.first().copied().unwrap_or_default();
    NewerFormat::check(format_args!("segment {}", parse_id(key)?), version.into())?;
    let value = format1::layout(value).ok_or_else(|| malformed(key))?;
    let layout = Layout { version: FORMAT_VERSION as u8, ..decode(key, &value)? };
    Some(layout).filter(Layout::is_sound).ok_or_else(|| malformed(key))
}
