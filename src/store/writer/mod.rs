//! Appending: bytes fill the open stripe, full stripes fly to the nodes, and a flush reports
//! what has become durable. A stripe stays in memory until it is, however long that takes.

mod flight;
mod lanes;
mod open;
mod packing;
mod stripe;

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::{Condvar, Mutex, MutexGuard};

use flight::Flight;
use lanes::Lanes;
use open::Open;
pub(crate) use stripe::{check_not_left_behind, check_quorum};

use super::views::Views;
use super::{Layout, Segment, Span, StoreError, StoreResult, Tail};
use crate::pool::Pool;
use crate::rack::{BLOCK_BYTES, Buffer, SegmentId, ShardName, Stripe};

/// Above this, a second round of syncs is cheaper than a copy in every node's journal.
const MAX_TAIL_BYTES: usize = 64 << 10;
/// Writes of this size are padded so that a block of the file is one checksum block.
const ALIGNED_WRITE_BYTES: usize = 64 << 10;
/// Writers who fill stripes more often than this are streaming.
const STREAMING_GAP: Duration = Duration::from_millis(500);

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
enum Purpose {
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
    pub tail: Option<Tail>,
}

/// Where appended bytes went. Their segments are not closed while this lives, so keep it until
/// the metadata names them.
#[derive(Default)]
pub(crate) struct Placed {
    pub spans: Vec<Span>,
    pins: Vec<Pin>,
}

impl Placed {
    fn push(&mut self, open: &Open, in_buffer: Range<usize>) {
        let (offset, length) = (open.start + in_buffer.start as u64, in_buffer.len() as u64);
        self.spans.push(Span { segment: open.segment.id, offset, length });
        self.pins.push(Arc::clone(&open.pin));
    }
}

type Pin = Arc<()>;

pub(crate) struct Writer {
    pool: Arc<Pool>,
    views: Arc<Views>,
    state: Mutex<State>,
    progress: Condvar,
    /// Keeps checkpoints in order.
    flushing: Mutex<()>,
}

#[derive(Default)]
struct State {
    segments_opened: u32,
    open: Option<Open>,
    lanes: Lanes,
    /// Stripes that are ended and not yet part of their segments, oldest first.
    flights: VecDeque<Flight>,
    most_flying_bytes: usize,
    stripes_landed: u64,
    /// How many stripes are to have landed without waiting for more.
    stripes_due: u64,
    is_syncing: bool,
    /// The bytes of the stripes that have been ended since the last flush that was recorded.
    unrecorded_bytes: u64,
    /// When a stripe was last ended for being full.
    last_filled: Option<Instant>,
    /// Segments that the metadata does not yet know to be closed.
    own: BTreeMap<SegmentId, Own>,
}

struct Own {
    segment: Arc<Segment>,
    pin: Weak<()>,
    /// The last stripe that has been launched.
    last: Option<Stripe>,
    recorded_stripes: Option<usize>,
}

impl Writer {
    pub(super) fn new(pool: &Arc<Pool>, views: &Arc<Views>) -> Arc<Self> {
        let (state, progress, flushing) = Default::default();
        Arc::new(Self {
            pool: Arc::clone(pool),
            views: Arc::clone(views),
            state,
            progress,
            flushing,
        })
    }

    /// Appends bytes that a user writes at `file_offset` of the file with this number.
    pub fn append(
        self: &Arc<Self>,
        file: u64,
        data: &[u8],
        file_offset: u64,
    ) -> StoreResult<Placed> {
        let mut state = self.state.lock();
        self.leave_poor_place(&mut state);
        let (placed, rest) = state.fill_lane(file, data, file_offset);
        let file_offset = file_offset + (data.len() - rest.len()) as u64;
        self.fill_stripes(&mut state, placed, Purpose::Write, rest, file_offset)
    }

    /// Appends bytes that are leaving another segment, and belong at `file_offset` of some file.
    pub fn append_moved(self: &Arc<Self>, data: &[u8], file_offset: u64) -> StoreResult<Placed> {
        let mut state = self.state.lock();
        self.leave_poor_place(&mut state);
        self.fill_stripes(&mut state, Placed::default(), Purpose::Move, data, file_offset)
    }

    fn fill_stripes(
        self: &Arc<Self>,
        state: &mut MutexGuard<'_, State>,
        mut placed: Placed,
        purpose: Purpose,
        mut data: &[u8],
        file_offset: u64,
    ) -> StoreResult<Placed> {
        let mut align = (data.len() >= ALIGNED_WRITE_BYTES).then_some(file_offset as usize);
        while !data.is_empty() {
            self.wait_until(state, State::has_room)?;
            let open = self.open_segment(state)?;
            open.purpose = open.purpose.max(purpose);
            let capacity = open.capacity();
            if open.buffer.capacity() < capacity {
                open.buffer = Buffer::with_capacity(capacity);
            }
            if let Some(file_offset) = align.take() {
                let padding = file_offset.wrapping_sub(open.buffer.len()) % BLOCK_BYTES;
                open.buffer.pad_to(capacity.min(open.buffer.len() + padding));
            }
            let (part, rest) = data.split_at(data.len().min(capacity - open.buffer.len()));
            if !part.is_empty() {
                placed.push(open, open.buffer.len()..open.buffer.len() + part.len());
            }
            open.buffer.extend_from_slice(part);
            data = rest;
            if open.buffer.len() == capacity {
                state.last_filled = Some(Instant::now());
                self.end_stripe(state);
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
        state.lanes = Lanes::default();
        let mut checkpoint = Checkpoint::default();
        // No room has been checked for moved bytes in the journal, and a full pool has none.
        let carried = state.open.as_ref().filter(|open| open.purpose == Purpose::Write);
        match carried.map(|open| (&open.segment, open.uncarried())) {
            Some((segment, (offset, bytes)))
                if flush == Flush::Quick && bytes.len() <= MAX_TAIL_BYTES =>
            {
                let make = || segment.make_tail(offset, bytes, &self.pool.vault);
                checkpoint.tail = (!bytes.is_empty()).then(make).transpose()?;
            }
            _ => self.end_stripe(&mut state),
        }
        if flush == Flush::Segment {
            state.open = None;
        }
        let (goal, recorded_bytes) = (self.request_sync(&mut state), state.unrecorded_bytes);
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
        state.unrecorded_bytes -= recorded_bytes;
        Ok(state.note_recorded(&checkpoint))
    }

    /// The first part of a span, if it is still only in memory.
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
            .find_map(|flight| part(&flight.segment, flight.start, &flight.bytes));
        flying.or_else(|| {
            state.open.as_ref().and_then(|open| part(&open.segment, open.start, &open.buffer))
        })
    }

    /// Whether a flush that nobody waits for would get in the writers' way.
    pub fn is_streaming(&self) -> bool {
        self.state.lock().last_filled.is_some_and(|last| last.elapsed() < STREAMING_GAP)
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

    /// The room that appended bytes have yet to take, generously: their own, their checksums' and
    /// that of their layouts in the metadata. A flush replaces the guess with the truth.
    pub fn owed_bytes(&self) -> u64 {
        let state = self.state.lock();
        let unwritten_bytes = state.unwritten_bytes();
        unwritten_bytes + unwritten_bytes / 32 + state.unrecorded_bytes / 256
    }

    /// Appended bytes that take no room on the nodes yet.
    pub fn unwritten_bytes(&self) -> u64 {
        self.state.lock().unwritten_bytes()
    }
}

impl State {
    fn unwritten_bytes(&self) -> u64 {
        (self.flying_bytes() + self.open.as_ref().map_or(0, |open| open.buffer.len())) as u64
    }

    /// Returns the bytes that are left, which are all unless the file has a lane.
    fn fill_lane<'a>(&mut self, file: u64, data: &'a [u8], offset: u64) -> (Placed, &'a [u8]) {
        let (mut placed, write) = (Placed::default(), offset..offset + data.len() as u64);
        let earned = self.lanes.note(file, write);
        let open = self.open.as_mut().filter(|open| !open.buffer.is_empty());
        let Some(open) = open else { return (placed, data) };
        if let Some(width) = earned {
            let capacity = open.capacity();
            self.lanes.open(file, width, &mut open.buffer, capacity);
        }
        let lane = self.lanes.take(file, data.len());
        let Some(lane) = lane else { return (placed, data) };
        let (part, rest) = data.split_at(lane.len());
        open.buffer[lane.clone()].copy_from_slice(part);
        placed.push(open, lane);
        (placed, rest)
    }

    /// Returns the segments that the checkpoint closed.
    fn note_recorded(&mut self, checkpoint: &Checkpoint) -> Vec<Arc<Segment>> {
        if let (Some(tail), Some(open)) = (&checkpoint.tail, &mut self.open)
            && tail.segment == open.segment.id
        {
            open.carried = tail.held.end;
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
