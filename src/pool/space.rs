//! How much a pool can take. Every node stores the same amount, so all sizes here are per node.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use bytesize::ByteSize;

use super::members::{Member, Members, NodeState, Roster};
use super::sizes::Sizes;
use super::terms::Terms;
use crate::code::Shape;

/// For a label, a promise, a stamp and the commits of a small journal, with their directories.
const SMALL_FILES_BYTES: u64 = 64 << 10;
/// Live data leaves this part of a node to waste. Then no byte costs more than so many of compaction.
const SLACK_DIVISOR: u64 = 32;

/// What the pool itself keeps on each node.
#[derive(Default)]
pub(crate) struct Usage {
    shard_bytes: AtomicU64,
    /// Whether `shard_bytes` has been taken from the metadata.
    is_counted: AtomicBool,
    /// The part of that which no file needs, when it was last added up.
    waste_bytes: AtomicU64,
    journal_bytes: AtomicU64,
    /// What the journal would take if it were rewritten.
    snapshot_bytes: AtomicU64,
    /// Only ever grows. It accounts for writes since the disks were last asked for their space.
    written_bytes: AtomicU64,
}

pub(crate) struct Capacity {
    pub total_bytes: u64,
    /// What can be written without compaction, the reserve aside.
    pub unused_bytes: u64,
    /// What is kept for waste, whether it holds any or is unused.
    pub slack_bytes: u64,
    /// The unused bytes that are not slack.
    pub free_bytes: u64,
    /// Whether there is room for more than a rewrite of the journal as it is.
    pub lets_metadata_grow: bool,
}

impl Capacity {
    /// That of a pool that is yet to be made, whose smallest node has `node_bytes`.
    pub fn of_blank_nodes(shape: &Shape, node_bytes: u64) -> Self {
        Self::new(shape, node_bytes, node_bytes, SMALL_FILES_BYTES, 0)
    }

    fn new(
        shape: &Shape,
        total_bytes: u64,
        room: u64,
        journal_reserve_bytes: u64,
        waste_bytes: u64,
    ) -> Self {
        // More than the reserves hold, so that a pool that its own data has filled seldom needs them.
        let kept_back = 3 * Sizes::new(shape, total_bytes).segment_bytes + journal_reserve_bytes;
        let (unused_bytes, slack_bytes) =
            (room.saturating_sub(kept_back), total_bytes / SLACK_DIVISOR);
        Self {
            total_bytes,
            unused_bytes,
            slack_bytes,
            free_bytes: unused_bytes.saturating_sub(slack_bytes.saturating_sub(waste_bytes)),
            lets_metadata_grow: room > journal_reserve_bytes,
        }
    }
}

impl Usage {
    pub fn add_shard_bytes(&self, bytes: u64) {
        self.shard_bytes.fetch_add(bytes, Relaxed);
        self.written_bytes.fetch_add(bytes, Relaxed);
    }

    pub fn remove_shard_bytes(&self, bytes: u64) {
        self.shard_bytes.update(Relaxed, Relaxed, |stored| stored.saturating_sub(bytes));
    }

    pub fn set_shard_bytes(&self, bytes: u64) {
        self.shard_bytes.store(bytes, Relaxed);
        self.is_counted.store(true, Relaxed);
    }

    pub fn set_waste_bytes(&self, bytes: u64) {
        self.waste_bytes.store(bytes, Relaxed);
    }

    pub fn set_journal_bytes(&self, bytes: u64) {
        let before = self.journal_bytes.swap(bytes, Relaxed);
        self.written_bytes.fetch_add(bytes.saturating_sub(before), Relaxed);
    }

    pub fn set_snapshot_bytes(&self, bytes: u64) {
        self.snapshot_bytes.store(bytes, Relaxed);
    }

    pub fn journal_bytes(&self) -> u64 {
        self.journal_bytes.load(Relaxed)
    }

    fn is_counted(&self) -> bool {
        self.is_counted.load(Relaxed)
    }

    /// The shards and the journal copy.
    fn own_bytes(&self) -> u64 {
        self.shard_bytes.load(Relaxed) + self.journal_bytes()
    }

    pub(super) fn written(&self) -> u64 {
        self.written_bytes.load(Relaxed)
    }
}

/// Reckons the pool's room from its usage and what its members last said of their disks.
pub(super) struct Room {
    terms: Arc<Terms>,
    members: Arc<Members>,
    usage: Arc<Usage>,
}

impl Room {
    pub fn new(terms: Arc<Terms>, members: Arc<Members>, usage: Arc<Usage>) -> Self {
        Self { terms, members, usage }
    }

    /// The pool is full when our own data fills its smallest node, since going on would quietly
    /// cost redundancy. Nodes that others fill are worked around, for as long as a quorum has room.
    pub fn capacity(&self) -> Capacity {
        let roster = self.members.roster();
        let total_bytes = smallest_node(&roster);
        let room = |member: &Member| self.free_on(&roster, member) + member.reserve_bytes;
        let mut rooms: Vec<u64> = roster.readable().map(room).collect();
        rooms.sort_unstable();
        let on_quorum = rooms.get(rooms.len().saturating_sub(self.terms.quorum.write)).copied();

        let room = total_bytes.saturating_sub(self.usage.own_bytes()).min(on_quorum.unwrap_or(0));
        Capacity::new(
            &self.terms.shape,
            total_bytes,
            room,
            self.journal_reserve_bytes(),
            self.usage.waste_bytes.load(Relaxed),
        )
    }

    /// How much of a node of this size the pool's own data may fill.
    pub fn usable_on(&self, node_bytes: u64) -> u64 {
        Capacity::new(&self.terms.shape, node_bytes, node_bytes, self.journal_reserve_bytes(), 0)
            .free_bytes
    }

    /// The size of each node in reach.
    pub fn node_sizes(&self) -> Vec<u64> {
        let roster = self.members.roster();
        roster.readable().map(|member| member.space.total_bytes / member.sharers).collect()
    }

    /// How many nodes could store their part of `data_bytes` more, if need be out of their reserves.
    pub fn nodes_with_room_for(&self, data_bytes: u64) -> usize {
        let (roster, floor) = (self.members.roster(), self.journal_reserve_bytes());
        let written_since = self.usage.written().saturating_sub(roster.written_before);
        let needed = self.sizes().stored_bytes(&self.terms.shape, data_bytes) + written_since;
        let has_room = |member: &&Member| {
            let free_bytes = member.space.free_bytes / member.sharers;
            member.takes_urgent_shards()
                && free_bytes + member.reserve_bytes.saturating_sub(floor) >= needed
        };
        roster.members.iter().filter(has_room).count()
    }

    /// What the pool keeps on each node.
    pub fn own_bytes(&self) -> u64 {
        self.usage.own_bytes()
    }

    pub fn sizes(&self) -> Sizes {
        self.sizes_on(smallest_node(&self.members.roster()))
    }

    fn sizes_on(&self, node_bytes: u64) -> Sizes {
        Sizes::new(&self.terms.shape, node_bytes)
    }

    /// What is free on a member outside its reserve, less what may have been written since it said so.
    fn free_on(&self, roster: &Roster, member: &Member) -> u64 {
        let written_since = self.usage.written().saturating_sub(roster.written_before);
        (member.space.free_bytes / member.sharers).saturating_sub(written_since)
    }

    /// The size past which a member's copy of the journal is to be rewritten. Where room is short,
    /// that must be while the reserve is still enough for it.
    pub fn longest_journal(&self, roster: &Roster, member: &Member) -> u64 {
        let snapshot_bytes = self.usage.snapshot_bytes.load(Relaxed);
        let segment_bytes = self.sizes().segment_bytes;
        if self.free_on(roster, member) > snapshot_bytes + 2 * segment_bytes {
            2 * snapshot_bytes + segment_bytes
        } else {
            snapshot_bytes + snapshot_bytes / 4 + SMALL_FILES_BYTES / 2
        }
    }

    /// The part of a reserve that only a stuck stripe may take. It holds the journal's growth up to its
    /// rewrite, one commit of every record on top of that, and then the rewritten copy.
    pub fn journal_reserve_bytes(&self) -> u64 {
        let snapshot_bytes = self.usage.snapshot_bytes.load(Relaxed);
        snapshot_bytes / 4 + 2 * snapshot_bytes + SMALL_FILES_BYTES
    }

    /// What it takes to empty a full pool: the journal's part, and room to store the writes that
    /// have been accepted and to compact a segment.
    fn wanted_reserve_bytes(&self) -> u64 {
        let sizes = self.sizes();
        let compacted_bytes = self.usage.shard_bytes.load(Relaxed).min(sizes.segment_bytes);
        self.journal_reserve_bytes() + sizes.unwritten_bytes + compacted_bytes
    }

    /// Tells the new size of each reserve that is too small or much too large. `None` until the
    /// usage has been counted.
    pub fn reserve_resizer(&self) -> Option<impl Fn(&Member) -> Option<u64>> {
        if !self.usage.is_counted() {
            return None;
        }
        let (roster, wanted) = (self.members.roster(), self.wanted_reserve_bytes());
        Some(move |member: &Member| {
            let held = member.reserve_bytes;
            // A little more than is wanted, so that it is not resized with every write.
            let size = (wanted + wanted / 16).min(held + self.free_on(&roster, member) * 7 / 8);
            let is_short = held < wanted && size >= held + (wanted - held).min(SMALL_FILES_BYTES);
            let is_due = member.takes_changes() && (is_short || held > wanted + wanted / 4);
            is_due.then_some(size)
        })
    }

    /// Whether a blank disk that has turned up in a slot is to be filled unasked. One that would
    /// shrink the pool waits until the metadata has said how much a node holds.
    pub fn may_refill(&self, member: &Member) -> bool {
        self.smaller_size(member)
            .is_none_or(|bytes| self.usage.is_counted() && self.lack_of_room(bytes).is_none())
    }

    /// Why it is not, if that is for its size.
    pub fn why_too_small(&self, member: &Member) -> Option<String> {
        let blank = (member.state == NodeState::Wiped).then_some(member)?;
        self.lack_of_room(self.smaller_size(blank)?)
    }

    /// A member's size, if no node in use is as small.
    fn smaller_size(&self, member: &Member) -> Option<u64> {
        let node_bytes = member.space.total_bytes / member.sharers;
        (node_bytes < self.capacity().total_bytes).then_some(node_bytes)
    }

    /// The smallest node sets the size of the pool, so one that is too small stops all writes.
    pub fn lack_of_room(&self, node_bytes: u64) -> Option<String> {
        let (usable, needed) = (self.usable_on(node_bytes), self.usage.own_bytes());
        (usable <= needed).then(|| {
            let [size, usable, needed] = [node_bytes, usable, needed].map(ByteSize);
            format!(
                "is too small: {usable} of its {size} can be used, and a node holds {needed} and \
                 needs room to grow; use a larger disk"
            )
        })
    }
}

fn smallest_node(roster: &Roster) -> u64 {
    roster.readable().map(|member| member.space.total_bytes / member.sharers).min().unwrap_or(0)
}
