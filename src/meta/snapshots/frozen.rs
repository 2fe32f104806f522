//! The map as a snapshot sees it.

use std::collections::BTreeMap;
use std::ops::Range;

use super::versions::owner;
use super::{Horizon, SnapshotError, SnapshotId};
use crate::crypto::Access;
use crate::meta::keys::successor;
use crate::meta::{Map, MetaError, MetaResult, Pair};

const LARGEST_BATCH: usize = 4096;

/// Whose files are meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Moment {
    Snapshot(SnapshotId),
    Now,
}

/// Segments, forwards and all else that belongs to no inode are as they are now.
struct Frozen<'a> {
    live: &'a dyn Map,
    horizon: Horizon,
}

impl dyn Map + '_ {
    pub fn at<T, E: From<MetaError>>(
        &self,
        moment: Moment,
        read: impl FnOnce(&dyn Map) -> Result<T, E>,
    ) -> Result<T, E> {
        let Moment::Snapshot(id) = moment else { return read(self) };
        let snapshot = self.snapshot(id)?.ok_or(MetaError::Snapshot(SnapshotError::Deleted))?;
        read(&Frozen { live: self, horizon: snapshot.horizon() })
    }
}

impl Frozen<'_> {
    /// The first records of a range, and the key up to which they are all that there is.
    fn batch(&self, range: Range<&[u8]>, size: usize) -> MetaResult<(Vec<Pair>, Vec<u8>)> {
        let live = self.live.scan(range.clone(), size)?;
        let mut end = live.get(size - 1).map_or(range.end.into(), |(last, _)| successor(last));
        let versions = self.live.versions_in(range.start..&end, size)?;
        let cut_short = versions.get(size - 1).map(|last| last.key.clone());
        let mut then: BTreeMap<_, _> =
            live.into_iter().map(|(key, value)| (key, Some(value))).collect();
        let seen = versions.into_iter().filter(|version| version.id >= self.horizon.id);
        then.extend(seen.rev().map(|version| (version.key, version.value)));
        if let Some(key) = cut_short {
            end = successor(&key);
            then.insert(key.clone(), self.get(&key)?);
        }
        let known = then.into_iter().take_while(|(key, _)| *key < end);
        Ok((known.filter_map(|(key, value)| Some((key, value?))).collect(), end))
    }
}

impl Map for Frozen<'_> {
    fn get(&self, key: &[u8]) -> MetaResult<Option<Vec<u8>>> {
        match owner(key) {
            None => self.live.get(key),
            Some(ino) if ino >= self.horizon.inodes_end => Ok(None),
            Some(_) => match self.live.versions(key, self.horizon.id, 1)?.pop() {
                Some(version) => Ok(version.value),
                None => self.live.get(key),
            },
        }
    }

    /// The range must lie within one inode's keys, if within any.
    fn scan(&self, range: Range<&[u8]>, limit: usize) -> MetaResult<Vec<Pair>> {
        let Some(ino) = owner(range.start) else { return self.live.scan(range, limit) };
        let (mut pairs, mut from) = (Vec::new(), range.start.to_vec());
        let mut size = limit.clamp(2, LARGEST_BATCH);
        while ino < self.horizon.inodes_end && pairs.len() < limit && *from < *range.end {
            let batch;
            (batch, from) = self.batch(&from..range.end, size)?;
            pairs.extend(batch.into_iter().take(limit - pairs.len()));
            size = LARGEST_BATCH.min(4 * size);
        }
        Ok(pairs)
    }

    fn prefetch(&self, keys: &mut dyn Iterator<Item = Vec<u8>>) -> MetaResult<()> {
        self.live.prefetch(keys)
    }

    fn access(&self) -> Access<'_> {
        self.live.access()
    }

    fn put(&mut self, _: &[u8], _: &[u8]) {
        unreachable!("a snapshot is lent only for reading");
    }

    fn delete(&mut self, _: &[u8]) {
        unreachable!("a snapshot is lent only for reading");
    }
}
