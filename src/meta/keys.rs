//! The keys of the map: a table's letter, then numbers, then perhaps a name.
//!
//! A number is a byte that gives its length, then its big-endian bytes without leading zeros.
//! That is short, and sorts as numbers do.

use std::ops::Deref;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::engine::{decode, malformed};
use super::{Map, MetaResult, Pair};
use crate::encoding;

/// The capitals of the tables that snapshots see are taken too, by their earlier versions.
#[derive(Clone, Copy)]
#[repr(u8)]
pub(super) enum Table {
    /// snapshot and part, a key → nothing: that key has a version under that snapshot
    Changes = b'J',
    /// snapshot → nothing: it is deleted, and its versions have yet to be looked at
    Deleted = b'D',
    /// segment → nothing: some of its bytes are forwarded
    Forwarded = b'F',
    /// name → snapshot
    SnapshotNames = b'V',
    /// part → the bytes that only snapshots hold
    SnapshotTotals = b'Y',
    /// → the mounts that may have files open
    Attendants = b'a',
    /// segment, end of the slice in the segment → its length, and who holds it
    Slices = b'b',
    /// → the next unused inode number
    Counter = b'c',
    /// segment, salt, tag → the nodes that have yet to delete their shards of it
    Tombstones = b'd',
    /// inode, end of the extent in the file → span
    Extents = b'e',
    /// inode → the locks on it
    Locks = b'f',
    /// list, segment → nothing
    Lists = b'g',
    /// author, 0 for an ancestor or 1 for one that was adopted → the serial of its last stamp
    Authors = b'h',
    /// inode → inode
    Inodes = b'i',
    /// → the newest snapshot
    Newest = b'j',
    /// name → what a background job wants to remember
    Notes = b'k',
    /// inode → a symbolic link's target
    Links = b'l',
    /// segment, salt, tag → the node that a shard is being moved to, and by which mount
    Moves = b'm',
    /// directory, name → entry
    Names = b'n',
    /// inode without a name → nothing, or the mounts that are done with it
    Orphans = b'o',
    /// directory, position → inode, kind, name
    Positions = b'p',
    /// segment, salt, tag → since when its shards are known to be named by nothing
    Unclaimed = b'q',
    /// segment, inode, end of the extent in the file → nothing
    References = b'r',
    /// segment → layout
    Segments = b's',
    /// segment, end of the tail in the segment → bytes
    Tails = b't',
    /// segment → its summary
    Summaries = b'u',
    /// snapshot → its name and time
    Snapshots = b'v',
    /// mount → how many of its deferred writes are applied
    Published = b'w',
    /// inode, name → value
    Xattrs = b'x',
    /// part → the sums of its segments' summaries
    Totals = b'y',
    /// 0, rack, position, or 1, shape → the closed segments on that node, or of that shape
    Holdings = b'z',
}

#[derive(Clone)]
pub(super) struct Key(Vec<u8>);

impl Table {
    pub fn key<const N: usize>(self, numbers: [u64; N]) -> Key {
        let mut key = Vec::with_capacity(1 + 9 * N);
        key.push(self as u8);
        for number in numbers {
            let digits = &number.to_be_bytes()[number.leading_zeros() as usize / 8..];
            key.push(digits.len() as u8);
            key.extend(digits);
        }
        Key(key)
    }
}

impl Key {
    pub fn named(mut self, name: &[u8]) -> Self {
        self.0.extend(name);
        self
    }

    /// The first key after all that start with this one.
    pub fn after_all(&self) -> Self {
        let mut key = self.0.clone();
        while key.pop_if(|byte| *byte == u8::MAX).is_some() {}
        if let Some(last) = key.last_mut() {
            *last += 1;
        }
        Self(key)
    }
}

impl Deref for Key {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl dyn Map + '_ {
    pub(super) fn load<T: DeserializeOwned>(&self, key: &Key) -> MetaResult<Option<T>> {
        self.get(key)?.map(|value| decode(key, &value)).transpose()
    }

    pub(super) fn save(&mut self, key: &Key, value: &impl Serialize) {
        self.put(key, &encoding::encode(value));
    }

    /// Up to `limit` pairs from the key `from` on, among those that start with `prefix`.
    pub(super) fn scan_under(
        &self,
        prefix: &Key,
        from: &Key,
        limit: usize,
    ) -> MetaResult<Vec<Pair>> {
        self.scan(from..&prefix.after_all(), limit)
    }
}

/// The very next key.
pub(super) fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

/// A key's table and, if it has one, its first number.
pub(super) fn family(key: &[u8]) -> Key {
    Key(key[..family_bytes(key)].to_vec())
}

pub(super) fn family_bytes(key: &[u8]) -> usize {
    let digits = key.get(1).filter(|&&digits| digits <= 8);
    let numbered = digits.and_then(|&digits| key.get(..2 + usize::from(digits)));
    numbered.or(key.get(..1)).unwrap_or_default().len()
}

/// Splits a key into its numbers and its name.
pub(super) fn parse<const N: usize>(key: &[u8]) -> MetaResult<([u64; N], &[u8])> {
    let split = || {
        let (mut numbers, mut rest) = ([0; N], key.get(1..)?);
        for number in &mut numbers {
            let length = usize::from(*rest.split_off_first().filter(|&&length| length <= 8)?);
            // With a leading zero it would sort out of place, and a scan could go round in circles.
            let digits = rest.split_off(..length).filter(|digits| !digits.starts_with(&[0]))?;
            *number = digits.iter().fold(0, |high, &low| high << 8 | u64::from(low));
        }
        Some((numbers, rest))
    };
    split().ok_or_else(|| malformed(key))
}

#[test]
fn a_number_with_a_leading_zero_is_refused() {
    assert!(parse::<1>(b"r\x01\x05").is_ok() && parse::<1>(b"r\x02\x00\x05").is_err());
}

#[test]
fn keys_sort_as_their_numbers_do_and_parse_back() {
    let numbers = [0, 1, 255, 256, 65535, 1 << 32, u64::MAX];
    let keys = numbers.map(|number| Table::Names.key([number]));
    for (index, key) in keys.iter().enumerate() {
        let named = key.clone().named(b"\xff\xff");
        assert_eq!(parse(&named).unwrap(), ([numbers[index]], &b"\xff\xff"[..]));
        assert!(*named < *key.after_all());
        assert!(keys.get(index + 1).is_none_or(|next| *key.after_all() <= **next));
    }
}
