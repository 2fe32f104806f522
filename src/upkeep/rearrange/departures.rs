//! Which shards must leave their nodes.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use crate::code::NodeSet;
use crate::meta::SegmentUse;
use crate::pool::{Member, NodeState, Roster};
use crate::rack::NodeId;
use crate::store::Store;

/// The nodes that shards are to leave, at one moment.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Departures {
    /// All their shards go.
    pub leaving: BTreeSet<NodeId>,
    /// What cannot be read from them is rebuilt elsewhere.
    pub overdue: BTreeSet<NodeId>,
    /// They are waited for, unless a stripe is down to its last spare shard.
    pub absent: BTreeSet<NodeId>,
    /// All that cannot be read.
    pub down: BTreeSet<NodeId>,
}

/// What is to become of one segment.
pub(super) struct Departure {
    pub shards: NodeSet,
    /// How many more nodes it can lose.
    pub margin: isize,
}

/// A whole rack that falls silent has lost its power or its link, and seldom its disks.
fn is_silent_rack(rack: &[Member]) -> bool {
    rack.len() > 1 && rack.iter().all(|member| !member.is_readable())
}

impl Departures {
    /// With no `patience`, nothing is rebuilt unasked.
    pub fn new(roster: &Arc<Roster>, patience: Option<Duration>) -> Self {
        let racks = roster.members.chunk_by(|one, next| one.id().rack == next.id().rack);
        let heard: Vec<_> =
            racks.filter(|rack| patience.is_some() && !is_silent_rack(rack)).flatten().collect();
        let those = |test: &dyn Fn(&Member) -> bool| {
            heard.iter().filter(|one| test(one)).map(|one| one.id()).collect()
        };
        let all = |test: fn(&Member) -> bool| {
            roster.members.iter().filter(|one| test(one)).map(Member::id).collect()
        };
        Self {
            leaving: all(|one| one.is_leaving),
            overdue: those(&|one| patience.is_some_and(|time| one.has_been_out_for(time))),
            absent: those(&|one| {
                matches!(one.state, NodeState::Dead | NodeState::NotMounted | NodeState::Foreign)
            }),
            down: all(|one| !one.is_readable()),
        }
    }

    /// Whether a walk through the segments could find any work on these nodes.
    pub fn concern(&self, store: &Store, holders: &[NodeId], least_parity: usize) -> bool {
        let gaps = store.census.gaps();
        let is_lacking =
            |node| self.down.contains(node) || gaps.iter().any(|(gap, _)| gap.nodes.contains(node));
        let is_endangered =
            holders.iter().filter(|node| is_lacking(node)).count() + 1 >= least_parity;
        holders.iter().any(|node| {
            self.leaving.contains(node)
                || store.pool.has_removed(*node)
                || (self.overdue.contains(node) && is_lacking(node))
                || (self.absent.contains(node) && is_endangered)
        })
    }

    pub fn of(&self, store: &Store, SegmentUse { id, layout, .. }: &SegmentUse) -> Departure {
        let (gaps, config) = (store.census.lacking(*id), store.pool.config());
        let shards = |test: &dyn Fn(&NodeId) -> bool| -> NodeSet {
            (0..layout.nodes.len()).filter(|&shard| test(&layout.nodes[shard])).collect()
        };
        let removed = shards(&|node| config.removed.contains(node));
        let down = shards(&|node| self.down.contains(node)) | removed;
        let lacking = down | shards(&|node| gaps.contains(node));
        let margin = layout.shape.parity() as isize - lacking.len() as isize;
        let is_due = |node: &NodeId| {
            self.overdue.contains(node) || (margin <= 1 && self.absent.contains(node))
        };
        // With too many out of reach there is nothing to rebuild from.
        let rebuilt = if down.len() > layout.shape.parity() {
            NodeSet::default()
        } else {
            (lacking & shards(&is_due)) | removed
        };
        Departure { shards: rebuilt | shards(&|node| self.leaving.contains(node)), margin }
    }
}
