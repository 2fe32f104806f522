//! Servers that gain and lose disks while they run.

use super::*;

#[test]
fn a_server_keeps_its_changes_through_a_restart_and_another_can_join() {
    let pool = Pool::served(Scratch::new(), "").filled();
    pool.mount("");
    let outcome = pool.run("rackfs add pool --to rack1 elsewhere/disk");
    assert!(
        outcome.stderr.contains("--disks-under") && !pool.path("elsewhere").exists(),
        "{outcome:?}"
    );
    pool.sh("rackfs add pool --to rack1 pool/rack1/node3; rackfs remove pool rack1/node0");
    // Its command line still has the disk that is gone, and lacks the new one.
    pool.servers().restart(&pool, 1);
    pool.wait_until_healthy();
    assert_eq!(pool.sh("ls -A pool/rack1/node0"), "");

    let address = pool.servers().start_another(&pool, 3);
    assert!(pool.run("rackfs add pool --rack a,b,c").stderr.contains("racks are servers"));
    pool.sh(&format!("rackfs add pool --rack {address}; rackfs remove pool rack2"));
    assert!(
        pool.run(&format!("rackfs add pool --rack {address}")).stderr.contains("is rack4 already")
    );
    pool.servers().kill(2);
    pool.wipe("rack4/node1");
    pool.sh("rackfs heal pool");
    assert_at_the_bound(&pool);
    assert!(!pool.log().contains("through this machine"));
    pool.remount("");
    pool.check_sample();
}

#[test]
#[ignore = "needs root, iproute2 and jq"]
fn a_drain_within_a_rack_sends_no_shard_through_any_uplink() {
    let figures = Scratch::new().json(r#""$REPOSITORY/tests/mounts/drain.sh" 256"#);
    // What is left is the mount's orders, its probes, and the journal.
    assert!(number(&figures["carried"]) < number(&figures["held"]) / 25, "{figures}");
}
