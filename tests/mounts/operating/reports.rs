//! What `status` and `heal` say, also when they cannot know.

use nix::sys::signal::Signal;
use serde_json::json;

use super::*;

#[test]
#[ignore = "needs root, to mount disks"]
fn status_gives_sizes_and_says_when_writes_stop() {
    let scratch = four_disks();
    scratch.mount_tmpfs("d/3", 200);
    let pool = pool_on(scratch);
    let status = pool.status();
    let in_all = number(&status["live_bytes"]) + number(&status["free_bytes"]);
    assert!(number(&status["usable_bytes"]).abs_diff(in_all) < MIB, "{status}");
    assert_eq!(
        json!([status["stranded_bytes"], status["nodes"][3]["total_bytes"]]),
        json!([136 * MIB, 200 * MIB])
    );
    assert!((8 * MIB..16 * MIB).contains(&number(&status["nodes"][0]["used_bytes"])), "{status}");
    assert_eq!(status["tolerates_disks"], 2);
    assert_says(
        &pool.sh("rackfs status pool"),
        &format!("200.0 MiB  {}\n", pool.path("d/3").display()),
    );

    for (disk, outlook, writes) in
        [(0, "the next loss stops them", true), (1, "so they fail", false)]
    {
        pool.sh(&format!("umount --lazy d/{disk}"));
        assert_says(&pool.run("rackfs status pool").stdout, outlook);
        assert_eq!(
            pool.run("dd if=/dev/zero of=mnt/new count=1 conv=fsync").code == Some(0),
            writes
        );
    }
}

#[test]
fn status_fails_while_a_mount_is_dead() {
    let pool = Pool::mounted("");
    pool.kill(Signal::SIGKILL);
    for name in ["pool", "mnt"] {
        let outcome = pool.run(&format!("rackfs status {name}"));
        assert!(
            outcome.code == Some(1) && outcome.stdout.contains("daemon has died"),
            "{outcome:?}"
        );
    }
    assert_eq!(pool.status()["dead_mounts"], json!([pool.path("mnt")]));
    pool.mount("");
    pool.sh("rackfs status pool");
}

#[track_caller]
fn assert_shows_only_the_nodes(pool: &Pool, cause: &str) {
    let outcome = pool.run("rackfs status pool");
    assert!(outcome.code == Some(1) && outcome.stderr.contains(cause), "{outcome:?}");
    for line in
        ["state       unknown", "space       unknown", "last scrub  unknown", "rack0/node0 online"]
    {
        assert_says(&outcome.stdout, line);
    }
    assert!(pool.status()["unknown"].as_array().unwrap().contains(&json!("live_bytes")));
}

#[test]
fn with_too_many_servers_away_status_does_not_guess() {
    let pool = Pool::served(Scratch::new(), "");
    (1..4).for_each(|rack| pool.servers().kill(rack));
    assert_shows_only_the_nodes(&pool, "bring back");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn status_does_not_wait_for_a_database_that_is_away() {
    let mut cluster = Cluster::new();
    // Longer than a test may take.
    cluster.configure("metadata_timeout_seconds = 3600");
    cluster.mount("");
    cluster.database.order("crash");
    assert_shows_only_the_nodes(&cluster, "the database");
    cluster.kill(Signal::SIGKILL);
    assert_shows_only_the_nodes(&cluster, "the database");
}

#[test]
fn heal_ends_with_what_this_run_rebuilt_and_its_cost() {
    let pool = Pool::mounted("--heal read");
    put(pool.at("file"), 1, 8 * MIB);
    pool.remount("--heal read");
    for node in ["rack0/node0", "rack1/node1"] {
        pool.wipe(node);
        let said = pool.sh("rackfs heal pool");
        let last = said.lines().last().unwrap();
        assert_says(last, "Rebuilt 1.0 MiB in ");
        assert_says(last, "sent 1.5 MiB across racks: 1.50 for each byte");
    }
    assert!(pool.sh("rackfs heal pool").ends_with("No shards were rebuilt.\n"));
}
