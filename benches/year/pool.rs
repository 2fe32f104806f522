//! A pool of nothing but numbers, arranged by the product's own placement and planner.

use std::collections::BTreeMap;

use fastrand::Rng;
use rackfs::code::{NodeSet, Shape};
use rackfs::placement::{Disk, NodeId, Planner, Shares, Strictness};

/// A stripe here stands for a thousand real segments. Sizes are counted in its shards.
pub const SHARD_BYTES: f64 = 64e9;
/// The room is reckoned anew after so many stripes.
const DRAWS: usize = 100;

pub struct Pool {
    pub shape: Shape,
    pub disks: BTreeMap<NodeId, Disk>,
    pub stripes: Vec<Vec<NodeId>>,
    /// The next position in each rack.
    positions: Vec<u16>,
}

/// A shard that was rebuilt, and its stripe's nodes afterwards.
pub struct Rebuilt {
    pub shard: usize,
    pub nodes: Vec<NodeId>,
}

impl Pool {
    pub fn new(shape: Shape) -> Self {
        Self { shape, disks: BTreeMap::new(), stripes: Vec::new(), positions: Vec::new() }
    }

    pub fn add_rack(&mut self, disks: usize, bytes: f64) {
        self.positions.push(0);
        (0..disks).for_each(|_| self.add_disk(self.positions.len() as u16 - 1, bytes));
    }

    pub fn add_disk(&mut self, rack: u16, bytes: f64) {
        let (position, size) = (self.positions[usize::from(rack)], (bytes / SHARD_BYTES) as u64);
        self.positions[usize::from(rack)] += 1;
        self.disks.insert(NodeId { rack, position }, Disk { size, held: 0, free: size });
    }

    pub fn write(&mut self, stripes: usize, rng: &mut Rng) {
        for batch in 0..stripes.div_ceil(DRAWS) {
            let rooms: Vec<_> = self.disks.iter().map(|(&node, disk)| (node, disk.free)).collect();
            let shares = Shares::new(&self.shape, &rooms);
            for _ in 0..DRAWS.min(stripes - batch * DRAWS) {
                let groups = shares.draw(rng).expect("the pool has room");
                let nodes = groups.arrange(&self.shape, self.stripes.len());
                nodes.iter().for_each(|&node| self.count(node, 1));
                self.stripes.push(nodes);
            }
        }
    }

    pub fn lose(&mut self, lost: NodeId) -> Vec<Rebuilt> {
        self.disks.remove(&lost);
        let (mut planner, mut rebuilt) = (self.planner(), Vec::new());
        for index in 0..self.stripes.len() {
            let Some(shard) = self.stripes[index].iter().position(|&node| node == lost) else {
                continue;
            };
            let nodes =
                planner.evacuate(&self.shape, &self.stripes[index], 1, NodeSet::single(shard));
            assert_eq!(
                self.replace(index, nodes.clone()),
                1,
                "a shard has found no room in its rack"
            );
            rebuilt.push(Rebuilt { shard, nodes });
        }
        rebuilt
    }

    /// Returns the shards that it has moved, and the least that an exact balance needed.
    pub fn balance(&mut self) -> (u64, u64) {
        let (mut moved, least) = (0, self.planner().imbalance());
        for strictness in [Strictness::Strict, Strictness::Loose] {
            loop {
                let (mut planner, before) = (self.planner(), moved);
                for index in 0..self.stripes.len() {
                    let nodes = planner.balance(&self.shape, &self.stripes[index], 1, strictness);
                    moved += self.replace(index, nodes);
                }
                if moved == before {
                    break;
                }
            }
        }
        (moved, least)
    }

    /// How full the emptiest disk, the pool and the fullest disk are.
    pub fn fill(&self) -> [f64; 3] {
        let each = || self.disks.values().map(|disk| disk.held as f64 / disk.size as f64);
        let sum = |of: fn(&Disk) -> u64| self.disks.values().map(of).sum::<u64>() as f64;
        [
            each().fold(1.0, f64::min),
            sum(|disk| disk.held) / sum(|disk| disk.size),
            each().fold(0.0, f64::max),
        ]
    }

    fn planner(&self) -> Planner {
        Planner::new(
            &self.shape,
            &Vec::from_iter(self.disks.iter().map(|(&node, &disk)| (node, disk))),
        )
    }

    /// Returns how many shards have moved.
    fn replace(&mut self, index: usize, new: Vec<NodeId>) -> u64 {
        let old = std::mem::replace(&mut self.stripes[index], new.clone());
        let moves = old.into_iter().zip(new).filter(|(old, new)| old != new);
        moves.map(|(old, new)| (self.count(old, -1), self.count(new, 1))).count() as u64
    }

    fn count(&mut self, node: NodeId, shards: i64) {
        if let Some(disk) = self.disks.get_mut(&node) {
            disk.held = disk.held.strict_add_signed(shards);
            disk.free = disk.size - disk.held;
        }
    }
}
