//! The map as a transaction changes it: what a snapshot sees is saved before it is changed.

use std::ops::Range;

use super::versions::{Version, owner};
use super::{Horizon, SnapshotError};
use crate::meta::keys::{Table, successor};
use crate::meta::{Map, MetaError, MetaResult, Pair};

struct Preserving<'a> {
    live: &'a mut dyn Map,
    has_room: &'a dyn Fn() -> bool,
    /// Read at the first change that may need it.
    newest: Option<Option<Horizon>>,
    /// A change cannot fail, so the transaction does.
    error: Option<MetaError>,
}

/// Runs `work` under this layer. Without room, not even a deletion may change what a snapshot
/// sees: the metadata would grow until no snapshot could be deleted.
pub(in crate::meta) fn preserving<T, E: From<MetaError>>(
    live: &mut dyn Map,
    has_room: &dyn Fn() -> bool,
    work: impl FnOnce(&mut dyn Map) -> Result<T, E>,
) -> Result<T, E> {
    let mut map = Preserving { live, has_room, newest: None, error: None };
    let result = work(&mut map);
    map.error.map_or(result, |error| Err(error.into()))
}

impl Preserving<'_> {
    fn before_change(&mut self, key: &[u8], new: Option<&[u8]>) {
        if self.error.is_none() {
            self.error = self.preserve(key, new).err();
        }
    }

    fn preserve(&mut self, key: &[u8], new: Option<&[u8]>) -> MetaResult<()> {
        let (Some(ino), live) = (owner(key), &mut *self.live) else { return Ok(()) };
        let newest = match self.newest {
            Some(newest) => newest,
            None => *self.newest.insert(live.newest()?),
        };
        let Some(Horizon { id, .. }) = newest.filter(|newest| ino < newest.inodes_end) else {
            return Ok(());
        };
        // An inode changes again and again, and a database has single keys at hand.
        if key[0] == Table::Inodes as u8
            && new.is_some()
            && live.get(&Version::stored_key(key, id))?.is_some()
        {
            return Ok(());
        }
        match &live.versions(key, id, 2)?[..] {
            [] => {}
            // It has come and gone, and no snapshot need know.
            [only @ Version { value: None, .. }] if new.is_none() => {
                return live.delete_version(only);
            }
            _ => return Ok(()),
        }
        let value = if new.is_some() { old_value(live, key) } else { live.get(key) }?;
        if value.as_deref() == new {
            return Ok(());
        }
        if value.is_some() && !(self.has_room)() {
            return Err(SnapshotError::NoRoom.into());
        }
        live.save_version(&Version { key: key.into(), id, value })
    }
}

/// A key that is put and was not read is mostly new. A database presumes that of a range, and so
/// spares a round trip.
fn old_value(live: &dyn Map, key: &[u8]) -> MetaResult<Option<Vec<u8>>> {
    let found = live.scan(key..&successor(key), 2)?.pop();
    Ok(found.map(|(_, value)| value))
}

impl Map for Preserving<'_> {
    fn get(&self, key: &[u8]) -> MetaResult<Option<Vec<u8>>> {
        self.live.get(key)
    }

    fn scan(&self, range: Range<&[u8]>, limit: usize) -> MetaResult<Vec<Pair>> {
        self.live.scan(range, limit)
    }

    fn prefetch(&self, keys: &mut dyn Iterator<Item = Vec<u8>>) -> MetaResult<()> {
        self.live.prefetch(keys)
    }

    fn put(&mut self, key: &[u8], value: &[u8]) {
        self.before_change(key, Some(value));
        self.live.put(key, value);
    }

    fn delete(&mut self, key: &[u8]) {
        self.before_change(key, None);
        self.live.delete(key);
    }
}
