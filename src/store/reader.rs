//! Reading: straight from the data shards, and through a repair where one is missing.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::{Catalog, Segment, Span, Store, StoreError, StoreResult};
use crate::code::NodeSet;
use crate::rack::{Pending, RackError, Stripe};

/// How many disk reads one caller keeps in flight.
const MAX_IN_FLIGHT: usize = 32;
const SMALL_READ_BYTES: usize = 32 << 10;

/// A range of one chunk's payload.
pub(super) struct Piece {
    pub segment: Arc<Segment>,
    pub stripe: Stripe,
    pub shard: usize,
    pub range: Range<usize>,
}

enum Source {
    Memory(Bytes),
    Disk(Piece),
}

impl Store {
    /// Returns the bytes of `spans` in order, in as many parts as they are stored in.
    pub fn read(&self, spans: &[Span], catalog: &dyn Catalog) -> StoreResult<Vec<Bytes>> {
        let mut sources = Vec::new();
        for mut span in spans.iter().copied() {
            while span.length > 0 {
                let source = self.find(span, catalog)?;
                let length = match &source {
                    Source::Memory(bytes) => bytes.len(),
                    Source::Disk(piece) => piece.range.len(),
                };
                span = span.part(length as u64, u64::MAX);
                sources.push(source);
            }
        }
        let mut parts = Vec::with_capacity(sources.len());
        for batch in sources.chunks(MAX_IN_FLIGHT) {
            let start = |source: &Source| match source {
                Source::Memory(_) => None,
                Source::Disk(piece) => self.start(piece),
            };
            let calls: Vec<_> = batch.iter().map(start).collect();
            for (source, call) in batch.iter().zip(calls) {
                match source {
                    Source::Memory(bytes) => parts.push(bytes.clone()),
                    Source::Disk(piece) => self.finish(piece, call, &mut parts)?,
                }
            }
        }
        Ok(parts)
    }

    /// Finds the first part of a span. Bytes only ever move from memory or a tail into a stripe,
    /// so a second look at the stripes finds those that moved during the first.
    fn find(&self, span: Span, catalog: &dyn Catalog) -> StoreResult<Source> {
        let known = || {
            self.segments.lock().get(&span.segment).and_then(|segment| first_piece(segment, span))
        };
        let recorded = || -> StoreResult<_> {
            let layout = catalog.layout(span.segment)?;
            Ok(layout.and_then(|layout| first_piece(&self.adopt(span.segment, &layout), span)))
        };
        if let Some(piece) = known() {
            return Ok(Source::Disk(piece));
        }
        if let Some(bytes) = self.read_unwritten(span) {
            return Ok(Source::Memory(bytes));
        }
        if let Some(mut bytes) = catalog.tail(span.segment, span.offset)? {
            bytes.truncate(span.length as usize);
            return Ok(Source::Memory(bytes));
        }
        let piece = known().map_or_else(recorded, |piece| Ok(Some(piece)))?;
        piece.map(Source::Disk).ok_or(StoreError::Gone(span.segment))
    }

    /// Mends the piece's stripe if it needs it, and starts reading the piece if it is there.
    fn start(&self, piece: &Piece) -> Option<Pending<Bytes>> {
        let Piece { segment, stripe, shard, .. } = piece;
        self.check(std::slice::from_ref(segment), false);
        let mut missing = segment.missing(*stripe);
        if !missing.is_empty() && self.pool.options.refill {
            // A failed write-back must not fail the read, which decodes what it needs.
            if let Err(error) = self.mend(segment, *stripe) {
                log::debug!("{error}");
            }
            missing = segment.missing(*stripe);
        }
        if missing.contains(*shard) { None } else { self.read_blocks(piece) }
    }

    fn read_blocks(&self, piece: &Piece) -> Option<Pending<Bytes>> {
        let roster = self.pool.roster();
        let member =
            roster.get(piece.segment.nodes[piece.shard]).filter(|member| member.is_readable())?;
        let blocks = piece.stripe.whole_blocks(&piece.range);
        Some(member.rack.read(member.at, piece.stripe.chunk(piece.shard), vec![blocks]))
    }

    fn collect(&self, piece: &Piece, call: Pending<Bytes>) -> Option<Bytes> {
        let blocks = piece.stripe.whole_blocks(&piece.range);
        let whole = |bytes: Bytes| {
            if bytes.len() == blocks.len() { Ok(bytes) } else { Err(RackError::Missing) }
        };
        let answer =
            if blocks.len() <= SMALL_READ_BYTES { call.wait_alertly() } else { call.wait() };
        match answer.and_then(whole) {
            Ok(bytes) => {
                Some(bytes.slice(piece.range.start - blocks.start..piece.range.end - blocks.start))
            }
            Err(error) => {
                self.note_unreadable(&piece.segment, piece.stripe, piece.shard, &error);
                None
            }
        }
    }

    fn finish(
        &self,
        piece: &Piece,
        call: Option<Pending<Bytes>>,
        parts: &mut Vec<Bytes>,
    ) -> StoreResult<()> {
        let after_mending = || {
            self.pool.notice_losses();
            self.collect(piece, self.start(piece)?)
        };
        if let Some(bytes) = call.and_then(|call| self.collect(piece, call).or_else(after_mending))
        {
            parts.push(bytes);
            return Ok(());
        }
        let decoded = self.decode(piece, piece.segment.missing(piece.stripe)).or_else(|_| {
            // Before calling bytes lost, trust nothing that is remembered: nodes may be back,
            // and a chunk that failed once, or in other columns, may serve now.
            self.pool.look();
            match self.read_blocks(piece).and_then(|call| self.collect(piece, call)) {
                Some(bytes) => Ok(vec![bytes]),
                None => self.decode(piece, NodeSet::default()),
            }
        });
        parts.extend(decoded?);
        Ok(())
    }
}

fn first_piece(segment: &Arc<Segment>, span: Span) -> Option<Piece> {
    let (stripe, offset) = segment.locate(span.offset)?;
    let (shard, start) = (offset / stripe.payload_bytes(), offset % stripe.payload_bytes());
    let end = stripe.payload_bytes().min(start.saturating_add(span.length as usize));
    Some(Piece { segment: Arc::clone(segment), stripe, shard, range: start..end })
}
