//! The segment that is being filled, and how its bytes are cut into stripes.

use std::mem::take;
use std::sync::Arc;

use super::flight::{Flight, Stage, UNSYNCED_BYTES};
use super::{Own, Pin, Purpose, State, Writer};
use crate::rack::{BLOCK_BYTES, Buffer, Durability, Salt, SegmentId, ShardName, Stripe, Tag};
use crate::store::layout::next_stripe;
use crate::store::{Segment, StoreError, StoreResult};

/// Bounds a layout, which is rewritten whole as it grows.
const MAX_STRIPES: u32 = 128;

pub(super) struct Open {
    pub segment: Arc<Segment>,
    pub pin: Pin,
    /// The width of a full stripe.
    pub width: usize,
    pub last: Option<Stripe>,
    /// The offset in the segment of `buffer`.
    pub start: u64,
    pub buffer: Buffer,
    /// The most urgent among the bytes of `buffer`.
    pub purpose: Purpose,
    /// The offset in the segment up to which the metadata has the bytes as tails.
    pub carried: u64,
}

impl Writer {
    /// Ends the open segment if the next would have a better place.
    pub(super) fn leave_poor_place(self: &Arc<Self>, state: &mut State) {
        if state.open.as_ref().is_some_and(|open| self.has_better_place(&open.segment)) {
            self.end_stripe(state);
            state.open = None;
            self.request_sync(state);
        }
    }

    /// The id that the next segment to be opened will have.
    pub fn next_segment(&self) -> StoreResult<SegmentId> {
        Ok(SegmentId { epoch: self.epoch()?, number: self.state.lock().segments_opened })
    }

    pub fn has_better_place(&self, segment: &Segment) -> bool {
        self.pool
            .room
            .has_better_place(segment.shape(), segment.places().iter().map(|place| place.node))
    }

    pub(super) fn open_segment<'a>(&self, state: &'a mut State) -> StoreResult<&'a mut Open> {
        if let Some(open) = state.open.take() {
            return Ok(state.open.insert(open));
        }
        let epoch = self.epoch()?;
        let id = SegmentId { epoch, number: state.segments_opened };
        state.segments_opened = id.number.checked_add(1).ok_or(StoreError::Full)?;
        let placed = self.pool.room.place(epoch.0 as usize + id.number as usize);
        let (shape, nodes) = placed.ok_or(StoreError::Full)?;
        let name = ShardName { segment: id, salt: Salt::random(), tag: Tag::NONE };
        let segment = self.views.begin(name, &shape, nodes);
        let pin = Pin::default();
        state.own.insert(
            id,
            Own {
                segment: Arc::clone(&segment),
                pin: Arc::downgrade(&pin),
                recorded_stripes: None,
            },
        );

        let sizes = self.pool.room.sizes();
        state.most_flying_bytes = sizes.flying_bytes as usize * shape.data_nodes();
        Ok(state.open.insert(Open {
            segment,
            pin,
            width: sizes.width,
            last: None,
            start: 0,
            buffer: Buffer::default(),
            purpose: Purpose::Write,
            carried: 0,
        }))
    }

    /// Sends off what the open stripe holds. If it is not full, its whole blocks make one stripe
    /// and the rest a narrower one, so that next to nothing is padding.
    pub(super) fn end_stripe(self: &Arc<Self>, state: &mut State) {
        state.lanes.end_with_stripe();
        let Some(open) = &mut state.open else { return };
        let (mut buffer, purpose) = (take(&mut open.buffer), take(&mut open.purpose));
        buffer.pad_to(buffer.len().next_multiple_of(open.column_bytes()));
        let mut buffer = buffer.freeze();
        while !buffer.is_empty() {
            let width = match buffer.len() / open.column_bytes() / BLOCK_BYTES {
                0 => buffer.len() / open.column_bytes(),
                blocks => blocks * BLOCK_BYTES,
            };
            let size = width * open.column_bytes();
            let stripe = next_stripe(
                open.segment.first_name(),
                open.last,
                open.segment.shape().rows(),
                width,
            );
            let mut flight = Flight {
                segment: Arc::clone(&open.segment),
                _pin: Arc::clone(&open.pin),
                stripe,
                start: open.start,
                data: buffer.split_to(size),
                purpose,
                stage: Stage::Writing,
                is_counted: false,
            };
            (open.last, open.start) = (Some(stripe), open.start + size as u64);
            self.launch(&mut flight, Durability::Deferred);
            state.flights.push_back(flight);
            state.unrecorded_bytes += size as u64;
        }
        let is_last = |last: Stripe| {
            last.index + 1 >= MAX_STRIPES || last.file_end() >= self.pool.room.sizes().segment_bytes
        };
        if open.last.is_some_and(is_last) {
            state.open = None;
        }
        if state.open.is_none() || state.gathered_bytes() >= UNSYNCED_BYTES {
            self.request_sync(state);
        }
    }
}

impl Open {
    /// How many data bytes each byte of a stripe's width holds.
    pub(super) fn column_bytes(&self) -> usize {
        self.segment.shape().rows() * self.segment.shape().data_nodes()
    }

    /// The data bytes of a full stripe.
    pub(super) fn capacity(&self) -> usize {
        self.width * self.column_bytes()
    }

    /// The buffered bytes that the metadata lacks, and their offset in the segment.
    pub(super) fn uncarried(&self) -> (u64, &[u8]) {
        let offset = self.carried.max(self.start);
        (offset, &self.buffer[(offset - self.start) as usize..])
    }
}
