//! What one rack can do. All node I/O crosses the [`Rack`] trait.
//!
//! Calls start at once and are collected later through [`Pending`], so one thread can keep every
//! node busy, and no caller waits on a hung disk for longer than its deadline.

mod buffer;
mod chunk;
mod crc;
mod error;
mod fold;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod ids;
mod label;
pub(crate) mod local;
mod pending;
pub(crate) mod remote;
pub(crate) mod repair;
mod site;
mod verdict;
mod version;

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;

pub(crate) use buffer::Buffer;
pub(crate) use chunk::{BLOCK_BYTES, Chunk, Contents, SEAL, Stripe};
pub(crate) use crc::crc32c;
pub(crate) use error::{RackError, RackResult};
pub(crate) use ids::{
    Address, Epoch, PoolId, Salt, SegmentId, ShardName, Slot, Tag, unique_number,
};
pub(crate) use label::{Found, Home, Label, Probe, Promise, Space, Stamp};
use local::Disk;
pub(crate) use pending::{Pending, Timing, spawn};
use repair::{Outcome, RepairJob};
pub(crate) use site::{Device, Site};
pub(crate) use verdict::{Rot, Verdict};
pub(crate) use version::{FORMAT_VERSION, NewerFormat};

pub(crate) use crate::placement::NodeId;

/// The most journal bytes that one call reads or writes.
pub(crate) const MAX_JOURNAL_TRANSFER: usize = 4 << 20;

/// Every rack of a pool, indexed by [`Slot::rack`].
pub(crate) type Racks = Arc<[Arc<dyn Rack>]>;

/// One rack's nodes. Calls that change a node carry the caller's epoch, and fail with
/// [`RackError::Fenced`] once the node has promised a later one.
pub(crate) trait Rack: Send + Sync {
    /// Looks at what is in a slot. With `test_write`, a node of `pool` proves that it is writable,
    /// once every change that it was given before has ended.
    fn probe(&self, position: u16, pool: PoolId, test_write: bool) -> Pending<Probe>;

    /// For each slot, a count that moves whenever someone else removes files from it.
    /// It touches no disk, so it is cheap enough to ask before every file is read.
    fn losses(&self) -> Pending<Vec<u64>>;

    /// Labels a blank slot, or relabels the same node. Anything else is left untouched.
    fn label(&self, position: u16, label: Label) -> Pending<()>;

    /// Deletes a node that holds no shard, which leaves its slot blank.
    fn unlabel(&self, at: Address) -> Pending<()>;

    /// Durably refuses all earlier epochs, and this one to any other claimant.
    fn promise(&self, at: Address, promise: Promise) -> Pending<()>;

    /// Gives a node the stamp `new`, unless its own is no longer the one that was `seen`.
    fn stamp(&self, at: Address, seen: Option<Stamp>, new: Stamp) -> Pending<()>;

    /// Deletes the node's journal, promise and stamp, if that is still the one that was `seen`, so
    /// that another history can take it in. Its shards stay.
    fn forget_history(&self, at: Address, seen: Stamp) -> Pending<()>;

    /// Has the node hold this many bytes of real blocks. Its small files and its journal draw on
    /// them when the disk is full, and shards when they are told to.
    fn reserve(&self, at: Address, bytes: u64) -> Pending<()>;

    /// Stores a chunk.
    fn write(&self, at: Address, epoch: Epoch, write: ChunkWrite) -> Pending<()>;

    /// Makes durable the chunks that were written at these offsets of a shard file. It fails with
    /// [`RackError::Missing`] if the node cannot be sure that it still has them all.
    fn sync(&self, at: Address, epoch: Epoch, shard: ShardName, chunks: Vec<u64>) -> Pending<()>;

    /// Reads whole blocks of a chunk, checks them, and returns them joined. One long range is read
    /// past the node's cache, and several go through it.
    fn read(&self, at: Address, chunk: Chunk, ranges: Vec<Range<usize>>) -> Pending<Bytes>;

    /// The same on the caller's thread, with no deadline. `None` if it fails, or the rack is elsewhere.
    fn read_in_place(&self, _at: Address, _chunk: Chunk, _blocks: Range<usize>) -> Option<Bytes> {
        None
    }

    /// Checks a whole chunk where it lies, from the disk rather than its cache.
    fn verify(&self, at: Address, chunk: Chunk) -> Pending<()>;

    /// The same, to learn which of its blocks are bad, or else its fold.
    fn examine(&self, at: Address, chunk: Chunk, digest: u32) -> Pending<Verdict>;

    /// Replaces parts of a chunk's payload, and stores all of it anew. If that would not give it
    /// its digest, it writes nothing and fails with [`RackError::Corrupt`].
    fn patch(&self, at: Address, epoch: Epoch, patch: Patch) -> Pending<()>;

    /// Marks a shard as complete by ending it with its digests and [`SEAL`].
    fn seal(&self, at: Address, epoch: Epoch, sealing: Sealing) -> Pending<()>;

    /// Makes those digests durable and reads them from the disk, unchecked.
    /// They lie at `place` in the file.
    fn read_seal(&self, at: Address, shard: ShardName, place: Range<u64>) -> Pending<Bytes>;

    /// The length of each shard file, or `None` where there is none.
    fn lengths(&self, at: Address, shards: Vec<ShardName>) -> Pending<Vec<Option<u64>>>;

    /// Every shard that the node holds.
    fn list(&self, at: Address) -> Pending<Vec<ShardName>>;

    /// Durably deletes these shards, if the node has them.
    fn remove(&self, at: Address, epoch: Epoch, shards: Vec<ShardName>) -> Pending<()>;

    /// Reads up to `length` bytes of the node's journal copy.
    fn read_journal(&self, at: Address, offset: u64, length: usize) -> Pending<JournalSlice>;

    /// A digest of what [`Self::read_journal`] would return, to compare copies where they lie.
    fn digest_journal(&self, at: Address, offset: u64, length: usize) -> Pending<u64>;

    /// Extends the node's journal copy, or its staged replacement.
    fn write_journal(&self, at: Address, epoch: Epoch, write: JournalWrite) -> Pending<()>;

    /// As a helper: reads the stripe's rack `helper` and returns only its sums.
    fn sums(&self, job: Arc<RepairJob>, helper: usize, racks: Racks) -> Pending<Outcome>;

    /// As the host: rebuilds the job's targets from this rack's shards and the helpers' sums.
    fn repair(&self, job: Arc<RepairJob>, racks: Racks) -> Pending<Outcome>;

    /// The same rack with another disk in one slot, or with none. `None` from a server, which
    /// follows the labels by itself.
    fn with_disk(&self, position: u16, disk: Option<Arc<dyn Disk>>) -> Option<Arc<dyn Rack>>;

    /// Has a server put a path of its machine in a slot that the pool does not use yet.
    fn attach(&self, _position: u16, _path: &Path) -> Pending<()> {
        Pending::ready(Ok(()))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Durability {
    /// The call returns once the change is durable.
    Now,
    /// The change can be read back, and a later call makes it durable together with others.
    Deferred,
}

#[derive(Clone)]
pub(crate) struct ChunkWrite {
    pub chunk: Chunk,
    pub contents: Contents,
    /// If given, a full disk makes room by shrinking its reserve, down to this many bytes.
    pub reserve_floor: Option<u64>,
    pub durability: Durability,
}

pub(crate) struct Patch {
    pub chunk: Chunk,
    pub digest: u32,
    /// Each with its offset in the payload.
    pub parts: Vec<(usize, Bytes)>,
}

#[derive(Clone)]
pub(crate) struct Sealing {
    pub shard: ShardName,
    /// Where its last chunk ends.
    pub length: u64,
    /// Those of the whole segment, or none.
    pub digests: Bytes,
    /// Whether to cut off any chunks after that. Otherwise such a file is left unsealed, and the
    /// call fails with [`RackError::Missing`]: other metadata may name those chunks.
    pub trims: bool,
    /// That of the seal alone: the chunks are durable before it is written.
    pub durability: Durability,
}

/// Part of a journal copy.
pub(crate) struct JournalSlice {
    /// Shorter than asked for only at the end of the copy.
    pub bytes: Bytes,
    pub file_length: u64,
}

/// Bytes for the end of a journal copy.
#[derive(Clone)]
pub(crate) struct JournalWrite {
    /// Whether they go to a replacement, which starts afresh at offset 0.
    pub staged: bool,
    /// The file's length so far. Any other length fails the write: it is not the file we think.
    pub offset: u64,
    pub bytes: Bytes,
    /// Whether to make the file durable and, if it is staged, the node's copy.
    pub finish: bool,
}
