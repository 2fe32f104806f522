//! The caller's side: each method of the trait becomes a request.

use std::ops::Range;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;

use super::link::Link;
use super::proto::reply::Answer;
use super::proto::request::Operation;
use super::proto::{self, Empty};
use super::{HostPort, Keys, PROTOCOL_VERSION, wire};
use crate::rack::local::Disk;
use crate::rack::pending::RUNTIME;
use crate::rack::repair::{self, Fault, Outcome, RepairJob};
use crate::rack::{
    Address, Chunk, ChunkWrite, Durability, Epoch, JournalSlice, JournalWrite, Label,
    MAX_JOURNAL_TRANSFER, Patch, Pending, PoolId, Probe, Promise, Rack, RackError, RackResult,
    Racks, Sealing, ShardName, Stamp, Verdict, unique_number,
};

/// Where a client is: whatever it fetches has left a rack.
const NO_RACK: u16 = u16::MAX;

/// Numbers this process's journal writes, so that a server can refuse one that arrives late.
static JOURNAL_WRITES: AtomicU64 = AtomicU64::new(1);
/// Tells these numbers from those of another process with the same epoch.
static COUNTER: LazyLock<u64> = LazyLock::new(unique_number);

pub(crate) struct RemoteRack {
    link: Arc<Link>,
}

/// What a server says about itself.
pub(crate) struct Description {
    /// Tells one server under two names from two servers.
    pub instance: u64,
    /// Its slots, as they are called on its machine.
    pub paths: Vec<String>,
}

/// Takes the one kind of answer that a request can have, and converts it.
macro_rules! expect {
    ($answer:pat => $value:expr) => {
        |answer| match answer {
            $answer => $value,
            _ => Err(RackError::Invalid("the server answered another question".into())),
        }
    };
}

impl RemoteRack {
    /// The pool's rack number `index`. Nothing is dialled until the first call.
    pub fn new(
        index: u16,
        address: &HostPort,
        keys: &Keys,
        node_timeout: Duration,
    ) -> anyhow::Result<Self> {
        Self::speaking(PROTOCOL_VERSION, index, address, keys, node_timeout)
    }

    /// The same in an earlier version of the protocol.
    pub(super) fn speaking(
        version: u32,
        index: u16,
        address: &HostPort,
        keys: &Keys,
        node_timeout: Duration,
    ) -> anyhow::Result<Self> {
        Ok(Self { link: Link::new(version, address, keys, index, node_timeout)? })
    }

    pub fn describe(&self) -> Pending<Description> {
        self.call(
            Operation::Describe(Empty {}),
            expect!(Answer::Description(proto::Description { instance, paths }) => {
                Ok(Description { instance, paths })
            }),
        )
    }

    fn call<T: Send + 'static>(
        &self,
        operation: Operation,
        convert: fn(Answer) -> RackResult<T>,
    ) -> Pending<T> {
        // The link keeps the deadlines.
        let (responder, pending) = Pending::channel(None);
        self.start(operation, Box::new(move |answer| responder.send(answer.and_then(convert))));
        pending
    }

    fn start(&self, operation: Operation, finish: Box<dyn FnOnce(RackResult<Answer>) + Send>) {
        let link = Arc::clone(&self.link);
        RUNTIME.spawn(async move { finish(link.call(operation).await) });
    }

    fn perform(&self, operation: Operation) -> Pending<()> {
        self.call(operation, expect!(Answer::Done(_) => Ok(())))
    }

    fn take_part(&self, operation: Operation) -> Pending<Outcome> {
        self.call(operation, expect!(Answer::Outcome(outcome) => outcome.try_into()))
    }
}

/// The error, if the host got no answer from a node that does answer us. Bytes that we can reach
/// must not count as lost because two servers cannot reach each other.
fn unfair_blame<'a>(job: &RepairJob, outcome: &'a Outcome, racks: &Racks) -> Option<&'a RackError> {
    let Err(Fault { shard: Some(shard), error: error @ RackError::NoAnswer(_) }) = &outcome.result
    else {
        return None;
    };
    let at = job.addresses.get(*shard)?;
    let probe = racks.get(usize::from(at.slot.rack))?.probe(at.slot.position, at.pool, false);
    probe.wait().ok().map(|_| error)
}

fn journal_part(at: Address, offset: u64, length: usize) -> proto::ReadJournal {
    let length = length.min(MAX_JOURNAL_TRANSFER) as u32;
    proto::ReadJournal { at: Some(at.into()), offset, length }
}

impl Rack for RemoteRack {
    fn probe(&self, position: u16, pool: PoolId, test_write: bool) -> Pending<Probe> {
        let probe = proto::Probe { position: position.into(), pool: pool.0, test_write };
        self.call(Operation::Probe(probe), expect!(Answer::Sighting(seen) => seen.try_into()))
    }

    fn losses(&self) -> Pending<Vec<u64>> {
        self.call(Operation::Losses(Empty {}), expect!(Answer::Numbers(all) => Ok(all.numbers)))
    }

    fn label(&self, position: u16, label: Label) -> Pending<()> {
        let label = label.to_bytes().into();
        self.perform(Operation::Label(proto::Label { position: position.into(), label }))
    }

    fn unlabel(&self, at: Address) -> Pending<()> {
        self.perform(Operation::Unlabel(at.into()))
    }

    fn promise(&self, at: Address, Promise { epoch, claimant }: Promise) -> Pending<()> {
        let at = Some(at.into());
        self.perform(Operation::Promise(proto::Promise { at, epoch: epoch.0, claimant }))
    }

    fn stamp(&self, at: Address, seen: Option<Stamp>, new: Stamp) -> Pending<()> {
        let (at, seen, new) = (Some(at.into()), seen.map(Into::into), Some(new.into()));
        self.perform(Operation::Stamp(proto::SetStamp { at, seen, new }))
    }

    fn forget_history(&self, at: Address, seen: Stamp) -> Pending<()> {
        let (at, seen) = (Some(at.into()), Some(seen.into()));
        self.perform(Operation::ForgetHistory(proto::ForgetHistory { at, seen }))
    }

    fn reserve(&self, at: Address, bytes: u64) -> Pending<()> {
        self.perform(Operation::Reserve(proto::Reserve { at: Some(at.into()), bytes }))
    }

    fn write(&self, at: Address, epoch: Epoch, write: ChunkWrite) -> Pending<()> {
        let ChunkWrite { chunk, contents, reserve_floor, durability } = write;
        self.perform(Operation::Write(proto::Write {
            at: Some(at.into()),
            epoch: epoch.0,
            chunk: Some(chunk.into()),
            payload: contents.payload,
            trailer: contents.trailer,
            reserve_floor,
            defers_sync: durability == Durability::Deferred,
        }))
    }

    fn sync(&self, at: Address, epoch: Epoch, shard: ShardName, chunks: Vec<u64>) -> Pending<()> {
        let (at, segment, salt) = (Some(at.into()), shard.segment.to_bits(), shard.salt.0);
        let (epoch, tag) = (epoch.0, shard.tag.0);
        self.perform(Operation::Sync(proto::Sync { at, epoch, segment, salt, tag, chunks }))
    }

    fn read(&self, at: Address, chunk: Chunk, ranges: Vec<Range<usize>>) -> Pending<Bytes> {
        let ranges = ranges.into_iter().map(Into::into).collect();
        let read = proto::Read { at: Some(at.into()), chunk: Some(chunk.into()), ranges };
        self.call(Operation::Read(read), expect!(Answer::Blocks(blocks) => Ok(blocks)))
    }

    fn verify(&self, at: Address, chunk: Chunk) -> Pending<()> {
        let (at, chunk) = (Some(at.into()), Some(chunk.into()));
        self.perform(Operation::Verify(proto::Verify { at, chunk }))
    }

    fn examine(&self, at: Address, chunk: Chunk, digest: u32) -> Pending<Verdict> {
        let examine = proto::Examine { at: Some(at.into()), chunk: Some(chunk.into()), digest };
        self.call(Operation::Examine(examine), expect!(Answer::Verdict(found) => found.try_into()))
    }

    fn patch(&self, at: Address, epoch: Epoch, patch: Patch) -> Pending<()> {
        let part = |(offset, bytes)| proto::patch::Part { offset: offset as u32, bytes };
        self.perform(Operation::Patch(proto::Patch {
            at: Some(at.into()),
            epoch: epoch.0,
            chunk: Some(patch.chunk.into()),
            digest: patch.digest,
            parts: patch.parts.into_iter().map(part).collect(),
        }))
    }

    fn seal(&self, at: Address, epoch: Epoch, sealing: Sealing) -> Pending<()> {
        self.perform(Operation::Seal(proto::Seal {
            at: Some(at.into()),
            epoch: epoch.0,
            segment: sealing.shard.segment.to_bits(),
            salt: sealing.shard.salt.0,
            tag: sealing.shard.tag.0,
            length: sealing.length,
            keeps_surplus: !sealing.trims,
            digests: sealing.digests,
            defers_sync: sealing.durability == Durability::Deferred,
        }))
    }

    fn read_seal(&self, at: Address, shard: ShardName, place: Range<u64>) -> Pending<Bytes> {
        let (at, segment, salt) = (Some(at.into()), shard.segment.to_bits(), shard.salt.0);
        let (tag, Range { start, end }) = (shard.tag.0, place);
        let read = proto::ReadSeal { at, segment, salt, tag, start, end };
        self.call(Operation::ReadSeal(read), expect!(Answer::Blocks(digests) => Ok(digests)))
    }

    fn lengths(&self, at: Address, shards: Vec<ShardName>) -> Pending<Vec<Option<u64>>> {
        let (at, (segments, salts, tags)) = (Some(at.into()), wire::split_names(&shards));
        self.call(
            Operation::Lengths(proto::Segments { at, segments, salts, tags }),
            expect!(Answer::Lengths(all) => Ok(all.lengths.iter().map(|one| one.bytes).collect())),
        )
    }

    fn list(&self, at: Address) -> Pending<Vec<ShardName>> {
        self.call(
            Operation::List(at.into()),
            expect!(Answer::Shards(all) => Ok(wire::join_names(all.segments, all.salts, all.tags))),
        )
    }

    fn remove(&self, at: Address, epoch: Epoch, shards: Vec<ShardName>) -> Pending<()> {
        let (at, (segments, salts, tags)) = (Some(at.into()), wire::split_names(&shards));
        self.perform(Operation::Remove(proto::Remove { at, epoch: epoch.0, segments, salts, tags }))
    }

    fn read_journal(&self, at: Address, offset: u64, length: usize) -> Pending<JournalSlice> {
        self.call(
            Operation::ReadJournal(journal_part(at, offset, length)),
            expect!(Answer::Journal(proto::JournalSlice { bytes, file_length }) => {
                Ok(JournalSlice { bytes, file_length })
            }),
        )
    }

    fn digest_journal(&self, at: Address, offset: u64, length: usize) -> Pending<u64> {
        let part = journal_part(at, offset, length);
        self.call(Operation::DigestJournal(part), expect!(Answer::Digest(digest) => Ok(digest)))
    }

    fn write_journal(&self, at: Address, epoch: Epoch, write: JournalWrite) -> Pending<()> {
        let JournalWrite { staged, offset, bytes, finish } = write;
        self.perform(Operation::WriteJournal(proto::WriteJournal {
            at: Some(at.into()),
            epoch: epoch.0,
            serial: JOURNAL_WRITES.fetch_add(1, Relaxed),
            counter: *COUNTER,
            staged,
            offset,
            bytes,
            finish,
        }))
    }

    fn sums(&self, job: Arc<RepairJob>, helper: usize, _: Racks) -> Pending<Outcome> {
        let job = Some(job.as_ref().into());
        self.take_part(Operation::Sums(proto::Sums { job, helper: helper as u32 }))
    }

    fn repair(&self, job: Arc<RepairJob>, racks: Racks) -> Pending<Outcome> {
        let call = self.take_part(Operation::Repair(job.as_ref().into()));
        let link = Arc::clone(&self.link);
        Pending::spawn(move || {
            let outcome = call.wait()?;
            let Some(error) = unfair_blame(&job, &outcome, &racks) else { return Ok(outcome) };
            link.warn_rarely(&format!("{error}; its repairs go through this machine meanwhile"));
            let mut second = repair::host(&job, NO_RACK, &racks);
            second.traffic += outcome.traffic;
            Ok(second)
        })
    }

    fn with_disk(&self, _: u16, _: Option<Arc<dyn Disk>>) -> Option<Arc<dyn Rack>> {
        None
    }

    fn attach(&self, position: u16, path: &Path) -> Pending<()> {
        let (position, path) = (position.into(), path.to_string_lossy().into());
        self.perform(Operation::Attach(proto::Attach { position, path }))
    }
}
