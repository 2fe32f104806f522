//! The two halves of a repair, a helper's and the host's, with traffic counted as it arrives.

use std::ops::{AddAssign, Range};
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    Address, Buffer, Chunk, ChunkWrite, Durability, Epoch, Pending, Rack, RackError, Racks, Stripe,
    Tag,
};
use crate::code::{Code, CodeError, NodeSet, RepairPlan, Shape};

/// Everything that a rack needs for its part in a repair. Each one works out the plan for itself.
#[derive(Clone, Debug)]
pub(crate) struct RepairJob {
    pub shape: Shape,
    pub stripe: Stripe,
    /// Where each shard is.
    pub addresses: Vec<Address>,
    /// Each shard's [`Chunk::tag`], or none at all.
    pub tags: Vec<Tag>,
    /// Each shard's [`Chunk::digest`], or none at all.
    pub read_digests: Vec<u32>,
    /// The shards that are read without it: an examination has shown whose they are.
    pub vouched_for: NodeSet,
    /// The shards to rebuild, all of one rack.
    pub targets: NodeSet,
    pub unavailable: NodeSet,
    /// The part of each row to rebuild, in whole blocks.
    pub columns: Range<usize>,
    pub goal: Goal,
}

#[derive(Clone, Debug)]
pub(crate) enum Goal {
    /// Store each target, once it matches the digest that it had when it was first written.
    WriteBack { epoch: Epoch, digests: Vec<u32>, durability: Durability },
    /// Return this range of the one target's rebuilt columns, taken row after row.
    Deliver(Range<usize>),
    /// Store the one target as it is found in another file, once it matches its digest. Its sync
    /// is deferred.
    Copy { epoch: Epoch, digest: u32, from: Address, tag: Tag },
}

/// Bytes that a repair moved. All but `checksum_bytes` count shard payload.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Traffic {
    pub inter_rack_bytes: u64,
    pub intra_rack_bytes: u64,
    pub disk_read_bytes: u64,
    pub checksum_bytes: u64,
}

/// A failed attempt has moved bytes too, so traffic comes with either result.
pub(crate) struct Outcome {
    pub traffic: Traffic,
    pub result: Result<Bytes, Fault>,
}

#[derive(Debug)]
pub(crate) struct Fault {
    /// The shard that could not be read or written, if one is to blame.
    pub shard: Option<usize>,
    pub error: RackError,
}

impl AddAssign for Traffic {
    fn add_assign(&mut self, other: Self) {
        self.inter_rack_bytes += other.inter_rack_bytes;
        self.intra_rack_bytes += other.intra_rack_bytes;
        self.disk_read_bytes += other.disk_read_bytes;
        self.checksum_bytes += other.checksum_bytes;
    }
}

impl From<RackError> for Fault {
    fn from(error: RackError) -> Self {
        Self { shard: None, error }
    }
}

impl From<CodeError> for Fault {
    fn from(error: CodeError) -> Self {
        RackError::Invalid(error.to_string()).into()
    }
}

/// A helper's half, run in the rack `here`.
pub(crate) fn send_sums(job: &Arc<RepairJob>, helper: usize, here: u16, racks: &Racks) -> Outcome {
    Part::run(job, here, racks, |part| part.sums(helper))
}

/// The host's half, run in the rack `here`.
pub(crate) fn host(job: &Arc<RepairJob>, here: u16, racks: &Racks) -> Outcome {
    Part::run(job, here, racks, |part| match job.goal {
        Goal::Copy { epoch, digest, from, tag } => part.copy(from, tag, digest, epoch),
        Goal::WriteBack { .. } | Goal::Deliver(_) => part.rebuild(),
    })
}

/// One rack's part in a repair.
struct Part<'a> {
    job: &'a Arc<RepairJob>,
    plan: Arc<RepairPlan>,
    here: u16,
    racks: &'a Racks,
    traffic: Traffic,
}

impl RepairJob {
    /// Checks a job, which may have come over the network, and plans it.
    fn plan(&self, racks: &Racks) -> Result<Arc<RepairPlan>, Fault> {
        self.stripe.validate()?;
        let sound = self.stripe.rows == self.shape.rows()
            && self.addresses.len() == self.shape.nodes()
            && self.addresses.iter().all(|at| usize::from(at.slot.rack) < racks.len())
            && self.columns.end <= self.stripe.width
            && self.stripe.is_whole_blocks(&self.columns)
            && match &self.goal {
                Goal::WriteBack { digests, .. } => {
                    digests.len() == self.targets.len() && self.columns.len() == self.stripe.width
                }
                Goal::Copy { from, .. } => {
                    self.targets.len() == 1 && usize::from(from.slot.rack) < racks.len()
                }
                Goal::Deliver(range) => {
                    self.targets.len() == 1
                        && !range.is_empty()
                        && range.end <= self.rebuilt_bytes()
                }
            };
        if !sound {
            return Err(RackError::Invalid("the parts of a repair job disagree".into()).into());
        }
        Ok(Code::shared(&self.shape).plan(self.targets, self.unavailable)?)
    }

    /// How many bytes of each target the job rebuilds.
    pub fn rebuilt_bytes(&self) -> usize {
        self.stripe.rows * self.columns.len()
    }

    fn chunk(&self, shard: usize) -> Chunk {
        let digest = self.read_digests.get(shard).filter(|_| !self.vouched_for.contains(shard));
        let tag = self.tags.get(shard).copied().unwrap_or_default();
        Chunk { tag, digest: digest.copied(), ..self.stripe.chunk(shard) }
    }

    /// The job's columns of these rows, with neighbours joined into one read.
    fn ranges(&self, rows: &[usize]) -> Vec<Range<usize>> {
        let mut ranges: Vec<Range<usize>> = Vec::new();
        for row in rows {
            let start = row * self.stripe.width + self.columns.start;
            let end = start + self.columns.len();
            match ranges.last_mut() {
                Some(last) if last.end == start => last.end = end,
                _ => ranges.push(start..end),
            }
        }
        ranges
    }
}

impl<'a> Part<'a> {
    fn run(
        job: &'a Arc<RepairJob>,
        here: u16,
        racks: &'a Racks,
        work: impl FnOnce(&mut Self) -> Result<Bytes, Fault>,
    ) -> Outcome {
        let traffic = Traffic::default();
        match job.plan(racks) {
            Err(fault) => Outcome { traffic, result: Err(fault) },
            Ok(plan) => {
                let mut part = Self { job, plan, here, racks, traffic };
                let result = work(&mut part);
                Outcome { traffic: part.traffic, result }
            }
        }
    }

    fn sums(&mut self, helper: usize) -> Result<Bytes, Fault> {
        if !self.plan.helper_racks().contains(&helper) {
            return Err(RackError::Invalid(format!("rack {helper} is not a helper")).into());
        }
        let mut rows = self.read_rack(helper)?;
        if let Some(own) = rows.pop_if(|_| self.plan.sends_its_reads(helper)) {
            return Ok(own);
        }
        let mut sums = vec![0; self.plan.sent_rows(helper) * self.job.columns.len()];
        self.plan.sums(helper, &slices(&rows), &mut sums)?;
        Ok(sums.into())
    }

    fn rebuild(&mut self) -> Result<Bytes, Fault> {
        let (job, plan) = (self.job, Arc::clone(&self.plan));
        let ask = |&helper: &usize| {
            let shard = plan.reads(helper).first()?.node;
            Some((shard, self.rack_of(shard).sums(Arc::clone(job), helper, self.racks.clone())))
        };
        let asked: Vec<_> = plan.helper_racks().iter().filter_map(ask).collect();
        let local = self.read_rack(plan.host_rack());
        // Collect every answer before giving up on any, so that all traffic is counted.
        let sums: Vec<_> =
            asked.into_iter().map(|(shard, call)| self.receive(shard, call)).collect();
        let sums = sums.into_iter().collect::<Result<Vec<_>, _>>()?;

        let mut rebuilt =
            Vec::from_iter(job.targets.iter().map(|_| Buffer::zeroed(job.rebuilt_bytes())));
        let mut outputs: Vec<&mut [u8]> = rebuilt.iter_mut().map(|shard| &mut shard[..]).collect();
        plan.rebuild(&slices(&local?), &slices(&sums), &mut outputs)?;
        let rebuilt: Vec<Bytes> = rebuilt.into_iter().map(Buffer::freeze).collect();

        match &job.goal {
            Goal::Deliver(range) => Ok(rebuilt[0].slice(range.clone())),
            Goal::Copy { .. } => Err(RackError::Invalid("a copy is not rebuilt".into()).into()),
            Goal::WriteBack { epoch, digests, durability } => {
                for ((shard, payload), &digest) in job.targets.iter().zip(rebuilt).zip(digests) {
                    self.write_back(shard, payload, digest, *epoch, *durability)?;
                }
                Ok(Bytes::new())
            }
        }
    }

    /// A fault of the source blames no shard.
    fn copy(&mut self, from: Address, tag: Tag, digest: u32, epoch: Epoch) -> Result<Bytes, Fault> {
        let (stripe, shard) = (self.job.stripe, self.job.targets.iter().next().unwrap_or_default());
        let (chunk, whole) = (Chunk { tag, ..stripe.chunk(shard) }, 0..stripe.payload_bytes());
        let read = self.racks[usize::from(from.slot.rack)].read(from, chunk, vec![whole]).wait()?;
        self.traffic.disk_read_bytes += read.len() as u64;
        self.count_transfer(from, read.len());
        if read.len() != stripe.payload_bytes() {
            return Err(RackError::Missing.into());
        }
        let mut payload = Buffer::with_capacity(read.len());
        payload.extend_from_slice(&read);
        self.write_back(shard, payload.freeze(), digest, epoch, Durability::Deferred)?;
        Ok(Bytes::new())
    }

    /// Reads the rows that the plan wants from one of the stripe's racks.
    fn read_rack(&mut self, rack: usize) -> Result<Vec<Bytes>, Fault> {
        let (job, stripe) = (self.job, self.job.stripe);
        let mut calls = vec![];
        for read in self.plan.reads(rack) {
            let (shard, ranges) = (read.node, job.ranges(&read.rows));
            let checksums = |range: &Range<usize>| {
                (stripe.checksum_offset(range.end) - stripe.checksum_offset(range.start)) as u64
            };
            let checksum_bytes: u64 = ranges.iter().map(checksums).sum();
            let call = self.rack_of(shard).read(job.addresses[shard], job.chunk(shard), ranges);
            calls.push((shard, checksum_bytes, call));
        }
        let collect = |(shard, checksum_bytes, call): (usize, u64, Pending<Bytes>)| {
            let rows = call.wait().map_err(blame(shard))?;
            self.traffic.disk_read_bytes += rows.len() as u64;
            self.traffic.checksum_bytes += checksum_bytes;
            self.count_transfer(job.addresses[shard], rows.len());
            Ok(rows)
        };
        let rows: Vec<_> = calls.into_iter().map(collect).collect();
        rows.into_iter().collect()
    }

    /// Collects the sums that were asked of the rack that holds `shard`.
    fn receive(&mut self, shard: usize, call: Pending<Outcome>) -> Result<Bytes, Fault> {
        let outcome = call.wait().map_err(blame(shard))?;
        self.traffic += outcome.traffic;
        let sums = outcome.result?;
        self.count_transfer(self.job.addresses[shard], sums.len());
        Ok(sums)
    }

    fn write_back(
        &mut self,
        shard: usize,
        payload: Bytes,
        digest: u32,
        epoch: Epoch,
        durability: Durability,
    ) -> Result<(), Fault> {
        let (at, chunk) = (self.job.addresses[shard], self.job.chunk(shard));
        let contents = chunk.protect(at.pool, payload);
        if contents.digest() != digest {
            return Err(RackError::Corrupt.into());
        }
        self.count_transfer(at, contents.payload.len());
        let write = ChunkWrite { chunk, contents, reserve_floor: None, durability };
        self.rack_of(shard).write(at, epoch, write).wait().map_err(blame(shard))
    }

    /// Counts bytes that passed between this rack and the one where a node really is. A disk
    /// that was moved to another rack thus costs what it costs, not what the plan expects.
    fn count_transfer(&mut self, at: Address, bytes: usize) {
        if at.slot.rack == self.here {
            self.traffic.intra_rack_bytes += bytes as u64;
        } else {
            self.traffic.inter_rack_bytes += bytes as u64;
        }
    }

    fn rack_of(&self, shard: usize) -> &'a dyn Rack {
        &*self.racks[usize::from(self.job.addresses[shard].slot.rack)]
    }
}

fn blame(shard: usize) -> impl Fn(RackError) -> Fault {
    move |error| Fault { shard: Some(shard), error }
}

fn slices(buffers: &[Bytes]) -> Vec<&[u8]> {
    buffers.iter().map(AsRef::as_ref).collect()
}
