//! However a pool or its disks became full, deleting works and the room comes back.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use crate::support::*;

/// A pool of 60 files, with all its nodes on one filesystem.
fn on_one_filesystem(flags: &str) -> Pool {
    let scratch = Scratch::new();
    scratch.mount_tmpfs("pool", 200);
    let pool = Pool::init_in(scratch, flags);
    pool.mount("");
    (0..60).for_each(|seed| put(pool.at(seed.to_string()), seed, MIB));
    // It brings the reserves up to date.
    pool.sh("rackfs status pool");
    pool
}

fn fill(pool: &Pool, directory: &str) {
    pool.sh(&format!("cat /dev/zero >>{directory}/filler 2>/dev/null || true"));
}

/// Deletes two files of every three, so that no segment is free until it has been compacted.
fn delete_and_write_again(pool: &Pool) {
    for seed in (0..60).filter(|seed| seed % 3 > 0) {
        fs::remove_file(pool.at(seed.to_string())).unwrap();
    }
    pool.sh("sync mnt");
    let write = "head -c 20M /dev/zero >mnt/new && sync mnt/new";
    eventually("there is room again", || pool.run(write).code == Some(0));
    pool.wait_until_healthy();
    pool.remount("");
    (0..60).step_by(3).for_each(|seed| check(pool.at(seed.to_string()), seed, MIB));
}

/// What was accepted just before is in memory, with no room left for it.
fn fill_from_outside_under_a_write(pool: &Pool) {
    let mut file = File::create(pool.at("accepted")).unwrap();
    file.write_all(&seeded(99, 400_000)).unwrap();
    fill(pool, "pool");
    file.sync_all().unwrap();
    drop(file);
    delete_and_write_again(pool);
    check(pool.at("accepted"), 99, 400_000);
}

#[test]
#[ignore = "needs root, to mount disks"]
fn filled_from_outside_while_mounted() {
    fill_from_outside_under_a_write(&on_one_filesystem(""));
}

#[test]
#[ignore = "needs root and PostgreSQL"]
fn filled_from_outside_while_mounted_on_postgres() {
    let database = Postgres::start();
    fill_from_outside_under_a_write(&on_one_filesystem(&format!("--metadata {}", database.url)));
}

#[test]
#[ignore = "needs root, to mount disks"]
fn each_disk_filled_from_outside_while_not_mounted() {
    let pool = Pool::on_small_disks(|_| 16);
    pool.mount("");
    (0..60).for_each(|seed| put(pool.at(seed.to_string()), seed, MIB));
    pool.unmount();
    nodes().iter().for_each(|node| fill(&pool, &format!("pool/{node}")));
    pool.mount("");
    assert_eq!(errno(fs::write(pool.at("refused"), "text")), libc::ENOSPC);
    delete_and_write_again(&pool);
}

#[test]
#[ignore = "needs root, to mount disks"]
fn out_of_inodes_with_a_write_that_needs_new_shard_files() {
    let pool = on_one_filesystem("");
    pool.remount("");
    pool.sh("mount -o remount,nr_inodes=$(df --output=iused pool | tail -n 1 | xargs) pool");
    put(pool.at("accepted"), 99, 400_000);
    delete_and_write_again(&pool);
    check(pool.at("accepted"), 99, 400_000);
}

#[test]
#[ignore = "needs root, to mount disks"]
fn metadata_that_churns_and_grows_on_a_full_pool_never_blocks_a_deletion() {
    const FILES: usize = 3000;
    let pool = Pool::on_small_disks(|_| 4);
    pool.mount("");
    let (short, long) =
        (|n: usize| pool.at(n.to_string()), |n: usize| pool.at(format!("{n:0>250}")));
    (0..FILES).for_each(|n| drop(File::create(short(n)).unwrap()));
    assert!(pool.run("cat /dev/zero >mnt/large").stderr.contains("No space left"));
    for change in ["go-r", "go+r"].repeat(4) {
        pool.sh(&format!("chmod -R {change} mnt; sync mnt"));
    }
    let renamed = (0..FILES).take_while(|&n| fs::rename(short(n), long(n)).is_ok()).count();
    assert!((1..FILES).contains(&renamed), "{renamed} names grew");
    pool.sh("sync mnt");

    pool.remount("");
    pool.sh("rm mnt/large; sync mnt");
    let write = "head -c 2M /dev/zero >mnt/new && sync mnt/new";
    eventually("there is room again", || pool.run(write).code == Some(0));
    pool.wait_until_healthy();
}

#[test]
#[ignore = "needs root, to mount disks"]
fn a_request_that_can_never_fit_moves_nothing() {
    let pool = on_one_filesystem("");
    // An idle pool would compact by itself, so a reader keeps it busy.
    let script = "while sleep 0.2; do head -c 1 mnt/0; done >/dev/null & trap 'kill $!' EXIT
        rm mnt/*5; fallocate -l 150M mnt/huge && exit; rackfs status pool --json";
    assert_eq!(pool.json(script)["compacted_bytes"], 0);
}

/// A pool that has been filled with files of this length, and how many there are.
fn filled_with_files(length: usize) -> (Pool, usize) {
    let pool = Pool::on_small_disks(|_| 48);
    pool.mount("");
    let fits = |name: &usize| fs::write(pool.at(name.to_string()), vec![1; length]).is_ok();
    let count = (0..).take_while(fits).count();
    fs::remove_file(pool.at(count.to_string())).ok();
    (pool, count)
}

#[test]
#[ignore = "needs root, to mount disks"]
fn the_room_of_every_hundredth_file_can_be_written_again() {
    const LENGTH: usize = 256 << 10;
    let (pool, count) = filled_with_files(LENGTH);
    (0..count).step_by(100).for_each(|name| fs::remove_file(pool.at(name.to_string())).unwrap());
    put(pool.at("new"), 1, count / 100 * LENGTH * 9 / 10);
    assert_eq!(pool.status()["compacted_bytes"], 0);
}

#[test]
#[ignore = "needs root, to mount disks"]
fn overwriting_a_pool_that_is_nearly_full_costs_bounded_compaction() {
    const OVERWRITTEN: usize = 17 * MIB;
    let (pool, count) = filled_with_files(MIB);
    pool.sh("rm mnt/{0..3}");
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..OVERWRITTEN / (16 << 10) {
        let file = File::options().write(true).open(pool.at(rng.usize(4..count).to_string()));
        file.unwrap().write_all_at(&[2; 16 << 10], rng.u64(..64) << 14).unwrap();
    }
    let compacted = number(&pool.status()["compacted_bytes"]);
    assert!(compacted <= 10 * OVERWRITTEN, "{compacted} bytes were moved");
}

#[test]
#[ignore = "needs root, for a loop device"]
fn a_sync_that_is_retried_on_ext4_leaves_no_unwritten_extent() {
    // A thin volume: the image is sparse, and the filesystem under it runs out of room.
    let scratch = Scratch::new();
    scratch.mount_tmpfs("thin", 260);
    scratch.sh("truncate -s 256M thin/image; mkdir pool
        mkfs.ext4 -q -b 4096 -E nodiscard,lazy_itable_init=0,lazy_journal_init=0 thin/image
        fallocate -l 256M thin/image; mount -o loop thin/image pool; fstrim pool");
    let pool = Pool::local(scratch, "");
    pool.mount("");
    for (seed, length) in [(1, 1_000_000), (2, 300_001)] {
        let mut file = File::create(pool.at(seed.to_string())).unwrap();
        file.sync_all().unwrap();
        // The second time round, this reports the errors of the first.
        pool.run("sync -f pool");
        fill(&pool, "thin");
        let written = file.write_all(&seeded(seed, length));
        assert!(written.is_ok() && file.sync_all().is_err());
        pool.sh("rm thin/filler");
        eventually("the sync succeeds", || file.sync_all().is_ok());
        pool.wait_until_healthy();
    }
    pool.unmount();
    pool.sh("umount pool; mount -o loop thin/image pool");
    assert_eq!(pool.json("rackfs scrub pool --json")["bad_bytes"], 0);
    pool.mount("");
    check(pool.at("1"), 1, 1_000_000);
    check(pool.at("2"), 2, 300_001);
}
