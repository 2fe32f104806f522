//! Names the files that have lost bytes.

use std::collections::BTreeSet;
use std::ops::Range;

use crate::fs::{Fs, FsResult};
use crate::meta::{Entry, Extent, Ino, Kind, Map, MetaResult};
use crate::rack::SegmentId;

const BATCH: usize = 4096;

fn extents_in(map: &dyn Map, segment: SegmentId) -> MetaResult<Vec<(Ino, Extent)>> {
    let (references, mut extents) = (map.references(segment, None, usize::MAX)?, Vec::new());
    map.prefetch_extents(&references)?;
    for reference in references {
        extents.extend(map.extent(reference)?.map(|extent| (reference.0, extent)));
    }
    Ok(extents)
}

/// The inodes that have bytes in the `lost` ranges of a segment.
pub(super) fn losers(fs: &Fs, segment: SegmentId, lost: &[Range<u64>]) -> FsResult<Vec<Ino>> {
    let is_hit = |extent: &Extent| {
        lost.iter().any(|lost| lost.start < extent.span.end() && extent.span.offset < lost.end)
    };
    let extents = fs.meta.read(|map| extents_in(map, segment))?;
    Ok(extents.iter().filter(|(_, extent)| is_hit(extent)).map(|(ino, _)| *ino).collect())
}

/// Every path of these inodes, from the root of the filesystem.
pub(super) fn paths(fs: &Fs, inodes: &BTreeSet<Ino>) -> FsResult<Vec<String>> {
    let mut paths = Vec::new();
    if !inodes.is_empty() {
        walk(fs, |path, entry| paths.extend(inodes.contains(&entry.ino).then(|| printable(path))))?;
    }
    paths.sort();
    Ok(paths)
}

/// Visits every name with its path and its entry.
fn walk(fs: &Fs, mut visit: impl FnMut(&[u8], Entry)) -> FsResult<()> {
    // Damaged metadata could list a directory inside itself.
    let mut entered = BTreeSet::from([Ino::ROOT]);
    let mut unvisited = vec![(Vec::new(), Ino::ROOT, 0)];
    while let Some((path, directory, after)) = unvisited.pop() {
        let entries = fs.meta.read(|map| map.entries(directory, after, BATCH))?;
        if let Some((_, last)) = entries.get(BATCH - 1) {
            unvisited.push((path.clone(), directory, last.position));
        }
        for (name, entry) in entries {
            let path = [&path, &b"/"[..], &name].concat();
            visit(&path, entry);
            if entry.kind == Kind::Directory && entered.insert(entry.ino) {
                unvisited.push((path, entry.ino, 0));
            }
        }
    }
    Ok(())
}

/// Names are any bytes. Control characters, backslashes and whatever is not UTF-8 are escaped,
/// so that a name cannot forge a line or command a terminal.
fn printable(name: &[u8]) -> String {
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
