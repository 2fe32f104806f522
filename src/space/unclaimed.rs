//! Shards that the metadata does not name: those that a crash kept from being committed, and those
//! of another history, or of metadata that is newer than this.
//!
//! Nothing tells the one from the other, so all are left where they lie for `keep_unclaimed_days`.
//! Metadata that names them needs nothing done to take them back, and older metadata is told where
//! its shards have moved since.

use std::collections::BTreeMap;

use bytesize::ByteSize;

use super::collect::{Collector, Held};
use crate::meta::{Duty, Map, MetaResult, SegmentUse, Since, Tombstone, Unclaimed};
use crate::pool::{Member, NodeState};
use crate::rack::{NodeId, ShardName, Tag};
use crate::store::Place;

/// Bounds one transaction.
const BATCH: usize = 64;

struct Found {
    /// The bytes of each, on all nodes together.
    shards: BTreeMap<ShardName, u64>,
    /// Those that were moved to where they are, and their nodes.
    moved: Vec<(ShardName, NodeId)>,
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
        let (hold, backups) = (self.meta.hold()?, self.meta.read(|map| map.backups())?);
        if hold.is_none() && backups.is_empty() {
            return Ok(0);
        }
        let is_held = |(shard, tombstone): &&(ShardName, Tombstone)| {
            hold.is_some_and(|hold| hold.covers(shard.segment)) || backups.need(tombstone)
        };
        let mut total = 0_u64;
        self.for_each_tombstone_batch(|batch| {
            for (_, tombstone) in batch.iter().filter(is_held) {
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
        let (mut found, keep) = (self.find_unclaimed()?, self.store.pool.config().keep_unclaimed());
        for files in found.moved.chunk_by(|(one, _), (next, _)| one.segment == next.segment) {
            self.take_back(files)?.iter().for_each(|name| _ = found.shards.remove(name));
        }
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

    /// Has a segment's layout name these files in place of those that are gone. Returns which.
    fn take_back(&self, files: &[(ShardName, NodeId)]) -> MetaResult<Vec<ShardName>> {
        let (id, pool) = (files[0].0.segment, &self.store.pool);
        let Some(layout) = self.meta.read(|map| map.layout(id))?.filter(|layout| layout.closed)
        else {
            return Ok(Vec::new());
        };
        let (mut places, mut taken) = (layout.places(), Vec::new());
        for &(name, node) in files.iter().filter(|(name, _)| name.salt == layout.salt) {
            let Some(place) = name.tag.shard().and_then(|shard| places.get_mut(shard)) else {
                continue;
            };
            let holders = self.store.measure(&[layout.shard_name(id, place.tag)]).concat();
            let is_seen = pool
                .roster()
                .get(place.node)
                .is_none_or(|one| one.is_readable() || one.state == NodeState::Wiped);
            if is_seen && holders.iter().all(|&(holder, _)| holder != place.node) {
                *place = Place { node, tag: name.tag };
                taken.push(name);
            }
        }
        let moved = layout.moved_to(&places);
        let is_taken = !taken.is_empty()
            && moved.is_sound()
            && self.meta.write(|map| -> MetaResult<_> {
                let is_free = map.layout(id)?.as_ref() == Some(&layout)
                    && map.tombstones_of(&taken)?.is_empty();
                if is_free {
                    taken.iter().for_each(|&name| map.put_unclaimed(name, None));
                    map.put_layout(id, &moved)?;
                }
                Ok(is_free)
            })?;
        if !is_taken {
            return Ok(Vec::new());
        }
        self.store.check(&[self.store.adopt(id, &moved)], false);
        pool.usage.remove_shard_bytes(layout.nodes.iter().copied(), layout.shard_bytes());
        pool.usage.add_shard_bytes(moved.nodes.iter().copied(), layout.shard_bytes());
        Ok(taken)
    }

    fn give_up(&self, map: &mut dyn Map, shard: ShardName, due: Unclaimed) -> MetaResult<()> {
        map.put_unclaimed(shard, None);
        let layout = map.layout(shard.segment)?.filter(|layout| layout.salt == shard.salt);
        let mut holders = layout.as_ref().map_or(Vec::new(), |layout| layout.holders_of(shard));
        holders.extend(map.pending_move(shard)?.map(|pending| pending.to));
        if let Some(layout) = layout.filter(|layout| layout.keeps_surplus && shard.tag == Tag::NONE)
        {
            map.give_up_surplus(shard.segment, layout)?;
        }
        let roster = self.store.pool.roster();
        let others: Vec<_> =
            roster.members.iter().map(Member::id).filter(|node| !holders.contains(node)).collect();
        map.bury(shard, &others, due.bytes / others.len().max(1) as u64)
    }

    /// The order matters: a shard that is listed, and whose writer or mover is then seen to be gone
    /// or done with it, is in the metadata by now or never will be.
    fn find_unclaimed(&self) -> MetaResult<Found> {
        let (mut listed, is_complete) = self.store.list();
        if is_complete {
            self.note_loss_to_backup(&listed)?;
        }
        let writers = self.meta.other_writers()?;
        listed.retain(|shard, _| !writers.contains(&shard.segment.epoch) || shard.tag != Tag::NONE);
        self.meta.read(|map| map.moves())?.iter().for_each(|(shard, _)| _ = listed.remove(shard));
        let mut account_for = |shard, files: usize| {
            if let Some(count) = listed.remove(&shard).filter(|&count| count > files) {
                listed.insert(shard, count - files);
            }
        };
        let mut shards = BTreeMap::new();
        self.meta.walk_segments(None, |batch| -> MetaResult<_> {
            for SegmentUse { id, layout, .. } in batch {
                layout
                    .places()
                    .iter()
                    .for_each(|place| account_for(layout.shard_name(*id, place.tag), 1));
                if layout.keeps_surplus {
                    shards
                        .insert(layout.shard_name(*id, Tag::NONE), self.store.surplus(*id, layout));
                }
            }
            Ok(true)
        })?;
        self.for_each_tombstone_batch(|batch| {
            batch.iter().for_each(|(shard, tombstone)| account_for(*shard, tombstone.nodes.len()));
            Ok(())
        })?;
        let mut moved = Vec::new();
        for batch in Vec::from_iter(listed.into_keys()).chunks(BATCH) {
            for (&shard, mut files) in batch.iter().zip(self.store.measure(batch)) {
                let layout = self.meta.read(|map| map.layout(shard.segment))?;
                let named = layout.map_or(Vec::new(), |layout| layout.holders_of(shard));
                files.retain(|(node, _)| !named.contains(node));
                let total: &mut u64 = shards.entry(shard).or_default();
                *total = files.iter().map(|&(_, bytes)| bytes).fold(*total, u64::saturating_add);
                moved.extend(
                    files
                        .first()
                        .filter(|_| shard.tag != Tag::NONE)
                        .map(|&(node, _)| (shard, node)),
                );
            }
        }
        shards.retain(|_, bytes| *bytes > 0);
        Ok(Found { shards, moved, is_complete })
    }
}
