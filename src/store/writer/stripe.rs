//! Encodes stripes, and has a quorum of nodes write and sync them.

use bytes::Bytes;

use super::{Purpose, Writer};
use crate::code::NodeSet;
use crate::pool::{Member, NodeState, Pool};
use crate::rack::{Buffer, ChunkWrite, Contents, Durability, Epoch, NodeId, RackError, Stripe};
use crate::store::syncing::{epoch_of, sync_chunks};
use crate::store::{Segment, StoreError, StoreResult};

/// A stripe that a quorum of nodes has taken.
#[derive(Clone)]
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
        durability: Durability,
    ) -> StoreResult<Written> {
        let chunks = self.encode(segment, stripe, data)?;
        self.pool.notice_losses();
        let write =
            |reserve_floor| self.write_chunks(segment, stripe, &chunks, reserve_floor, durability);
        let floor = self.pool.room.journal_reserve_bytes();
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

    /// Syncs stripes whose syncs were deferred. `None` stands for one that too few nodes have kept.
    pub(super) fn sync_stripes(
        &self,
        segment: &Segment,
        stripes: &[(Stripe, Written)],
    ) -> Vec<Option<Written>> {
        let (all, needed) = (segment.all_shards(), self.pool.quorum_of(segment.shape()).write);
        let taken = stripes.iter().map(|(stripe, written)| (*stripe, all - written.missing));
        let unsynced = all - sync_chunks(&self.pool, segment, &Vec::from_iter(taken));
        let durable = |(_, written): &(Stripe, Written)| {
            let missing = written.missing | unsynced;
            ((all - missing).len() >= needed).then(|| Written { missing, ..written.clone() })
        };
        stripes.iter().map(durable).collect()
    }

    fn encode(
        &self,
        segment: &Segment,
        stripe: Stripe,
        data: &Bytes,
    ) -> StoreResult<Vec<Contents>> {
        let size = stripe.payload_bytes();
        let mut parity = Buffer::to_overwrite(size * segment.shape().parity());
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
        durability: Durability,
    ) -> StoreResult<Written> {
        let epoch = self.epoch()?;
        let roster = self.pool.roster();
        let mut generations = vec![0; chunks.len()];
        let mut calls = Vec::new();
        for (shard, member) in segment.members(&roster) {
            generations[shard] = member.generation;
            if member.takes_shards() || (reserve_floor.is_some() && member.takes_urgent_shards()) {
                let (chunk, contents) = (stripe.chunk(shard), chunks[shard].clone());
                let write = ChunkWrite { chunk, contents, reserve_floor, durability };
                calls.push((member, member.rack.write(member.at, epoch, write)));
            }
        }
        let takers = self.pool.gather_writes(calls);
        let took_it = |member: &Member| takers.contains(&member.id());
        let stored = segment.shards(&roster, took_it);
        self.check_quorum_of(segment, took_it)?;
        let digests = chunks.iter().map(Contents::digest).collect();
        Ok(Written { digests, missing: NodeSet::all(chunks.len()) - stored, generations })
    }

    pub(in crate::store) fn epoch(&self) -> StoreResult<Epoch> {
        epoch_of(&self.pool)
    }

    /// Fails unless enough nodes take the shards of a new stripe.
    pub fn check_quorum(&self) -> StoreResult<()> {
        let pool = &self.pool;
        pool.with_every_node(|| {
            let needed = pool.quorum().write;
            if pool.room.width() >= needed {
                return check_not_left_behind(pool);
            }
            let roster = pool.roster();
            let out = roster.members.iter().filter(|member| !member.takes_shards());
            check_quorum(pool, needed, &Vec::from_iter(out.map(Member::id)), |_| false)
        })
    }

    pub(super) fn check_quorum_of(
        &self,
        segment: &Segment,
        works: impl Fn(&Member) -> bool,
    ) -> StoreResult<()> {
        let nodes: Vec<_> = segment.places().iter().map(|place| place.node).collect();
        check_quorum(&self.pool, self.pool.quorum_of(segment.shape()).write, &nodes, works)
    }
}

pub(crate) fn check_not_left_behind(pool: &Pool) -> StoreResult<()> {
    if pool.is_left_behind() { Err(StoreError::LeftBehind) } else { Ok(()) }
}

/// Fails unless `needed` of `nodes` pass `works`, and then says why.
pub(crate) fn check_quorum(
    pool: &Pool,
    needed: usize,
    nodes: &[NodeId],
    works: impl Fn(&Member) -> bool,
) -> StoreResult<()> {
    check_not_left_behind(pool)?;
    let roster = pool.roster();
    let members = || nodes.iter().filter_map(|&node| roster.get(node));
    if members().filter(|member| works(member)).count() >= needed {
        return Ok(());
    }
    if members().any(|member| !works(member) && member.state == NodeState::Full) {
        return Err(StoreError::Full);
    }
    let nodes = roster.name_all_but(|member| works(member) || !nodes.contains(&member.id()));
    Err(StoreError::NoQuorum { needed, nodes })
}
