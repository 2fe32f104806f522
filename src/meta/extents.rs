//! Where a file's bytes are. Extents never overlap, and a hole is the absence of one.
//!
//! They are keyed by their ends, so one forward scan finds all that touch a range. Each has a
//! reference under its segment, and is counted in that segment's live bytes.

use std::ops::Range;

use super::engine::{decode, malformed};
use super::inodes::MAX_NUMBER;
use super::keys::{self, Table};
use super::segments::MAX_SEGMENT_BYTES;
use super::{Ino, Map, MetaResult};
use crate::rack::SegmentId;
use crate::store::Span;

/// A file that grows in shorter pieces, between those of others, is worth defragmenting.
const SHORT_BYTES: u64 = 128 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Extent {
    /// Its offset in the file.
    pub start: u64,
    pub span: Span,
}

/// Names an extent by its inode and its end.
pub(crate) type Reference = (Ino, u64);

impl Extent {
    pub fn end(self) -> u64 {
        self.start + self.span.length
    }

    /// The part within `range`, if there is one.
    pub fn within(self, range: &Range<u64>) -> Option<Self> {
        let (start, end) = (self.start.max(range.start), self.end().min(range.end));
        (start < end).then(|| Self { start, span: self.span.part(start - self.start, end - start) })
    }
}

impl dyn Map + '_ {
    /// The extents that touch `range`, whole and in order; `limit` of them at the most.
    pub fn extents(&self, ino: Ino, range: Range<u64>, limit: usize) -> MetaResult<Vec<Extent>> {
        let all = Table::Extents.key([ino.0]);
        let (mut extents, mut position, mut batch) = (Vec::new(), range.start, 1_usize);
        while position < range.end && extents.len() < limit {
            let asked = batch.min(limit - extents.len());
            let pairs = self.scan_under(&all, &Table::Extents.key([ino.0, position + 1]), asked)?;
            for (key, value) in &pairs {
                let extent = parse(key, value)?;
                if extent.end() <= position || (position > range.start && extent.start < position) {
                    return Err(malformed(key));
                }
                position = extent.end();
                extents.extend((extent.start < range.end).then_some(extent));
            }
            if pairs.len() < asked {
                break;
            }
            batch = batch.saturating_mul(8);
        }
        Ok(extents)
    }

    pub fn extent(&self, (ino, end): Reference) -> MetaResult<Option<Extent>> {
        let key = Table::Extents.key([ino.0, end]);
        self.get(&key)?.map(|value| parse(&key, &value)).transpose()
    }

    pub fn prefetch_extents(&self, references: &[Reference]) -> MetaResult<()> {
        let key = |(ino, end): &Reference| Table::Extents.key([ino.0, *end]).to_vec();
        self.prefetch(&mut references.iter().map(key))
    }

    /// Puts an extent in place of what was there. Returns how many bytes it replaced.
    pub fn write_extent(&mut self, ino: Ino, mut extent: Extent) -> MetaResult<u64> {
        let replaced = self.punch(ino, extent.start..extent.end())?;
        let before = if extent.start > 0 { self.extent((ino, extent.start))? } else { None };
        if let Some(before) = before
            && (before.span.segment, before.span.end()) == (extent.span.segment, extent.span.offset)
        {
            self.remove_extent(ino, before)?;
            extent = Extent {
                span: Span { length: before.span.length + extent.span.length, ..before.span },
                ..before
            };
        } else if before.is_some() && replaced == 0 && extent.span.length < SHORT_BYTES {
            // Overwrites are not counted: they leave waste, whose compaction defragments too.
            self.add_joint(extent.span.segment)?;
        }
        self.add_extent(ino, extent)?;
        Ok(replaced)
    }

    /// Makes `range` a hole. Returns how many bytes it held.
    pub fn punch(&mut self, ino: Ino, range: Range<u64>) -> MetaResult<u64> {
        let mut removed = 0;
        for extent in self.extents(ino, range.clone(), usize::MAX)? {
            self.remove_extent(ino, extent)?;
            removed += extent.within(&range).map_or(0, |part| part.span.length);
            for outside in [0..range.start, range.end..u64::MAX] {
                extent.within(&outside).map_or(Ok(()), |kept| self.add_extent(ino, kept))?;
            }
        }
        Ok(removed)
    }

    pub fn remove_extent(&mut self, ino: Ino, extent: Extent) -> MetaResult<()> {
        let Span { segment, length, .. } = extent.span;
        self.delete(&Table::Extents.key([ino.0, extent.end()]));
        self.delete(&Table::References.key([segment.to_bits(), ino.0, extent.end()]));
        self.change_live_bytes(segment, -(length as i64))
    }

    fn add_extent(&mut self, ino: Ino, extent: Extent) -> MetaResult<()> {
        let Span { segment, length, .. } = extent.span;
        self.save(&Table::Extents.key([ino.0, extent.end()]), &extent.span);
        self.put(&Table::References.key([segment.to_bits(), ino.0, extent.end()]), &[]);
        self.change_live_bytes(segment, length as i64)
    }

    /// Up to `limit` of the extents in a segment, after the one named `after`.
    pub fn references(
        &self,
        segment: SegmentId,
        after: Option<Reference>,
        limit: usize,
    ) -> MetaResult<Vec<Reference>> {
        let all = Table::References.key([segment.to_bits()]);
        let from = after
            .map(|(ino, end)| Table::References.key([segment.to_bits(), ino.0, end]).after_all());
        let pairs = self.scan_under(&all, from.as_ref().unwrap_or(&all), limit)?;
        let reference = |key: &[u8]| match keys::parse(key)? {
            ([_, ino, end @ ..=MAX_NUMBER], []) => Ok((Ino(ino), end)),
            _ => Err(malformed(key)),
        };
        pairs.iter().map(|(key, _)| reference(key)).collect()
    }
}

pub(super) fn parse(key: &[u8], value: &[u8]) -> MetaResult<Extent> {
    let (([_, end], _), span): (_, Span) = (keys::parse(key)?, decode(key, value)?);
    let is_sound = (1..=end).contains(&span.length)
        && end <= MAX_NUMBER
        && span.offset.saturating_add(span.length) <= MAX_SEGMENT_BYTES;
    is_sound.then(|| Extent { start: end - span.length, span }).ok_or_else(|| malformed(key))
}
