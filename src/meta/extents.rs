//! Where a file's bytes are. Extents never overlap, and a hole is the absence of one.
//!
//! They are keyed by their ends, so one forward scan finds all that touch a range. Each has a
//! reference under its segment, and its bytes are counted among that segment's live ones:
//! once, however many extents name them.

use std::ops::Range;

use super::engine::{decode, malformed};
use super::inodes::MAX_NUMBER;
use super::keys::{self, Key, Table};
use super::segments::MAX_SEGMENT_BYTES;
use super::slices::Holder;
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
        self.touching((Table::Extents, ino.0), range, limit, |key, value| {
            parse(key, value).map(|extent| (extent.start..extent.end(), extent))
        })
    }

    /// The same for any records that are keyed by an owner and by the ends of their ranges.
    pub(super) fn touching<T>(
        &self,
        (table, owner): (Table, u64),
        range: Range<u64>,
        limit: usize,
        parse: impl Fn(&[u8], &[u8]) -> MetaResult<(Range<u64>, T)>,
    ) -> MetaResult<Vec<T>> {
        let all = table.key([owner]);
        let (mut found, mut position, mut batch) = (Vec::new(), range.start, 1_usize);
        while position < range.end && found.len() < limit {
            let asked = batch.min(limit - found.len());
            let pairs = self.scan_under(&all, &table.key([owner, position + 1]), asked)?;
            for (key, value) in &pairs {
                let (Range { start, end }, record) = parse(key, value)?;
                if end <= position || (position > range.start && start < position) {
                    return Err(malformed(key));
                }
                position = end;
                found.extend((start < range.end).then_some(record));
            }
            if pairs.len() < asked {
                break;
            }
            batch = batch.saturating_mul(8);
        }
        Ok(found)
    }

    pub fn extent(&self, (ino, end): Reference) -> MetaResult<Option<Extent>> {
        let key = Table::Extents.key([ino.0, end]);
        self.get(&key)?.map(|value| parse(&key, &value)).transpose()
    }

    /// The extents of files that name a segment.
    pub fn extents_in(&self, segment: SegmentId) -> MetaResult<Vec<(Ino, Extent)>> {
        let (references, mut extents) = (self.references(segment, None, usize::MAX)?, Vec::new());
        let key = |(ino, end): &Reference| Table::Extents.key([ino.0, *end]).to_vec();
        self.prefetch(&mut references.iter().map(key))?;
        for reference in references {
            extents.extend(self.extent(reference)?.map(|extent| (reference.0, extent)));
        }
        Ok(extents)
    }

    /// Puts an extent of new bytes in place of what was there. Returns how many bytes it replaced.
    pub fn write_extent(&mut self, ino: Ino, extent: Extent) -> MetaResult<u64> {
        let Span { segment, length, .. } = extent.span;
        let replaced = self.punch(ino, extent.start..extent.end())?;
        // Overwrites are not counted: they leave waste, whose compaction defragments too.
        if self.insert_extent(ino, extent)? && replaced == 0 && length < SHORT_BYTES {
            self.add_joint(segment)?;
        }
        self.change_live_bytes(segment, length as i64).map(|()| replaced)
    }

    /// Makes `range` a hole but for `extents`, whose bytes have holders already. Returns how many
    /// bytes it replaced.
    pub fn share(&mut self, ino: Ino, range: Range<u64>, extents: &[Extent]) -> MetaResult<u64> {
        // First, since what they replace may be the same bytes.
        extents.iter().try_for_each(|extent| self.hold(extent.span, Holder::File))?;
        let replaced = self.punch(ino, range)?;
        extents.iter().try_for_each(|&extent| self.insert_extent(ino, extent).map(drop))?;
        Ok(replaced)
    }

    /// Fills a hole. Returns whether that makes a joint: the extent before ends there, and stays apart.
    fn insert_extent(&mut self, ino: Ino, mut extent: Extent) -> MetaResult<bool> {
        let before = if extent.start > 0 { self.extent((ino, extent.start))? } else { None };
        let is_joint = match before {
            Some(before @ Extent { span, .. })
                if (span.segment, span.end()) == (extent.span.segment, extent.span.offset)
                    && !self.is_in_snapshot((ino, extent.start))? =>
            {
                self.delete_extent(ino, before);
                let length = span.length + extent.span.length;
                extent = Extent { span: Span { length, ..span }, ..before };
                false
            }
            before => before.is_some(),
        };
        self.put_extent(ino, extent);
        Ok(is_joint)
    }

    /// Makes `range` a hole. Returns how many bytes it held.
    pub fn punch(&mut self, ino: Ino, range: Range<u64>) -> MetaResult<u64> {
        let mut removed = 0;
        for extent in self.extents(ino, range.clone(), usize::MAX)? {
            let Some(part) = extent.within(&range) else { continue };
            self.delete_extent(ino, extent);
            self.give_up(ino, part.span)?;
            removed += part.span.length;
            for outside in [0..range.start, range.end..u64::MAX] {
                extent.within(&outside).into_iter().for_each(|kept| self.put_extent(ino, kept));
            }
        }
        Ok(removed)
    }

    pub fn remove_extent(&mut self, ino: Ino, extent: Extent) -> MetaResult<()> {
        self.delete_extent(ino, extent);
        self.give_up(ino, extent.span)
    }

    fn give_up(&mut self, ino: Ino, span: Span) -> MetaResult<()> {
        match ino.forwarded_segment() {
            Some(_) => self.change_live_bytes(span.segment, -(span.length as i64)),
            None => self.release(span, Holder::File),
        }
    }

    fn delete_extent(&mut self, ino: Ino, extent: Extent) {
        self.delete(&Table::Extents.key([ino.0, extent.end()]));
        self.delete(&reference(ino, extent));
    }

    fn put_extent(&mut self, ino: Ino, extent: Extent) {
        self.save(&Table::Extents.key([ino.0, extent.end()]), &extent.span);
        self.put(&reference(ino, extent), &[]);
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

pub(super) fn reference(ino: Ino, extent: Extent) -> Key {
    Table::References.key([extent.span.segment.to_bits(), ino.0, extent.end()])
}

pub(super) fn parse(key: &[u8], value: &[u8]) -> MetaResult<Extent> {
    let (([_, end], _), span): (_, Span) = (keys::parse(key)?, decode(key, value)?);
    let is_sound = (1..=end).contains(&span.length)
        && end <= MAX_NUMBER
        && span.offset.saturating_add(span.length) <= MAX_SEGMENT_BYTES;
    is_sound.then(|| Extent { start: end - span.length, span }).ok_or_else(|| malformed(key))
}
