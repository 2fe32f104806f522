//! Any `parity` nodes can go. With more gone there are errors, and never wrong bytes.

use std::fs;

use crate::support::*;

/// Each rack with one more node, a node of each rack, and some seeded sets.
fn sets_of_four() -> Vec<Vec<String>> {
    let mut sets: Vec<Vec<usize>> = vec![vec![0, 4, 8, 9]];
    sets.extend((0..4).map(|rack| (0..4).map(|index| (3 * rack + index) % 12).collect()));
    sets.extend((0..3).map(|seed| fastrand::Rng::with_seed(seed).choose_multiple(0..12, 4)));
    let name = |set: Vec<usize>| set.into_iter().map(|index| nodes()[index].clone()).collect();
    sets.into_iter().map(name).collect()
}

#[test]
fn any_four_nodes_can_go_while_mounted() {
    let pool = Pool::with_sample();
    pool.mount("--heal off");
    for set in sets_of_four() {
        set.iter().for_each(|node| pool.wipe(node));
        pool.check_sample();
        pool.sh("rackfs heal pool");
    }
}

#[test]
fn any_four_nodes_can_go_while_unmounted() {
    let pool = Pool::with_sample();
    for set in sets_of_four() {
        set.iter().for_each(|node| pool.wipe(node));
        pool.mount("--heal off");
        pool.check_sample();
        pool.unmount();
        pool.sh("rackfs heal pool");
    }
}

#[test]
fn empty_a_node_heal_then_lose_parity_other_nodes() {
    for is_mounted in [true, false] {
        let pool = Pool::with_sample();
        if is_mounted {
            pool.mount("--heal read");
        }
        pool.sh("rm -r pool/rack0/node1/*");
        assert_eq!(pool.run("rackfs status pool").code, Some(3));
        pool.sh("rackfs heal pool; rackfs status pool");
        nodes()[8..].iter().for_each(|node| pool.take_away(node));
        if !is_mounted {
            pool.mount("");
        }
        pool.check_sample();
    }
}

#[test]
fn lose_more_than_parity_nodes_then_ls_cat_and_rm() {
    let pool = Pool::with_sample();
    pool.mount("");
    let listing = pool.sh("ls -lR mnt");
    let lists_all_and_reads_nothing_lost = || {
        assert_eq!(pool.sh("ls -lR mnt"), listing);
        let read = read_afresh(pool.at(format!("sample/{}", 9 * MIB)));
        assert_eq!(errno(read), libc::EIO);
        assert_eq!(pool.run("rackfs status pool").code, Some(4));
    };
    nodes()[..5].iter().for_each(|node| pool.take_away(node));
    lists_all_and_reads_nothing_lost();
    assert!(pool.run("touch mnt/new && sync mnt").code != Some(0));

    // The nodes come back blank, so the pool takes writes again.
    pool.sh("umount -l mnt || fusermount3 -uz mnt");
    eventually("the daemon has ended", || pool.run("ls pool/control-*").code != Some(0));
    nodes()[..5].iter().for_each(|node| fs::remove_file(pool.node(node)).unwrap());
    pool.mount("");
    lists_all_and_reads_nothing_lost();
    let damaged = pool.json("rackfs scrub pool --json")["damaged_files"].to_string();
    assert!(damaged.contains(&format!("sample/{}", 9 * MIB)), "{damaged}");
    pool.sh("rm -r mnt/sample");
    pool.wait_until_healthy();
}

#[test]
fn writes_stop_below_the_quorum_and_resume_by_themselves() {
    let pool = Pool::with_sample();
    pool.mount("");
    nodes()[..3].iter().for_each(|node| pool.take_away(node));
    put(pool.at("degraded"), 1, MIB);
    pool.take_away("rack3/node0");
    assert_ne!(pool.run("echo refused >mnt/file && sync mnt/file").code, Some(0));
    pool.check_sample();
    check(pool.at("degraded"), 1, MIB);
    pool.bring_back("rack3/node0");
    eventually("writes work", || pool.run("echo taken >mnt/file && sync mnt/file").code == Some(0));
    pool.remount("");
    assert_eq!(pool.sh("cat mnt/file"), "taken\n");
}
