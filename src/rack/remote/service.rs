//! The server's side: each request becomes a call on its own nodes.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

use super::proto::reply::Answer;
use super::proto::request::Operation;
use super::proto::{self, Empty, Request};
use super::slots::{ListedRack, ReadListing, Slots};
use super::wire::{
    durability, join_names, parse, parse_label, required, shard_name, small, split_names,
};
use super::{Keys, RemoteRack};
use crate::rack::local::LocalRack;
use crate::rack::repair::{self, RepairJob};
use crate::rack::{
    Address, Buffer, ChunkWrite, Contents, Epoch, Found, JournalSlice, JournalWrite, Patch,
    Pending, PoolId, Promise, Rack, RackError, RackResult, Racks, Sealing,
};

/// One rack's nodes. Nothing here outlives the process: after a restart, deferred syncs fail.
pub(crate) struct Service {
    pub(super) keys: Keys,
    slots: RwLock<Slots>,
    instance: u64,
    read_listing: ReadListing,
    /// Kept from one repair to the next for the connections' sake, until a label changes.
    peers: Mutex<Option<(View, Racks)>>,
    /// For each slot, the last journal write: whose it was, and its serial number.
    journal_writes: Mutex<HashMap<u16, Arc<LastWrite>>>,
}

type LastWrite = Mutex<Option<((PoolId, Epoch, u64), u64)>>;

/// How a caller sees this server.
#[derive(Clone, Copy, PartialEq, Eq)]
struct View {
    pool: PoolId,
    rack: u16,
    /// Its peers are asked in the caller's version, so servers can be upgraded one at a time.
    version: u32,
    node_timeout: Duration,
}

impl Service {
    /// Takes the nodes at these absolute paths for this process alone. A pool may add others that
    /// lie beside them, or under `allowed`.
    pub fn new(
        paths: Vec<PathBuf>,
        allowed: Vec<PathBuf>,
        keys: Keys,
        read_listing: ReadListing,
    ) -> anyhow::Result<Self> {
        let slots = RwLock::new(Slots::new(paths, allowed, read_listing)?);
        let (instance, (peers, journal_writes)) = (fastrand::u64(..), Default::default());
        Ok(Self { keys, slots, instance, read_listing, peers, journal_writes })
    }

    pub(super) fn answer(&self, request: Request) -> RackResult<Answer> {
        let node_timeout = Duration::from_millis(request.node_timeout_ms.max(1000).into());
        let (rack, version) = (small(request.rack)?, request.version);
        let nodes = self.slots.read().nodes.seen_as(rack, node_timeout);
        let view = |job: &RepairJob| -> RackResult<_> {
            Ok(View { pool: required(job.addresses.first())?.pool, rack, version, node_timeout })
        };
        let numbers = |numbers| Answer::Numbers(proto::Numbers { numbers });
        Ok(match required(request.operation)? {
            Operation::Describe(_) => Answer::Description(proto::Description {
                instance: self.instance,
                paths: (self.slots.read().paths.iter())
                    .map(|path| path.clone().unwrap_or_default().to_string_lossy().into())
                    .collect(),
            }),
            Operation::Probe(proto::Probe { position, pool, test_write }) => {
                let mut seen = nodes.probe(small(position)?, PoolId(pool), test_write).wait()?;
                if let Found::Node(label) = &seen.found
                    && version == 1
                    && label.format_version > 1
                {
                    seen.found = Found::NewerFormat(label.format_version);
                }
                Answer::Sighting(seen.into())
            }
            Operation::Losses(_) => {
                // Nobody was counting while the server was down, so a restart moves every count.
                let counts = nodes.losses().wait()?.into_iter();
                numbers(counts.map(|count| count.wrapping_add(self.instance)).collect())
            }
            Operation::Label(proto::Label { position, label }) => {
                let label = parse_label(&label)?;
                let listing = (self.read_listing)(&label.config);
                let labelled = done(nodes.label(small(position)?, label));
                if let Some(listing) = listing.filter(|_| labelled.is_ok()) {
                    self.slots.write().follow(&listing, rack);
                }
                *self.peers.lock() = None;
                labelled?
            }
            Operation::Unlabel(at) => done(nodes.unlabel(at.try_into()?))?,
            Operation::Attach(proto::Attach { position, path }) => {
                let attached = self.slots.write().attach(small(position)?, path.into());
                *self.peers.lock() = None;
                done(Pending::ready(attached))?
            }
            Operation::Promise(proto::Promise { at, epoch, claimant }) => {
                done(nodes.promise(parse(at)?, Promise { epoch: Epoch(epoch), claimant }))?
            }
            Operation::Stamp(proto::SetStamp { at, seen, new }) => {
                done(nodes.stamp(parse(at)?, seen.map(Into::into), required(new)?.into()))?
            }
            Operation::ForgetHistory(proto::ForgetHistory { at, seen }) => {
                done(nodes.forget_history(parse(at)?, required(seen)?.into()))?
            }
            Operation::Reserve(proto::Reserve { at, bytes }) => {
                done(nodes.reserve(parse(at)?, bytes))?
            }
            Operation::Write(proto::Write {
                at,
                epoch,
                chunk,
                payload,
                trailer,
                reserve_floor,
                defers_sync,
            }) => {
                let (chunk, contents) = (parse(chunk)?, align(payload, trailer));
                let durability = durability(defers_sync);
                let write = ChunkWrite { chunk, contents, reserve_floor, durability };
                done(nodes.write(parse(at)?, Epoch(epoch), write))?
            }
            Operation::Sync(proto::Sync { at, epoch, segment, salt, tag, chunks }) => {
                done(nodes.sync(parse(at)?, Epoch(epoch), shard_name(segment, salt, tag), chunks))?
            }
            Operation::Read(proto::Read { at, chunk, ranges }) => {
                let ranges = ranges.into_iter().map(Into::into).collect();
                Answer::Blocks(nodes.read(parse(at)?, parse(chunk)?, ranges).wait()?)
            }
            Operation::Verify(proto::Verify { at, chunk }) => {
                done(nodes.verify(parse(at)?, parse(chunk)?))?
            }
            Operation::Examine(proto::Examine { at, chunk, digest }) => {
                Answer::Verdict(nodes.examine(parse(at)?, parse(chunk)?, digest).wait()?.into())
            }
            Operation::Patch(proto::Patch { at, epoch, chunk, digest, parts }) => {
                let parts = parts.into_iter().map(|part| (part.offset as usize, part.bytes));
                let patch = Patch { chunk: parse(chunk)?, digest, parts: parts.collect() };
                done(nodes.patch(parse(at)?, Epoch(epoch), patch))?
            }
            Operation::Seal(proto::Seal {
                at,
                epoch,
                segment,
                salt,
                tag,
                length,
                keeps_surplus,
                digests,
                defers_sync,
            }) => {
                let sealing = Sealing {
                    shard: shard_name(segment, salt, tag),
                    length,
                    digests,
                    trims: !keeps_surplus,
                    durability: durability(defers_sync),
                };
                done(nodes.seal(parse(at)?, Epoch(epoch), sealing))?
            }
            Operation::ReadSeal(proto::ReadSeal { at, segment, salt, tag, start, end }) => {
                let call = nodes.read_seal(parse(at)?, shard_name(segment, salt, tag), start..end);
                Answer::Blocks(call.wait()?)
            }
            Operation::Lengths(proto::Segments { at, segments, salts, tags }) => {
                let lengths =
                    nodes.lengths(parse(at)?, join_names(segments, salts, tags)).wait()?;
                let lengths = lengths.into_iter().map(|bytes| proto::lengths::Length { bytes });
                Answer::Lengths(proto::Lengths { lengths: lengths.collect() })
            }
            Operation::List(at) => match split_names(&nodes.list(at.try_into()?).wait()?) {
                (segments, ..) if version == 1 => numbers(segments),
                (segments, salts, tags) => {
                    Answer::Shards(proto::Segments { at: None, segments, salts, tags })
                }
            },
            Operation::Remove(proto::Remove { at, epoch, segments, salts, tags }) => {
                done(nodes.remove(parse(at)?, Epoch(epoch), join_names(segments, salts, tags)))?
            }
            Operation::ReadJournal(proto::ReadJournal { at, offset, length }) => {
                let JournalSlice { bytes, file_length } =
                    nodes.read_journal(parse(at)?, offset, length as usize).wait()?;
                Answer::Journal(proto::JournalSlice { bytes, file_length })
            }
            Operation::DigestJournal(proto::ReadJournal { at, offset, length }) => {
                Answer::Digest(nodes.digest_journal(parse(at)?, offset, length as usize).wait()?)
            }
            Operation::WriteJournal(write) => self.write_journal(&nodes, write)?,
            Operation::Sums(proto::Sums { job, helper }) => {
                let job: Arc<RepairJob> = Arc::new(parse(job)?);
                // A helper reads its own nodes, so it can do without peers if its labels are lost.
                let count = job.addresses.iter().map(|at| usize::from(at.slot.rack) + 1).max();
                let known = self.racks(view(&job)?).ok().filter(|all| Some(all.len()) >= count);
                let alone = || vec![Arc::new(nodes) as Arc<dyn Rack>; count.unwrap_or(0)].into();
                let racks = known.unwrap_or_else(alone);
                Answer::Outcome(repair::send_sums(&job, helper as usize, rack, &racks).into())
            }
            Operation::Repair(job) => {
                let job = Arc::new(job.try_into()?);
                Answer::Outcome(repair::host(&job, rack, &self.racks(view(&job)?)?).into())
            }
        })
    }

    /// Every other change gives the same result whenever it lands. A journal write that its mount
    /// has given up on could spoil those that followed it, so they are kept in order.
    fn write_journal(&self, nodes: &LocalRack, write: proto::WriteJournal) -> RackResult<Answer> {
        let proto::WriteJournal { at, epoch, serial, counter, staged, offset, bytes, finish } =
            write;
        let (at, epoch): (Address, _) = (parse(at)?, Epoch(epoch));
        let last = Arc::clone(self.journal_writes.lock().entry(at.slot.position).or_default());
        let mut last = last.lock();
        let writer = (at.pool, epoch, counter);
        if last.is_some_and(|(earlier, latest)| earlier == writer && serial <= latest) {
            return Err(RackError::Invalid("a later journal write has overtaken it".into()));
        }
        let write = JournalWrite { staged, offset, bytes, finish };
        let written = done(nodes.write_journal(at, epoch, write));
        if !matches!(written, Err(RackError::Fenced(_))) {
            *last = Some((writer, serial));
        }
        written
    }

    /// The pool's racks: this one, and the servers that the newest label on its nodes names.
    fn racks(&self, view: View) -> RackResult<Racks> {
        let mut peers = self.peers.lock();
        if let Some((_, racks)) = peers.as_ref().filter(|(known, _)| *known == view) {
            return Ok(racks.clone());
        }
        let slots = self.slots.read();
        let own: Arc<dyn Rack> = Arc::new(slots.nodes.seen_as(view.rack, view.node_timeout));
        let probes: Vec<_> =
            (0..slots.paths.len() as u16).map(|slot| own.probe(slot, view.pool, false)).collect();
        drop(slots);
        let labels = probes.into_iter().filter_map(|probe| match probe.wait().ok()?.found {
            Found::Node(label) if label.pool == view.pool => Some(label),
            _ => None,
        });
        let listing = labels
            .max_by_key(|label| label.revision)
            .and_then(|label| (self.read_listing)(&label.config))
            .ok_or_else(|| RackError::Io("no label in the rack names the pool's servers".into()))?;
        let rack = |(ListedRack { address, .. }, index): (&ListedRack, u16)| -> anyhow::Result<Arc<dyn Rack>> {
            if index == view.rack {
                return Ok(Arc::clone(&own));
            }
            let View { version, node_timeout, .. } = view;
            Ok(Arc::new(RemoteRack::speaking(version, index, address, &self.keys, node_timeout)?))
        };
        let racks: anyhow::Result<Racks> = listing.racks.iter().zip(0..).map(rack).collect();
        let racks = racks.map_err(|error| RackError::Io(format!("{error:#}")))?;
        *peers = Some((view, racks.clone()));
        Ok(racks)
    }
}

fn done(call: Pending<()>) -> RackResult<Answer> {
    call.wait().map(|()| Answer::Done(Empty {}))
}

/// Copies a chunk to where a disk can take it directly, which costs less than the page cache.
fn align(payload: Bytes, trailer: Bytes) -> Contents {
    let mut buffer = Buffer::with_capacity(payload.len() + trailer.len());
    buffer.extend_from_slice(&payload);
    buffer.extend_from_slice(&trailer);
    let mut both = buffer.freeze();
    Contents { payload: both.split_to(payload.len()), trailer: both }
}
