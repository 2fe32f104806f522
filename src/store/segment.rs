//! A segment as the store knows it: its durable stripes, and which of their chunks are missing.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::damage::Damage;
use super::layout::{Layout, StripeLayout, Transform};
use crate::code::{Code, NodeSet, Shape};
use crate::pool::{Member, NodeState, Roster};
use crate::rack::{Chunk, FORMAT_VERSION, NodeId, Salt, SegmentId, ShardName, Stripe};

pub(crate) struct Segment {
    pub id: SegmentId,
    salt: Salt,
    pub(super) code: Arc<Code>,
    /// The node of each shard.
    pub(super) nodes: Vec<NodeId>,
    /// Repairs share this. Whatever judges or deletes whole shard files holds it alone, so that
    /// no repair lands between its look and its conclusion.
    pub(super) gate: RwLock<()>,
    pub(super) state: Mutex<State>,
}

pub(super) struct State {
    pub stripes: Vec<StripeState>,
    pub closed: bool,
    pub sealed: NodeSet,
    /// As in its [`Layout`].
    pub keeps_surplus: bool,
    /// For each shard, how far its file goes on past the last stripe, where that is to be kept.
    pub surplus: Vec<u64>,
    /// For each shard, the generation of its node for which `missing` is known to be right.
    pub checked: Vec<u64>,
}

#[derive(Clone)]
pub(super) struct StripeState {
    pub stripe: Stripe,
    /// The offset in the segment of its first byte.
    pub start: u64,
    pub digests: Vec<u32>,
    /// The chunks that are absent or bad. Those of nodes that are down may well be fine.
    pub missing: NodeSet,
    /// Those of them that failed their checksums.
    pub corrupt: NodeSet,
    /// Those of them that this process, as the stripe's writer, knows were never stored.
    pub unwritten: NodeSet,
    /// What was found of those of them that have been examined.
    pub damage: BTreeMap<usize, Damage>,
    /// The parity chunks that are as they were written, and do not fit the data.
    pub wrong_parity: NodeSet,
}

/// No member has this generation.
pub(super) const UNCHECKED: u64 = 0;

impl Segment {
    pub(super) fn new(name: ShardName, shape: &Shape, nodes: Vec<NodeId>) -> Self {
        let state = State {
            stripes: Vec::new(),
            closed: false,
            sealed: NodeSet::default(),
            keeps_surplus: false,
            surplus: vec![0; nodes.len()],
            checked: vec![UNCHECKED; nodes.len()],
        };
        Self {
            id: name.segment,
            salt: name.salt,
            code: Code::shared(shape),
            nodes,
            gate: RwLock::default(),
            state: Mutex::new(state),
        }
    }

    pub(super) fn shape(&self) -> &Shape {
        self.code.shape()
    }

    pub(super) fn shard_name(&self) -> ShardName {
        ShardName { segment: self.id, salt: self.salt }
    }

    /// The digests that reads must check. A salt makes that needless, and then a bad checksum
    /// costs only its own block.
    pub(super) fn read_digests(&self, stripe: Stripe) -> Vec<u32> {
        let digests = || self.with(stripe, |known| known.digests.clone());
        (self.salt == Salt::NONE).then(digests).flatten().unwrap_or_default()
    }

    pub fn node(&self, shard: usize) -> NodeId {
        self.nodes[shard]
    }

    pub(super) fn digest(&self, stripe: Stripe, shard: usize) -> Option<u32> {
        self.with(stripe, |known| known.digests[shard])
    }

    /// A chunk as it is to be read.
    pub(super) fn chunk(&self, stripe: Stripe, shard: usize) -> Chunk {
        Chunk { digest: self.read_digests(stripe).get(shard).copied(), ..stripe.chunk(shard) }
    }

    pub(super) fn layout(&self) -> Layout {
        let state = self.state.lock();
        let stripe = |known: &StripeState| StripeLayout {
            width: known.stripe.width as u32,
            digests: known.digests.clone(),
        };
        Layout {
            version: FORMAT_VERSION as u8,
            transform: Transform::Plain,
            shape: self.shape().clone(),
            nodes: self.nodes.clone(),
            stripes: state.stripes.iter().map(stripe).collect(),
            closed: state.closed,
            salt: self.salt,
            keeps_surplus: state.keeps_surplus,
        }
    }

    pub(super) fn catch_up(&self, layout: &Layout) {
        let mut state = self.state.lock();
        let known = state.stripes.len();
        for (stripe, recorded) in layout.geometry(self.id).zip(&layout.stripes).skip(known) {
            self.push(&mut state, stripe, recorded.digests.clone(), NodeSet::default());
        }
        if layout.closed && (!state.closed || state.keeps_surplus != layout.keeps_surplus) {
            (state.closed, state.keeps_surplus) = (true, layout.keeps_surplus);
            state.checked.fill(UNCHECKED);
        }
    }

    pub(super) fn push(
        &self,
        state: &mut State,
        stripe: Stripe,
        digests: Vec<u32>,
        unwritten: NodeSet,
    ) {
        let start = state.stripes.last().map_or(0, |last| self.end_of(last));
        state.stripes.push(StripeState {
            stripe,
            start,
            digests,
            missing: unwritten,
            corrupt: NodeSet::default(),
            unwritten,
            damage: BTreeMap::new(),
            wrong_parity: NodeSet::default(),
        });
    }

    pub(super) fn end_of(&self, known: &StripeState) -> u64 {
        known.start + (known.stripe.payload_bytes() * self.shape().data_nodes()) as u64
    }

    /// The stripe that holds `offset`, and how far into its data that is.
    pub(super) fn locate(&self, offset: u64) -> Option<(Stripe, usize)> {
        let state = self.state.lock();
        let known = state
            .stripes
            .get(state.stripes.partition_point(|known| self.end_of(known) <= offset))?;
        Some((known.stripe, (offset - known.start) as usize))
    }

    /// Waits for repairs in progress, and leaves later ones nothing to repair.
    pub(super) fn retire(&self) {
        let _alone = self.gate.write();
        self.state.lock().stripes.clear();
    }

    /// Looks at or changes what is known of a stripe, unless the segment has been retired.
    pub(super) fn with<T>(
        &self,
        stripe: Stripe,
        visit: impl FnOnce(&mut StripeState) -> T,
    ) -> Option<T> {
        self.state.lock().stripes.get_mut(stripe.index as usize).map(visit)
    }

    pub(super) fn missing(&self, stripe: Stripe) -> NodeSet {
        self.with(stripe, |known| known.missing).unwrap_or_default()
    }

    pub(super) fn wrong_parity(&self, stripe: Stripe) -> NodeSet {
        self.with(stripe, |known| known.wrong_parity).unwrap_or_default()
    }

    /// The shards whose nodes pass `test`.
    pub(super) fn shards(&self, roster: &Roster, test: impl Fn(&Member) -> bool) -> NodeSet {
        self.members(roster).filter(|(_, member)| test(member)).map(|(shard, _)| shard).collect()
    }

    /// The shards whose nodes can be read, and have changed since they were last looked at.
    pub(super) fn unchecked(&self, roster: &Roster) -> NodeSet {
        let state = self.state.lock();
        let has_changed = |(shard, member): &(usize, &Member)| {
            member.is_readable() && state.checked[*shard] != member.generation
        };
        self.members(roster).filter(has_changed).map(|(shard, _)| shard).collect()
    }

    /// The shards whose nodes cannot be read.
    pub(super) fn down(&self, roster: &Roster) -> NodeSet {
        NodeSet::all(self.nodes.len()) - self.shards(roster, Member::is_readable)
    }

    /// Those of them that can be read as a last resort.
    pub(super) fn slow(&self, roster: &Roster) -> NodeSet {
        self.shards(roster, |member| member.state == NodeState::Slow)
    }

    pub(super) fn members<'a>(
        &self,
        roster: &'a Roster,
    ) -> impl Iterator<Item = (usize, &'a Member)> {
        self.nodes.iter().enumerate().filter_map(|(shard, &node)| Some((shard, roster.get(node)?)))
    }
}

impl StripeState {
    pub fn set_present(&mut self, shards: NodeSet) {
        (self.missing, self.corrupt) = (self.missing - shards, self.corrupt - shards);
        self.unwritten = self.unwritten - shards;
        self.damage.retain(|&shard, _| !shards.contains(shard));
    }
}
