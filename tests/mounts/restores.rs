//! Metadata that is old, damaged or restored. Whatever is done on it, the right metadata must give
//! every file again.

use std::fs::{self, File};

use nix::sys::signal::Signal;

use crate::support::*;

const LENGTH: usize = 3 * MIB;

fn shard_count(pool: &Pool) -> usize {
    pool.shards("rack0/node0").len()
}

/// Works on old metadata, which `save` takes while a segment is open, and then on the right one.
fn use_old_metadata<T>(pool: &Pool, save: impl Fn(&str) -> T, put_back: impl Fn(&T)) {
    pool.mount("");
    put(pool.at("closed"), 1, LENGTH);
    pool.remount("");
    put(pool.at("early"), 2, LENGTH);
    let old = save("old");
    put(pool.at("late"), 3, LENGTH);
    pool.remount("");
    put(pool.at("latest"), 4, LENGTH);
    pool.unmount();
    let right = save("right");

    put_back(&old);
    assert!(pool.status()["history"].as_str().unwrap().contains("older than the nodes"));
    pool.mount("");
    assert_eq!(pool.sh("ls mnt"), "closed\nearly\n");
    put(pool.at("astray"), 5, LENGTH);
    pool.sh("rackfs scrub pool; rm mnt/closed mnt/early");
    // On all nodes together, each of the four files takes one and a half times its size.
    eventually("all four are set aside", || {
        let status = pool.status();
        status["reclaimable_bytes"] == 0 && number(&status["unclaimed_bytes"]) >= 6 * LENGTH
    });
    pool.remount("");
    pool.sh("rackfs heal pool");
    pool.unmount();
    assert!(pool.log().contains("put the right metadata back"));

    put_back(&right);
    pool.mount("");
    for (name, seed) in [("closed", 1), ("early", 2), ("late", 3), ("latest", 4)] {
        check(pool.at(name), seed, LENGTH);
    }
    assert_eq!(pool.json("rackfs scrub pool --json")["bad_bytes"], 0);
}

#[test]
fn old_journals_cost_nothing_once_the_right_ones_are_back() {
    let pool = Pool::init("");
    let save = |name: &str| {
        pool.sh(&format!("mkdir {name}; cp --parents pool/rack?/*/*/journal {name}"));
        name.to_owned()
    };
    use_old_metadata(&pool, save, |name| drop(pool.sh(&format!("cp -r {name}/pool ."))));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn nor_does_an_old_dump() {
    let cluster = Cluster::new();
    let put_back = |dump: &String| {
        cluster.load(&cluster.database.url, dump);
        // Spares the wait for the lease of the mount that the dump caught.
        cluster.sh(&format!("psql -Xq {} -c 'DELETE FROM rackfs.leases'", cluster.database.url));
    };
    use_old_metadata(&cluster, |_| cluster.dump(&cluster.database), put_back);
}

#[test]
fn what_a_crash_left_is_counted_and_goes_only_when_its_time_is_up() {
    let pool = Pool::with_sample();
    let (shard, before) = (pool.shards("rack0/node0").remove(0), shard_count(&pool));
    let stray = shard.with_file_name("0000000100000000-00000000000000aa.shard");
    let length = fs::copy(&shard, &stray).unwrap();
    assert_eq!(pool.status()["unclaimed_bytes"], length);
    pool.sh("rackfs scrub pool; rackfs heal pool");
    assert!(stray.exists() && pool.sh("rackfs status pool").contains("unclaimed"));

    pool.configure("keep_unclaimed_days = 0");
    pool.sh("rackfs heal pool");
    assert_eq!((shard_count(&pool), &pool.status()["unclaimed_bytes"]), (before, &0.into()));
    pool.mount("");
    pool.check_sample();
}

#[test]
fn a_node_that_missed_a_deletion_carries_it_out_when_it_returns() {
    let pool = Pool::with_sample();
    pool.take_away("rack0/node0");
    pool.mount("");
    pool.sh("rm -r mnt/sample");
    eventually("the others have deleted theirs", || pool.shards("rack0/node1").is_empty());
    pool.sh("sync mnt");
    pool.kill(Signal::SIGKILL);
    pool.bring_back("rack0/node0");
    assert!(shard_count(&pool) > 0 && pool.status()["unclaimed_bytes"] == 0);
    pool.mount("");
    eventually("it has too", || shard_count(&pool) == 0);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_database_without_a_root_is_refused_and_the_backup_outlives_it() {
    let cluster = Cluster::new();
    cluster.mount("");
    put(cluster.at("file"), 1, MIB);
    cluster.unmount();
    let url = &cluster.database.url;
    cluster
        .sh(&format!("rackfs metadata backup pool; psql -Xq {url} -c 'TRUNCATE rackfs.records'"));
    for command in [
        "mount pool mnt",
        "mount pool mnt -o ro",
        "scrub pool",
        "heal pool",
        "metadata backup pool",
        "metadata move pool journal",
        "metadata restore pool --from-database",
    ] {
        cluster.assert_refused_with(&cluster.database, &format!("rackfs {command}"), "no root");
    }
    cluster.sh("rackfs metadata restore pool");
    cluster.mount("");
    check(cluster.at("file"), 1, MIB);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_old_dump_does_not_overwrite_a_newer_backup() {
    let cluster = Cluster::new();
    let old = cluster.dump(&cluster.database);
    cluster.mount("");
    put(cluster.at("file"), 1, MIB);
    cluster.unmount();
    cluster.sh("rackfs metadata backup pool");
    cluster.load(&cluster.database.url, &old);
    for _ in ["before a mount", "and after one"] {
        for command in ["backup pool", "move pool journal"] {
            let command = format!("rackfs metadata {command}");
            cluster.assert_refused_with(&cluster.database, &command, "not overwritten");
        }
        cluster.sh("rackfs scrub pool");
    }
    cluster.sh("rackfs metadata restore pool");
    cluster.mount("");
    check(cluster.at("file"), 1, MIB);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_database_that_returns_after_a_restore_is_fenced_and_both_sides_can_be_read() {
    let mut cluster = Cluster::new();
    cluster.second_config("other");
    cluster.mount("");
    put(cluster.at("shared"), 1, LENGTH);
    cluster.remount("");
    cluster.sh("rackfs metadata backup pool");
    put(cluster.at("in-database"), 2, LENGTH);
    cluster.unmount();
    cluster.sh("mkdir other.mnt; rackfs mount other other.mnt");

    cluster.database.order("crash");
    cluster.sh("rackfs metadata restore pool; rackfs metadata restore pool");
    cluster.database.order("start");
    eventually("the running mount refuses changes", || {
        cluster.run("mkdir other.mnt/d; rmdir other.mnt/d").stderr.contains("Input/output error")
    });
    cluster.sh("umount other.mnt");
    eventually("its daemon has gone", || cluster.run("ls other/*.sock").code != Some(0));
    cluster.mount("");
    put(cluster.at("in-journal"), 3, LENGTH);
    cluster.sh("rm mnt/shared; rackfs scrub pool");
    eventually("its segment is dropped", || cluster.status()["reclaimable_bytes"] == 0);
    cluster.unmount();
    for command in ["mount other other.mnt", "heal other", "metadata backup other"] {
        let command = format!("rackfs {command}");
        cluster.assert_refused_with(&cluster.database, &command, "another history");
    }
    assert!(cluster.run("rackfs status other").stdout.contains("another history"));
    cluster.with_mounted("other", "-o ro", "cp other.mnt/{shared,in-database} .");
    check(cluster.path("shared"), 1, LENGTH);
    check(cluster.path("in-database"), 2, LENGTH);

    // And the other way round.
    cluster.sh("rackfs metadata restore other --from-database");
    cluster.with_mounted(
        "other",
        "",
        "cmp shared other.mnt/shared; echo >other.mnt/new; sync other.mnt",
    );
    assert!(cluster.refusal("rackfs mount pool mnt").contains("another history"));
    cluster.assert_refused_with(
        &cluster.database,
        "rackfs metadata backup other",
        "not overwritten",
    );
    cluster.mount("-o ro");
    check(cluster.at("in-journal"), 3, LENGTH);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_config_from_before_a_move_changes_nothing() {
    let (database, pool) = (Postgres::start(), Pool::with_sample());
    pool.second_config("stale");
    pool.sh(&format!("rackfs metadata move pool {}", database.url));
    for command in ["mount stale mnt", "scrub stale", "replace stale rack0/node0"] {
        pool.assert_refused_with(&database, &format!("rackfs {command}"), &database.url);
    }
    pool.assert_refused_with(&database, "rackfs metadata restore stale", "still holds the pool");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn nodes_from_a_backup_can_be_given_to_a_newer_database() {
    let cluster = Cluster::new();
    cluster.mount("");
    put(cluster.at("old"), 1, MIB);
    cluster.unmount();
    cluster.copy_to("backup");
    cluster.mount("");
    put(cluster.at("new"), 2, MIB);
    cluster.unmount();
    nodes().iter().for_each(|node| cluster.swap_in(node, &format!("backup/{node}")));
    cluster.assert_refused_with(&cluster.database, "rackfs mount pool mnt", "--from-database");
    cluster.sh("rackfs metadata restore pool --from-database");
    cluster.mount("");
    check(cluster.at("old"), 1, MIB);
    assert!(File::open(cluster.at("new")).is_ok());
    assert_eq!(cluster.json("rackfs scrub pool --json")["damaged_files"][0], "/new");
    put(cluster.at("newer"), 3, MIB);
}
