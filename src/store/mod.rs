//! Segments: append-only runs of stripes, each stored as one shard file on each of its nodes.
//!
//! The store knows nothing of files. It hands out the [`Span`]s where bytes went, reports the
//! [`Layout`]s for the metadata to keep, and is given them back through a [`Catalog`].

mod census;
mod damage;
mod framed;
mod frames;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod inspect;
mod job;
mod layout;
mod ledger;
mod piece;
mod prefetch;
mod protection;
mod reader;
mod removal;
mod repair;
mod salvage;
mod seals;
mod segment;
mod syncing;
mod transfer;
mod verify;
mod views;
mod writer;

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

pub(crate) use census::{Census, Gap};
pub(crate) use inspect::StripeHealth;
#[cfg(test)]
pub(crate) use layout::Digests;
pub(crate) use layout::{Layout, Place, Span};
pub(crate) use ledger::{Figures, Flow, Ledger, Point};
pub(crate) use prefetch::Prefetch;
pub(crate) use segment::Segment;
pub(crate) use transfer::{Copied, Transfer};
pub(crate) use writer::{Checkpoint, Flush, Placed, check_not_left_behind, check_quorum};

use crate::crypto::KeyError;
use crate::pool::Pool;
use crate::rack::{Durability, RackError, SegmentId, spawn};

pub(crate) type StoreResult<T> = Result<T, StoreError>;

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum StoreError {
    #[error(
        "stripe {stripe} of segment {segment} has lost more than {parity} shards, those on {nodes}; \
         bring any of these nodes back, or restore the file"
    )]
    Lost { segment: SegmentId, stripe: u32, parity: usize, nodes: String },
    #[error("a write needs {needed} nodes, and these take none: {nodes}")]
    NoQuorum { needed: usize, nodes: String },
    #[error("the pool is full")]
    Full,
    #[error(
        "the nodes have gone on without this mount: another mount has taken over the pool, or its \
         metadata was restored; unmount this one"
    )]
    LeftBehind,
    #[error("the pool is not open for writing")]
    ReadOnly,
    #[error("segment {0} does not hold the bytes that the metadata places there")]
    Gone(SegmentId),
    #[error(
        "segment {segment} is not as it was written, though its checksums pass; restore the file, \
         and find out who can write to the nodes or the database"
    )]
    Altered { segment: SegmentId, stripe: Option<u32> },
    #[error(transparent)]
    Key(#[from] KeyError),
    #[error("cannot repair segment {0} in place: no shard in reach has a sound seal")]
    NoDigests(SegmentId),
    #[error("cannot repair segment {0}: {1}")]
    Repair(SegmentId, RackError),
    #[error("a bug has kept a stripe from being written; please report the message before this")]
    Crashed,
    #[error("{0}")]
    Catalog(String),
}

/// Bytes that the metadata keeps until a stripe holds them.
pub(crate) struct Tail {
    pub segment: SegmentId,
    pub held: Range<u64>,
    /// Sealed, if the pool is encrypted.
    pub stored: Bytes,
}

/// What the metadata remembers of the store's [`Checkpoint`]s.
pub(crate) trait Catalog {
    fn layout(&self, segment: SegmentId) -> StoreResult<Option<Layout>>;

    /// The tail that holds `offset`, if no stripe does yet.
    fn tail(&self, segment: SegmentId, offset: u64) -> StoreResult<Option<Tail>>;
}

pub(crate) struct Store {
    pub pool: Arc<Pool>,
    pub ledger: Ledger,
    pub census: Arc<Census>,
    pub writer: Arc<writer::Writer>,
    views: Arc<views::Views>,
    repairs: repair::Repairs,
    shelf: Arc<prefetch::Shelf>,
}

impl Store {
    pub fn new(pool: Arc<Pool>) -> Arc<Self> {
        let census = Arc::<Census>::default();
        let views = Arc::new(views::Views::new(Arc::clone(&census)));
        Arc::new(Self {
            ledger: Ledger::new(pool.directory()),
            writer: writer::Writer::new(&pool, &views),
            pool,
            views,
            census,
            repairs: repair::Repairs::default(),
            shelf: Arc::default(),
        })
    }

    /// Makes everything appended so far durable, given that `record` keeps the checkpoint.
    pub fn flush<E: From<StoreError>>(
        self: &Arc<Self>,
        flush: Flush,
        record: impl FnOnce(&Checkpoint) -> Result<(), E>,
    ) -> Result<(), E> {
        for segment in self.writer.flush(flush, record)? {
            let store = Arc::clone(self);
            let seal = move || {
                store.check(std::slice::from_ref(&segment), false);
                // Its layout has the digests until the seals have been read back.
                store.seal_with(&segment, Durability::Deferred);
            };
            if flush == Flush::Segment { seal() } else { spawn(seal) }
        }
        Ok(())
    }

    /// The store's view of a segment, brought up to `layout` if that is ahead of it.
    pub fn adopt(&self, id: SegmentId, layout: &Layout) -> Arc<Segment> {
        self.views.adopt(id, layout, &self.pool.roster())
    }
}
