//! Where shards go when they leave a node, and which should leave for the sake of balance.

use std::collections::BTreeMap;

use super::{NodeId, Shares};
use crate::code::{NodeSet, Shape};

/// A node or rack that is within this part of its share is left alone, unless others need it.
const DEAD_BAND: f64 = 0.01;

/// A node that can take shards.
#[derive(Clone, Copy, Debug)]
pub struct Disk {
    /// What it can hold when it is empty.
    pub size: u64,
    pub held: u64,
    pub free: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Strictness {
    /// Every byte goes from a node that has too much to one that has too little.
    Strict,
    /// Any move that makes the pool more even will do.
    Loose,
}

/// Plans one move after another, each as if those before it had been made.
pub struct Planner {
    racks: BTreeMap<u16, Rack>,
}

#[derive(Default)]
struct Rack {
    loads: BTreeMap<NodeId, Load>,
    whole: Standing,
    /// What the planner has sent to it.
    sent: u64,
}

struct Load {
    free: u64,
    standing: Standing,
    sent: u64,
}

#[derive(Clone, Copy, Default)]
struct Standing {
    /// What it would hold if all data had been placed on the pool as it is now.
    share: f64,
    /// What it holds beyond that; negative if it holds less.
    surplus: f64,
}

impl Standing {
    fn gains_by_sending(self, to: Self, bytes: f64, strictness: Strictness) -> bool {
        let (surplus, lack) = (self.surplus, -to.surplus);
        let least = if strictness == Strictness::Strict { bytes / 2.0 } else { 0.0 };
        surplus.min(lack) > least
            && surplus + lack > bytes
            && (surplus > self.share * DEAD_BAND || lack > to.share * DEAD_BAND)
    }
}

/// How busy a place would be with `bytes` more. Keeping that even spreads moves over all places,
/// in proportion to their room.
fn burden(sent: u64, free: u64, bytes: u64) -> f64 {
    (sent + bytes) as f64 / (sent + free).max(1) as f64
}

fn least_by<T>(items: impl Iterator<Item = T>, cost: impl Fn(&T) -> f64) -> Option<T> {
    items.min_by(|one, other| cost(one).total_cmp(&cost(other)))
}

impl Rack {
    /// Up to `count` nodes with room for `bytes`, other than those of `stripe`, the cheapest first.
    fn takers(
        &self,
        stripe: &[NodeId],
        count: usize,
        bytes: u64,
        cost: impl Fn(&Load) -> f64,
    ) -> Vec<NodeId> {
        let fit = self.loads.iter().filter(|(id, load)| load.free >= bytes && !stripe.contains(id));
        let mut fit: Vec<_> = fit.map(|(&node, load)| (cost(load), node)).collect();
        fit.sort_by(|one, other| one.0.total_cmp(&other.0));
        fit.into_iter().take(count).map(|(_, node)| node).collect()
    }

    fn has_room(&self, count: usize, bytes: u64) -> bool {
        self.loads.values().filter(|load| load.free >= bytes).take(count).count() == count
    }
}

impl Planner {
    /// For a pool whose new stripes have `shape`.
    pub fn new(shape: &Shape, disks: &[(NodeId, Disk)]) -> Self {
        let sizes: Vec<_> = disks.iter().map(|&(node, disk)| (node, disk.size)).collect();
        let chances = Shares::new(shape, &sizes).chances();
        let each =
            disks.iter().map(|(_, disk)| disk.held as f64).sum::<f64>() / shape.nodes() as f64;
        let mut racks = BTreeMap::<_, Rack>::new();
        for &(node, Disk { held, free, .. }) in disks {
            let share = each * chances.get(&node).unwrap_or(&0.0);
            let standing = Standing { share, surplus: held as f64 - share };
            let rack = racks.entry(node.rack).or_default();
            rack.loads.insert(node, Load { free, standing, sent: 0 });
            rack.whole.share += share;
            rack.whole.surplus += standing.surplus;
        }
        Self { racks }
    }

    /// The least that must move for every node to hold its share.
    pub fn imbalance(&self) -> u64 {
        let loads = self.racks.values().flat_map(|rack| rack.loads.values());
        loads.map(|load| load.standing.surplus.max(0.0)).sum::<f64>() as u64
    }

    /// The part of that which must cross racks.
    pub fn rack_imbalance(&self) -> u64 {
        self.racks.values().map(|rack| rack.whole.surplus.max(0.0)).sum::<f64>() as u64
    }

    /// A stripe's nodes once its shards in `leaving`, of `bytes` each, have moved. A shard goes to
    /// another node of its rack. Failing that, its group goes to a rack that the stripe does not
    /// use, and failing that, it stays.
    pub fn evacuate(
        &mut self,
        shape: &Shape,
        stripe: &[NodeId],
        bytes: u64,
        leaving: NodeSet,
    ) -> Vec<NodeId> {
        let mut new = stripe.to_vec();
        let cost = |load: &Load| burden(load.sent, load.free, bytes);
        for group in (0..shape.racks()).map(|role| shape.nodes_of(role)) {
            let shards: Vec<_> = group.clone().filter(|&shard| leaving.contains(shard)).collect();
            let home = self.racks.get(&stripe[group.start].rack).filter(|_| !shards.is_empty());
            let mates = home.map_or(vec![], |rack| rack.takers(&new, shards.len(), bytes, cost));
            let rack_cost = |rack: &&Rack| {
                burden(rack.sent, rack.loads.values().map(|load| load.free).sum(), bytes)
            };
            let elsewhere = (mates.len() < shards.len())
                .then(|| least_by(self.unused_racks(&new, group.len(), bytes), rack_cost))
                .flatten();
            let moves: Vec<_> = match elsewhere {
                Some(rack) => {
                    group.clone().zip(rack.takers(&[], group.len(), bytes, cost)).collect()
                }
                None => shards.into_iter().zip(mates).collect(),
            };
            moves.into_iter().for_each(|(shard, to)| self.send(&mut new[shard], to, bytes));
        }
        new
    }

    /// A stripe's nodes after the moves that even out the pool. No shard moves twice.
    pub fn balance(
        &mut self,
        shape: &Shape,
        stripe: &[NodeId],
        bytes: u64,
        strictness: Strictness,
    ) -> Vec<NodeId> {
        let mut new = stripe.to_vec();
        let mut groups: Vec<_> = (0..shape.racks()).map(|role| shape.nodes_of(role)).collect();
        groups.retain(|group| stripe[group.clone()].iter().all(|&node| self.load(node).is_some()));
        // The fullest rack has the first claim on the few that the stripe can move to.
        let surplus = |shard: usize| self.racks[&stripe[shard].rack].whole.surplus;
        groups.sort_by(|one, other| surplus(other.start).total_cmp(&surplus(one.start)));
        for group in groups {
            if let Some(nodes) = self.emptier_rack(&new, &new[group.clone()], bytes, strictness) {
                group.zip(nodes).for_each(|(shard, to)| self.send(&mut new[shard], to, bytes));
                continue;
            }
            let mut shards: Vec<_> = group.collect();
            let whole = self.racks[&stripe[shards[0]].rack].whole;
            let within = |one: Standing| match strictness {
                Strictness::Strict => one,
                // What its rack is left with too much or too little, its nodes share.
                Strictness::Loose => Standing {
                    surplus: one.surplus - whole.surplus * one.share / whole.share.max(1.0),
                    ..one
                },
            };
            let surplus = |shard: &usize| within(self.standing(stripe[*shard])).surplus;
            shards.sort_by(|one, other| surplus(other).total_cmp(&surplus(one)));
            for shard in shards {
                let (from, rack) =
                    (within(self.standing(new[shard])), &self.racks[&new[shard].rack]);
                let to = rack.takers(&new, 1, bytes, |load| within(load.standing).surplus).pop();
                let gains = |&to: &NodeId| {
                    from.gains_by_sending(within(self.standing(to)), bytes as f64, strictness)
                };
                if let Some(to) = to.filter(|to| gains(to) && !stripe.contains(to)) {
                    self.send(&mut new[shard], to, bytes);
                }
            }
        }
        new
    }

    /// The nodes in another rack that a group should move to, if it should.
    fn emptier_rack(
        &self,
        stripe: &[NodeId],
        group: &[NodeId],
        bytes: u64,
        strictness: Strictness,
    ) -> Option<Vec<NodeId>> {
        let from = self.racks[&group[0].rack].whole;
        let has_surplus = |&node: &NodeId| self.standing(node).surplus > 0.0;
        if from.surplus <= 0.0
            || (strictness == Strictness::Strict && !group.iter().all(has_surplus))
        {
            return None;
        }
        let to = least_by(self.unused_racks(stripe, group.len(), bytes), |to| to.whole.surplus)?;
        from.gains_by_sending(to.whole, (bytes * group.len() as u64) as f64, strictness)
            .then(|| to.takers(&[], group.len(), bytes, |load| load.standing.surplus))
    }

    /// The racks that a stripe does not use, and that have room for a group of `count`.
    fn unused_racks(
        &self,
        stripe: &[NodeId],
        count: usize,
        bytes: u64,
    ) -> impl Iterator<Item = &Rack> {
        let is_unused = move |id: u16| stripe.iter().all(|node| node.rack != id);
        let racks = self.racks.iter().filter(move |(id, _)| is_unused(**id));
        racks.map(|(_, rack)| rack).filter(move |rack| rack.has_room(count, bytes))
    }

    fn load(&self, node: NodeId) -> Option<&Load> {
        self.racks.get(&node.rack)?.loads.get(&node)
    }

    fn standing(&self, node: NodeId) -> Standing {
        self.load(node).map(|load| load.standing).unwrap_or_default()
    }

    fn send(&mut self, place: &mut NodeId, to: NodeId, bytes: u64) {
        for (node, arrives) in [(std::mem::replace(place, to), false), (to, true)] {
            let Some(rack) = self.racks.get_mut(&node.rack) else { continue };
            let Some(load) = rack.loads.get_mut(&node) else { continue };
            let change = if arrives { bytes as f64 } else { -(bytes as f64) };
            load.standing.surplus += change;
            rack.whole.surplus += change;
            // The room that a shard leaves comes back only when it has been deleted.
            if arrives {
                (load.free, load.sent) = (load.free - bytes, load.sent + bytes);
                rack.sent += bytes;
            }
        }
    }
}
