//! Which bytes of which chunks a read needs.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::segment::Located;
use super::{Place, Segment, Span};
use crate::rack::{Chunk, RackError, RackResult, Stripe};

/// A range of one chunk's payload.
pub(super) struct Piece {
    pub segment: Arc<Segment>,
    pub stripe: Stripe,
    pub shard: usize,
    pub range: Range<usize>,
}

impl Piece {
    /// A node and a file that belong together, even if the shard is moving.
    pub fn place(&self) -> (Place, Chunk) {
        let place = self.segment.places()[self.shard];
        (place, Chunk { tag: place.tag, ..self.segment.chunk(self.stripe, self.shard) })
    }

    /// What must be read to check it.
    pub fn blocks(&self) -> Range<usize> {
        self.stripe.whole_blocks(&self.range)
    }

    /// Takes the piece out of its blocks.
    pub fn trim(&self, blocks: Bytes) -> RackResult<Bytes> {
        let Range { start, end } = self.blocks();
        if blocks.len() != end - start {
            return Err(RackError::Missing);
        }
        Ok(blocks.slice(self.range.start - start..self.range.end - start))
    }
}

impl Located {
    pub(super) fn data_bytes(&self) -> usize {
        self.stripe.payload_bytes() * self.segment.shape().data_nodes()
    }

    /// Where the start of a span is, in a stripe that holds its bytes as they are.
    pub(super) fn first_piece(&self, span: Span) -> Piece {
        let [start, end] = [span.offset, span.end().min(self.held.end)];
        self.piece((start - self.held.start) as usize..(end - self.held.start) as usize)
    }

    /// The first of [`Self::pieces`].
    fn piece(&self, data: Range<usize>) -> Piece {
        let size = self.stripe.payload_bytes();
        let (shard, start) = (data.start / size, data.start % size);
        let range = start..size.min(start + data.len());
        Piece { segment: Arc::clone(&self.segment), stripe: self.stripe, shard, range }
    }

    /// Where a range of the stripe's data is.
    pub(super) fn pieces(&self, mut data: Range<usize>) -> Vec<Piece> {
        let next = || {
            let piece = (!data.is_empty()).then(|| self.piece(data.clone()))?;
            data.start += piece.range.len();
            Some(piece)
        };
        std::iter::from_fn(next).collect()
    }
}
