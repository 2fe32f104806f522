//! What a rack is told of a repair, and what is said of one afterwards.

use std::ops::Range;

use super::ledger::{Figures, Kind};
use super::{Segment, StoreError};
use crate::code::NodeSet;
use crate::pool::Roster;
use crate::rack::Stripe;
use crate::rack::repair::{Goal, RepairJob};

/// What one repair was, and what it moved.
pub(super) type Cost = (Kind, Figures);

pub(super) fn job(
    segment: &Segment,
    roster: &Roster,
    stripe: Stripe,
    targets: NodeSet,
    unavailable: NodeSet,
    columns: Range<usize>,
    goal: Goal,
) -> RepairJob {
    let places = segment.places();
    RepairJob {
        shape: segment.shape().clone(),
        stripe,
        addresses: places.iter().map(|place| roster.address(place.node)).collect(),
        tags: places.iter().map(|place| place.tag).collect(),
        read_digests: segment.read_digests(stripe),
        vouched_for: NodeSet::default(),
        targets,
        unavailable,
        columns,
        goal,
    }
}

pub(super) fn lost(segment: &Segment, stripe: Stripe, unavailable: NodeSet) -> StoreError {
    let mut nodes: Vec<_> =
        unavailable.iter().map(|shard| segment.node(shard).to_string()).collect();
    nodes.sort();
    StoreError::Lost {
        segment: segment.id,
        stripe: stripe.index,
        parity: segment.shape().parity(),
        nodes: nodes.join(", "),
    }
}
