//! A map as it would be after some changes, which go nowhere.

use std::collections::BTreeMap;
use std::ops::Range;

use super::{Map, MetaResult, Pair};
use crate::crypto::Access;

/// `None` for a key that is deleted.
pub(super) type Changes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

pub(crate) struct Draft<'a> {
    stored: &'a dyn Map,
    pub(super) changes: Changes,
}

impl<'a> Draft<'a> {
    pub fn of(stored: &'a dyn Map) -> Self {
        Self { stored, changes: BTreeMap::new() }
    }
}

impl Map for Draft<'_> {
    fn get(&self, key: &[u8]) -> MetaResult<Option<Vec<u8>>> {
        self.changes.get(key).map_or_else(|| self.stored.get(key), |value| Ok(value.clone()))
    }

    fn scan(&self, range: Range<&[u8]>, limit: usize) -> MetaResult<Vec<Pair>> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        let changes = self.changes.range(range.start.to_vec()..range.end.to_vec());
        let deleted = changes.clone().filter(|(_, value)| value.is_none()).count();
        let stored = self.stored.scan(range, limit.saturating_add(deleted))?;
        let mut pairs = BTreeMap::from_iter(stored);
        for (key, value) in changes {
            match value {
                Some(value) => pairs.insert(key.clone(), value.clone()),
                None => pairs.remove(key),
            };
        }
        Ok(pairs.into_iter().take(limit).collect())
    }

    fn prefetch(&self, keys: &mut dyn Iterator<Item = Vec<u8>>) -> MetaResult<()> {
        self.stored.prefetch(keys)
    }

    fn put(&mut self, key: &[u8], value: &[u8]) {
        self.changes.insert(key.into(), Some(value.into()));
    }

    fn delete(&mut self, key: &[u8]) {
        self.changes.insert(key.into(), None);
    }

    fn access(&self) -> Access<'_> {
        self.stored.access()
    }
}
