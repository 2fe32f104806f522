//! What the mounts of a pool tell each other. A mount is named by its epoch, and what a dead
//! one has left here counts for nothing.

use serde::{Deserialize, Serialize};

use super::engine::decode;
use super::keys::{self, Table};
use super::{Ino, Map, MetaResult};
use crate::rack::Epoch;

/// A lock on the bytes from `first` to `last` of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Lock {
    pub mount: Epoch,
    /// The kernel's name for the process or open file that holds it.
    pub owner: u64,
    pub pid: u32,
    pub first: u64,
    pub last: u64,
    pub is_exclusive: bool,
}

impl dyn Map + '_ {
    pub fn locks(&self, ino: Ino) -> MetaResult<Vec<Lock>> {
        Ok(self.load(&Table::Locks.key([ino.0]))?.unwrap_or_default())
    }

    pub fn put_locks(&mut self, ino: Ino, locks: &[Lock]) {
        let key = Table::Locks.key([ino.0]);
        if locks.is_empty() { self.delete(&key) } else { self.save(&key, &locks) }
    }

    /// The mounts that may have files open.
    pub fn attendants(&self) -> MetaResult<Vec<Epoch>> {
        Ok(self.load(&Table::Attendants.key([]))?.unwrap_or_default())
    }

    pub fn put_attendants(&mut self, mounts: &[Epoch]) {
        self.save(&Table::Attendants.key([]), &mounts);
    }

    /// The mounts that have no more use for an orphan; `None` if it is no orphan.
    pub fn done_with(&self, ino: Ino) -> MetaResult<Option<Vec<Epoch>>> {
        let key = Table::Orphans.key([ino.0]);
        self.get(&key)?.map(|value| parse_mounts(&key, &value)).transpose()
    }

    pub fn put_done_with(&mut self, ino: Ino, mounts: &[Epoch]) {
        self.save(&Table::Orphans.key([ino.0]), &mounts);
    }

    /// Up to `limit` orphans after `after`, each with the mounts that have no more use for it.
    pub fn orphans_after(&self, after: Ino, limit: usize) -> MetaResult<Vec<(Ino, Vec<Epoch>)>> {
        let from = Table::Orphans.key([after.0]).after_all();
        let pairs = self.scan_under(&Table::Orphans.key([]), &from, limit)?;
        pairs
            .iter()
            .map(|(key, value)| Ok((Ino(keys::parse::<1>(key)?.0[0]), parse_mounts(key, value)?)))
            .collect()
    }

    /// How many of a mount's deferred writes have been applied.
    pub fn published(&self, mount: Epoch) -> MetaResult<u64> {
        Ok(self.load(&Table::Published.key([mount.0.into()]))?.unwrap_or(0))
    }

    pub fn put_published(&mut self, mount: Epoch, count: Option<u64>) {
        let key = Table::Published.key([mount.0.into()]);
        match count {
            Some(count) => self.save(&key, &count),
            None => self.delete(&key),
        }
    }
}

fn parse_mounts(key: &[u8], value: &[u8]) -> MetaResult<Vec<Epoch>> {
    if value.is_empty() { Ok(Vec::new()) } else { decode(key, value) }
}
