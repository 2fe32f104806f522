use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::*;
use crate::code::{Family, NodeSet, Shape};

type Sizes = Vec<(NodeId, u64)>;

fn shape(racks: &[usize], parity: usize) -> Shape {
    Shape::new(Family::LowAccess, racks, Some(parity), None).unwrap()
}

fn pool(racks: &[&[u64]]) -> Sizes {
    let rack = |(sizes, rack): (&&[u64], u16)| -> Sizes {
        sizes.iter().zip(0..).map(|(&size, position)| (NodeId { rack, position }, size)).collect()
    };
    racks.iter().zip(0..).flat_map(rack).collect()
}

/// A shape, and racks for it with a few more racks and nodes, of sizes up to eight times apart.
fn random_pool(rng: &mut Rng) -> (Shape, Sizes) {
    let shape = [shape(&[3; 4], 4), shape(&[1; 5], 2), shape(&[2; 3], 2)][rng.usize(..3)].clone();
    let size = shape.rack_sizes()[0];
    let racks: Vec<Vec<u64>> = (0..shape.racks() + rng.usize(..4))
        .map(|_| (0..size + rng.usize(..size)).map(|_| 250 * rng.u64(1..=8)).collect())
        .collect();
    (shape, pool(&racks.iter().map(Vec::as_slice).collect::<Vec<_>>()))
}

fn assert_is_stripe(shape: &Shape, nodes: &[NodeId]) {
    assert_eq!(nodes.iter().collect::<BTreeSet<_>>().len(), shape.nodes(), "{nodes:?}");
    let racks: BTreeSet<_> =
        nodes.iter().enumerate().map(|(at, one)| (shape.rack_of(at), one.rack)).collect();
    assert_eq!(racks.len(), shape.racks(), "a group is split: {nodes:?}");
    assert_eq!(racks.iter().map(|pair| pair.1).collect::<BTreeSet<_>>().len(), shape.racks());
}

/// Places up to `most` stripes of one byte a shard.
fn fill(shape: &Shape, sizes: &Sizes, most: u64, rng: &mut Rng) -> Vec<Vec<NodeId>> {
    let mut rooms = sizes.clone();
    let place = |turn| {
        let nodes = Shares::new(shape, &rooms).draw(rng)?.arrange(shape, turn as usize);
        assert_is_stripe(shape, &nodes);
        rooms.iter_mut().filter(|(node, _)| nodes.contains(node)).for_each(|(_, room)| *room -= 1);
        Some(nodes)
    };
    (0..most).map_while(place).collect()
}

fn planner(shape: &Shape, sizes: &Sizes, stripes: &[Vec<NodeId>]) -> Planner {
    let mut held = BTreeMap::<NodeId, u64>::new();
    stripes.iter().flatten().for_each(|&node| *held.entry(node).or_default() += 1);
    let disk = |&(node, size): &(NodeId, u64)| {
        let held = held.get(&node).copied().unwrap_or(0);
        (node, Disk { size, held, free: size - held })
    };
    Planner::new(shape, &sizes.iter().map(disk).collect::<Vec<_>>())
}

#[test]
fn room_is_what_the_disks_and_the_racks_allow() {
    let room = |shape: &Shape, racks: &[&[u64]]| Shares::new(shape, &pool(racks)).room();
    let (single, pairs) = (shape(&[1; 3], 1), shape(&[2; 2], 2));
    assert_eq!(room(&single, &[&[4], &[4], &[8]]), 4);
    assert_eq!(room(&single, &[&[4], &[4], &[4], &[100]]), 6);
    assert_eq!(room(&single, &[&[3, 3], &[6], &[9]]), 6);
    assert_eq!(room(&pairs, &[&[100, 2, 2], &[9, 9]]), 4);
    assert_eq!(room(&pairs, &[&[9, 9], &[100]]), 0);
    assert_eq!(room(&shape(&[1, 2, 2], 2), &[&[5], &[7, 8], &[9, 9], &[3]]), 7);
}

#[test]
fn drawing_fills_the_room_that_was_computed_and_no_more() {
    for seed in 0..40 {
        let mut rng = Rng::with_seed(seed);
        let (shape, sizes) = random_pool(&mut rng);
        let room = Shares::new(&shape, &sizes).room();
        let placed = fill(&shape, &sizes, u64::MAX, &mut rng).len() as u64;
        assert!((room * 99 / 100..=room).contains(&placed), "seed {seed}: {placed} of {room}");
    }
}

#[test]
fn every_node_takes_every_role() {
    let (shape, sizes) = (shape(&[3; 4], 4), pool(&[&[99; 3][..]; 4]));
    let stripes = fill(&shape, &sizes, 12, &mut Rng::with_seed(0));
    for shard in 0..12 {
        assert_eq!(stripes.iter().map(|nodes| nodes[shard]).collect::<BTreeSet<_>>().len(), 12);
    }
}

#[test]
fn width_counts_no_more_nodes_in_a_rack_than_a_group_has() {
    let nodes = pool(&[&[1, 1, 1, 1], &[1, 0], &[0, 0], &[1]]);
    assert_eq!(width(&shape(&[2; 2], 2), nodes.iter().map(|&(node, up)| (node, up == 1))), 3);
}

#[test]
fn a_shard_stays_in_its_rack_if_it_can_and_else_takes_its_group_along() {
    let (shape, mut rng) = (shape(&[3; 4], 4), Rng::with_seed(0));
    let lost = NodeId { rack: 0, position: 0 };
    for (first_rack, moved_with_each, takers) in [(&[999; 5][..], 1, 4), (&[999; 3], 3, 12)] {
        let mut sizes = pool(&[first_rack, &[999; 3], &[999; 3], &[999; 3], &[999; 3]]);
        let stripes = fill(&shape, &sizes, 200, &mut rng);
        sizes.remove(0);
        let (mut planner, mut used) = (planner(&shape, &sizes, &stripes), BTreeSet::new());
        for old in stripes {
            let Some(shard) = old.iter().position(|&node| node == lost) else { continue };
            let new = planner.evacuate(&shape, &old, 1, NodeSet::single(shard));
            assert_is_stripe(&shape, &new);
            let arrived: Vec<_> = new.into_iter().filter(|node| !old.contains(node)).collect();
            assert_eq!(arrived.len(), moved_with_each);
            used.extend(arrived);
        }
        assert_eq!(used.len(), takers);
    }
}

#[test]
fn balancing_moves_little_more_than_it_must_and_then_rests() {
    for seed in 0..60 {
        let mut rng = Rng::with_seed(seed);
        let (shape, sizes) = random_pool(&mut rng);
        let is_old = |node: NodeId| {
            usize::from(node.rack) < shape.racks()
                && usize::from(node.position) < shape.rack_sizes()[0]
        };
        let old: Sizes = sizes.iter().copied().filter(|one| is_old(one.0) || rng.bool()).collect();
        let mut stripes = fill(&shape, &old, Shares::new(&shape, &old).room() * 3 / 4, &mut rng);
        let (least, mut moved) = (planner(&shape, &sizes, &stripes).imbalance(), 0);
        for strictness in [Strictness::Strict, Strictness::Loose] {
            loop {
                let (mut planner, before) = (planner(&shape, &sizes, &stripes), moved);
                for old in &mut stripes {
                    let new = planner.balance(&shape, old, 1, strictness);
                    assert_is_stripe(&shape, &new);
                    moved += old.iter().zip(&new).filter(|(old, new)| old != new).count() as u64;
                    *old = new;
                }
                if moved == before {
                    break;
                }
            }
        }
        let left = planner(&shape, &sizes, &stripes).imbalance();
        let stored = (stripes.len() * shape.nodes()) as u64;
        assert!(moved * 10 <= least * 12, "seed {seed}: moved {moved} for {least}");
        assert!(left * 100 <= stored * 2, "seed {seed}: {left} of {stored} is still out of place");
    }
}
