//! Moving a segment's live bytes to the open segment, so that it can be dropped.
//!
//! A move is an ordinary append and an ordinary transaction, so a crash at any point leaves the
//! file naming either the old bytes or the new, and both are there. The file is pointed at the
//! copy only once that is on the nodes, and can lose as many of them as the original.

use std::sync::atomic::Ordering::Relaxed;

use super::{Fs, FsResult};
use crate::meta::{Extent, Ino, Map, MetaResult, Reference};
use crate::rack::SegmentId;
use crate::store::{Flush, Placed, Purpose};

/// Files are moved one aligned window at a time.
const WINDOW_BYTES: u64 = 1 << 20;
/// A window in more pieces than this is moved whole, which makes it one piece again.
const MAX_FRAGMENTS: usize = 32;
const STEP_EXTENTS: usize = 256;
/// Copies are gathered up to these limits, since making them durable ends a stripe.
const BATCH_BYTES: u64 = 64 << 20;
const BATCH_EXTENTS: usize = 16 << 10;

type FileExtent = (Ino, Extent);

/// The emptying of one segment, in steps of about a window.
pub(crate) struct Compaction {
    segment: SegmentId,
    /// Extents up to this one are moved, or cannot be read.
    done: Option<Reference>,
    /// Those that no file has been pointed at yet.
    copies: Vec<Copy>,
}

struct Copy {
    ino: Ino,
    old: Extent,
    placed: Placed,
}

impl Compaction {
    pub fn new(segment: SegmentId) -> Self {
        Self { segment, done: None, copies: Vec::new() }
    }

    /// Moves the next extents. Returns how many bytes that took, or `None` at the end.
    pub fn step(&mut self, fs: &Fs) -> FsResult<Option<u64>> {
        let _alone = fs.compacting.lock();
        fs.meta.check_writable()?;
        if !keeps_protection(fs, self.segment) {
            return self.switch_to_copies(fs).map(|()| None);
        }
        // Defragmenting may write more than it frees, which the reserve has no room for.
        let defragment = fs.room().free_bytes > 4 * WINDOW_BYTES;
        let (extents, done) = fs.meta.read(|map| self.choose(map, defragment))?;
        let moved_bytes = extents.iter().map(|(_, extent)| extent.span.length).sum();
        if done == self.done || !self.has_room_for(fs, moved_bytes) {
            return self.switch_to_copies(fs).map(|()| None);
        }
        self.done = done;
        let read = |extents: &[FileExtent]| {
            let spans: Vec<_> = extents.iter().map(|(_, extent)| extent.span).collect();
            fs.store.read(&spans, &fs.meta).map(|parts| parts.concat())
        };
        match read(&extents) {
            Ok(bytes) => self.copy(fs, &extents, &bytes)?,
            // What is lost stays where it is, in case its nodes come back. The rest is rescued.
            Err(_) => extents
                .chunks(1)
                .try_for_each(|one| read(one).map_or(Ok(()), |bytes| self.copy(fs, one, &bytes)))?,
        }
        let copied_bytes: u64 = self.copies.iter().map(|copy| copy.old.span.length).sum();
        if copied_bytes >= BATCH_BYTES || self.copies.len() >= BATCH_EXTENTS {
            self.switch_to_copies(fs)?;
        }
        Ok(Some(moved_bytes))
    }

    /// A stripe that finds no room holds up every commit, those that would make room included.
    fn has_room_for(&self, fs: &Fs, bytes: u64) -> bool {
        // A stripe that lands in between is counted twice, rather than not at all.
        let bytes = bytes + fs.store.unwritten_bytes();
        if self.done.is_none() {
            fs.pool.look();
        }
        let protected = fs.pool.shape.data_nodes() + fs.store.protection_at_best(self.segment);
        fs.pool.nodes_with_room_for(bytes) >= protected.max(fs.pool.quorum.write)
    }

    /// Appends `bytes`, which `extents` held.
    fn copy(&mut self, fs: &Fs, extents: &[FileExtent], mut bytes: &[u8]) -> FsResult<()> {
        fs.counters.compacted_bytes.fetch_add(bytes.len() as u64, Relaxed);
        for &(ino, old) in extents {
            let data = bytes.split_off(..old.span.length as usize).unwrap_or_default();
            let placed = fs.store.append_to(Purpose::Move, data, old.start)?;
            self.copies.push(Copy { ino, old, placed });
        }
        Ok(())
    }

    /// Points the files at their copies. One that a node has missed is left as waste.
    fn switch_to_copies(&mut self, fs: &Fs) -> FsResult<()> {
        let mut copies = std::mem::take(&mut self.copies);
        if copies.is_empty() {
            return Ok(());
        }
        fs.meta.commit(Flush::Stripe)?;
        fs.pool.notice_losses();
        copies.retain(|Copy { old, placed, .. }| {
            let needed = fs.store.protection_at_best(old.span.segment);
            placed.spans.iter().all(|&span| fs.store.protection_at_worst(span) >= needed)
        });
        copies.chunks(STEP_EXTENTS).try_for_each(|copies| {
            fs.meta.write(|map| {
                for Copy { ino, old, placed } in copies {
                    let mut start = old.start;
                    for &span in &placed.spans {
                        repoint(map, *ino, *old, Extent { start, span })?;
                        start += span.length;
                    }
                }
                Ok(())
            })
        })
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

/// Whether a copy of a segment that was made now could lose as many nodes as the segment.
pub(super) fn keeps_protection(fs: &Fs, segment: SegmentId) -> bool {
    fs.store.protection_of_new_stripes() >= fs.store.protection_at_best(segment)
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
