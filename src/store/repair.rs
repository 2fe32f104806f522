//! Repairs: choosing what to rebuild, having its rack do it, and trying again around new faults.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::{Mutex, MutexGuard};

use super::job::{Cost, job, lost};
use super::ledger::{Cause, Figures, Kind};
use super::piece::Piece;
use super::salvage::Salvage;
use super::segment::UNCHECKED;
use super::{Place, Segment, Store, StoreError, StoreResult};
use crate::code::NodeSet;
use crate::pool::{Member, Roster};
use crate::rack::repair::{self, Fault, Goal, Outcome, RepairJob};
use crate::rack::{Durability, Epoch, RackError, SegmentId, Stripe};

const TURNS: usize = 64;
const CACHED_CHUNKS: NonZeroUsize = NonZeroUsize::new(16).unwrap();

pub(super) struct Repairs {
    /// Makes those who need the same stripe take turns, so that it is repaired once.
    turns: [Mutex<()>; TURNS],
    /// Chunks that were decoded whole and could not be written back. Only missing or late chunks
    /// are looked up here, so it hides no loss.
    decoded: Mutex<LruCache<(SegmentId, u32, usize), Bytes>>,
}

impl Default for Repairs {
    fn default() -> Self {
        Self {
            turns: [const { Mutex::new(()) }; TURNS],
            decoded: Mutex::new(LruCache::new(CACHED_CHUNKS)),
        }
    }
}

impl Repairs {
    fn turn(&self, stripe: Stripe) -> MutexGuard<'_, ()> {
        self.turns[(stripe.segment.number as usize * 17 + stripe.index as usize) % TURNS].lock()
    }
}

impl Store {
    /// Rebuilds and writes back every missing chunk of a stripe whose node takes writes.
    /// Returns how many bytes that was. Those that are deferred are ended by [`Self::sync_repairs`].
    pub fn repair(
        &self,
        segment: &Segment,
        stripe: Stripe,
        durability: Durability,
    ) -> StoreResult<u64> {
        let Some(epoch) = self.pool.epoch().filter(|_| !self.wanted(segment, stripe).is_empty())
        else {
            return Ok(0);
        };
        if !self.fetch_digests(segment) {
            return Err(StoreError::NoDigests(segment.id));
        }
        let (_turn, shared) = (self.repairs.turn(stripe), segment.gate.read());
        if self.pool.is_shared() {
            self.check_again(segment, stripe, self.wanted(segment, stripe));
        }
        let mut repaired = NodeSet::default();
        let whole_chunks = |repaired: &mut NodeSet| {
            let all = segment.all_shards();
            self.repair_whole_chunks(segment, stripe, all, epoch, durability, repaired)
        };
        let mut result = whole_chunks(&mut repaired);
        if let Err(StoreError::Lost { .. }) = result {
            repaired |=
                Salvage::new(self, segment, stripe).repair(self.wanted(segment, stripe), epoch);
            result = whole_chunks(&mut repaired);
        }
        drop(shared);
        self.seal(segment);
        match result {
            Err(error) if repaired.is_empty() => return Err(error),
            Err(error) => log::warn!("{error}"),
            Ok(()) => {}
        }
        Ok((repaired.len() * stripe.payload_bytes()) as u64)
    }

    fn wanted(&self, segment: &Segment, stripe: Stripe) -> NodeSet {
        let writable = segment.shards(&self.pool.roster(), Member::takes_shards);
        (segment.missing(stripe) - segment.wrong_parity(stripe)) & writable
    }

    pub(super) fn repair_whole_chunks(
        &self,
        segment: &Segment,
        stripe: Stripe,
        among: NodeSet,
        epoch: Epoch,
        durability: Durability,
        repaired: &mut NodeSet,
    ) -> StoreResult<()> {
        let (mut failed, mut tried) = (NodeSet::default(), segment.all_shards() - among);
        let data = NodeSet::all(segment.shape().data_nodes());
        let mut suspects = (segment.all_shards() - data).iter();
        let mut suspect = NodeSet::default();
        loop {
            let (roster, wanted) = (self.pool.roster(), self.wanted(segment, stripe) - tried);
            if wanted.is_empty() {
                return Ok(());
            }
            let lacking = segment.missing(stripe) | segment.down(&roster) | failed;
            let unavailable = lacking | segment.wrong_parity(stripe) | suspect;
            let targets = segment
                .code
                .next_targets(wanted, unavailable)
                .map_err(|_| lost(segment, stripe, unavailable))?;
            let digests = targets.iter().filter_map(|shard| segment.digest(stripe, shard));
            let goal = Goal::WriteBack { epoch, digests: digests.collect(), durability };
            match self.run_and_log(
                segment,
                job(segment, &roster, stripe, targets, unavailable, 0..stripe.width, goal),
            ) {
                Ok(_) => {
                    segment.with(stripe, |known| known.set_stored(targets, durability));
                    *repaired |= targets;
                    (failed, tried) = (failed - targets, tried | targets);
                }
                Err(Fault { shard: Some(shard), error }) if targets.contains(shard) => {
                    self.pool.report_write(segment.node(shard), &error);
                    tried.insert(shard);
                }
                // Sound helpers gave the wrong digest, so some parity does not fit the data. It
                // does without each parity chunk in turn, and then only the target's own is left.
                Err(Fault { shard: None, error: RackError::Corrupt }) => {
                    let has_spare = (unavailable - suspect).len() < segment.shape().parity();
                    match suspects.find(|&shard| has_spare && !lacking.contains(shard)) {
                        Some(shard) => suspect = NodeSet::single(shard),
                        None if (lacking & data).is_empty() => {
                            self.distrust(segment, stripe.index, targets);
                            (suspect, tried) = (NodeSet::default(), tried | targets);
                        }
                        None => return Err(StoreError::Repair(segment.id, RackError::Corrupt)),
                    }
                }
                Err(fault) => failed.insert(self.blame_helper(
                    segment,
                    &segment.places(),
                    stripe,
                    fault,
                    unavailable,
                )?),
            }
        }
    }

    /// Reads a piece of a stripe that has too few whole chunks to decode from.
    pub(super) fn salvage(&self, piece: &Piece) -> StoreResult<Vec<Bytes>> {
        let (_turn, _shared) = (self.repairs.turn(piece.stripe), piece.segment.gate.read());
        Salvage::new(self, &piece.segment, piece.stripe).read(piece)
    }

    /// Rebuilds a piece for its reader alone, without the shards in `missing`.
    pub(super) fn decode(&self, piece: &Piece, missing: NodeSet) -> StoreResult<Vec<Bytes>> {
        let (Piece { stripe, range, .. }, width) = (piece, piece.stripe.width);
        let key = (stripe.segment, stripe.index, piece.shard);
        let cached = || Some(vec![self.repairs.decoded.lock().get(&key)?.slice(range.clone())]);
        if let Some(parts) = cached() {
            return Ok(parts);
        }
        if range.len() * 2 < width && stripe.whole_blocks(&(0..1)).len() < width {
            // The codes work column by column, so a small read rebuilds only its own columns.
            let decode_in_row = |row: usize| {
                let wanted = range.start.max(row * width) - row * width
                    ..range.end.min((row + 1) * width) - row * width;
                let columns = stripe.whole_blocks(&wanted);
                let start = row * columns.len() + wanted.start - columns.start;
                self.decode_columns(piece, missing, columns, start..start + wanted.len())
            };
            return (range.start / width..=(range.end - 1) / width).map(decode_in_row).collect();
        }
        let _turn = self.repairs.turn(*stripe);
        if let Some(parts) = cached() {
            return Ok(parts);
        }
        let chunk = self.decode_columns(piece, missing, 0..width, 0..stripe.payload_bytes())?;
        let digest = stripe.chunk(piece.shard).protect(self.pool.id, chunk.clone()).digest();
        if self.fetch_digests(&piece.segment)
            && piece.segment.digest(*stripe, piece.shard) != Some(digest)
        {
            return Err(StoreError::Repair(stripe.segment, RackError::Corrupt));
        }
        self.repairs.decoded.lock().put(key, chunk.clone());
        Ok(vec![chunk.slice(range.clone())])
    }

    fn decode_columns(
        &self,
        piece: &Piece,
        missing: NodeSet,
        columns: Range<usize>,
        wanted: Range<usize>,
    ) -> StoreResult<Bytes> {
        let (segment, stripe, target) =
            (&*piece.segment, piece.stripe, NodeSet::single(piece.shard));
        let mut unavailable = missing | target | segment.wrong_parity(stripe);
        loop {
            let (roster, places) = (self.pool.roster(), segment.places());
            unavailable |= segment.down(&roster);
            if unavailable.len() > segment.shape().parity() {
                return Err(lost(segment, stripe, unavailable));
            }
            let goal = Goal::Deliver(wanted.clone());
            match self.run_and_log(
                segment,
                job(segment, &roster, stripe, target, unavailable, columns.clone(), goal),
            ) {
                Ok(bytes) if bytes.len() == wanted.len() => return Ok(bytes),
                Ok(_) => return Err(StoreError::Repair(segment.id, RackError::Missing)),
                Err(fault) => unavailable.insert(self.blame_helper(
                    segment,
                    &places,
                    stripe,
                    fault,
                    unavailable,
                )?),
            }
        }
    }

    /// Notes the fault of a helper, which was `asked` in one of these places, and returns its
    /// shard. Any other fault would only recur.
    pub(super) fn blame_helper(
        &self,
        segment: &Segment,
        asked: &[Place],
        stripe: Stripe,
        fault: Fault,
        unavailable: NodeSet,
    ) -> StoreResult<usize> {
        let shard = fault
            .shard
            .filter(|&shard| shard < segment.shape().nodes() && !unavailable.contains(shard));
        let shard = shard.ok_or_else(|| StoreError::Repair(segment.id, fault.error.clone()))?;
        self.note_unreadable_at(segment, stripe, (shard, asked[shard]), &fault.error);
        Ok(shard)
    }

    /// For a caller whose hold on the gate has kept the shard from moving.
    pub(super) fn note_unreadable(
        &self,
        segment: &Segment,
        stripe: Stripe,
        shard: usize,
        error: &RackError,
    ) {
        self.note_unreadable_at(segment, stripe, (shard, segment.places()[shard]), error);
    }

    /// A file that its shard has left is deleted, which says nothing of the new one.
    pub(super) fn note_unreadable_at(
        &self,
        segment: &Segment,
        stripe: Stripe,
        (shard, asked): (usize, Place),
        error: &RackError,
    ) {
        self.pool.report_read(asked.node, error);
        if !error.is_silence() {
            segment.with(stripe, |known| {
                if segment.places()[shard] != asked {
                    return;
                }
                known.missing.insert(shard);
                if *error == RackError::Corrupt {
                    known.corrupt.insert(shard);
                }
            });
            let mut state = segment.state.lock();
            if *error == RackError::Missing && state.sealed.contains(shard) {
                // It was cut short or replaced, so its other chunks and its seal are in doubt too.
                state.checked[shard] = UNCHECKED;
            }
        }
    }

    /// Runs a job in its targets' rack, and logs what it moved.
    fn run_and_log(&self, segment: &Segment, job: RepairJob) -> Result<Bytes, Fault> {
        let started = Instant::now();
        self.run_repair(segment, job, |(kind, figures)| self.ledger.record(kind, figures, started))
    }

    pub(super) fn run_repair(
        &self,
        segment: &Segment,
        job: RepairJob,
        log: impl FnOnce(Cost),
    ) -> Result<Bytes, Fault> {
        let (job, roster) = (Arc::new(job), self.pool.roster());
        let plan = segment.code.plan(job.targets, job.unavailable)?;
        let target = job.targets.iter().next().unwrap_or_default();
        let host = job.addresses[target].slot.rack;
        let writes_back = matches!(job.goal, Goal::WriteBack { .. });
        let host_rack =
            roster.readable().find(|member| member.at.slot.rack == host).map(|member| &member.rack);
        let Outcome { traffic, result } = match host_rack
            .map(|rack| rack.repair(Arc::clone(&job), roster.racks.clone()).wait())
        {
            Some(Ok(outcome)) => outcome,
            Some(Err(error)) if writes_back => return Err(Fault { shard: Some(target), error }),
            // With the host rack out of reach, the reader stands in for it.
            _ => repair::host(&job, host, &roster.racks),
        };

        let repaired_bytes =
            if result.is_ok() { (job.targets.len() * job.rebuilt_bytes()) as u64 } else { 0 };
        let figures = Figures {
            repaired_bytes,
            written_back_bytes: if writes_back { repaired_bytes } else { 0 },
            traffic,
            bound_bytes: (repaired_bytes as f64 * plan.bound()).round() as u64,
            reed_solomon_bytes: (repaired_bytes as f64 * plan.reed_solomon()).round() as u64,
        };
        let cause = cause(segment, &roster, job.stripe, target);
        let rack_of = |&role: &usize| segment.node(segment.shape().nodes_of(role).start).rack;
        let mut helper_racks: Vec<u16> = plan.helper_racks().iter().map(rack_of).collect();
        helper_racks.sort_unstable();
        let nodes: Vec<String> =
            job.targets.iter().map(|shard| segment.node(shard).to_string()).collect();
        log((
            Kind {
                node: nodes.join(","),
                cause,
                scheme: plan.scheme(),
                helper_racks,
                host_rack: host,
            },
            figures,
        ));
        result
    }
}

fn cause(segment: &Segment, roster: &Roster, stripe: Stripe, target: usize) -> Cause {
    match segment
        .with(stripe, |known| [known.missing, known.corrupt].map(|set| set.contains(target)))
    {
        _ if segment.slow(roster).contains(target) => Cause::Slow,
        _ if segment.down(roster).contains(target) => Cause::NodeDown,
        Some([false, _]) => Cause::Slow,
        Some([_, true]) => Cause::Corrupt,
        _ => Cause::Missing,
    }
}
