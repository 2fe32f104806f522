//! Checks the metadata against itself and the segments, and names the files that have lost bytes.

use std::collections::{BTreeMap, BTreeSet, btree_map};
use std::ops::Range;

use crate::fs::{Fs, FsResult};
use crate::meta::{Entry, Extent, Ino, Kind, Map, MetaResult, Reference};
use crate::rack::SegmentId;

const BATCH: usize = 4096;
const MAX_ERRORS: usize = 100;

/// Describes what does not add up. Each check sees one state, so users can go on working.
pub(super) fn check_metadata(fs: &Fs) -> FsResult<Vec<String>> {
    let (mut errors, mut after) = (Vec::new(), None);
    loop {
        let (found, last) = fs.meta.read(|map| check_extents(fs, map, after))?;
        errors.extend(found);
        after = last;
        if after.is_none() || errors.len() >= MAX_ERRORS {
            break;
        }
    }
    fs.for_each_segment_batch(|batch| {
        for segment in batch.iter().map(|known| known.id) {
            let (counted, named) = fs.meta.read(|map| -> MetaResult<_> {
                let named: u64 =
                    extents_in(map, segment)?.iter().map(|(_, extent)| extent.span.length).sum();
                Ok((map.live_bytes(segment)?, named))
            })?;
            if counted != named {
                errors.push(format!(
                    "segment {segment} counts {counted} live bytes, and its extents hold {named}"
                ));
            }
        }
        Ok(())
    })?;
    walk(fs, |path, _, has_inode| {
        errors.extend((!has_inode).then(|| format!("{} has no inode", printable(path))))
    })?;
    errors.truncate(MAX_ERRORS);
    Ok(errors)
}

/// Checks that the extents after `after` lie within their segments. Returns the errors and the last one checked.
fn check_extents(
    fs: &Fs,
    map: &dyn Map,
    after: Option<Reference>,
) -> MetaResult<(Vec<String>, Option<Reference>)> {
    let (extents, mut errors) = (map.all_extents(after, BATCH)?, Vec::new());
    let mut segment_bytes = BTreeMap::new();
    for (ino, Extent { start, span }) in &extents {
        if let btree_map::Entry::Vacant(unknown) = segment_bytes.entry(span.segment) {
            unknown.insert(map.layout(span.segment)?.map_or(0, |layout| layout.data_bytes()));
        }
        let is_held = span.end() <= segment_bytes[&span.segment]
            || fs.store.is_writing(span.segment)
            || map.tail(span.segment, span.end() - 1)?.is_some();
        if !is_held {
            errors.push(format!(
                "inode {} has bytes at {start} that segment {} does not hold",
                ino.0, span.segment
            ));
        }
    }
    Ok((errors, extents.last().map(|(ino, extent)| (*ino, extent.end()))))
}

fn extents_in(map: &dyn Map, segment: SegmentId) -> MetaResult<Vec<(Ino, Extent)>> {
    let mut extents = Vec::new();
    for reference in map.references(segment, None, usize::MAX)? {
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
        walk(fs, |path, entry, _| {
            paths.extend(inodes.contains(&entry.ino).then(|| printable(path)))
        })?;
    }
    paths.sort();
    Ok(paths)
}

/// Visits every name with its path, its entry, and whether its inode exists.
fn walk(fs: &Fs, mut visit: impl FnMut(&[u8], Entry, bool)) -> FsResult<()> {
    // Damaged metadata could list a directory inside itself.
    let mut entered = BTreeSet::from([Ino::ROOT]);
    let mut unvisited = vec![(Vec::new(), Ino::ROOT, 0)];
    while let Some((path, directory, after)) = unvisited.pop() {
        let entries = fs.meta.read(|map| -> MetaResult<Vec<_>> {
            let entries = map.entries(directory, after, BATCH)?;
            map.prefetch_inodes(entries.iter().map(|(_, entry)| entry.ino))?;
            entries
                .into_iter()
                .map(|(name, entry)| Ok((name, entry, map.inode(entry.ino)?.is_some())))
                .collect()
        })?;
        if let Some((_, last, _)) = entries.get(BATCH - 1) {
            unvisited.push((path.clone(), directory, last.position));
        }
        for (name, entry, has_inode) in entries {
            let path = [&path, &b"/"[..], &name].concat();
            visit(&path, entry, has_inode);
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
