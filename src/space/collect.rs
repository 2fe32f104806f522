//! Dropping dead segments, and deleting shards. A shard goes only on a tombstone that is committed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::meta::{List, Meta, MetaResult, Tombstone};
use crate::pool::Member;
use crate::rack::{NodeId, SegmentId, ShardName};
use crate::store::{Flush, Store};

/// Another mount may die with tombstones that it has not carried out.
const REVIEW_INTERVAL: Duration = Duration::from_mins(1);
/// Bounds one call to a node, and one transaction.
const BATCH: usize = 64;

/// What becomes of dropped segments that other metadata may name, while the pool is in doubt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Held {
    Keep,
    /// A write would fail without their room.
    Delete,
}

pub(crate) struct Collector {
    pub(super) store: Arc<Store>,
    pub(super) meta: Arc<Meta>,
    /// When the tombstones were last all carried out as far as they could be, and with which nodes.
    reviewed: Mutex<Option<(Instant, Vec<NodeId>)>>,
    /// One that waits for a backup, and that a node had lost at the last look.
    pub(super) lost_to_backup: Mutex<Option<Tombstone>>,
}

impl Collector {
    pub(super) fn new(store: &Arc<Store>, meta: &Arc<Meta>) -> Self {
        let (reviewed, lost_to_backup) = Default::default();
        Self { store: Arc::clone(store), meta: Arc::clone(meta), reviewed, lost_to_backup }
    }

    /// Drops the segments with nothing alive in them, and deletes the shards that are due.
    pub(super) fn drop_dead_segments(&self) -> MetaResult<()> {
        let (mut reviewed, mut dropped) = (self.reviewed.lock().take(), Vec::new());
        if self.meta.sweep_snapshots()? {
            // One may have been a backup's, for which tombstones waited.
            reviewed = None;
        }
        self.meta
            .walk_list(List::Dead, |id| self.drop_segment(id).map(|names| dropped.extend(names)))?;
        let roster = self.store.pool.roster();
        let in_reach = roster.members.iter().filter(|one| one.takes_changes()).map(Member::id);
        let in_reach: Vec<_> = in_reach.collect();
        // Those that only an absent node still owes pile up, and are not read again and again.
        let reviewed = match reviewed {
            Some((time, nodes)) if nodes == in_reach && time.elapsed() < REVIEW_INTERVAL => {
                self.delete_now(&dropped)?;
                time
            }
            _ => self.delete_shards(Held::Keep).map(|()| Instant::now())?,
        };
        let roster = self.store.pool.roster();
        let has_failed = |&node: &NodeId| roster.get(node).is_none_or(|one| !one.takes_changes());
        *self.reviewed.lock() = (!in_reach.iter().any(has_failed)).then_some((reviewed, in_reach));
        Ok(())
    }

    /// Returns the names of its files, if it has been dropped.
    fn drop_segment(&self, id: SegmentId) -> MetaResult<BTreeSet<ShardName>> {
        let Some(layout) = self.meta.read(|map| map.layout(id))? else { return Ok([].into()) };
        let has_surplus = self.store.may_have_surplus(id, &layout);
        let Some(layout) = self.meta.write(|map| map.drop_segment(id, has_surplus))? else {
            return Ok([].into());
        };
        self.meta.note_change();
        self.store
            .pool
            .usage
            .remove_shard_bytes(layout.nodes.iter().copied(), layout.shard_bytes());
        self.store.retire(layout.shard_names(id).into_iter());
        self.store.census.forget(id);
        Ok(layout.shard_names(id))
    }

    /// Carries out the tombstones of those of these shards that have one.
    pub(super) fn delete_now(&self, names: &[ShardName]) -> MetaResult<()> {
        names.chunks(BATCH).try_for_each(|names| {
            self.delete(self.meta.read(|map| map.tombstones_of(names))?, Held::Keep)
        })
    }

    /// Carries out the tombstones on the nodes in reach. The others get theirs when they return.
    pub(super) fn delete_shards(&self, held: Held) -> MetaResult<()> {
        self.for_each_tombstone_batch(|batch| self.delete(batch, held))
    }

    fn delete(&self, mut batch: Vec<(ShardName, Tombstone)>, held: Held) -> MetaResult<()> {
        let backups = self.meta.read(|map| map.backups())?;
        batch.retain(|(_, tombstone)| !backups.need(tombstone));
        let (hold, roster) = (self.meta.hold()?, self.store.pool.roster());
        let is_held = |shard: &ShardName| hold.is_some_and(|hold| hold.covers(shard.segment));
        let is_in_reach = |&node: &NodeId| {
            roster
                .get(node)
                .map_or_else(|| self.store.pool.has_removed(node), Member::takes_changes)
        };
        batch.retain(|(shard, tombstone)| {
            (held == Held::Delete || !is_held(shard)) && tombstone.nodes.iter().any(is_in_reach)
        });
        if batch.iter().any(|(shard, _)| is_held(shard)) {
            log::warn!("the pool is full, so shards that were kept for other metadata are deleted");
        }
        if batch.is_empty() { Ok(()) } else { self.carry_out(&batch) }
    }

    pub(super) fn for_each_tombstone_batch(
        &self,
        mut visit: impl FnMut(Vec<(ShardName, Tombstone)>) -> MetaResult<()>,
    ) -> MetaResult<()> {
        let mut after = None;
        loop {
            let batch = self.meta.read(|map| map.tombstones(after, BATCH))?;
            let Some((last, _)) = batch.last() else { return Ok(()) };
            after = Some(*last);
            visit(batch)?;
        }
    }

    fn carry_out(&self, tombstones: &[(ShardName, Tombstone)]) -> MetaResult<()> {
        // Shards go only once no crash can bring back metadata that names them.
        self.meta.check_writable()?;
        if !self.meta.is_durable() {
            self.meta.commit(Flush::Quick)?;
        }
        let mut by_node: BTreeMap<NodeId, Vec<ShardName>> = BTreeMap::new();
        for (shard, tombstone) in tombstones {
            tombstone.nodes.iter().for_each(|&node| by_node.entry(node).or_default().push(*shard));
        }
        // A sweep that was under way may have brought back the view of a segment that is gone.
        for &(shard, _) in tombstones.iter().filter(|(shard, _)| self.store.has_view(shard.segment))
        {
            if self.meta.read(|map| map.layout(shard.segment))?.is_none()
                && !self.store.writer.is_writing(shard.segment)
            {
                self.store.retire([shard].into_iter());
            }
        }
        let confirmed = self.store.remove(by_node);
        self.meta.write(|map| {
            for &(shard, _) in tombstones {
                if let Some(mut tombstone) = map.tombstone(shard)? {
                    tombstone.nodes.retain(|&node| {
                        !confirmed.contains(&node) && !self.store.pool.has_removed(node)
                    });
                    map.put_tombstone(shard, &tombstone);
                }
            }
            Ok(())
        })
    }
}
