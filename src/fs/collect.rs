//! Dropping dead segments, and deleting shards. A shard goes only on a tombstone that is committed.

use std::collections::BTreeMap;

use super::{Fs, FsResult};
use crate::meta::{MetaResult, SegmentUse, Tombstone};
use crate::rack::{NodeId, ShardName};
use crate::store::Flush;

/// Bounds one call to a node, and one transaction.
const BATCH: usize = 64;

/// What becomes of dropped segments that other metadata may name, while the pool is in doubt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Held {
    Keep,
    /// A write would fail without their room.
    Delete,
}

impl Fs {
    /// Drops the segments with nothing alive in them, and deletes the shards that are due.
    pub fn drop_dead_segments(&self) -> FsResult<()> {
        self.for_each_segment_batch(|batch| {
            let mut dead = batch.iter().filter(|one| one.layout.closed && one.live_bytes == 0);
            dead.try_for_each(|segment| self.drop_segment(segment))
        })?;
        self.count_waste()?;
        self.delete_shards(Held::Keep)
    }

    fn drop_segment(&self, SegmentUse { id, layout, .. }: &SegmentUse) -> FsResult<()> {
        let has_surplus = layout.keeps_surplus && {
            self.store.check(&[self.store.adopt(*id, layout)], true);
            self.store.surplus(*id) > 0
        };
        if let Some(layout) = self.meta.write(|map| map.drop_segment(*id, has_surplus))? {
            self.meta.note_change();
            self.pool.usage.remove_shard_bytes(layout.shard_bytes());
            self.store.retire([layout.shard_name(*id)].into_iter());
        }
        Ok(())
    }

    /// Carries out the tombstones on the nodes in reach. The others get theirs when they return.
    pub fn delete_shards(&self, held: Held) -> FsResult<()> {
        let (hold, roster) = (self.meta.hold()?, self.pool.roster());
        let is_held = |shard: &ShardName| hold.is_some_and(|hold| hold.covers(shard.segment));
        let is_in_reach = |&node: &NodeId| roster.get(node).is_some_and(|one| one.takes_changes());
        self.for_each_tombstone_batch(|mut batch| {
            batch.retain(|(shard, tombstone)| {
                (held == Held::Delete || !is_held(shard)) && tombstone.nodes.iter().any(is_in_reach)
            });
            if batch.iter().any(|(shard, _)| is_held(shard)) {
                log::warn!(
                    "the pool is full, so shards that were kept for other metadata are deleted"
                );
            }
            if batch.is_empty() { Ok(()) } else { self.carry_out(&batch) }
        })
    }

    pub(super) fn for_each_tombstone_batch(
        &self,
        mut visit: impl FnMut(Vec<(ShardName, Tombstone)>) -> FsResult<()>,
    ) -> FsResult<()> {
        let mut after = None;
        loop {
            let batch = self.meta.read(|map| map.tombstones(after, BATCH))?;
            let Some((last, _)) = batch.last() else { return Ok(()) };
            after = Some(*last);
            visit(batch)?;
        }
    }

    fn carry_out(&self, tombstones: &[(ShardName, Tombstone)]) -> FsResult<()> {
        // Shards go only once no crash can bring back metadata that names them.
        self.meta.check_writable()?;
        if !self.meta.is_durable() {
            self.meta.commit(Flush::Quick)?;
        }
        let mut by_node: BTreeMap<NodeId, Vec<ShardName>> = BTreeMap::new();
        for (shard, tombstone) in tombstones {
            tombstone.nodes.iter().for_each(|&node| by_node.entry(node).or_default().push(*shard));
        }
        // A survey that was under way may have brought a view back.
        self.store.retire(tombstones.iter().map(|(shard, _)| *shard));
        let confirmed = self.store.remove(by_node);
        Ok(self.meta.write(|map| -> MetaResult<()> {
            for &(shard, _) in tombstones {
                if let Some(mut tombstone) = map.tombstone(shard)? {
                    tombstone.nodes.retain(|node| !confirmed.contains(node));
                    map.put_tombstone(shard, &tombstone);
                }
            }
            Ok(())
        })?)
    }
}
