//! Filling new places with a segment's shards. The old ones are not touched, and stay in use until
//! the metadata names the new.

use std::ops::AddAssign;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::job::job;
use super::{Layout, Place, Segment, Store, StoreError, StoreResult};
use crate::code::NodeSet;
use crate::pool::Member;
use crate::rack::repair::{Fault, Goal, Outcome};
use crate::rack::{Durability, Epoch, RackError, Stripe};

/// Shard payload that was copied, counted where it moved. What had to be rebuilt is in the repair log.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Copied {
    pub bytes: u64,
    pub inter_rack_bytes: u64,
}

impl AddAssign for Copied {
    fn add_assign(&mut self, other: Self) {
        self.bytes += other.bytes;
        self.inter_rack_bytes += other.inter_rack_bytes;
    }
}

pub(crate) struct Transfer<'a> {
    store: &'a Store,
    old: Arc<Segment>,
    /// The segment as it will be. No reader has this view, and no census hears of it.
    new: Segment,
    moving: NodeSet,
    /// Each target's generation before the first write. At a later one it may have lost chunks.
    generations: Vec<(usize, u64)>,
    stripes: std::vec::IntoIter<Stripe>,
    pub copied: Copied,
}

impl<'a> Transfer<'a> {
    /// For a closed segment whose view is `old`.
    pub fn new(
        store: &'a Store,
        old: Arc<Segment>,
        layout: &Layout,
        places: &[Place],
    ) -> StoreResult<Self> {
        store.check(std::slice::from_ref(&old), false);
        if !store.fetch_digests(&old) {
            return Err(StoreError::NoDigests(old.id));
        }
        let before = layout.places();
        let moving: NodeSet =
            (0..places.len()).filter(|&shard| places[shard] != before[shard]).collect();
        let new = Segment::new(
            old.first_name(),
            old.shape(),
            old.framing,
            (0, places.to_vec()),
            Arc::default(),
        );
        let mut state = new.state.lock();
        (state.stripes, state.closed) = (old.state.lock().stripes.clone(), true);
        for known in &mut state.stripes {
            known.set_present(moving);
            known.missing |= moving;
            // Those of the shards that stay are their healer's to sync.
            known.unsynced = NodeSet::default();
        }
        if state.stripes.len() != layout.widths.len() {
            return Err(StoreError::Gone(old.id));
        }
        let stripes = Vec::from_iter(state.stripes.iter().map(|known| known.stripe)).into_iter();
        drop(state);
        let roster = store.pool.roster();
        let targets = new.members(&roster).filter(|(shard, _)| moving.contains(*shard));
        let generations = targets.map(|(shard, member)| (shard, member.generation)).collect();
        Ok(Self { store, old, new, moving, generations, stripes, copied: Copied::default() })
    }

    /// Fills in the next stripe. Returns how many bytes that was, or `None` once all are sealed.
    pub fn step(&mut self) -> StoreResult<Option<u64>> {
        let Some(stripe) = self.stripes.next() else { return self.seal().map(|()| None) };
        let epoch = self.store.writer.epoch()?;
        // Copies come first, so that a rack has the survivors when it rebuilds the rest of its group.
        for shard in (self.moving - self.old.missing(stripe)).iter() {
            self.copy(stripe, shard, epoch)?;
        }
        self.store.repair_whole_chunks(
            &self.new,
            stripe,
            self.moving,
            epoch,
            Durability::Deferred,
            &mut NodeSet::default(),
        )?;
        match (self.new.missing(stripe) & self.moving).iter().next() {
            Some(shard) => Err(self.refusal(shard)),
            None => Ok(Some((self.moving.len() * stripe.payload_bytes()) as u64)),
        }
    }

    /// A chunk that cannot be read stays missing.
    fn copy(&mut self, stripe: Stripe, shard: usize, epoch: Epoch) -> StoreResult<()> {
        let (pool, Place { node, tag }) = (&self.store.pool, self.old.places()[shard]);
        let (roster, target) = (pool.roster(), NodeSet::single(shard));
        let Some(source) = roster.get(node).filter(|member| member.is_readable()) else {
            return Ok(());
        };
        let taker = roster.get(self.new.node(shard)).filter(|member| member.takes_shards());
        let taker = taker.ok_or_else(|| self.refusal(shard))?;
        let digest = self.new.digest(stripe, shard).ok_or(StoreError::NoDigests(self.new.id))?;
        let goal = Goal::Copy { epoch, digest, from: source.at, tag };
        let job = job(&self.new, &roster, stripe, target, target, 0..stripe.width, goal);
        let answer = taker.rack.repair(Arc::new(job), roster.racks.clone()).wait();
        let fault = |error| Outcome {
            traffic: Default::default(),
            result: Err(Fault { shard: Some(shard), error }),
        };
        let Outcome { traffic, result } = answer.unwrap_or_else(fault);
        self.copied.inter_rack_bytes += traffic.inter_rack_bytes;
        match result {
            Ok(_) => {
                self.copied.bytes += stripe.payload_bytes() as u64;
                self.new.with(stripe, |known| known.set_stored(target, Durability::Deferred));
            }
            Err(Fault { shard: None, error }) => {
                self.store.note_unreadable(&self.old, stripe, shard, &error)
            }
            Err(Fault { error, .. }) => {
                pool.report_write(taker.id(), &error);
                return Err(StoreError::Repair(self.new.id, error));
            }
        }
        Ok(())
    }

    fn seal(&self) -> StoreResult<()> {
        let mut state = self.new.state.lock();
        self.generations.iter().for_each(|&(shard, generation)| state.checked[shard] = generation);
        let is_empty = state.stripes.is_empty();
        drop(state);
        self.store.sync_repairs(&self.new);
        self.store.seal(&self.new);
        self.store.pool.notice_losses();
        let (roster, sealed) = (self.store.pool.roster(), self.new.state.lock().sealed);
        let doubted = self.new.unchecked(&roster)
            | (self.moving - self.new.shards(&roster, Member::is_readable));
        let whole = if is_empty { self.moving } else { sealed - doubted };
        (self.moving - whole).iter().next().map_or(Ok(()), |shard| Err(self.refusal(shard)))
    }

    fn refusal(&self, shard: usize) -> StoreError {
        let cause = format!("{} has not taken its shard", self.new.node(shard));
        StoreError::Repair(self.new.id, RackError::Io(cause))
    }
}
