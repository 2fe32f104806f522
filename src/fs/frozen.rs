//! Snapshots as files: their directory, and the numbers of their inodes.

use super::inodes::inode;
use super::listing::{FIRST_POSITION, Listed, Listing, dots};
use super::{FsError, FsResult};
use crate::meta::{Entry, Ino, Inode, Kind, Map, Moment, Snapshot, SnapshotId};

/// The directory of all snapshots. The numbers after it are a snapshot's and an inode's together.
const DIRECTORY: Ino = Ino::END;

/// Whose inode a number stands for, and its number there.
pub(super) fn split(ino: Ino) -> (Moment, Ino) {
    match ino.0.checked_sub(DIRECTORY.0) {
        Some(both @ 1..) => {
            let id = u32::try_from(both >> SnapshotId::INODE_BITS).unwrap_or(u32::MAX);
            (Moment::Snapshot(SnapshotId(id)), Ino(both % (1 << SnapshotId::INODE_BITS)))
        }
        _ => (Moment::Now, ino),
    }
}

fn join(moment: Moment, ino: Ino) -> Ino {
    match moment {
        Moment::Snapshot(id) => {
            Ino(DIRECTORY.0 | u64::from(id.0) << SnapshotId::INODE_BITS | ino.0)
        }
        Moment::Now => ino,
    }
}

/// Whether it is the directory of snapshots, or in that.
pub(crate) fn is_frozen(ino: Ino) -> bool {
    ino >= DIRECTORY
}

/// Whether it is that directory or an entry of it, which come and go without the kernel knowing.
pub(crate) fn comes_and_goes(ino: Ino) -> bool {
    is_frozen(ino) && (ino == DIRECTORY || split(ino).1 == Ino::ROOT)
}

/// Reads the records of any inode, live or not, under the number that it has in them.
pub(super) fn at<T>(
    map: &dyn Map,
    ino: Ino,
    read: impl FnOnce(&dyn Map, Ino) -> FsResult<T>,
) -> FsResult<T> {
    let (moment, inner) = split(ino);
    map.at(moment, |map| read(map, inner))
}

pub(super) fn any_inode(map: &dyn Map, ino: Ino) -> FsResult<Inode> {
    if ino == DIRECTORY {
        return directory(map);
    }
    let (moment, inner) = split(ino);
    let mut found = at(map, ino, inode)?;
    if let Moment::Snapshot(id) = moment {
        found.frozen_at = map.snapshot(id)?.map(|snapshot| snapshot.time);
    }
    found.parent = match moment {
        Moment::Snapshot(_) if inner == Ino::ROOT => Some(DIRECTORY),
        _ => found.parent.map(|parent| join(moment, parent)),
    };
    Ok(found)
}

/// Until the first snapshot there is none, and its name is free.
fn directory(map: &dyn Map) -> FsResult<Inode> {
    let (latest, root) = (map.latest()?.ok_or(FsError::NotFound)?, inode(map, Ino::ROOT)?);
    Ok(Inode {
        // Its subdirectories are not counted, which one link tells `find`.
        links: 1,
        atime: latest.changed,
        mtime: latest.changed,
        ctime: latest.changed,
        born: None,
        parent: Some(Ino::ROOT),
        last_position: position(latest.last),
        ..Inode::new(Kind::Directory, 0o555, root.uid, root.gid)
    })
}

fn position(id: SnapshotId) -> u64 {
    u64::from(id.0) + FIRST_POSITION - 1
}

fn entry(snapshot: &Snapshot) -> Entry {
    let ino = join(Moment::Snapshot(snapshot.id), Ino::ROOT);
    Entry { ino, kind: Kind::Directory, position: position(snapshot.id) }
}

/// `own_name` is that of the directory of snapshots, in the root.
pub(super) fn find(map: &dyn Map, parent: Ino, name: &[u8], own_name: &str) -> FsResult<Ino> {
    let found = match parent {
        DIRECTORY => map.find_snapshot(name)?.map(|snapshot| entry(&snapshot).ino),
        _ => at(map, parent, |map, inner| Ok(map.entry(inner, name)?))?
            .map(|entry| join(split(parent).0, entry.ino)),
    };
    let is_own = parent == Ino::ROOT && name == own_name.as_bytes();
    found.or(is_own.then_some(DIRECTORY)).ok_or(FsError::NotFound)
}

/// Up to `limit` entries of any directory after the position `after`, without their inodes.
pub(super) fn list(map: &dyn Map, ino: Ino, after: u64, limit: usize) -> FsResult<Listing> {
    let (moment, directory) = (split(ino).0, any_inode(map, ino)?);
    let parent = directory.parent.filter(|_| directory.kind == Kind::Directory);
    let mut entries = dots(ino, parent.ok_or(FsError::NotDirectory)?, after);
    if ino == DIRECTORY {
        let after = u32::try_from(after.saturating_sub(FIRST_POSITION - 1)).unwrap_or(u32::MAX);
        let snapshots = map.snapshots_after(SnapshotId(after), limit)?;
        entries.extend(snapshots.iter().map(|one| (one.name.clone().into(), entry(one))));
    } else {
        let own = at(map, ino, |map, inner| Ok(map.entries(inner, after, limit)?))?.into_iter();
        entries.extend(own.map(|(name, one)| (name, Entry { ino: join(moment, one.ino), ..one })));
    }
    let listed = |(name, entry)| Listed { name, entry, inode: None };
    Ok(Listing {
        entries: entries.into_iter().take(limit).map(listed).collect(),
        last_position: directory.last_position.max(FIRST_POSITION - 1),
    })
}
