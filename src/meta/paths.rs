//! From inodes to their paths, now or in a snapshot.
//!
//! An inode knows its last name, which is enough unless it has others, has lost that one, or is from
//! format 1. Only then are all names read, and only once.

use std::collections::{BTreeMap, BTreeSet};

use super::keys::{self, Table};
use super::veil::Spot;
use super::walk::Source;
use super::{Ino, Kind, Map, Meta, MetaResult, Moment};
use crate::crypto::Access;
use crate::encoding;

/// A directory, and a position in it.
type Place = (Ino, u64);

pub(crate) struct Paths<'a> {
    meta: &'a Meta,
    wanted: &'a BTreeSet<Ino>,
    /// Wherever those, and all directories, are or have been.
    places: Option<BTreeMap<Ino, BTreeSet<Place>>>,
    directories: BTreeMap<(Moment, Ino), Vec<u8>>,
}

impl<'a> Paths<'a> {
    pub fn new(meta: &'a Meta, wanted: &'a BTreeSet<Ino>) -> Self {
        Self { meta, wanted, places: None, directories: BTreeMap::new() }
    }

    /// Every path of one of the wanted inodes, from the root of the filesystem.
    pub fn of(&mut self, moment: Moment, ino: Ino) -> MetaResult<Vec<Vec<u8>>> {
        if ino == Ino::ROOT {
            return Ok(vec![b"/".into()]);
        }
        let names = self.names(moment, ino)?.into_iter();
        names.filter_map(|(parent, name)| self.of_name(moment, parent, &name).transpose()).collect()
    }

    /// `None` if the directory is not under the root.
    pub fn of_name(
        &mut self,
        moment: Moment,
        mut directory: Ino,
        name: &[u8],
    ) -> MetaResult<Option<Vec<u8>>> {
        let (mut steps, mut passed) = (Vec::new(), BTreeSet::new());
        while directory != Ino::ROOT && !self.directories.contains_key(&(moment, directory)) {
            // Damaged metadata could have a directory inside itself.
            let above = self.names(moment, directory)?.pop().filter(|_| passed.insert(directory));
            let Some((parent, name)) = above else { return Ok(None) };
            steps.push((directory, name));
            directory = parent;
        }
        let mut path = self.directories.get(&(moment, directory)).cloned().unwrap_or_default();
        for (directory, name) in steps.into_iter().rev() {
            path = [&path, &b"/"[..], &name].concat();
            self.directories.insert((moment, directory), path.clone());
        }
        Ok(Some([&path, &b"/"[..], name].concat()))
    }

    fn names(&mut self, moment: Moment, ino: Ino) -> MetaResult<Vec<(Ino, Vec<u8>)>> {
        let meta = self.meta;
        let at_last_place = |map: &dyn Map| match map.inode(ino)?.filter(|inode| inode.links > 0) {
            None => Ok(Some(Vec::new())),
            Some(inode) if inode.links > 1 && inode.kind != Kind::Directory => Ok(None),
            Some(inode) => {
                let place = inode.parent.map(|parent| (parent, inode.position));
                names_at(map, ino, place).map(|names| Some(names).filter(|all| !all.is_empty()))
            }
        };
        if let Some(names) = meta.read(|map| map.at(moment, at_last_place))? {
            return Ok(names);
        }
        if self.places.is_none() {
            self.places = Some(self.find_places()?);
        }
        let places = || self.places.iter().filter_map(|all| all.get(&ino)).flatten().copied();
        meta.read(|map| map.at(moment, |map| names_at(map, ino, places())))
    }

    fn find_places(&self) -> MetaResult<BTreeMap<Ino, BTreeSet<Place>>> {
        let (source, mut places) = (Source::Changing(self.meta), BTreeMap::<_, BTreeSet<_>>::new());
        let mut note = |key: &[u8], value: &[u8]| {
            if let (Ok(([directory, position], _)), Some((ino, kind, _))) =
                (keys::parse(key), encoding::decode::<(Ino, Kind, Vec<u8>)>(value))
                && (kind == Kind::Directory || self.wanted.contains(&ino))
            {
                places.entry(ino).or_default().insert((Ino(directory), position));
            }
        };
        // In this order, since a record becomes a version and not the other way round.
        source.for_each(Table::Positions, [], |(key, value)| note(key, value))?;
        source.for_each_version(Table::Positions, |version| {
            version.iter().for_each(|one| one.value.iter().for_each(|value| note(&one.key, value)));
        })?;
        Ok(places)
    }
}

/// The names that an inode has in these places. Without the key, its number stands for them.
fn names_at(
    map: &dyn Map,
    ino: Ino,
    places: impl IntoIterator<Item = Place>,
) -> MetaResult<Vec<(Ino, Vec<u8>)>> {
    let mut names = Vec::new();
    for (directory, position) in places {
        let listed: Option<(Ino, Kind, Vec<u8>)> =
            map.load(&Table::Positions.key([directory.0, position]))?;
        let Some((_, _, name)) = listed.filter(|listed| listed.0 == ino) else { continue };
        let name = match map.access() {
            Access::Locked => format!("<inode {}>", ino.0).into(),
            _ => map.reveal(Spot::Name(directory), name)?,
        };
        names.push((directory, name));
    }
    Ok(names)
}
