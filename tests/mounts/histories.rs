//! Disks that come from a copy of the pool, or from what a restore left behind.

use std::fs;

use nix::sys::signal::Signal;

use crate::support::*;

const STRAY: &str = "rack1/node1";

#[track_caller]
fn assert_named_as_stranger(pool: &Pool, node: &str) {
    eventually("the disk is recognised", || pool.state_of(node) == "foreign");
    let status = pool.run("rackfs status pool");
    assert!(status.code == Some(3) && status.stdout.contains("another history"), "{status:?}");
}

/// Mounts the pool `name` so many times, and writes a file of zeros each time.
fn use_pool(pool: &Pool, name: &str, times: usize) {
    for time in 0..times {
        pool.with_mounted(name, "", &format!("head -c 2M /dev/zero >{name}.mnt/zeros{time}"));
    }
}

#[test]
fn disks_of_a_copy_are_named_and_left_alone_whichever_was_used_more() {
    for (own_mounts, copys_mounts, strays) in [(0, 3, 4), (1, 1, 1), (3, 1, 2)] {
        let pool = Pool::with_sample();
        pool.copy_to("copy");
        use_pool(&pool, "copy", copys_mounts);
        for time in 0..own_mounts {
            pool.mount("");
            put(pool.at(format!("own{time}")), time, 2 * MIB);
            pool.unmount();
        }
        let strays = &nodes()[12 - strays..];
        strays.iter().for_each(|node| pool.swap_in(node, &format!("copy/{node}")));
        let contents = || pool.listing(&format!("pool/{}", strays.join(" pool/")));
        let before = contents();

        pool.mount("");
        assert_named_as_stranger(&pool, &strays[0]);
        assert!(!pool.sh("ls mnt").contains("zeros"));
        (0..own_mounts).for_each(|time| check(pool.at(format!("own{time}")), time, 2 * MIB));
        assert_eq!(pool.run("rackfs scrub pool").code, Some(3));
        pool.unmount();
        assert_eq!(contents(), before);

        strays.iter().for_each(|node| pool.swap_in(node, &format!("copy/{node}")));
        pool.mount("");
        pool.check_sample();
        pool.wait_until_healthy();
    }
}

#[test]
fn replace_takes_in_a_disk_that_a_restore_left_behind() {
    let pool = Pool::with_sample();
    pool.copy_to("backup");
    pool.mount("");
    put(pool.at("abandoned"), 1, 9 * MIB);
    pool.unmount();
    pool.take_away(STRAY);
    let others = nodes().into_iter().filter(|node| node != STRAY);
    others.for_each(|node| pool.swap_in(&node, &format!("backup/{node}")));

    // The same epoch again, and so the same segment id.
    pool.mount("");
    put(pool.at("new"), 2, 9 * MIB);
    pool.bring_back(STRAY);
    assert_named_as_stranger(&pool, STRAY);
    let kept = pool.fingerprint(STRAY);
    pool.sh(&format!("rackfs replace pool {STRAY}"));
    let now = pool.fingerprint(STRAY);
    assert!(kept.iter().all(|(name, shard)| now.get(name) == Some(shard)), "a shard was changed");
    assert!(number(&pool.status()["unclaimed_bytes"]) > MIB);

    pool.unmount();
    nodes()[8..].iter().for_each(|node| pool.take_away(node));
    pool.mount("");
    check(pool.at("new"), 2, 9 * MIB);
    assert!(!pool.at("abandoned").exists());
}

#[test]
fn one_disk_that_was_not_restored_does_not_outvote_a_snapshot_of_a_running_pool() {
    let pool = Pool::local(Scratch::new(), "");
    pool.mount("");
    put(pool.at("file"), 1, MIB);
    signal(pool.daemon(), Signal::SIGSTOP);
    pool.copy_to("snapshot");
    signal(pool.daemon(), Signal::SIGCONT);
    put(pool.at("file"), 2, MIB);
    pool.kill(Signal::SIGKILL);
    nodes()[1..].iter().for_each(|node| pool.swap_in(node, &format!("snapshot/{node}")));
    pool.mount("");
    check(pool.at("file"), 1, MIB);
}

#[test]
fn half_the_disks_of_each_are_refused() {
    let pool = Pool::with_sample();
    pool.copy_to("copy");
    use_pool(&pool, "copy", 1);
    use_pool(&pool, "pool", 1);
    nodes()[6..].iter().for_each(|node| pool.swap_in(node, &format!("copy/{node}")));
    assert!(pool.refusal("rackfs mount pool mnt").contains("different histories"));
    assert_eq!(pool.run("rackfs status pool").code, Some(4));
}

#[test]
fn recover_goes_by_most_labels_and_not_by_a_copys_newer_one() {
    let pool = Pool::local(Scratch::new(), "").filled();
    pool.copy_to("copy");
    pool.sh("sed -i '1i write_quorum = 12' copy/rackfs.toml");
    use_pool(&pool, "copy", 1);
    pool.swap_in(STRAY, &format!("copy/{STRAY}"));
    pool.sh("mv pool/rackfs.toml lost; rackfs recover pool; cmp lost pool/rackfs.toml");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_copy_needs_a_database_of_its_own_and_its_disks_are_then_named() {
    let cluster = Cluster::new();
    let (database, own) = (&cluster.database, cluster.database.url.clone() + "_copy");
    cluster.copy_to("copy");
    let dump = cluster.dump(database);
    cluster.mount("");
    put(cluster.at("file"), 1, 2 * MIB);
    cluster.unmount();
    for command in ["mount copy copy.mnt", "scrub copy", "metadata move copy journal"] {
        cluster.assert_refused_with(database, &format!("rackfs {command}"), "a copy or a backup");
    }

    cluster.sh(&format!(
        "psql -Xq {} -c 'CREATE DATABASE rackfs_copy'
        sed -i 's|^metadata = .*|metadata = \"{own}\"|' copy/rackfs.toml",
        database.url
    ));
    cluster.load(&own, &dump);
    use_pool(&cluster, "copy", 2);
    // The original's nodes, with the copy's database.
    cluster.second_config("mixed");
    cluster.sh("sed -i '/^metadata/s|/rackfs\"|/rackfs_copy\"|' mixed/rackfs.toml");
    assert!(cluster.refusal("rackfs heal mixed").contains("name that one in rackfs.toml"));

    cluster.mount("");
    cluster.swap_in(STRAY, &format!("copy/{STRAY}"));
    assert_named_as_stranger(&cluster, STRAY);
    cluster.sh(&format!("rackfs replace pool {STRAY}; rackfs scrub pool"));
    check(cluster.at("file"), 1, 2 * MIB);
    let label = fs::read(cluster.node("rack0/node0/label")).unwrap();
    assert!(!label.escape_ascii().to_string().contains("rackfs_copy"));
}
