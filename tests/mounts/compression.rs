//! Pools that compress.

use std::fs;

use crate::independent_reader::read_file;
use crate::support::*;

fn figure(pool: &Pool, name: &str) -> usize {
    pool.remount("");
    number(&pool.status()[name])
}

#[test]
fn it_is_turned_on_and_off_while_mounted_and_status_says_what_it_saves() {
    let (pool, text) = (Pool::mounted(""), compressible(1, 20 * MIB));
    fs::write(pool.at("before"), &text).unwrap();
    pool.sh("sync mnt/before; sed -i 's/^# compression/compression/' pool/rackfs.toml");
    eventually("the mount notices", || pool.status()["compresses"] == true);
    fs::write(pool.at("during"), &text).unwrap();
    put(pool.at("random"), 2, 10 * MIB);
    pool.sh("sed -i '/^compression/s/zstd/none/' pool/rackfs.toml");
    eventually("the mount notices", || pool.status()["compresses"] == false);
    pool.sh("sed -i '/^compression/s/none/lz4/' pool/rackfs.toml");
    eventually("a slip is logged", || pool.log().contains("the mount keeps its settings"));
    assert!(pool.sh("rackfs status mnt").contains("the next would fail"));
    pool.sh("sed -i '/^compression/s/lz4/none/; s/^# snapshots/snapshots/' pool/rackfs.toml");
    eventually("a remount is asked for", || pool.sh("rackfs status mnt").contains("mount again"));
    pool.sh("sed -i /^snapshots/d pool/rackfs.toml");
    fs::write(pool.at("after"), &text).unwrap();

    let saved = figure(&pool, "saved_bytes");
    assert!((12 * MIB..15 * MIB).contains(&saved), "{saved}");
    let data_bytes = figure(&pool, "stored_bytes") * 2 / 3;
    assert!(data_bytes.abs_diff(70 * MIB - saved) < MIB, "{data_bytes}");
    assert!(pool.sh("rackfs status pool").contains("off for new data; it saves 1"));
    assert!(read_file(&pool.path("pool"), "during") == text);
    nodes()[..3].iter().for_each(|node| pool.take_away(node));
    for name in ["before", "during", "after"] {
        assert!(read_afresh(pool.at(name)).unwrap() == text, "{name}");
    }
    check(pool.at("random"), 2, 10 * MIB);
}

#[test]
fn small_files_are_compressed_together_and_their_waste_is_reclaimed() {
    let pool = Pool::init("--compress");
    pool.mount("");
    pool.sh(r#"for copy in a b c d; do cp -r "$REPOSITORY/src" mnt/$copy; done"#);
    let stored = figure(&pool, "stored_bytes");
    assert!(stored * 2 / 3 < figure(&pool, "live_bytes") / 2, "{stored}");
    assert_eq!(figure(&pool, "reclaimable_bytes"), 0);
    pool.sh("rm -r mnt/[abc]");
    eventually("it is compacted", || number(&pool.status()["stored_bytes"]) < stored / 2);
    pool.sh(r#"diff -r "$REPOSITORY/src" mnt/d"#);
}

#[test]
#[ignore = "needs root"]
fn a_pool_takes_more_than_its_size_and_is_not_filled_by_turning_it_off() {
    let (pool, text) = (Pool::on_small_disks(|_| 8), compressible(1, MIB));
    pool.configure("compression = \"zstd\"");
    pool.mount("");
    let usable = number(&pool.status()["usable_bytes"]) / MIB;
    let files =
        (0..).take_while(|file| fs::write(pool.at(format!("{file}")), &text).is_ok()).count();
    assert!(files > 2 * usable, "{files} MiB in {usable}");
    pool.sh("sed -i 1d pool/rackfs.toml");
    pool.remount("");
    (0..files).step_by(2).for_each(|file| fs::remove_file(pool.at(format!("{file}"))).unwrap());
    put(pool.at("new"), 2, MIB);
    for file in (1..files).step_by(2) {
        assert!(read_afresh(pool.at(format!("{file}"))).unwrap() == text);
    }
}
