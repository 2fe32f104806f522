//! What a user can ask of a filesystem, and how it is put to the real one.

use super::contents::Data;
use super::rig::ROOT_USER;
use crate::fs::{Allocation, Changes, Fs, FsResult, NewInode, Rename, Seek, XattrMode};
use crate::meta::{Ino, Kind, Origin, Time};
use crate::upkeep::snapshots::{self, PathChange};

/// Few, so that they often collide.
pub const NAMES: [&[u8]; 6] = [b"a", b"b", b"ab", b"\xff\xff", b"two\nlines", &[b'n'; 255]];

pub const SNAPSHOTS: [&str; 4] = ["one", "two", "three", "@GMT-2027.01.31-23.59.00"];

pub type Name = &'static [u8];
/// A directory and a name in it.
pub type Place = (Ino, Name);

#[derive(Clone, Debug)]
pub enum Operation {
    Make(Place, Kind),
    /// Makes a file without a name, and holds it.
    MakeUnnamed,
    Link(Ino, Place),
    Remove {
        place: Place,
        is_directory: bool,
    },
    Rename(Place, Place, Rename),
    Write(Ino, u64, Data),
    Truncate(Ino, u64),
    Punch {
        ino: Ino,
        offset: u64,
        length: u64,
        extend: bool,
    },
    SetMode(Ino, u16),
    SetXattr(Ino, Name, Option<Data>, XattrMode),
    Hold(Ino),
    Release(Ino),
    Lookup(Place),
    Read(Ino, u64, usize),
    Seek(Ino, u64, Seek),
    /// From a live file, or from one in the snapshot of that name.
    Copy {
        from: (Option<&'static str>, Ino, u64),
        to: (Ino, u64),
        length: u64,
    },
    TakeSnapshot(&'static str),
    DeleteSnapshot(&'static str),
    Diff(&'static str, Option<&'static str>),
}

#[derive(Debug, PartialEq)]
pub enum Answer {
    Done,
    Inode(Ino),
    Bytes(Data),
    Offset(u64),
    Changes(Vec<PathChange>),
}

impl Operation {
    /// `name` as an operation holds it, if it is one that random operations use.
    pub fn name(name: &[u8]) -> Option<Name> {
        NAMES.into_iter().find(|known| *known == name)
    }

    pub fn is_query(&self) -> bool {
        matches!(self, Self::Lookup(_) | Self::Read(..) | Self::Seek(..) | Self::Diff(..))
    }

    /// Whether a full pool may refuse it.
    pub fn takes_room(&self) -> bool {
        use Operation::{
            Copy, Link, Make, MakeUnnamed, Punch, Rename, SetXattr, TakeSnapshot, Write,
        };
        matches!(
            self,
            Make(..)
                | MakeUnnamed
                | Link(..)
                | Rename(..)
                | Write(..)
                | Punch { .. }
                | Copy { .. }
                | TakeSnapshot(_)
                | SetXattr(_, _, Some(_), _)
        )
    }

    pub fn run(&self, fs: &Fs) -> FsResult<Answer> {
        let make = |parent, name: Option<Name>, kind| {
            let target = name.filter(|_| kind == Kind::Symlink).unwrap_or_default();
            let new = NewInode { target, ..NewInode::new(kind, 0o755, ROOT_USER) };
            fs.make(parent, name, new).map(|(ino, _)| Answer::Inode(ino))
        };
        let change = |ino, changes| fs.set_attributes(ino, changes).map(drop);
        match *self {
            Self::Make((parent, name), kind) => return make(parent, Some(name), kind),
            Self::MakeUnnamed => return make(Ino::ROOT, None, Kind::File),
            Self::Link(ino, (parent, name)) => fs.link(ino, parent, name).map(drop)?,
            Self::Remove { place, is_directory } => fs.remove(place.0, place.1, is_directory)?,
            Self::Rename(from, to, how) => fs.rename(from, to, how)?,
            Self::Write(ino, offset, ref data) => fs.write(ino, offset, &data.0, false)?,
            Self::Truncate(ino, size) => {
                change(ino, Changes { size: Some(size), ..Changes::default() })?
            }
            Self::Punch { ino, offset, length, extend } => fs.allocate(
                ino,
                offset,
                length,
                Allocation { clear: true, extend, drop_setid: false },
            )?,
            Self::SetMode(ino, mode) => {
                change(ino, Changes { mode: Some(mode), ..Changes::default() })?
            }
            Self::SetXattr(ino, name, ref value, mode) => {
                fs.set_xattr(ino, name, value.as_ref().map(|data| &data.0[..]), mode, false)?
            }
            Self::Hold(ino) => fs.hold(ino),
            Self::Release(ino) => fs.release(ino, 1),
            Self::Lookup((parent, name)) => return Ok(Answer::Inode(fs.lookup(parent, name)?.0)),
            Self::Read(ino, offset, length) => {
                return Ok(Answer::Bytes(Data(fs.read(ino, offset, length)?)));
            }
            Self::Seek(ino, offset, wanted) => {
                return fs.seek(ino, offset, wanted).map(Answer::Offset);
            }
            Self::Copy { from: (snapshot, ino, offset), to, length } => {
                let base = snapshot.map_or(Ok(0), |name| base_of(fs, name))?;
                let from = (Ino(base + ino.0), offset);
                return fs.copy_range(from, to, length, false).map(Answer::Offset);
            }
            Self::TakeSnapshot(name) => {
                drop(fs.take_snapshot(name, Origin::Manual, Time::now())?)
            }
            Self::DeleteSnapshot(name) => fs.delete_snapshot(name)?,
            Self::Diff(from, to) => return snapshots::diff(fs, from, to).map(Answer::Changes),
        }
        Ok(Answer::Done)
    }
}

/// What a snapshot adds to the numbers of its inodes.
pub fn base_of(fs: &Fs, snapshot: &str) -> FsResult<u64> {
    let (directory, _) = fs.lookup(Ino::ROOT, b".snapshots")?;
    Ok(fs.lookup(directory, snapshot.as_bytes())?.0.0 - Ino::ROOT.0)
}
