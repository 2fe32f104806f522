//! Each kernel that this CPU has, against the portable one.

use std::sync::Arc;

use rackfs::code::{Code, Family, Kernel, NodeSet};

use crate::stripe::{Stripe, default_shape, shape};

#[test]
fn every_kernel_agrees_with_the_portable_one_at_every_width() {
    let portable = Kernel::supported().last().unwrap();
    assert_eq!(portable.name(), "portable");
    // The last has thousands of coefficients, to reach every entry of the kernels' tables.
    let shapes = [
        default_shape(),
        shape(Family::LowAccess, 3, 6, 7),
        shape(Family::OptimalUpdate, 3, 17, 18),
    ];
    for (shape, wide) in shapes.iter().zip([&[4096, 16_385, 70_000][..], &[5000], &[]]) {
        let codes: Vec<_> =
            Kernel::supported().map(|kernel| Arc::new(Code::with_kernel(shape, kernel))).collect();
        for &width in
            [1, 2, 15, 16, 17, 31, 32, 33, 63, 64, 65, 127, 255, 256, 257, 600].iter().chain(wide)
        {
            let expected = Stripe::random_with(codes[codes.len() - 1].clone(), width);
            for code in &codes {
                let stripe = Stripe::random_with(code.clone(), width);
                assert!(stripe.shards == expected.shards, "{code:?} at width {width}");
                stripe.heal(NodeSet::from_iter([0, 1, 2, 7]));
            }
        }
    }
}

#[test]
fn kernels_need_no_alignment_and_stay_within_their_buffers() {
    const FENCE: u8 = 0x5a;
    for kernel in Kernel::supported() {
        let code = Arc::new(Code::with_kernel(&default_shape(), kernel));
        for width in [100, 1024, 1500] {
            let expected = Stripe::random_with(code.clone(), width);
            let length = expected.shard_bytes();
            for (offset, gap) in [(0, 64), (1, 64), (16, 64), (63, 64), (5, 7)] {
                let mut arena = vec![FENCE; offset + 12 * (length + gap)];
                let mut shards: Vec<_> = arena[offset..]
                    .chunks_mut(length + gap)
                    .map(|slot| &mut slot[..length])
                    .collect();
                let (data, parity) = shards.split_at_mut(8);
                data.iter_mut()
                    .zip(&expected.shards)
                    .for_each(|(slot, shard)| slot.copy_from_slice(shard));
                code.encode(&Vec::from_iter(data.iter().map(|shard| &**shard)), parity).unwrap();

                let mut fenced = vec![FENCE; offset];
                for shard in &expected.shards {
                    fenced.extend(shard.iter().chain(&vec![FENCE; gap]));
                }
                assert!(arena == fenced, "{kernel:?} at width {width}, offset {offset}");
            }
        }
    }
}

#[test]
fn a_range_of_columns_is_a_stripe_of_its_own() {
    for shape in [default_shape(), shape(Family::ScalarRs, 3, 3, 4)] {
        let wide = Stripe::random(&shape, 1100);
        let columns = |shard: &[u8]| {
            shard.chunks(1100).flat_map(|row| &row[500..1030]).copied().collect::<Vec<u8>>()
        };
        let narrow = Stripe::encode(wide.code.clone(), 530, |node, shard| {
            shard.copy_from_slice(&columns(&wide.shards[node]))
        });
        assert!(wide.shards.iter().map(|shard| columns(shard)).eq(narrow.shards), "{shape}");
    }
}
