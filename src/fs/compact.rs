//! Moving a segment's live bytes to the open segment, so that it can be dropped.
//!
//! A move is an ordinary append and an ordinary transaction, so a crash at any point leaves the
//! file naming either the old bytes or the new, and both are there.

use std::sync::atomic::Ordering::Relaxed;

use super::{Fs, FsResult};
use crate::meta::{Extent, Ino, Map, MetaResult, Reference};
use crate::rack::SegmentId;

/// Files are moved one aligned window at a time.
const WINDOW_BYTES: u64 = 1 << 20;
/// A window in more pieces than this is moved whole, which makes it one piece again.
const MAX_FRAGMENTS: usize = 32;
const STEP_EXTENTS: usize = 256;

type FileExtent = (Ino, Extent);

/// The emptying of one segment, in steps of about a window.
pub(crate) struct Compaction {
    segment: SegmentId,
    /// Extents up to this one are moved, or cannot be read.
    done: Option<Reference>,
}

impl Compaction {
    pub fn new(segment: SegmentId) -> Self {
        Self { segment, done: None }
    }

    /// Moves the next extents. Returns how many bytes that took, or `None` at the end.
    pub fn step(&mut self, fs: &Fs) -> FsResult<Option<u64>> {
        let _alone = fs.compacting.lock();
        fs.meta.check_writable()?;
        // Defragmenting may write more than it frees, which the reserve has no room for.
        let defragment = fs.room().free_bytes > 4 * WINDOW_BYTES;
        let (extents, done) = fs.meta.read(|map| self.choose(map, defragment))?;
        if done == self.done {
            return Ok(None);
        }
        self.done = done;
        let read = |extents: &[FileExtent]| {
            let spans: Vec<_> = extents.iter().map(|(_, extent)| extent.span).collect();
            fs.store.read(&spans, &fs.meta).map(|parts| parts.concat())
        };
        match read(&extents) {
            Ok(bytes) => relocate(fs, &extents, &bytes)?,
            // What is lost stays where it is, in case its nodes come back. The rest is rescued.
            Err(_) => extents
                .chunks(1)
                .try_for_each(|one| read(one).map_or(Ok(()), |bytes| relocate(fs, one, &bytes)))?,
        }
        Ok(Some(extents.iter().map(|(_, extent)| extent.span.length).sum()))
    }

    /// The next extents to move, and the reference up to which they reach.
    fn choose(
        &self,
        map: &dyn Map,
        defragment: bool,
    ) -> MetaResult<(Vec<FileExtent>, Option<Reference>)> {
        let (mut chosen, mut bytes, mut done) = (Vec::new(), 0, self.done);
        while bytes < WINDOW_BYTES && chosen.len() < STEP_EXTENTS {
            let Some((ino, end)) = map.references(self.segment, done, 1)?.pop() else { break };
            let reached = done.filter(|done| done.0 == ino).map_or(0, |done| done.1);
            let start = map.extent((ino, end))?.map_or(end, |extent| extent.start).max(reached);
            let window = start - start % WINDOW_BYTES..start - start % WINDOW_BYTES + WINDOW_BYTES;
            let extents = map.extents(ino, window.clone(), usize::MAX)?;
            let takes_all = defragment && extents.len() > MAX_FRAGMENTS;
            let taken =
                extents.iter().filter(|extent| takes_all || extent.span.segment == self.segment);
            for extent in taken.filter_map(|extent| extent.within(&window)) {
                bytes += extent.span.length;
                chosen.push((ino, extent));
            }
            done = Some((ino, window.end));
        }
        Ok((chosen, done))
    }
}

/// Appends `bytes`, which `extents` held, and points the files at the copy.
fn relocate(fs: &Fs, extents: &[FileExtent], mut bytes: &[u8]) -> FsResult<()> {
    fs.counters.compacted_bytes.fetch_add(bytes.len() as u64, Relaxed);
    let mut copies = Vec::new();
    for &(ino, old) in extents {
        let data = bytes.split_off(..old.span.length as usize).unwrap_or_default();
        copies.push((ino, old, fs.store.append(data, old.start)?));
    }
    fs.meta.write_after_data(|map| {
        for (ino, old, placed) in &copies {
            let mut start = old.start;
            for &span in &placed.spans {
                repoint(map, *ino, *old, Extent { start, span })?;
                start += span.length;
            }
        }
        Ok(())
    })
}

/// Points a file at `copy` wherever it still has the bytes of `old`. The rest has been
/// overwritten or deleted since they were read.
fn repoint(map: &mut dyn Map, ino: Ino, old: Extent, copy: Extent) -> MetaResult<()> {
    let range = copy.start..copy.end();
    for current in map
        .extents(ino, range.clone(), usize::MAX)?
        .iter()
        .filter_map(|extent| extent.within(&range))
    {
        let part = current.start..current.end();
        if old.within(&part) == Some(current)
            && let Some(copy) = copy.within(&part)
        {
            map.write_extent(ino, copy)?;
        }
    }
    Ok(())
}
