//! The segment that is being filled, and how its bytes are cut into stripes.

use std::sync::Arc;

use bytes::BytesMut;

use super::flight::Flight;
use super::{Own, Pin, State};
use crate::rack::{BLOCK_BYTES, SegmentId, Stripe};
use crate::store::layout::{next_stripe, place};
use crate::store::{Segment, Store, StoreError, StoreResult};

/// A chunk is large, so that the rows that a repair skips are skipped on the disk too.
const CHUNK_BYTES: usize = 1 << 20;
/// Limits chunks in wide pools, to bound memory.
const STRIPE_BYTES: usize = 24 << 20;
/// Bounds a layout, which is rewritten whole as it grows.
const MAX_STRIPES: u32 = 64;

pub(super) struct Open {
    pub segment: Arc<Segment>,
    pub pin: Pin,
    /// The width of a full stripe.
    pub width: usize,
    pub last: Option<Stripe>,
    /// The offset in the segment of `buffer`.
    pub start: u64,
    pub buffer: BytesMut,
    /// The offset in the segment up to which the metadata has the bytes as tails.
    pub carried: u64,
}

impl Store {
    pub(super) fn open_segment<'a>(&self, state: &'a mut State) -> StoreResult<&'a mut Open> {
        if let Some(open) = state.open.take() {
            return Ok(state.open.insert(open));
        }
        let epoch = self.pool.epoch().ok_or(StoreError::ReadOnly)?;
        let id = SegmentId { epoch, number: state.segments_opened };
        state.segments_opened = id.number.checked_add(1).ok_or(StoreError::Full)?;
        let shape = &self.pool.shape;
        let segment = Arc::new(Segment::new(id, shape, place(shape, id)));
        self.segments.lock().insert(id, Arc::clone(&segment));
        let pin = Pin::default();
        state.own.insert(
            id,
            Own {
                segment: Arc::clone(&segment),
                pin: Arc::downgrade(&pin),
                recorded_stripes: None,
            },
        );

        let segment_bytes = self.pool.segment_bytes() as usize;
        let chunk_bytes = CHUNK_BYTES.min(STRIPE_BYTES / shape.nodes()).min(segment_bytes / 8);
        let width = match chunk_bytes / shape.rows() / BLOCK_BYTES {
            0 => (segment_bytes / 2 / shape.rows()).clamp(1, BLOCK_BYTES),
            blocks => blocks * BLOCK_BYTES,
        };
        Ok(state.open.insert(Open {
            segment,
            pin,
            width,
            last: None,
            start: 0,
            buffer: BytesMut::new(),
            carried: 0,
        }))
    }

    /// Sends off what the open stripe holds. If it is not full, its whole blocks make one stripe
    /// and the rest a narrower one, so that next to nothing is padding.
    pub(super) fn end_stripe(self: &Arc<Self>, state: &mut State) {
        let Some(open) = &mut state.open else { return };
        let mut buffer = std::mem::take(&mut open.buffer);
        while !buffer.is_empty() {
            let width = match buffer.len() / open.column_bytes() / BLOCK_BYTES {
                0 => buffer.len().div_ceil(open.column_bytes()),
                blocks => blocks * BLOCK_BYTES,
            };
            let size = width * open.column_bytes();
            buffer.resize(buffer.len().max(size), 0);
            let stripe =
                next_stripe(open.segment.id, open.last, open.segment.shape().rows(), width);
            let mut flight = Flight {
                segment: Arc::clone(&open.segment),
                _pin: Arc::clone(&open.pin),
                stripe,
                start: open.start,
                data: buffer.split_to(size).freeze(),
                result: None,
            };
            (open.last, open.start) = (Some(stripe), open.start + size as u64);
            self.launch(&mut flight);
            state.flights.push_back(flight);
        }
        let is_last = |last: Stripe| {
            last.index + 1 >= MAX_STRIPES || last.file_end() >= self.pool.segment_bytes()
        };
        if open.last.is_some_and(is_last) {
            state.open = None;
        }
    }
}

impl Open {
    /// How many data bytes each byte of a stripe's width holds.
    pub(super) fn column_bytes(&self) -> usize {
        self.segment.shape().rows() * self.segment.shape().data_nodes()
    }

    pub(super) fn end(&self) -> u64 {
        self.start + self.buffer.len() as u64
    }

    /// The buffered bytes that the metadata lacks, and their offset in the segment.
    pub(super) fn uncarried(&self) -> (u64, &[u8]) {
        let offset = self.carried.max(self.start);
        (offset, &self.buffer[(offset - self.start) as usize..])
    }
}
