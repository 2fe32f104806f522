//! Which of a segment's bytes a compaction moves next. It only reads the metadata.

use crate::meta::{Extent, Ino, Map, MetaResult, Reference};
use crate::rack::SegmentId;

/// Files are moved one aligned window at a time.
pub(super) const WINDOW_BYTES: u64 = 1 << 20;
/// A compaction moves a window in more pieces than this whole, which makes it one piece again.
const MAX_FRAGMENTS: usize = 32;
/// Defragmenting moves a window in which so many extents go on from others.
const MAX_JOINTS: usize = 8;
pub(super) const STEP_EXTENTS: usize = 256;

/// Without an inode it is part of a slice, and starts at its offset in the segment.
pub(super) type FileExtent = (Option<Ino>, Extent);

pub(super) struct Cursor {
    pub segment: SegmentId,
    pub goal: Goal,
    pub done: Option<Done>,
}

/// Up to where all is moved, or cannot be read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Done {
    /// They come first, by their offsets in the segment.
    Slices(u64),
    Files(Reference),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Goal {
    Empty,
    /// Moves only the parts of files that are in many short pieces.
    Defragment,
    Defragmented,
}

impl Cursor {
    /// The next extents to move, and how far they reach.
    pub fn choose(
        &self,
        map: &dyn Map,
        has_room: bool,
    ) -> MetaResult<(Vec<FileExtent>, Option<Done>)> {
        let reached = match self.done {
            Some(Done::Files(done)) => return self.choose_files(map, Some(done), has_room),
            Some(Done::Slices(offset)) => offset,
            None => 0,
        };
        let limit = if self.goal == Goal::Empty { STEP_EXTENTS } else { 0 };
        let slices = map.slices(self.segment, reached..u64::MAX, limit)?;
        let (mut chosen, mut bytes, mut done) = (Vec::new(), 0, reached);
        for slice in slices.iter().filter_map(|slice| slice.span.within(&(reached..u64::MAX))) {
            let part = slice.part(0, WINDOW_BYTES - bytes);
            let stayed = map.unforwarded(part)?.into_iter();
            chosen.extend(stayed.map(|span| (None, Extent { start: span.offset, span })));
            (bytes, done) = (bytes + part.length, part.end());
            if bytes == WINDOW_BYTES {
                break;
            }
        }
        if done == reached {
            return self.choose_files(map, None, has_room);
        }
        Ok((chosen, Some(Done::Slices(done))))
    }

    fn choose_files(
        &self,
        map: &dyn Map,
        mut done: Option<Reference>,
        has_room: bool,
    ) -> MetaResult<(Vec<FileExtent>, Option<Done>)> {
        let (mut chosen, mut bytes) = (Vec::new(), 0);
        for _ in 0..STEP_EXTENTS {
            let Some((ino, end)) = map.references(self.segment, done, 1)?.pop() else { break };
            let reached = done.filter(|done| done.0 == ino).map_or(0, |done| done.1);
            let rest = map.extent((ino, end))?.and_then(|extent| extent.within(&(reached..end)));
            let first =
                rest.map_or(Ok(None), |rest| own_parts(map, rest).map(|own| own.first().copied()))?;
            let Some(Extent { start, .. }) = first else {
                done = Some((ino, end));
                continue;
            };
            let window = start - start % WINDOW_BYTES..start - start % WINDOW_BYTES + WINDOW_BYTES;
            let extents = map.extents(ino, window.clone(), usize::MAX)?;
            let joints = extents.windows(2).filter(|pair| pair[0].end() == pair[1].start).count();
            let is_taken = |extent: &&Extent| match self.goal {
                Goal::Empty if extent.span.segment == self.segment => true,
                Goal::Empty => has_room && extents.len() > MAX_FRAGMENTS,
                Goal::Defragment | Goal::Defragmented => joints > MAX_JOINTS,
            };
            for extent in extents.iter().filter(is_taken) {
                // A forward would empty the segment, and put no file in fewer pieces.
                let must_go = self.goal == Goal::Empty && extent.span.segment == self.segment;
                let Some(part) = extent.within(&window) else { continue };
                if must_go || !map.is_in_snapshot((ino, extent.end()))? {
                    let own = own_parts(map, part)?;
                    bytes += own.iter().map(|part| part.span.length).sum::<u64>();
                    chosen.extend(own.into_iter().map(|part| (Some(ino), part)));
                }
            }
            done = Some((ino, window.end));
            if bytes >= WINDOW_BYTES || chosen.len() >= STEP_EXTENTS {
                break;
            }
        }
        Ok((chosen, done.map(Done::Files).or(self.done)))
    }
}

/// The parts of an extent that are where it says, and that no other names.
pub(super) fn own_parts(map: &dyn Map, extent: Extent) -> MetaResult<Vec<Extent>> {
    let (mut parts, Extent { start, span: whole }) = (Vec::new(), extent);
    for unshared in map.unshared(whole)? {
        let stayed = map.unforwarded(unshared)?.into_iter();
        parts.extend(stayed.map(|span| Extent { start: start + span.offset - whole.offset, span }));
    }
    Ok(parts)
}
