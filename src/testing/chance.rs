//! Choosing an operation at random, to suit what a model holds.

use fastrand::Rng;

use super::contents::Data;
use super::model::Model;
use super::operation::{NAMES, Operation, Place, SNAPSHOTS};
use super::random_bytes;
use crate::fs::{Rename, Seek, XattrMode};
use crate::meta::{Ino, Kind};

const XATTRS: [&[u8]; 3] = [b"user.a", b"user.\xff", b"trusted.a"];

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

    /// The same, with snapshots and clones among them.
    pub fn random_sharing(rng: &mut Rng, model: &Model) -> Self {
        let (name, other) = (SNAPSHOTS[rng.usize(..4)], SNAPSHOTS[rng.usize(..4)]);
        let [snapshot, other] = [name, other].map(|name| model.snapshots.get_key_value(name));
        match (rng.u8(..100), snapshot) {
            (0..7, None) => Self::TakeSnapshot(name),
            (0..4, Some(_)) => Self::DeleteSnapshot(name),
            (4..7, Some(_)) => Self::Diff(name, other.map(|(name, _)| *name)),
            (7..17, _) => {
                let (name, source) = match snapshot.filter(|_| rng.bool()) {
                    Some((name, then)) => (Some(*name), &**then),
                    None => (None, model),
                };
                let files =
                    [source, model].map(|one| one.pick(rng, |node| node.kind == Kind::File));
                let [Some(from), Some(to)] = files else { return Self::random(rng, model) };
                let start = offset(rng, source, from).saturating_sub(length(rng) as u64);
                let (to, length) = ((to, offset(rng, model, to)), 2 * length(rng) as u64);
                Self::Copy { from: (name, from, start), to, length }
            }
            _ => Self::random(rng, model),
        }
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
    let mut bytes = if rng.u8(..16) == 0 { vec![0; length] } else { random_bytes(rng, length) };
    // Half of it compresses.
    let mask = if bytes[0] % 2 == 0 { 3 } else { u8::MAX };
    bytes.iter_mut().for_each(|byte| *byte &= mask);
    Data(bytes.into())
}
