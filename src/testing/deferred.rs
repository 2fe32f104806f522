//! What is written now and synced later counts only if nothing came in between.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::disk::Condition;
use super::rig::{Rig, SMALL_DISK_BYTES, add_file, default_shape, heal_fully, new_pool};
use crate::fs::Fs;
use crate::rack::local::LocalRack;
use crate::rack::{ChunkWrite, Durability, JournalWrite, Rack, RackError, Stripe};
use crate::store::{Flush, Segment};

/// A pool of one segment, and its first stripe.
fn with_a_stripe() -> (Rig, Fs, Stripe) {
    let (rig, fs) = new_pool(SMALL_DISK_BYTES);
    add_file(&fs, "file", &mut Rng::with_seed(0), 200_000);
    fs.meta.commit(Flush::Segment).unwrap();
    let known = fs.meta.read(|map| map.segments(None, 1)).unwrap().remove(0);
    let stripe = fs.store.health(&fs.store.adopt(known.id, &known.layout))[0].stripe;
    (rig, fs, stripe)
}

#[test]
fn a_node_vouches_for_no_chunk_from_before_its_restart_or_a_failed_sync() {
    let (rig, fs, mut stripe) = with_a_stripe();
    stripe.segment.number += 1;
    let (at, epoch) = (fs.pool.roster().members[0].at, fs.pool.epoch().unwrap());
    let start =
        || LocalRack::new(0, vec![Some(rig.disks[0].connect(&rig.lifeline))], Duration::MAX);
    let chunk = stripe.chunk(0);
    let write = |server: &LocalRack| {
        let contents = chunk.protect(at.pool, vec![7; stripe.payload_bytes()].into());
        let durability = Durability::Deferred;
        server
            .write(at, epoch, ChunkWrite { chunk, contents, reserve_floor: None, durability })
            .wait()
            .unwrap();
    };
    let sync = |server: &LocalRack| server.sync(at, epoch, chunk.shard_name(), vec![0]).wait();

    write(&start());
    let server = start();
    assert_eq!(sync(&server), Err(RackError::Missing));

    write(&server);
    rig.disks[0].lock().condition = Condition::FailingSyncs(1.0);
    assert!(sync(&server).is_err());
    rig.disks[0].lock().condition = Condition::Sound;
    assert_eq!(sync(&server), Err(RackError::Missing));

    write(&server);
    assert_eq!(sync(&server), Ok(()));
    rig.disks[0].lock().lose_power();
    assert_eq!(start().verify(at, chunk).wait(), Ok(()));
}

#[test]
fn a_power_cut_tears_no_frame_of_a_journal_but_the_last() {
    for (seed, is_restarted) in (0..4).flat_map(|seed| [(seed, false), (seed, true)]) {
        let mut rig = Rig::new(seed, default_shape(), SMALL_DISK_BYTES);
        let fs = rig.create();
        let (at, epoch) = (fs.pool.roster().members[0].at, fs.pool.epoch().unwrap());
        let start =
            || LocalRack::new(0, vec![Some(rig.disks[0].connect(&rig.lifeline))], Duration::MAX);
        let read = |offset, length| start().read_journal(at, offset, length).wait().unwrap();
        let append = |server: &LocalRack, finish| {
            let (offset, bytes) = (read(0, 0).file_length, vec![7; 2000].into());
            let write = JournalWrite { staged: false, offset, bytes, finish };
            server.write_journal(at, epoch, write).wait().unwrap();
            offset
        };

        let server = start();
        append(&server, true);
        // As the first frame of a long commit does, or a commit whose process is killed.
        let unsynced = append(&server, false);
        append(&if is_restarted { start() } else { server }, false);
        rig.disks[0].lock().lose_power();

        assert!(read(unsynced, 2000).bytes == [7; 2000][..], "seed {seed}, {is_restarted}");
    }
}

/// A pool whose first node has lost its shard, and been given a chunk of it without a sync.
fn half_repaired() -> (Rig, Fs, Arc<Segment>) {
    let (rig, fs, stripe) = with_a_stripe();
    let mut image = rig.disks[0].lock().image();
    image.retain(|name, _| !name.ends_with(".shard"));
    rig.disks[0].lock().restore(image);
    fs.pool.refresh();
    let layout = fs.meta.read(|map| map.layout(stripe.segment)).unwrap().unwrap();
    let segment = [fs.store.adopt(stripe.segment, &layout)];
    fs.store.check(&segment, true);
    let [segment] = segment;

    assert!(fs.store.repair(&segment, stripe, Durability::Deferred).unwrap() > 0);
    (rig, fs, segment)
}

#[test]
fn heal_ends_only_when_what_another_has_rebuilt_is_synced() {
    let (_rig, fs, segment) = half_repaired();
    for health in fs.store.health(&segment) {
        fs.store.repair(&segment, health.stripe, Durability::Deferred).unwrap();
    }
    heal_fully(&fs);
}

#[test]
fn a_repair_whose_sync_fails_leaves_its_chunk_missing() {
    let (rig, fs, segment) = half_repaired();
    assert_eq!(fs.store.census.lacking(segment.id).len(), 1);
    rig.disks[0].lock().condition = Condition::FailingSyncs(1.0);
    fs.store.sync_repairs(&segment);
    assert_eq!(fs.store.health(&segment)[0].lacking.len(), 1);
}
