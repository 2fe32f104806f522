//! Reading: straight from the data shards, and through a repair where one is missing or late.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;

use super::framed::Run;
use super::piece::Piece;
use super::segment::Located;
use super::{Catalog, Place, Segment, Span, Store, StoreError, StoreResult};
use crate::code::NodeSet;
use crate::rack::{Durability, Pending};

/// How many disk reads one caller keeps in flight.
const MAX_IN_FLIGHT: usize = 32;

/// A read of a piece, and where its shard was when it began.
struct Call {
    place: Place,
    blocks: Pending<Bytes>,
}

enum Source {
    Memory(Bytes),
    Disk(Piece),
    Frames(Run),
}

impl Source {
    fn length(&self) -> usize {
        match self {
            Self::Memory(bytes) => bytes.len(),
            Self::Disk(piece) => piece.range.len(),
            Self::Frames(run) => run.length(),
        }
    }

    fn pieces(&self) -> &[Piece] {
        match self {
            Self::Memory(_) => &[],
            Self::Disk(piece) => std::slice::from_ref(piece),
            Self::Frames(run) => &run.pieces,
        }
    }
}

impl Store {
    /// Returns the bytes of `spans` in order, in as many parts as they are stored in.
    pub fn read(&self, spans: &[Span], catalog: &dyn Catalog) -> StoreResult<Vec<Bytes>> {
        let mut doubted = Vec::new();
        loop {
            match self.read_once(spans, catalog) {
                Err(StoreError::Altered { segment, stripe: Some(stripe) })
                    if !doubted.contains(&(segment, stripe)) =>
                {
                    doubted.push((segment, stripe));
                    self.views.get(segment).inspect(|segment| self.doubt(segment, stripe));
                }
                read => return read,
            }
        }
    }

    fn read_once(&self, spans: &[Span], catalog: &dyn Catalog) -> StoreResult<Vec<Bytes>> {
        let mut sources = Vec::new();
        for mut span in spans.iter().copied() {
            while span.length > 0 {
                let source = match self.shelf.find(span).and_then(|early| early.read(span)) {
                    Some(bytes) => Source::Memory(bytes),
                    None => self.find(span, catalog)?,
                };
                span = span.part(source.length() as u64, u64::MAX);
                sources.push(source);
            }
        }
        self.gather(&sources, catalog)
    }

    /// All of the chunk, or the window of frames, that holds the start of a span, if a stripe does yet.
    pub fn chunk_around(&self, span: Span, catalog: &dyn Catalog) -> Option<Span> {
        let located = self.known(span).or_else(|| self.recorded(span, catalog).ok()?)?;
        let Range { start, end } = match located.framing() {
            Some(_) => located.window(span.offset),
            None => {
                let start = span.offset - located.first_piece(span).range.start as u64;
                start..located.held.end.min(start + located.stripe.payload_bytes() as u64)
            }
        };
        Some(Span { offset: start, length: end - start, ..span })
    }

    /// Reads a span within one of those, without looking among the spans that are read ahead.
    pub(super) fn read_piece(&self, span: Span, catalog: &dyn Catalog) -> StoreResult<Vec<Bytes>> {
        self.gather(&[self.find(span, catalog)?], catalog)
    }

    pub(super) fn read_pieces(
        &self,
        pieces: Vec<Piece>,
        catalog: &dyn Catalog,
    ) -> StoreResult<Vec<Bytes>> {
        self.gather(&Vec::from_iter(pieces.into_iter().map(Source::Disk)), catalog)
    }

    fn gather(&self, sources: &[Source], catalog: &dyn Catalog) -> StoreResult<Vec<Bytes>> {
        let mut parts = Vec::with_capacity(sources.len());
        for batch in sources.chunks(MAX_IN_FLIGHT) {
            let pieces = batch.iter().flat_map(Source::pieces);
            let mut calls = Vec::from_iter(pieces.map(|one| self.start(one, catalog))).into_iter();
            for source in batch {
                let first = parts.len();
                for (piece, call) in source.pieces().iter().zip(&mut calls) {
                    self.finish(piece, call, catalog, &mut parts)?;
                }
                match source {
                    Source::Memory(bytes) => parts.push(bytes.clone()),
                    Source::Disk(_) => {}
                    Source::Frames(run) => {
                        let stored = parts.split_off(first);
                        parts.push(run.unpack(&stored, &self.pool.vault)?);
                    }
                }
            }
        }
        Ok(parts)
    }

    /// Reads a span that lies in one chunk of a stripe that is known to be whole. It holds no
    /// lock while it is at the disk, and leaves any fault for [`Self::read`] to find again.
    pub fn read_in_place(&self, span: Span) -> Option<Bytes> {
        let (located, roster) = (self.known(span)?, self.pool.roster());
        let Located { segment, stripe, .. } = &located;
        segment.check_sealing(&self.pool.vault).ok()?;
        let source = match located.framing() {
            None => Source::Disk(located.first_piece(span)),
            Some(framing) => {
                Source::Frames(Run::new(&located, framing, &located.known_index()?, span)?)
            }
        };
        let [piece] = source.pieces() else { return None };
        let doubted = segment.unchecked(&roster) | segment.missing(*stripe);
        if source.length() as u64 != span.length
            || !doubted.is_empty()
            || self.shelf.find(span).is_some()
        {
            return None;
        }
        let (place, chunk) = piece.place();
        let member = roster.get(place.node).filter(|member| member.is_readable())?;
        let started = Instant::now();
        let stored =
            piece.trim(member.rack.read_in_place(member.at, chunk, piece.blocks())?).ok()?;
        self.pool.latencies.of(place.node).reads.add(started.elapsed());
        match source {
            Source::Frames(run) => run.unpack(&[stored], &self.pool.vault).ok(),
            _ => Some(stored),
        }
    }

    fn known(&self, span: Span) -> Option<Located> {
        self.views.get(span.segment)?.locate(span.offset)
    }

    fn recorded(&self, span: Span, catalog: &dyn Catalog) -> StoreResult<Option<Located>> {
        let layout = catalog.layout(span.segment)?;
        Ok(layout.and_then(|layout| self.adopt(span.segment, &layout).locate(span.offset)))
    }

    /// Finds the first part of a span. Bytes only ever move from memory or a tail into a stripe,
    /// so a second look at the stripes finds those that moved during the first.
    fn find(&self, span: Span, catalog: &dyn Catalog) -> StoreResult<Source> {
        let in_stripe = |located: Located| {
            located.segment.check_sealing(&self.pool.vault)?;
            Ok(match located.framing() {
                None => Source::Disk(located.first_piece(span)),
                Some(framing) => Source::Frames(self.find_run(&located, framing, span, catalog)?),
            })
        };
        if let Some(located) = self.known(span) {
            return in_stripe(located);
        }
        if let Some(bytes) = self.writer.read_unwritten(span) {
            return Ok(Source::Memory(bytes));
        }
        if let Some(tail) = catalog.tail(span.segment, span.offset)? {
            let [from, to] = [span.offset, span.end().min(tail.held.end)];
            let part = (from - tail.held.start) as usize..(to - tail.held.start) as usize;
            return Ok(Source::Memory(self.open_tail(tail, catalog)?.slice(part)));
        }
        let recorded = || self.recorded(span, catalog);
        let located = self.known(span).map_or_else(recorded, |known| Ok(Some(known)))?;
        in_stripe(located.ok_or(StoreError::Gone(span.segment))?)
    }

    /// Repairs the piece's stripe if it needs it, and starts reading the piece if it is there.
    fn start(&self, piece: &Piece, catalog: &dyn Catalog) -> Option<Call> {
        let Piece { segment, stripe, shard, .. } = piece;
        self.check(std::slice::from_ref(segment), false);
        let is_removed = || segment.members(&self.pool.roster()).count() < segment.shape().nodes();
        if !segment.missing(*stripe).is_empty() || is_removed() {
            self.follow_moves(segment, catalog);
        }
        let mut missing = segment.missing(*stripe);
        if !missing.is_empty() && self.pool.options.refill {
            // A failed write-back must not fail the read, which decodes what it needs.
            if let Err(error) = self.repair(segment, *stripe, Durability::Now) {
                log::debug!("{error}");
            }
            missing = segment.missing(*stripe);
        }
        if missing.contains(*shard) { None } else { self.read_blocks(piece) }
    }

    /// What seems to be missing may have been moved since this view was made.
    fn follow_moves(&self, segment: &Arc<Segment>, catalog: &dyn Catalog) {
        if let Ok(Some(layout)) = catalog.layout(segment.id) {
            segment.catch_up(&layout);
            self.check(std::slice::from_ref(segment), false);
        }
    }

    fn read_blocks(&self, piece: &Piece) -> Option<Call> {
        let (roster, (place, chunk)) = (self.pool.roster(), piece.place());
        let member = roster.get(place.node).filter(|member| member.is_readable())?;
        let (all, first) = (
            piece.blocks(),
            piece.stripe.whole_blocks(&(piece.range.start..piece.range.start + 1)),
        );
        // Decoding for a node that is out will want these rows too, so they are to stay in the cache.
        let ranges = match first == all || piece.segment.down(&roster).is_empty() {
            true => vec![all],
            false => vec![first.clone(), first.end..all.end],
        };
        Some(Call { place, blocks: member.rack.read(member.at, chunk, ranges) })
    }

    fn collect(&self, piece: &Piece, call: Call) -> Option<Bytes> {
        let asked = (piece.shard, call.place);
        let note = |error| self.note_unreadable_at(&piece.segment, piece.stripe, asked, &error);
        call.blocks.wait().and_then(|blocks| piece.trim(blocks)).map_err(note).ok()
    }

    fn finish(
        &self,
        piece: &Piece,
        mut call: Option<Call>,
        catalog: &dyn Catalog,
        parts: &mut Vec<Bytes>,
    ) -> StoreResult<()> {
        if let Some(call) = &mut call
            && !self.pool.is_read_in_time(call.place.node, &mut call.blocks)
            && let Ok(decoded) = self.decode(piece, piece.segment.missing(piece.stripe))
        {
            parts.extend(decoded);
            return Ok(());
        }
        let after_repairing = || {
            self.pool.notice_losses();
            self.collect(piece, self.start(piece, catalog)?)
        };
        if let Some(bytes) =
            call.and_then(|call| self.collect(piece, call).or_else(after_repairing))
        {
            parts.push(bytes);
            return Ok(());
        }
        let afresh = |_| {
            self.follow_moves(&piece.segment, catalog);
            self.pool.with_every_node(|| self.read_afresh(piece))
        };
        parts.extend(self.rebuild(piece, piece.segment.missing(piece.stripe)).or_else(afresh)?);
        Ok(())
    }

    /// From whole chunks other than `missing` if there are enough, and else column by column.
    fn rebuild(&self, piece: &Piece, missing: NodeSet) -> StoreResult<Vec<Bytes>> {
        match self.decode(piece, missing) {
            Err(StoreError::Lost { .. }) => self.salvage(piece),
            decoded => decoded,
        }
    }

    /// Before calling bytes lost, trust little that is remembered: nodes may be back, and a chunk
    /// that failed once may serve now. Only one with the wrong digest must not be given the chance.
    fn read_afresh(&self, piece: &Piece) -> StoreResult<Vec<Bytes>> {
        self.pool.survey();
        self.check(std::slice::from_ref(&piece.segment), false);
        let foreign = piece.segment.with(piece.stripe, |known| known.foreign()).unwrap_or_default();
        let call = (!foreign.contains(piece.shard)).then(|| self.read_blocks(piece)).flatten();
        match call.and_then(|call| self.collect(piece, call)) {
            Some(bytes) => Ok(vec![bytes]),
            None => self.rebuild(piece, foreign),
        }
    }
}
