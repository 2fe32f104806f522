//! Between the end of a stripe and its launch. Stripes are compressed and sealed side by side, and
//! take their places in the shard files in order.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use super::flight::{Flight, Stage};
use super::{State, Writer};
use crate::rack::{Durability, spawn};
use crate::store::StoreError;
use crate::store::frames::{Framing, Load, Packed};
use crate::store::layout::next_stripe;

impl Writer {
    /// That of a segment that was opened now.
    pub(super) fn framing(&self) -> Option<Framing> {
        let is_sealed = !self.pool.vault.access().is_clear();
        (is_sealed || self.pool.config().compresses()).then(|| Framing::new(is_sealed))
    }

    /// Brings a flight to [`Stage::Packed`], at once if its segment has no frames.
    pub(super) fn pack(self: &Arc<Self>, flight: &mut Flight) {
        let (start, bytes) = (flight.start, flight.bytes.clone());
        let Some(framing) = flight.segment.framing else {
            let load = Load { length: bytes.len(), is_indexed: false };
            flight.stage = Stage::Packed(Packed { load, data: bytes });
            return;
        };
        flight.stage = Stage::Packing;
        let (writer, segment) = (Arc::clone(self), Arc::clone(&flight.segment));
        spawn(move || {
            let (compresses, column_bytes) =
                (writer.pool.config().compresses(), segment.column_bytes());
            let pack = || {
                segment.with_key(&writer.pool.vault, |key| {
                    Ok(framing.pack((start, &bytes), compresses, key, column_bytes)?)
                })
            };
            let packed = catch_unwind(AssertUnwindSafe(pack)).unwrap_or(Err(StoreError::Crashed));
            drop(bytes);
            let mut state = writer.state.lock();
            let is_it = |one: &&mut Flight| (one.segment.id, one.start) == (segment.id, start);
            if let Some(flight) = state.flights.iter_mut().find(is_it) {
                flight.stage = packed.map_or_else(Stage::Failed, Stage::Packed);
            }
            writer.advance(&mut state);
        });
    }

    /// Launches the flights that are packed, up to the first that is not.
    pub(super) fn launch_packed(self: &Arc<Self>, State { flights, own, .. }: &mut State) {
        for flight in flights.iter_mut().filter(|flight| flight.cargo.is_none()) {
            let segment = &flight.segment;
            let (Stage::Packed(packed), Some(own)) = (&flight.stage, own.get_mut(&segment.id))
            else {
                return;
            };
            let width = packed.data.len() / segment.column_bytes();
            let stripe = next_stripe(segment.first_name(), own.last, segment.shape().rows(), width);
            (own.last, flight.cargo) = (Some(stripe), Some((stripe, packed.clone())));
            self.launch(flight, Durability::Deferred);
        }
    }
}
