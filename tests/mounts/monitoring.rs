//! What an operator sees: status, progress and metrics.

use std::fs;
use std::net::TcpListener;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::support::*;

#[test]
fn status_counts_what_can_be_lost_from_the_shards_that_exist() {
    let pool = Pool::with_sample();
    let summary = || {
        let status = pool.status();
        json!(["state", "tolerates_nodes", "tolerates_racks"].map(|name| &status[name]))
    };
    assert_eq!(summary(), json!(["healthy", 4, 1]));
    pool.mount("--heal off");
    fs::remove_file(&pool.shards("rack0/node0")[0]).unwrap();
    assert_eq!(summary(), json!(["degraded", 3, 1]));
    assert_eq!(pool.state_of("rack0/node0"), "online");
    pool.take_away("rack1/node0");
    assert_eq!(summary(), json!(["degraded", 2, 0]));
    let text = pool.run("rackfs status mnt").stdout;
    assert!(text.contains("node0 incomplete") && text.contains("node0 dead"), "{text}");
    pool.unmount();
    assert_eq!(summary(), json!(["degraded", 2, 0]));
    pool.bring_back("rack1/node0");
    pool.sh("rackfs scrub pool");
    assert_eq!(summary(), json!(["healthy", 4, 1]));
    assert!(number(&pool.status()["last_scrub"]["bad_bytes"]) > 0);
}

#[test]
fn an_idle_mount_notices_a_node_going_and_returning() {
    let pool = Pool::mounted("");
    pool.take_away("rack2/node2");
    eventually("the loss is logged", || pool.log().contains("rack2/node2\" is dead"));
    pool.bring_back("rack2/node2");
    eventually("the return is logged", || pool.log().contains("rack2/node2\" is online"));
}

#[test]
#[ignore = "needs script, for a terminal"]
fn only_a_terminal_gets_colour_and_a_progress_bar() {
    let pool = Pool::with_sample();
    let on_terminal = |command: &str| {
        pool.sh(&format!("unset NO_COLOR; TERM=xterm script -qec '{command}' /dev/null"))
    };
    assert!(on_terminal("rackfs status pool").contains("\x1b[32mhealthy"));
    assert!(!on_terminal("NO_COLOR=1 rackfs status pool").contains('\x1b'));
    let bar = on_terminal("rackfs scrub pool");
    assert!(bar.contains("scrub [") && bar.contains(" left"), "{bar:?}");
    let plain = pool.sh("rackfs scrub pool 2>&1; rackfs status pool");
    assert!(plain.starts_with("scrub: ") && !plain.contains(['\x1b', '\r']), "{plain:?}");
}

#[test]
fn the_names_of_damaged_files_stay_text() {
    let pool = Pool::mounted("");
    put(pool.at("red\x1b[31m\n\"ü\""), 1, MIB);
    pool.unmount();
    nodes()[..5].iter().for_each(|node| fs::remove_file(&pool.shards(node)[0]).unwrap());
    let report = pool.run("CLICOLOR_FORCE=1 rackfs scrub pool");
    assert_eq!(report.code, Some(4));
    let name = report.stdout.lines().last().unwrap();
    assert!(name.contains("red") && name.contains('ü') && !name.contains('\x1b'), "{name:?}");
    assert_eq!(pool.status()["damaged_files"].as_array().unwrap().len(), 1);
}

#[test]
fn background_heal_keeps_its_limit_shows_progress_and_resumes() {
    let pool = Pool::mounted("");
    put(pool.at("file"), 1, 64 * MIB);
    pool.unmount();
    pool.configure("upkeep_mib_per_second = 1");
    pool.wipe("rack0/node0");
    let started = Instant::now();
    pool.mount("");
    eventually("status shows the heal", || {
        let status = pool.status();
        status["jobs"][0]["job"] == "heal" && number(&status["jobs"][0]["done_bytes"]) > 0
    });
    pool.remount("");
    pool.wait_until_healthy();
    // Of eight chunks, two are under way before each mount's first rest, and the last needs none.
    assert!(started.elapsed() >= Duration::from_secs(3));
    assert_eq!(pool.stats()["repaired_bytes"], 8 * MIB);
}

#[test]
fn metrics_agree_with_status_and_stats() {
    let pool = Pool::with_sample();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    let mount = format!("rackfs mount pool mnt --metrics {address}");
    assert!(pool.refusal(&mount).contains("cannot serve metrics"));
    drop(taken);
    eventually("the port is free", || pool.run(&mount).code == Some(0));
    pool.adopt(pool.daemon());
    pool.wipe("rack0/node0");
    pool.sh("rackfs heal pool");
    pool.take_away("rack3/node1");
    let (status, stats) = (pool.status(), pool.stats());

    let page = fetch(address, "/metrics", "*/*");
    for line in [
        "rackfs_state 1".into(),
        "rackfs_tolerates_nodes 3".into(),
        "rackfs_node_online{node=\"rack3/node1\"} 0".into(),
        "# TYPE rackfs_inter_rack_bytes_total counter".into(),
        format!("rackfs_missing_bytes {}", status["missing_bytes"]),
        format!("rackfs_inter_rack_bytes_total {}", stats["inter_rack_bytes"]),
    ] {
        assert!(page.lines().any(|found| found == line), "no {line:?} in\n{page}");
    }
}
