//! Encodes one stripe and makes it durable on a quorum of nodes.

use bytes::Bytes;

use super::{Purpose, Writer};
use crate::code::NodeSet;
use crate::pool::{Member, NodeState, Pool, Roster};
use crate::rack::{ChunkWrite, Contents, Epoch, RackError, Stripe, aligned_buffer};
use crate::store::{Segment, StoreError, StoreResult};

/// A stripe that is durable.
pub(super) struct Written {
    pub digests: Vec<u32>,
    pub missing: NodeSet,
    /// Each shard's node's generation before the write. A later one may have lost the chunk.
    pub generations: Vec<u64>,
}

impl Writer {
    pub(super) fn write_stripe(
        &self,
        segment: &Segment,
        stripe: Stripe,
        data: &Bytes,
        purpose: Purpose,
    ) -> StoreResult<Written> {
        let chunks = self.encode(segment, stripe, data)?;
        self.pool.notice_losses();
        let write = |reserve_floor| self.write_chunks(segment, stripe, &chunks, reserve_floor);
        let floor = self.pool.journal_reserve_bytes();
        let attempt = || {
            write((purpose == Purpose::Move).then_some(floor)).or_else(|_| {
                // Nodes that were away, or have just been wiped, may be usable again. Full ones
                // must find room: no commit, not even of a deletion, can pass a stripe that is stuck.
                self.pool.refresh_now();
                write(Some(floor))
            })
        };
        match self.pool.with_every_node(attempt) {
            // So the journal's part, which may have outgrown the reserve, is of no use either.
            Err(StoreError::Full) => write(Some(0)),
            written => written,
        }
    }

    fn encode(
        &self,
        segment: &Segment,
        stripe: Stripe,
        data: &Bytes,
    ) -> StoreResult<Vec<Contents>> {
        let size = stripe.payload_bytes();
        let mut parity = aligned_buffer(size * segment.shape().parity());
        parity.resize(size * segment.shape().parity(), 0);
        let inputs: Vec<&[u8]> = data.chunks(size).collect();
        let mut outputs: Vec<&mut [u8]> = parity.chunks_mut(size).collect();
        let encoded = segment.code.encode(&inputs, &mut outputs);
        encoded.map_err(|error| {
            StoreError::Repair(segment.id, RackError::Invalid(error.to_string()))
        })?;
        let parity = parity.freeze();
        let payloads = [data, &parity]
            .into_iter()
            .flat_map(|shards| shards.chunks(size).map(|shard| shards.slice_ref(shard)));
        Ok(payloads
            .enumerate()
            .map(|(shard, payload)| stripe.chunk(shard).protect(self.pool.id, payload))
            .collect())
    }

    /// Every attempt writes the chunks anew: a sync that failed is never repeated on its own.
    /// With a `reserve_floor`, full nodes draw their reserves down to that.
    fn write_chunks(
        &self,
        segment: &Segment,
        stripe: Stripe,
        chunks: &[Contents],
        reserve_floor: Option<u64>,
    ) -> StoreResult<Written> {
        let epoch = self.epoch()?;
        let roster = self.pool.roster();
        let mut generations = vec![0; chunks.len()];
        let mut calls = Vec::new();
        for (shard, member) in segment.members(&roster) {
            generations[shard] = member.generation;
            if member.takes_shards() || (reserve_floor.is_some() && member.takes_urgent_shards()) {
                let (chunk, contents) = (stripe.chunk(shard), chunks[shard].clone());
                let write = ChunkWrite { chunk, contents, reserve_floor };
                calls.push((member, member.rack.write(member.at, epoch, write)));
            }
        }
        let takers = self.pool.gather_writes(calls);
        let took_it = |member: &Member| takers.contains(&member.id());
        let stored = segment.shards(&roster, took_it);
        check_quorum(&self.pool, &self.pool.roster(), took_it)?;
        let digests = chunks.iter().map(Contents::digest).collect();
        Ok(Written { digests, missing: NodeSet::all(chunks.len()) - stored, generations })
    }

    pub(super) fn epoch(&self) -> StoreResult<Epoch> {
        check_not_left_behind(&self.pool)?;
        self.pool.epoch().ok_or(StoreError::ReadOnly)
    }

    /// Fails unless enough nodes take shards.
    pub fn check_quorum(&self) -> StoreResult<()> {
        self.pool
            .with_every_node(|| check_quorum(&self.pool, &self.pool.roster(), Member::takes_shards))
    }
}

pub(crate) fn check_not_left_behind(pool: &Pool) -> StoreResult<()> {
    if pool.is_left_behind() { Err(StoreError::LeftBehind) } else { Ok(()) }
}

/// Fails unless a write quorum of the members pass `works`, and then says why.
pub(crate) fn check_quorum(
    pool: &Pool,
    roster: &Roster,
    works: impl Fn(&Member) -> bool,
) -> StoreResult<()> {
    check_not_left_behind(pool)?;
    let needed = pool.quorum.write;
    if roster.members.iter().filter(|member| works(member)).count() >= needed {
        return Ok(());
    }
    if roster.members.iter().any(|member| !works(member) && member.state == NodeState::Full) {
        return Err(StoreError::Full);
    }
    Err(StoreError::NoQuorum { needed, nodes: roster.name_all_but(works) })
}
