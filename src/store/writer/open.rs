//! The segment that is being filled, and how its bytes are cut into stripes.

use std::mem::take;
use std::sync::Arc;

use bytes::Bytes;

use super::flight::{Flight, Stage, UNSYNCED_BYTES};
use super::{Own, Pin, Purpose, State, Writer};
use crate::rack::{BLOCK_BYTES, Buffer, Salt, SegmentId, ShardName, Tag};
use crate::store::{Segment, StoreError, StoreResult};

/// Bounds a layout, which is rewritten whole as it grows.
const MAX_STRIPES: u32 = 128;

pub(super) struct Open {
    pub segment: Arc<Segment>,
    pub pin: Pin,
    /// The width of a full stripe.
    pub width: usize,
    pub stripes_ended: u32,
    /// The offset in the segment of `buffer`.
    pub start: u64,
    pub buffer: Buffer,
    /// The most urgent among the bytes of `buffer`.
    pub purpose: Purpose,
    /// The offset in the segment up to which the metadata has the bytes as tails.
    pub carried: u64,
}

impl Writer {
    /// Ends the open segment if the next would have a better place, or other frames.
    pub(super) fn leave_poor_place(self: &Arc<Self>, state: &mut State) {
        let is_poor = |Open { segment, .. }: &Open| {
            self.has_better_place(segment) || segment.framing != self.framing()
        };
        if state.open.as_ref().is_some_and(is_poor) {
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
        self.pool.vault.check_unlocked()?;
        let epoch = self.epoch()?;
        let id = SegmentId { epoch, number: state.segments_opened };
        state.segments_opened = id.number.checked_add(1).ok_or(StoreError::Full)?;
        let placed = self.pool.room.place(epoch.0 as usize + id.number as usize);
        let (shape, nodes) = placed.ok_or(StoreError::Full)?;
        let name = ShardName { segment: id, salt: Salt::random(), tag: Tag::NONE };
        let segment = self.views.begin(name, &shape, self.framing(), nodes);
        let pin = Pin::default();
        state.own.insert(
            id,
            Own {
                segment: Arc::clone(&segment),
                pin: Arc::downgrade(&pin),
                last: None,
                recorded_stripes: None,
            },
        );

        let sizes = self.pool.room.sizes();
        state.most_flying_bytes = sizes.flying_bytes as usize * shape.data_nodes();
        Ok(state.open.insert(Open {
            segment,
            pin,
            width: sizes.width,
            stripes_ended: 0,
            start: 0,
            buffer: Buffer::default(),
            purpose: Purpose::Write,
            carried: 0,
        }))
    }

    /// Sends off what the open stripe holds.
    pub(super) fn end_stripe(self: &Arc<Self>, state: &mut State) {
        state.lanes.end_with_stripe();
        let Some(open) = &mut state.open else { return };
        let purpose = take(&mut open.purpose);
        for bytes in open.cut().into_iter().filter(|bytes| !bytes.is_empty()) {
            let size = bytes.len() as u64;
            let mut flight = Flight {
                segment: Arc::clone(&open.segment),
                _pin: Arc::clone(&open.pin),
                start: open.start,
                bytes,
                cargo: None,
                purpose,
                stage: Stage::Packing,
                is_counted: false,
            };
            (open.stripes_ended, open.start) = (open.stripes_ended + 1, open.start + size);
            self.pack(&mut flight);
            state.flights.push_back(flight);
            state.unrecorded_bytes += size;
        }
        self.launch_packed(state);
        if state.is_segment_full(self.pool.room.sizes().segment_bytes) {
            state.open = None;
        }
        if state.open.is_none() || state.gathered_bytes() >= UNSYNCED_BYTES {
            self.request_sync(state);
        }
    }
}

impl State {
    /// Stripes that are still being packed count as if they would not shrink.
    fn is_segment_full(&self, segment_bytes: u64) -> bool {
        let Some(Open { segment, stripes_ended, .. }) = &self.open else { return false };
        let last = self.own.get(&segment.id).and_then(|own| own.last);
        let is_unpacked = |one: &&Flight| one.segment.id == segment.id && one.cargo.is_none();
        let unpacked: usize =
            self.flights.iter().filter(is_unpacked).map(|one| one.bytes.len()).sum();
        let file_end = last.map_or(0, |last| last.file_end());
        *stripes_ended >= MAX_STRIPES
            || file_end + (unpacked / segment.shape().data_nodes()) as u64 >= segment_bytes
    }
}

impl Open {
    /// What a full stripe holds.
    pub(super) fn capacity(&self) -> usize {
        let data_bytes = self.width * self.segment.column_bytes();
        self.segment.framing.map_or(data_bytes, |framing| framing.capacity(data_bytes))
    }

    /// Empties the buffer into one or two stripes. Without frames, its whole blocks make one and
    /// the rest a narrower one, so that next to nothing is padding.
    fn cut(&mut self) -> [Bytes; 2] {
        let (mut buffer, column_bytes) = (take(&mut self.buffer), self.segment.column_bytes());
        if self.segment.framing.is_some() {
            return [buffer.freeze(), Bytes::new()];
        }
        buffer.pad_to(buffer.len().next_multiple_of(column_bytes));
        let mut rest = buffer.freeze();
        [rest.split_to(rest.len() - rest.len() % (column_bytes * BLOCK_BYTES)), rest]
    }

    /// The buffered bytes that the metadata lacks, and their offset in the segment.
    pub(super) fn uncarried(&self) -> (u64, &[u8]) {
        let offset = self.carried.max(self.start);
        (offset, &self.buffer[(offset - self.start) as usize..])
    }
}
