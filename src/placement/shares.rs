//! How much nodes of any sizes can take, and the chances that fill them all at the same moment.
//!
//! With f the room of a node, a rack can take the largest g with Σ min(f, g) ≥ u·g in groups of u,
//! and R racks the largest S with Σ min(g, S) ≥ R·S. Drawing racks with the chance min(g, S)/S, and
//! then their nodes with min(f, g)/g, reaches that.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use fastrand::Rng;

use super::choice::Groups;
use super::node::{NodeId, by_rack};
use crate::code::Shape;

pub struct Shares {
    /// One for each size of group in the shape, and so nearly always one.
    kinds: Vec<(usize, Lottery<Lottery<NodeId>>)>,
}

/// Draws `count` different items, each with a chance of min(weight, level)/level.
struct Lottery<T> {
    items: Vec<(T, u64)>,
    count: usize,
    level: u64,
}

impl<T> Lottery<T> {
    fn new(items: Vec<(T, u64)>, count: usize) -> Self {
        let mut weights: Vec<u128> = items.iter().map(|&(_, weight)| weight.into()).collect();
        weights.sort_unstable_by_key(|&weight| Reverse(weight));
        let mut rest: u128 = weights.iter().sum();
        // An item above the level is drawn every time, and the others share the remaining draws.
        let level = weights.iter().zip((1..=count as u128).rev()).find_map(|(&weight, draws)| {
            let level = rest / draws;
            rest -= weight;
            (weight <= level).then_some(level as u64)
        });
        Self { items, count, level: level.unwrap_or(0) }
    }

    /// The items lie end to end in a random order, and those under evenly spaced points are drawn.
    /// None is longer than the space between two points.
    fn draw(&self, rng: &mut Rng) -> Vec<&T> {
        let mut items: Vec<_> = self.items.iter().collect();
        rng.shuffle(&mut items);
        let (mut point, mut end) = (u128::from(rng.u64(..self.level)), 0);
        let is_hit = |(_, weight): &&(T, u64)| {
            end += u128::from(self.level.min(*weight));
            let is_hit = point < end;
            point += if is_hit { self.level.into() } else { 0 };
            is_hit
        };
        items.into_iter().filter(is_hit).take(self.count).map(|(item, _)| item).collect()
    }

    fn chances(&self) -> impl Iterator<Item = (&T, f64)> {
        let chance = |weight: u64| weight.min(self.level) as f64 / self.level.max(1) as f64;
        self.items.iter().map(move |(item, weight)| (item, chance(*weight)))
    }
}

impl Shares {
    /// For stripes of `shape` on nodes with this much room each.
    pub fn new(shape: &Shape, rooms: &[(NodeId, u64)]) -> Self {
        let (mut racks, mut sizes) = (Vec::from_iter(by_rack(rooms)), shape.rack_sizes().to_vec());
        racks.sort_by_key(|rack| Reverse(rack.len()));
        sizes.sort_by_key(|&size| Reverse(size));
        // Where groups differ in size, each rack takes only one size. The largest racks take the
        // shape's groups in order, and any others the largest that they can hold.
        let mut kinds: BTreeMap<usize, Vec<_>> = sizes.iter().map(|&size| (size, vec![])).collect();
        for (index, rack) in racks.into_iter().enumerate() {
            let size = sizes.get(index).or_else(|| sizes.iter().find(|&&size| size <= rack.len()));
            if let Some(&size) = size {
                let nodes = Lottery::new(rack.to_vec(), size);
                let room = nodes.level;
                kinds.entry(size).or_default().push((nodes, room));
            }
        }
        let count = |size: usize| sizes.iter().filter(|&&other| other == size).count();
        let kind = |(size, racks)| (size, Lottery::new(racks, count(size)));
        Self { kinds: kinds.into_iter().map(kind).collect() }
    }

    /// How many bytes of each shard of a stripe fit. The data that fits is k times that.
    pub fn room(&self) -> u64 {
        self.kinds.iter().map(|(_, racks)| racks.level).min().unwrap_or(0)
    }

    /// The nodes of one stripe. `None` if there is no room.
    pub fn draw(&self, rng: &mut Rng) -> Option<Groups> {
        (self.room() > 0).then(|| {
            let racks: Vec<_> = self.kinds.iter().flat_map(|(_, racks)| racks.draw(rng)).collect();
            Groups(racks.iter().map(|rack| rack.draw(rng).into_iter().copied().collect()).collect())
        })
    }

    /// The part of all stripes that each node is in.
    pub fn chances(&self) -> BTreeMap<NodeId, f64> {
        let racks = self.kinds.iter().flat_map(|(_, racks)| racks.chances());
        let nodes = racks.flat_map(|(nodes, rack)| {
            nodes.chances().map(move |(&node, chance)| (node, rack * chance))
        });
        nodes.collect()
    }
}
