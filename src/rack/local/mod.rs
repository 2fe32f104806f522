//! A rack whose nodes are directories on this machine.

mod backing;
mod bay;
mod directory;
mod disk;
mod node;
mod padding;
mod reserve;
mod rot;
mod shards;
mod syncs;
mod trail;
mod watch;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use bay::Bay;
pub(crate) use directory::{Directory, unlock_nodes};
pub(crate) use disk::{Access, Disk, DiskFile, Volume};
use node::Node;

use super::repair::{self, Outcome, RepairJob};
use super::{
    Address, Chunk, ChunkWrite, Epoch, JournalSlice, JournalWrite, Label, Patch, Pending, PoolId,
    Probe, Promise, Rack, RackError, RackResult, Racks, Sealing, ShardName, Stamp, Verdict,
};

pub(crate) struct LocalRack {
    /// Which of the pool's racks this is.
    index: u16,
    /// `None` where a node has been removed.
    bays: Arc<[Option<Arc<Bay>>]>,
    deadline: Duration,
}

fn no_slot(position: u16) -> RackError {
    RackError::Invalid(format!("the rack has no slot {position}"))
}

impl LocalRack {
    /// With a `deadline` of [`Duration::MAX`] there is no wait to cut short, so calls
    /// run on the caller's thread.
    pub fn new(index: u16, disks: Vec<Option<Arc<dyn Disk>>>, deadline: Duration) -> Self {
        Self { index, bays: disks.into_iter().map(|disk| disk.map(Bay::new)).collect(), deadline }
    }

    pub fn with_slot(&self, position: u16, disk: Option<Arc<dyn Disk>>) -> Self {
        let (mut bays, position) = (self.bays.to_vec(), usize::from(position));
        bays.resize(bays.len().max(position + 1), None);
        bays[position] = disk.map(Bay::new);
        Self { bays: bays.into(), ..*self }
    }

    fn bay(&self, position: u16) -> Option<&Arc<Bay>> {
        self.bays.get(usize::from(position))?.as_ref()
    }

    /// The same nodes, for a caller with its own number for the rack and its own deadline.
    pub fn seen_as(&self, index: u16, deadline: Duration) -> Self {
        Self { index, bays: self.bays.clone(), deadline }
    }

    fn call<T: Send + 'static>(
        &self,
        position: u16,
        work: impl FnOnce(&Node) -> RackResult<T> + Send + 'static,
    ) -> Pending<T> {
        match self.bay(position) {
            Some(bay) => bay.call(self.deadline, work),
            None => Pending::ready(Err(no_slot(position))),
        }
    }

    /// Runs this rack's part in a repair, whose calls each have their own deadline.
    fn take_part(&self, part: impl FnOnce() -> Outcome + Send + 'static) -> Pending<Outcome> {
        match self.deadline {
            Duration::MAX => Pending::ready(Ok(part())),
            _ => Pending::spawn(|| Ok(part())),
        }
    }

    /// Runs `work` on a node unless it has promised an epoch after `epoch`.
    fn change(
        &self,
        at: Address,
        epoch: Epoch,
        work: impl FnOnce(&Node) -> RackResult<()> + Send + 'static,
    ) -> Pending<()> {
        self.call(at.slot.position, move |node| node.unless_fenced(at, epoch, || work(node)))
    }
}

impl Rack for LocalRack {
    fn probe(&self, position: u16, pool: PoolId, test_write: bool) -> Pending<Probe> {
        self.call(position, move |node| node.probe(pool, test_write))
    }

    fn losses(&self) -> Pending<Vec<u64>> {
        let losses = |bay: &Option<Arc<Bay>>| bay.as_ref().map_or(0, |bay| bay.node.disk.losses());
        Pending::ready(Ok(self.bays.iter().map(losses).collect()))
    }

    fn label(&self, position: u16, label: Label) -> Pending<()> {
        self.call(position, move |node| node.label(&label))
    }

    fn unlabel(&self, at: Address) -> Pending<()> {
        self.call(at.slot.position, move |node| node.unlabel(at))
    }

    fn promise(&self, at: Address, promise: Promise) -> Pending<()> {
        self.call(at.slot.position, move |node| node.promise(at, promise))
    }

    fn stamp(&self, at: Address, seen: Option<Stamp>, new: Stamp) -> Pending<()> {
        self.call(at.slot.position, move |node| node.stamp(at, seen, new))
    }

    fn forget_history(&self, at: Address, seen: Stamp) -> Pending<()> {
        self.call(at.slot.position, move |node| node.forget_history(at, seen))
    }

    fn reserve(&self, at: Address, bytes: u64) -> Pending<()> {
        self.call(at.slot.position, move |node| Ok(node.reserve(at).resize(bytes)?))
    }

    fn write(&self, at: Address, epoch: Epoch, write: ChunkWrite) -> Pending<()> {
        self.change(at, epoch, move |node| node.write_chunk(at, &write))
    }

    fn sync(&self, at: Address, epoch: Epoch, shard: ShardName, chunks: Vec<u64>) -> Pending<()> {
        self.change(at, epoch, move |node| node.sync_chunks(at, shard, &chunks))
    }

    fn read(&self, at: Address, chunk: Chunk, ranges: Vec<Range<usize>>) -> Pending<Bytes> {
        self.call(at.slot.position, move |node| node.read_chunk(at, chunk, &ranges))
    }

    fn read_in_place(&self, at: Address, chunk: Chunk, blocks: Range<usize>) -> Option<Bytes> {
        self.bay(at.slot.position)?.node.read_small_file(at, chunk, blocks).ok()
    }

    fn verify(&self, at: Address, chunk: Chunk) -> Pending<()> {
        self.call(at.slot.position, move |node| node.verify_chunk(at, chunk))
    }

    fn examine(&self, at: Address, chunk: Chunk, digest: u32) -> Pending<Verdict> {
        self.call(at.slot.position, move |node| node.examine_chunk(at, chunk, digest))
    }

    fn patch(&self, at: Address, epoch: Epoch, patch: Patch) -> Pending<()> {
        self.change(at, epoch, move |node| node.patch_chunk(at, &patch))
    }

    fn seal(&self, at: Address, epoch: Epoch, sealing: Sealing) -> Pending<()> {
        self.change(at, epoch, move |node| node.seal_shard(at, sealing))
    }

    fn read_seal(&self, at: Address, shard: ShardName, place: Range<u64>) -> Pending<Bytes> {
        self.call(at.slot.position, move |node| node.read_seal(at, shard, place))
    }

    fn lengths(&self, at: Address, shards: Vec<ShardName>) -> Pending<Vec<Option<u64>>> {
        self.call(at.slot.position, move |node| Ok(node.shard_lengths(at, &shards)))
    }

    fn list(&self, at: Address) -> Pending<Vec<ShardName>> {
        self.call(at.slot.position, move |node| node.list_shards(at))
    }

    fn remove(&self, at: Address, epoch: Epoch, shards: Vec<ShardName>) -> Pending<()> {
        self.change(at, epoch, move |node| node.remove_shards(at, &shards))
    }

    fn read_journal(&self, at: Address, offset: u64, length: usize) -> Pending<JournalSlice> {
        self.call(at.slot.position, move |node| node.read_journal(at, offset, length))
    }

    fn digest_journal(&self, at: Address, offset: u64, length: usize) -> Pending<u64> {
        // Not CRC32C: over frames that end in their own, that depends only on their lengths.
        self.call(at.slot.position, move |node| {
            Ok(crc_fast::crc64_nvme(&node.read_journal(at, offset, length)?.bytes))
        })
    }

    fn write_journal(&self, at: Address, epoch: Epoch, write: JournalWrite) -> Pending<()> {
        self.change(at, epoch, move |node| node.write_journal(at, &write))
    }

    fn sums(&self, job: Arc<RepairJob>, helper: usize, racks: Racks) -> Pending<Outcome> {
        let here = self.index;
        self.take_part(move || repair::send_sums(&job, helper, here, &racks))
    }

    fn repair(&self, job: Arc<RepairJob>, racks: Racks) -> Pending<Outcome> {
        let here = self.index;
        self.take_part(move || repair::host(&job, here, &racks))
    }

    fn with_disk(&self, position: u16, disk: Option<Arc<dyn Disk>>) -> Option<Arc<dyn Rack>> {
        Some(Arc::new(self.with_slot(position, disk)))
    }
}
