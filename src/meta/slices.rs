//! Bytes that more than one extent names, or only one of a snapshot.
//!
//! A *slice* is a run of a segment's bytes with the same holders. Bytes that one file holds alone
//! have none, so a pool without clones and snapshots stores nothing here.

use std::ops::Range;

use super::engine::{decode, malformed};
use super::keys::{self, Key, Table};
use super::segments::MAX_SEGMENT_BYTES;
use super::summaries::part_of;
use super::{Map, MetaError, MetaResult};
use crate::rack::SegmentId;
use crate::store::Span;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Holder {
    File,
    /// An earlier version of an extent, however many snapshots see it.
    Snapshot,
}

/// How many extents name some bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Holders {
    pub files: u64,
    pub snapshots: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slice {
    pub span: Span,
    pub(super) holders: Holders,
}

impl Holders {
    const NONE: Self = Self { files: 0, snapshots: 0 };
    pub const ONE_FILE: Self = Self { files: 1, snapshots: 0 };

    fn changed(mut self, holder: Holder, change: i64) -> Option<Self> {
        let count = if holder == Holder::File { &mut self.files } else { &mut self.snapshots };
        *count = count.checked_add_signed(change)?;
        Some(self)
    }
}

impl Slice {
    fn key(self) -> Key {
        Table::Slices.key([self.span.segment.to_bits(), self.span.end()])
    }

    /// Its bytes, if no file has them.
    pub(super) fn snapshot_bytes(self) -> u64 {
        if self.holders.files == 0 { self.span.length } else { 0 }
    }
}

impl dyn Map + '_ {
    /// The slices that touch a range of a segment, whole and in order; `limit` of them at the most.
    pub fn slices(
        &self,
        segment: SegmentId,
        range: Range<u64>,
        limit: usize,
    ) -> MetaResult<Vec<Slice>> {
        self.touching((Table::Slices, segment.to_bits()), range, limit, |key, value| {
            parse(key, value).map(|slice| (slice.span.offset..slice.span.end(), slice))
        })
    }

    /// The parts of a span that one file holds alone, given that something holds all of it.
    pub fn unshared(&self, span: Span) -> MetaResult<Vec<Span>> {
        let slices = self.slices(span.segment, span.offset..span.end(), usize::MAX)?;
        Ok(span.without(slices.iter().map(|slice| slice.span.offset..slice.span.end())))
    }

    /// Counts one more holder of bytes that have one.
    pub(super) fn hold(&mut self, span: Span, holder: Holder) -> MetaResult<()> {
        self.count_holders(span, holder, 1).map(drop)
    }

    /// Counts one less. Bytes that have none left are dead.
    pub(super) fn release(&mut self, span: Span, holder: Holder) -> MetaResult<()> {
        self.count_holders(span, holder, -1)?.into_iter().try_for_each(|dead| self.free(dead))
    }

    /// Returns the parts that are left without a holder.
    pub(super) fn count_holders(
        &mut self,
        span: Span,
        holder: Holder,
        change: i64,
    ) -> MetaResult<Vec<Span>> {
        // With its neighbours, which it may join.
        let around = span.offset.saturating_sub(1)..span.end() + 1;
        let old = self.slices(span.segment, around, usize::MAX)?;
        let (mut new, mut dead) = (Vec::<Slice>::new(), Vec::new());
        for (mut piece, is_inside) in pieces(&old, span) {
            if is_inside {
                piece.holders = piece.holders.changed(holder, change).ok_or_else(|| {
                    let segment = span.segment;
                    MetaError::Inconsistent(format!("segment {segment} has too few holders"))
                })?;
            }
            match (piece.holders, new.last_mut()) {
                (Holders::NONE, _) => dead.push(piece.span),
                (Holders::ONE_FILE, _) => {}
                (holders, Some(last))
                    if (last.holders, last.span.end()) == (holders, piece.span.offset) =>
                {
                    last.span.length += piece.span.length;
                }
                _ => new.push(piece),
            }
        }
        self.replace_slices(span.segment, &old, &new).map(|()| dead)
    }

    fn replace_slices(&mut self, id: SegmentId, old: &[Slice], new: &[Slice]) -> MetaResult<()> {
        let ending_with = |all: &[Slice], slice: &Slice| {
            let found = all.binary_search_by_key(&slice.span.end(), |one| one.span.end());
            found.ok().map(|index| all[index])
        };
        for slice in old.iter().filter(|slice| ending_with(new, slice).is_none()) {
            self.delete(&slice.key());
        }
        for slice in new.iter().filter(|&slice| ending_with(old, slice) != Some(*slice)) {
            let Holders { files, snapshots } = slice.holders;
            self.save(&slice.key(), &(slice.span.length, files, snapshots));
        }
        let [old, new] =
            [old, new].map(|all| all.iter().map(|slice| slice.snapshot_bytes()).sum::<u64>());
        if old != new {
            let key = Table::SnapshotTotals.key([part_of(id)]);
            match self.load::<u64>(&key)?.unwrap_or(0).saturating_add(new).saturating_sub(old) {
                0 => self.delete(&key),
                total => self.save(&key, &total),
            }
        }
        Ok(())
    }

    /// The bytes that snapshots hold, and no file does.
    pub fn snapshot_bytes(&self) -> MetaResult<u64> {
        let all = Table::SnapshotTotals.key([]);
        let parts = self.scan_under(&all, &all, usize::MAX)?;
        parts.iter().try_fold(0_u64, |sum, (key, part)| Ok(sum.saturating_add(decode(key, part)?)))
    }
}

/// Cuts slices at the ends of a span, and fills the gaps within it. Says of each if it is within.
fn pieces(slices: &[Slice], span: Span) -> Vec<(Slice, bool)> {
    let gaps = span.without(slices.iter().map(|slice| slice.span.offset..slice.span.end()));
    let gaps = gaps.into_iter().map(|span| (Slice { span, holders: Holders::ONE_FILE }, true));
    let mut pieces = Vec::from_iter(gaps);
    let thirds =
        [(0..span.offset, false), (span.offset..span.end(), true), (span.end()..!0, false)];
    for slice in slices {
        for (range, is_inside) in &thirds {
            let part = slice.span.within(range);
            pieces.extend(part.map(|span| (Slice { span, ..*slice }, *is_inside)));
        }
    }
    pieces.sort_by_key(|(piece, _)| piece.span.offset);
    pieces
}

pub(super) fn parse(key: &[u8], value: &[u8]) -> MetaResult<Slice> {
    let (([segment, end], _), (length, files, snapshots)) =
        (keys::parse(key)?, decode(key, value)?);
    if !(1..=end).contains(&length) || end > MAX_SEGMENT_BYTES {
        return Err(malformed(key));
    }
    let span = Span { segment: SegmentId::from_bits(segment), offset: end - length, length };
    Ok(Slice { span, holders: Holders { files, snapshots } })
}
