//! How many nodes bytes can lose, for comparing a copy with its original before that is dropped.

use super::{Segment, Span, Store};
use crate::rack::SegmentId;

impl Store {
    /// The most that any of a segment may be able to lose. A node that is away counts as holding
    /// its shard, since it may come back with it, unless that is known never to have been written.
    pub fn protection_at_best(&self, id: SegmentId) -> usize {
        let of = |segment: &Segment| {
            let state = segment.state.lock();
            let unwritten = state.stripes.iter().map(|known| known.unwritten.len()).min();
            segment.shape().parity().saturating_sub(unwritten.unwrap_or(0))
        };
        self.views.get(id).map_or(self.pool.shape().parity(), |segment| of(&segment))
    }

    /// What all of a span is sure to be able to lose. Bytes that no stripe holds yet can lose nothing.
    pub fn protection_at_worst(&self, span: Span) -> usize {
        let Some(segment) = self.views.get(span.segment) else { return 0 };
        self.check(std::slice::from_ref(&segment), false);
        let roster = self.pool.roster();
        let doubted = segment.down(&roster) | segment.unchecked(&roster);
        let (state, parity) = (segment.state.lock(), segment.shape().parity());
        if state.stripes.last().is_none_or(|last| last.end() < span.end()) {
            return 0;
        }
        let stripes = state.stripes.iter();
        let touched = stripes.filter(|known| known.start < span.end() && span.offset < known.end());
        touched
            .map(|known| parity.saturating_sub((known.missing | known.unsynced | doubted).len()))
            .min()
            .unwrap_or(0)
    }

    /// What a stripe that was written now could lose.
    pub fn protection_of_new_stripes(&self) -> usize {
        self.pool.room.urgent_width().saturating_sub(self.pool.shape().data_nodes())
    }
}
