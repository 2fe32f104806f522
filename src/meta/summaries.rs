//! A summary of each segment, and what is kept from the summaries: the totals, and lists of the
//! segments that need work. They change in the same transaction, so nobody has to walk the segments.
//!
//! A segment of format 1 has no summary and is in no total until it is first changed or summarised.

use serde::{Deserialize, Serialize};

use super::engine::{decode, malformed};
use super::keys::{self, Table};
use super::segments::PAGE;
use super::{Map, MetaError, MetaResult};
use crate::format1;
use crate::rack::{BLOCK_BYTES, SegmentId};
use crate::store::Layout;

/// The note that says that every segment has a summary.
const COMPLETE: &str = "summarised";
/// The totals are kept in parts, so that mounts seldom change the same record.
const PARTS: u64 = 64;
/// So many short pieces make a segment worth defragmenting.
const MANY_JOINTS: u32 = 256;
/// More than any layout can come to, and so little that no product below can overflow.
const MAX_BYTES: u64 = 1 << 47;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Summary {
    /// The bytes of it that extents name, each once, and that are not forwarded.
    pub live_bytes: u64,
    /// How many short extents were added to the ends of others, since it was last defragmented.
    pub(super) joints: u32,
    pub(super) size: Size,
}

/// What its layout comes to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Size {
    stage: Stage,
    held_bytes: u64,
    data_bytes: u64,
    shard_bytes: u64,
    data_nodes: u8,
    rows: u32,
    largest_load: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
enum Stage {
    #[default]
    Open,
    Closed,
    /// See [`Layout::is_settled`].
    Settled,
}

/// The segments that need some work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum List {
    /// Closed, with nothing alive.
    Dead,
    /// Closed, and compaction would gain this many hundredths of its room; from 1 to 100.
    Wasteful(u8),
    Open,
    /// Closed, and not yet known to be whole and sealed on every node.
    Unsettled,
    Fragmented,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Totals {
    pub segments: u64,
    pub live_bytes: u64,
    /// Stored, and part of no file.
    pub dead_bytes: u64,
    /// What compaction is sure to gain.
    pub reclaimable_bytes: u64,
    /// The file bytes that their room on the disks could hold.
    pub footprint: u64,
    /// What compression takes off the live bytes.
    pub saved_bytes: u64,
}

impl Size {
    pub fn of(layout: &Layout) -> Self {
        Self {
            stage: match layout.closed {
                false => Stage::Open,
                true if layout.is_settled() => Stage::Settled,
                true => Stage::Closed,
            },
            held_bytes: layout.held_bytes(),
            data_bytes: layout.data_bytes(),
            shard_bytes: layout.shard_bytes(),
            data_nodes: layout.shape.data_nodes() as u8,
            rows: layout.shape.rows() as u32,
            largest_load: layout.largest_load(),
        }
    }
}

impl Summary {
    /// The file bytes that its room on the disks could hold.
    pub fn footprint(&self) -> u64 {
        self.size.shard_bytes * u64::from(self.size.data_nodes)
    }

    /// What its live bytes take in its data shards, if they are compressed as well as the rest.
    fn stored_live_bytes(&self) -> u64 {
        let Size { held_bytes, data_bytes, .. } = self.size;
        let held = self.live_bytes.min(held_bytes);
        let stored = u128::from(held) * u128::from(data_bytes) / u128::from(held_bytes.max(1));
        stored as u64 + (self.live_bytes - held)
    }

    /// What compacting it is sure to gain. Even a fresh segment has some padding and checksums.
    pub fn reclaimable_bytes(&self) -> u64 {
        if self.live_bytes == 0 {
            return self.footprint();
        }
        let (block, rows) = (BLOCK_BYTES as u64, u64::from(self.size.rows));
        let data_nodes = u64::from(self.size.data_nodes);
        // Large writes are padded to whole blocks, and the last bytes may make two stripes.
        let [held, payload] = [self.live_bytes, self.stored_live_bytes()].map(|it| it + it / 256);
        // Compressed stripes are many, so their number must not be guessed too low even on small disks.
        let is_compressed = self.size.held_bytes > self.size.data_bytes;
        let full_chunk =
            if is_compressed { (block / 2 * rows).min(4 * block) } else { block * rows };
        let stripes = held / self.size.largest_load.max(full_chunk * data_nodes).max(1) + 2;
        let overhead = stripes.saturating_mul(block + 4 * rows).saturating_add(block);
        let kept = overhead.saturating_mul(data_nodes).saturating_add(payload + payload / 1024);
        self.footprint().saturating_sub(kept)
    }

    pub fn is_open(&self) -> bool {
        self.size.stage == Stage::Open
    }

    fn is_dead(&self) -> bool {
        self.live_bytes == 0 && self.size.stage != Stage::Open
    }

    pub(super) fn lists(&self) -> Vec<List> {
        if self.is_dead() {
            return vec![List::Dead];
        }
        let waste = (self.reclaimable_bytes() * 100 / self.footprint().max(1)) as u8;
        let lists = [
            (List::Wasteful(waste), waste > 0 && self.size.stage != Stage::Open),
            (List::Open, self.size.stage == Stage::Open),
            (List::Unsettled, self.size.stage == Stage::Closed),
            (List::Fragmented, self.joints >= MANY_JOINTS),
        ];
        lists.into_iter().filter_map(|(list, is_on)| is_on.then_some(list)).collect()
    }

    pub(super) fn totals(&self) -> Totals {
        Totals {
            segments: 1,
            live_bytes: self.live_bytes,
            dead_bytes: self.size.data_bytes.saturating_sub(self.stored_live_bytes()),
            reclaimable_bytes: self.reclaimable_bytes(),
            footprint: self.footprint(),
            saved_bytes: self.live_bytes.saturating_sub(self.stored_live_bytes()),
        }
    }
}

impl List {
    /// The most wasteful sort first.
    fn number(self) -> u64 {
        match self {
            Self::Dead => 0,
            Self::Wasteful(percent) => 101 - u64::from(percent.min(100)),
            Self::Open => 101,
            Self::Unsettled => 102,
            Self::Fragmented => 103,
        }
    }

    pub(super) fn key(self, segment: SegmentId) -> keys::Key {
        Table::Lists.key([self.number(), segment.to_bits()])
    }
}

impl Totals {
    fn combine(self, other: Self, with: fn(u64, u64) -> u64) -> Self {
        Self {
            segments: with(self.segments, other.segments),
            live_bytes: with(self.live_bytes, other.live_bytes),
            dead_bytes: with(self.dead_bytes, other.dead_bytes),
            reclaimable_bytes: with(self.reclaimable_bytes, other.reclaimable_bytes),
            footprint: with(self.footprint, other.footprint),
            saved_bytes: with(self.saved_bytes, other.saved_bytes),
        }
    }

    /// No pool reaches the limit. It keeps damaged records from overflowing the sums of callers.
    pub(super) fn plus(self, other: Self) -> Self {
        self.combine(other, |a, b| a.saturating_add(b).min(1 << 55))
    }
}

/// The part of a total that a segment counts towards.
pub(super) fn part_of(segment: SegmentId) -> u64 {
    (u64::from(segment.epoch.0) * 7 + u64::from(segment.number)) % PARTS
}

/// The summary in a record, or else its live bytes.
pub(super) fn parse(key: &[u8], value: &[u8]) -> MetaResult<Result<Summary, u64>> {
    let parsed = format1::live_bytes(value)
        .map_or_else(|| decode(key, value).map(Ok), |live| Ok(Err(live)))?;
    let largest = parsed.map_or_else(
        |live| live,
        |Summary { live_bytes, size, .. }| live_bytes.max(size.data_bytes).max(size.shard_bytes),
    );
    if largest <= MAX_BYTES { Ok(parsed) } else { Err(malformed(key)) }
}

pub(super) fn parse_live_bytes(key: &[u8], value: &[u8]) -> MetaResult<u64> {
    Ok(parse(key, value)?.map_or_else(|live| live, |summary| summary.live_bytes))
}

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
        match totals.combine(old, u64::saturating_sub).plus(new) {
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
