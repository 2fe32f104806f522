//! Shards that the metadata does not name: those that a crash kept from being committed, and those
//! of another history, or of metadata that is newer than this.
//!
//! Nothing tells the one from the other, so all are left where they lie for `keep_unclaimed_days`.
//! Metadata that names them needs nothing done to take them back.

use std::collections::BTreeMap;

use bytesize::ByteSize;

use super::collect::{Collector, Held};
use crate::meta::{Duty, Map, MetaResult, Since, Tombstone, Unclaimed};
use crate::rack::ShardName;

/// Bounds one transaction.
const BATCH: usize = 64;

struct Found {
    /// The bytes of each, on all nodes together.
    shards: BTreeMap<ShardName, u64>,
    /// Whether every node was heard from.
    is_complete: bool,
}

impl Collector {
    /// Looks at every node for what is kept only in case other metadata names it, and adds that up.
    pub fn measure_unclaimed(&self) -> MetaResult<u64> {
        Ok(self
            .find_unclaimed()?
            .shards
            .into_values()
            .fold(self.held_bytes()?, u64::saturating_add))
    }

    /// The same as of the last look.
    pub fn unclaimed_bytes(&self) -> MetaResult<u64> {
        let noted = self.meta.read(|map| map.unclaimed())?.into_iter();
        Ok(noted.map(|(_, noted)| noted.bytes).fold(self.held_bytes()?, u64::saturating_add))
    }

    fn held_bytes(&self) -> MetaResult<u64> {
        let (Some(hold), mut total) = (self.meta.hold()?, 0_u64) else { return Ok(0) };
        self.for_each_tombstone_batch(|batch| {
            for (_, tombstone) in batch.iter().filter(|(shard, _)| hold.covers(shard.segment)) {
                let bytes = tombstone.shard_bytes.saturating_mul(tombstone.nodes.len() as u64);
                total = total.saturating_add(bytes);
            }
            Ok(())
        })?;
        Ok(total)
    }

    /// Whether any unclaimed shard has been kept for long enough.
    pub fn has_expired_shards(&self) -> MetaResult<bool> {
        let (noted, keep) =
            (self.meta.read(|map| map.unclaimed())?, self.store.pool.config().keep_unclaimed());
        Ok(noted
            .iter()
            .any(|(_, one)| one.since != one.since.corrected() || one.since.has_lasted(keep)))
    }

    /// Carries out the tombstones that nodes still owe, as far as it may.
    pub fn delete_owed_shards(&self) -> MetaResult<()> {
        self.delete_shards(Held::Keep)
    }

    /// Notes the shards that have become unclaimed, gives tombstones to those that have been so for
    /// long enough, and deletes what is owed. It lists every node.
    pub fn collect_leftovers(&self) -> MetaResult<()> {
        self.meta.check_writable()?;
        if self.meta.has_duty(Duty::Reclaim)? {
            self.note_unclaimed()?;
        }
        self.delete_owed_shards()
    }

    fn note_unclaimed(&self) -> MetaResult<()> {
        let noted: BTreeMap<_, _> = self.meta.read(|map| map.unclaimed())?.into_iter().collect();
        let (found, keep) = (self.find_unclaimed()?, self.store.pool.config().keep_unclaimed());
        let is_gone = |shard: &&ShardName| found.is_complete && !found.shards.contains_key(shard);
        let mut changes: Vec<_> =
            noted.keys().filter(is_gone).map(|&shard| (shard, None)).collect();
        let mut new_bytes = 0_u64;
        for (&shard, &bytes) in &found.shards {
            let before = noted.get(&shard);
            let since = before.map_or_else(Since::now, |before| before.since.corrected());
            new_bytes = new_bytes.saturating_add(if before.is_none() { bytes } else { 0 });
            let unclaimed = Unclaimed { since, bytes };
            if before != Some(&unclaimed) || since.has_lasted(keep) {
                changes.push((shard, Some(unclaimed)));
            }
        }
        if new_bytes > 0 && !keep.is_zero() {
            log::warn!(
                "{} of shards are not named by the metadata, as after a crash or a restore; they \
                 are kept until {}, in case metadata that names them returns",
                ByteSize(new_bytes),
                Since::now().end(keep)
            );
        }
        changes.chunks(BATCH).try_for_each(|changes| {
            self.meta.write(|map| {
                for &(shard, unclaimed) in changes {
                    match unclaimed {
                        Some(due) if due.since.has_lasted(keep) => self.give_up(map, shard, due)?,
                        _ => map.put_unclaimed(shard, unclaimed),
                    }
                }
                Ok(())
            })
        })
    }

    fn give_up(&self, map: &mut dyn Map, shard: ShardName, due: Unclaimed) -> MetaResult<()> {
        map.put_unclaimed(shard, None);
        match map.layout(shard.segment)?.filter(|layout| layout.salt == shard.salt) {
            Some(layout) => map.give_up_surplus(shard.segment, layout)?,
            None => {
                let nodes: Vec<_> =
                    self.store.pool.roster().members.iter().map(|one| one.id()).collect();
                let shard_bytes = due.bytes / nodes.len() as u64;
                map.put_tombstone(shard, &Tombstone { nodes, shard_bytes });
            }
        }
        Ok(())
    }

    /// The order matters: a shard that is listed, and whose writer is then seen to be gone or done
    /// with it, is in the metadata by now or never will be.
    fn find_unclaimed(&self) -> MetaResult<Found> {
        let (mut listed, is_complete) = self.store.list();
        let writers = self.meta.other_writers()?;
        listed.retain(|shard| !writers.contains(&shard.segment.epoch));
        let mut shards = BTreeMap::new();
        self.meta.walk_segments(None, |batch| -> MetaResult<_> {
            for segment in batch {
                let shard = segment.layout.shard_name(segment.id);
                listed.remove(&shard);
                if segment.layout.keeps_surplus {
                    shards.insert(shard, self.store.surplus(segment.id, &segment.layout));
                }
            }
            Ok(true)
        })?;
        self.for_each_tombstone_batch(|batch| {
            for (shard, _) in batch {
                listed.remove(&shard);
            }
            Ok(())
        })?;
        for batch in Vec::from_iter(listed).chunks(BATCH) {
            shards.extend(batch.iter().copied().zip(self.store.measure(batch)));
        }
        shards.retain(|_, bytes| *bytes > 0);
        Ok(Found { shards, is_complete })
    }
}
