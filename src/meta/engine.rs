//! What the metadata needs from the place where it is kept.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;

use super::{KeeperSet, Lease, MetaError, MetaResult};
use crate::crypto::Access;
use crate::encoding;
use crate::rack::{Epoch, NodeId, SegmentId};
use crate::store::Flush;

pub(crate) type Pair = (Vec<u8>, Vec<u8>);

/// An ordered map of bytes, as one transaction sees it.
pub(crate) trait Map {
    fn get(&self, key: &[u8]) -> MetaResult<Option<Vec<u8>>>;

    /// The first `limit` pairs whose keys are in `range`.
    fn scan(&self, range: Range<&[u8]>, limit: usize) -> MetaResult<Vec<Pair>>;

    /// Says that these keys are about to be read, so that they can be fetched together.
    fn prefetch(&self, _keys: &mut dyn Iterator<Item = Vec<u8>>) -> MetaResult<()> {
        Ok(())
    }

    fn put(&mut self, key: &[u8], value: &[u8]);

    fn delete(&mut self, key: &[u8]);

    /// Whether its texts are hidden. A layer over another map must pass this on.
    fn access(&self) -> Access<'_> {
        Access::Clear
    }
}

/// Runs `work` as a transaction, and returns what its last run did.
pub(super) fn write<T, E: From<MetaError>>(
    engine: &dyn Engine,
    mut work: impl FnMut(&mut dyn Map) -> Result<T, E>,
) -> Result<T, E> {
    let mut result = None;
    engine.transact(&mut |map| result.insert(work(map)).is_ok())?;
    result.expect("engines run the work or fail")
}

/// The upkeep that one mount does for all. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Duty {
    Heal = 0,
    Reclaim = 1,
    Scrub = 2,
}

/// The defaults are for an engine that lacks what they are about: a journal has no other mounts,
/// and a database keeps no live copies on the nodes.
pub(crate) trait Engine: Send + Sync {
    fn view(&self, work: &mut dyn FnMut(&dyn Map)) -> MetaResult<()>;

    /// Keeps the changes of `work` if it returns true, and undoes them if not.
    fn transact(&self, work: &mut dyn FnMut(&mut dyn Map) -> bool) -> MetaResult<()>;

    /// The same, never to become durable before the bytes that have been appended so far.
    fn transact_after_data(&self, work: &mut dyn FnMut(&mut dyn Map) -> bool) -> MetaResult<()> {
        self.transact(work)
    }

    /// Makes every transaction so far durable, after the data that it names.
    fn commit(&self, flush: Flush) -> MetaResult<()>;

    /// Fails if a transaction could not be made durable now.
    fn check_writable(&self) -> MetaResult<()>;

    /// Whether a commit has work to do even without changes, such as a copy to bring up to date.
    fn needs_commit(&self) -> bool;

    /// Whether every transaction so far is durable.
    fn is_durable(&self) -> bool;

    /// A count that moves with every change.
    fn changes(&self) -> u64;

    /// Gives back the space of dead records, if there is enough to be worth the writing.
    fn tidy(&self) -> MetaResult<()>;

    /// Commits, and takes all dead records off the disks, if that is in its power.
    fn erase_dead_records(&self) -> MetaResult<()> {
        self.commit(Flush::Quick)
    }

    /// Makes sure that each node's copy of the metadata still ends as it was left.
    fn check_copies(&self) {}

    /// The nodes that should hold a copy of the metadata, in sets that must each have a quorum.
    fn keepers(&self) -> Vec<KeeperSet> {
        Vec::new()
    }

    /// Those of them that have no current one in reach. It waits for no commit.
    fn lacking_nodes(&self) -> Vec<NodeId>;

    /// Moves the copies off nodes that are leaving or have been out for `patience`, where others
    /// can take them. With `clears`, it deletes those on any node that should have none.
    fn settle_copies(&self, _patience: Duration, _clears: bool) -> MetaResult<()> {
        Ok(())
    }

    /// Reads every copy from its disk. Returns the nodes whose copy was bad: it is then lacking.
    fn verify(&self) -> Vec<NodeId>;

    /// Gives a node that has been wiped the copy that it should have, if commits do not.
    fn refill_copies(&self) {}

    /// Checks whatever opening the metadata has left unread.
    fn finish_opening(&self) {}

    /// How long the kernel may cache names and attributes.
    fn cache_time(&self) -> Duration;

    /// This process's place among the pool's mounts, if there can be several.
    fn lease(&self) -> Option<&Arc<Lease>> {
        None
    }

    /// Whether this mount is the one to do `duty`.
    fn has_duty(&self, _duty: Duty) -> MetaResult<bool> {
        Ok(true)
    }

    /// Tells the other mounts if this one has lost or regained its way to any nodes.
    fn tell_reach(&self) -> MetaResult<()> {
        Ok(())
    }

    /// Whether a segment is of another mount that may still commit.
    fn is_anothers(&self, _segment: SegmentId) -> bool {
        false
    }

    /// The other mounts that may commit, as of now.
    fn other_writers(&self) -> MetaResult<Vec<Epoch>> {
        Ok(Vec::new())
    }

    /// How often to look at what others may have done to the segments, which no event tells of.
    fn recheck_interval(&self) -> Option<Duration> {
        None
    }

    /// How many calls have been made to a database.
    fn round_trips(&self) -> u64 {
        0
    }
}

impl dyn Map + '_ {
    pub(super) fn delete_range(&mut self, range: Range<&[u8]>) -> MetaResult<()> {
        self.scan(range, usize::MAX)?.iter().for_each(|(key, _)| self.delete(key));
        Ok(())
    }
}

pub(super) fn decode<T: DeserializeOwned>(key: &[u8], value: &[u8]) -> MetaResult<T> {
    encoding::decode(value).ok_or_else(|| malformed(key))
}

pub(super) fn malformed(key: &[u8]) -> MetaError {
    MetaError::Inconsistent(format!("the record \"{}\" is malformed", key.escape_ascii()))
}
