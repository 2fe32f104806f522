//! The map in memory, which remembers the keys that have changed since the last commit.

use std::collections::HashSet;
use std::ops::Range;

use super::records::{Loader, Records};
use crate::meta::draft::Changes;
use crate::meta::{Draft, Map, MetaResult, Pair};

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
    /// While a commit waits for its data: what the keys that have changed since held at its cut.
    pub(super) at_cut: Option<Changes>,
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
    pub fn amend<T>(&mut self, amend: impl FnOnce(&mut dyn Map) -> MetaResult<T>) -> MetaResult<T> {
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
            let remember = |(key, old): (Key, _)| {
                if let Some(at_cut) = &mut self.at_cut {
                    at_cut.entry(key.to_vec()).or_insert(old);
                }
                key
            };
            return undo.into_iter().map(remember).collect();
        }
        undo.into_iter().rev().for_each(|(key, old)| self.replay(&key, old.as_deref()));
        Vec::new()
    }

    /// Makes a change that overtakes the transactions since the cut, though both may add to the same
    /// sums. Returns what it comes to at the cut. The difference is left for the next commit.
    pub(super) fn overtake(
        &mut self,
        change: impl Fn(&mut dyn Map) -> MetaResult<()>,
    ) -> MetaResult<Changes> {
        let at_cut = self.at_cut.take().unwrap_or_default();
        let mut then = Draft::of(self);
        then.changes = at_cut;
        let mut draft = Draft::of(&then);
        change(&mut draft)?;
        let (changes, mut applied) = (draft.changes, Ok(()));
        let mut keys = self.transact(|map| {
            applied = change(map);
            applied.is_ok()
        });
        applied?;
        keys.extend(changes.keys().map(|key| key[..].into()));
        keys.retain(|key| {
            changes.get(&**key).is_none_or(|then| then.as_deref() != self.value(key))
        });
        self.changed.extend(keys);
        Ok(changes)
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

#[test]
fn a_change_that_overtakes_others_commits_none_of_theirs() {
    let add = |amount: u8| {
        move |map: &mut dyn Map| {
            let sum = map.get(b"sum")?.map_or(0, |sum| sum[0]);
            map.put(b"sum", &[sum + amount]);
            Ok(())
        }
    };
    let mut table = Table { at_cut: Some(Changes::new()), ..Table::default() };
    table.transact(|map| add(1)(map).is_ok());
    assert_eq!(table.overtake(add(10)).unwrap()[&b"sum"[..]], Some(vec![10]));
    assert!(table.value(b"sum") == Some(&[11]) && table.changed.contains(&b"sum"[..]));
}
