//! Snapshots and clones, through mounts and the command line.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use nix::sys::signal::Signal;

use crate::support::*;

#[track_caller]
fn refused(scratch: &Scratch, command: &str, why: &str) {
    let outcome = scratch.run(command);
    assert!(outcome.code != Some(0) && outcome.stderr.contains(why), "{outcome:?}");
}

pub fn shard_bytes(pool: &Pool) -> usize {
    let shards = nodes().into_iter().flat_map(|node| pool.shards(&node));
    shards.filter_map(|path| Some(fs::metadata(path).ok()?.len() as usize)).sum()
}

fn life_of_a_snapshot(pool: &Pool) {
    pool.sh(
        "test ! -e mnt/.snapshots; mkdir -m 750 mnt/d; ln -s d/big mnt/link; echo old >mnt/note",
    );
    put(pool.at("d/big"), 1, 9 * MIB);
    set_xattr(&File::open(pool.at("note")).unwrap(), c"user.a", b"then", 0).unwrap();
    pool.sh("rackfs snapshot create mnt first; test ! -e mnt/.snapshots/second
        ls mnt/.snapshots; rm -r mnt/d; echo new >>mnt/note; chmod 600 mnt/note; mv mnt/link mnt/moved
        mkdir -p mnt/x/$'y\\n'; rackfs snapshot create pool second");
    assert_eq!(
        pool.sh("ls -A mnt mnt/.snapshots"),
        "mnt:\nmoved\nnote\nx\n\nmnt/.snapshots:\nfirst\nsecond\n"
    );
    let changes = "-\t/d\n-\t/d/big\nR\t/link\t/moved\nM\t/note\n+\t/x\n+\t/x/y\\n\n";
    assert_eq!(pool.sh("rackfs snapshot diff pool first second"), changes);
    assert_eq!(
        pool.sh("rackfs snapshot diff pool first; rackfs snapshot diff pool second"),
        changes
    );

    let then = "cd mnt/.snapshots/first";
    for change in [
        "touch new",
        "echo >>note",
        "rm note",
        "chmod 0 note",
        "mv note ../..",
        "mkdir ../own",
        "rmdir ../second",
        "ln note ../../hard",
    ] {
        refused(pool, &format!("{then}; {change}"), "Read-only file system");
    }
    let look =
        format!("{then}; stat -c '%i %a' note d; cat note; realpath --relative-to=../.. link");
    let seen = pool.sh(&look);
    assert!(seen.ends_with(" 750\nold\n.snapshots/first/d/big\n"), "{seen}");
    assert_eq!(pool.sh("stat -c %i mnt/note mnt/.snapshots/*/note | sort -u | wc -l"), "3\n");
    assert_eq!(
        xattr(&File::open(pool.at(".snapshots/first/note")).unwrap(), c"user.a").unwrap(),
        b"then"
    );

    pool.unmount();
    let listed = pool.json("rackfs snapshot list pool --json");
    assert_eq!(
        (&listed[0]["name"], number(&listed[0]["exclusive_bytes"])),
        (&"first".into(), 9 * MIB)
    );
    assert_eq!(number(&pool.status()["snapshot_bytes"]), 9 * MIB);
    pool.sh("rackfs snapshot create pool; rackfs snapshot create pool; rackfs scrub pool");
    pool.mount("");
    assert_eq!(pool.sh(&look), seen);
    let stored = shard_bytes(pool);
    pool.sh("cp mnt/.snapshots/first/d/big mnt/back; sync mnt/back");
    assert!(shard_bytes(pool) < stored + MIB);

    let open = File::open(pool.at(".snapshots/first/d/big")).unwrap();
    pool.sh("rackfs snapshot delete pool first; test ! -e mnt/.snapshots/first");
    assert_eq!(errno(open.read_at(&mut [0], 0)), libc::ESTALE);
    drop(open);
    check(pool.at("back"), 1, 9 * MIB);
    pool.sh(
        "rm -r mnt/*; for name in $(ls mnt/.snapshots); do rackfs snapshot delete pool $name; done",
    );
    assert_eq!(pool.sh("ls mnt/.snapshots"), "");
    eventually("the nodes are empty", || shard_bytes(pool) == 0);
}

#[test]
fn a_snapshot_keeps_the_files_of_its_time_until_it_is_deleted() {
    life_of_a_snapshot(&Pool::mounted(""));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_same_on_postgres() {
    let cluster = Cluster::new();
    cluster.mount("");
    life_of_a_snapshot(&cluster);
}

#[test]
fn it_has_every_write_that_returned_and_outlives_a_crash() {
    let pool = Pool::mounted("-o writeback_cache");
    let mut file = File::create(pool.at("open")).unwrap();
    file.write_all(b"unsynced").unwrap();
    // A child would flush the file as it closed its copy, so the daemon is asked directly.
    pool.ask(r#"{"request":{"take-snapshot":{"name":"s"}}}"#);
    pool.kill(Signal::SIGKILL);
    drop(file);
    pool.mount("");
    assert_eq!(pool.sh("cat mnt/.snapshots/s/open"), "unsynced");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn of_several_mounts_on_postgres_the_one_that_is_named_takes_it() {
    let cluster = Cluster::with_two_mounts();
    for point in ["a", "b"] {
        // `tee` keeps the file open. A `close` or a `stat` would publish the write.
        cluster.sh(&format!(
            "(echo open; until test -s copy-{point}; do sleep 0.01; done
                rackfs snapshot create {point} {point} >&2) | tee {point}/{point} copy-{point}"
        ));
        assert_eq!(cluster.sh(&format!("cat a/.snapshots/{point}/{point}")), "open\n");
    }
    for (read_only, other) in [("a", "b"), ("b", "a")] {
        cluster.sh(&format!(
            "rackfs unmount {read_only}; rackfs mount pool {read_only} -o ro
            for place in a b pool; do rackfs snapshot create $place {other}-$place; done
            rackfs unmount {read_only}"
        ));
        cluster.join(read_only);
    }
}

#[test]
fn mistakes_are_refused_and_a_real_directory_wins() {
    let pool = Pool::mounted("");
    pool.sh("mkdir mnt/.snapshots; touch mnt/.snapshots/real");
    assert!(pool.run("rackfs snapshot create pool s").stderr.contains("hides the snapshots"));
    assert_eq!(pool.sh("ls mnt/.snapshots"), "real\n");
    for name in ["''", ".", "..", "a/b", "$'a\\n'", "$(printf %0256d 0)"] {
        refused(&pool, &format!("rackfs snapshot create pool {name}"), "1 to 255 bytes");
    }
    refused(&pool, "rackfs snapshot create pool s", "already");
    refused(&pool, "rackfs snapshot delete pool t", "no snapshot \"t\"");
    refused(&pool, "rackfs snapshot delete pool s/", "without a slash");
    refused(&pool, "rackfs snapshot rollback pool s", "cp -a");
    refused(&pool, "rackfs snapshot diff pool s t", "no snapshot \"t\"");

    pool.configure("snapshot_directory = \"past\"");
    pool.remount("-o ro");
    assert_eq!(pool.sh("ls mnt/past/s/.snapshots; rackfs snapshot diff mnt s"), "real\n");
    refused(&pool, "rackfs snapshot delete pool s", "read-only");
    pool.configure("snapshots = \"24h 7d\"");
    pool.remount("");
    let scheduled =
        r"ls mnt/past | grep -E '^@GMT-[0-9]{4}(\.[0-9]{2}){2}-[0-9]{2}(\.[0-9]{2}){2}$'";
    eventually("the schedule takes one", || pool.run(scheduled).code == Some(0));
    assert!(pool.sh("rackfs snapshot list mnt").ends_with("keeps 24 hourly, 7 daily.\n"));
}

#[test]
fn clones_and_snapshots_stay_shared_through_a_reshape_and_a_drain() {
    let pool = Pool::local(Scratch::new(), "");
    pool.mount("");
    put(pool.at("f"), 1, 16 * MIB);
    pool.sh("rackfs snapshot create pool s; for n in {1..50}; do cp mnt/f mnt/$n; done; rm mnt/f
        rackfs reshape pool --code optimal-update; rackfs add pool --to rack0 spare; rackfs remove pool rack0/node0");
    pool.remount("");
    let status = pool.status();
    assert_eq!((number(&status["live_bytes"]), number(&status["unreshaped_bytes"])), (16 * MIB, 0));
    assert!(number(&status["stored_bytes"]) < 25 * MIB, "{status}");
    ["50", ".snapshots/s/f"].iter().for_each(|name| check(pool.at(name), 1, 16 * MIB));
    pool.sh("rackfs scrub pool");
}

#[test]
#[ignore = "needs root"]
fn a_full_pool_says_that_snapshots_hold_its_room() {
    let pool = Pool::on_small_disks(|_| 8);
    pool.mount("");
    put(pool.at("old"), 1, 30 * MIB);
    pool.sh("rackfs snapshot create pool s; rm mnt/old");
    refused(&pool, "head -c 64M /dev/urandom >mnt/new", "No space left");
    eventually("the log says why", || pool.log().contains("snapshots hold 30.0 MiB"));
    pool.sh("rackfs snapshot delete pool s");
    put(pool.at("more"), 2, 20 * MIB);
}
