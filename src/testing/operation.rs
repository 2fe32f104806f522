//! What a user can ask of a filesystem, chosen at random and put to the real one.

use fastrand::Rng;

use super::contents::Data;
use super::model::Model;
use super::random_bytes;
use super::rig::ROOT_USER;
use crate::fs::{Allocation, Changes, Fs, FsResult, NewInode, Rename, Seek, XattrMode};
use crate::meta::{Ino, Kind};

/// Few, so that they often collide.
const NAMES: [&[u8]; 6] = [b"a", b"b", b"ab", b"\xff\xff", b"two\nlines", &[b'n'; 255]];
const XATTRS: [&[u8]; 3] = [b"user.a", b"user.\xff", b"trusted.a"];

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
}

#[derive(Debug, PartialEq)]
pub enum Answer {
    Done,
    Inode(Ino),
    Bytes(Data),
    Offset(u64),
}

impl Operation {
    /// Like the kernel, it names only inodes that exist. It may well be one that must fail.
    pub fn random(rng: &mut Rng, model: &Model) -> Self {
        let any = model.pick(rng, |_| true).unwrap_or(Ino::ROOT);
        let Some(file) = model.pick(rng, |node| node.kind == Kind::File) else {
            return Self::Make(place(rng, model, false), Kind::File);
        };
        let offset = offset(rng, model, file);
        match rng.u8(..100) {
            0..12 => {
                let kinds = [Kind::File, Kind::File, Kind::Directory, Kind::Symlink];
                Self::Make(place(rng, model, false), kinds[rng.usize(..4)])
            }
            12..14 => Self::MakeUnnamed,
            14..18 => Self::Link(any, place(rng, model, false)),
            18..26 => {
                Self::Remove { place: place(rng, model, true), is_directory: rng.u8(..3) == 0 }
            }
            26..36 => {
                let how = [Rename::Replace, Rename::NoReplace, Rename::Exchange][rng.usize(..3)];
                let exists = rng.bool();
                Self::Rename(place(rng, model, true), place(rng, model, exists), how)
            }
            36..64 => Self::Write(file, offset, data(rng, usize::MAX)),
            64..68 => Self::Truncate(file, offset),
            68..72 => {
                Self::Punch { ino: file, offset, length: length(rng) as u64, extend: rng.bool() }
            }
            72..74 => Self::SetMode(any, rng.u16(..0o1000)),
            74..79 => {
                let mode = [XattrMode::Any, XattrMode::Create, XattrMode::Replace][rng.usize(..3)];
                let value = (rng.u8(..4) > 0).then(|| data(rng, 300));
                Self::SetXattr(any, XATTRS[rng.usize(..3)], value, mode)
            }
            79..82 => Self::Hold(any),
            82..85 => rng.choice(&model.holds).map_or(Self::Hold(file), |&ino| Self::Release(ino)),
            85..87 => Self::Lookup(place(rng, model, true)),
            87..97 => Self::Read(file, offset.saturating_sub(length(rng) as u64), length(rng)),
            _ => Self::Seek(file, offset, if rng.bool() { Seek::Data } else { Seek::Hole }),
        }
    }

    /// `name` as an operation holds it, if it is one that random operations use.
    pub fn name(name: &[u8]) -> Option<Name> {
        NAMES.into_iter().find(|known| *known == name)
    }

    pub fn is_query(&self) -> bool {
        matches!(self, Self::Lookup(_) | Self::Read(..) | Self::Seek(..))
    }

    /// Whether a full pool may refuse it.
    pub fn takes_room(&self) -> bool {
        use Operation::{Link, Make, MakeUnnamed, Punch, Rename, SetXattr, Write};
        matches!(
            self,
            Make(..)
                | MakeUnnamed
                | Link(..)
                | Rename(..)
                | Write(..)
                | Punch { .. }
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
        }
        Ok(Answer::Done)
    }
}

/// With `exists`, a name that is taken, if the directory has one.
fn place(rng: &mut Rng, model: &Model, exists: bool) -> Place {
    let parent = model.pick(rng, |node| node.kind == Kind::Directory).unwrap_or(Ino::ROOT);
    let taken = rng.choice(&model.nodes[&parent].entries).filter(|_| exists);
    let name = taken.and_then(|taken| Operation::name(&taken.0));
    (parent, name.unwrap_or(NAMES[rng.usize(..NAMES.len())]))
}

/// Favours the edges of what the file holds, where extents split and join.
fn offset(rng: &mut Rng, model: &Model, file: Ino) -> u64 {
    let contents = &model.nodes[&file].contents;
    let (start, length) = rng.choice(&contents.runs).map_or((0, 0), |run| (run.0, run.1.0.len()));
    match rng.u8(..16) {
        0..2 => start,
        2..6 => start + length as u64,
        6..12 => start + rng.u64(..=length as u64),
        12..14 => rng.u64(..200_000),
        14 => (1 << 20) - rng.u64(..5000),
        _ => (1 << 40) + rng.u64(..5000),
    }
}

/// From a byte, through what fits in a journal record, to more than a small pool's stripe.
fn length(rng: &mut Rng) -> usize {
    match rng.u8(..32) {
        0..8 => rng.usize(1..100),
        8..12 => 4096,
        12..28 => rng.usize(1..12_000),
        28..31 => rng.usize(50_000..80_000),
        _ => rng.usize(1..300_000),
    }
}

fn data(rng: &mut Rng, limit: usize) -> Data {
    let length = length(rng).min(limit);
    // Stored zeros must pass neither for a hole nor for a chunk that was never written.
    Data(if rng.u8(..16) == 0 { vec![0; length] } else { random_bytes(rng, length) }.into())
}
