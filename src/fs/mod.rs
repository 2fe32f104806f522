//! POSIX behaviour, callable without a mount.
//!
//! Permission checks are the kernel's, as are locks unless the pool is shared. What is left is
//! here: what each operation does to names, attributes and data.

mod acl;
mod attributes;
mod clones;
mod data;
mod error;
mod frozen;
mod holds;
mod inodes;
mod listing;
mod namespace;
mod orphans;
mod prefetch;
mod purge;
mod rename;
mod settled;
mod snapshots;
mod tenancy;
mod write;
mod xattrs;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::RwLock;

pub(crate) use attributes::Changes;
pub(crate) use data::{Allocation, Seek};
pub(crate) use error::{FsError, FsResult};
pub(crate) use frozen::{comes_and_goes, is_frozen};
pub(crate) use listing::{Listed, Listing};
pub(crate) use namespace::{Caller, MAX_NAME_BYTES, NewInode};
pub(crate) use prefetch::Wanted;
pub(crate) use rename::Rename;
pub(crate) use tenancy::{LockKind, LockRequest, OpenFiles};
pub(crate) use xattrs::XattrMode;

use crate::meta::{Ino, Inode, Kind, Map, Meta, MetaResult};
use crate::pool::Pool;
use crate::space::Space;
use crate::store::{Flush, Store, StoreError};

pub(crate) struct Fs {
    pub pool: Arc<Pool>,
    pub store: Arc<Store>,
    pub meta: Arc<Meta>,
    pub space: Space,
    pub counters: Counters,
    /// Its name, in the root.
    pub snapshot_directory: String,
    holds: Arc<holds::Holds>,
    tenancy: Box<dyn tenancy::Tenancy>,
    /// Changes share this, so that none is accepted after the last commit has begun.
    is_closed: RwLock<bool>,
}

/// Counts since the pool was opened.
#[derive(Default)]
pub(crate) struct Counters {
    /// Reads and changes that users asked for. Background jobs give way while it moves.
    pub operations: AtomicU64,
    pub read_bytes: AtomicU64,
    pub written_bytes: AtomicU64,
}

impl Fs {
    /// Makes the empty filesystem of a new pool, with its root directory owned by `owner`.
    pub fn create(pool: Arc<Pool>, owner: Caller) -> FsResult<Self> {
        let store = Store::new(pool);
        let root = Inode {
            parent: Some(Ino::ROOT),
            ..Inode::new(Kind::Directory, 0o755, owner.uid, owner.gid)
        };
        Self::new(Meta::create(&store, &root)?, store)
    }

    pub fn open(pool: Arc<Pool>) -> FsResult<Self> {
        let store = Store::new(pool);
        Self::new(Meta::open(&store)?, store)
    }

    fn new(meta: Meta, store: Arc<Store>) -> FsResult<Self> {
        let pool = Arc::clone(&store.pool);
        let (meta, holds) = (Arc::new(meta), Arc::default());
        let tenancy = tenancy::choose(&meta, &holds, pool.config().metadata_timeout());
        let fs = Self {
            space: Space::open(&store, &meta)?,
            snapshot_directory: pool.config().snapshot_directory().into(),
            pool,
            store,
            meta,
            counters: Counters::default(),
            holds,
            tenancy,
            is_closed: RwLock::default(),
        };
        // The reserves must be there before the first write is accepted.
        fs.pool.refresh();
        Ok(fs)
    }

    /// Tells any other mounts that this one may have files open.
    pub fn attend(&self) -> FsResult<()> {
        self.tenancy.attend()
    }

    /// What must be told of open files and their locks, where one kernel cannot keep track of them.
    pub fn open_files(&self) -> Option<&Arc<OpenFiles>> {
        self.tenancy.open_files()
    }

    /// Returns once the locks of all who have closed their files are gone.
    pub fn clear_departed(&self) -> FsResult<()> {
        self.open_files().map_or(Ok(()), |files| files.locks.clear_departed())
    }

    /// Makes everything so far durable.
    pub fn sync(&self) -> FsResult<()> {
        self.publish()?;
        self.unless_durable(self.meta.commit(Flush::Quick))
    }

    /// Fails if changes are waiting for nodes that take no writes. It is what `close` reports.
    pub fn check_write_out(&self) -> FsResult<()> {
        self.unless_durable(self.meta.check_writable())
    }

    /// Makes everything durable and leaves the nodes tidy, as the last thing a mount does.
    pub fn close(&self) -> FsResult<()> {
        *self.is_closed.write() = true;
        self.store.ledger.end_all();
        let closed = self.publish().and_then(|()| {
            self.unless_durable(self.meta.commit(Flush::Segment).and_then(|()| self.meta.tidy()))
        });
        if closed.is_ok() {
            // Everything is durable without it.
            self.meta.stamp().ok();
            self.pool.refresh();
        }
        self.tenancy.leave();
        closed
    }

    /// A commit that fails with nothing to lose, as on a pool without a quorum, is no error.
    fn unless_durable(&self, committed: MetaResult<()>) -> FsResult<()> {
        committed.or_else(|error| {
            if self.meta.is_durable() { Ok(()) } else { Err(FsError::NotDurable(error)) }
        })
    }

    /// Fails unless `bytes` more fit, if need be after reclaiming all that can be.
    fn make_room(&self, bytes: u64) -> FsResult<()> {
        if self.space.has_room(bytes)? {
            return Ok(());
        }
        self.publish()?;
        self.purge_orphans()?;
        self.space.make_room(bytes)?.then_some(()).ok_or(FsError::NoSpace)
    }

    /// Fails if the metadata has no room to grow. It is for changes that take no shards.
    fn check_room_for_metadata(&self) -> FsResult<()> {
        if self.space.has_room_for_metadata() { Ok(()) } else { self.make_room(0) }
    }

    /// Runs a user's operation as one transaction.
    fn change<T>(&self, work: impl FnMut(&mut dyn Map) -> FsResult<T>) -> FsResult<T> {
        self.unless_closed(|| self.meta.write(work))
    }

    fn unless_closed<T>(&self, change: impl FnOnce() -> FsResult<T>) -> FsResult<T> {
        self.counters.operations.fetch_add(1, Relaxed);
        let is_closed = self.is_closed.read();
        if *is_closed || !self.pool.options.write {
            Err(StoreError::ReadOnly.into())
        } else {
            change().inspect(|_| self.meta.note_change())
        }
    }
}
