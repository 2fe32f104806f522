//! The kernel keeps pages and listings while they are true and hide no loss, and the daemon reads
//! ahead only of those who read in order.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use crate::support::*;

/// The bytes that a process has read (`rchar`) or written (`wchar`), or its reads (`syscr`).
fn count(process: u32, figure: &str) -> usize {
    let text = fs::read_to_string(format!("/proc/{process}/io")).unwrap();
    let line = text.lines().find_map(|line| line.strip_prefix(figure)).unwrap();
    line.trim_start_matches([':', ' ']).parse().unwrap()
}

fn moved(process: u32, figure: &str, work: impl FnOnce()) -> usize {
    let before = count(process, figure);
    work();
    count(process, figure) - before
}

#[track_caller]
fn read_as_usual(path: impl AsRef<Path>, seed: u64, length: usize) {
    assert!(fs::read(path).unwrap() == seeded(seed, length));
}

fn names(directory: impl AsRef<Path>) -> Vec<String> {
    let entries = fs::read_dir(directory).unwrap();
    entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
}

#[test]
fn pages_are_kept_until_a_node_is_wiped_and_again_after_the_repair() {
    let pool = Pool::mounted("--heal read");
    put(pool.at("file"), 1, 16 * MIB);
    let sent = || moved(pool.daemon(), "wchar", || read_as_usual(pool.at("file"), 1, 16 * MIB));
    eventually("the pages are kept", || sent() < MIB);
    for (node, repaired) in [("rack1/node1", 2 * MIB), ("rack3/node0", 4 * MIB)] {
        pool.wipe(node);
        assert!(sent() >= 16 * MIB);
        eventually("a read has repaired it", || {
            sent();
            number(&pool.stats()["repaired_bytes"]) >= repaired
        });
        eventually("the pages are kept", || sent() < MIB);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn another_mounts_change_drops_the_pages_though_size_and_time_are_as_before() {
    let cluster = Cluster::new();
    cluster.mount("");
    let daemon = cluster.daemon();
    cluster.join("other");
    put(cluster.path("other/file"), 0, 8 * MIB);
    let modified = fs::metadata(cluster.path("other/file")).unwrap().modified().unwrap();
    for seed in 0..3 {
        let writer = File::options().write(true).open(cluster.path("other/file")).unwrap();
        writer.write_all_at(&seeded(seed, 8 * MIB), 0).unwrap();
        writer.set_modified(modified).unwrap();
        drop(writer);
        let sent = || moved(daemon, "wchar", || read_as_usual(cluster.at("file"), seed, 8 * MIB));
        assert!(sent() >= 8 * MIB);
        eventually("the pages are kept", || sent() < MIB);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn another_mounts_names_are_in_the_very_next_listing() {
    let cluster = Cluster::with_two_mounts();
    cluster.sh("mkdir a/d");
    for count in 1..6 {
        cluster.sh(&format!("ls b/d b/d; touch a/d/{count}; touch -d @1 a/d"));
        assert_eq!(names(cluster.path("b/d")).len(), count);
    }
}

#[test]
fn a_listing_is_kept_until_its_directory_changes_or_moves() {
    let pool = Pool::mounted("");
    pool.sh("mkdir mnt/d mnt/parent; cd mnt/d; touch $(seq -f %0200g 2000); sync .");
    let listing = |at: &str| moved(pool.daemon(), "wchar", || drop(names(pool.at(at))));
    assert!(listing("d") > 400_000);
    eventually("the listing is kept", || listing("d") < 100_000);
    pool.sh("cd mnt/d; rm *7; touch new");
    let listed = names(pool.at("d"));
    assert_eq!((listed.len(), &*listed[1800]), (1801, "new"));

    pool.sh("mv mnt/d mnt/parent/");
    let path = c_path(&pool.at("parent/d"));
    // SAFETY: the path ends in a zero, and the second entry, `..`, is read while the stream is open.
    let parent = unsafe {
        let stream = libc::opendir(path.as_ptr());
        assert!(!stream.is_null() && !libc::readdir(stream).is_null());
        let parent = libc::readdir(stream).as_ref().unwrap().d_ino;
        libc::closedir(stream);
        parent
    };
    assert_eq!(parent, fs::metadata(pool.at("parent")).unwrap().ino());
}

fn with_a_cold_file(length: usize) -> Pool {
    let pool = Pool::local(Scratch::new(), "");
    pool.mount("");
    put(pool.at("file"), 1, length);
    pool.remount("");
    pool
}

#[test]
fn a_page_fault_reads_little_and_a_stream_is_read_ahead_once() {
    let pool = with_a_cold_file(64 * MIB);
    let (daemon, open) =
        (pool.daemon(), || File::options().read(true).write(true).open(pool.at("file")));
    let (mut mapping, bytes) = (Mapping::new(&open().unwrap(), 64 * MIB), seeded(1, 64 * MIB));
    let touch =
        || (1..9).for_each(|n| assert_eq!(mapping.bytes()[n * 7 * MIB], bytes[n * 7 * MIB]));
    assert!(moved(daemon, "rchar", touch) < 4 * MIB);

    let (mut file, mut read) = (open().unwrap(), vec![0; 64 * MIB]);
    let (first, rest) = read.split_at_mut(5 * MIB);
    let in_all = moved(daemon, "rchar", || {
        let before = count(daemon, "rchar");
        file.read_exact(first).unwrap();
        eventually("the daemon is ahead", || count(daemon, "rchar") - before > 16 * MIB);
        file.read_exact(rest).unwrap();
    });
    assert!(read == bytes && in_all < 80 * MIB, "{in_all}");
}

#[test]
fn what_was_read_ahead_for_an_idle_reader_hides_no_loss() {
    let pool = with_a_cold_file(16 * MIB);
    pool.remount("--heal read");
    let (mut idle, daemon) = (File::open(pool.at("file")).unwrap(), pool.daemon());
    idle.read_exact(&mut vec![0; 6 * MIB]).unwrap();
    eventually("the daemon is ahead", || count(daemon, "rchar") > 16 * MIB);
    pool.wipe("rack1/node1");
    eventually("both stripes are repaired", || {
        check(pool.at("file"), 1, 16 * MIB);
        number(&pool.stats()["repaired_bytes"]) >= 2 * MIB
    });
}

#[test]
fn what_is_written_ahead_of_a_reader_is_what_it_reads() {
    let pool = with_a_cold_file(32 * MIB);
    let mut file = File::options().read(true).write(true).open(pool.at("file")).unwrap();
    let (mut expected, mut read) = (seeded(1, 32 * MIB), vec![0; 5 * MIB]);
    file.read_exact(&mut read).unwrap();
    for offset in (6 * MIB + 1..20 * MIB).step_by(MIB) {
        file.write_all_at(b"new", offset as u64).unwrap();
        expected[offset..][..3].copy_from_slice(b"new");
    }
    file.read_to_end(&mut read).unwrap();
    assert!(read == expected);
}

#[test]
fn the_write_back_cache_has_handed_everything_over_by_close_or_fsync() {
    let pool = Pool::mounted("-o writeback_cache");
    pool.sh("seq 300000 >mnt/closed; echo last >>mnt/closed; touch -d @1 old; cp -p old mnt/");
    let (open, daemon) = (File::create(pool.at("open")).unwrap(), pool.daemon());
    let write = |byte: u64| open.write_all_at(&[byte as u8], byte).unwrap();
    let reads = moved(daemon, "syscr", || (0..100_000).for_each(write));
    assert!(reads < 50_000, "each write went to the daemon");
    open.sync_all().unwrap();
    pool.kill(nix::sys::signal::SIGKILL);
    drop(open);
    pool.mount("");
    pool.sh("(seq 300000; echo last) | cmp - mnt/closed; [ $(stat -c %Y mnt/old) = 1 ]");
    assert!(fs::read(pool.at("open")).unwrap().into_iter().eq((0..100_000).map(|byte| byte as u8)));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_write_back_cache_is_refused_where_other_mounts_write() {
    let refused = Cluster::new().run("rackfs mount pool mnt -o writeback_cache");
    assert!(refused.code == Some(1) && refused.stderr.contains("leave it out"), "{refused:?}");
}
