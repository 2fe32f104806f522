//! Making chunks durable that were written with [`crate::rack::Durability::Deferred`].

use super::{Segment, Store, StoreError, StoreResult};
use crate::code::NodeSet;
use crate::pool::{Member, Pool};
use crate::rack::{Epoch, Stripe};

/// The epoch that this mount's changes carry.
pub(super) fn epoch_of(pool: &Pool) -> StoreResult<Epoch> {
    if pool.is_left_behind() {
        return Err(StoreError::LeftBehind);
    }
    pool.epoch().ok_or(StoreError::ReadOnly)
}

/// Has each node vouch for its chunks among `written`. Returns the shards whose nodes have.
pub(super) fn sync_chunks(
    pool: &Pool,
    segment: &Segment,
    written: &[(Stripe, NodeSet)],
) -> NodeSet {
    let (Ok(epoch), roster) = (epoch_of(pool), pool.roster()) else { return NodeSet::default() };
    let calls = segment.members(&roster).filter_map(|(shard, member)| {
        let own = written.iter().filter(|(_, shards)| shards.contains(shard));
        let chunks: Vec<u64> = own.map(|(stripe, _)| stripe.file_offset).collect();
        let is_asked = member.takes_changes() && !chunks.is_empty();
        let name = segment.shard_name(shard);
        is_asked.then(|| (member, member.rack.sync(member.at, epoch, name, chunks)))
    });
    let synced = pool.gather_writes(calls.collect());
    segment.shards(&roster, |member: &Member| synced.contains(&member.id()))
}

impl Store {
    /// Ends a run of deferred repairs. Each chunk is then durable, or missing again.
    pub fn sync_repairs(&self, segment: &Segment) {
        let _alone = segment.gate.write();
        let state = segment.state.lock();
        let unsynced = state.stripes.iter().filter(|known| !known.unsynced.is_empty());
        let written: Vec<_> = unsynced.map(|known| (known.stripe, known.unsynced)).collect();
        drop(state);
        if written.is_empty() {
            return;
        }
        let synced = sync_chunks(&self.pool, segment, &written);
        for (stripe, _) in written {
            segment.with(stripe, |known| {
                known.missing |= std::mem::take(&mut known.unsynced) - synced;
            });
        }
    }
}
