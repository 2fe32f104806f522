//! Stripes with more bad chunks than they have parity, read and repaired a column at a time.

use std::ops::Range;
use std::time::Instant;

use bytes::Bytes;

use super::damage::StripeState;
use super::job::{Cost, job, lost};
use super::piece::Piece;
use super::{Segment, Store, StoreError, StoreResult};
use crate::code::NodeSet;
use crate::rack::repair::{Goal, RepairJob};
use crate::rack::{BLOCK_BYTES, Epoch, Patch, RackError, Stripe};

/// Work on one stripe, by someone who keeps other repairs of it away.
pub(super) struct Salvage<'a> {
    store: &'a Store,
    segment: &'a Segment,
    stripe: Stripe,
    started: Instant,
    /// Of the columns that have been decoded since the last were logged.
    costs: Vec<Cost>,
}

impl<'a> Salvage<'a> {
    /// Finds out which blocks the missing chunks still have.
    pub fn new(store: &'a Store, segment: &'a Segment, stripe: Stripe) -> Self {
        let examined = |known: &mut StripeState| known.damage.keys().copied().collect();
        let examined: NodeSet = segment.with(stripe, examined).unwrap_or_default();
        store.examine(segment, stripe, segment.missing(stripe) - examined);
        Self { store, segment, stripe, started: Instant::now(), costs: Vec::new() }
    }

    /// Reads the good blocks of a piece, and decodes the others.
    pub fn read(mut self, piece: &Piece) -> StoreResult<Vec<Bytes>> {
        let (stripe, range) = (self.stripe, &piece.range);
        let numbers = stripe.block_number(range.start)..=stripe.block_number(range.end - 1);
        let mut blocks: Vec<_> =
            numbers.map(|number| (number, self.read_block(piece.shard, number))).collect();
        let bad = blocks.iter().filter(|(_, bytes)| bytes.is_none()).map(|(number, _)| *number);
        let decoded = self.decode_blocks(piece.shard, &Vec::from_iter(bad));
        self.log(false);
        let first = stripe.block_number(range.start);
        for (number, bytes) in decoded? {
            blocks[number - first].1 = Some(bytes);
        }
        let trim = |(number, bytes): (usize, Option<Bytes>)| {
            let Range { start, end } = stripe.block(number);
            Some(bytes?.slice(range.start.max(start) - start..range.end.min(end) - start))
        };
        let parts: Option<_> = blocks.into_iter().map(trim).collect();
        parts.ok_or(StoreError::Gone(self.segment.id))
    }

    /// Repairs those of `wanted` that it can, and returns them. Chunks with no good block are left
    /// to an ordinary repair, which costs less, once that has become possible.
    pub fn repair(mut self, wanted: NodeSet, epoch: Epoch) -> NodeSet {
        let (mut repaired, mut tried) = (NodeSet::default(), NodeSet::default());
        while let Some(shard) = self.next_to_repair(wanted - tried) {
            tried.insert(shard);
            let patched = self.patch(shard, epoch);
            self.log(patched.is_ok());
            match patched {
                Ok(()) => repaired.insert(shard),
                Err(error) => log::warn!("{error}"),
            }
        }
        repaired
    }

    fn next_to_repair(&self, wanted: NodeSet) -> Option<usize> {
        let (known, down, parity) = (self.known().ok()?, self.down(), self.parity());
        let repairable = known.repairable(down, parity) & wanted;
        let is_stuck = (known.unusable() | down).len() > parity;
        (repairable & known.rotten()).iter().chain(repairable.iter().filter(|_| is_stuck)).next()
    }

    fn patch(&mut self, shard: usize, epoch: Epoch) -> StoreResult<()> {
        let (known, stripe, node) = (self.known()?, self.stripe, self.segment.node(shard));
        let blocks = match known.rot(shard) {
            Some(rot) if rot.is_payload_whole => Vec::new(),
            _ => self.decode_blocks(shard, &known.bad_blocks(shard))?,
        };
        let parts: Vec<_> =
            blocks.into_iter().map(|(number, bytes)| (stripe.block(number).start, bytes)).collect();
        let sent_bytes: usize = parts.iter().map(|(_, bytes)| bytes.len()).sum();
        if let Some((_, figures)) = self.costs.last_mut() {
            // The blocks have left their rack for this process, and go back.
            figures.traffic.inter_rack_bytes += 2 * sent_bytes as u64;
            figures.traffic.disk_read_bytes += stripe.payload_bytes() as u64;
        }
        let digest = *known.digests.get(shard).ok_or(StoreError::NoDigests(self.segment.id))?;
        let patch = Patch { chunk: self.segment.bare_chunk(stripe, shard), digest, parts };
        let roster = self.store.pool.roster();
        let member = roster.get(node).ok_or(StoreError::Gone(self.segment.id))?;
        if let Err(error) = member.rack.patch(member.at, epoch, patch).wait() {
            // A wrong digest is no fault of the node.
            if error != RackError::Corrupt {
                self.store.pool.report_write(node, &error);
            }
            return Err(StoreError::Repair(self.segment.id, error));
        }
        self.segment.with(stripe, |known| known.set_present(NodeSet::single(shard)));
        Ok(())
    }

    /// A block that is not known to be bad, if it passes its checksum.
    fn read_block(&self, shard: usize, number: usize) -> Option<Bytes> {
        let (segment, stripe, roster) = (self.segment, self.stripe, self.store.pool.roster());
        let chunk = segment.chunk(stripe, shard);
        let chunk = segment.with(stripe, |known| match known.rot(shard) {
            // Its trailer may have lost the digest, but has been shown to be this chunk's.
            Some(rot) => {
                (!rot.bad_blocks.contains(&number)).then(|| segment.bare_chunk(stripe, shard))
            }
            None => (!known.missing.contains(shard)).then_some(chunk),
        })??;
        let member = roster.get(segment.node(shard)).filter(|member| member.is_readable())?;
        let read = member.rack.read(member.at, chunk, vec![stripe.block(number)]).wait();
        let block = read.ok().filter(|block| block.len() == stripe.block(number).len());
        if block.is_none() {
            self.store.examine(segment, stripe, NodeSet::single(shard));
        }
        block
    }

    /// Rebuilds blocks of a chunk, given in order, with one repair for each column.
    fn decode_blocks(
        &mut self,
        shard: usize,
        blocks: &[usize],
    ) -> StoreResult<Vec<(usize, Bytes)>> {
        let (count, mut decoded) = (self.stripe.blocks_per_row(), Vec::new());
        for column in 0..count {
            let in_column = blocks.iter().filter(|&block| block % count == column);
            let rows: Vec<usize> = in_column.map(|block| block / count).collect();
            let (Some(&first), Some(&last)) = (rows.first(), rows.last()) else { continue };
            let width = self.stripe.block(column).len();
            let bytes = self.decode_column(shard, column, first * width..(last + 1) * width)?;
            decoded.extend(rows.iter().map(|row| {
                (row * count + column, bytes.slice((row - first) * width..).split_to(width))
            }));
        }
        Ok(decoded)
    }

    fn decode_column(
        &mut self,
        shard: usize,
        column: usize,
        wanted: Range<usize>,
    ) -> StoreResult<Bytes> {
        let (store, segment, stripe) = (self.store, self.segment, self.stripe);
        let columns = column * BLOCK_BYTES..stripe.block(column).end;
        let target = NodeSet::single(shard);
        let (mut failed_once, mut failed) = (NodeSet::default(), NodeSet::default());
        loop {
            let (known, roster) = (self.known()?, store.pool.roster());
            let unavailable = known.lacking_by_column(self.down())[column] | target | failed;
            if unavailable.len() > self.parity() {
                return Err(lost(segment, stripe, unavailable));
            }
            let goal = Goal::Deliver(wanted.clone());
            let job = job(segment, &roster, stripe, target, unavailable, columns.clone(), goal);
            let job = RepairJob { vouched_for: known.rotten(), ..job };
            match store.run_repair(segment, job, |cost| self.costs.push(cost)) {
                Ok(bytes) if bytes.len() == wanted.len() => return Ok(bytes),
                Ok(_) => return Err(StoreError::Repair(segment.id, RackError::Missing)),
                Err(fault) => {
                    let helper = store.blame_helper(
                        segment,
                        &segment.places(),
                        stripe,
                        fault,
                        unavailable,
                    )?;
                    // Without a salt, a bad checksum in any column fails a read until it is examined.
                    let helper = NodeSet::single(helper);
                    store.examine(segment, stripe, helper);
                    (failed, failed_once) = (failed | (failed_once & helper), failed_once | helper);
                }
            }
        }
    }

    fn log(&mut self, is_written_back: bool) {
        for (kind, mut figures) in self.costs.drain(..) {
            figures.written_back_bytes = if is_written_back { figures.repaired_bytes } else { 0 };
            self.store.ledger.record(kind, figures, self.started);
        }
    }

    fn known(&self) -> StoreResult<StripeState> {
        let known = self.segment.with(self.stripe, |known| known.clone());
        known.ok_or(StoreError::Gone(self.segment.id))
    }

    fn down(&self) -> NodeSet {
        self.segment.down(&self.store.pool.roster())
    }

    fn parity(&self) -> usize {
        self.segment.shape().parity()
    }
}
