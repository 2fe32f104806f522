//! Reading segments whose stripes hold frames: which stored bytes to fetch, and what they stand for.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::frames::{Frame, Framing, unpack};
use super::piece::Piece;
use super::segment::Located;
use super::{Catalog, Segment, Span, Store, StoreError, StoreResult, Tail};
use crate::crypto::{Access, KeyError, SegmentKey, Vault};
use crate::rack::{Buffer, Stripe};

/// Framed bytes are read ahead in windows of this size, as plain ones are in chunks.
const WINDOW_BYTES: u64 = 1 << 20;

/// Some bytes of one stripe, and the frames that hold them.
pub(super) struct Run {
    wanted: Range<u64>,
    frames: Vec<Frame>,
    /// Where those are stored. There is at least one of each.
    pub pieces: Vec<Piece>,
}

impl Run {
    /// The first part of `span`, which starts in this stripe. `None` if the index is wrong.
    pub fn new(located: &Located, framing: Framing, index: &[u8], span: Span) -> Option<Self> {
        let wanted = span.offset..span.end().min(located.held.end);
        let frames = framing.frames(located.held.clone(), index);
        let frames = frames.skip_while(|frame| frame.held.end <= wanted.start);
        let frames = Vec::from_iter(frames.take_while(|frame| frame.held.start < wanted.end));
        let stored = frames.first()?.stored.start..frames.last()?.stored.end;
        (stored.end <= located.data_bytes() - index.len()).then_some(())?;
        Some(Self { wanted, frames, pieces: located.pieces(stored) })
    }

    pub fn length(&self) -> usize {
        (self.wanted.end - self.wanted.start) as usize
    }

    /// Its bytes, from those of its pieces.
    pub fn unpack(&self, stored: &[Bytes], vault: &Vault) -> StoreResult<Bytes> {
        let Piece { segment, stripe, .. } = &self.pieces[0];
        let bytes = segment.with_key(vault, |key| Ok(unpack(&self.frames, stored, key)))?;
        let skip = (self.wanted.start - self.frames[0].held.start) as usize;
        Ok(bytes.ok_or_else(|| altered(*stripe))?.slice(skip..skip + self.length()))
    }
}

fn altered(stripe: Stripe) -> StoreError {
    StoreError::Altered { segment: stripe.segment, stripe: Some(stripe.index) }
}

impl Located {
    /// Its framing, unless its bytes lie in its chunks just as they are.
    pub(super) fn framing(&self) -> Option<Framing> {
        self.segment.framing.filter(|framing| framing.is_sealed || self.load.is_indexed)
    }

    /// The window that holds `offset`.
    pub(super) fn window(&self, offset: u64) -> Range<u64> {
        let start = offset - (offset - self.held.start) % WINDOW_BYTES;
        start..self.held.end.min(start + WINDOW_BYTES)
    }

    /// Its index if that needs no reading. It is empty if there is none.
    pub(super) fn known_index(&self) -> Option<Bytes> {
        let cached = || self.segment.with(self.stripe, |known| known.index.clone())?;
        if self.load.is_indexed { cached() } else { Some(Bytes::new()) }
    }

    fn place_of_index(&self, framing: Framing) -> Range<usize> {
        self.data_bytes() - framing.index_bytes(self.load)..self.data_bytes()
    }
}

impl Segment {
    /// An encrypted pool believes only sealed bytes, whatever a layout says.
    pub(super) fn check_sealing(&self, vault: &Vault) -> StoreResult<()> {
        match self.framing.is_some_and(|framing| framing.is_sealed) == vault.access().is_clear() {
            true => Err(StoreError::Altered { segment: self.id, stripe: None }),
            false => Ok(()),
        }
    }

    pub(super) fn with_key<T>(
        &self,
        vault: &Vault,
        work: impl FnOnce(Option<&SegmentKey>) -> StoreResult<T>,
    ) -> StoreResult<T> {
        self.check_sealing(vault)?;
        let name = (self.id.to_bits(), self.first_name().salt.0);
        match vault.access() {
            Access::Clear => work(None),
            Access::Locked => Err(KeyError::Locked.into()),
            Access::Keys(keys) => keys.with_segment_key(name, |key| work(Some(key))),
        }
    }

    /// Bytes from `offset` on, as the metadata is to keep them.
    pub(super) fn make_tail(&self, offset: u64, bytes: &[u8], vault: &Vault) -> StoreResult<Tail> {
        let held = offset..offset + bytes.len() as u64;
        let stored = self.with_key(vault, |key| {
            if key.is_none() {
                return Ok(Bytes::copy_from_slice(bytes));
            }
            let frame = Frame::alone(held.clone());
            let mut stored = Buffer::with_capacity(frame.stored.end);
            frame.store(bytes, key, &mut stored)?;
            Ok(stored.freeze())
        })?;
        Ok(Tail { segment: self.id, held, stored })
    }
}

impl Store {
    pub(super) fn find_run(
        &self,
        located: &Located,
        framing: Framing,
        span: Span,
        catalog: &dyn Catalog,
    ) -> StoreResult<Run> {
        let index = self.read_index(located, framing, catalog)?;
        Run::new(located, framing, &index, span).ok_or_else(|| altered(located.stripe))
    }

    fn read_index(
        &self,
        located: &Located,
        framing: Framing,
        catalog: &dyn Catalog,
    ) -> StoreResult<Bytes> {
        if let Some(index) = located.known_index() {
            return Ok(index);
        }
        let pieces = located.pieces(located.place_of_index(framing));
        let index = Bytes::from(self.read_pieces(pieces, catalog)?.concat());
        located.segment.with(located.stripe, |known| known.index = Some(index.clone()));
        Ok(index)
    }

    /// All that a tail holds.
    pub(super) fn open_tail(&self, tail: Tail, catalog: &dyn Catalog) -> StoreResult<Bytes> {
        let Tail { segment: id, held, stored } = tail;
        if self.pool.vault.access().is_clear() {
            return Ok(stored);
        }
        let segment = match self.views.get(id) {
            Some(segment) => segment,
            None => self.adopt(id, &catalog.layout(id)?.ok_or(StoreError::Gone(id))?),
        };
        segment.with_key(&self.pool.vault, |key| {
            unpack(&[Frame::alone(held)], &[stored], key)
                .ok_or(StoreError::Altered { segment: id, stripe: None })
        })
    }

    /// Looks for the chunk that has spoilt a frame. Its checksums pass, but its digest may not.
    pub(super) fn doubt(&self, segment: &Segment, stripe_index: u32) {
        let mut state = segment.state.lock();
        let Some(known) = state.stripes.get_mut(stripe_index as usize) else { return };
        known.index = None;
        let stripe = known.stripe;
        drop(state);
        self.verify(segment, stripe);
    }

    /// The bytes of a segment that can be neither read nor decoded. It needs no key.
    pub fn lost_bytes(&self, segment: &Arc<Segment>, catalog: &dyn Catalog) -> Vec<Range<u64>> {
        let stripes = self.health(segment).into_iter().filter(|health| !health.lost.is_empty());
        let lost = stripes.filter_map(|health| {
            Some(self.held_in(&segment.locate(health.start)?, &health.lost, catalog))
        });
        lost.flatten().collect()
    }

    /// The bytes of the segment that need these parts of a stripe's data.
    fn held_in(
        &self,
        located: &Located,
        parts: &[Range<usize>],
        catalog: &dyn Catalog,
    ) -> Vec<Range<u64>> {
        let held = located.held.clone();
        let Some(framing) = located.framing() else {
            let shift = |offset: usize| held.end.min(held.start + offset as u64);
            return parts.iter().map(|part| shift(part.start)..shift(part.end)).collect();
        };
        let is_hit = |one: &Range<usize>| {
            parts.iter().any(|part| part.start.max(one.start) < part.end.min(one.end))
        };
        let is_index_whole = !is_hit(&located.place_of_index(framing));
        match is_index_whole.then(|| self.read_index(located, framing, catalog)) {
            Some(Ok(index)) => {
                let hit = framing.frames(held, &index).filter(|frame| is_hit(&frame.stored));
                hit.map(|frame| frame.held).collect()
            }
            _ => vec![held],
        }
    }
}
