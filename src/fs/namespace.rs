//! Making, finding, listing and removing names.

use super::inodes::inode;
use super::listing::{FIRST_POSITION, Listing};
use super::{Fs, FsError, FsResult, acl, frozen};
use crate::meta::{Entry, Ino, Inode, Kind, Map, Time};

pub(crate) const MAX_NAME_BYTES: usize = 255;
const MAX_TARGET_BYTES: usize = 4095;

#[derive(Clone, Copy)]
pub(crate) struct Caller {
    pub uid: u32,
    pub gid: u32,
}

#[derive(Clone, Copy)]
pub(crate) struct NewInode<'a> {
    pub kind: Kind,
    pub mode: u16,
    /// Applies only where the directory has no default ACL.
    pub umask: u16,
    pub owner: Caller,
    pub device: u32,
    /// Where a symbolic link points.
    pub target: &'a [u8],
}

impl NewInode<'_> {
    pub fn new(kind: Kind, mode: u16, owner: Caller) -> Self {
        Self { kind, mode, umask: 0, owner, device: 0, target: &[] }
    }
}

impl Fs {
    pub fn lookup(&self, parent: Ino, name: &[u8]) -> FsResult<(Ino, Inode)> {
        check_name(name)?;
        let find = |map: &dyn Map| {
            let ino = frozen::find(map, parent, name, &self.snapshot_directory)?;
            Ok((ino, frozen::any_inode(map, ino)?))
        };
        self.read_settled(find, |(found, _), ino| *found == ino)
    }

    /// Finds an inode by its number alone, as a file handle does, if it still has a name.
    pub fn recall(&self, ino: Ino) -> FsResult<Inode> {
        Some(self.attributes(ino)?).filter(|inode| inode.links > 0).ok_or(FsError::NotFound)
    }

    pub fn parent_of(&self, directory: Ino) -> FsResult<Ino> {
        let inode = self.recall(directory)?;
        inode.parent.filter(|_| inode.kind == Kind::Directory).ok_or(FsError::NotDirectory)
    }

    /// Makes an inode in `parent`. One without a name lives until it is released or linked.
    pub fn make(
        &self,
        parent: Ino,
        name: Option<&[u8]>,
        new: NewInode<'_>,
    ) -> FsResult<(Ino, Inode)> {
        name.map_or(Ok(()), check_name)?;
        if new.target.len() > MAX_TARGET_BYTES {
            return Err(FsError::NameTooLong);
        }
        self.make_room(0)?;
        let ino = self.meta.new_ino()?;
        if name.is_none() {
            self.holds.hold_orphan(ino);
        }
        let made = self.change(|map| {
            let mut directory = live_directory(map, parent)?;
            let mut inode = Inode::new(new.kind, new.mode, new.owner.uid, new.owner.gid);
            (inode.device, inode.size) = (new.device, new.target.len() as u64);
            if directory.mode & libc::S_ISGID as u16 != 0 {
                inode.gid = directory.gid;
                inode.mode |= if new.kind == Kind::Directory { libc::S_ISGID as u16 } else { 0 };
            }
            match new.kind {
                Kind::Symlink => map.put_link_target(ino, new.target),
                _ => acl::inherit(map, (parent, &directory), (ino, &mut inode), new.umask)?,
            }
            if let Some(name) = name {
                attach(map, (parent, &mut directory), name, (ino, &mut inode))?;
                map.put_inode(parent, &directory);
            } else {
                inode.links = 0;
                map.set_orphan(ino, true);
            }
            map.put_inode(ino, &inode);
            Ok((ino, inode))
        });
        if name.is_none() && made.is_err() {
            self.release(ino, 1);
        }
        made
    }

    pub fn link(&self, ino: Ino, parent: Ino, name: &[u8]) -> FsResult<Inode> {
        check_name(name)?;
        self.make_room(0)?;
        self.settle(ino)?;
        self.change(|map| {
            let (mut directory, mut inode) = (live_directory(map, parent)?, inode(map, ino)?);
            if inode.kind == Kind::Directory {
                return Err(FsError::NotPermitted);
            }
            if inode.links == 0 {
                map.set_orphan(ino, false);
            }
            inode.links = inode.links.checked_add(1).ok_or(FsError::TooManyLinks)?;
            inode.ctime = Time::now();
            attach(map, (parent, &mut directory), name, (ino, &mut inode))?;
            map.put_inode(parent, &directory);
            map.put_inode(ino, &inode);
            Ok(inode)
        })
    }

    /// Removes a name: an empty directory's if `is_directory`, and else any other.
    pub fn remove(&self, parent: Ino, name: &[u8], is_directory: bool) -> FsResult<()> {
        check_name(name)?;
        self.change(|map| {
            let mut directory = inode(map, parent)?;
            let entry = map.entry(parent, name)?.ok_or(FsError::NotFound)?;
            check_removable(map, entry, is_directory)?;
            detach(map, (parent, &mut directory), name, entry);
            map.put_inode(parent, &directory);
            self.drop_link(map, entry.ino)
        })
    }

    #[cfg(test)]
    pub fn list(
        &self,
        ino: Ino,
        after: u64,
        limit: usize,
        with_inodes: bool,
    ) -> FsResult<Vec<super::Listed>> {
        Ok(self.listing(ino, after, limit, with_inodes)?.entries)
    }

    /// Up to `limit` entries after the position `after`, which is 0 at the start.
    pub fn listing(
        &self,
        ino: Ino,
        after: u64,
        limit: usize,
        with_inodes: bool,
    ) -> FsResult<Listing> {
        let list = |map: &dyn Map| -> FsResult<Listing> {
            let mut listing = frozen::list(map, ino, after, limit)?;
            if with_inodes {
                map.prefetch_inodes(
                    listing.entries.iter().map(|one| frozen::split(one.entry.ino).1),
                )?;
                for listed in &mut listing.entries {
                    listed.inode = match frozen::any_inode(map, listed.entry.ino) {
                        Err(FsError::NotFound) => None,
                        found => Some(found?),
                    };
                }
            }
            Ok(listing)
        };
        self.read_settled(list, |all, ino| {
            with_inodes && all.entries.iter().any(|one| one.entry.ino == ino)
        })
    }

    pub fn read_link(&self, ino: Ino) -> FsResult<Vec<u8>> {
        self.meta.read(|map| {
            frozen::at(map, ino, |map, ino| map.link_target(ino)?.ok_or(FsError::Invalid))
        })
    }
}

pub(super) fn check_name(name: &[u8]) -> FsResult<()> {
    match name {
        _ if name.len() > MAX_NAME_BYTES => Err(FsError::NameTooLong),
        b"" | b"." | b".." => Err(FsError::Invalid),
        _ if name.contains(&b'/') || name.contains(&0) => Err(FsError::Invalid),
        _ => Ok(()),
    }
}

/// A directory that can take new entries: one that has not been removed.
pub(super) fn live_directory(map: &dyn Map, ino: Ino) -> FsResult<Inode> {
    match inode(map, ino)? {
        Inode { kind: Kind::Directory, links: 0, .. } => Err(FsError::NotFound),
        directory @ Inode { kind: Kind::Directory, .. } => Ok(directory),
        _ => Err(FsError::NotDirectory),
    }
}

pub(super) fn check_removable(map: &dyn Map, entry: Entry, is_directory: bool) -> FsResult<()> {
    match (entry.kind == Kind::Directory, is_directory) {
        (true, false) => Err(FsError::IsDirectory),
        (false, true) => Err(FsError::NotDirectory),
        (true, true) if !map.entries(entry.ino, 0, 1)?.is_empty() => Err(FsError::NotEmpty),
        _ => Ok(()),
    }
}

/// Enters an inode in a directory. The caller stores both.
pub(super) fn attach(
    map: &mut dyn Map,
    (parent, directory): (Ino, &mut Inode),
    name: &[u8],
    (ino, inode): (Ino, &mut Inode),
) -> FsResult<()> {
    if map.entry(parent, name)?.is_some() {
        return Err(FsError::Exists);
    }
    let position = FIRST_POSITION.max(directory.last_position + 1);
    directory.last_position = position;
    attach_at(map, (parent, directory), name, (ino, inode), position)
}

/// The same at a given position, which must be free.
pub(super) fn attach_at(
    map: &mut dyn Map,
    (parent, directory): (Ino, &mut Inode),
    name: &[u8],
    (ino, inode): (Ino, &mut Inode),
    position: u64,
) -> FsResult<()> {
    if inode.kind == Kind::Directory {
        directory.links = directory.links.checked_add(1).ok_or(FsError::TooManyLinks)?;
    }
    (inode.parent, inode.position) = (Some(parent), position);
    directory.mark_modified();
    map.put_entry(parent, name, Entry { ino, kind: inode.kind, position });
    Ok(())
}

/// Takes an entry out of a directory, which the caller stores.
pub(super) fn detach(
    map: &mut dyn Map,
    (parent, directory): (Ino, &mut Inode),
    name: &[u8],
    entry: Entry,
) {
    if entry.kind == Kind::Directory {
        directory.links = directory.links.saturating_sub(1);
    }
    directory.mark_modified();
    map.delete_entry(parent, name, entry);
}
