//! Shared bytes that compaction has moved.
//!
//! Their extents, of which there may be thousands, go on naming the old place. A *forward* says
//! where the bytes are now. A segment's forwards are the extents of a file without an inode, whose
//! offsets are the segment's own. Nothing shares that file's bytes, so they move as any file's do,
//! and no forward leads to another.

use super::keys::{self, Table};
use super::{Extent, Ino, Map, MetaResult};
use crate::rack::SegmentId;
use crate::store::Span;

/// No inode's number has this bit. No epoch needs it before the year 2093.
const FORWARDS: u64 = 1 << 63;

impl Ino {
    pub fn forwards_of(segment: SegmentId) -> Self {
        Self(FORWARDS | segment.to_bits())
    }

    /// The segment whose forwards this stands for, if it is no inode.
    pub fn forwarded_segment(self) -> Option<SegmentId> {
        (self.0 >= FORWARDS).then(|| SegmentId::from_bits(self.0 - FORWARDS))
    }
}

impl dyn Map + '_ {
    /// The same extents with the places where their bytes are now.
    pub fn resolve(&self, extents: Vec<Extent>) -> MetaResult<Vec<Extent>> {
        let mut resolved = Vec::with_capacity(extents.len());
        for run in extents.chunk_by(|one, next| one.span.segment == next.span.segment) {
            if !self.has_forwards(run[0].span.segment)? {
                resolved.extend(run);
                continue;
            }
            for &Extent { start, span } in run {
                let forwards = self.forwards(span)?;
                let stayed = span.without(forwards.iter().map(|one| one.start..one.end()));
                let stayed = stayed.into_iter().map(|span| Extent { start: span.offset, span });
                let in_file =
                    |one: Extent| Extent { start: start + one.start - span.offset, ..one };
                resolved.extend(stayed.chain(forwards).map(in_file));
            }
            resolved.sort_by_key(|extent| extent.start);
        }
        Ok(resolved)
    }

    pub(super) fn has_forwards(&self, segment: SegmentId) -> MetaResult<bool> {
        Ok(self.get(&Table::Forwarded.key([segment.to_bits()]))?.is_some())
    }

    /// The parts of a span that are still in its segment.
    pub fn unforwarded(&self, span: Span) -> MetaResult<Vec<Span>> {
        Ok(span.without(self.forwards(span)?.iter().map(|one| one.start..one.end())))
    }

    fn forwards(&self, span: Span) -> MetaResult<Vec<Extent>> {
        let range = span.offset..span.end();
        let forwards = self.extents(Ino::forwards_of(span.segment), range.clone(), usize::MAX)?;
        Ok(forwards.iter().filter_map(|one| one.within(&range)).collect())
    }

    /// Says that bytes which have a holder are now at `copy`, unless they have moved already.
    pub fn forward(&mut self, old: Span, copy: Span) -> MetaResult<()> {
        for part in self.unforwarded(old)? {
            let span = copy.part(part.offset - old.offset, part.length);
            self.write_extent(Ino::forwards_of(old.segment), Extent { start: part.offset, span })?;
            self.change_live_bytes(old.segment, -(part.length as i64))?;
            self.put(&Table::Forwarded.key([old.segment.to_bits()]), &[]);
        }
        Ok(())
    }

    /// Gives up bytes that have lost their last holder, wherever they are.
    pub(super) fn free(&mut self, span: Span) -> MetaResult<()> {
        let file = Ino::forwards_of(span.segment);
        let forwarded = self.punch(file, span.offset..span.end())?;
        if forwarded > 0 && self.extents(file, 0..u64::MAX, 1)?.is_empty() {
            self.delete(&Table::Forwarded.key([span.segment.to_bits()]));
        }
        match span.length - forwarded {
            0 => Ok(()),
            stayed => self.change_live_bytes(span.segment, -(stayed as i64)),
        }
    }

    /// Whether any extent needs bytes that are in a segment. It trusts no count.
    pub(super) fn is_needed(&self, segment: SegmentId) -> MetaResult<bool> {
        if !self.has_forwards(segment)? {
            let is_referred_to = !self.references(segment, None, 1)?.is_empty();
            return Ok(is_referred_to || !self.slices(segment, 0..u64::MAX, 1)?.is_empty());
        }
        let slices = self.slices(segment, 0..u64::MAX, usize::MAX)?;
        let extents = self.extents_in(segment)?;
        let spans = extents.iter().map(|(_, extent)| extent.span);
        for span in spans.chain(slices.iter().map(|slice| slice.span)) {
            if !self.unforwarded(span)?.is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The last of the segments that have forwards. Its id is in use, though it may be dropped.
    pub(super) fn last_forwarded(&self) -> MetaResult<Option<SegmentId>> {
        let all = Table::Forwarded.key([]);
        let last = self.scan_under(&all, &all, usize::MAX)?.pop();
        last.map(|(key, _)| keys::parse(&key).map(|([id], _)| SegmentId::from_bits(id))).transpose()
    }
}
