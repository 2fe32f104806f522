//! Getting to the database, and moving the metadata into it and out.

use std::fs;

use crate::support::{Cluster, MIB, Pool, Postgres, Scratch, check, put};

#[track_caller]
fn refused(scratch: &Scratch, command: &str, why: &str) {
    let outcome = scratch.run(command);
    outcome.assert_refused(why);
    assert!(!outcome.stderr.contains("sesame"), "{outcome:?}");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_metadata_moves_there_and_back_and_no_stale_copy_is_mounted() {
    let (database, pool) = (Postgres::start(), Pool::local(Scratch::new(), ""));
    pool.mount("");
    let there = format!("rackfs metadata move pool {}", database.url);
    let shards = "find pool -name '*.shard' -printf '%p %s %T@\n' | sort";
    put(pool.at("one"), 1, 3 * MIB);
    pool.sh("mkdir mnt/$'\\xff\\';--'; cp pool/rackfs.toml journal.toml");
    refused(&pool, &there, "unmount it first");
    pool.unmount();
    let before = pool.sh(shards);
    pool.sh(&there);
    assert_eq!(pool.sh(shards), before);

    pool.sh("mv pool/rackfs.toml database.toml; cp journal.toml pool/rackfs.toml");
    refused(&pool, "rackfs mount pool mnt", "only a copy");
    // This is also how a move that was cut short is finished.
    pool.sh(&there);
    pool.sh("rm pool/rackfs.toml; rackfs recover pool");
    pool.mount("");
    assert_eq!(pool.status()["database"], database.url);
    check(pool.at("one"), 1, 3 * MIB);
    put(pool.at("two"), 2, MIB);
    pool.sh("mkdir elsewhere; sed \"s|\\\"rack\\([0-9]\\)|\\\"$PWD/pool/rack\\1|g\" database.toml >elsewhere/rackfs.toml");
    refused(&pool, "rackfs metadata move elsewhere journal", "in use");
    pool.unmount();

    pool.sh("rackfs metadata move pool journal");
    refused(&pool, "rackfs mount elsewhere mnt", "does not hold this pool");
    pool.mount("");
    put(pool.at("three"), 3, MIB);
    check(pool.at("one"), 1, 3 * MIB);
    check(pool.at("two"), 2, MIB);
    pool.sh("test -d mnt/$'\\xff\\';--'; rackfs scrub pool");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_backup_in_the_nodes_outlives_the_database() {
    let mut cluster = Cluster::new();
    cluster.join("a");
    put(cluster.path("a/old"), 1, MIB);
    put(cluster.path("a/small"), 2, 100);
    cluster.sh("rackfs metadata backup pool; rackfs metadata backup a");
    put(cluster.path("a/new"), 3, MIB);
    cluster.leave("a");
    refused(&cluster, "rackfs metadata restore pool", "still holds the pool");

    cluster.database.order("crash");
    cluster.sh("rm -r pool/rack2; rackfs metadata restore pool");
    cluster.mount("");
    assert_eq!(cluster.sh("ls mnt"), "old\nsmall\n");
    check(cluster.at("old"), 1, MIB);
    check(cluster.at("small"), 2, 100);
    cluster.sh("rackfs scrub pool");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn passwords_stay_secret_and_servers_prove_who_they_are() {
    let (mut database, scratch) = (Postgres::start(), Scratch::new());
    for name in ["other.pem", "cert.pem"] {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
        fs::write(scratch.path(name), made.cert.pem()).unwrap();
        fs::write(scratch.path("key.pem"), made.signing_key.serialize_pem()).unwrap();
    }
    database.order(&format!("secure {}", scratch.path("").display()));
    let init = |pool: &str, user: &str, trusted: &str| {
        let port = database.port;
        format!(
            "PGPASSFILE=passwords rackfs init {pool} --metadata postgres://{user}@127.0.0.1:{port}/rackfs?sslrootcert=$PWD/{trusted}"
        )
    };
    refused(&scratch, &init("one", "guarded:sesame", "cert.pem"), "must not hold a password");
    refused(
        &scratch,
        &format!("PGPASSWORD= {}", init("one", "guarded", "cert.pem")),
        "wants a password",
    );
    refused(&scratch, &init("one", "rackfs", "other.pem"), "certificate");
    assert!(!scratch.path("one").exists());

    scratch.sh(&format!("PGPASSWORD=open:sesame {}", init("one", "guarded", "cert.pem")));
    scratch.sh(r"umask 077; echo '*:*:rackfs:guarded:open\:sesame' >passwords");
    scratch.sh(&format!("PGPASSWORD= {}", init("two", "guarded", "cert.pem")));
    let listings = scratch.sh("export PGPASSWORD=open:sesame
        for pool in one two; do
            mkdir $pool.mnt; rackfs mount $pool $pool.mnt; echo >$pool.mnt/$pool; ls $pool.mnt
        done");
    ["one", "two"].iter().for_each(|pool| scratch.adopt_daemons_of(pool));
    assert_eq!(listings, "one\ntwo\n");
    assert_eq!(scratch.run("grep -r --devices=skip sesame one two").code, Some(1));
}
