//! What each record says of others. A page and the records that it names are read at one moment.

use std::collections::{BTreeMap, BTreeSet};

use super::{MAX_ERRORS, PAGE, or_malformed};
use crate::meta::engine::decode;
use crate::meta::extents::reference;
use crate::meta::keys::{self, Key, Table, successor};
use crate::meta::{Entry, Extent, Ino, Inode, Kind, Map, Meta, MetaResult, Pair, extents};
use crate::rack::SegmentId;

/// An attribute's value can be 64 KiB.
const XATTR_PAGE: usize = 256;

type Finding = MetaResult<Option<String>>;

enum Record {
    Inode(Ino, Inode),
    Name(Ino, Vec<u8>, Entry),
    Position(Ino, Vec<u8>, Entry),
    Target(Ino),
    Xattr(Ino),
    Orphan(Ino),
    Extent(Ino, Extent),
    Reference(SegmentId, Ino, u64),
}

type Parse = fn(&[u8], &[u8]) -> MetaResult<Record>;

const TABLES: [(Table, Parse); 8] = [
    (Table::Inodes, |key, value| Ok(Record::Inode(owner(key)?, decode(key, value)?))),
    (Table::Names, |key, value| {
        let ([directory], name) = keys::parse(key)?;
        Ok(Record::Name(Ino(directory), name.into(), decode(key, value)?))
    }),
    (Table::Positions, |key, value| {
        let (([directory, position], _), (ino, kind, name)) =
            (keys::parse(key)?, decode(key, value)?);
        Ok(Record::Position(Ino(directory), name, Entry { ino, kind, position }))
    }),
    (Table::Links, |key, _| owner(key).map(Record::Target)),
    (Table::Xattrs, |key, _| owner(key).map(Record::Xattr)),
    (Table::Orphans, |key, _| owner(key).map(Record::Orphan)),
    (Table::Extents, |key, value| Ok(Record::Extent(owner(key)?, extents::parse(key, value)?))),
    (Table::References, |key, _| {
        let ([segment, ino, end], _) = keys::parse(key)?;
        Ok(Record::Reference(SegmentId::from_bits(segment), Ino(ino), end))
    }),
];

pub(super) fn check(
    meta: &Meta,
    is_writing: &dyn Fn(SegmentId) -> bool,
) -> MetaResult<Vec<String>> {
    let mut errors = Vec::new();
    for (table, parse) in TABLES {
        let limit = if matches!(table, Table::Xattrs) { XATTR_PAGE } else { PAGE };
        let mut next = Some(table.key([]).to_vec());
        while let Some(from) = next.take().filter(|_| errors.len() < MAX_ERRORS) {
            let found;
            (found, next) = meta.read(|map| -> MetaResult<_> {
                let pairs = map.scan(&from..&table.key([]).after_all(), limit)?;
                let mut page = Page { map, is_writing, segment_bytes: BTreeMap::new() };
                Ok((
                    page.check(&pairs, parse)?,
                    pairs.get(limit - 1).map(|(key, _)| successor(key)),
                ))
            })?;
            errors.extend(found);
        }
    }
    Ok(errors)
}

fn owner(key: &[u8]) -> MetaResult<Ino> {
    keys::parse(key).map(|([ino], _)| Ino(ino))
}

impl Record {
    /// The keys that its check reads.
    fn related(&self) -> Vec<Key> {
        let (inode, counter) = (|ino: &Ino| Table::Inodes.key([ino.0]), Table::Counter.key([]));
        match self {
            Self::Inode(ino, Inode { kind, .. }) => {
                let target = (*kind == Kind::Symlink).then(|| Table::Links.key([ino.0]));
                [counter, Table::Orphans.key([ino.0])].into_iter().chain(target).collect()
            }
            Self::Name(directory, _, entry) => {
                let position = Table::Positions.key([directory.0, entry.position]);
                vec![inode(directory), inode(&entry.ino), position]
            }
            Self::Position(directory, name, _) => vec![Table::Names.key([directory.0]).named(name)],
            Self::Target(ino) | Self::Xattr(ino) => vec![inode(ino)],
            Self::Orphan(_) => vec![counter],
            Self::Extent(ino, extent) => {
                let layout = Table::Segments.key([extent.span.segment.to_bits()]);
                vec![inode(ino), Table::Orphans.key([ino.0]), reference(*ino, *extent), layout]
            }
            Self::Reference(_, ino, end) => vec![Table::Extents.key([ino.0, *end])],
        }
    }

    fn subject(&self) -> String {
        match self {
            Self::Inode(ino, _) | Self::Target(ino) | Self::Xattr(ino) | Self::Orphan(ino) => {
                format!("inode {}", ino.0)
            }
            Self::Name(directory, name, _) | Self::Position(directory, name, _) => {
                format!("the name \"{}\" in inode {}", name.escape_ascii(), directory.0)
            }
            Self::Extent(ino, extent) => {
                format!("the extent at {} of inode {}", extent.start, ino.0)
            }
            Self::Reference(segment, ino, _) => format!("segment {segment}, for inode {},", ino.0),
        }
    }
}

struct Page<'a> {
    map: &'a dyn Map,
    is_writing: &'a dyn Fn(SegmentId) -> bool,
    segment_bytes: BTreeMap<SegmentId, u64>,
}

/// What is wrong with a record, as the rest of a sentence about it.
type Problem = MetaResult<Option<&'static str>>;

fn first<const N: usize>(problems: [(bool, &'static str); N]) -> Problem {
    Ok(problems.into_iter().find_map(|(is_there, problem)| is_there.then_some(problem)))
}

impl Page<'_> {
    fn check(&mut self, pairs: &[Pair], parse: Parse) -> MetaResult<Vec<String>> {
        let records: Vec<_> = pairs.iter().map(|(key, value)| parse(key, value)).collect();
        let related = records.iter().flatten().flat_map(Record::related).map(|key| key.to_vec());
        self.map.prefetch(&mut BTreeSet::from_iter(related).into_iter())?;
        let findings = records.into_iter().map(|record| self.judge(&record?));
        findings.filter_map(|finding| or_malformed(finding).transpose()).collect()
    }

    fn judge(&mut self, record: &Record) -> Finding {
        let map = self.map;
        let problem = match record {
            Record::Inode(ino, _) => self.check_inode(*ino),
            Record::Name(directory, name, entry) => self.check_name(*directory, name, *entry),
            Record::Position(directory, name, entry) => first([(
                map.stored_entry(*directory, name)? != Some(*entry),
                "cannot be looked up",
            )]),
            Record::Target(ino) => {
                let is_link = map.inode(*ino)?.is_some_and(|inode| inode.kind == Kind::Symlink);
                first([(!is_link, "has a target, and is no symbolic link")])
            }
            Record::Xattr(ino) => {
                let owns = map.inode(*ino)?.is_some_and(|inode| inode.may_have_xattrs);
                first([(!owns, "has attributes, and is gone or does not know of them")])
            }
            Record::Orphan(ino) => first([(!self.is_given_out(*ino)?, "is past the counter")]),
            Record::Extent(ino, extent) => self.check_extent(*ino, *extent),
            Record::Reference(segment, ino, end) => {
                let held = map.extent((*ino, *end))?.map(|extent| extent.span.segment);
                first([(held != Some(*segment), "refers to an extent that is not in it")])
            }
        };
        Ok(problem?.map(|problem| format!("{} {problem}", record.subject())))
    }

    fn check_inode(&self, ino: Ino) -> Problem {
        let Some(inode) = self.map.inode(ino)? else { return Ok(None) };
        let is_orphan = self.map.done_with(ino)?.is_some();
        let is_wrong = |target: Vec<u8>| target.len() as u64 != self.map.stored_length(inode.size);
        let lacks_target = inode.kind == Kind::Symlink
            && self.map.get(&Table::Links.key([ino.0]))?.is_none_or(is_wrong);
        first([
            (!self.is_given_out(ino)?, "is past the counter"),
            (inode.links == 0 && !is_orphan, "has no links, and is not listed as an orphan"),
            (inode.links > 0 && is_orphan, "has links, and is listed as an orphan"),
            (inode.kind == Kind::Directory && inode.links == 1, "is a directory with one link"),
            (lacks_target, "is a symbolic link with no target of its size"),
        ])
    }

    fn check_name(&self, directory: Ino, name: &[u8], entry: Entry) -> Problem {
        let is_live = |inode: &Inode| inode.kind == Kind::Directory && inode.links > 0;
        let Some(holder) = self.map.inode(directory)?.filter(is_live) else {
            return Ok(Some("is in no directory"));
        };
        let Some(inode) = self.map.inode(entry.ino)? else { return Ok(Some("has no inode")) };
        let listed: Option<(Ino, Kind, Vec<u8>)> =
            self.map.load(&Table::Positions.key([directory.0, entry.position]))?;
        let is_astray = inode.kind == Kind::Directory && inode.parent != Some(directory);
        first([
            (listed != Some((entry.ino, entry.kind, name.into())), "is not at its position"),
            (entry.position > holder.last_position, "has a position that it has not given out"),
            (inode.kind != entry.kind, "is of another kind than its inode"),
            (is_astray, "is of a directory that names another parent"),
        ])
    }

    fn check_extent(&mut self, ino: Ino, extent: Extent) -> Problem {
        let map = self.map;
        let (is_owned, size) = match map.inode(ino)? {
            Some(inode) => (inode.kind == Kind::File, inode.size),
            None => match ino.forwarded_segment() {
                Some(segment) => (map.has_forwards(segment)?, u64::MAX),
                // An orphan's inode is deleted before its extents.
                None => (map.done_with(ino)?.is_some(), u64::MAX),
            },
        };
        let following = successor(&Table::Extents.key([ino.0, extent.end()]));
        let next = map.scan(&following..&Table::Extents.key([ino.0]).after_all(), 1)?.pop();
        let next = next.map(|(key, value)| extents::parse(&key, &value)).transpose()?;
        first([
            (!is_owned, "belongs to no file"),
            (next.is_some_and(|next| next.start < extent.end()), "overlaps the next"),
            (extent.end() > size, "goes on past its size"),
            (map.get(&reference(ino, extent))?.is_none(), "has no reference in its segment"),
            (!self.is_held(extent)?, "has bytes that its segment does not hold"),
        ])
    }

    fn is_held(&mut self, extent: Extent) -> MetaResult<bool> {
        let stayed = self.map.resolve(vec![extent])?.into_iter().map(|part| part.span);
        let last = stayed.rev().find(|span| span.segment == extent.span.segment);
        // Forwards are extents, and are checked by themselves.
        let Some(span) = last else { return Ok(true) };
        let bytes = match self.segment_bytes.get(&span.segment) {
            Some(&bytes) => bytes,
            None => self.map.layout(span.segment)?.map_or(0, |layout| layout.held_bytes()),
        };
        self.segment_bytes.insert(span.segment, bytes);
        Ok(span.end() <= bytes
            || (self.is_writing)(span.segment)
            || self.map.tail(span.segment, span.end() - 1)?.is_some())
    }

    fn is_given_out(&self, ino: Ino) -> MetaResult<bool> {
        Ok(ino < self.map.first_unreserved()?)
    }
}
