//! What has changed between two moments. It reads the index of versions, and no unchanged file.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::versions::owner;
use super::{Moment, SnapshotError};
use crate::meta::keys::{self, Table};
use crate::meta::paths::Paths;
use crate::meta::veil::Spot;
use crate::meta::{Entry, Ino, Inode, Kind, Map, Meta, MetaResult};

const BATCH: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Change {
    Removed,
    Added,
    Renamed,
    Modified,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Difference {
    /// At the second moment, unless it is removed.
    pub path: Vec<u8>,
    pub change: Change,
    /// At the first, if it is renamed.
    pub from: Option<Vec<u8>>,
}

/// The names of each inode that only one of the moments has, by their directories.
type Names = BTreeMap<Ino, BTreeSet<(Ino, Vec<u8>)>>;

enum Found {
    Name(Ino, Vec<u8>, [Option<Entry>; 2]),
    Modified(Ino),
}

impl Meta {
    /// In the order of their paths. Either moment may be the earlier.
    pub fn diff(&self, moments: [Moment; 2]) -> MetaResult<Vec<Difference>> {
        let (mut names, mut modified) = (<[Names; 2]>::default(), BTreeSet::new());
        for found in self.find_changes(moments)? {
            match found {
                Found::Modified(ino) => _ = modified.insert(ino),
                Found::Name(directory, name, entries) => {
                    for ((entry, names), moment) in entries.iter().zip(&mut names).zip(moments) {
                        let Some(entry) = entry else { continue };
                        names.entry(entry.ino).or_default().insert((directory, name.clone()));
                        if entry.kind == Kind::Directory {
                            self.add_unindexed(moments, moment, entry.ino, names)?;
                        }
                    }
                }
            }
        }
        let [mut removed, mut added] = names;
        let (mut paths, mut differences) = (Paths::new(self, &modified), Vec::new());
        for ino in BTreeSet::from_iter(removed.keys().chain(added.keys()).copied()) {
            let [old, new] =
                [(&mut removed, moments[0]), (&mut added, moments[1])].map(|(all, at)| {
                    let names = all.remove(&ino).unwrap_or_default().into_iter();
                    let found =
                        names.filter_map(|name| paths.of_name(at, name.0, &name.1).transpose());
                    found.collect::<MetaResult<Vec<_>>>()
                });
            differences.extend(pair_up(old?, new?));
        }
        for &ino in &modified {
            let change = |path| Difference { path, change: Change::Modified, from: None };
            differences.extend(paths.of(moments[1], ino)?.into_iter().map(change));
        }
        differences.sort();
        Ok(differences)
    }

    fn find_changes(&self, moments: [Moment; 2]) -> MetaResult<Vec<Found>> {
        let (Moment::Snapshot(first), last) =
            (moments[0].min(moments[1]), moments[0].max(moments[1]))
        else {
            return Ok(Vec::new());
        };
        let (earlier, unused) =
            self.read(|map| MetaResult::Ok((map.snapshot(first)?, map.next_snapshot()?)))?;
        let inodes_end = earlier.ok_or(SnapshotError::Deleted)?.inodes_end;
        let end = if let Moment::Snapshot(last) = last { last } else { unused };
        let (mut seen, mut found) = (BTreeSet::new(), Vec::new());
        self.walk_index(&(first..end), |mut batch| {
            batch.retain(|(key, _)| owner(key) < Some(inodes_end) && seen.insert(key.clone()));
            let compared: Vec<_> = self.read(|map| {
                batch.iter().map(|(key, _)| compare(map, moments, key)).collect::<MetaResult<_>>()
            })?;
            found.extend(compared.into_iter().flatten());
            Ok(())
        })?;
        Ok(found)
    }

    /// Adds all that is under a directory which was made after the earlier moment, since nothing
    /// was saved for it.
    fn add_unindexed(
        &self,
        moments: [Moment; 2],
        moment: Moment,
        top: Ino,
        names: &mut Names,
    ) -> MetaResult<()> {
        let earlier = moments[0].min(moments[1]);
        let (mut entered, mut unvisited) = (BTreeSet::from([top]), vec![(top, 0)]);
        while let Some((directory, after)) = unvisited.pop() {
            let entries =
                self.read(|map| match map.at(earlier, |map| map.inode(directory))? {
                    Some(_) => Ok(Vec::new()),
                    None => map.at(moment, |map| map.entries(directory, after, BATCH)),
                })?;
            unvisited.extend(entries.get(BATCH - 1).map(|(_, last)| (directory, last.position)));
            for (name, Entry { ino, kind, .. }) in entries {
                names.entry(ino).or_default().insert((directory, name));
                unvisited
                    .extend((kind == Kind::Directory && entered.insert(ino)).then_some((ino, 0)));
            }
        }
        Ok(())
    }
}

fn compare(map: &dyn Map, moments: [Moment; 2], key: &[u8]) -> MetaResult<Option<Found>> {
    let ([number], name) = keys::parse(key)?;
    let (ino, is_of) = (Ino(number), |table: Table| key[0] == table as u8);
    if is_of(Table::Names) {
        let [old, new] = moments.map(|moment| map.at(moment, |map| map.stored_entry(ino, name)));
        let entries = [old?, new?];
        let differs = entries[0].map(|old| old.ino) != entries[1].map(|new| new.ino);
        let name = differs.then(|| map.reveal(Spot::Name(ino), name.into())).transpose()?;
        return Ok(name.map(|name| Found::Name(ino, name, entries)));
    }
    if is_of(Table::Positions) || is_of(Table::Links) {
        return Ok(None);
    }
    let [old, new] = moments.map(|moment| map.at(moment, |map| map.inode(ino)));
    let [Some(old), Some(new)] = [old?, new?].map(|one| one.filter(|inode| inode.links > 0)) else {
        return Ok(None);
    };
    let differs = if is_of(Table::Inodes) {
        traits(&old) != traits(&new)
    } else {
        let [old, new] = moments.map(|moment| map.at(moment, |map| map.get(key)));
        old? != new?
    };
    Ok(differs.then_some(Found::Modified(ino)))
}

/// Without what a rename, a link or a change to a directory's entries alters by the way.
fn traits(inode: &Inode) -> impl PartialEq {
    let mtime = (inode.kind != Kind::Directory).then_some(inode.mtime);
    (inode.mode, inode.uid, inode.gid, inode.size, mtime)
}

/// An inode that has lost one name and gained another has been renamed.
fn pair_up(old: Vec<Vec<u8>>, new: Vec<Vec<u8>>) -> Vec<Difference> {
    let (mut old, mut differences) = (old.into_iter(), Vec::new());
    for path in new {
        let from = old.next();
        let change = if from.is_some() { Change::Renamed } else { Change::Added };
        differences.push(Difference { path, change, from });
    }
    differences.extend(old.map(|path| Difference { path, change: Change::Removed, from: None }));
    // It has moved to a new directory that has taken the old one's name.
    differences.retain(|one| one.from.as_ref() != Some(&one.path));
    differences
}
