//! Pools that released versions stored. Each must go on opening, whole.

use std::fs::{self, File};

use crate::independent_reader::{Reader, read_file};
use crate::support::*;

/// Every format version.
const VERSIONS: [u16; 2] = [1, 2];
pub const FAMILIES: [&str; 4] = ["low-access", "optimal-update", "optimal-access", "scalar-rs"];

/// The regular files that `tests/fixtures/make.sh` leaves.
fn files() -> [(&'static str, Vec<u8>); 4] {
    let mut numbers: Vec<u8> = (1..=2000).flat_map(|n| format!("{n}\n").into_bytes()).collect();
    numbers[5000..5011].copy_from_slice(b"overwritten");
    let sparse = [&[0; 70_000][..], b"end"].concat();
    let wide = b"0123456789\n".repeat(120_000);
    [("numbers", numbers), ("sparse", sparse), ("tail", b"synced\n".into()), ("wide", wide)]
}

#[track_caller]
pub fn check_contents(pool: &Pool) {
    for (name, bytes) in files() {
        assert!(fs::read(pool.at(name)).unwrap() == bytes, "{name} has wrong bytes");
    }
    let facts = pool.sh("
        cd mnt; TZ=UTC stat -c '%a %h %y' directory/hard; readlink directory/soft
        ls -b --file-type . directory | tr '\\n' ' '");
    let expected = "664 2 2001-02-03 04:05:06.123456789 +0000\n../numbers\n\
                    .: directory/ numbers sparse tail wide  directory: caf\\351| hard soft@ ";
    assert_eq!(facts, expected);
    assert_eq!(xattr(&File::open(pool.at("numbers")).unwrap(), c"user.note").unwrap(), b"kept");
}

/// Reads it without as many nodes as it can lose, and has them rebuilt byte for byte.
fn degrade_and_verify(pool: &Pool, flags: &str) {
    let status = pool.status();
    assert_eq!(status["state"], "healthy");
    let nodes = status["nodes"].as_array().unwrap().iter();
    let nodes: Vec<_> = nodes.map(|node| node["name"].as_str().unwrap()).collect();
    let parity = number(&status["tolerates_nodes"]);
    for lost in [&nodes[..1], &nodes[nodes.len() - parity..], &nodes[..parity]] {
        let before: Vec<_> = lost.iter().map(|node| pool.fingerprint(node)).collect();
        lost.iter().for_each(|node| pool.wipe(node));
        pool.mount(&format!("-o ro {flags}"));
        check_contents(pool);
        pool.unmount();
        pool.sh("rackfs heal pool");
        for (node, before) in lost.iter().zip(before) {
            let after = pool.fingerprint(node);
            let is_back = |(name, shard)| after.get(name) == Some(shard);
            assert!(!before.is_empty() && before.iter().all(is_back), "{node} has other shards");
        }
    }
    assert_eq!(pool.json("rackfs scrub pool --json")["bad_bytes"], 0);
    pool.mount(flags);
    put(pool.at("new"), 1, 100_000);
    pool.remount(flags);
    check(pool.at("new"), 1, 100_000);
    fs::remove_file(pool.at("new")).unwrap();
    check_contents(pool);
}

#[test]
fn a_stored_pool_of_each_family_opens_degrades_and_verifies() {
    for version in VERSIONS {
        FAMILIES.iter().for_each(|family| degrade_and_verify(&Pool::fixture(version, family), ""));
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_stored_database_does_too() {
    for version in VERSIONS {
        let (database, pool) = (Postgres::start(), Pool::fixture(version, "postgres"));
        pool.use_database(&database);
        degrade_and_verify(&pool, "");
    }
}

#[test]
fn the_format_page_is_enough_to_read_a_pool() {
    for (version, family) in
        VERSIONS.into_iter().flat_map(|one| FAMILIES.map(|family| (one, family)))
    {
        let pool = Pool::fixture(version, family);
        for (name, bytes) in files() {
            assert!(read_file(&pool.path("pool"), name) == bytes, "{name} of {family}");
        }
    }
}

#[test]
fn a_stored_pool_that_has_grown_and_has_every_layer_does_both() {
    let (pool, [.., (_, wide)]) = (Pool::fixture(2, "layered"), files());
    let directory = pool.path("pool");
    let reader = Reader::open(&directory, Some(b"a fixture"));
    assert!(files().iter().all(|(name, bytes)| reader.read(None, name) == *bytes));
    assert!(reader.read(Some("before"), "clone") == wide);
    degrade_and_verify(&pool, KEY);
    assert!(fs::read(pool.at(".snapshots/before/clone")).unwrap() == wide);
}

/// Sets the version at `offset` to 3, and repairs the checksum that ends `bytes`.
fn advance_version(bytes: &mut [u8], offset: usize) {
    let (covered, stored) = bytes.split_last_chunk_mut().unwrap();
    let salt = u32::from_le_bytes(*stored) ^ crc_fast::crc32_iscsi(covered);
    covered[offset] = 3;
    *stored = (crc_fast::crc32_iscsi(covered) ^ salt).to_le_bytes();
}

#[test]
fn a_newer_format_is_refused_by_name() {
    for (file, named) in [("../label", "a node"), ("epoch", "a node"), ("journal", "the journal")] {
        let pool = Pool::fixture(1, "low-access");
        for path in nodes().iter().map(|node| pool.inner_directory(node).join(file)) {
            let mut bytes = fs::read(&path).unwrap();
            if file == "journal" {
                let first_frame = 30 + u32::from_le_bytes(*bytes.first_chunk().unwrap()) as usize;
                bytes.truncate(first_frame);
            }
            advance_version(&mut bytes, if file == "journal" { 4 } else { 6 });
            fs::write(path, bytes).unwrap();
        }
        for command in ["mount pool mnt", "status pool", "heal pool"] {
            let line = pool.refusal(&format!("rackfs {command}"));
            assert!(line.contains(named) && line.contains("has format version 3"), "{line}");
        }
    }

    let pool = Pool::fixture(1, "low-access");
    pool.sh(r#"echo '{"format_version":3,"through_log":0,"totals":{}}' >pool/repairs.totals.json"#);
    assert!(pool.refusal("rackfs stats pool").contains("totals.json has format version 3"));
    pool.sh("sed -i 's/^format_version = 1/format_version = 3\\nnew_key = 1/' pool/rackfs.toml");
    assert!(pool.refusal("rackfs mount pool mnt").contains("the config has format version 3"));
}
