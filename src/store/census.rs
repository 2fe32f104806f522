//! Which segments are known to lack chunks, and how far each node has been searched for more.
//!
//! It holds only the exceptions, grouped by the nodes concerned. So the pool's health is known
//! without a walk through its segments, and outlasts their views.

use std::collections::BTreeMap;
use std::ops::Bound;

use parking_lot::Mutex;

use crate::pool::{Member, Roster};
use crate::rack::{NodeId, SegmentId};

/// What some stripes lack.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Gap {
    /// Those whose chunks are absent or bad, in order. Nodes that are merely down are not named.
    pub nodes: Vec<NodeId>,
    pub parity: usize,
}

/// The next part of the search: these nodes' shards of the segments after this one.
pub(crate) struct Step {
    pub after: Option<SegmentId>,
    pub nodes: Vec<(NodeId, u64)>,
    round: u64,
}

#[derive(Default)]
pub(crate) struct Census(Mutex<State>);

#[derive(Default)]
struct State {
    gaps: BTreeMap<Gap, Group>,
    changes: u64,
    sweeps: BTreeMap<NodeId, Sweep>,
    /// Moves when all sweeps begin again.
    round: u64,
    /// The last segment of the latest sample.
    sampled: Option<SegmentId>,
}

/// Bytes are those of one node's chunks.
#[derive(Default)]
struct Group {
    bytes: u64,
    segments: BTreeMap<SegmentId, u64>,
}

/// A pass over one node's shards, in the order of their ids. It holds for one generation of the node.
#[derive(Clone, Copy, Default)]
struct Sweep {
    generation: u64,
    reached: Option<SegmentId>,
    segments: u64,
    is_finished: bool,
}

impl Gap {
    /// The most that its stripes may lack while these nodes are out too.
    pub fn with(&self, out: &[NodeId]) -> Vec<NodeId> {
        let mut nodes = [&self.nodes, out].concat();
        nodes.sort_unstable();
        nodes.dedup();
        nodes
    }
}

impl Census {
    /// Replaces all that is known of a segment.
    pub(super) fn set(&self, id: SegmentId, mut gaps: BTreeMap<Gap, u64>) {
        let (state, mut has_changed) = (&mut *self.0.lock(), false);
        state.gaps.retain(|gap, group| {
            has_changed |= group.set(id, gaps.remove(gap));
            !group.segments.is_empty()
        });
        for (gap, bytes) in gaps {
            has_changed |= state.gaps.entry(gap).or_default().set(id, Some(bytes));
        }
        state.changes += u64::from(has_changed);
    }

    pub fn forget(&self, id: SegmentId) {
        self.set(id, BTreeMap::new());
    }

    /// A count that moves whenever the gaps do.
    pub fn changes(&self) -> u64 {
        self.0.lock().changes
    }

    /// Each with the bytes that it takes from each of its nodes.
    pub fn gaps(&self) -> Vec<(Gap, u64)> {
        self.0.lock().gaps.iter().map(|(gap, group)| (gap.clone(), group.bytes)).collect()
    }

    /// The first segment after `after` that has this gap.
    pub fn next_with(&self, gap: &Gap, after: Option<SegmentId>) -> Option<SegmentId> {
        let from = after.map_or(Bound::Unbounded, Bound::Excluded);
        let state = self.0.lock();
        state.gaps.get(gap)?.segments.range((from, Bound::Unbounded)).next().map(|(id, _)| *id)
    }

    pub fn segments_with<'a>(&'a self, gap: &'a Gap) -> impl Iterator<Item = SegmentId> + 'a {
        std::iter::successors(self.next_with(gap, None), |&id| self.next_with(gap, Some(id)))
    }

    /// The nodes that lack any of a segment.
    pub fn lacking(&self, id: SegmentId) -> Vec<NodeId> {
        let state = self.0.lock();
        let gaps = state.gaps.iter().filter(|(_, group)| group.segments.contains_key(&id));
        gaps.flat_map(|(gap, _)| gap.nodes.iter().copied()).collect()
    }

    /// Whether what a member lacks of this segment would be known by now.
    pub(super) fn has_swept(&self, member: &Member, id: SegmentId) -> bool {
        let sweep = self.0.lock().sweep(member);
        sweep.is_finished || Some(id) <= sweep.reached
    }

    /// What to look at next, unless every node in reach has been swept.
    pub fn next_step(&self, roster: &Roster) -> Option<Step> {
        let state = self.0.lock();
        let unfinished = || roster.readable().filter(|member| !state.sweep(member).is_finished);
        let after = unfinished().map(|member| state.sweep(member).reached).min()?;
        let nodes = unfinished().filter(|member| state.sweep(member).reached == after);
        let nodes = nodes.map(|member| (member.id(), member.generation)).collect();
        Some(Step { after, nodes, round: state.round })
    }

    /// Notes that a step has looked at `segments`, which `is_last` if no more follow.
    pub fn advance(&self, step: &Step, segments: &[SegmentId], is_last: bool) {
        let state = &mut *self.0.lock();
        for &(node, generation) in step.nodes.iter().filter(|_| step.round == state.round) {
            let sweep = state.sweeps.entry(node).or_default();
            if sweep.generation < generation {
                *sweep = Sweep { generation, ..Sweep::default() };
            }
            // Another thread may have taken the same step.
            if (sweep.generation, sweep.reached) == (generation, step.after) {
                sweep.reached = segments.last().copied().or(step.after);
                sweep.segments += segments.len() as u64;
                sweep.is_finished = is_last;
            }
        }
    }

    /// How many segments the sweep that is furthest behind has passed, if any is unfinished.
    pub fn progress(&self, roster: &Roster) -> Option<u64> {
        let state = self.0.lock();
        let sweeps = roster.readable().map(|member| state.sweep(member));
        sweeps.filter(|sweep| !sweep.is_finished).map(|sweep| sweep.segments).min()
    }

    /// Has every shard file looked at anew.
    pub fn start_again(&self) {
        let state = &mut *self.0.lock();
        state.sweeps.clear();
        state.round += 1;
    }

    /// Where the last sample of the segments ended.
    pub fn sampled(&self) -> Option<SegmentId> {
        self.0.lock().sampled
    }

    pub fn set_sampled(&self, last: Option<SegmentId>) {
        self.0.lock().sampled = last;
    }
}

impl State {
    fn sweep(&self, member: &Member) -> Sweep {
        let sweep = self.sweeps.get(&member.id()).copied();
        sweep.filter(|sweep| sweep.generation == member.generation).unwrap_or_default()
    }
}

impl Group {
    /// Returns whether that was a change.
    fn set(&mut self, id: SegmentId, bytes: Option<u64>) -> bool {
        let before = match bytes {
            Some(bytes) => self.segments.insert(id, bytes),
            None => self.segments.remove(&id),
        };
        self.bytes = self.bytes + bytes.unwrap_or(0) - before.unwrap_or(0);
        before != bytes
    }
}
