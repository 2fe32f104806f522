//! What nodes of given sizes come to. `df`, `plan` and the admission of writes all go by it.

use super::sizes::Sizes;
use crate::code::Shape;
use crate::placement::Shares;
use crate::rack::NodeId;

/// For a label, a promise, a stamp and the commits of a small journal, with their directories.
pub(super) const SMALL_FILES_BYTES: u64 = 64 << 10;
/// Live data leaves this part of the room to waste. Then no byte costs more than so many of compaction.
const SLACK_DIVISOR: u64 = 32;

/// All are in bytes of one shard. The file data that goes with them is k times as much.
#[derive(Clone, Copy)]
pub(crate) struct Capacity {
    pub total_bytes: u64,
    /// What can be written without compaction, the reserves aside.
    pub unused_bytes: u64,
    /// What is kept for waste, whether it holds any or is unused.
    pub slack_bytes: u64,
    /// The unused bytes that are not slack.
    pub free_bytes: u64,
    /// What would be free if the nodes held nothing.
    pub usable_bytes: u64,
    /// Whether there is room for more than a rewrite of the journal as it is. With no node in
    /// sight nothing is known to be full, and a change fails for the outage instead.
    pub lets_metadata_grow: bool,
}

/// A node's size, and how much more it could take with its reserve.
#[derive(Clone, Copy)]
pub(super) struct NodeRoom {
    pub size: u64,
    pub room: u64,
}

/// What each node keeps back: more than its reserve holds, so that a pool that its own data has
/// filled seldom needs that.
pub(super) fn kept_back(sizes: Sizes, journal_reserve_bytes: u64) -> u64 {
    3 * sizes.segment_bytes + journal_reserve_bytes
}

impl Capacity {
    /// That of a pool that is yet to be made.
    pub fn of_blank_nodes(shape: &Shape, sizes: &[(NodeId, u64)]) -> Self {
        let nodes: Vec<_> =
            sizes.iter().map(|&(id, size)| (id, NodeRoom { size, room: size })).collect();
        let smallest = sizes.iter().map(|&(_, size)| size).min().unwrap_or(0);
        Self::new(shape, &nodes, Sizes::new(shape, smallest), SMALL_FILES_BYTES, 0)
    }

    pub(super) fn new(
        shape: &Shape,
        nodes: &[(NodeId, NodeRoom)],
        sizes: Sizes,
        journal_reserve_bytes: u64,
        waste_bytes: u64,
    ) -> Self {
        let room = |of: fn(&NodeRoom) -> u64, less: u64| {
            let rooms = nodes.iter().map(|(node, one)| (*node, of(one).saturating_sub(less)));
            Shares::new(shape, &rooms.collect::<Vec<_>>()).room()
        };
        let kept_back = kept_back(sizes, journal_reserve_bytes);
        let (total_bytes, unused_bytes) =
            (room(|one| one.size, 0), room(|one| one.room, kept_back));
        let slack_bytes = total_bytes / SLACK_DIVISOR;
        Self {
            total_bytes,
            unused_bytes,
            slack_bytes,
            free_bytes: unused_bytes.saturating_sub(slack_bytes.saturating_sub(waste_bytes)),
            usable_bytes: room(|one| one.size, kept_back).saturating_sub(slack_bytes),
            lets_metadata_grow: total_bytes == 0
                || unused_bytes > 0
                || room(|one| one.room, journal_reserve_bytes) > 0,
        }
    }

    /// How much of one node the pool's own data may fill.
    pub(super) fn usable_on(size: u64, sizes: Sizes, journal_reserve_bytes: u64) -> u64 {
        size.saturating_sub(kept_back(sizes, journal_reserve_bytes) + size / SLACK_DIVISOR)
    }

    /// What nodes of `raw_bytes` in all have that no stripe of `shape` can use.
    pub fn stranded_bytes(&self, shape: &Shape, raw_bytes: u64) -> u64 {
        let stranded =
            raw_bytes.saturating_sub(self.total_bytes.saturating_mul(shape.nodes() as u64));
        // Dividing it among the nodes leaves a few bytes over.
        if stranded < SMALL_FILES_BYTES { 0 } else { stranded }
    }
}
