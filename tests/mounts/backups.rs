//! What `metadata backup` keeps, and what that takes.

use crate::snapshots::shard_bytes;
use crate::support::*;

#[test]
#[ignore = "needs PostgreSQL"]
fn a_backup_on_postgres_keeps_its_data_until_the_next() {
    let mut cluster = Cluster::new();
    cluster.mount("");
    put(cluster.at("gone before"), 1, 20 * MIB);
    cluster.sh("rackfs metadata backup pool; rm mnt/gone*");
    cluster.remount("");
    put(cluster.at("deleted"), 2, 3 * MIB);
    put(cluster.at("moved"), 3, 3 * MIB);
    cluster.sh("rackfs metadata backup pool");
    eventually("the first one's data is freed", || shard_bytes(&cluster) < 10 * MIB);
    assert_eq!(cluster.sh("ls mnt/.snapshots"), "metadata-backup-2\n");
    cluster.sh("rm mnt/deleted; rackfs reshape pool --code optimal-update
        rackfs add pool --to rack0 spare; rackfs remove pool rack0/node0");
    assert!(number(&cluster.status()["unclaimed_bytes"]) > 6 * MIB);
    cluster.unmount();

    cluster.database.order("crash");
    cluster.sh("rackfs metadata restore pool");
    cluster.mount("");
    check(cluster.at("deleted"), 2, 3 * MIB);
    check(cluster.at("moved"), 3, 3 * MIB);
    assert_eq!(cluster.sh("ls mnt/.snapshots"), "");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn its_copies_on_postgres_outlast_every_disk_in_turn() {
    let mut cluster = Cluster::new();
    cluster.mount("");
    put(cluster.at("f"), 1, MIB);
    cluster.sh("rackfs metadata backup pool");
    for node in &nodes()[..2] {
        cluster.wipe(node);
        let has_copy = format!("test -s pool/{node}/*/journal");
        eventually("the mount rebuilds it", || cluster.run(&has_copy).code == Some(0));
    }
    cluster.unmount();
    for four in nodes().chunks(4) {
        four.iter().for_each(|node| cluster.wipe(node));
        cluster.sh("rackfs heal pool");
    }
    cluster.database.order("crash");
    cluster.sh("rackfs metadata restore pool");
    cluster.mount("");
    check(cluster.at("f"), 1, MIB);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn status_on_postgres_asks_for_a_new_one_once_it_has_lost_shards() {
    let cluster = Cluster::new();
    let asks = |text: String| text.contains("run `rackfs metadata backup`");
    cluster.mount("");
    put(cluster.at("f"), 1, MIB);
    cluster.sh("rackfs metadata backup pool; rackfs reshape pool --code optimal-update");
    eventually("the old shards wait", || number(&cluster.status()["unclaimed_bytes"]) > MIB);
    assert!(!asks(cluster.sh("rackfs status pool")));
    cluster.wipe("rack1/node1");
    assert!(asks(cluster.sh("rackfs heal pool")) && asks(cluster.log()));
    assert!(!asks(cluster.sh("rackfs metadata backup pool; rackfs status pool")));
}

#[test]
#[ignore = "needs root and PostgreSQL"]
fn a_reshape_on_postgres_is_refused_if_the_old_shards_would_fill_the_pool() {
    let (database, pool) = (Postgres::start(), Pool::on_small_disks(|_| 8));
    pool.sh(&format!("rackfs metadata move pool {}", database.url));
    pool.mount("");
    let length = number(&pool.status()["usable_bytes"]) * 2 / 3;
    put(pool.at("f"), 1, length);
    let reshape = "rackfs reshape pool --code optimal-update";
    let outcome = pool.run(&format!("rackfs metadata backup pool; {reshape}"));
    assert!(outcome.stderr.contains("first delete its snapshot"), "{outcome:?}");
    pool.sh(&format!("rackfs snapshot delete pool metadata-backup-1; {reshape}"));
    check(pool.at("f"), 1, length);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn it_opens_on_postgres_with_the_key_that_was_set_after_it() {
    let mut database = Postgres::start();
    let pool = Pool::encrypted(&format!("--metadata {}", database.url));
    pool.mount(KEY);
    put(pool.at("f"), 1, MIB);
    pool.sh("rackfs metadata backup pool; echo other >new
        rackfs passphrase pool change --key-file key --new-key-file new");
    pool.unmount();
    database.order("crash");
    pool.sh("rackfs metadata restore pool");
    assert!(pool.run("rackfs mount pool mnt --key-file key").stderr.contains("does not open"));
    pool.mount("--key-file new");
    check(pool.at("f"), 1, MIB);
}
