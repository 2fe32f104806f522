//! The members of a pool at one moment.

use std::collections::HashMap;
use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::code::Shape;
use crate::placement::width;
use crate::pool::backoff::Backoff;
use crate::pool::lineage::Kinship;
use crate::rack::{Address, Epoch, NodeId, PoolId, Rack, Racks, Site, Space, Stamp};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum NodeState {
    Online,
    ReadOnly,
    /// Takes no shards, though its journal copy may still fit.
    Full,
    /// It is so far behind its peers that it is used only as a last resort.
    Slow,
    /// Its label is lost or damaged. Its files still say which node it is, so it can be read.
    Unlabelled,
    Wiped,
    NotMounted,
    Dead,
    /// Its slot holds something that is not of this pool and history, and is never touched.
    Foreign,
    InUse,
}

/// Why a node is benched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::pool) enum Lag {
    Late,
    /// A call to it has passed its deadline.
    Stalled,
}

#[derive(Clone)]
pub(crate) struct Member {
    pub at: Address,
    pub rack: Arc<dyn Rack>,
    pub state: NodeState,
    /// Why it is not online.
    pub detail: String,
    /// Moves whenever the node's files may have changed behind our back.
    pub generation: u64,
    /// When it last changed, until it has been left alone for long enough.
    pub unsettled: Option<Instant>,
    /// Since when it has taken no shards.
    pub out_since: Option<Instant>,
    /// Whether it is being drained.
    pub is_leaving: bool,
    pub promised: Epoch,
    pub stamp: Option<Stamp>,
    pub kinship: Kinship,
    pub space: Space,
    /// What its slot lay on when it last answered.
    pub site: Option<Arc<Site>>,
    /// How many members its filesystem holds.
    pub(in crate::pool) sharers: u64,
    pub(in crate::pool) reserve_bytes: u64,
    /// [`crate::pool::Usage`]'s count of the bytes written to it, when `space` was measured.
    pub(in crate::pool) written_before: u64,
    pub(in crate::pool) losses: u64,
    pub(in crate::pool) backoff: Backoff,
    /// Apart from the other, since a disk that has no room for its reserve is otherwise sound.
    pub(in crate::pool) reserve_backoff: Backoff,
    pub(in crate::pool) lag: Option<Lag>,
    /// Whether any answer to its next trial will do.
    pub(in crate::pool) is_recalled: bool,
    /// When it was last too late, and could not be benched.
    pub(in crate::pool) held_up: Option<Instant>,
}

#[derive(Clone)]
pub(crate) struct Roster {
    /// In the order of their ids.
    pub members: Vec<Member>,
    pub racks: Racks,
}

impl NodeState {
    pub fn is_readable(self) -> bool {
        matches!(self, Self::Online | Self::ReadOnly | Self::Full | Self::Unlabelled)
    }
}

impl fmt::Display for NodeState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl Member {
    /// One that has yet to be surveyed.
    pub(in crate::pool) fn unknown(pool: PoolId, node: NodeId, rack: &Arc<dyn Rack>) -> Self {
        Self {
            at: Address { pool, node, slot: node.home() },
            rack: Arc::clone(rack),
            state: NodeState::Dead,
            detail: String::new(),
            generation: 0,
            unsettled: None,
            out_since: None,
            is_leaving: false,
            promised: Epoch::default(),
            stamp: None,
            kinship: Kinship::Known,
            space: Space::default(),
            site: None,
            sharers: 1,
            reserve_bytes: 0,
            written_before: 0,
            losses: 0,
            backoff: Backoff::default(),
            reserve_backoff: Backoff::default(),
            lag: None,
            is_recalled: false,
            held_up: None,
        }
    }

    /// Its part of its filesystem.
    pub(in crate::pool) fn size(&self) -> u64 {
        self.space.total_bytes / self.sharers
    }

    pub fn has_been_out_for(&self, time: Duration) -> bool {
        self.out_since.is_some_and(|since| since.elapsed() >= time)
    }

    pub fn id(&self) -> NodeId {
        self.at.node
    }

    pub fn is_readable(&self) -> bool {
        self.state.is_readable()
    }

    /// Whether it cannot be read even as a last resort.
    pub fn is_gone(&self) -> bool {
        !self.is_readable() && self.state != NodeState::Slow
    }

    /// Whether it is far behind its peers, benched or not.
    pub fn is_slow(&self) -> bool {
        const REMEMBERED: Duration = Duration::from_mins(10);
        self.state == NodeState::Slow || self.held_up.is_some_and(|at| at.elapsed() < REMEMBERED)
    }

    pub(in crate::pool) fn is_benched(&self) -> bool {
        self.lag.is_some() && matches!(self.state, NodeState::Slow | NodeState::Dead)
    }

    pub fn takes_shards(&self) -> bool {
        self.state == NodeState::Online
    }

    /// Whether it takes shards that may draw on its reserve.
    pub fn takes_urgent_shards(&self) -> bool {
        matches!(self.state, NodeState::Online | NodeState::Full)
    }

    /// Whether it takes small writes and deletions.
    pub fn takes_changes(&self) -> bool {
        self.takes_urgent_shards() && self.kinship != Kinship::Doubted
    }
}

impl Roster {
    pub fn get(&self, node: NodeId) -> Option<&Member> {
        self.members.binary_search_by_key(&node, Member::id).ok().map(|index| &self.members[index])
    }

    pub(in crate::pool) fn count_sharers(&mut self) {
        let mut counts: HashMap<u64, u64> = HashMap::new();
        self.members.iter().for_each(|one| *counts.entry(one.space.filesystem).or_default() += 1);
        self.members.iter_mut().for_each(|one| one.sharers = counts[&one.space.filesystem]);
    }

    /// Where a node is, or would be if the pool had it.
    pub fn address(&self, node: NodeId) -> Address {
        let elsewhere = Address { node, ..self.members[0].at };
        self.get(node).map_or(elsewhere, |member| member.at)
    }

    /// Differs once any node has lost files, gone or come back.
    pub fn fingerprint(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.members.iter().for_each(|one| (one.generation, one.is_gone()).hash(&mut hasher));
        hasher.finish()
    }

    pub fn readable(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.is_readable())
    }

    /// Another node that is to stay, and whose disk is at this one's path.
    pub fn occupant_of(&self, node: NodeId) -> Option<NodeId> {
        let is_there =
            |one: &&Member| one.at.slot == node.home() && one.id() != node && !one.is_leaving;
        self.readable().find(is_there).map(Member::id)
    }

    /// The most shards of one stripe that the members that pass `test` could take.
    pub fn width(&self, shape: &Shape, test: impl Fn(&Member) -> bool) -> usize {
        if self.members.len() == shape.nodes() {
            return self.members.iter().filter(|member| test(member)).count();
        }
        width(shape, self.members.iter().map(|member| (member.id(), test(member))))
    }

    /// Names the members that fail `test`, with their states, for an error message.
    pub fn name_all_but(&self, test: impl Fn(&Member) -> bool) -> String {
        let describe = |member: &Member| match member.state {
            NodeState::Online => member.id().to_string(),
            state => format!("{} ({state})", member.id()),
        };
        let others = self.members.iter().filter(|member| !test(member));
        others.map(describe).collect::<Vec<_>>().join(", ")
    }
}
