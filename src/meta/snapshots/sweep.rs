//! Deleting the versions that no snapshot sees any more, and what that would free.
//!
//! Versions keep their numbers when a snapshot is deleted. So those that a snapshot is the last to
//! see are indexed from its own number up to the next snapshot's.

use std::collections::BTreeMap;
use std::ops::Range;

use super::versions::{Version, index_of, owner};
use super::{Horizon, Snapshot, SnapshotId, parse_id};
use crate::meta::keys::{self, Table, successor};
use crate::meta::slices::Holder;
use crate::meta::{Draft, Map, Meta, MetaResult, Pair};
use crate::rack::SegmentId;
use crate::store::Span;

/// Bounds one transaction.
const BATCH: usize = 128;

/// A key, and the number of one of its versions.
pub(super) type Indexed = (Vec<u8>, SnapshotId);

/// What stays if a snapshot goes.
struct Neighbours {
    previous: Option<Horizon>,
    /// From its own to the next snapshot's.
    numbers: Range<SnapshotId>,
}

impl Neighbours {
    fn of(id: SnapshotId, all: &[Snapshot], unused: SnapshotId) -> Self {
        let previous = all[..all.partition_point(|one| one.id < id)].last().map(Snapshot::horizon);
        let next = all.get(all.partition_point(|one| one.id <= id)).map_or(unused, |next| next.id);
        Self { previous, numbers: id..next }
    }

    /// The version, unless the previous snapshot sees it or it is gone.
    fn unseen(&self, map: &dyn Map, (key, id): &Indexed) -> MetaResult<Option<Version>> {
        let sees_inode = |one: &Horizon| owner(key).is_some_and(|ino| ino < one.inodes_end);
        if let Some(previous) = self.previous.filter(sees_inode)
            && map.versions(key, previous.id, 1)?.pop().is_some_and(|seen| seen.id == *id)
        {
            return Ok(None);
        }
        let stored = Version::stored_key(key, *id);
        map.get(&stored)?.map(|value| Version::parse(&stored, &value)).transpose()
    }
}

fn prefetch(map: &dyn Map, batch: &[Indexed]) -> MetaResult<()> {
    map.prefetch(&mut batch.iter().map(|(key, id)| Version::stored_key(key, *id)))
}

fn parse_index(entries: &[Pair]) -> MetaResult<Vec<Indexed>> {
    let entries = entries.iter().map(|(entry, _)| Version::parse_index(entry));
    entries.map(|entry| entry.map(|(key, id)| (key.to_vec(), id))).collect()
}

impl dyn Map + '_ {
    /// The mark of each deletion that is not finished. If a neighbour is deleted later, this keeps
    /// too much, which that one's sweep finds.
    fn deletions(&self) -> MetaResult<Vec<(Vec<u8>, Neighbours)>> {
        let all = Table::Deleted.key([]);
        let marks = self.scan_under(&all, &all, usize::MAX)?;
        if marks.is_empty() {
            return Ok(Vec::new());
        }
        let (snapshots, unused) = (self.snapshots()?, self.next_snapshot()?);
        let deletion = |(mark, _): Pair| {
            let id = parse_id(&mark, keys::parse::<1>(&mark)?.0[0])?;
            Ok((mark, Neighbours::of(id, &snapshots, unused)))
        };
        marks.into_iter().map(deletion).collect()
    }

    fn sweep(&mut self, neighbours: &Neighbours, batch: &[Indexed]) -> MetaResult<()> {
        prefetch(self, batch)?;
        for indexed in batch {
            let unseen = neighbours.unseen(self, indexed)?;
            unseen.map_or(Ok(()), |version| self.delete_version(&version))?;
        }
        Ok(())
    }

    /// For records that nobody else is using.
    pub(super) fn sweep_at_once(&mut self) -> MetaResult<()> {
        for (mark, neighbours) in self.deletions()? {
            let [from, end] = [neighbours.numbers.start, neighbours.numbers.end].map(index_of);
            self.sweep(&neighbours, &parse_index(&self.scan(&from..&end, usize::MAX)?)?)?;
            self.delete(&mark);
        }
        Ok(())
    }
}

impl Meta {
    /// Visits the index of the versions with these numbers, a batch at a time.
    pub(super) fn walk_index(
        &self,
        numbers: &Range<SnapshotId>,
        mut visit: impl FnMut(Vec<Indexed>) -> MetaResult<()>,
    ) -> MetaResult<()> {
        let (mut from, end) = (index_of(numbers.start).to_vec(), index_of(numbers.end));
        while let batch @ [.., (last, _)] = &self.read(|map| map.scan(&from..&end, BATCH))?[..] {
            from = successor(last);
            visit(parse_index(batch)?)?;
        }
        Ok(())
    }

    /// Finishes every deletion of a snapshot. Returns whether there was any.
    pub fn sweep_snapshots(&self) -> MetaResult<bool> {
        let deletions = self.read(|map| map.deletions())?;
        for (mark, neighbours) in &deletions {
            let sweep = |batch: Vec<_>| self.write(|map| map.sweep(neighbours, &batch));
            self.walk_index(&neighbours.numbers, sweep)?;
            self.write(|map| -> MetaResult<()> {
                map.delete(mark);
                Ok(())
            })?;
        }
        Ok(!deletions.is_empty())
    }

    fn snapshots_and_unused(&self) -> MetaResult<(Vec<Snapshot>, SnapshotId)> {
        self.read(|map| Ok((map.snapshots()?, map.next_snapshot()?)))
    }

    /// Every snapshot, with the file data that deleting it alone would free.
    pub fn weigh_snapshots(&self) -> MetaResult<Vec<(Snapshot, u64)>> {
        let (all, unused) = self.snapshots_and_unused()?;
        let weigh = |one: &Snapshot| self.weigh(&Neighbours::of(one.id, &all, unused));
        all.iter().map(|one| Ok((one.clone(), weigh(one)?))).collect()
    }

    pub fn weigh_snapshot(&self, name: &str) -> MetaResult<u64> {
        let id = self.read(|map| map.snapshot_named(name))?.id;
        let (all, unused) = self.snapshots_and_unused()?;
        self.weigh(&Neighbours::of(id, &all, unused))
    }

    fn weigh(&self, neighbours: &Neighbours) -> MetaResult<u64> {
        let mut spans: BTreeMap<SegmentId, Vec<Span>> = BTreeMap::new();
        self.walk_index(&neighbours.numbers, |mut batch| {
            batch.retain(|(key, _)| key[0] == Table::Extents as u8);
            let unseen: Vec<_> = self.read(|map| {
                prefetch(map, &batch)?;
                batch.iter().map(|one| neighbours.unseen(map, one)).collect::<MetaResult<_>>()
            })?;
            for version in unseen.iter().flatten() {
                if let Some(extent) = version.extent()? {
                    spans.entry(extent.span.segment).or_default().push(extent.span);
                }
            }
            Ok(())
        })?;
        let freed = |spans: &Vec<Span>| {
            self.read(|map| {
                let draft: &mut dyn Map = &mut Draft::of(map);
                // One that fails has been swept meanwhile, and frees nothing more.
                let dead =
                    spans.iter().flat_map(|&one| draft.count_holders(one, Holder::Snapshot, -1));
                MetaResult::Ok(dead.flatten().map(|span| span.length).sum::<u64>())
            })
        };
        spans.values().map(freed).sum()
    }
}
