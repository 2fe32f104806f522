//! What `snapshot diff` should say of two trees.

use std::collections::{BTreeMap, BTreeSet};

use super::node::Nodes;
use crate::meta::{Change, Ino};
use crate::upkeep::printable;
use crate::upkeep::snapshots::PathChange;

/// The path of each inode's every name, by its directory and that name.
type Names = BTreeMap<(Ino, Ino, Vec<u8>), Vec<u8>>;

fn names(nodes: &Nodes) -> Names {
    let (mut names, mut unvisited) = (Names::new(), vec![(Ino::ROOT, Vec::new())]);
    while let Some((directory, above)) = unvisited.pop() {
        for (name, ino) in &nodes[&directory].entries {
            let path = [&above, &b"/"[..], name].concat();
            names.insert((*ino, directory, name.clone()), path.clone());
            unvisited.push((*ino, path));
        }
    }
    names.insert((Ino::ROOT, Ino::ROOT, Vec::new()), b"/".into());
    names
}

/// A file that was written with the bytes that it had is not among them.
pub fn between(old: &Nodes, new: &Nodes) -> Vec<PathChange> {
    let ([before, after], mut changes) = ([old, new].map(names), Vec::new());
    for ino in BTreeSet::from_iter(before.keys().chain(after.keys()).map(|name| name.0)) {
        let paths = |own: &Names, unless: &Names| -> Vec<_> {
            let own = own.iter().filter(|(name, _)| name.0 == ino && !unless.contains_key(name));
            own.map(|(_, path)| path.clone()).collect()
        };
        let (lost, gained) = (paths(&before, &after), paths(&after, &before));
        for index in 0..lost.len().max(gained.len()) {
            changes.extend(match (lost.get(index).cloned(), gained.get(index).cloned()) {
                (from, path) if from == path => None,
                (None, Some(path)) => Some((path, Change::Added, None)),
                (from, Some(path)) => Some((path, Change::Renamed, from)),
                (path, None) => path.map(|path| (path, Change::Removed, None)),
            });
        }
        let [had, has] = [&before, &after].map(|all| paths(all, &Names::new()));
        if !had.is_empty() && !has.is_empty() && new[&ino].is_modified(&old[&ino]) {
            changes.extend(has.into_iter().map(|path| (path, Change::Modified, None)));
        }
    }
    changes.sort();
    let printed = changes.into_iter().map(|(path, change, from)| PathChange {
        change,
        path: printable(&path),
        from: from.as_deref().map(printable),
    });
    printed.collect()
}
