//! Inodes, names, extents and segments, written once over a transactional ordered [`Map`].

mod engine;
mod extents;
mod inodes;
pub(crate) mod journal;
mod keys;
mod names;
mod notes;
mod segments;
mod xattrs;

use std::ops::{Deref, Range};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

pub(crate) use engine::{Engine, Map, Pair};
pub(crate) use extents::{Extent, Reference};
pub(crate) use inodes::{Ino, Inode, Kind, Time};
pub(crate) use names::Entry;
pub(crate) use segments::SegmentUse;

use crate::rack::SegmentId;
use crate::store::{Catalog, Layout, Store, StoreError, StoreResult};

/// How many inode numbers one transaction reserves.
const INODE_BATCH: u64 = 1024;

pub(crate) type MetaResult<T> = Result<T, MetaError>;

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum MetaError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(
        "only {found} journal copies are in reach and intact, and it takes {needed} to be sure of \
         the newest commit; bring back {} of {nodes}", .needed - .found
    )]
    TooFewCopies { found: usize, needed: usize, nodes: String },
    #[error("another mount has taken over the pool; unmount this one")]
    Superseded,
    #[error("the journal has format version {0}, which this rackfs does not know; upgrade rackfs")]
    NewerFormat(u8),
    #[error("the metadata is inconsistent: {0}")]
    Inconsistent(String),
}

pub(crate) struct Meta {
    engine: Box<dyn Engine>,
    unused_inodes: Mutex<Range<u64>>,
}

impl Meta {
    /// Opens the metadata of the store's pool, for writing if the pool is.
    pub fn open(store: &Arc<Store>) -> MetaResult<Self> {
        Ok(Self::new(Box::new(journal::Journal::open(Arc::clone(store))?)))
    }

    /// Starts the empty metadata of a new pool.
    pub fn create(store: &Arc<Store>) -> MetaResult<Self> {
        Ok(Self::new(Box::new(journal::Journal::create(Arc::clone(store))?)))
    }

    fn new(engine: Box<dyn Engine>) -> Self {
        Self { engine, unused_inodes: Mutex::default() }
    }

    /// Runs `work` on one consistent state. It may be run more than once.
    pub fn read<T, E: From<MetaError>>(
        &self,
        mut work: impl FnMut(&dyn Map) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut result = None;
        self.engine.view(&mut |map| result = Some(work(map)))?;
        result.expect("engines run the work or fail")
    }

    /// Runs `work` as a transaction, which an error undoes. It may be run more than once.
    pub fn write<T, E: From<MetaError>>(
        &self,
        mut work: impl FnMut(&mut dyn Map) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut result = None;
        self.engine.transact(&mut |map| result.insert(work(map)).is_ok())?;
        result.expect("engines run the work or fail")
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
        self.read(|map| map.layout(segment)).map_err(|error| StoreError::Catalog(error.to_string()))
    }

    fn tail(&self, segment: SegmentId, offset: u64) -> StoreResult<Option<Bytes>> {
        self.read(|map| map.tail(segment, offset))
            .map_err(|error| StoreError::Catalog(error.to_string()))
    }
}
