//! The map in memory, which remembers the keys that have changed since the last commit.

use std::collections::HashSet;
use std::ops::Range;

use super::records::{Loader, Records};
use crate::meta::{Map, MetaResult, Pair};

type Key = Box<[u8]>;
pub(super) type Keys = HashSet<Key>;

#[derive(Default)]
pub(in crate::meta) struct Table {
    records: Records,
    pub(super) changed: Keys,
    /// How many transactions have changed something, and how many of them are committed.
    pub transactions: u64,
    pub durable_transactions: u64,
    /// What each key held before the running transaction changed it.
    undo: Vec<(Key, Option<Vec<u8>>)>,
}

/// Collects a snapshot's records, which is fastest if they come sorted.
#[derive(Default)]
pub(in crate::meta) struct Builder(Loader);

impl Builder {
    pub fn add(&mut self, key: &[u8], value: &[u8]) {
        self.0.add(key, value);
    }

    pub fn build(self) -> Table {
        Table { records: self.0.finish(), ..Table::default() }
    }
}

impl Table {
    /// About the size of a snapshot.
    pub fn live_bytes(&self) -> u64 {
        self.records.live_bytes()
    }

    /// Whether it is more than a copy of a database.
    pub fn is_live(&self) -> bool {
        matches!((self as &dyn Map).copied_at(), Ok(None))
    }

    /// Changes records that are in no journal yet.
    pub fn amend(&mut self, amend: impl FnOnce(&mut dyn Map) -> MetaResult<()>) -> MetaResult<()> {
        let amended = amend(self);
        self.undo.clear();
        amended
    }

    pub fn value(&self, key: &[u8]) -> Option<&[u8]> {
        self.records.get(key)
    }

    pub fn pairs_after(&self, key: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.records.starting_at(key).skip_while(move |(first, _)| *first == key)
    }

    /// Applies a change that is in the journal already.
    pub fn replay(&mut self, key: &[u8], value: Option<&[u8]>) {
        self.records.set(key, value);
    }

    /// Runs `work`, and returns the keys that it changed; or undoes it, if it returns false.
    pub fn transact(&mut self, work: impl FnOnce(&mut dyn Map) -> bool) -> Vec<Key> {
        let keep = work(self);
        let undo = std::mem::take(&mut self.undo);
        if keep {
            return undo.into_iter().map(|(key, _)| key).collect();
        }
        undo.into_iter().rev().for_each(|(key, old)| self.replay(&key, old.as_deref()));
        Vec::new()
    }
}

impl Map for Table {
    fn get(&self, key: &[u8]) -> MetaResult<Option<Vec<u8>>> {
        Ok(self.value(key).map(<[u8]>::to_vec))
    }

    fn scan(&self, range: Range<&[u8]>, limit: usize) -> MetaResult<Vec<Pair>> {
        let records = self.records.starting_at(range.start);
        let pairs = records.take_while(|(key, _)| *key < range.end).take(limit);
        Ok(pairs.map(|(key, value)| (key.to_vec(), value.to_vec())).collect())
    }

    fn put(&mut self, key: &[u8], value: &[u8]) {
        let old = self.records.set(key, Some(value));
        self.undo.push((key.into(), old));
    }

    fn delete(&mut self, key: &[u8]) {
        if let Some(old) = self.records.set(key, None) {
            self.undo.push((key.into(), Some(old)));
        }
    }
}
