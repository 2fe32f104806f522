//! Appends to a shared pool, where the kernel does not know the end of the file.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::thread;

use libc::{O_APPEND, O_DIRECT, RWF_APPEND};
use nix::fcntl::{FcntlArg, OFlag, fcntl};

use super::open;
use crate::support::{Cluster, MIB, errno, eventually, nodes, seeded, write_queued, write_with};

fn set_flags(file: &File, flags: i32) {
    fcntl(file, FcntlArg::F_SETFL(OFlag::from_bits_retain(flags))).unwrap();
}

fn append(file: &File, bytes: &[u8]) {
    assert_eq!(write_with(file, bytes, 0, 0).unwrap(), bytes.len());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_large_direct_append_lands_in_order() {
    let cluster = Cluster::with_two_mounts();
    let bytes = seeded(1, 12 * MIB + 512);
    let opened = [O_APPEND | O_DIRECT, O_APPEND, O_DIRECT, 0];
    for (flags, is_queued) in opened.into_iter().flat_map(|flags| [(flags, true), (flags, false)]) {
        let file = open(cluster.path("a/file"), flags | libc::O_TRUNC);
        set_flags(&file, O_APPEND | O_DIRECT);
        fs::write(cluster.path("b/file"), "head").unwrap();
        let write = if is_queued { write_queued } else { write_with };
        assert_eq!(write(&file, &bytes, 0, 0).unwrap(), bytes.len());
        drop(file);
        let found = fs::read(cluster.path("b/file")).unwrap();
        assert!(found.strip_prefix(b"head") == Some(&bytes), "opened with {flags:#o}");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn fcntl_starts_and_stops_appending() {
    let cluster = Cluster::with_two_mounts();
    let (a, b) = (open(cluster.path("a/file"), 0), open(cluster.path("b/file"), O_APPEND));
    set_flags(&a, O_APPEND);
    let mut expected = Vec::new();
    for (seed, length) in (0..).zip([8192, 4096, 10, 5000, 3 * MIB, 1]) {
        for (file, bytes) in [(&b, seeded(seed, length)), (&a, seeded(seed + 100, length))] {
            append(file, &bytes);
            file.sync_all().unwrap();
            expected.extend(bytes);
        }
        // Its kernel has cached the last bytes at the end that it knew.
        let mut found = vec![0; expected.len()];
        a.read_exact_at(&mut found[..1], 0).unwrap();
        a.read_exact_at(&mut found, 0).unwrap();
        assert!(found == expected, "after appends of {length} bytes");
    }
    for (offset, file) in [&a, &b].into_iter().enumerate() {
        set_flags(file, 0);
        file.write_all_at(b"x", offset as u64).unwrap();
        file.sync_all().unwrap();
        expected[offset] = b'x';
    }
    assert!(fs::read(cluster.path("a/file")).unwrap() == expected);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn racing_appends_stay_whole_up_to_1020_kib() {
    const RECORD_BYTES: usize = MIB - 4096;
    let cluster = Cluster::with_two_mounts();
    thread::scope(|scope| {
        for (first, name) in [(0, "a/file"), (100, "b/file")] {
            let file = open(cluster.path(name), O_APPEND | libc::O_DSYNC);
            scope.spawn(move || {
                (first..first + 8).for_each(|n| append(&file, &vec![n; RECORD_BYTES]))
            });
        }
    });
    let found = fs::read(cluster.path("a/file")).unwrap();
    let records = || found.chunks(RECORD_BYTES);
    assert!(records().all(|record| record == vec![record[0]; RECORD_BYTES]), "a record is torn");
    let (a, b): (Vec<u8>, Vec<u8>) = records().map(|record| record[0]).partition(|&n| n < 100);
    assert_eq!((a, b), ((0..8).collect(), (100..108).collect()));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn rwf_append_finds_the_end_after_a_lock_and_fstat() {
    let cluster = Cluster::with_two_mounts();
    let files = ["a/file", "b/file"].map(|name| open(cluster.path(name), 0));
    for (file, line) in files.iter().cycle().zip(["1\n", "2\n", "3\n", "4\n"]) {
        file.lock().unwrap();
        file.metadata().unwrap();
        assert_eq!(write_with(file, line.as_bytes(), 0, RWF_APPEND).unwrap(), 2);
        file.unlock().unwrap();
    }
    assert_eq!(fs::read_to_string(cluster.path("a/file")).unwrap(), "1\n2\n3\n4\n");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_failed_direct_write_cuts_off_nothing_that_another_mount_added() {
    let cluster = Cluster::with_two_mounts();
    let cases = [("append", O_APPEND | O_DIRECT), ("extend", O_DIRECT)].map(|(name, flags)| {
        let (file, other) =
            (open(cluster.path("a").join(name), flags), cluster.path("b").join(name));
        fs::write(&other, "added").unwrap();
        (file, other)
    });
    let probe = open(cluster.path("a/probe"), 0);
    nodes()[..4].iter().for_each(|node| cluster.take_away(node));
    eventually("the pool takes no writes", || probe.write_all_at(b"x", 0).is_err());
    for (file, _) in &cases {
        assert_eq!(errno(write_queued(file, &[1; 4096], 4096, 0)), libc::EROFS);
    }
    nodes()[..4].iter().for_each(|node| cluster.bring_back(node));
    cluster.wait_until_healthy();
    for (file, other) in &cases {
        assert_eq!(fs::read_to_string(other).unwrap(), "added", "{other:?}");
        file.set_len(1).unwrap();
        assert_eq!(fs::read_to_string(other).unwrap(), "a");
    }
}
