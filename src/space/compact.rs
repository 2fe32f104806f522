//! Moving a segment's live bytes to the open segment, so that it can be dropped or its
//! files are in longer pieces.
//!
//! A move is an ordinary append and an ordinary transaction, so a crash at any point leaves the
//! file naming either the old bytes or the new, and both are there. The file is pointed at the
//! copy only once that is on the nodes, and can lose as many of them as the original.
//!
//! Bytes that are shared, or that a snapshot sees, are copied once and forwarded. No extent that
//! names them changes.

use std::mem::take;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::Room;
use super::cursor::{Cursor, FileExtent, Goal, STEP_EXTENTS, WINDOW_BYTES, own_parts};
use crate::meta::{Extent, Ino, Map, Meta, MetaResult};
use crate::rack::SegmentId;
use crate::store::{Flush, Placed, Span, Store};

/// Copies are gathered up to these limits, since making them durable ends a stripe.
const BATCH_BYTES: u64 = 64 << 20;
const BATCH_EXTENTS: usize = 16 << 10;

pub(crate) struct Compactor {
    store: Arc<Store>,
    meta: Arc<Meta>,
    /// Keeps two compactions from copying the same bytes.
    stepping: Mutex<()>,
    /// The segment that is being rewritten whole, for as long as it is.
    claimed: Mutex<Weak<SegmentId>>,
    /// Since the pool was opened.
    moved_bytes: AtomicU64,
}

/// The work on one segment, which is done in steps of about a window.
pub(crate) struct Compaction {
    /// About how much it will move.
    pub live_bytes: u64,
    cursor: Cursor,
    /// Those that no file has been pointed at yet.
    copies: Vec<Copy>,
    placed: Vec<Placed>,
}

struct Copy {
    ino: Option<Ino>,
    old: Extent,
    new: Extent,
}

impl Compaction {
    pub fn new(segment: SegmentId, live_bytes: u64) -> Self {
        let cursor = Cursor { segment, goal: Goal::Empty, done: None };
        Self { live_bytes, cursor, copies: Vec::new(), placed: Vec::new() }
    }

    pub fn segment(&self) -> SegmentId {
        self.cursor.segment
    }

    pub(super) fn defragmenting(segment: SegmentId, live_bytes: u64) -> Self {
        let cursor = Cursor { segment, goal: Goal::Defragment, done: None };
        Self { cursor, ..Self::new(segment, live_bytes) }
    }

    /// Whether it has done that to the end, so that what is left of the segment may be compacted.
    pub fn has_defragmented(&self) -> bool {
        self.cursor.goal == Goal::Defragmented
    }
}

impl Compactor {
    pub(super) fn new(store: &Arc<Store>, meta: &Arc<Meta>) -> Self {
        let (stepping, claimed, moved_bytes) = Default::default();
        Self { store: Arc::clone(store), meta: Arc::clone(meta), stepping, claimed, moved_bytes }
    }

    pub fn moved_bytes(&self) -> u64 {
        self.moved_bytes.load(Relaxed)
    }

    /// Keeps routine compaction away from a segment, which will soon look wasteful.
    pub fn claim(&self, segment: SegmentId) -> Arc<SegmentId> {
        let claim = Arc::new(segment);
        *self.claimed.lock() = Arc::downgrade(&claim);
        claim
    }

    pub(super) fn is_claimed(&self, segment: SegmentId) -> bool {
        self.claimed.lock().upgrade().is_some_and(|claim| *claim == segment)
    }

    /// Takes steps for as long as `goes_on`, which is told the bytes of each. Returns whether it came
    /// to the end. If not, what it has copied is put to use, or that would be waste.
    pub fn run(
        &self,
        work: &mut Compaction,
        mut goes_on: impl FnMut(u64) -> bool,
    ) -> MetaResult<bool> {
        while let Some(bytes) = self.step(work)? {
            if !goes_on(bytes) {
                let _alone = self.stepping.lock();
                return self.switch_to_copies(work).map(|()| false);
            }
        }
        Ok(true)
    }

    /// Moves the next extents. Returns how many bytes that took, or `None` at the end.
    fn step(&self, work: &mut Compaction) -> MetaResult<Option<u64>> {
        let _alone = self.stepping.lock();
        self.store.pool.vault.check_unlocked()?;
        self.meta.check_writable()?;
        // Defragmenting may write more than it frees, which the reserve has no room for.
        let has_room = Room::of(&self.store).free_bytes > 4 * WINDOW_BYTES;
        if !self.keeps_protection(work.segment())
            || (work.cursor.goal == Goal::Defragment && !has_room)
        {
            return self.switch_to_copies(work).map(|()| None);
        }
        let (extents, done) = self.meta.read(|map| work.cursor.choose(map, has_room))?;
        let moved_bytes = extents.iter().map(|(_, extent)| extent.span.length).sum();
        if done == work.cursor.done || !self.has_room_for(work, moved_bytes) {
            self.switch_to_copies(work)?;
            if done == work.cursor.done && work.cursor.goal == Goal::Defragment {
                self.meta.write(|map| map.mark_defragmented(work.segment()))?;
                work.cursor.goal = Goal::Defragmented;
            }
            return Ok(None);
        }
        work.cursor.done = done;
        let read = |extents: &[FileExtent]| {
            let spans: Vec<_> = extents.iter().map(|(_, extent)| extent.span).collect();
            self.store.read(&spans, &*self.meta).map(|parts| parts.concat())
        };
        match read(&extents) {
            Ok(bytes) => self.copy(work, &extents, &bytes)?,
            // What is lost stays where it is, in case its nodes come back. The rest is rescued.
            Err(_) => extents.chunks(1).try_for_each(|one| {
                read(one).map_or(Ok(()), |bytes| self.copy(work, one, &bytes))
            })?,
        }
        let copied_bytes: u64 = work.copies.iter().map(|copy| copy.new.span.length).sum();
        if copied_bytes >= BATCH_BYTES || work.copies.len() >= BATCH_EXTENTS {
            self.switch_to_copies(work)?;
        }
        Ok(Some(moved_bytes))
    }

    /// Whether a copy of a segment that was made now could lose as many nodes as the segment.
    pub(super) fn keeps_protection(&self, segment: SegmentId) -> bool {
        self.store.protection_of_new_stripes() >= self.store.protection_at_best(segment)
    }

    /// A stripe that finds no room holds up every commit, those that would make room included.
    fn has_room_for(&self, work: &Compaction, bytes: u64) -> bool {
        // A stripe that lands in between is counted twice, rather than not at all.
        let (pool, bytes) = (&self.store.pool, bytes + self.store.writer.unwritten_bytes());
        if work.cursor.done.is_none() {
            pool.survey();
        }
        let protected = pool.shape().data_nodes() + self.store.protection_at_best(work.segment());
        pool.room.nodes_with_room_for(bytes) >= protected.max(pool.quorum().write)
    }

    /// Appends `bytes`, which `extents` held. Those that follow each other in a file go in one
    /// piece, so that no user's write comes between them.
    fn copy(
        &self,
        work: &mut Compaction,
        extents: &[FileExtent],
        mut bytes: &[u8],
    ) -> MetaResult<()> {
        self.moved_bytes.fetch_add(bytes.len() as u64, Relaxed);
        for run in
            extents.chunk_by(|(ino, one), (other, next)| (ino, one.end()) == (other, next.start))
        {
            let mut start = run[0].1.start;
            let length = run[run.len() - 1].1.end() - start;
            let data = bytes.split_off(..length as usize).unwrap_or_default();
            let placed = self.store.writer.append_moved(data, start)?;
            for &span in &placed.spans {
                let part = |&(ino, old): &FileExtent| {
                    let new = Extent { start, span }.within(&(old.start..old.end()))?;
                    Some(Copy { ino, old, new })
                };
                work.copies.extend(run.iter().filter_map(part));
                start += span.length;
            }
            work.placed.push(placed);
        }
        Ok(())
    }

    /// Points the files at their copies. One that a node has missed is left as waste.
    fn switch_to_copies(&self, work: &mut Compaction) -> MetaResult<()> {
        let (mut copies, _pinned) = (take(&mut work.copies), take(&mut work.placed));
        if copies.is_empty() {
            return Ok(());
        }
        self.meta.commit(Flush::Stripe)?;
        self.store.pool.notice_losses();
        copies.retain(|Copy { old, new, .. }| {
            self.store.protection_at_worst(new.span)
                >= self.store.protection_at_best(old.span.segment)
        });
        copies.chunks(STEP_EXTENTS).try_for_each(|copies| {
            self.meta.write(|map| {
                copies.iter().try_for_each(|&Copy { ino, old, new }| match ino {
                    Some(ino) => repoint(map, ino, old, new),
                    None => forward_slices(map, old.span.segment, new),
                })
            })
        })
    }
}

/// Points a file at `copy` wherever it still has the bytes of `old`. The rest has been
/// overwritten or deleted since they were read.
fn repoint(map: &mut dyn Map, ino: Ino, old: Extent, copy: Extent) -> MetaResult<()> {
    let range = copy.start..copy.end();
    for whole in map.extents(ino, range.clone(), usize::MAX)? {
        let Some(current) = whole.within(&range) else { continue };
        let part = current.start..current.end();
        if old.within(&part) == Some(current)
            && let Some(copy) = copy.within(&part)
        {
            if own_parts(map, current)? == [current] && !map.is_in_snapshot((ino, whole.end()))? {
                map.write_extent(ino, copy)?;
            } else {
                map.forward(current.span, copy.span)?;
            }
        }
    }
    Ok(())
}

/// Forwards those bytes of a copy that are still in slices. Any that one file has come to hold
/// alone are left for the next compaction.
fn forward_slices(map: &mut dyn Map, segment: SegmentId, copy: Extent) -> MetaResult<()> {
    for slice in map.slices(segment, copy.start..copy.end(), usize::MAX)? {
        if let Some(part) = copy.within(&(slice.span.offset..slice.span.end())) {
            map.forward(Span { segment, offset: part.start, length: part.span.length }, part.span)?;
        }
    }
    Ok(())
}
