//! Names the files that have lost bytes.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::fs::{Fs, FsError, FsResult};
use crate::meta::{Extent, Map, MetaError, MetaResult, Moment, Paths, Reference, SnapshotError};
use crate::rack::SegmentId;

/// After so many paths, a snapshot is named in place of its files.
const MAX_PATHS: usize = 100_000;

/// The ranges of each segment that can be neither read nor decoded.
pub(super) type Lost = BTreeMap<SegmentId, Vec<Range<u64>>>;

pub(super) struct Damage {
    lost: Lost,
    /// The extents that have such bytes, now or in some snapshot.
    extents: BTreeSet<Reference>,
}

impl Damage {
    pub fn of(fs: &Fs, lost: Lost) -> FsResult<Self> {
        let mut unvisited = Vec::from_iter(lost.keys().copied());
        let mut damage = Self { lost, extents: BTreeSet::new() };
        let mut forwarded = BTreeSet::new();
        while let Some(segment) = unvisited.pop() {
            for (ino, extent) in fs.meta.read(|map| map.extents_in(segment))? {
                match ino.forwarded_segment() {
                    Some(origin) if forwarded.insert(origin) => unvisited.push(origin),
                    None if fs.meta.read(|map| damage.hits(map, extent))? => {
                        damage.extents.insert((ino, extent.end()));
                    }
                    _ => {}
                }
            }
        }
        let mut saved = Vec::new();
        if !damage.lost.is_empty() {
            fs.meta.for_each_saved_extent(|ino, extent| {
                let segment = &extent.span.segment;
                if damage.lost.contains_key(segment) || forwarded.contains(segment) {
                    saved.push((ino, extent));
                }
            })?;
        }
        for (ino, extent) in saved {
            if fs.meta.read(|map| damage.hits(map, extent))? {
                damage.extents.insert((ino, extent.end()));
            }
        }
        Ok(damage)
    }

    pub fn is_empty(&self) -> bool {
        self.extents.is_empty()
    }

    fn hits(&self, map: &dyn Map, extent: Extent) -> MetaResult<bool> {
        Ok(map.resolve(vec![extent])?.iter().any(|Extent { span, .. }| {
            self.lost
                .get(&span.segment)
                .into_iter()
                .flatten()
                .any(|lost| span.within(lost).is_some())
        }))
    }

    /// Every path of those files, from the root of the filesystem.
    pub fn paths(&self, fs: &Fs) -> FsResult<Vec<String>> {
        if self.is_empty() {
            return Ok(Vec::new());
        }
        let inodes = self.extents.iter().map(|&(ino, _)| ino).collect();
        let mut paths = Paths::new(&fs.meta, &inodes);
        let mut all = self.paths_at(fs, Moment::Now, &mut paths)?;
        for snapshot in fs.meta.read(|map| map.snapshots())? {
            let top = printable(format!("/{}/{}", fs.snapshot_directory, snapshot.name).as_bytes());
            match self.paths_at(fs, Moment::Snapshot(snapshot.id), &mut paths) {
                Err(FsError::Meta(MetaError::Snapshot(SnapshotError::Deleted))) => {}
                Ok(own) if !own.is_empty() && all.len() >= MAX_PATHS => all.push(top),
                own => all.extend(own?.iter().map(|path| format!("{top}{path}"))),
            }
        }
        Ok(all)
    }

    fn paths_at(&self, fs: &Fs, moment: Moment, paths: &mut Paths<'_>) -> FsResult<Vec<String>> {
        let (mut damaged, mut found) = (BTreeSet::new(), Vec::new());
        for &reference @ (ino, _) in &self.extents {
            let is_hit =
                |map: &dyn Map| map.extent(reference)?.map_or(Ok(false), |one| self.hits(map, one));
            if !damaged.contains(&ino) && fs.meta.read(|map| map.at(moment, is_hit))? {
                damaged.insert(ino);
                found.extend(paths.of(moment, ino)?.iter().map(|path| printable(path)));
            }
        }
        found.sort();
        Ok(found)
    }
}

/// Names are any bytes. Control characters, backslashes and whatever is not UTF-8 are escaped,
/// so that a name cannot forge a line or command a terminal.
pub(crate) fn printable(name: &[u8]) -> String {
    let mut text = String::new();
    for chunk in name.utf8_chunks() {
        for character in chunk.valid().chars() {
            if character.is_control() || character == '\\' {
                text.extend(character.escape_default());
            } else {
                text.push(character);
            }
        }
        text += &chunk.invalid().escape_ascii().to_string();
    }
    text
}

#[test]
fn names_stay_text() {
    assert_eq!(printable(b"/caf\xc3\xa9 \"1\"\n\x1b[0m\\\xff"), r#"/café "1"\n\u{1b}[0m\\\xff"#);
}
