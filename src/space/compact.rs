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
use crate::meta::{Extent, Ino, Map, Meta, MetaResult, Reference};
use crate::rack::SegmentId;
use crate::store::{Flush, Placed, Span, Store};

/// Files are moved one aligned window at a time.
const WINDOW_BYTES: u64 = 1 << 20;
/// A compaction moves a window in more pieces than this whole, which makes it one piece again.
const MAX_FRAGMENTS: usize = 32;
/// Defragmenting moves a window in which so many extents go on from others.
const MAX_JOINTS: usize = 8;
const STEP_EXTENTS: usize = 256;
/// Copies are gathered up to these limits, since making them durable ends a stripe.
const BATCH_BYTES: u64 = 64 << 20;
const BATCH_EXTENTS: usize = 16 << 10;

/// Without an inode it is part of a slice, and starts at its offset in the segment.
type FileExtent = (Option<Ino>, Extent);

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
    pub segment: SegmentId,
    /// About how much it will move.
    pub live_bytes: u64,
    goal: Goal,
    done: Option<Done>,
    /// Those that no file has been pointed at yet.
    copies: Vec<Copy>,
    placed: Vec<Placed>,
}

/// Up to where all is moved, or cannot be read.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Done {
    /// They come first, by their offsets in the segment.
    Slices(u64),
    Files(Reference),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Goal {
    Empty,
    /// Moves only the parts of files that are in many short pieces.
    Defragment,
    Defragmented,
}

struct Copy {
    ino: Option<Ino>,
    old: Extent,
    new: Extent,
}

impl Compaction {
    pub fn new(segment: SegmentId, live_bytes: u64) -> Self {
        let (copies, placed) = Default::default();
        Self { segment, live_bytes, goal: Goal::Empty, done: None, copies, placed }
    }

    pub(super) fn defragmenting(segment: SegmentId, live_bytes: u64) -> Self {
        Self { goal: Goal::Defragment, ..Self::new(segment, live_bytes) }
    }

    /// Whether it has done that to the end, so that what is left of the segment may be compacted.
    pub fn has_defragmented(&self) -> bool {
        self.goal == Goal::Defragmented
    }

    /// The next extents to move, and how far they reach.
    fn choose(&self, map: &dyn Map, has_room: bool) -> MetaResult<(Vec<FileExtent>, Option<Done>)> {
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
fn own_parts(map: &dyn Map, extent: Extent) -> MetaResult<Vec<Extent>> {
    let (mut parts, Extent { start, span: whole }) = (Vec::new(), extent);
    for unshared in map.unshared(whole)? {
        let stayed = map.unforwarded(unshared)?.into_iter();
        parts.extend(stayed.map(|span| Extent { start: start + span.offset - whole.offset, span }));
    }
    Ok(parts)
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

    /// Moves the next extents. Returns how many bytes that took, or `None` at the end.
    pub fn step(&self, work: &mut Compaction) -> MetaResult<Option<u64>> {
        let _alone = self.stepping.lock();
        self.store.pool.vault.check_unlocked()?;
        self.meta.check_writable()?;
        // Defragmenting may write more than it frees, which the reserve has no room for.
        let has_room = Room::of(&self.store).free_bytes > 4 * WINDOW_BYTES;
        if !self.keeps_protection(work.segment) || (work.goal == Goal::Defragment && !has_room) {
            return self.switch_to_copies(work).map(|()| None);
        }
        let (extents, done) = self.meta.read(|map| work.choose(map, has_room))?;
        let moved_bytes = extents.iter().map(|(_, extent)| extent.span.length).sum();
        if done == work.done || !self.has_room_for(work, moved_bytes) {
            self.switch_to_copies(work)?;
            if done == work.done && work.goal == Goal::Defragment {
                self.meta.write(|map| map.mark_defragmented(work.segment))?;
                work.goal = Goal::Defragmented;
            }
            return Ok(None);
        }
        work.done = done;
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
        if work.done.is_none() {
            pool.survey();
        }
        let protected = pool.shape().data_nodes() + self.store.protection_at_best(work.segment);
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
