//! Keeping the data that a backup of the metadata names.
//!
//! A backup takes a snapshot, which keeps its files' bytes alive and healed. But it also names the
//! very shards that they were in, so until that snapshot is deleted, the tombstones of those wait.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{Origin, Snapshot, SnapshotId};
use crate::meta::{List, Map, MetaResult, SegmentUse, Time, Tombstone};
use crate::rack::{Epoch, SegmentId};

const NOTE: &str = "backups";
/// Bounds the note. Any more are kept until the backup after.
const MAX_DEAD: usize = 10_000;

/// By their snapshots. There are two while one replaces the other.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Backups(BTreeMap<SnapshotId, Reach>);

/// The segments that a backup may name.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(in crate::meta) struct Reach {
    last_epoch: Epoch,
    /// Of the mounts that were running, the numbers of the first segments that it does not.
    ends: BTreeMap<Epoch, u32>,
    /// Those that it has no use for: mostly ones that only the backup before it had.
    dead: BTreeSet<SegmentId>,
}

impl Backups {
    /// The latest that may name a segment.
    pub fn naming(&self, segment: SegmentId) -> Option<SnapshotId> {
        let names = |Reach { last_epoch, ends, dead }: &Reach| {
            segment.epoch <= *last_epoch
                && !dead.contains(&segment)
                && ends.get(&segment.epoch).is_none_or(|&end| segment.number < end)
        };
        self.0.iter().rfind(|(_, reach)| names(reach)).map(|(&id, _)| id)
    }

    /// Whether any is from before a tombstone, and may name its shards.
    pub fn need(&self, tombstone: &Tombstone) -> bool {
        self.0.keys().next().is_some_and(|&oldest| Some(oldest) <= tombstone.backup)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl dyn Map + '_ {
    pub fn backups(&self) -> MetaResult<Backups> {
        Ok(self.note(NOTE)?.unwrap_or_default())
    }

    /// Comes before the records are read, and keeps whatever they may come to name.
    pub(in crate::meta) fn begin_backup(&mut self) -> MetaResult<Snapshot> {
        let name = format!("metadata-backup-{}", self.next_snapshot()?.0);
        let (snapshot, mut backups) =
            (self.take_snapshot(&name, Origin::Backup, Time::now())?, self.backups()?);
        backups.0.insert(snapshot.id, Reach { last_epoch: Epoch(u32::MAX), ..Reach::default() });
        self.put_note(NOTE, &backups);
        Ok(snapshot)
    }

    /// Makes a backup of exported records, which has no need of backups' snapshots. Returns what
    /// it names, given the mounts that were `running`, and may add segments to those.
    pub(in crate::meta) fn make_backup(&mut self, running: &[Epoch]) -> MetaResult<Reach> {
        self.mark_as_copy();
        self.delete_backups(SnapshotId(u32::MAX))?;
        self.sweep_at_once()?;
        let mut ends = BTreeMap::from_iter(running.iter().map(|&epoch| (epoch, 0)));
        let mut last_epoch = Epoch::default();
        self.for_each_segment(|SegmentUse { id, .. }| {
            last_epoch = id.epoch;
            ends.entry(id.epoch).and_modify(|end| *end = id.number.saturating_add(1));
        })?;
        let dead = self.listed(List::Dead, None, MAX_DEAD)?.into_iter().collect();
        Ok(Reach { last_epoch, ends, dead })
    }

    /// Follows once the nodes have the backup. From now on only what it names is kept.
    pub(in crate::meta) fn finish_backup(
        &mut self,
        snapshot: &Snapshot,
        reach: &Reach,
    ) -> MetaResult<()> {
        self.snapshot_named(&snapshot.name)?;
        self.delete_backups(snapshot.id)?;
        let mut backups = self.backups()?;
        backups.0.insert(snapshot.id, reach.clone());
        self.put_note(NOTE, &backups);
        Ok(())
    }

    /// Deletes the snapshots of the backups before one.
    pub(in crate::meta) fn delete_backups(&mut self, before: SnapshotId) -> MetaResult<()> {
        for &id in self.backups()?.0.keys().filter(|&&id| id < before) {
            self.snapshot(id)?.map_or(Ok(()), |old| self.delete_snapshot(&old))?;
        }
        Ok(())
    }

    pub(super) fn forget_backup(&mut self, id: SnapshotId) -> MetaResult<()> {
        let mut backups = self.backups()?;
        backups.0.remove(&id);
        self.put_note(NOTE, &backups);
        Ok(())
    }
}
