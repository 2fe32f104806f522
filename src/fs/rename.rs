//! Renaming.

use std::collections::BTreeSet;

use super::inodes::{check_live, inode};
use super::namespace::{attach, attach_at, check_name, check_removable, detach, live_directory};
use super::{Caller, Fs, FsError, FsResult};
use crate::meta::{Entry, Ino, Inode, Kind, Map, MetaError, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rename {
    Replace,
    NoReplace,
    Exchange,
}

/// A directory and a name in it.
type Place<'a> = (Ino, &'a [u8]);

impl Fs {
    pub fn rename(&self, from: Place<'_>, to: Place<'_>, how: Rename) -> FsResult<()> {
        self.rename_and(from, to, how, |_| Ok(()))
    }

    /// In the same step it leaves the device 0:0 under the old name, which to an overlay means
    /// that the name is deleted.
    pub fn rename_leaving_whiteout(
        &self,
        from: Place<'_>,
        to: Place<'_>,
        how: Rename,
        owner: Caller,
    ) -> FsResult<()> {
        self.make_room(0)?;
        let ino = self.meta.new_ino()?;
        self.rename_and(from, to, how, |map| {
            map.put_inode(ino, &Inode::new(Kind::CharacterDevice, 0, owner.uid, owner.gid));
            place(map, from, ino, None)
        })
    }

    fn rename_and(
        &self,
        from: Place<'_>,
        to: Place<'_>,
        how: Rename,
        afterwards: impl Fn(&mut dyn Map) -> FsResult<()>,
    ) -> FsResult<()> {
        check_name(from.1).and(check_name(to.1)).and(check_live(from.0)).and(check_live(to.0))?;
        if to.1.len() > from.1.len() {
            self.check_room_for_metadata()?;
        }
        // Whoever finds a file under its new name must find what was written before.
        self.publish()?;
        self.change(|map| {
            let source = map.entry(from.0, from.1)?.ok_or(FsError::NotFound)?;
            let target = map.entry(to.0, to.1)?;
            match (target, how) {
                (None, Rename::Exchange) => return Err(FsError::NotFound),
                (Some(_), Rename::NoReplace) => return Err(FsError::Exists),
                (Some(target), _) if target.ino == source.ino => return Ok(()),
                _ => check_outside(map, source, to.0)?,
            }
            match target {
                Some(target) if how == Rename::Exchange => check_outside(map, target, from.0)?,
                Some(target) => check_removable(map, target, source.kind == Kind::Directory)?,
                None => {}
            }
            take(map, from, source)?;
            target.map_or(Ok(()), |target| take(map, to, target))?;
            // A name that is replaced keeps its position, so a listing in progress sees it once.
            place(map, to, source.ino, target.map(|target| target.position))?;
            afterwards(map)?;
            match target {
                Some(target) if how == Rename::Exchange => {
                    place(map, from, target.ino, Some(source.position))
                }
                Some(target) => self.drop_link(map, target.ino),
                None => Ok(()),
            }
        })
    }
}

/// A directory cannot move into itself.
fn check_outside(map: &dyn Map, moved: Entry, mut destination: Ino) -> FsResult<()> {
    let mut passed = BTreeSet::new();
    while moved.kind == Kind::Directory && destination != Ino::ROOT {
        if destination == moved.ino {
            return Err(FsError::Invalid);
        }
        if !passed.insert(destination) {
            let problem = format!("directory {} is inside itself", destination.0);
            return Err(MetaError::Inconsistent(problem).into());
        }
        destination = live_directory(map, destination)?.parent.unwrap_or(Ino::ROOT);
    }
    Ok(())
}

fn take(map: &mut dyn Map, (parent, name): Place<'_>, entry: Entry) -> FsResult<()> {
    let mut directory = inode(map, parent)?;
    detach(map, (parent, &mut directory), name, entry);
    map.put_inode(parent, &directory);
    Ok(())
}

fn place(
    map: &mut dyn Map,
    (parent, name): Place<'_>,
    ino: Ino,
    position: Option<u64>,
) -> FsResult<()> {
    let (mut directory, mut moved) = (live_directory(map, parent)?, inode(map, ino)?);
    match position {
        Some(position) => {
            attach_at(map, (parent, &mut directory), name, (ino, &mut moved), position)?
        }
        None => attach(map, (parent, &mut directory), name, (ino, &mut moved))?,
    }
    moved.ctime = Time::now();
    map.put_inode(parent, &directory);
    map.put_inode(ino, &moved);
    Ok(())
}
