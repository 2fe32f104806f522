//! The records on which shards are deleted, and those of shards that nothing names.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::engine::{decode, malformed};
use super::keys::{self, Key, Table};
use super::{Map, MetaResult, Since, SnapshotId};
use crate::rack::{Epoch, NodeId, Salt, SegmentId, ShardName, Tag};

/// Says that a segment's shards are to go. It is kept until each node has confirmed that.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Tombstone {
    pub nodes: Vec<NodeId>,
    /// The room that it takes on each of them.
    pub shard_bytes: u64,
    /// The latest backup of the metadata that may name it.
    pub backup: Option<SnapshotId>,
}

/// Shards, or the ends of shards, that other metadata may name. They lie untouched for a while.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Unclaimed {
    pub since: Since,
    /// On all nodes together.
    pub bytes: u64,
}

/// A shard file that is being filled. It is named by its layout only if this record is still there then.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Move {
    pub to: NodeId,
    pub mover: Epoch,
}

fn key(table: Table, shard: ShardName) -> Key {
    table.key([shard.segment.to_bits(), shard.salt.0, shard.tag.0.into()])
}

impl dyn Map + '_ {
    pub fn tombstone(&self, shard: ShardName) -> MetaResult<Option<Tombstone>> {
        self.load(&key(Table::Tombstones, shard))
    }

    /// Up to `limit` tombstones after the one named `after`.
    pub fn tombstones(
        &self,
        after: Option<ShardName>,
        limit: usize,
    ) -> MetaResult<Vec<(ShardName, Tombstone)>> {
        self.by_shard(Table::Tombstones, after, limit)
    }

    pub fn tombstones_of(&self, shards: &[ShardName]) -> MetaResult<Vec<(ShardName, Tombstone)>> {
        self.prefetch(&mut shards.iter().map(|&shard| key(Table::Tombstones, shard).to_vec()))?;
        let found = |&shard| self.tombstone(shard).map(|found| Some((shard, found?))).transpose();
        shards.iter().filter_map(found).collect()
    }

    /// One with no nodes left is deleted.
    pub fn put_tombstone(&mut self, shard: ShardName, tombstone: &Tombstone) {
        let key = key(Table::Tombstones, shard);
        if tombstone.nodes.is_empty() { self.delete(&key) } else { self.save(&key, tombstone) }
    }

    /// Adds nodes to a tombstone, which it makes if need be.
    pub fn bury(&mut self, shard: ShardName, nodes: &[NodeId], shard_bytes: u64) -> MetaResult<()> {
        let mut all = self.tombstone(shard)?.map_or(Vec::new(), |earlier| earlier.nodes);
        all.retain(|node| !nodes.contains(node));
        all.extend(nodes);
        let backup = self.backups()?.naming(shard.segment);
        self.put_tombstone(shard, &Tombstone { nodes: all, shard_bytes, backup });
        Ok(())
    }

    pub fn moves(&self) -> MetaResult<Vec<(ShardName, Move)>> {
        self.by_shard(Table::Moves, None, usize::MAX)
    }

    pub fn pending_move(&self, shard: ShardName) -> MetaResult<Option<Move>> {
        self.load(&key(Table::Moves, shard))
    }

    pub fn begin_move(&mut self, shard: ShardName, begun: Move) {
        self.save(&key(Table::Moves, shard), &begun);
    }

    /// Deletes the record of a move, and returns it.
    pub fn end_move(&mut self, shard: ShardName) -> MetaResult<Option<Move>> {
        let pending = self.pending_move(shard)?;
        pending.inspect(|_| self.delete(&key(Table::Moves, shard)));
        Ok(pending)
    }

    pub fn unclaimed(&self) -> MetaResult<Vec<(ShardName, Unclaimed)>> {
        self.by_shard(Table::Unclaimed, None, usize::MAX)
    }

    pub fn put_unclaimed(&mut self, shard: ShardName, unclaimed: Option<Unclaimed>) {
        match unclaimed {
            Some(unclaimed) => self.save(&key(Table::Unclaimed, shard), &unclaimed),
            None => self.delete(&key(Table::Unclaimed, shard)),
        }
    }

    fn by_shard<T: DeserializeOwned>(
        &self,
        table: Table,
        after: Option<ShardName>,
        limit: usize,
    ) -> MetaResult<Vec<(ShardName, T)>> {
        let all = table.key([]);
        let from = after.map(|shard| key(table, shard).after_all());
        let parse = |(key, value): &(Vec<u8>, Vec<u8>)| match keys::parse(key)? {
            ([segment, salt, tag], []) => {
                let tag = Tag(tag.try_into().map_err(|_| malformed(key))?);
                let shard =
                    ShardName { segment: SegmentId::from_bits(segment), salt: Salt(salt), tag };
                Ok((shard, decode(key, value)?))
            }
            _ => Err(malformed(key)),
        };
        self.scan_under(&all, from.as_ref().unwrap_or(&all), limit)?.iter().map(parse).collect()
    }
}
