//! A database with standbys: one that is listed first, one that is waited for, one that takes over.
//! And a network to it that loses connections.

use std::fs::{self, File};
use std::io::Read;
use std::thread;

use crate::support::*;

#[test]
#[ignore = "needs PostgreSQL"]
fn a_mount_stops_when_the_database_loses_its_commits_or_another_mounts() {
    let mut cluster = Cluster::new();
    cluster.join("writer");
    cluster.join("reader");
    cluster.database.order("copy");
    put(cluster.path("writer/lost"), 1, 1000);
    let mut open = File::open(cluster.path("reader/lost")).unwrap();
    // Every mount looks at all receipts whenever it renews its lease, and both do so twice here.
    let url = cluster.database.url.clone();
    let query = |sql: &str| cluster.sh(&format!("psql -XAt {url} -c \"{sql}\""));
    for _ in 0..2 {
        let sql = format!("SELECT min(renewed) > '{}' FROM rackfs.leases", query("SELECT now()"));
        eventually("both have renewed", || query(&sql) == "t\n");
    }
    cluster.database.order("failover");

    assert_eq!(errno(fs::write(cluster.path("writer/after"), "text")), libc::EIO);
    // The new file gets the inode number of the lost one.
    cluster.join("new");
    put(cluster.path("new/other"), 2, 1000);
    assert_eq!(errno(open.read(&mut [0; 1000])), libc::EIO);
    eventually("both say why", || cluster.log().matches("has lost commits").count() >= 2);
    assert_eq!(cluster.sh("ls new"), "other\n");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_failover_that_loses_nothing_goes_unnoticed() {
    let mut cluster = Cluster::new();
    cluster.join("a");
    put(cluster.path("a/before"), 1, 1000);
    let daemon = cluster.daemon();
    signal(daemon, nix::sys::signal::Signal::SIGSTOP);
    cluster.database.order("copy");
    cluster.database.order("failover");
    signal(daemon, nix::sys::signal::Signal::SIGCONT);
    put(cluster.path("a/after"), 2, 1000);
    check(cluster.path("a/before"), 1, 1000);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_standby_that_is_listed_first_is_never_read() {
    let mut database = Postgres::start();
    let url = database.url.replace('@', &format!("@127.0.0.2:{},", database.port));
    let pool = Pool::init(&format!("--metadata {url}"));
    database.order("copy");
    database.order("standby 127.0.0.2");
    pool.mount("");
    put(pool.at("file"), 1, MIB);
    pool.remount("-o ro");
    check(pool.at("file"), 1, MIB);
    let sessions = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'rackfs'";
    let standby = database.url.replace("127.0.0.1", "127.0.0.2");
    eventually("it has no connections", || {
        pool.sh(&format!("psql -XAt {standby} -c \"{sessions}\"")) == "0\n"
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_mount_follows_a_failover_from_a_primary_that_has_gone_silent() {
    let mut database = Postgres::start();
    let relay = Relay::to(database.port);
    let hosts = format!("127.0.0.1:{},127.0.0.2:{}", relay.port, database.port);
    let pool =
        Pool::init(&format!("--metadata postgres://rackfs@{hosts}/rackfs?connect_timeout=3"));
    pool.mount("");
    put(pool.at("before"), 1, 1000);
    relay.go_dark();
    database.order("copy");
    database.order("standby 127.0.0.2");
    database.order("promote");
    put(pool.at("after"), 2, 1000);
    // A new mount starts with the silent host.
    pool.remount("");
    check(pool.at("before"), 1, 1000);
    check(pool.at("after"), 2, 1000);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn connections_that_go_silent_fail_no_operation_and_repeat_none() {
    let database = Postgres::start();
    let relay = Relay::to(database.port);
    let pool = Pool::init(&format!("--metadata postgres://rackfs@127.0.0.1:{}/rackfs", relay.port));
    pool.mount("");
    let mut writers = pool.command("bash");
    let script = r#"for n in {1..8}; do
            (until [[ -e stop ]]; do echo $((++i)) >>mnt/$n; done; echo $i >$n) & writers+=($!)
        done
        for writer in "${writers[@]}"; do wait "$writer"; done"#;
    let mut writers = writers.args(["-ec", script]).spawn().unwrap();
    pool.adopt(writers.id());
    eventually("they write", || pool.at("8").exists());
    for name in ["one", "two"] {
        relay.forget_connections();
        fs::create_dir(pool.at(name)).unwrap();
    }
    pool.sh("touch stop");
    assert!(writers.wait().unwrap().success());
    pool.evict_files();
    pool.sh("for n in {1..8}; do seq $(<$n) | cmp - mnt/$n; done");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_commit_that_is_repeated_after_a_restart_still_waits_for_its_standby() {
    wait_for_the_standby_despite("restart");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_commit_whose_wait_is_cancelled_still_waits_for_its_standby() {
    wait_for_the_standby_despite(
        "admin SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'",
    );
}

fn wait_for_the_standby_despite(order: &str) {
    let mut cluster = Cluster::new();
    cluster.join("a");
    fs::create_dir(cluster.path("a/first")).unwrap();
    let (url, new) = (cluster.database.url.clone(), cluster.path("a/new"));
    let is_waiting = |cluster: &Cluster, statement: &str| {
        let sql = format!(
            "SELECT count(*) > 0 FROM pg_stat_activity \
             WHERE wait_event = 'SyncRep' AND query LIKE '{statement}%'"
        );
        cluster.run(&format!("psql -XAt {url} -c \"{sql}\"")).stdout == "t\n"
    };
    cluster.database.order("set synchronous_standby_names='absent'");
    eventually("renewals wait", || is_waiting(&cluster, "SELECT * FROM rackfs.renew"));
    let change = thread::spawn(|| fs::create_dir(new));
    eventually("the commit waits", || is_waiting(&cluster, "SELECT * FROM rackfs.commit"));

    cluster.database.order(order);
    eventually("it waits again", || {
        assert!(!change.is_finished(), "it was acknowledged without a standby");
        is_waiting(&cluster, "UPDATE rackfs.receipts")
    });
    cluster.database.order("set synchronous_standby_names=''");
    change.join().unwrap().unwrap();
    assert_eq!(cluster.sh("ls a"), "first\nnew\n");
}
