//! What programs on different mounts of one pool see of each other.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::signal::{Signal, kill};

use crate::support::*;

#[test]
#[ignore = "needs PostgreSQL"]
fn what_one_mount_closes_the_other_opens() {
    let cluster = Cluster::with_two_mounts();
    let [a, b] = ["a/f", "b/f"].map(|name| cluster.path(name));
    assert!(!b.exists());
    for (seed, length) in [10, 5000, 3, 2 * MIB, 0, 70_000].into_iter().enumerate() {
        let bytes = seeded(seed as u64, length);
        if seed % 3 == 2 {
            fs::write(a.with_extension("new"), &bytes).unwrap();
            fs::rename(a.with_extension("new"), &a).unwrap();
        } else {
            fs::write(&a, &bytes).unwrap();
        }
        assert!(fs::read(&b).unwrap() == bytes, "{length} bytes");
    }
    let appended = cluster
        .sh("for m in a b; do (for i in {1..20}; do echo $m$i; done >>$m/log) & done
        wait; sort -u a/log | wc -l");
    assert_eq!(appended, "40\n");

    put(&a, 9, MIB);
    let reader = File::open(&b).unwrap();
    cluster.sh("echo x >a/other; rm a/f a/other; test ! -e a/f");
    let live_bytes = || cluster.status()["live_bytes"].as_u64().unwrap();
    let log_bytes = fs::metadata(cluster.path("a/log")).unwrap().len();
    eventually("the file that nobody has open is deleted", || {
        live_bytes() == MIB as u64 + log_bytes
    });
    let mut bytes = vec![0; MIB];
    reader.read_exact_at(&mut bytes, 0).unwrap();
    assert!(bytes == seeded(9, MIB));
    drop(reader);
    eventually("the other is too", || live_bytes() == log_bytes);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn also_for_a_copy_that_the_kernel_ends_at_the_size_that_it_knows() {
    let cluster = Cluster::with_two_mounts();
    let [a, b, copy] = ["a/f", "b/f", "b/copy"].map(|name| cluster.path(name));
    let (mut writer, target) = (File::create(a).unwrap(), File::create(copy).unwrap());
    for length in (1..=5).map(|round| round * 5000) {
        writer.write_all(&[7; 5000]).unwrap();
        writer.sync_all().unwrap();
        let source = File::open(&b).unwrap();
        let ([from, to], here) = ([&source, &target].map(File::as_raw_fd), std::ptr::null_mut());
        // SAFETY: both files are open, and a null offset stands for the file's own.
        let copied = unsafe { libc::copy_file_range(from, here, to, here, MIB, 0) };
        assert_eq!(copied, length);
        assert_eq!(source.metadata().unwrap().len(), length as u64);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn locks_hold_across_mounts() {
    let cluster = Cluster::with_two_mounts();
    // More wait than a mount has threads, and each reads what the last wrote under the lock.
    let count = cluster.sh("echo 0 >a/count
        for m in a b; do for i in {1..20}; do
            (flock 9; read -r n <&9; echo $((n + 1)) >$m/count) 9<$m/count &
        done; done; wait; cat a/count");
    assert_eq!(count, "40\n");
    cluster.sh("exec 9<a/count; flock -s 9; flock -sn b/count true
        if flock -n b/count true; then exit 1; fi
        code=0; timeout 1 flock b/count true || code=$?; test $code = 124");

    let open = |name| File::options().read(true).write(true).open(cluster.path(name)).unwrap();
    let lock = |file: &File, kind, start, length| {
        fcntl(file, FcntlArg::F_SETLK(&lock_range(kind, start, length)))
    };
    let (a, b) = (open("a/count"), open("b/count"));
    eventually("the shell's lock is gone", || lock(&a, libc::F_WRLCK, 10, 20).is_ok());
    lock(&a, libc::F_UNLCK, 15, 5).unwrap();
    assert_eq!(lock(&b, libc::F_RDLCK, 14, 2), Err(Errno::EAGAIN));
    lock(&b, libc::F_WRLCK, 15, 5).unwrap();
    let mut found = lock_range(libc::F_WRLCK, 16, 0);
    fcntl(&b, FcntlArg::F_GETLK(&mut found)).unwrap();
    assert_eq!((found.l_type, found.l_start, found.l_len), (libc::F_WRLCK as i16, 20, 10));
    drop(open("a/count"));
    lock(&b, libc::F_WRLCK, 0, 0).unwrap();
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_mount_that_wakes_after_its_lease_cannot_commit() {
    let cluster = Cluster::new();
    let sleeper = cluster.join("a");
    cluster.join("b");
    let outcome = cluster.run(&format!(
        "echo first >a/f; mkfifo locked woken
        (exec 9>>a/f; flock 9; echo >locked; read -r <woken; echo late >&9; sync a/f) &
        read -r <locked; kill -STOP {sleeper}; trap 'kill -CONT {sleeper}' EXIT
        flock b/f sh -c 'echo second >>b/f'
        kill -CONT {sleeper}; echo >woken; wait"
    ));
    assert!(outcome.stderr.contains("Input/output error"), "{outcome:?}");
    assert_ne!(cluster.run("mkdir a/d").code, Some(0));
    assert_eq!(cluster.sh("ls b; cat b/f"), "f\nfirst\nsecond\n");
    eventually("it logs why", || {
        cluster.run("grep -q 'lease has ended' pool/rackfs.log").code == Some(0)
    });
    kill(sleeper, Signal::SIGKILL).unwrap();
}

#[test]
#[ignore = "needs PostgreSQL"]
fn operations_fail_while_the_database_is_away_and_then_resume() {
    let mut cluster = Cluster::new();
    cluster.configure("metadata_timeout_seconds = 7");
    cluster.join("a");
    cluster.join("b");
    cluster.database.order("crash");
    // Two timeouts outlast the leases, which an outage must cost nobody.
    for command in ["mkdir a/d", "ls b/f"] {
        let outcome = cluster.run(command);
        assert!(outcome.stderr.contains("Input/output error"), "{outcome:?}");
    }
    cluster.database.order("start");
    assert_eq!(
        cluster.sh("echo a >a/f; sleep 2; echo b >>b/f; echo a >>a/f; cat b/f"),
        "a\nb\na\n"
    );
}

#[test]
#[ignore = "needs PostgreSQL"]
fn files_with_unpublished_writes_are_read_while_too_few_nodes_take_them() {
    let cluster = Cluster::new();
    // With this, one node that is away stops writes, in a single step.
    cluster.configure("write_quorum = 12");
    cluster.join("a");
    let path = cluster.path("a/file");
    put(&path, 1, MIB);
    let file = File::options().write(true).open(&path).unwrap();
    let mut expected = seeded(1, MIB);
    // A second may pass between the last write and the loss, and then the write is published.
    for round in 2.. {
        for offset in [MIB / 2, expected.len() - 1000] {
            let bytes = seeded(round, 200_000);
            file.write_all_at(&bytes, offset as u64).unwrap();
            expected.resize(expected.len().max(offset + bytes.len()), 0);
            expected[offset..][..bytes.len()].copy_from_slice(&bytes);
        }
        cluster.take_away("rack0/node0");
        if file.sync_all().is_err() {
            break;
        }
        assert!(round < 20, "every write was published in time");
        cluster.bring_back("rack0/node0");
        cluster.wait_until_healthy();
    }
    fs::write(cluster.path("expected"), &expected).unwrap();
    let listed =
        cluster.sh("cmp expected a/file; dd if=a/file iflag=direct bs=1M | cmp expected; ls -l a");
    assert!(listed.contains(&format!(" {} ", expected.len())), "{listed}");

    cluster.bring_back("rack0/node0");
    eventually("it is published", || file.sync_all().is_ok());
    cluster.join("b");
    cluster.sh("cmp expected b/file");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn healing_passes_to_a_mount_that_reaches_more_nodes() {
    let database = Postgres::start();
    let pool = Pool::local(Scratch::new(), &format!("--metadata {}", database.url));
    pool.sh(r#"mkdir first first.mnt; ln -s pool/rack1 way
        sed -E "s|\"rack1|\"$PWD/way|g; s|\"(rack[0-9])|\"$PWD/pool/\1|g" pool/rackfs.toml >first/rackfs.toml
        rackfs mount first first.mnt"#);
    pool.adopt_daemons_of("first");
    let sql = "SELECT count(*) FROM rackfs.records WHERE key = 'kduty/0'";
    eventually("it has the duty", || {
        pool.sh(&format!("psql -XAt {} -c \"{sql}\"", database.url)) == "1\n"
    });
    pool.mount("");
    put(pool.at("file"), 1, 4 * MIB);
    pool.remount("");
    let before = pool.fingerprint("rack1/node1");
    // The first mount loses its way to one rack only.
    pool.sh("touch nothing; mv -T nothing way");
    pool.wipe("rack1/node1");
    eventually("the node is rebuilt", || pool.fingerprint("rack1/node1") == before);
    assert!(!before.is_empty());
}
