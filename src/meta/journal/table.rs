//! The map in memory, which remembers the keys that have changed since the last commit.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::collections::{BTreeSet, HashSet};
use std::ops::{Bound, Range};

use crate::meta::{Map, MetaResult, Pair};

/// A key and its value in one allocation, as there are millions: the key's length in two
/// bytes, the key, the value.
struct Record(Box<[u8]>);

pub(super) type Keys = HashSet<Box<[u8]>>;

#[derive(Default)]
pub(in crate::meta) struct Table {
    records: BTreeSet<Record>,
    /// About the size of a snapshot.
    pub live_bytes: u64,
    pub(super) changed: Keys,
    /// How many transactions have changed something, and how many of them are committed.
    pub transactions: u64,
    pub durable_transactions: u64,
    /// What each key held before the running transaction changed it.
    undo: Vec<(Box<[u8]>, Option<Record>)>,
}

impl Record {
    fn new(key: &[u8], value: &[u8]) -> Self {
        Self([&(key.len() as u16).to_le_bytes(), key, value].concat().into())
    }

    fn split(&self) -> (&[u8], &[u8]) {
        self.0[2..].split_at(u16::from_le_bytes([self.0[0], self.0[1]]).into())
    }

    fn stored_bytes(&self) -> u64 {
        self.0.len() as u64 + 1
    }
}

impl Borrow<[u8]> for Record {
    fn borrow(&self) -> &[u8] {
        self.split().0
    }
}

impl Ord for Record {
    fn cmp(&self, other: &Self) -> Ordering {
        self.split().0.cmp(other.split().0)
    }
}

impl PartialOrd for Record {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Record {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Record {}

/// Collects a snapshot's records. Building a tree from sorted records is much faster than
/// inserting them.
#[derive(Default)]
pub(in crate::meta) struct Builder(Vec<Record>);

impl Builder {
    pub fn add(&mut self, key: &[u8], value: &[u8]) {
        self.0.push(Record::new(key, value));
    }

    pub fn build(self) -> Table {
        let live_bytes = self.0.iter().map(Record::stored_bytes).sum();
        Table { records: self.0.into_iter().collect(), live_bytes, ..Table::default() }
    }
}

impl Table {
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
        self.records.get(key).map(|record| record.split().1)
    }

    pub fn pairs_after(&self, key: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.records.range::<[u8], _>((Bound::Excluded(key), Bound::Unbounded)).map(Record::split)
    }

    /// Applies a change that is in the journal already.
    pub fn replay(&mut self, key: &[u8], value: Option<&[u8]>) {
        self.exchange(key, value.map(|value| Record::new(key, value)));
    }

    /// Runs `work`, and returns the keys that it changed; or undoes it, if it returns false.
    pub fn transact(&mut self, work: impl FnOnce(&mut dyn Map) -> bool) -> Vec<Box<[u8]>> {
        let keep = work(self);
        let undo = std::mem::take(&mut self.undo);
        if keep {
            return undo.into_iter().map(|(key, _)| key).collect();
        }
        undo.into_iter().rev().for_each(|(key, record)| drop(self.exchange(&key, record)));
        Vec::new()
    }

    fn exchange(&mut self, key: &[u8], record: Option<Record>) -> Option<Record> {
        self.live_bytes += record.as_ref().map_or(0, Record::stored_bytes);
        let old = match record {
            Some(record) => self.records.replace(record),
            None => self.records.take(key),
        };
        self.live_bytes -= old.as_ref().map_or(0, Record::stored_bytes);
        old
    }
}

impl Map for Table {
    fn get(&self, key: &[u8]) -> MetaResult<Option<Vec<u8>>> {
        Ok(self.value(key).map(<[u8]>::to_vec))
    }

    fn scan(&self, range: Range<&[u8]>, limit: usize) -> MetaResult<Vec<Pair>> {
        let records =
            self.records.range::<[u8], _>((Bound::Included(range.start), Bound::Unbounded));
        let pairs = records.map(Record::split).take_while(|(key, _)| *key < range.end).take(limit);
        Ok(pairs.map(|(key, value)| (key.to_vec(), value.to_vec())).collect())
    }

    fn put(&mut self, key: &[u8], value: &[u8]) {
        let old = self.exchange(key, Some(Record::new(key, value)));
        self.undo.push((key.into(), old));
    }

    fn delete(&mut self, key: &[u8]) {
        if let Some(old) = self.exchange(key, None) {
            self.undo.push((key.into(), Some(old)));
        }
    }
}
