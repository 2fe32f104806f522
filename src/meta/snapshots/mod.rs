//! Snapshots of the whole pool, as a layer over the map.
//!
//! Taking one writes its record and nothing else. From then on, the first change to a key saves
//! what it held as a *version*, under the number of the newest snapshot. A snapshot sees the first
//! version of a key that has its own number or a later one, and else the key as it is.

mod backups;
mod diff;
mod frozen;
mod preserving;
mod sweep;
mod versions;

use serde::{Deserialize, Serialize};

pub(super) use backups::Reach;
pub(crate) use diff::Change;
pub(crate) use frozen::Moment;
pub(super) use preserving::preserving;
pub(super) use versions::{SAVED_TABLES, Version};

use super::engine::{decode, malformed};
use super::keys::{self, Key, Table};
use super::{Ino, Map, MetaError, MetaResult, Time};

const MAX_NAME_BYTES: usize = 255;

/// They count up from 1, and none is used twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct SnapshotId(pub u32);

impl SnapshotId {
    /// A snapshot's number and an inode's must fit in one number of the kernel's.
    pub const BITS: u32 = 22;
    pub const INODE_BITS: u32 = 40;
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    pub id: SnapshotId,
    pub name: String,
    pub time: Time,
    pub origin: Origin,
    /// The inodes from this one on were made after it.
    inodes_end: Ino,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Origin {
    Manual,
    /// The schedule took it, and will delete it.
    Schedule,
    /// It keeps the data of a backup of the metadata.
    Backup,
}

/// What every change to a file has to read, so it is short.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Latest {
    /// The last number that was given out.
    pub last: SnapshotId,
    /// When a snapshot was last taken or deleted.
    pub changed: Time,
    newest: Option<Horizon>,
}

/// Which versions a snapshot can see.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Horizon {
    id: SnapshotId,
    inodes_end: Ino,
}

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum SnapshotError {
    #[error("there is no snapshot {0:?}; `rackfs snapshot list` shows those that there are")]
    Unknown(String),
    #[error("there is a snapshot {0:?} already; choose another name, or delete that one")]
    Exists(String),
    #[error(
        "a snapshot's name is that of its directory: give 1 to 255 bytes without a slash or a \
         control character, and neither . nor .."
    )]
    BadName,
    #[error("the snapshot has been deleted")]
    Deleted,
    #[error("this pool has used up its snapshots' or its inodes' numbers; copy it to a new one")]
    UsedUp,
    #[error(
        "the pool is full, and a change to what a snapshot sees takes room; delete a snapshot, \
         and `rackfs snapshot list` says what each would free"
    )]
    NoRoom,
}

impl Snapshot {
    fn horizon(&self) -> Horizon {
        Horizon { id: self.id, inodes_end: self.inodes_end }
    }
}

fn record(id: SnapshotId) -> Key {
    Table::Snapshots.key([id.0.into()])
}

fn by_name(name: &[u8]) -> Key {
    Table::SnapshotNames.key([]).named(name)
}

fn parse_id(key: &[u8], number: u64) -> MetaResult<SnapshotId> {
    if number >> SnapshotId::BITS == 0 {
        Ok(SnapshotId(number as u32))
    } else {
        Err(malformed(key))
    }
}

fn parse(key: &[u8], value: &[u8]) -> MetaResult<Snapshot> {
    let (snapshot, ([number], _)): (Snapshot, _) = (decode(key, value)?, keys::parse(key)?);
    let is_sound = snapshot.id == parse_id(key, number)?
        && snapshot.inodes_end.0 >> SnapshotId::INODE_BITS == 0;
    if is_sound { Ok(snapshot) } else { Err(malformed(key)) }
}

impl dyn Map + '_ {
    /// `None` if the pool has never had a snapshot.
    pub fn latest(&self) -> MetaResult<Option<Latest>> {
        self.load(&Table::Newest.key([]))
    }

    fn newest(&self) -> MetaResult<Option<Horizon>> {
        Ok(self.latest()?.and_then(|latest| latest.newest))
    }

    pub fn snapshot(&self, id: SnapshotId) -> MetaResult<Option<Snapshot>> {
        self.get(&record(id))?.map(|value| parse(&record(id), &value)).transpose()
    }

    pub fn find_snapshot(&self, name: &[u8]) -> MetaResult<Option<Snapshot>> {
        self.load(&by_name(name))?.map_or(Ok(None), |id| self.snapshot(id))
    }

    pub fn snapshot_named(&self, name: &str) -> MetaResult<Snapshot> {
        if name.contains('/') {
            return Err(SnapshotError::BadName.into());
        }
        Ok(self
            .find_snapshot(name.as_bytes())?
            .ok_or_else(|| SnapshotError::Unknown(name.into()))?)
    }

    /// The oldest first.
    pub fn snapshots(&self) -> MetaResult<Vec<Snapshot>> {
        self.snapshots_after(SnapshotId(0), usize::MAX)
    }

    pub fn snapshots_after(&self, after: SnapshotId, limit: usize) -> MetaResult<Vec<Snapshot>> {
        let pairs =
            self.scan_under(&Table::Snapshots.key([]), &record(after).after_all(), limit)?;
        pairs.iter().map(|(key, value)| parse(key, value)).collect()
    }

    pub fn take_snapshot(
        &mut self,
        name: &str,
        origin: Origin,
        time: Time,
    ) -> MetaResult<Snapshot> {
        let is_odd = name.contains(|c: char| c == '/' || c.is_control());
        if is_odd || matches!(name, "" | "." | "..") || name.len() > MAX_NAME_BYTES {
            return Err(SnapshotError::BadName.into());
        }
        if self.get(&by_name(name.as_bytes()))?.is_some() {
            return Err(SnapshotError::Exists(name.into()).into());
        }
        let (id, inodes_end) = (self.next_snapshot()?, self.first_unreserved()?);
        if id.0 >> SnapshotId::BITS > 0 || inodes_end.0 >> SnapshotId::INODE_BITS > 0 {
            return Err(MetaError::Snapshot(SnapshotError::UsedUp));
        }
        let snapshot = Snapshot { id, name: name.into(), time, origin, inodes_end };
        self.save(&record(id), &snapshot);
        self.save(&by_name(name.as_bytes()), &id);
        self.put_latest(id, Some(&snapshot));
        Ok(snapshot)
    }

    fn next_snapshot(&self) -> MetaResult<SnapshotId> {
        Ok(SnapshotId(self.latest()?.map_or(0, |latest| latest.last.0).saturating_add(1)))
    }

    /// It is gone at once. What only it held goes with the next sweep.
    pub fn delete_snapshot(&mut self, snapshot: &Snapshot) -> MetaResult<()> {
        self.delete(&record(snapshot.id));
        self.delete(&by_name(snapshot.name.as_bytes()));
        self.put(&Table::Deleted.key([snapshot.id.0.into()]), &[]);
        let last = self.latest()?.map_or(snapshot.id, |latest| latest.last);
        let newest = match self.newest()?.filter(|newest| newest.id != snapshot.id) {
            Some(newest) => self.snapshot(newest.id)?,
            None => self.snapshots()?.pop(),
        };
        self.put_latest(last, newest.as_ref());
        if snapshot.origin == Origin::Backup { self.forget_backup(snapshot.id) } else { Ok(()) }
    }

    fn put_latest(&mut self, last: SnapshotId, newest: Option<&Snapshot>) {
        let latest = Latest { last, changed: Time::now(), newest: newest.map(Snapshot::horizon) };
        self.save(&Table::Newest.key([]), &latest);
    }
}
