//! Choosing what to ask the disks for, for a part of a file that is about to be read.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::Fs;
use crate::meta::Ino;
use crate::store::{Prefetch, Span};

/// A file's pieces of a chunk are read in one request if they are one byte in so many of it. That
/// takes a hard disk no longer than a second seek would.
const SPARSEST: u64 = 4;
/// Less is left to the read that needs it, which can ask for many such pieces at once.
const FEWEST_BYTES: u64 = 16 << 10;

/// What a part of a file has in one chunk.
pub(crate) struct Wanted {
    /// From its first byte in the chunk to its last.
    span: Span,
    bytes: u64,
    /// The same in the file.
    pub place: Range<u64>,
}

impl Fs {
    /// In the order of the file. It is only advice, so an error leaves it empty.
    pub fn worth_reading_ahead(&self, ino: Ino, range: Range<u64>) -> Vec<Wanted> {
        let located = self.locate(ino, range.start, (range.end - range.start) as usize);
        let (mut chunks, mut last) = (BTreeMap::new(), None::<Span>);
        for extent in located.map(|(_, extents)| extents).unwrap_or_default() {
            let (mut rest, mut start) = (extent.span, extent.start);
            while rest.length > 0 {
                let holds_it = |chunk: &Span| {
                    chunk.segment == rest.segment
                        && (chunk.offset..chunk.end()).contains(&rest.offset)
                };
                last = last.filter(holds_it).or_else(|| self.store.chunk_around(rest, &*self.meta));
                let Some(chunk) = last else { break };
                let span = rest.part(0, chunk.end() - rest.offset);
                let new = Wanted { span, bytes: 0, place: start..start };
                (rest, start) = (rest.part(span.length, u64::MAX), start + span.length);
                chunks.entry((chunk.segment, chunk.offset)).or_insert(new).add(span, start);
            }
        }
        let mut chunks: Vec<_> = chunks.into_values().collect();
        // The chunk that the range ends in is kept, for the caller to come back to.
        chunks.retain(|wanted| wanted.is_worth_it() || wanted.place.end == range.end);
        chunks.sort_by_key(|wanted| wanted.place.end);
        chunks
    }

    /// `None` if memory is short.
    pub fn prefetch(&self, wanted: &Wanted) -> Option<Arc<Prefetch>> {
        self.store.prefetch(wanted.span, Arc::clone(&self.meta) as _)
    }
}

impl Wanted {
    fn add(&mut self, piece: Span, end_in_file: u64) {
        let (offset, end) = (self.span.offset.min(piece.offset), self.span.end().max(piece.end()));
        self.span = Span { offset, length: end - offset, ..piece };
        (self.bytes, self.place.end) = (self.bytes + piece.length, end_in_file);
    }

    fn is_worth_it(&self) -> bool {
        self.bytes >= FEWEST_BYTES && self.bytes * SPARSEST >= self.span.length
    }
}
