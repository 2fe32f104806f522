//! The nodes that have been chosen for a stripe, and choosing them by rank.

use std::cmp::Reverse;

use super::node::{NodeId, by_rack};
use crate::code::Shape;

/// A group of nodes for each rack of a shape, in any order.
pub struct Groups(pub(super) Vec<Vec<NodeId>>);

impl Groups {
    /// The node of each shard. From one `turn` to the next, groups of one size change roles, as do
    /// the nodes of a group, so that reads and parity spread evenly.
    pub fn arrange(mut self, shape: &Shape, turn: usize) -> Vec<NodeId> {
        self.0.iter_mut().for_each(|group| group.sort_unstable());
        self.0.sort_unstable();
        let (sizes, mut nodes) = (shape.rack_sizes(), Vec::new());
        for (role, &size) in sizes.iter().enumerate() {
            let alike: Vec<_> = self.0.iter().filter(|group| group.len() == size).collect();
            let earlier = sizes[..role].iter().filter(|&&other| other == size).count();
            let group = alike[(earlier + turn) % alike.len()];
            nodes.extend((0..size).map(|index| group[(index + turn / alike.len()) % size]));
        }
        nodes
    }

    pub fn fit(&self, shape: &Shape) -> bool {
        let sorted = |mut sizes: Vec<usize>| (sizes.sort_unstable(), sizes).1;
        sorted(self.0.iter().map(Vec::len).collect()) == sorted(shape.rack_sizes().to_vec())
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.0.iter().flatten().copied()
    }
}

/// A score for [`best`], from merits in falling order. No sum of lesser merits outweighs a greater one.
pub fn rank(merits: &[bool]) -> u128 {
    merits.iter().fold(0, |rank, &merit| rank << 10 | u128::from(merit))
}

/// The groups whose nodes have the highest scores together. `None` if the nodes are too few.
pub fn best(shape: &Shape, scores: &[(NodeId, u128)]) -> Option<Groups> {
    let mut racks: Vec<Vec<_>> = by_rack(scores).map(<[_]>::to_vec).collect();
    racks.iter_mut().for_each(|rack| rack.sort_by_key(|&(_, score)| Reverse(score)));
    let mut sizes = shape.rack_sizes().to_vec();
    // A rack that can hold a large group can hold a small one, so the large choose first.
    sizes.sort_by_key(|&size| Reverse(size));
    let group = |size: usize| {
        let score = |index: usize| {
            let sum: u128 = racks[index].get(..size)?.iter().map(|(_, score)| score).sum();
            Some((sum, Reverse(index)))
        };
        let (_, Reverse(index)) = (0..racks.len()).filter_map(score).max()?;
        Some(racks.remove(index)[..size].iter().map(|&(node, _)| node).collect())
    };
    sizes.into_iter().map(group).collect::<Option<_>>().map(Groups)
}

/// The most shards of one stripe that the nodes that are marked could take.
pub fn width(shape: &Shape, nodes: impl Iterator<Item = (NodeId, bool)>) -> usize {
    let scores: Vec<_> = nodes.map(|(node, is_marked)| (node, u128::from(is_marked))).collect();
    let is_marked = |&node: &NodeId| scores.binary_search(&(node, 1)).is_ok();
    best(shape, &scores).map_or(0, |groups| groups.nodes().filter(is_marked).count())
}
