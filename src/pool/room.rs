//! How much an open pool can take, and where its next segment goes.

use std::sync::Arc;

use bytesize::ByteSize;
use parking_lot::Mutex;

use super::capacity::{Capacity, NodeRoom, SMALL_FILES_BYTES, kept_back};
use super::members::{Member, Members, NodeState, Roster};
use super::sizes::Sizes;
use super::terms::Terms;
use super::usage::Usage;
use crate::code::Shape;
use crate::placement::{Disk, Shares, best, rank};
use crate::rack::NodeId;

/// Reckons the pool's room from its usage and what its members last said of their disks.
pub(crate) struct Room {
    terms: Arc<Terms>,
    members: Arc<Members>,
    usage: Arc<Usage>,
    /// Every write asks, and there may be thousands of nodes.
    latest: Mutex<Option<Arc<Reckoning>>>,
}

struct Reckoning {
    roster: Arc<Roster>,
    usage: [u64; 4],
    sizes: Sizes,
    capacity: Capacity,
    /// Of the nodes that take new data.
    shares: Shares,
    /// How many shards of a new stripe would find a node: any, and an urgent one.
    widths: [usize; 2],
}

fn takes_new_data(member: &Member) -> bool {
    member.takes_shards() && !member.is_leaving
}

impl Room {
    pub(super) fn new(terms: Arc<Terms>, members: Arc<Members>, usage: Arc<Usage>) -> Self {
        Self { terms, members, usage, latest: Mutex::default() }
    }

    fn reckon(&self) -> Arc<Reckoning> {
        let (roster, usage) = (self.members.roster(), self.usage.version());
        let is_current =
            |old: &Arc<Reckoning>| Arc::ptr_eq(&old.roster, &roster) && old.usage == usage;
        if let Some(latest) = self.latest.lock().clone().filter(is_current) {
            return latest;
        }
        let shape = self.terms.shape();
        let sizes = Sizes::new(&shape, smallest_node(&roster));
        let unused =
            |one: &Member| if takes_new_data(one) { self.unused_on(one, sizes) } else { 0 };
        let staying = roster.members.iter().filter(|member| !member.is_leaving);
        let new = Arc::new(Reckoning {
            capacity: self.capacity_of(&roster, &shape, &|member| member.is_leaving),
            shares: Shares::new(
                &shape,
                &Vec::from_iter(staying.map(|one| (one.id(), unused(one)))),
            ),
            widths: [Member::takes_shards, Member::takes_urgent_shards]
                .map(|test| roster.width(&shape, test)),
            roster,
            usage,
            sizes,
        });
        Arc::clone(self.latest.lock().insert(new))
    }

    pub fn capacity(&self) -> Capacity {
        self.reckon().capacity
    }

    pub fn sizes(&self) -> Sizes {
        self.reckon().sizes
    }

    /// How many shards of a new stripe would find a node.
    pub fn width(&self) -> usize {
        self.reckon().widths[0]
    }

    /// The same for one that may draw on the reserves.
    pub fn urgent_width(&self) -> usize {
        self.reckon().widths[1]
    }

    /// What it would be with another shape, and once the nodes that pass `leaves` have been drained.
    pub fn capacity_of(
        &self,
        roster: &Roster,
        shape: &Shape,
        leaves: &dyn Fn(&Member) -> bool,
    ) -> Capacity {
        let (leaving, staying): (Vec<_>, Vec<_>) =
            roster.members.iter().partition(|one| leaves(one));
        let is_up: Vec<_> =
            staying.iter().map(|one| (one.id(), one.takes_urgent_shards().into())).collect();
        // A pool that can choose its nodes is full as soon as it has no room for a whole stripe.
        let nodes = if staying.len() > shape.nodes() && Shares::new(shape, &is_up).room() > 0 {
            let room_of = |one: &Member| NodeRoom {
                size: if one.takes_urgent_shards() { one.size() } else { 0 },
                room: if one.takes_shards() { self.room_on(one, 0) } else { 0 },
            };
            staying.iter().map(|one| (one.id(), room_of(one))).collect()
        } else {
            self.rooms_with_some_left_out(roster, shape, &staying)
        };
        let sizes = Sizes::new(shape, smallest_node(roster));
        let reserve = self.journal_reserve_bytes() + self.usage.uncommitted_bytes();
        let waste_bytes = self.usage.waste_bytes() / shape.data_nodes() as u64;
        let capacity = Capacity::new(shape, &nodes, sizes, reserve, waste_bytes);
        let owed: u64 = leaving.iter().map(|one| self.usage.shard_bytes(one.id())).sum();
        let free_bytes = capacity.free_bytes.saturating_sub(owed / shape.nodes() as u64);
        Capacity { free_bytes, ..capacity }
    }

    /// One that cannot is full when its own data fills a node, since going on would quietly cost
    /// redundancy. Nodes that are away, or that others fill, are left out while a quorum has room.
    fn rooms_with_some_left_out(
        &self,
        roster: &Roster,
        shape: &Shape,
        nodes: &[&Member],
    ) -> Vec<(NodeId, NodeRoom)> {
        let readable = || nodes.iter().filter(|member| member.is_readable());
        // A slow node is taken back if the quorum needs it.
        let is_at_hand = |member: &Member| !member.is_gone();
        let at_hand = nodes.iter().filter(|member| is_at_hand(member));
        let mut rooms: Vec<_> = at_hand.map(|one| self.free_on(one) + one.reserve_bytes).collect();
        rooms.sort_unstable();
        let spare = roster.width(shape, is_at_hand).saturating_sub(self.terms.quorum().write);
        let on_quorum = rooms.get(spare).copied().unwrap_or(0);
        let room_of =
            |one: &Member| NodeRoom { size: one.size(), room: self.room_on(one, on_quorum) };
        let stand_in = NodeRoom {
            size: readable().map(|one| one.size()).max().unwrap_or(0),
            room: readable().map(|one| room_of(one).room).max().unwrap_or(0),
        };
        nodes
            .iter()
            .map(|one| (one.id(), if one.is_readable() { room_of(one) } else { stand_in }))
            .collect()
    }

    /// How much more a member could take, its reserve included, if its disk had at least `least` for it.
    fn room_on(&self, member: &Member, least: u64) -> u64 {
        let on_disk = (self.free_on(member) + member.reserve_bytes).max(least);
        member.size().saturating_sub(self.usage.own_bytes(member.id())).min(on_disk)
    }

    fn unused_on(&self, member: &Member, sizes: Sizes) -> u64 {
        self.room_on(member, 0).saturating_sub(kept_back(sizes, self.journal_reserve_bytes()))
    }

    /// What is free on a member outside its reserve, less what may have been written since it said so.
    fn free_on(&self, member: &Member) -> u64 {
        let written_since = self.usage.written(member.id()).saturating_sub(member.written_before);
        (member.space.free_bytes / member.sharers).saturating_sub(written_since)
    }

    /// The shape and nodes of a new segment. Bytes that have been accepted must go somewhere, so
    /// where no whole stripe has room, it takes the best nodes that there are.
    pub fn place(&self, turn: usize) -> Option<(Arc<Shape>, Vec<NodeId>)> {
        let (shape, reckoning) = (self.terms.shape(), self.reckon());
        let score = |one: &Member| {
            let room =
                if one.takes_urgent_shards() { self.free_on(one) + one.reserve_bytes } else { 0 };
            let has_room = room >= self.journal_reserve_bytes() + reckoning.sizes.unwritten_bytes;
            let merits = [one.takes_urgent_shards(), has_room, one.takes_shards(), !one.is_leaving];
            (one.id(), rank(&merits) << 74 | u128::from(room))
        };
        let drawn = reckoning.shares.draw(&mut fastrand::Rng::with_seed(fastrand::u64(..)));
        // The shape may have changed since the reckoning began.
        let drawn = drawn.filter(|groups| groups.fit(&shape));
        let groups = drawn.or_else(|| {
            best(&shape, &Vec::from_iter(reckoning.roster.members.iter().map(score)))
        })?;
        let nodes = groups.arrange(&shape, turn);
        Some((shape, nodes))
    }

    /// Whether a segment with this shape and these nodes should make way for a new one.
    pub fn has_better_place(&self, shape: &Shape, mut nodes: impl Iterator<Item = NodeId>) -> bool {
        let Reckoning { roster, shares, .. } = &*self.reckon();
        let is_fit = |node| roster.get(node).is_some_and(takes_new_data);
        *shape != *self.terms.shape() || (shares.room() > 0 && !nodes.all(is_fit))
    }

    /// The nodes that shards can move to.
    pub fn disks(&self) -> Vec<(NodeId, Disk)> {
        let Reckoning { roster, sizes, .. } = &*self.reckon();
        let kept_back = kept_back(*sizes, self.journal_reserve_bytes());
        let disk = |one: &Member| Disk {
            size: one.size().saturating_sub(kept_back),
            held: self.usage.shard_bytes(one.id()),
            free: self.unused_on(one, *sizes),
        };
        roster
            .members
            .iter()
            .filter(|one| takes_new_data(one))
            .map(|one| (one.id(), disk(one)))
            .collect()
    }

    /// The size of all nodes in reach that are to stay.
    pub fn raw_bytes(&self) -> u64 {
        let roster = self.members.roster();
        roster
            .readable()
            .filter(|one| !one.is_leaving)
            .map(Member::size)
            .fold(0, u64::saturating_add)
    }

    /// The part of that which no stripe can use.
    pub fn stranded_bytes(&self) -> u64 {
        self.capacity().stranded_bytes(&self.terms.shape(), self.raw_bytes())
    }

    /// How many nodes of a stripe could store their part of `data_bytes` more, if need be out of
    /// their reserves.
    pub fn nodes_with_room_for(&self, data_bytes: u64) -> usize {
        let (shape, floor) = (self.terms.shape(), self.journal_reserve_bytes());
        let needed = self.sizes().stored_bytes(&shape, data_bytes);
        self.members.roster().width(&shape, |member| {
            let written_since =
                self.usage.written(member.id()).saturating_sub(member.written_before);
            let free_bytes = member.space.free_bytes / member.sharers;
            member.takes_urgent_shards()
                && free_bytes + member.reserve_bytes.saturating_sub(floor) >= needed + written_since
        })
    }

    /// The size past which a member's copy of the journal is to be rewritten. Where room is short,
    /// that must be while the reserve is still enough for it.
    pub fn longest_journal(&self, member: &Member) -> u64 {
        let snapshot_bytes = self.usage.snapshot_bytes();
        let segment_bytes = self.sizes().segment_bytes;
        if self.free_on(member) > snapshot_bytes + 2 * segment_bytes {
            2 * snapshot_bytes + segment_bytes
        } else {
            snapshot_bytes + snapshot_bytes / 4 + SMALL_FILES_BYTES / 2
        }
    }

    /// The part of a reserve that only a stuck stripe may take. It holds the journal's growth up to its
    /// rewrite, one commit of every record on top of that, and then the rewritten copy.
    pub fn journal_reserve_bytes(&self) -> u64 {
        let snapshot_bytes = self.usage.snapshot_bytes();
        snapshot_bytes / 4 + 2 * snapshot_bytes + SMALL_FILES_BYTES
    }

    /// Tells the new size of each reserve that is too small or much too large. `None` until the
    /// usage has been counted.
    pub(super) fn reserve_resizer(&self) -> Option<impl Fn(&Member) -> Option<u64>> {
        let sizes = self.usage.is_counted().then(|| self.sizes())?;
        let fullest =
            self.members.roster().members.iter().map(|one| self.usage.shard_bytes(one.id())).max();
        // What it takes to empty a full pool: the journal's part, and room to store the writes that
        // have been accepted and to compact a segment.
        let wanted = self.journal_reserve_bytes()
            + sizes.unwritten_bytes
            + fullest?.min(sizes.segment_bytes);
        Some(move |member: &Member| {
            let held = member.reserve_bytes;
            // A little more than is wanted, so that it is not resized with every write.
            let size = (wanted + wanted / 16).min(held + self.free_on(member) * 7 / 8);
            let is_short = held < wanted && size >= held + (wanted - held).min(SMALL_FILES_BYTES);
            let is_due = member.takes_changes() && (is_short || held > wanted + wanted / 4);
            is_due.then_some(size)
        })
    }

    /// Whether a blank disk that has turned up in a slot is to be filled unasked. One that would
    /// shrink the pool waits until the metadata has said how much its node holds.
    pub(super) fn may_refill(&self, member: &Member) -> bool {
        (self.usage.is_counted() || member.size() >= smallest_node(&self.members.roster()))
            && self.why_too_small(member).is_none()
    }

    /// Why it is not, if that is for its size.
    pub fn why_too_small(&self, member: &Member) -> Option<String> {
        let blank = (member.state == NodeState::Wiped).then_some(member)?;
        self.objection_to_size(blank.id(), blank.size())
    }

    /// Why a disk will not do for a node that the pool has. One as large as another in use will,
    /// if the node's shards fit.
    pub(super) fn objection_to_size(&self, node: NodeId, size: u64) -> Option<String> {
        let least = smallest_node(&self.members.roster()).max(self.usage.own_bytes(node));
        self.lack_of_room(node, size).filter(|_| size < least)
    }

    pub(super) fn own_bytes(&self, node: NodeId) -> u64 {
        self.usage.own_bytes(node)
    }

    pub(super) fn lack_of_room(&self, node: NodeId, size: u64) -> Option<String> {
        let sizes = Sizes::new(&self.terms.shape(), size);
        let (usable, needed) =
            (Capacity::usable_on(size, sizes, self.journal_reserve_bytes()), self.own_bytes(node));
        (usable <= needed).then(|| {
            let [size, usable, needed] = [size, usable, needed].map(ByteSize);
            format!(
                "is too small: {usable} of its {size} can be used, and a node holds {needed} and \
                 needs room to grow; use a larger disk"
            )
        })
    }
}

fn smallest_node(roster: &Roster) -> u64 {
    roster.readable().map(Member::size).min().unwrap_or(0)
}
