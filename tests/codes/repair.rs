//! Every loss that a code should survive is repaired, for the traffic that it should take.

use fastrand::Rng;
use rackfs::code::{Code, CodeError, Family, NodeSet, Shape};

use crate::stripe::{
    Stripe, choices, default_shape, random_nodes, shape, shapes, slices, slices_mut,
};

fn set<const N: usize>(nodes: [usize; N]) -> NodeSet {
    nodes.into_iter().collect()
}

fn rack(shape: &Shape, rack: usize) -> NodeSet {
    shape.nodes_of(rack).collect()
}

/// Rebuilds each rack's share of `lost` without the help of any other repair.
fn decode(stripe: &Stripe, lost: NodeSet) {
    let shape = stripe.code.shape();
    for targets in (0..shape.racks())
        .map(|index| rack(shape, index) & lost)
        .filter(|targets| !targets.is_empty())
    {
        stripe.repair(targets, lost);
    }
}

#[test]
fn all_495_losses_of_four_nodes_in_twelve_are_recovered() {
    let losses = choices(&Vec::from_iter(0..12), 4);
    assert_eq!(losses.len(), 495);
    for family in [Family::LowAccess, Family::OptimalUpdate] {
        let stripe = Stripe::random(&shape(family, 4, 3, 4), 70);
        for &lost in &losses {
            decode(&stripe, lost);
            stripe.heal(lost);
        }
    }
}

#[test]
fn any_k_nodes_give_back_the_others() {
    let mut rng = Rng::with_seed(2);
    for shape in shapes() {
        let stripe = Stripe::random(&shape, 33);
        for _ in 0..2 {
            decode(&stripe, random_nodes(&mut rng, &shape, shape.parity()));
            let count = rng.usize(1..=shape.parity());
            let lost = random_nodes(&mut rng, &shape, count);
            stripe.heal(lost);
            stripe.repair(lost.iter().take(1).collect(), lost);
        }
    }
}

/// s̄, for a shape whose racks need no padding.
fn unpadded_split(shape: &Shape) -> Option<usize> {
    let size = shape.rack_sizes()[0];
    let padded_sizes: &[usize] =
        if shape.family() == Family::ScalarRs { &[2] } else { &[7, 9, 11, 13, 14] };
    let is_exact =
        shape.rack_sizes().iter().all(|&other| other == size) && !padded_sizes.contains(&size);
    is_exact.then(|| shape.helper_racks() + 1 - shape.data_nodes() / size)
}

#[test]
fn every_single_repair_from_every_set_of_helpers_is_at_the_bound() {
    for shape in shapes() {
        let Some(split) = unpadded_split(&shape) else {
            continue;
        };
        let stripe = Stripe::random(&shape, 16);
        for node in 0..shape.nodes() {
            let others: Vec<usize> =
                (0..shape.racks()).filter(|&rack| rack != shape.rack_of(node)).collect();
            for bystanders in choices(&others, others.len() - shape.helper_racks()) {
                let unavailable = bystanders.iter().flat_map(|rack| shape.nodes_of(rack)).collect();
                let traffic = stripe.repair(NodeSet::single(node), unavailable);
                assert_eq!(
                    traffic.sent_bytes,
                    vec![stripe.shard_bytes() / split; shape.helper_racks()],
                    "{shape}"
                );
                let plan = stripe.code.plan(NodeSet::single(node), unavailable).unwrap();
                assert_eq!(plan.bound(), shape.helper_racks() as f64 / split as f64, "{shape}");
            }
        }
    }
}

#[test]
fn planned_figures_equal_what_repairs_move() {
    for shape in shapes() {
        let stripe = Stripe::random(&shape, 1);
        let (mut sent_bytes, mut read_bytes) = (0, 0);
        for node in 0..shape.nodes() {
            let traffic = stripe.repair(NodeSet::single(node), NodeSet::default());
            sent_bytes += traffic.sent_bytes.iter().sum::<usize>();
            read_bytes += traffic.read_bytes;
        }
        let figures = shape.repair_figures();
        let repaired_bytes = (shape.nodes() * stripe.shard_bytes()) as f64;
        assert!((figures.inter_rack - sent_bytes as f64 / repaired_bytes).abs() < 1e-9, "{shape}");
        assert!((figures.disk_read - read_bytes as f64 / repaired_bytes).abs() < 1e-9, "{shape}");
        assert!(
            figures.bound <= figures.inter_rack
                && figures.inter_rack <= figures.reed_solomon_rack_sums,
            "{shape}"
        );
    }
}

#[test]
fn low_access_helpers_read_only_the_half_that_they_send() {
    let code = Code::shared(&default_shape());
    for node in 0..12 {
        let plan = code.plan(NodeSet::single(node), NodeSet::default()).unwrap();
        assert_eq!((plan.scheme(), plan.bound(), plan.reed_solomon()), ("optimal", 1.5, 6.0));
        let half: Vec<usize> = (0..16).filter(|row| row >> (node / 3) & 1 == 0).collect();
        for &rack in plan.helper_racks() {
            assert_eq!(Vec::from_iter(plan.reads(rack).iter().map(|read| &read.rows)), [&half; 3]);
        }
    }
}

#[test]
fn optimal_update_repairs_several_nodes_of_a_rack_at_the_bound() {
    for (size, parity, count) in [(3, 5, 2), (3, 6, 2), (3, 6, 3), (4, 7, 3), (6, 9, 3)] {
        let shape = shape(Family::OptimalUpdate, 4, size, parity);
        let stripe = Stripe::random(&shape, 40);
        for lost in (0..4).flat_map(|rack| choices(&Vec::from_iter(shape.nodes_of(rack)), count)) {
            assert_eq!(stripe.code.next_targets(lost, lost), Ok(lost));
            assert_eq!(
                stripe.repair(lost, lost).sent_bytes,
                [count * stripe.shard_bytes() / 2; 3],
                "{shape}"
            );
        }
    }
}

#[test]
fn several_losses_take_the_cheapest_way() {
    let stripe = Stripe::random(&default_shape(), 5);
    // Two racks' partial sums rebuild one node, whose rack can then help the other at the bound.
    assert_eq!(stripe.heal(set([0, 3])), 2.0 + 1.5);
    assert_eq!(stripe.heal(set([0, 1])), 3.0 + 1.5);
    assert_eq!(stripe.heal(set([0, 1, 2])), 6.0 + 1.5);
    assert_eq!(stripe.heal(set([0, 1, 5])), 2.0 + 3.0 + 1.5);
    assert_eq!(stripe.code.plan(set([0, 1]), set([])).unwrap().scheme(), "decode+optimal");
    assert_eq!(stripe.code.plan(set([0]), set([3])).unwrap().scheme(), "decode");

    // With a rack to spare, each of two damaged racks is repaired at the bound.
    let spare = Shape::uniform(Family::LowAccess, 5, 3, Some(7), Some(3)).unwrap();
    assert_eq!(Stripe::random(&spare, 5).heal(set([0, 3])), 1.5 + 1.5);
}

#[test]
fn the_chosen_order_is_the_best_of_all_orders() {
    fn least_rows(code: &Code, lost: NodeSet) -> usize {
        let orders = lost.iter().map(NodeSet::single).map(|first| {
            let plan = code.plan(first, lost).unwrap();
            plan.helper_racks().iter().map(|&rack| plan.sent_rows(rack)).sum::<usize>()
                + least_rows(code, lost - first)
        });
        orders.min().unwrap_or(0)
    }
    let mut rng = Rng::with_seed(3);
    for shape in shapes().iter().filter(|shape| shape.rows() <= 32) {
        let stripe = Stripe::random(shape, 1);
        let lost = random_nodes(&mut rng, shape, shape.parity().min(4));
        assert!(
            stripe.heal(lost) <= least_rows(&stripe.code, lost) as f64 / shape.rows() as f64,
            "{shape}: {lost:?}"
        );
    }
}

#[test]
fn the_largest_shapes_work() {
    let mut rng = Rng::with_seed(4);
    for shape in [
        shape(Family::OptimalAccess, 256, 1, 3),
        shape(Family::LowAccess, 15, 17, 20),
        shape(Family::OptimalUpdate, 10, 1, 2),
    ] {
        let stripe = Stripe::random(&shape, 3);
        stripe.heal(NodeSet::single(shape.nodes() - 1));
        stripe.heal(random_nodes(&mut rng, &shape, shape.parity()));
    }
}

#[test]
fn bad_requests_are_errors() {
    let code = Code::shared(&default_shape());
    let none = NodeSet::default();
    let too_many = CodeError::TooManyLost { lost: 5, parity: 4 };
    assert_eq!(code.plan(set([0]), set([1, 4, 7, 9])).unwrap_err(), too_many);
    assert_eq!(code.next_targets(set([0]), set([1, 4, 7, 9])), Err(too_many));
    assert_eq!(
        code.plan(set([12]), none).unwrap_err(),
        CodeError::NoSuchNode { node: 12, nodes: 12 }
    );
    assert_eq!(
        code.plan(set([0]), set([255])).unwrap_err(),
        CodeError::NoSuchNode { node: 255, nodes: 12 }
    );
    assert_eq!(code.plan(none, none).unwrap_err(), CodeError::BadTargets(none));
    assert_eq!(code.plan(set([2, 3]), none).unwrap_err(), CodeError::BadTargets(set([2, 3])));
    assert_eq!(code.next_targets(none, set([1])), Ok(none));

    let plan = code.plan(set([0]), none).unwrap();
    for rack in [0, 4, usize::MAX] {
        assert_eq!(plan.sums(rack, &[], &mut []), Err(CodeError::NotAHelper(rack)));
    }
    assert!(plan.reads(usize::MAX).is_empty());
}

#[test]
fn buffers_of_the_wrong_size_are_errors() {
    let code = Code::shared(&default_shape());
    let plan = code.plan(set([0]), set([])).unwrap();
    let buffers =
        |lengths: &[usize]| lengths.iter().map(|&length| vec![0; length]).collect::<Vec<_>>();
    let encode = |data: &[usize], parity: &[usize]| {
        code.encode(&slices(&buffers(data)), &mut slices_mut(&mut buffers(parity)))
    };
    let sums = |inputs: &[usize], out| plan.sums(1, &slices(&buffers(inputs)), &mut vec![0; out]);
    let rebuild = |local: &[usize], sums: &[usize], out: &[usize]| {
        plan.rebuild(
            &slices(&buffers(local)),
            &slices(&buffers(sums)),
            &mut slices_mut(&mut buffers(out)),
        )
    };
    assert_eq!(
        encode(&[32; 8], &[32; 4]).and(sums(&[16; 3], 16)).and(rebuild(&[32; 2], &[16; 3], &[32])),
        Ok(())
    );
    let refused = [
        encode(&[], &[]),
        encode(&[32; 7], &[32; 5]),
        encode(&[33; 8], &[33; 4]),
        encode(&[16; 8], &[32; 4]),
        encode(&[32; 8], &[32, 32, 32, 16]),
        sums(&[16; 2], 16),
        sums(&[16, 16, 8], 16),
        sums(&[16; 3], 0),
        rebuild(&[32, 32, 16], &[16; 2], &[32]),
        rebuild(&[32; 2], &[16; 3], &[]),
        rebuild(&[32; 2], &[32; 3], &[32]),
    ];
    for (case, result) in refused.into_iter().enumerate() {
        assert_eq!(result, Err(CodeError::WrongSizes), "case {case}");
    }
}
