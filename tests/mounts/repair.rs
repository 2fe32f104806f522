//! A deleted node comes back at the inter-rack bound.

use std::fs::{self, File};
use std::io::Write;

use serde_json::json;

use crate::support::*;

#[test]
#[ignore = "needs 3 GiB of disk"]
fn a_tree_and_a_gibibyte_read_back_at_once_after_a_node_is_deleted() {
    let pool = Pool::init_in(Scratch::on_disk(), "");
    pool.make_tree();
    let mut large = File::create(pool.path("tree/large")).unwrap();
    (0..1024).for_each(|seed| large.write_all(&seeded(seed, MIB)).unwrap());
    pool.mount("--heal read");
    pool.sh("cp -a tree mnt/; sync mnt");
    pool.wipe("rack2/node1");
    pool.sh("diff -r tree mnt/tree");

    let stats = pool.stats();
    assert!(number(&stats["written_back_bytes"]) >= 1024 * MIB / 8, "{stats}");
    assert_eq!(per_repaired_byte(&stats, "inter_rack_bytes"), 1.5);
    assert_eq!(per_repaired_byte(&stats, "reed_solomon_bytes"), 6.0);
    pool.wait_until_healthy();
}

#[test]
fn reading_refills_any_node_with_the_same_bytes() {
    let pool = Pool::with_sample();
    pool.mount("--heal read");
    for node in nodes() {
        let before = pool.fingerprint(&node);
        pool.wipe(&node);
        pool.check_sample();
        assert_eq!(pool.fingerprint(&node), before, "{node}");
    }
    assert_eq!(per_repaired_byte(&pool.stats(), "inter_rack_bytes"), 1.5);
}

#[test]
fn heal_read_repairs_only_what_is_read() {
    let pool = Pool::mounted("--heal read");
    put(pool.at("read"), 1, 8 * MIB);
    pool.remount("--heal read");
    put(pool.at("unread"), 2, 16 * MIB);
    pool.wipe("rack0/node0");
    check(pool.at("read"), 1, 8 * MIB);
    pool.unmount();
    assert_eq!(pool.stats()["written_back_bytes"], MIB);
    assert_eq!(pool.status()["missing_bytes"], 2 * MIB);
}

#[test]
fn heal_background_refills_a_node_unasked() {
    let pool = Pool::with_sample();
    let before = pool.fingerprint("rack3/node2");
    pool.mount("");
    pool.wipe("rack3/node2");
    eventually("the node is full again", || pool.fingerprint("rack3/node2") == before);
    assert_eq!(per_repaired_byte(&pool.stats(), "inter_rack_bytes"), 1.5);
}

#[test]
fn heal_off_decodes_and_writes_nothing_back() {
    let pool = Pool::with_sample();
    pool.mount("--heal off");
    // One from each rack, so that some hold data, whichever way the roles have turned.
    let lost = ["rack0/node0", "rack1/node0", "rack2/node0"];
    lost.iter().for_each(|node| pool.wipe(node));
    pool.check_sample();
    pool.unmount();
    assert!(lost.iter().all(|node| !pool.node(node).exists()));
    let stats = pool.stats();
    assert!(number(&stats["repaired_bytes"]) > 0 && stats["written_back_bytes"] == 0, "{stats}");
}

#[test]
fn a_run_of_repairs_is_logged_for_programs_and_for_people() {
    let pool = Pool::mounted("--heal read");
    put(pool.at("file"), 1, 32 * MIB);
    pool.wipe("rack1/node2");
    pool.sh("rackfs heal pool");
    pool.unmount();

    let lines = pool.repairs();
    for line in &lines {
        let described = ["node", "cause", "scheme", "helper_racks"].map(|name| &line[name]);
        assert_eq!(json!(described), json!(["rack1/node2", "missing", "optimal", [0, 2, 3]]));
        line["time"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap();
        assert!(line["seconds"].as_f64().unwrap() > 0.0);
    }
    let stats = pool.stats();
    for (name, mebibytes) in [
        ("repaired_bytes", 4),
        ("inter_rack_bytes", 6),
        ("disk_read_bytes", 26),
        ("bound_bytes", 6),
        ("reed_solomon_bytes", 24),
    ] {
        assert_eq!(stats[name], mebibytes * MIB, "{name}");
        assert_eq!(lines.iter().map(|line| number(&line[name])).sum::<usize>(), mebibytes * MIB);
    }
    assert!(number(&stats["intra_rack_bytes"]) > 0);
    assert_eq!(pool.log().matches("1.50 a byte").count(), lines.len());
    pool.sh(
        "rackfs stats pool >text; grep 'crossed racks.* 1.50' text; grep 'Solomon.* 6.00' text",
    );
}

/// `bound` is d / (d - k + 1), for d helper racks and k whole racks of data.
#[track_caller]
fn repairs_at(bound: f64, shape: &str, lost: &[&str]) {
    let pool = Pool::init(shape).filled();
    let fingerprints = || lost.iter().map(|node| pool.fingerprint(node)).collect::<Vec<_>>();
    let before = fingerprints();
    pool.mount("--heal read");
    lost.iter().for_each(|node| pool.wipe(node));
    pool.check_sample();
    assert_eq!(fingerprints(), before, "{shape}");
    let counted = per_repaired_byte(&pool.stats(), "inter_rack_bytes");
    assert!((counted - bound).abs() < 1e-9, "{shape}: {counted} crossed racks, not {bound}");
}

fn repairs_every_shape_at_its_bound(code: &str) {
    for (bound, shape) in [
        (1.5, "--racks 4 --nodes-per-rack 3"),
        (4.0 / 3.0, "--racks 5 --nodes-per-rack 3 --parity 7"),
        (1.5, "--racks 4 --nodes-per-rack 2"),
        (1.5, "--racks 4 --nodes-per-rack 4"),
        (1.5, "--racks 4 --nodes-per-rack 6"),
        (2.5, "--racks 6 --nodes-per-rack 1"),
    ] {
        repairs_at(bound, &format!("--code {code} {shape}"), &["rack1/node0"]);
    }
}

#[test]
fn low_access_repairs_at_its_bound() {
    repairs_every_shape_at_its_bound("low-access");
}

#[test]
fn optimal_update_repairs_at_its_bound() {
    repairs_every_shape_at_its_bound("optimal-update");
}

#[test]
fn optimal_access_repairs_at_its_bound() {
    repairs_at(2.5, "--code optimal-access --racks 6 --nodes-per-rack 1", &["rack4/node0"]);
}

#[test]
fn scalar_rs_repairs_at_its_bound() {
    repairs_at(1.0, "--code scalar-rs --racks 3 --nodes-per-rack 3", &["rack2/node1"]);
}

#[test]
fn optimal_update_repairs_two_nodes_of_a_rack_at_the_bound() {
    repairs_at(1.5, "--code optimal-update --parity 5", &["rack1/node0", "rack1/node2"]);
}

#[test]
#[ignore = "needs target/ on a block device"]
fn a_cold_rebuild_reads_at_most_seven_bytes_for_each() {
    let pool = Pool::local(Scratch::on_disk(), "");
    pool.mount("--heal read");
    put(pool.at("file"), 1, 64 * MIB);
    pool.remount("--heal read");
    for node in ["rack0/node0", "rack1/node1", "rack2/node2", "rack3/node0"] {
        fs::remove_file(&pool.shards(node)[0]).unwrap();
        pool.evict_shards();
        let before = pool.bytes_read_from_disks();
        pool.sh("rackfs heal pool");
        let ratio = (pool.bytes_read_from_disks() - before) as f64 / (8 * MIB) as f64;
        println!("{node}: {ratio:.3} bytes read for each");
        assert!((6.5..=7.0).contains(&ratio), "{node}: {ratio}");
    }
}
