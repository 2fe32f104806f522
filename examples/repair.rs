//! Encodes a stripe, loses a node and repairs it, with no disks and no mount.
//!
//!     cargo run --example repair

use std::error::Error;

use rackfs::code::{Code, Family, NodeSet, Shape};

const ROW_BYTES: usize = 4096;
const LOST: usize = 4;

fn main() -> Result<(), Box<dyn Error>> {
    let shape = Shape::uniform(Family::LowAccess, 4, 3, None, None)?;
    let code = Code::shared(&shape);
    let shard_bytes = shape.rows() * ROW_BYTES;
    println!("{shape}");

    let mut shards = vec![vec![0; shard_bytes]; shape.nodes()];
    let (data, parity) = shards.split_at_mut(shape.data_nodes());
    data.iter_mut().for_each(|shard| fastrand::fill(shard));
    code.encode(&slices(data), &mut Vec::from_iter(parity.iter_mut().map(Vec::as_mut_slice)))?;

    let original = std::mem::take(&mut shards[LOST]);
    let plan = code.plan(NodeSet::single(LOST), NodeSet::default())?;
    println!("node {LOST} of rack {} is lost, and {shard_bytes} bytes with it", plan.host_rack());

    // A rack reads only its own nodes, and of those only the rows that the plan names.
    let read = |rack| -> Vec<Vec<u8>> {
        let row = |node: usize, row: usize| &shards[node][row * ROW_BYTES..][..ROW_BYTES];
        let reads = plan.reads(rack).iter();
        reads
            .map(|read| {
                read.rows.iter().flat_map(|&index| row(read.node, index)).copied().collect()
            })
            .collect()
    };

    let mut received = Vec::new();
    for &rack in plan.helper_racks() {
        let mut sums = vec![0; plan.sent_rows(rack) * ROW_BYTES];
        plan.sums(rack, &slices(&read(rack)), &mut sums)?;
        println!("rack {rack} sends {} bytes", sums.len());
        received.push(sums);
    }

    let mut rebuilt = vec![0; shard_bytes];
    plan.rebuild(&slices(&read(plan.host_rack())), &slices(&received), &mut [&mut rebuilt])?;
    assert!(rebuilt == original, "the rebuilt shard differs");

    let sent_bytes: usize = received.iter().map(Vec::len).sum();
    println!(
        "rebuilt exactly, for {} bytes across racks per byte (the bound is {}, plain Reed-Solomon sends {})",
        sent_bytes as f64 / shard_bytes as f64,
        plan.bound(),
        plan.reed_solomon()
    );
    Ok(())
}

fn slices(buffers: &[Vec<u8>]) -> Vec<&[u8]> {
    buffers.iter().map(Vec::as_slice).collect()
}
