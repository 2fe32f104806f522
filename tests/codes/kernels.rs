//! Each kernel that this CPU has, against the portable one.

use std::sync::Arc;

use rackfs::code::{Code, Family, Kernel, NodeSet, Shape};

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

/// These reach every loop of the `low-access` encoder: narrow and wide, unrolled and not. Decoding
/// shares none of them, so healing the parity checks the portable kernel as well.
#[test]
fn every_kernel_encodes_each_size_of_rack_as_the_decoder_would() {
    let mut shapes = Vec::new();
    for size in [1, 2, 3, 4, 6, 12, 15] {
        for (racks, parity) in (2..=7).flat_map(|racks| (1..=7).map(move |parity| (racks, parity)))
        {
            // The fewest helpers make one row, and one more makes the fewest rows above that.
            let fewest = (racks - usize::div_ceil(parity, size).min(racks)).max(1);
            shapes.extend([fewest, fewest + 1].into_iter().filter_map(|helpers| {
                Shape::uniform(Family::LowAccess, racks, size, Some(parity), Some(helpers)).ok()
            }));
        }
    }
    for sizes in [&[3, 3, 2, 3][..], &[4, 2, 4, 4], &[2, 4, 4, 2], &[3, 6, 6, 3], &[1, 2, 2, 1]] {
        shapes.extend(
            (2..=7).flat_map(|parity| Shape::new(Family::LowAccess, sizes, Some(parity), None)),
        );
    }
    assert!(shapes.len() > 300, "{}", shapes.len());
    for shape in &shapes {
        let mut codes: Vec<_> =
            Kernel::supported().map(|kernel| Arc::new(Code::with_kernel(shape, kernel))).collect();
        let portable = codes.pop().unwrap();
        for width in [17, 33, 64, 150] {
            let expected = Stripe::random_with(portable.clone(), width);
            for code in &codes {
                let stripe = Stripe::random_with(code.clone(), width);
                assert!(stripe.shards == expected.shards, "{code:?} at width {width}");
            }
        }
        Stripe::random_with(portable, 3).heal((shape.data_nodes()..shape.nodes()).collect());
    }
}

/// Helpers with few rows to add work on several parts of them at once, and hosts with two
/// unknowns share their products.
#[test]
fn every_kernel_repairs_one_node_of_a_small_rack_at_every_width() {
    for (racks, size, parity) in [(5, 1, 2), (4, 2, 3), (4, 3, 3), (4, 3, 4)] {
        let shape = shape(Family::LowAccess, racks, size, parity);
        for kernel in Kernel::supported() {
            let code = Arc::new(Code::with_kernel(&shape, kernel));
            for width in [1, 17, 63, 64, 255, 257, 1023, 1024, 4097, 9000] {
                let stripe = Stripe::random_with(code.clone(), width);
                for node in [0, shape.nodes() - 1] {
                    stripe.heal(NodeSet::single(node));
                }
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
