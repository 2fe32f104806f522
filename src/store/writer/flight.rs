//! Stripes on their way to the nodes.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::MutexGuard;

use super::stripe::Written;
use super::{Pin, Purpose, State, Writer};
use crate::pool::Member;
use crate::rack::{BLOCK_BYTES, Stripe, spawn};
use crate::store::{Segment, StoreError, StoreResult};

pub(super) struct Flight {
    pub segment: Arc<Segment>,
    pub _pin: Pin,
    pub stripe: Stripe,
    pub start: u64,
    pub data: Bytes,
    pub purpose: Purpose,
    /// `None` while it is being written.
    pub result: Option<StoreResult<Written>>,
}

impl Writer {
    pub(super) fn launch(self: &Arc<Self>, flight: &mut Flight) {
        flight.result = None;
        let (writer, segment) = (Arc::clone(self), Arc::clone(&flight.segment));
        let (stripe, data, purpose) = (flight.stripe, flight.data.clone(), flight.purpose);
        spawn(move || {
            // Every flush waits for this flight, so it must land whatever happens.
            let write = AssertUnwindSafe(|| writer.write_stripe(&segment, stripe, &data, purpose));
            let result = catch_unwind(write).unwrap_or(Err(StoreError::Crashed));
            if result.is_ok() {
                let seal = if stripe.index == 0 { BLOCK_BYTES as u64 } else { 0 };
                let places = segment.places();
                writer.pool.usage.add_shard_bytes(
                    places.iter().map(|place| place.node),
                    stripe.file_end() - stripe.file_offset + seal,
                );
            }
            writer.state.lock().land(stripe, result);
            writer.landed.notify_all();
        });
    }

    /// Waits for flights until `is_done`, giving those that have failed one more try.
    pub(super) fn wait_until(
        self: &Arc<Self>,
        state: &mut MutexGuard<'_, State>,
        is_done: impl Fn(&State) -> bool,
    ) -> StoreResult<()> {
        if !is_done(state) && state.flights.iter().any(|flight| flight.error().is_some()) {
            let stuck = state.flights.iter().find(|flight| flight.error().is_some());
            let segment = stuck.map(|flight| Arc::clone(&flight.segment));
            let check = || {
                segment.as_ref().map_or(Ok(()), |stuck| {
                    self.check_quorum_of(stuck, Member::takes_urgent_shards)
                })
            };
            MutexGuard::unlocked(state, || self.pool.with_every_node(check))?;
            state
                .flights
                .iter_mut()
                .filter(|flight| flight.error().is_some())
                .for_each(|flight| self.launch(flight));
        }
        while !is_done(state) {
            if let Some(error) = state.flights.front().and_then(Flight::error) {
                return Err(error.clone());
            }
            self.landed.wait(state);
        }
        Ok(())
    }
}

impl State {
    pub(super) fn flying_bytes(&self) -> usize {
        self.flights.iter().map(|flight| flight.data.len()).sum()
    }

    /// Stripes join their segments in order, so that a layout never has a gap.
    fn land(&mut self, stripe: Stripe, result: StoreResult<Written>) {
        if let Some(flight) = self.flights.iter_mut().find(|flight| flight.stripe == stripe) {
            flight.result = Some(result);
        }
        let is_written = |flight: &mut Flight| matches!(flight.result, Some(Ok(_)));
        while let Some(Flight { segment, stripe, result: Some(Ok(written)), .. }) =
            self.flights.pop_front_if(is_written)
        {
            let mut known = segment.state.lock();
            for (checked, generation) in known.checked.iter_mut().zip(written.generations) {
                *checked = if stripe.index == 0 { generation } else { generation.min(*checked) };
            }
            segment.push(&mut known, stripe, written.digests, written.missing);
            if !written.missing.is_empty() {
                segment.report(&known);
            }
            self.stripes_landed += 1;
        }
    }
}

impl Flight {
    fn error(&self) -> Option<&StoreError> {
        self.result.as_ref()?.as_ref().err()
    }
}
