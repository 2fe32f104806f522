//! Damage that only a look at single blocks, digests or every copy can make sense of.

use std::fs;
use std::path::PathBuf;

use serde_json::json;

use crate::support::*;

const BLOCK_BYTES: u64 = 4096;

/// An unmounted pool with a file in each data chunk of one stripe, and those chunks' shards.
fn one_stripe() -> (Pool, Vec<PathBuf>) {
    let pool = Pool::mounted("");
    fs::write(pool.path("all"), seeded(1, 8 * MIB)).unwrap();
    pool.sh("split -d -a1 -b1M all mnt/");
    pool.unmount();
    let shard_of = |chunk: &[u8]| {
        let mut shards = nodes().into_iter().flat_map(|node| pool.shards(&node));
        shards.find(|path| fs::read(path).unwrap().starts_with(chunk)).unwrap()
    };
    let shards = seeded(1, 8 * MIB).chunks(MIB).map(shard_of).collect();
    (pool, shards)
}

#[test]
fn rot_in_every_data_chunk_is_read_around_and_then_repaired() {
    let (pool, shards) = one_stripe();
    let fingerprints = || Vec::from_iter(nodes().iter().map(|node| pool.fingerprint(node)));
    let before = fingerprints();
    for (shard, column) in shards.iter().zip(0..) {
        flip(shard, column * BLOCK_BYTES);
        flip(shard, MIB as u64 + 4 * (8 + column));
    }
    pool.mount("--heal off");
    pool.sh("cat mnt/? | cmp - all");
    assert_eq!(pool.status()["state"], "degraded");
    let report = pool.json("rackfs scrub pool --json");
    assert!(report["state"] == "healthy" && report["repaired_bytes"] == 8 * MIB, "{report}");
    assert_eq!(fingerprints(), before);
}

#[test]
fn a_lost_column_names_only_its_files_and_the_rest_is_repaired() {
    let (pool, shards) = one_stripe();
    shards[..5].iter().for_each(|shard| flip(shard, 0));
    flip(&shards[5], BLOCK_BYTES);
    let report = pool.json("rackfs scrub pool --json");
    assert_eq!(report["damaged_files"], json!(["/0", "/1", "/2", "/3", "/4"]));
    assert_eq!(report["repaired_bytes"], MIB);
    pool.mount("");
    pool.sh("cat mnt/[567] | cmp - all 0 5M; cmp -i 4096 -n 1044480 mnt/0 all");
    assert_eq!(errno(read_afresh(pool.at("0"))), libc::EIO);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_databases_backup_is_repaired_under_a_running_mount() {
    let database = Postgres::start();
    let pool = Pool::init(&format!("--metadata {}", database.url));
    pool.mount("--heal read");
    put(pool.at("before"), 1, MIB);
    pool.sh("rackfs metadata backup pool");
    let [rotten, gone] =
        ["rack0/node1", "rack2/node0"].map(|node| pool.inner_directory(node).join("journal"));
    let sound = fs::read(&rotten).unwrap();
    flip(&rotten, 40);
    fs::remove_file(&gone).unwrap();
    let report = pool.json("rackfs scrub pool --json");
    assert_eq!(report["bad_journal_copies"], json!(["rack0/node1", "rack2/node0"]));
    assert!([rotten, gone].iter().all(|copy| fs::read(copy).unwrap() == sound));
    put(pool.at("after"), 2, MIB);
}
