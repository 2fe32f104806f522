//! The segments that the store has in memory: those in use, and the last few that were.

use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use super::census::Census;
use super::frames::Framing;
use super::layout::{Layout, Place};
use super::segment::Segment;
use crate::code::Shape;
use crate::pool::Roster;
use crate::rack::{NodeId, SegmentId, ShardName, Tag};

/// Tests meet the limit often.
const KEPT_VIEWS: usize = if cfg!(test) { 4 } else { 1024 };

/// No segment has two views at a time, since a view's locks keep its repairs apart.
pub(super) struct Views {
    cache: Mutex<LruCache<SegmentId, Arc<Segment>>>,
    census: Arc<Census>,
}

impl Views {
    pub fn new(census: Arc<Census>) -> Self {
        Self { cache: Mutex::new(LruCache::unbounded()), census }
    }

    pub fn get(&self, id: SegmentId) -> Option<Arc<Segment>> {
        self.cache.lock().get(&id).cloned()
    }

    /// The view of a segment that has nothing in it yet.
    pub fn begin(
        &self,
        name: ShardName,
        shape: &Shape,
        framing: Option<Framing>,
        nodes: Vec<NodeId>,
    ) -> Arc<Segment> {
        let places = nodes.into_iter().map(|node| Place { node, tag: Tag::NONE }).collect();
        let segment =
            Arc::new(Segment::new(name, shape, framing, (0, places), Arc::clone(&self.census)));
        insert(&mut self.cache.lock(), &segment);
        segment
    }

    /// The view of a segment, brought up to `layout` if that is ahead of it.
    pub fn adopt(&self, id: SegmentId, layout: &Layout, roster: &Roster) -> Arc<Segment> {
        let mut cache = self.cache.lock();
        if let Some(segment) = cache.get(&id).cloned() {
            drop(cache);
            segment.catch_up(layout);
            return segment;
        }
        let (name, census) = (layout.shard_name(id, Tag::NONE), Arc::clone(&self.census));
        let segment = Arc::new(Segment::new(
            name,
            &layout.shape,
            layout.framing(),
            (layout.moves, layout.places()),
            census,
        ));
        segment.catch_up(layout);
        segment.recall(layout, roster);
        insert(&mut cache, &segment);
        segment
    }

    /// The segments that are kept for being marred.
    pub fn marred(&self) -> Vec<SegmentId> {
        self.cache.lock().iter().filter(|(_, one)| one.is_marred()).map(|(id, _)| *id).collect()
    }

    /// Takes out the view of a segment that has been dropped.
    pub fn take(&self, shard: ShardName) -> Option<Arc<Segment>> {
        let mut cache = self.cache.lock();
        // Another history's segment can have the id of a live one.
        cache.peek(&shard.segment).filter(|known| known.first_name().salt == shard.salt)?;
        cache.pop(&shard.segment)
    }
}

fn insert(cache: &mut LruCache<SegmentId, Arc<Segment>>, segment: &Arc<Segment>) {
    /// More than one, so that the cache shrinks again once many have been in use at a time.
    const TRIES: usize = 4;
    cache.put(segment.id, Arc::clone(segment));
    for _ in 0..TRIES.min(cache.len().saturating_sub(KEPT_VIEWS)) {
        let Some((id, oldest)) = cache.pop_lru() else { return };
        if Arc::strong_count(&oldest) > 1 || oldest.is_marred() {
            cache.put(id, oldest);
        }
    }
}
