//! The layer that hides names, link targets and attributes in an encrypted pool.
//!
//! Hidden text is tied to its table and its inode, so it means nothing anywhere else. Records keep
//! their shape, so whatever copies, checks or deletes them needs no key.

use std::borrow::Cow;
use std::ops::Range;

use super::keys::Table;
use super::{Ino, Map, Meta, MetaError, MetaResult, Pair};
use crate::crypto::{Access, KeyError, Keyring, Keys};
use crate::store::StoreError;

/// The name of the note.
pub(super) const KEYRING: &str = "keyring";

/// Where a text belongs.
#[derive(Clone, Copy)]
pub(super) enum Spot<'a> {
    /// In this directory.
    Name(Ino),
    Target(Ino),
    XattrName(Ino),
    XattrValue(Ino, &'a [u8]),
}

impl Spot<'_> {
    fn with_headers<T>(self, work: impl FnOnce(&[&[u8]]) -> T) -> T {
        match self {
            Self::Name(ino) => work(&[&Table::Names.key([ino.0])]),
            Self::Target(ino) => work(&[&Table::Links.key([ino.0])]),
            Self::XattrName(ino) => work(&[&Table::Xattrs.key([ino.0])]),
            Self::XattrValue(ino, name) => work(&[&Table::Xattrs.key([ino.0]), name]),
        }
    }
}

impl dyn Map + '_ {
    /// Without the key it is empty, which no stored name is.
    pub(super) fn hide<'a>(&self, spot: Spot<'_>, text: &'a [u8]) -> Cow<'a, [u8]> {
        match self.access() {
            Access::Clear => text.into(),
            Access::Locked => Cow::default(),
            Access::Keys(keys) => spot.with_headers(|place| keys.hide(place, text)).into(),
        }
    }

    pub(super) fn reveal(&self, spot: Spot<'_>, stored: Vec<u8>) -> MetaResult<Vec<u8>> {
        let keys = match self.access() {
            Access::Clear => return Ok(stored),
            Access::Locked => return Err(KeyError::Locked.into()),
            Access::Keys(keys) => keys,
        };
        let (Spot::Name(ino) | Spot::Target(ino) | Spot::XattrName(ino) | Spot::XattrValue(ino, _)) =
            spot;
        spot.with_headers(|place| keys.reveal(place, &stored)).ok_or_else(|| {
            MetaError::Inconsistent(format!("encrypted text of inode {} was altered", ino.0))
        })
    }

    /// How long a text of this length is, as it is stored.
    pub(super) fn stored_length(&self, length: u64) -> u64 {
        if self.access().is_clear() { length } else { Keys::hidden_length(length) }
    }

    pub fn keyring(&self) -> MetaResult<Option<Keyring>> {
        self.note(KEYRING)
    }
}

impl Meta {
    /// Replaces the keyring, and leaves no copy of the old one in the journals in reach.
    pub fn replace_keyring(&self, old: &Keyring, new: &Keyring) -> MetaResult<()> {
        self.write(|map| {
            if map.keyring()?.as_ref() != Some(old) {
                let reason = "another command has just changed the ways in; run this again";
                return Err(MetaError::from(KeyError::Refused(reason.into())));
            }
            map.put_note(KEYRING, new);
            Ok(())
        })?;
        self.note_change();
        self.erase_dead_records()
    }
}

impl From<KeyError> for MetaError {
    fn from(error: KeyError) -> Self {
        StoreError::Key(error).into()
    }
}

struct Veiled<'a> {
    map: Lent<'a>,
    access: Access<'a>,
}

enum Lent<'a> {
    ToRead(&'a dyn Map),
    ToChange(&'a mut dyn Map),
}

/// Runs `work` under this layer, if the pool needs it.
pub(super) fn reading<T>(map: &dyn Map, access: Access<'_>, work: impl FnOnce(&dyn Map) -> T) -> T {
    if access.is_clear() { work(map) } else { work(&Veiled { map: Lent::ToRead(map), access }) }
}

pub(super) fn changing<T>(
    map: &mut dyn Map,
    access: Access<'_>,
    work: impl FnOnce(&mut dyn Map) -> T,
) -> T {
    if access.is_clear() {
        work(map)
    } else {
        work(&mut Veiled { map: Lent::ToChange(map), access })
    }
}

impl Veiled<'_> {
    fn stored(&self) -> &dyn Map {
        match &self.map {
            Lent::ToRead(map) => *map,
            Lent::ToChange(map) => *map,
        }
    }

    fn stored_mut(&mut self) -> &mut dyn Map {
        match &mut self.map {
            Lent::ToRead(_) => unreachable!("that is lent on only for reading"),
            Lent::ToChange(map) => *map,
        }
    }
}

impl Map for Veiled<'_> {
    fn get(&self, key: &[u8]) -> MetaResult<Option<Vec<u8>>> {
        self.stored().get(key)
    }

    fn scan(&self, range: Range<&[u8]>, limit: usize) -> MetaResult<Vec<Pair>> {
        self.stored().scan(range, limit)
    }

    fn prefetch(&self, keys: &mut dyn Iterator<Item = Vec<u8>>) -> MetaResult<()> {
        self.stored().prefetch(keys)
    }

    fn put(&mut self, key: &[u8], value: &[u8]) {
        self.stored_mut().put(key, value);
    }

    fn delete(&mut self, key: &[u8]) {
        self.stored_mut().delete(key);
    }

    fn access(&self) -> Access<'_> {
        self.access
    }
}
