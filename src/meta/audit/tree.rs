//! That there is a root, and that every directory leads up to it.

use std::collections::{BTreeMap, BTreeSet};

use super::{MAX_ERRORS, Source, or_malformed};
use crate::encoding;
use crate::meta::keys::{self, Table};
use crate::meta::{Ino, Inode, Kind, Map, Meta, MetaResult};

pub(super) fn check(meta: &Meta) -> MetaResult<Vec<String>> {
    let mut errors = Vec::from_iter(meta.read(|map| or_malformed(check_root(map)))?);
    for ino in loops(parents(meta)?).into_iter().take(MAX_ERRORS) {
        errors.extend(meta.read(|map| or_malformed(check_loop(map, ino)))?);
    }
    Ok(errors)
}

fn check_root(map: &dyn Map) -> MetaResult<Option<String>> {
    let is_there = map.inode(Ino::ROOT)?.as_ref().and_then(parent) == Some(Ino::ROOT);
    Ok((!is_there).then(|| "there is no root directory".into()))
}

/// A removed directory has none.
fn parent(inode: &Inode) -> Option<Ino> {
    inode.parent.filter(|_| inode.kind == Kind::Directory && inode.links > 0)
}

fn parents(meta: &Meta) -> MetaResult<BTreeMap<Ino, Ino>> {
    let mut parents = BTreeMap::new();
    Source::Changing(meta).for_each(Table::Inodes, [], |(key, value)| {
        if let (Ok(([ino], _)), Some(inode)) = (keys::parse(key), encoding::decode(value)) {
            parents.extend(parent(&inode).map(|parent| (Ino(ino), parent)));
        }
    })?;
    parents.remove(&Ino::ROOT);
    Ok(parents)
}

/// A directory of each loop. Any other way of not reaching the root shows in one record or a sum.
fn loops(mut parents: BTreeMap<Ino, Ino>) -> Vec<Ino> {
    let mut loops = Vec::new();
    while let Some(mut ino) = parents.keys().next().copied() {
        let mut passed = BTreeSet::new();
        while let Some(parent) = parents.remove(&ino) {
            passed.insert(ino);
            ino = parent;
        }
        loops.extend(passed.get(&ino));
    }
    loops
}

fn check_loop(map: &dyn Map, start: Ino) -> MetaResult<Option<String>> {
    let (mut passed, mut next) = (BTreeSet::new(), Some(start));
    while let Some(ino) = next.filter(|&ino| ino != Ino::ROOT) {
        if !passed.insert(ino) {
            return Ok(Some(format!("directory {} cannot be reached from the root", ino.0)));
        }
        next = map.inode(ino)?.as_ref().and_then(parent);
    }
    Ok(None)
}
