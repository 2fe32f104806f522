//! What data costs on the disks, and how the space comes back.

use std::fs::{self, File};
use std::io::{self, Read, Write};

use nix::sys::statvfs::statvfs;

use crate::support::*;

fn write_small_files(pool: &Pool, count: u64, length: usize) {
    (0..count).for_each(|n| fs::write(pool.at(n.to_string()), seeded(n, length)).unwrap());
}

/// The total and the available bytes, as `df` shows them.
fn df(pool: &Pool) -> (usize, usize) {
    let stats = statvfs(&pool.at("")).unwrap();
    let bytes = |blocks| (blocks * stats.fragment_size()) as usize;
    (bytes(stats.blocks()), bytes(stats.blocks_available()))
}

#[test]
fn large_files_take_at_most_1_55_times_their_size() {
    let pool = Pool::mounted("");
    put(pool.at("file"), 1, 100_000_000);
    pool.unmount();
    let ratio = pool.disk_bytes() as f64 / 1e8;
    println!("{ratio:.3} times");
    assert!((1.5..=1.55).contains(&ratio), "{ratio}");
}

#[test]
fn ten_thousand_small_files_take_at_most_2_5_times_their_size() {
    let pool = Pool::mounted("");
    write_small_files(&pool, 10_000, 4096);
    pool.unmount();
    let ratio = pool.disk_bytes() as f64 / (10_000.0 * 4096.0);
    println!("{ratio:.3} times");
    assert!((1.5..=2.5).contains(&ratio), "{ratio}");
}

#[test]
fn usage_falls_after_three_of_every_four_files_are_deleted() {
    let (pool, length) = (Pool::mounted(""), 64 << 10);
    write_small_files(&pool, 1000, length);
    pool.sh("sync mnt");
    let (kept, deleted): (Vec<u64>, Vec<u64>) = (0..1000).partition(|n| n % 4 == 0);
    deleted.iter().for_each(|n| fs::remove_file(pool.at(n.to_string())).unwrap());
    eventually("usage is twice the live bytes", || pool.disk_bytes() <= 2 * kept.len() * length);
    pool.remount("");
    kept.iter().for_each(|&n| check(pool.at(n.to_string()), n, length));
}

#[test]
#[ignore = "needs root, to mount disks"]
fn fill_small_unequal_disks_to_enospc_then_read_delete_and_write() {
    let (pool, length) = (Pool::on_small_disks(|index| 64 + 8 * (index % 5)), 4 * MIB);
    pool.mount("");
    let (_, free_at_first) = df(&pool);
    let write = |seed: u64| -> io::Result<()> {
        let mut file = File::create(pool.at(seed.to_string()))?;
        file.write_all(&seeded(seed, length))?;
        file.sync_all()
    };
    let (synced, error) = (0..200).find_map(|seed| Some((seed, write(seed).err()?))).unwrap();
    assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
    assert!(synced as usize * length >= 8 * 64 * MIB * 85 / 100, "only {synced} files fit");
    pool.sh("rackfs status pool");

    pool.remount("");
    (0..synced).for_each(|seed| check(pool.at(seed.to_string()), seed, length));
    (0..synced).step_by(2).for_each(|seed| fs::remove_file(pool.at(seed.to_string())).unwrap());
    (0..synced / 4).for_each(|seed| write(1000 + seed).unwrap());
    (1..synced).step_by(2).for_each(|seed| check(pool.at(seed.to_string()), seed, length));
    pool.sh("rm mnt/*");
    eventually("the space is back", || df(&pool).1 >= free_at_first * 99 / 100);
}

#[test]
fn rewrite_one_file_100_times() {
    let pool = Pool::mounted("");
    (0..100).for_each(|seed| put(pool.at("file"), seed, 2 * MIB));
    eventually("usage has converged", || pool.disk_bytes() <= 2 * 2 * MIB);
    check(pool.at("file"), 99, 2 * MIB);
}

#[test]
#[ignore = "needs root, to mount disks"]
fn write_and_delete_in_a_loop_at_60_percent_full() {
    let pool = Pool::on_small_disks(|_| 16);
    pool.mount("");
    let mut seeds: Vec<u64> = (0..df(&pool).0 * 6 / 10 / MIB).map(|seed| seed as u64).collect();
    seeds.iter().for_each(|&seed| put(pool.at(seed.to_string()), seed, MIB));
    let mut rng = fastrand::Rng::with_seed(1);
    for seed in 1000..1300 {
        let victim = rng.usize(..seeds.len());
        fs::remove_file(pool.at(seeds[victim].to_string())).unwrap();
        put(pool.at(seed.to_string()), seed, MIB);
        seeds[victim] = seed;
    }
    eventually("usage has converged", || pool.disk_bytes() <= 2 * seeds.len() * MIB);
    seeds.iter().for_each(|&seed| check(pool.at(seed.to_string()), seed, MIB));
}

#[test]
fn compact_and_scrub_while_a_slow_writer_and_an_unlinked_reader_are_open() {
    let (pool, written) = (Pool::mounted(""), seeded(1, 200_000));
    let mut writer = File::create(pool.at("slow")).unwrap();
    writer.write_all(&written[..100_000]).unwrap();
    put(pool.at("unlinked"), 2, MIB);
    put(pool.at("waste"), 3, 16 * MIB);
    let mut reader = File::open(pool.at("unlinked")).unwrap();
    pool.sh("rm mnt/unlinked mnt/waste");
    eventually("their segment is compacted", || pool.disk_bytes() < 4 * MIB);
    writer.write_all(&written[100_000..150_000]).unwrap();
    pool.sh("rackfs scrub pool");
    writer.write_all(&written[150_000..]).unwrap();

    let mut read = Vec::new();
    reader.read_to_end(&mut read).unwrap();
    assert!(read == seeded(2, MIB));
    drop((reader, writer));
    pool.remount("");
    check(pool.at("slow"), 1, 200_000);
    assert_eq!(pool.status()["live_bytes"], 200_000);
}

#[test]
#[ignore = "needs root, to mount disks"]
fn df_with_all_nodes_on_one_filesystem() {
    let scratch = Scratch::new();
    scratch.mount_tmpfs("pool", 300);
    let pool = Pool::init_in(scratch, "");
    pool.mount("");
    let (total, free) = df(&pool);
    assert_eq!(total, 200 * MIB);
    assert!((170 * MIB..total).contains(&free), "{free}");
    put(pool.at("file"), 1, 50 * MIB);
    // Small disks have small segments, with more padding. Counting parity would make it 75.
    eventually("df counts the file once", || (50 * MIB..62 * MIB).contains(&(free - df(&pool).1)));
}
