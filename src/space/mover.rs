//! Moving shards from node to node: fill the new places, swap the layout, and bury the old.
//!
//! A crash leaves the layout naming either the old files or the new, and those are whole.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::{Mutex, MutexGuard};

use super::collect::Collector;
use crate::meta::{Map, Meta, MetaResult, Move};
use crate::rack::{NodeId, SegmentId, ShardName, Tag};
use crate::store::{Copied, Flush, Layout, Place, Store, StoreError, Transfer};

pub(crate) struct Mover {
    store: Arc<Store>,
    meta: Arc<Meta>,
    collector: Arc<Collector>,
    turn: Mutex<()>,
    /// How many of each [`Rank`] are waiting for the turn.
    waiting: [AtomicUsize; 3],
    /// Since the pool was opened.
    copied: Mutex<Copied>,
}

/// Who wants to move shards. Each makes way for those after it.
#[derive(Clone, Copy)]
pub(crate) enum Rank {
    Background,
    Command,
    Heal,
}

/// The sole right of this process to move shards.
pub(crate) struct Turn<'a> {
    rank: Rank,
    mover: &'a Mover,
    _alone: MutexGuard<'a, ()>,
}

impl Mover {
    pub(super) fn new(store: &Arc<Store>, meta: &Arc<Meta>, collector: &Arc<Collector>) -> Self {
        let (store, meta, collector) = (Arc::clone(store), Arc::clone(meta), Arc::clone(collector));
        let (turn, waiting, copied) = Default::default();
        Self { store, meta, collector, turn, waiting, copied }
    }

    pub fn copied(&self) -> Copied {
        *self.copied.lock()
    }

    pub fn take_turn(&self, rank: Rank) -> Turn<'_> {
        self.waiting[rank as usize].fetch_add(1, SeqCst);
        let _alone = self.turn.lock();
        self.waiting[rank as usize].fetch_sub(1, SeqCst);
        Turn { rank, mover: self, _alone }
    }

    pub fn try_turn(&self) -> Option<Turn<'_>> {
        Some(Turn { rank: Rank::Background, mover: self, _alone: self.turn.try_lock()? })
    }
}

impl Turn<'_> {
    pub fn must_make_way(&self) -> bool {
        self.mover.waiting[self.rank as usize + 1..].iter().any(|count| count.load(SeqCst) > 0)
    }

    /// Deletes what moves that were cut short have left.
    pub fn clean_up(&self) -> MetaResult<()> {
        let Mover { meta, collector, .. } = self.mover;
        // In this order, since a mount has its lease before it begins a move.
        let (mut moves, mut names) = (meta.read(|map| map.moves())?, Vec::new());
        let others = if moves.is_empty() { Vec::new() } else { meta.other_writers()? };
        moves.retain(|(_, pending)| !others.contains(&pending.mover));
        for (name, _) in moves {
            meta.write(|map| {
                map.end_move(name)?.map_or(Ok(()), |ended| map.bury(name, &[ended.to], 0))
            })?;
            names.push(name);
        }
        collector.delete_now(&names)
    }

    /// Gives a closed segment these nodes, for as long as `goes_on` after each stripe's bytes.
    /// Returns whether it has. If not, nothing has changed.
    pub fn move_shards(
        &self,
        id: SegmentId,
        layout: &Layout,
        nodes: &[NodeId],
        goes_on: &dyn Fn(u64) -> bool,
    ) -> MetaResult<bool> {
        let Mover { store, meta, collector, copied, .. } = self.mover;
        let (old, mover) = (layout.places(), store.pool.epoch().ok_or(StoreError::ReadOnly)?);
        let place = |(shard, &node): (usize, &NodeId)| match old[shard] {
            same if same.node == node => same,
            _ => Place { node, tag: Tag::random(shard) },
        };
        let new: Vec<_> = nodes.iter().enumerate().map(place).collect();
        let files = |places: &[Place], but: &[Place]| -> Vec<File> {
            let differing = places.iter().filter(|place| !but.contains(place));
            differing.map(|place| (layout.shard_name(id, place.tag), place.node)).collect()
        };
        let (vacated, filled) = (files(&old, &new), files(&new, &old));

        let view = store.adopt(id, layout);
        let mut transfer = Transfer::new(store, Arc::clone(&view), layout, &new)?;
        meta.write(|map| {
            filled.iter().for_each(|&(name, to)| map.begin_move(name, Move { to, mover }));
            MetaResult::Ok(())
        })?;
        // Otherwise a crash would leave half a file that nothing may delete for days.
        meta.commit(Flush::Quick)?;
        let is_whole = loop {
            match transfer.step() {
                Ok(Some(bytes)) if goes_on(bytes) => {}
                ended => break ended.map(|bytes| bytes.is_none()),
            }
        };
        *copied.lock() += transfer.copied;
        // Chunks past the end of a segment may be other metadata's, so their files become unclaimed.
        let buried = if store.may_have_surplus(id, layout) { &[][..] } else { &vacated };
        let swap = Swap { id, layout, new: &new, filled: &filled, buried };
        let moved = meta.write(|map| swap.conclude(map, matches!(is_whole, Ok(true))))?;
        if let Some(moved) = &moved {
            store.adopt(id, moved);
            meta.note_change();
            let (usage, bytes) = (&store.pool.usage, layout.shard_bytes());
            usage.add_shard_bytes(filled.iter().map(|&(_, node)| node), bytes);
            usage.remove_shard_bytes(vacated.iter().map(|&(_, node)| node), bytes);
        }
        let gone = if moved.is_some() { buried } else { &filled };
        collector.delete_now(&Vec::from_iter(gone.iter().map(|&(name, _)| name)))?;
        Ok(is_whole.map(|_| moved.is_some())?)
    }
}

type File = (ShardName, NodeId);

struct Swap<'a> {
    id: SegmentId,
    /// As it was when the move began.
    layout: &'a Layout,
    new: &'a [Place],
    filled: &'a [File],
    buried: &'a [File],
}

impl Swap<'_> {
    /// Returns the new layout. If the segment has moved or gone meanwhile, or another mount has
    /// given this move up, it is the new files that are buried.
    fn conclude(&self, map: &mut dyn Map, mut stands: bool) -> MetaResult<Option<Layout>> {
        for &(name, _) in self.filled {
            stands &= map.end_move(name)?.is_some();
        }
        let is_unmoved =
            |now: &Layout| (now.salt, now.moves) == (self.layout.salt, self.layout.moves);
        let moved = map
            .layout(self.id)?
            .filter(|now| stands && is_unmoved(now))
            .map(|now| now.moved_to(self.new));
        if let Some(moved) = &moved {
            map.put_layout(self.id, moved)?;
        }
        for &(name, node) in if moved.is_some() { self.buried } else { self.filled } {
            map.bury(name, &[node], self.layout.shard_bytes())?;
        }
        Ok(moved)
    }
}
