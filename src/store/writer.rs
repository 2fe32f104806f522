//! Appending: bytes fill the open stripe, full stripes fly to the nodes, and a flush reports
//! what has become durable. A stripe stays in memory until it is, however long that takes.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use bytes::{Bytes, BytesMut};
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::layout::{next_stripe, place};
use super::stripe_writer::Written;
use super::{Layout, Segment, Span, Store, StoreError, StoreResult};
use crate::rack::{BLOCK_BYTES, SegmentId, Stripe, aligned_buffer, spawn};

/// A chunk is large, so that the rows that a repair skips are skipped on the disk too.
const CHUNK_BYTES: usize = 1 << 20;
/// Limits chunks in wide pools, to bound memory.
const STRIPE_BYTES: usize = 24 << 20;
const MAX_FLYING_BYTES: usize = 24 << 20;
/// Bounds a layout, which is rewritten whole as it grows.
const MAX_STRIPES: u32 = 64;
/// Above this, a second round of syncs is cheaper than a copy in every node's journal.
const MAX_TAIL_BYTES: usize = 64 << 10;
/// Writes of this size are padded so that a block of the file is one checksum block.
const ALIGNED_WRITE_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flush {
    /// Hands a few bytes to the metadata as a tail, rather than end the stripe for them.
    Quick,
    /// Ends the open stripe.
    Stripe,
    /// Ends the open segment too.
    Segment,
}

/// What the metadata must record for all bytes appended so far to be found again.
#[derive(Default)]
pub(crate) struct Checkpoint {
    pub layouts: Vec<(SegmentId, Layout)>,
    /// Bytes that no stripe holds yet, with their segment and offset.
    pub tail: Option<(SegmentId, u64, Bytes)>,
}

/// Where appended bytes went. Their segments are not closed while this lives, so keep it until
/// the metadata names them.
#[derive(Default)]
pub(crate) struct Placed {
    pub spans: Vec<Span>,
    pins: Vec<Pin>,
}

type Pin = Arc<()>;

#[derive(Default)]
pub(super) struct Writer {
    state: Mutex<State>,
    landed: Condvar,
    /// Keeps checkpoints in order.
    flushing: Mutex<()>,
}

#[derive(Default)]
struct State {
    segments_opened: u32,
    open: Option<Open>,
    /// Stripes that are ended and not yet part of their segments, oldest first.
    flights: VecDeque<Flight>,
    stripes_landed: u64,
    /// Segments that the metadata does not yet know to be closed.
    own: BTreeMap<SegmentId, Own>,
}

struct Open {
    segment: Arc<Segment>,
    pin: Pin,
    /// The width of a full stripe.
    width: usize,
    last: Option<Stripe>,
    /// The offset in the segment of `buffer`.
    start: u64,
    buffer: BytesMut,
    /// The offset in the segment up to which the metadata has the bytes as tails.
    carried: u64,
}

struct Flight {
    segment: Arc<Segment>,
    _pin: Pin,
    stripe: Stripe,
    start: u64,
    data: Bytes,
    /// `None` while it is being written.
    result: Option<StoreResult<Written>>,
}

struct Own {
    segment: Arc<Segment>,
    pin: Weak<()>,
    recorded_stripes: Option<usize>,
}

impl Store {
    /// Appends bytes that belong at `file_offset` of some file.
    pub fn append(self: &Arc<Self>, mut data: &[u8], file_offset: u64) -> StoreResult<Placed> {
        let mut placed = Placed::default();
        let mut align = (data.len() >= ALIGNED_WRITE_BYTES).then_some(file_offset as usize);
        let mut state = self.writer.state.lock();
        while !data.is_empty() {
            self.wait_until(&mut state, |state| state.flying_bytes() <= MAX_FLYING_BYTES)?;
            let open = self.open_segment(&mut state)?;
            let capacity = open.width * open.column_bytes();
            if open.buffer.capacity() < capacity {
                open.buffer = aligned_buffer(capacity);
            }
            if let Some(file_offset) = align.take() {
                let padding = file_offset.wrapping_sub(open.buffer.len()) % BLOCK_BYTES;
                open.buffer.resize(capacity.min(open.buffer.len() + padding), 0);
            }
            let (part, rest) = data.split_at(data.len().min(capacity - open.buffer.len()));
            if !part.is_empty() {
                placed.spans.push(Span {
                    segment: open.segment.id,
                    offset: open.end(),
                    length: part.len() as u64,
                });
                placed.pins.push(Arc::clone(&open.pin));
            }
            open.buffer.extend_from_slice(part);
            data = rest;
            if open.buffer.len() == capacity {
                self.end_stripe(&mut state);
            }
        }
        Ok(placed)
    }

    /// Makes everything appended so far durable, given that `record` keeps the checkpoint.
    pub fn flush<E: From<StoreError>>(
        self: &Arc<Self>,
        flush: Flush,
        record: impl FnOnce(&Checkpoint) -> Result<(), E>,
    ) -> Result<(), E> {
        let _in_order = self.writer.flushing.lock();
        let mut state = self.writer.state.lock();
        let mut checkpoint = Checkpoint::default();
        match state.open.as_ref().map(|open| (open.segment.id, open.uncarried())) {
            Some((id, (offset, bytes)))
                if flush == Flush::Quick && bytes.len() <= MAX_TAIL_BYTES =>
            {
                checkpoint.tail =
                    (!bytes.is_empty()).then(|| (id, offset, Bytes::copy_from_slice(bytes)));
            }
            _ => self.end_stripe(&mut state),
        }
        if flush == Flush::Segment {
            state.open = None;
        }
        let goal = state.stripes_landed + state.flights.len() as u64;
        self.wait_until(&mut state, |state| state.stripes_landed >= goal)?;
        for (&id, own) in &state.own {
            let mut known = own.segment.state.lock();
            known.closed = own.pin.strong_count() == 0;
            if known.closed || own.recorded_stripes != Some(known.stripes.len()) {
                drop(known);
                checkpoint.layouts.push((id, own.segment.layout()));
            }
        }
        MutexGuard::unlocked(&mut state, || record(&checkpoint))?;
        let closed = state.note_recorded(&checkpoint);
        drop(state);
        for segment in closed {
            let store = Arc::clone(self);
            match flush {
                Flush::Segment => store.seal(&segment),
                _ => spawn(move || store.seal(&segment)),
            }
        }
        Ok(())
    }

    /// Bytes from `offset` on that are still only in memory, `length` at the most.
    pub(super) fn read_unwritten(&self, span: Span) -> Option<Bytes> {
        let state = self.writer.state.lock();
        let part = |segment: &Segment, start: u64, bytes: &[u8]| {
            let skip = span.offset.checked_sub(start).filter(|_| segment.id == span.segment)?;
            let rest = bytes.get(skip as usize..).filter(|rest| !rest.is_empty())?;
            Some(Bytes::copy_from_slice(&rest[..rest.len().min(span.length as usize)]))
        };
        let flying = state
            .flights
            .iter()
            .find_map(|flight| part(&flight.segment, flight.start, &flight.data));
        flying.or_else(|| {
            state.open.as_ref().and_then(|open| part(&open.segment, open.start, &open.buffer))
        })
    }

    /// Whether this store may still add to a segment.
    pub fn is_writing(&self, id: SegmentId) -> bool {
        self.writer.state.lock().own.contains_key(&id)
    }

    /// Appended bytes that no stripe on the nodes holds yet.
    pub fn unwritten_bytes(&self) -> u64 {
        let state = self.writer.state.lock();
        (state.flying_bytes() + state.open.as_ref().map_or(0, |open| open.buffer.len())) as u64
    }

    fn open_segment<'a>(&self, state: &'a mut State) -> StoreResult<&'a mut Open> {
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
    fn end_stripe(self: &Arc<Self>, state: &mut State) {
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

    fn launch(self: &Arc<Self>, flight: &mut Flight) {
        flight.result = None;
        let (store, segment) = (Arc::clone(self), Arc::clone(&flight.segment));
        let (stripe, data) = (flight.stripe, flight.data.clone());
        spawn(move || {
            let result = store.write_stripe(&segment, stripe, &data);
            if result.is_ok() {
                let seal = if stripe.index == 0 { BLOCK_BYTES as u64 } else { 0 };
                store.pool.usage.add_shard_bytes(stripe.file_end() - stripe.file_offset + seal);
            }
            let is_whole = result.as_ref().is_ok_and(|written| written.missing.is_empty());
            store.writer.state.lock().land(stripe, result);
            store.faults.fetch_add((!is_whole).into(), Relaxed);
            store.writer.landed.notify_all();
        });
    }

    /// Waits for flights until `is_done`, giving those that have failed one more try.
    fn wait_until(
        self: &Arc<Self>,
        state: &mut MutexGuard<'_, State>,
        is_done: impl Fn(&State) -> bool,
    ) -> StoreResult<()> {
        if !is_done(state) && state.flights.iter().any(|flight| flight.error().is_some()) {
            self.check_quorum()?;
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
            self.writer.landed.wait(state);
        }
        Ok(())
    }
}

impl State {
    fn flying_bytes(&self) -> usize {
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
            self.stripes_landed += 1;
        }
    }

    /// Returns the segments that the checkpoint closed.
    fn note_recorded(&mut self, checkpoint: &Checkpoint) -> Vec<Arc<Segment>> {
        if let (Some((id, offset, bytes)), Some(open)) = (&checkpoint.tail, &mut self.open)
            && *id == open.segment.id
        {
            open.carried = offset + bytes.len() as u64;
        }
        let mut closed = Vec::new();
        for (id, layout) in &checkpoint.layouts {
            if layout.closed {
                closed.extend(self.own.remove(id).map(|own| own.segment));
            } else if let Some(own) = self.own.get_mut(id) {
                own.recorded_stripes = Some(layout.stripes.len());
            }
        }
        closed
    }
}

impl Open {
    /// How many data bytes each byte of a stripe's width holds.
    fn column_bytes(&self) -> usize {
        self.segment.shape().rows() * self.segment.shape().data_nodes()
    }

    fn end(&self) -> u64 {
        self.start + self.buffer.len() as u64
    }

    /// The buffered bytes that the metadata lacks, and their offset in the segment.
    fn uncarried(&self) -> (u64, &[u8]) {
        let offset = self.carried.max(self.start);
        (offset, &self.buffer[(offset - self.start) as usize..])
    }
}

impl Flight {
    fn error(&self) -> Option<&StoreError> {
        self.result.as_ref()?.as_ref().err()
    }
}
