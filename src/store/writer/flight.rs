//! Stripes on their way to the nodes. Each is written as soon as it is ended, and many are then
//! synced at once, since a flush costs a hard disk as much as two chunks.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::MutexGuard;

use super::stripe::Written;
use super::{Pin, Purpose, State, Writer};
use crate::pool::Member;
use crate::rack::{BLOCK_BYTES, Durability, Stripe, spawn};
use crate::store::frames::Packed;
use crate::store::{Segment, StoreError, StoreResult};

/// Stripes stay in memory until they are synced, which they are when there are this many bytes.
pub(super) const UNSYNCED_BYTES: usize = 128 << 20;

type Stripes = Vec<(Stripe, Written)>;

pub(super) struct Flight {
    pub segment: Arc<Segment>,
    pub _pin: Pin,
    /// The offset in the segment of `bytes`.
    pub start: u64,
    pub bytes: Bytes,
    /// Once its width is known, and those of all before it. Every attempt writes the same.
    pub cargo: Option<(Stripe, Packed)>,
    pub purpose: Purpose,
    pub stage: Stage,
    /// Whether the pool's usage includes it.
    pub is_counted: bool,
}

pub(super) enum Stage {
    Packing,
    /// It waits for those before it to be packed, which decides where it goes.
    Packed(Packed),
    Writing,
    Unsynced(Written),
    Durable(Written),
    Failed(StoreError),
}

impl Writer {
    pub(super) fn launch(self: &Arc<Self>, flight: &mut Flight, durability: Durability) {
        let Some((stripe, Packed { data, .. })) = flight.cargo.clone() else {
            return self.pack(flight);
        };
        flight.stage = Stage::Writing;
        let (writer, segment) = (Arc::clone(self), Arc::clone(&flight.segment));
        let purpose = flight.purpose;
        spawn(move || {
            // Every flush waits for this flight, so it must land whatever happens.
            let write = || writer.write_stripe(&segment, stripe, &data, purpose, durability);
            let result = catch_unwind(AssertUnwindSafe(write)).unwrap_or(Err(StoreError::Crashed));
            drop(data);
            let mut state = writer.state.lock();
            if let Some(flight) = state.flight(stripe) {
                if result.is_ok() {
                    writer.count(flight, stripe);
                }
                flight.stage = match (result, durability) {
                    (Ok(written), Durability::Deferred) => Stage::Unsynced(written),
                    (Ok(written), Durability::Now) => Stage::Durable(written),
                    (Err(error), _) => Stage::Failed(error),
                };
            }
            writer.advance(&mut state);
        });
    }

    fn count(&self, flight: &mut Flight, stripe: Stripe) {
        if !std::mem::replace(&mut flight.is_counted, true) {
            let places = flight.segment.places();
            let seal = if stripe.index == 0 { BLOCK_BYTES as u64 } else { 0 };
            let nodes = places.iter().map(|place| place.node);
            self.pool.usage.add_shard_bytes(nodes, stripe.file_end() - stripe.file_offset + seal);
        }
    }

    /// Has every stripe so far made durable. Returns how many will then have landed.
    pub(super) fn request_sync(self: &Arc<Self>, state: &mut State) -> u64 {
        state.stripes_due = state.stripes_landed + state.flights.len() as u64;
        self.advance(state);
        state.stripes_due
    }

    /// Follows every change to a flight.
    pub(super) fn advance(self: &Arc<Self>, state: &mut State) {
        self.launch_packed(state);
        state.land();
        // An error is reported only once all that is ahead of it has landed. And frames can take
        // the last of the memory after their stripes have ended, when writers are already waiting.
        let has_failed = state.flights.iter().any(|flight| flight.error().is_some());
        if has_failed || state.gathered_bytes() >= UNSYNCED_BYTES {
            state.stripes_due = state.stripes_landed + state.flights.len() as u64;
        }
        if let Some((segment, stripes)) = state.next_to_sync() {
            state.is_syncing = true;
            let writer = Arc::clone(self);
            spawn(move || writer.sync(&segment, &stripes));
        }
        self.progress.notify_all();
    }

    fn sync(self: &Arc<Self>, segment: &Segment, stripes: &[(Stripe, Written)]) {
        let sync = AssertUnwindSafe(|| self.sync_stripes(segment, stripes));
        let mut synced = catch_unwind(sync).unwrap_or_default().into_iter();
        let mut state = self.state.lock();
        for (stripe, _) in stripes {
            match (state.flight(*stripe), synced.next().flatten()) {
                (Some(flight), Some(written)) => flight.stage = Stage::Durable(written),
                // A sync that failed is never repeated on its own.
                (Some(flight), None) => self.launch(flight, Durability::Now),
                (None, _) => {}
            }
        }
        state.is_syncing = false;
        self.advance(&mut state);
    }

    /// Waits for flights until `is_done`, giving those that have failed one more try.
    pub(super) fn wait_until(
        self: &Arc<Self>,
        state: &mut MutexGuard<'_, State>,
        is_done: impl Fn(&State) -> bool,
    ) -> StoreResult<()> {
        if !is_done(state)
            && let Some(stuck) = state.flights.iter().find(|flight| flight.error().is_some())
        {
            let segment = Arc::clone(&stuck.segment);
            let check = || self.check_quorum_of(&segment, Member::takes_urgent_shards);
            MutexGuard::unlocked(state, || self.pool.with_every_node(check))?;
            let failed = state.flights.iter_mut().filter(|flight| flight.error().is_some());
            failed.for_each(|flight| self.launch(flight, Durability::Now));
        }
        while !is_done(state) {
            if let Some(error) = state.flights.front().and_then(Flight::error) {
                return Err(error.clone());
            }
            self.progress.wait(state);
        }
        Ok(())
    }
}

impl State {
    /// Those that the nodes have yet to find room for.
    pub(super) fn flying_bytes(&self) -> usize {
        bytes_of(self.flights.iter().filter(|flight| !flight.is_counted))
    }

    /// Those for which no sync is due yet.
    pub(super) fn gathered_bytes(&self) -> usize {
        memory_of(self.flights.iter().skip(self.flights_due()))
    }

    /// Whether another stripe may be begun.
    pub(super) fn has_room(&self) -> bool {
        self.flying_bytes() <= self.most_flying_bytes
            && memory_of(self.flights.iter()) <= UNSYNCED_BYTES + self.most_flying_bytes
    }

    fn flights_due(&self) -> usize {
        self.stripes_due.saturating_sub(self.stripes_landed) as usize
    }

    fn flight(&mut self, stripe: Stripe) -> Option<&mut Flight> {
        self.flights.iter_mut().find(|flight| flight.stripe() == Some(stripe))
    }

    /// The oldest segment's stripes that are due, once none of them is still being written.
    fn next_to_sync(&self) -> Option<(Arc<Segment>, Stripes)> {
        let segment = &self.flights.front().filter(|_| !self.is_syncing)?.segment;
        let due = self.flights.iter().take(self.flights_due());
        let mut stripes = Vec::new();
        for flight in due.take_while(|flight| flight.segment.id == segment.id) {
            match &flight.stage {
                Stage::Packing | Stage::Writing => return None,
                Stage::Unsynced(written) => stripes.push((flight.stripe()?, written.clone())),
                Stage::Packed(_) | Stage::Durable(_) | Stage::Failed(_) => {}
            }
        }
        (!stripes.is_empty()).then(|| (Arc::clone(segment), stripes))
    }

    /// Stripes join their segments in order, so that a layout never has a gap.
    fn land(&mut self) {
        let is_durable = |flight: &mut Flight| matches!(flight.stage, Stage::Durable(_));
        while let Some(Flight {
            segment,
            cargo: Some((stripe, packed)),
            stage: Stage::Durable(written),
            ..
        }) = self.flights.pop_front_if(is_durable)
        {
            let mut known = segment.state.lock();
            for (checked, generation) in known.checked.iter_mut().zip(written.generations) {
                *checked = if stripe.index == 0 { generation } else { generation.min(*checked) };
            }
            segment.push(&mut known, (stripe, packed.load), written.digests, written.missing);
            if !written.missing.is_empty() {
                segment.report(&known);
            }
            self.stripes_landed += 1;
        }
    }
}

fn bytes_of<'a>(flights: impl Iterator<Item = &'a Flight>) -> usize {
    flights.map(|flight| flight.bytes.len()).sum()
}

/// With the frames that have been made of their bytes.
fn memory_of<'a>(flights: impl Iterator<Item = &'a Flight>) -> usize {
    let of = |Flight { bytes, cargo, .. }: &Flight| {
        let copy = cargo.iter().filter(|(_, packed)| packed.data.as_ptr() != bytes.as_ptr());
        bytes.len() + copy.map(|(_, packed)| packed.data.len()).sum::<usize>()
    };
    flights.map(of).sum()
}

impl Flight {
    fn stripe(&self) -> Option<Stripe> {
        self.cargo.as_ref().map(|(stripe, _)| *stripe)
    }

    fn error(&self) -> Option<&StoreError> {
        if let Stage::Failed(error) = &self.stage { Some(error) } else { None }
    }
}
