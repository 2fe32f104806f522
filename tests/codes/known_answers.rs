//! Pins the bytes that are stored and sent. If one of these changes, old pools become unreadable
//! or old servers unable to help.

use rackfs::code::{Code, Family, NodeSet, Shape};

use crate::stripe::{Stripe, default_shape, slices};

/// Rows of one byte: row i of data node j is 16j + i + 1, modulo 256.
fn counting_stripe(shape: &Shape) -> Stripe {
    Stripe::encode(Code::shared(shape), 1, |node, shard| {
        shard.iter_mut().zip(16 * node + 1..).for_each(|(byte, value)| *byte = value as u8);
    })
}

fn fnv1a(bytes: &[u8]) -> u32 {
    bytes.iter().fold(0x811c_9dc5, |hash, &byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193))
}

/// All that the helpers send to rebuild the first `count` nodes.
fn sent(stripe: &Stripe, count: usize) -> Vec<u8> {
    let plan = stripe.code.plan(NodeSet::all(count), NodeSet::default()).unwrap();
    let sums = plan.helper_racks().iter().map(|&rack| {
        let mut sums = vec![0; plan.sent_rows(rack)];
        plan.sums(rack, &slices(&stripe.read(&plan, rack, plan.targets())), &mut sums).unwrap();
        sums
    });
    sums.flatten().collect()
}

#[test]
fn the_worked_example_in_the_docs_is_right() {
    let docs = include_str!("../../docs/codes.md");
    for (node, shard) in counting_stripe(&default_shape()).shards.iter().enumerate().skip(8) {
        let line = shard
            .iter()
            .fold(format!("node {node:>2}:"), |line, byte| format!("{line} {byte:02x}"));
        assert!(docs.contains(&line), "{line}");
    }
}

#[test]
fn parity_and_sums_never_change() {
    use Family::*;
    let answers: [(Family, &[usize], usize, [u32; 2]); 15] = [
        (LowAccess, &[3; 4], 4, [0x9950_7137, 0x7489_2277]),
        (LowAccess, &[3; 5], 7, [0x77bd_ee72, 0x2d38_515f]),
        (LowAccess, &[2; 4], 3, [0x8ca6_dd7c, 0x0766_1db5]),
        (LowAccess, &[4; 4], 5, [0x11fd_170f, 0x69f2_8bac]),
        (LowAccess, &[6; 4], 7, [0x9cdc_026d, 0xaa4d_1ab8]),
        (LowAccess, &[7; 4], 9, [0xe4f3_a61a, 0xdc01_5613]),
        (LowAccess, &[12; 4], 13, [0xb6bf_ee95, 0xbeb8_0c30]),
        (LowAccess, &[17; 4], 18, [0x48cc_8a97, 0x4184_3f04]),
        (LowAccess, &[3, 2, 3, 1], 4, [0x2666_9049, 0xbb1c_2876]),
        (OptimalUpdate, &[3; 4], 4, [0x20bf_6cad, 0xfa9b_578c]),
        (OptimalUpdate, &[3; 4], 5, [0x66d0_ff5d, 0xb4ce_31d4]),
        (OptimalUpdate, &[10; 4], 12, [0xac64_1ac1, 0x6f9a_1eef]),
        (OptimalAccess, &[1; 6], 2, [0x2e65_8902, 0xaec5_78ed]),
        (ScalarRs, &[3; 3], 4, [0x3b04_218e, 0x8558_f052]),
        (ScalarRs, &[1; 3], 2, [0xf266_7aaa, 0x46e7_334d]),
    ];
    for (family, sizes, parity, expected) in answers {
        let shape = Shape::new(family, sizes, Some(parity), None).unwrap();
        let stripe = counting_stripe(&shape);
        let found = [
            stripe.shards[shape.data_nodes()..].concat(),
            [sent(&stripe, 1), sent(&stripe, sizes[0].min(2))].concat(),
        ];
        assert_eq!(found.map(|bytes| fnv1a(&bytes)), expected, "{shape}");
    }
}
