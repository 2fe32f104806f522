//! Inodes, names, extents and segments, written once over a transactional ordered [`Map`].

mod admission;
mod ancestry;
mod audit;
mod draft;
mod engine;
mod extents;
mod forwards;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod history;
mod holdings;
mod inodes;
pub(crate) mod journal;
mod keys;
mod names;
mod notes;
mod open;
mod paths;
mod postgres;
mod segments;
mod sharing;
mod since;
mod slices;
mod snapshots;
mod summaries;
mod tombstones;
mod topology;
mod totals;
pub(crate) mod transfer;
mod veil;
mod walk;
mod xattrs;

use std::ops::{Deref, Range};

use parking_lot::Mutex;

pub(crate) use ancestry::Hold;
pub(crate) use draft::Draft;
pub(crate) use engine::{Duty, Engine, Map, Pair};
pub(crate) use extents::{Extent, Reference};
pub(crate) use holdings::Holdings;
pub(crate) use inodes::{Ino, Inode, Kind, Time};
pub(crate) use journal::KeeperSet;
pub(crate) use names::Entry;
pub(crate) use paths::Paths;
pub(crate) use postgres::custody::prepare_database;
pub(crate) use postgres::{Lease, locate_database};
use segments::PAGE;
pub(crate) use segments::SegmentUse;
pub(crate) use sharing::Lock;
pub(crate) use since::Since;
use snapshots::preserving;
pub(crate) use snapshots::{Change, Moment, Origin, Snapshot, SnapshotError, SnapshotId};
pub(crate) use summaries::{List, Summary};
pub(crate) use tombstones::{Move, Tombstone, Unclaimed};

use crate::pool::DatabaseUrl;
use crate::rack::{NewerFormat, SegmentId};
use crate::store::{Catalog, Layout, StoreError, StoreResult, Tail};

/// How many inode numbers one transaction reserves.
const INODE_BATCH: u64 = 1024;

pub(crate) type MetaResult<T> = Result<T, MetaError>;

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum MetaError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(
        "it takes {needed} copies of the journal to be sure of the newest commit, and only {found} \
         {} in reach and intact; bring back {} of {nodes}", if *.found == 1 { "is" } else { "are" }, .needed - .found
    )]
    TooFewCopies { found: usize, needed: usize, nodes: String },
    #[error(
        "the journal is from before the pool first changed its nodes, and rackfs.toml from after; \
         move that file away, and run `rackfs recover`"
    )]
    ConfigIsNewer,
    #[error("another mount has taken over the pool; unmount this one")]
    Superseded,
    #[error(transparent)]
    NewerFormat(#[from] NewerFormat),
    #[error(transparent)]
    Snapshot(#[from] SnapshotError),
    #[error("the database {url}: {cause}")]
    Database { url: DatabaseUrl, cause: String },
    #[error(
        "the database {0} does not hold this pool; check `metadata` in rackfs.toml, and if a \
         `rackfs metadata move` was cut short or made on another machine, run it here; if the \
         database was lost, load a dump or run `rackfs metadata restore`"
    )]
    NotInDatabase(DatabaseUrl),
    #[error(
        "the journal is only a copy, from {0}, of metadata that is kept in PostgreSQL; name that \
         database in rackfs.toml or, if it is lost, run `rackfs metadata restore`"
    )]
    OnlyACopy(String),
    #[error(
        "this rackfs.toml is from another history of the pool, whose journal is at most only a copy: \
         the nodes say that the metadata is in {0}; add that as `metadata`, or move the file away \
         and run `rackfs recover`"
    )]
    ConfigLacksDatabase(DatabaseUrl),
    #[error(
        "the metadata has no root directory, so it is damaged or half restored, and nothing was \
         changed; restore all of it, or go back to the nodes' copy with `rackfs metadata restore`"
    )]
    NoRoot,
    #[error(
        "this metadata is from another history of the pool: the nodes have since been given to \
         other metadata, by a move or a restore; `rackfs recover` rebuilds the config for that, and \
         `-o ro` mounts this to fetch its files"
    )]
    AnotherHome,
    #[error(
        "this database is from another history of the pool, a copy or an old dump: the nodes have \
         gone on with {0}, which still holds the pool; name that one in rackfs.toml"
    )]
    AnotherDatabase(DatabaseUrl),
    #[error(
        "these nodes are from another history of the pool, a copy or a backup: the database knows \
         of later ones; give a copy a database of its own or, if these are to be the pool's nodes, \
         run `rackfs metadata restore --from-database`"
    )]
    NodesAreOlder,
    #[error(
        "the nodes are from different histories of the pool, and none has most of them: {0} do not \
         belong with the others; take away those of the copy"
    )]
    Divided(String),
    #[error(
        "the database has lost commits that it had acknowledged, as after a failover to a standby \
         that lagged; `umount` every mount and mount again"
    )]
    WentBack,
    #[error(
        "the nodes hold metadata from another history, which this database lacks, so it is not \
         overwritten; `rackfs metadata restore` goes back to it, and once a mount of this database \
         is `keep_unclaimed_days` old, it can be replaced"
    )]
    WouldOverwrite,
    #[error("this mount's lease has ended, so it can change nothing; `umount` it and mount again")]
    LeaseEnded,
    #[error("other changes, or a database that is away, held this one up for too long")]
    Conflict,
    #[error("the metadata is inconsistent: {0}")]
    Inconsistent(String),
}

pub(crate) struct Meta {
    engine: Box<dyn Engine>,
    history: history::History,
    unused_inodes: Mutex<Range<u64>>,
    /// The revision of the topology that the pool goes by.
    followed: Mutex<Option<u64>>,
    changing: Mutex<()>,
}

impl Meta {
    fn new(engine: Box<dyn Engine>, history: history::History) -> Self {
        let (unused_inodes, followed, changing) = Default::default();
        Self { engine, history, unused_inodes, followed, changing }
    }

    /// Runs `work` on one consistent state. It may be run more than once.
    pub fn read<T, E: From<MetaError>>(
        &self,
        mut work: impl FnMut(&dyn Map) -> Result<T, E>,
    ) -> Result<T, E> {
        let (mut result, access) = (None, self.history.pool().vault.access());
        self.engine.view(&mut |map| result = Some(veil::reading(map, access, &mut work)))?;
        result.expect("engines run the work or fail")
    }

    /// Runs `work` as a transaction, which an error undoes. It may be run more than once.
    pub fn write<T, E: From<MetaError>>(
        &self,
        mut work: impl FnMut(&mut dyn Map) -> Result<T, E>,
    ) -> Result<T, E> {
        engine::write(&*self.engine, |map| self.under_layers(map, &mut work))
    }

    /// The same for a transaction that names newly appended bytes.
    pub fn write_after_data<T, E: From<MetaError>>(
        &self,
        mut work: impl FnMut(&mut dyn Map) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut result = None;
        self.engine.transact_after_data(&mut |map| {
            result.insert(self.under_layers(map, &mut work)).is_ok()
        })?;
        result.expect("engines run the work or fail")
    }

    fn under_layers<T, E: From<MetaError>>(
        &self,
        map: &mut dyn Map,
        work: impl FnOnce(&mut dyn Map) -> Result<T, E>,
    ) -> Result<T, E> {
        let access = self.history.pool().vault.access();
        preserving(map, &|| self.may_grow(), |map| veil::changing(map, access, work))
    }

    /// Only a journal takes its room from the nodes.
    fn may_grow(&self) -> bool {
        self.lease().is_some() || self.history.pool().room.capacity().lets_metadata_grow
    }

    /// Visits the segments after `after` in the order of their ids, a few at a time, for as long as
    /// `visit` returns true.
    pub fn walk_segments<E: From<MetaError>>(
        &self,
        mut after: Option<SegmentId>,
        mut visit: impl FnMut(&[SegmentUse]) -> Result<bool, E>,
    ) -> Result<(), E> {
        while let page @ [.., last] = &self.read(|map| map.segments(after, PAGE))?[..]
            && visit(page)?
        {
            after = Some(last.id);
        }
        Ok(())
    }

    /// The same for all the segments of a list, one at a time.
    pub fn walk_list<E: From<MetaError>>(
        &self,
        list: List,
        mut visit: impl FnMut(SegmentId) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut after = None;
        loop {
            let page = self.read(|map| map.listed(list, after, PAGE))?;
            page.iter().copied().try_for_each(&mut visit)?;
            let Some(&last) = page.get(PAGE - 1) else { return Ok(()) };
            after = Some(last);
        }
    }

    /// Gives the segments of format 1 their summaries, unless that has been done.
    pub fn summarise(&self) -> MetaResult<()> {
        let mut after = None;
        while !self.read(|map| map.are_all_summarised())? {
            after = self.write(|map| map.summarise(after))?;
        }
        Ok(())
    }

    /// An inode number that has never been used.
    pub fn new_ino(&self) -> MetaResult<Ino> {
        let mut unused = self.unused_inodes.lock();
        if unused.is_empty() {
            *unused = self.write(|map| map.reserve_inodes(INODE_BATCH))?;
        }
        unused.start += 1;
        Ok(Ino(unused.start - 1))
    }
}

impl Deref for Meta {
    type Target = dyn Engine;

    fn deref(&self) -> &Self::Target {
        &*self.engine
    }
}

impl Catalog for Meta {
    fn layout(&self, segment: SegmentId) -> StoreResult<Option<Layout>> {
        let read = || -> MetaResult<_> {
            let (layout, roster) =
                (self.read(|map| map.layout(segment))?, self.history.pool().roster());
            // Another mount may have added a node, and written to it at once.
            if layout
                .iter()
                .flat_map(|layout| &layout.nodes)
                .any(|&node| roster.get(node).is_none())
            {
                self.follow_topology()?;
            }
            Ok(layout)
        };
        read().map_err(|error| StoreError::Catalog(error.to_string()))
    }

    fn tail(&self, segment: SegmentId, offset: u64) -> StoreResult<Option<Tail>> {
        self.read(|map| map.tail(segment, offset))
            .map_err(|error| StoreError::Catalog(error.to_string()))
    }
}
