//! A summary of each segment, which lists it belongs on, and what it adds to the totals.

use serde::{Deserialize, Serialize};

use super::MetaResult;
use super::engine::{decode, malformed};
use super::keys::{self, Table};
use crate::format1;
use crate::rack::{BLOCK_BYTES, SegmentId};
use crate::store::Layout;

/// The totals are kept in parts, so that mounts seldom change the same record.
const PARTS: u64 = 64;
/// So many short pieces make a segment worth defragmenting.
pub(super) const MANY_JOINTS: u32 = 256;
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
    pub(super) fn number(self) -> u64 {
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

    pub(super) fn minus(self, other: Self) -> Self {
        self.combine(other, u64::saturating_sub)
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
