//! Appending: bytes fill the open stripe, full stripes fly to the nodes, and a flush reports
//! what has become durable. A stripe stays in memory until it is, however long that takes.

mod flight;
mod open;
mod stripe;

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::{Condvar, Mutex, MutexGuard};

use flight::Flight;
use open::Open;
pub(crate) use stripe::{check_not_left_behind, check_quorum};

use super::views::Views;
use super::{Layout, Segment, Span, StoreError, StoreResult};
use crate::pool::Pool;
use crate::rack::{BLOCK_BYTES, SegmentId, ShardName, aligned_buffer};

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

/// Why bytes are appended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Purpose {
    #[default]
    Write,
    /// They are leaving a segment, which will give back more room than they take. So a full node
    /// takes them out of its reserve.
    Move,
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

pub(crate) struct Writer {
    pool: Arc<Pool>,
    views: Arc<Views>,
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
    most_flying_bytes: usize,
    stripes_landed: u64,
    /// Segments that the metadata does not yet know to be closed.
    own: BTreeMap<SegmentId, Own>,
}

struct Own {
    segment: Arc<Segment>,
    pin: Weak<()>,
    recorded_stripes: Option<usize>,
}

impl Writer {
    pub(super) fn new(pool: &Arc<Pool>, views: &Arc<Views>) -> Arc<Self> {
        let (state, landed, flushing) = Default::default();
        Arc::new(Self { pool: Arc::clone(pool), views: Arc::clone(views), state, landed, flushing })
    }

    /// Appends bytes that belong at `file_offset` of some file.
    pub fn append(self: &Arc<Self>, data: &[u8], file_offset: u64) -> StoreResult<Placed> {
        self.append_to(Purpose::Write, data, file_offset)
    }

    pub fn append_to(
        self: &Arc<Self>,
        purpose: Purpose,
        mut data: &[u8],
        file_offset: u64,
    ) -> StoreResult<Placed> {
        let mut placed = Placed::default();
        let mut align = (data.len() >= ALIGNED_WRITE_BYTES).then_some(file_offset as usize);
        let mut state = self.state.lock();
        self.leave_poor_place(&mut state);
        while !data.is_empty() {
            self.wait_until(&mut state, |state| state.flying_bytes() <= state.most_flying_bytes)?;
            let open = self.open_segment(&mut state)?;
            open.purpose = open.purpose.max(purpose);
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

    /// See [`super::Store::flush`]. Returns the segments that it has closed.
    pub(super) fn flush<E: From<StoreError>>(
        self: &Arc<Self>,
        flush: Flush,
        record: impl FnOnce(&Checkpoint) -> Result<(), E>,
    ) -> Result<Vec<Arc<Segment>>, E> {
        let _in_order = self.flushing.lock();
        let mut state = self.state.lock();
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
        Ok(state.note_recorded(&checkpoint))
    }

    /// Bytes from `offset` on that are still only in memory, `length` at the most.
    pub(super) fn read_unwritten(&self, span: Span) -> Option<Bytes> {
        let state = self.state.lock();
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
        self.state.lock().own.contains_key(&id)
    }

    /// The segments that it may still add to.
    pub fn open_segments(&self) -> Vec<Arc<Segment>> {
        self.state.lock().own.values().map(|own| Arc::clone(&own.segment)).collect()
    }

    pub(super) fn is_writing_to(&self, shard: ShardName) -> bool {
        let state = self.state.lock();
        state.own.get(&shard.segment).is_some_and(|own| own.segment.first_name() == shard)
    }

    /// Appended bytes that no stripe on the nodes holds yet.
    pub fn unwritten_bytes(&self) -> u64 {
        let state = self.state.lock();
        (state.flying_bytes() + state.open.as_ref().map_or(0, |open| open.buffer.len())) as u64
    }
}

impl State {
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
                own.recorded_stripes = Some(layout.widths.len());
            }
        }
        closed
    }
}
