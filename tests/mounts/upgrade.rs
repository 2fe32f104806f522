//! From format 1 to format 2, as an operator meets it.

use crate::fixtures::{FAMILIES, check_contents};
use crate::independent_reader::read_file;
use crate::support::*;

/// The format versions on the nodes' labels.
fn versions(pool: &Pool) -> String {
    pool.sh("for label in pool/rack*/node*/label; do od -An -j6 -N1 -tu1 $label; done | sort -u | xargs")
}

fn shards(pool: &Pool) -> String {
    pool.sh("find pool -name '*.shard' -size +20c -printf '%p %i\n' | sort")
}

/// Reading changes nothing, and the first writable mount upgrades without rewriting a shard.
fn read_then_upgrade(pool: &Pool) {
    let (nodes_before, shards_before) = (pool.listing("pool/rack*/"), shards(pool));
    pool.run("rackfs status pool");
    pool.mount("-o ro");
    check_contents(pool);
    pool.unmount();
    assert_eq!(pool.listing("pool/rack*/"), nodes_before);

    pool.mount("--heal off");
    check_contents(pool);
    pool.remount("--heal off");
    pool.unmount();
    assert_eq!(pool.log().matches("upgraded the pool from format 1 to 2").count(), 1);
    assert_eq!(versions(pool), "2\n");
    let after = shards(pool);
    let is_kept = |shard: &str| after.lines().any(|line| line == shard);
    assert!(!shards_before.is_empty(), "the fixture has no shards");
    assert!(shards_before.lines().all(is_kept), "a shard was rewritten");
}

#[test]
fn the_first_writable_mount_upgrades_each_family() {
    for family in FAMILIES {
        let pool = Pool::fixture(1, family);
        read_then_upgrade(&pool);
        pool.mount("");
        put(pool.at("new"), 1, 300_000);
        pool.unmount();
        assert!(read_file(&pool.path("pool"), "new") == seeded(1, 300_000), "{family}");
        assert!(read_file(&pool.path("pool"), "wide") == b"0123456789\n".repeat(120_000));
    }
}

/// One node was away, and missed the files and a deletion. Then 0.1 was killed, with chunks on the
/// nodes that no commit names.
#[test]
fn a_pool_that_crashed_while_degraded_upgrades_heals_at_the_bound_and_survives() {
    let pool = Pool::fixture(1, "degraded");
    assert_eq!(pool.status()["state"], "degraded");
    read_then_upgrade(&pool);
    let before = pool.stats();
    pool.sh("rackfs heal pool");
    let moved = |name: &str| number(&pool.stats()[name]) - number(&before[name]);
    assert!(moved("repaired_bytes") > 0);
    assert_eq!(2 * moved("inter_rack_bytes"), 3 * moved("repaired_bytes"));
    assert!(number(&pool.status()["unclaimed_bytes"]) > 0);
    nodes()[..4].iter().for_each(|node| pool.wipe(node));
    pool.mount("-o ro");
    check_contents(&pool);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_database_is_upgraded_only_once_no_earlier_release_has_it_mounted() {
    let (database, pool) = (Postgres::start(), Pool::fixture(1, "postgres"));
    pool.use_database(&database);
    let sql = |sql: &str| pool.sh(&format!("psql -Xq {} -c '{sql}'", database.url));
    sql("SELECT rackfs.take_lease(pool, 3600) FROM rackfs.pools");
    for command in ["mount pool mnt", "heal pool", "metadata backup pool"] {
        pool.assert_refused_with(&database, &format!("rackfs {command}"), "rackfs 0.1");
    }
    pool.with_mounted("pool", "-o ro", "cat pool.mnt/tail");
    sql("DELETE FROM rackfs.leases");
    read_then_upgrade(&pool);
}
