//! Mistakes get one clear line, and change nothing.

use std::fs::File;

use crate::support::*;

#[track_caller]
fn assert_refused(scratch: &Scratch, script: &str, cause: &str) {
    let line = scratch.refusal(script);
    assert!(line.contains(cause), "`{script}` said: {line}");
}

#[test]
fn give_init_one_directory_twice_or_an_impossible_shape() {
    let scratch = Scratch::new();
    scratch.sh("mkdir a full; ln -s a link; touch full/file");
    for (flags, cause) in [
        ("--rack a --rack b --rack c --rack a", "4 nodes need 4 separate directories"),
        ("--rack a --rack b --rack c --rack link", "4 nodes need 4 separate directories"),
        ("--rack a --rack b --rack c --rack a/inner", "one holds the other"),
        ("--rack a --rack b --rack c --rack full", "unknown files"),
        ("--rack a,,b --rack c,d", "empty path"),
        ("--rack a,b,c", "repeat it"),
        ("--rack a,~/b --rack c,d", "$HOME"),
        ("--rack 'a, b' --rack c,d", "space after a comma"),
        ("a", "at least two disks"),
        ("a,b,c d", "separate disks with spaces"),
        ("a b link", "3 nodes need 3 separate directories"),
        ("a b c --racks 4", "contradicts"),
        ("127.0.0.1:7420 127.0.0.1:7421", "is a server"),
        ("--parity 12", "from 1 to 9, not 12"),
        ("--parity 0", "not 0"),
        ("--racks 1", "rack"),
        ("--racks 1000000000", "try `"),
        ("--nodes-per-rack 18", "17"),
        ("--helper-racks 4", "helper"),
    ] {
        assert_refused(&scratch, &format!("rackfs init pool {flags}"), cause);
    }
}

#[test]
fn a_missing_pool() {
    let scratch = Scratch::new();
    scratch.sh("mkdir mnt");
    for command in ["status", "stats", "heal", "scrub"] {
        assert_refused(&scratch, &format!("rackfs {command} absent"), "is not a pool");
    }
    assert_refused(&scratch, "rackfs mount absent mnt", "is not a pool");
    assert_refused(&scratch, "rackfs replace absent rack0/node0", "is not a pool");
    assert_refused(&scratch, "rackfs unmount mnt", "no pool is mounted");
}

#[test]
fn a_pool_that_exists_or_is_already_mounted() {
    let pool = Pool::init("");
    assert_refused(&pool, "rackfs init pool", "is a pool already");
    assert_refused(&pool, "rackfs init pool --encrypt </dev/null", "is a pool already");
    pool.sh("mkdir second");
    // Read-only, so that the daemon itself changes nothing meanwhile.
    pool.mount("-o ro");
    assert_refused(&pool, "rackfs mount pool second", "already mounted at");
    assert_refused(&pool, "rackfs mount second pool", "comes first");
    for within in ["pool/rack0/node0", "pool/rackfs.toml", "mnt/directory"] {
        assert_refused(&pool, &format!("rackfs status {within}"), "lies within one");
    }
    for command in ["status", "top"] {
        assert_refused(&pool, &format!("rackfs {command} second"), "no pool is mounted on it");
    }
    assert_refused(&pool, "rackfs unmount pool", "give its mount point");
    assert_refused(&pool, "rackfs heal pool", "mounted read-only");
    assert_eq!(errno(File::create(pool.at("file"))), libc::EROFS);
}

#[test]
fn a_second_config_for_nodes_that_are_in_use() {
    let pool = Pool::local(Scratch::new(), "");
    pool.mount("");
    pool.sh(
        r#"mkdir alias second; sed 's,"rack,"../pool/rack,g' pool/rackfs.toml >alias/rackfs.toml"#,
    );
    let outcome = pool.run("rackfs mount alias second");
    assert!(outcome.stderr.contains("another rackfs process"), "{outcome:?}");
    put(pool.at("file"), 1, 100);
}

#[test]
fn a_busy_or_unfit_mount_point() {
    let (pool, other) = (Pool::local(Scratch::new(), "").filled(), Pool::mounted(""));
    pool.sh("mkdir full; touch full/file");
    assert_refused(&pool, &format!("rackfs mount pool {:?}", other.at("")), "is busy");
    assert_refused(&pool, "rackfs mount pool full", "is not empty");
    assert_refused(&pool, "rackfs mount pool absent", "give an empty directory");
    assert_refused(&pool, "rackfs mount pool pool/rack0", "would hide part of the pool");

    pool.mount("-o ro");
    let _open = File::open(pool.at("sample/1")).unwrap();
    assert_refused(&pool, "rackfs unmount mnt", "is busy");
    pool.check_sample();
}

#[test]
#[ignore = "needs root, for a mount namespace"]
fn no_access_to_dev_fuse() {
    let script = "unshare --mount sh -ec '
        mount -t tmpfs none /dev; mknod /dev/null c 1 3; rackfs mount pool mnt'";
    assert_refused(&Pool::init(""), script, "cannot open /dev/fuse");
}

#[test]
#[ignore = "needs root, to give up the right to mount"]
fn a_mount_that_the_kernel_refuses_does_not_upgrade_the_pool() {
    let script = "setpriv --bounding-set -sys_admin --no-new-privs rackfs mount pool mnt";
    assert_refused(&Pool::fixture(1, "low-access"), script, "cannot mount on");
}

#[test]
fn bad_usage_has_status_2() {
    let pool = Pool::init("");
    for arguments in
        ["mount pool", "mount pool mnt -o rwx", "replace pool node7", "init p --code x"]
    {
        assert_eq!(pool.run(&format!("rackfs {arguments}")).code, Some(2), "{arguments}");
    }
    for command in ["init p", "add pool"] {
        let outcome = pool.run(&format!("rackfs {command} --rack a b"));
        assert!(outcome.code == Some(2) && outcome.stderr.contains("commas"), "{outcome:?}");
    }
}

#[test]
fn the_daemon_keeps_none_of_its_callers_locks() {
    let pool = Pool::init("");
    pool.sh("flock lock rackfs mount pool mnt");
    pool.adopt(pool.daemon());
    pool.sh("flock --nonblock lock true");
}
