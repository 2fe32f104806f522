//! What only a pool of servers can meet. `RACKFS_TEST_SERVED=1` runs the other tests on one too.

use std::fs::File;
use std::io::Write;

use crate::support::{MIB, Pool, Scratch, check, eventually, per_repaired_byte, put};

const SIZE: usize = 9 * MIB;

/// A mounted pool with one file, which [`check_first`] checks.
fn filled(mount_flags: &str) -> Pool {
    let pool = Pool::served(Scratch::new(), "");
    pool.mount(mount_flags);
    put(pool.at("first"), 1, SIZE);
    pool
}

fn check_first(pool: &Pool) {
    check(pool.at("first"), 1, SIZE);
}

fn becomes_healthy(pool: &Pool) {
    pool.wait_until_healthy();
    assert_eq!(pool.json("rackfs scrub pool --json")["bad_bytes"], 0);
}

#[test]
fn a_killed_server_loses_nothing_and_catches_up() {
    let pool = filled("");
    pool.servers().kill(2);
    put(pool.at("second"), 2, SIZE);
    check_first(&pool);
    let status = pool.status();
    assert_eq!(status["state"], "degraded");
    assert!(status["nodes"][6]["path"].as_str().unwrap().starts_with(&pool.servers().address(2)));

    pool.servers().restart(&pool, 2);
    becomes_healthy(&pool);
    pool.unmount();
    pool.servers().kill(0);
    pool.wipe("rack1/node1");
    pool.mount("--heal off");
    check_first(&pool);
    check(pool.at("second"), 2, SIZE);
}

#[test]
fn a_frozen_server_is_waited_for_once() {
    let pool = filled("");
    pool.sh(&format!("kill -STOP {}", pool.servers().process(1)));
    // At one timeout each, these would outlast the test.
    for round in 0..100 {
        put(pool.at("small"), round, 100_000);
        check(pool.at("small"), round, 100_000);
    }
    check_first(&pool);
    pool.sh(&format!("kill -CONT {}", pool.servers().process(1)));
    becomes_healthy(&pool);
}

#[test]
fn a_rack_that_was_wiped_while_down_is_refilled_from_its_peers() {
    let pool = filled("");
    pool.servers().kill(3);
    pool.wipe("rack3");
    pool.servers().restart(&pool, 3);
    becomes_healthy(&pool);
    // The mount says so if it has to stand in for a server that cannot find its peers.
    let log = pool.sh("cat pool/rackfs.log");
    assert!(!log.contains("through this machine"), "{log}");
    assert!(pool.stats()["written_back_bytes"].as_u64().unwrap() >= SIZE as u64 * 3 / 8);
}

#[test]
fn shards_deleted_while_a_server_was_down_are_noticed() {
    let pool = filled("");
    let shards = || pool.sh("find pool/rack0/node1 -name '*.shard' -size +1000k");
    let before = shards();
    pool.servers().kill(0);
    pool.sh("rm pool/rack0/node1/*/*.shard");
    pool.servers().restart(&pool, 0);
    eventually("the shards are back", || shards() == before);
    assert_ne!(before, "");
}

#[test]
fn servers_that_cannot_reach_each_other_still_repair() {
    let pool = filled("--heal read");
    // Servers know each other only by the addresses on their labels, which a read-only mount leaves.
    pool.unmount();
    for rack in 1..4 {
        let moved = pool.servers().restart_at(&pool, rack, "127.0.0.1:0");
        pool.sh(&format!("sed -i 's/{}/{moved}/' pool/rackfs.toml", pool.servers().address(rack)));
    }
    (0..4).for_each(|rack| pool.wipe(&format!("rack{rack}/node0")));
    pool.mount("-o ro");
    check_first(&pool);
}

#[test]
fn another_machine_takes_over_and_the_first_is_fenced() {
    let pool = filled("");
    let servers = pool.servers();
    pool.run(&format!("rackfs init other {}", servers.flags())).assert_refused("rackfs recover");
    pool.sh(&format!(
        "mkdir other-mnt; cp -r keys other-keys
         rackfs recover other --rack {} --keys other-keys
         sed -i '/^keys/a scrub_every_days = 7' other/rackfs.toml
         rackfs mount other other-mnt",
        servers.address(3)
    ));
    check(pool.path("other-mnt/first"), 1, SIZE);
    put(pool.path("other-mnt/second"), 2, SIZE);

    let late = File::create(pool.at("late"))
        .and_then(|mut file| file.write_all(&vec![3; SIZE]).and_then(|()| file.sync_all()));
    assert!(late.is_err(), "a superseded mount has committed");
    let labels = || pool.sh("cat pool/rack*/node*/label | md5sum");
    pool.sh("rackfs status other");
    let before = labels();
    pool.run("rackfs status pool");
    assert_eq!(labels(), before);
    pool.kill(nix::sys::signal::Signal::SIGKILL);

    pool.leave("other-mnt");
    pool.sh("rackfs scrub other; rackfs mount other other-mnt");
    assert_eq!(pool.sh("ls other-mnt"), "first\nsecond\n");
    check(pool.path("other-mnt/second"), 2, SIZE);
}

#[test]
fn a_rack_can_move_to_a_name_or_to_ipv6() {
    let pool = filled("");
    pool.unmount();
    let servers = pool.servers();
    let named = servers.restart_at(&pool, 0, "localhost:0");
    let port = named.rsplit(':').next().unwrap();
    // Where loopback has no IPv6 address, this form still exercises the brackets.
    let bracketed = servers.address(1).replace("127.", "[::ffff:127.").replace(":74", "]:74");
    pool.sh(&format!(
        "rm pool/rackfs.toml
         rackfs recover pool --rack localhost:{port} --rack '{bracketed}' --keys keys
         rackfs status pool"
    ));
    pool.wipe("rack2/node0");
    pool.sh("rackfs heal pool");
    assert_eq!(per_repaired_byte(&pool.stats(), "inter_rack_bytes"), 1.5);
}

#[test]
fn mistakes_are_refused_in_one_line() {
    let pool = Pool::served(Scratch::new(), "");
    let address = pool.servers().address(0);
    pool.sh("rackfs keys other-keys; cp -r keys mixed; cp other-keys/key.pem mixed");
    assert_eq!(pool.sh("stat -c %a keys/key.pem"), "600\n");
    let serve = "rackfs serve --listen 127.0.0.1:0 --keys";
    for (command, reason) in [
        ("rackfs keys keys".into(), "exists"),
        (format!("{serve} nowhere a"), "`rackfs keys`"),
        (format!("{serve} mixed a"), "do not belong together"),
        (format!("{serve} keys a a/b"), "one holds the other"),
        (format!("{serve} keys pool/rack0/node0"), "another rackfs process"),
        (format!("rackfs serve --listen {address} --keys keys a"), "cannot listen"),
        (format!("rackfs init new --rack {address} --rack a,b"), "needs --keys"),
        (format!("rackfs init new --rack {address} --rack a,b --keys keys"), "not HOST:PORT"),
        (format!("rackfs recover new --rack {address} --keys other-keys"), "same pool's keys"),
        ("rackfs replace pool rack0/node0 elsewhere".into(), "restart it with the new PATH"),
    ] {
        pool.run(&command).assert_refused(reason);
    }
    pool.wipe("rack0");
    let twice = format!("rackfs init new --rack {address} --rack {address} --keys keys");
    pool.run(&twice).assert_refused("the same server");
    pool.servers().kill(0);
    pool.run(&twice).assert_refused("`rackfs serve`");
    assert!(!pool.path("new").exists());
}

#[test]
#[ignore = "needs root, network namespaces and tc"]
fn the_interfaces_agree_with_the_statistics() {
    let report = Scratch::new().sh("$REPOSITORY/examples/racks-in-namespaces.sh 128 1gbit");
    let figure = |row: &str, from_end: usize| -> f64 {
        let line = report.lines().find(|line| line.starts_with(row)).unwrap();
        line.split_whitespace().nth_back(from_end).unwrap().parse().unwrap()
    };
    assert_eq!(figure("stats: inter_rack_bytes", 0), 1.5, "{report}");
    assert!((1.5..=1.6).contains(&figure("interface: rack1", 0)), "{report}");
    assert!(figure("interface: the mount", 0) < 0.1, "{report}");
    assert!(figure("Meanwhile", 1) < 128.0 * MIB as f64 / 100.0, "{report}");
}

#[test]
#[ignore = "needs root, network namespaces and nftables"]
fn a_rack_can_be_cut_off_or_killed_during_writes_reads_and_a_repair() {
    Scratch::new().sh("$REPOSITORY/tests/mounts/outage.sh");
}
