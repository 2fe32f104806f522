//! The records of what keys held before, and the index of them by snapshot.
//!
//! A version's key is that of its record with a capital letter, then an end mark and the snapshot's
//! number. Zeros after the inode's number are escaped, so versions sort as their records do.

use std::ops::Range;

use super::{SnapshotId, parse_id};
use crate::meta::engine::malformed;
use crate::meta::keys::{self, Key, Table, family, family_bytes};
use crate::meta::slices::Holder;
use crate::meta::{Extent, Ino, Map, MetaResult, Reference, extents};

/// Those that snapshots see. Each key starts with an inode.
pub(in crate::meta) const SAVED_TABLES: [Table; 6] =
    [Table::Extents, Table::Inodes, Table::Links, Table::Names, Table::Positions, Table::Xattrs];
const END_MARK: [u8; 2] = [0, 0];
/// A snapshot's index is in parts, so that mounts seldom wait for the same lock.
const PARTS: u64 = 64;

pub(in crate::meta) struct Version {
    pub key: Vec<u8>,
    /// The newest snapshot when the key was changed.
    pub id: SnapshotId,
    pub value: Option<Vec<u8>>,
}

/// The inode that a key belongs to, if snapshots see it.
pub(super) fn owner(key: &[u8]) -> Option<Ino> {
    SAVED_TABLES.iter().find(|&&table| key.first() == Some(&(table as u8)))?;
    keys::parse(key).ok().map(|([ino], _)| Ino(ino)).filter(|&ino| ino < Ino::END)
}

/// Comes before the versions of this key and of later ones, and after those of earlier ones.
fn bound(key: &[u8]) -> Vec<u8> {
    let (family, rest) = key.split_at(family_bytes(key));
    // With room for the rest of a version's key.
    let mut bound = Vec::with_capacity(key.len() + END_MARK.len() + size_of::<SnapshotId>());
    bound.extend_from_slice(family);
    for &byte in rest {
        bound.push(byte);
        if byte == 0 {
            bound.push(u8::MAX);
        }
    }
    bound[..1].make_ascii_uppercase();
    bound
}

/// Where the index of a snapshot starts.
pub(super) fn index_of(id: SnapshotId) -> Key {
    Table::Changes.key([u64::from(id.0) * PARTS])
}

impl Version {
    pub fn parse(stored: &[u8], value: &[u8]) -> MetaResult<Self> {
        let parse = || {
            let (rest, id) = stored.split_last_chunk()?;
            let mut key = family(rest).to_vec();
            let mut rest = rest.strip_suffix(&END_MARK)?.get(key.len()..)?.iter();
            while let Some(&byte) = rest.next() {
                key.push(byte);
                (byte != 0 || rest.next() == Some(&u8::MAX)).then_some(())?;
            }
            key.first_mut()?.make_ascii_lowercase();
            let value = match value {
                [0] => None,
                _ => Some(value.strip_prefix(&[1])?.to_vec()),
            };
            owner(&key).map(|_| Self { key, id: SnapshotId(u32::from_be_bytes(*id)), value })
        };
        parse().ok_or_else(|| malformed(stored))
    }

    /// The key and the snapshot that an entry of the index names.
    pub fn parse_index(entry: &[u8]) -> MetaResult<(&[u8], SnapshotId)> {
        let ([number], key) = keys::parse(entry)?;
        owner(key).ok_or_else(|| malformed(entry))?;
        Ok((key, parse_id(entry, number / PARTS)?))
    }

    pub fn index_entry(&self) -> Key {
        let part = owner(&self.key).map_or(0, |ino| ino.0 % PARTS);
        Table::Changes.key([u64::from(self.id.0) * PARTS + part]).named(&self.key)
    }

    pub fn stored_key(key: &[u8], id: SnapshotId) -> Vec<u8> {
        let mut stored = bound(key);
        stored.extend(END_MARK);
        stored.extend(id.0.to_be_bytes());
        stored
    }

    pub fn extent(&self) -> MetaResult<Option<Extent>> {
        let value = self.value.as_ref().filter(|_| self.key[0] == Table::Extents as u8);
        value.map(|value| extents::parse(&self.key, value)).transpose()
    }
}

impl dyn Map + '_ {
    /// Up to `limit` versions of a key, from the one that the snapshot `from` sees.
    pub(super) fn versions(
        &self,
        key: &[u8],
        from: SnapshotId,
        limit: usize,
    ) -> MetaResult<Vec<Version>> {
        self.scan_versions(
            &Version::stored_key(key, from)..&Version::stored_key(key, SnapshotId(u32::MAX)),
            limit,
        )
    }

    /// Up to `limit` versions of a range of one inode's keys.
    pub(super) fn versions_in(
        &self,
        range: Range<&[u8]>,
        limit: usize,
    ) -> MetaResult<Vec<Version>> {
        let start = bound(range.start);
        let is_inside = range.end.starts_with(&family(range.start));
        let end = if is_inside { bound(range.end) } else { family(&start).after_all().to_vec() };
        self.scan_versions(&start..&end, limit)
    }

    fn scan_versions(&self, range: Range<&[u8]>, limit: usize) -> MetaResult<Vec<Version>> {
        self.scan(range, limit)?.iter().map(|(key, value)| Version::parse(key, value)).collect()
    }

    pub(super) fn save_version(&mut self, version: &Version) -> MetaResult<()> {
        let value = version.value.as_ref().map(|value| [&[1], &value[..]].concat());
        self.put(&Version::stored_key(&version.key, version.id), value.as_deref().unwrap_or(&[0]));
        self.put(&version.index_entry(), &[]);
        version.extent()?.map_or(Ok(()), |extent| self.hold(extent.span, Holder::Snapshot))
    }

    pub(super) fn delete_version(&mut self, version: &Version) -> MetaResult<()> {
        self.delete(&Version::stored_key(&version.key, version.id));
        self.delete(&version.index_entry());
        version.extent()?.map_or(Ok(()), |extent| self.release(extent.span, Holder::Snapshot))
    }

    /// Whether a snapshot sees a file's extent as it is, so that a change would have to save it.
    pub fn is_in_snapshot(&self, (ino, end): Reference) -> MetaResult<bool> {
        match self.newest()?.filter(|newest| ino < newest.inodes_end) {
            Some(newest) => {
                Ok(self.versions(&Table::Extents.key([ino.0, end]), newest.id, 1)?.is_empty())
            }
            None => Ok(false),
        }
    }
}

#[test]
fn versions_sort_as_their_keys_do_and_parse_back() {
    let names: [&[u8]; 7] = [b"", b"\0", b"\0\0", b"\0\xff", b"\x01", b"a", b"a\0"];
    let mut last = Vec::new();
    for key in names.map(|name| Table::Xattrs.key([256]).named(name)) {
        assert!(last < bound(&key));
        for id in [1, 256, 1 << 21].map(SnapshotId) {
            let stored = Version::stored_key(&key, id);
            let version = Version::parse(&stored, &[0]).unwrap();
            assert!(
                last < stored && bound(&key) < stored && (&*version.key, version.id) == (&key, id)
            );
            last = stored;
        }
    }
}
