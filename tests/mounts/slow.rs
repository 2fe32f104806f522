//! Disks that are slow or frozen, under a real mount.

use std::fs::{self, File};
use std::process::{Child, Stdio};

use nix::sys::signal::Signal;

use crate::support::*;

/// Delays some of the daemon's system calls for as long as it lives.
struct Delay(Child);

impl Delay {
    /// With `paths`, only calls on those files.
    fn new(pool: &Pool, call: &str, milliseconds: u32, paths: &[std::path::PathBuf]) -> Self {
        let mut strace = pool.command("strace");
        strace.args(["-fqq", "-o/dev/null", "-p", &pool.daemon().to_string(), "--trace", call]);
        strace.arg(format!("--inject={call}:delay_enter={milliseconds}ms"));
        strace.args(paths.iter().flat_map(|path| ["-P".as_ref(), path.as_os_str()]));
        let delay = Self(strace.stdout(Stdio::null()).spawn().unwrap());
        pool.adopt(delay.0.id());
        let untraced = format!("grep -qsx 'TracerPid:.0' /proc/{}/task/*/status", pool.daemon());
        eventually("strace has attached", || pool.run(&untraced).code != Some(0));
        delay
    }
}

impl Drop for Delay {
    fn drop(&mut self) {
        signal(self.0.id(), Signal::SIGTERM);
        self.0.wait().unwrap();
    }
}

/// A filesystem of the test's own that takes no writes for as long as this lives.
struct Frozen<'a>(&'a Scratch);

impl<'a> Frozen<'a> {
    fn mount_ext4(scratch: &Scratch) {
        scratch
            .sh("truncate -s 600M image; mkfs.ext4 -q image; mkdir disk; mount -o loop image disk");
    }

    fn new(scratch: &'a Scratch) -> Self {
        scratch.sh("mountpoint -q disk; fsfreeze --freeze disk");
        Self(scratch)
    }
}

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        self.0.run("fsfreeze --unfreeze disk");
    }
}

#[test]
#[ignore = "needs root and strace"]
fn a_disk_whose_syncs_take_seconds_is_named_and_comes_back() {
    let pool = Pool::local(Scratch::new(), "");
    // So that nothing but being late can take it out.
    pool.configure("node_timeout_seconds = 500");
    pool.mount("");
    let files = ["journal", "journal.new", "probe"];
    let paths = files.map(|name| pool.inner_directory("rack1/node1").join(name));
    let delay = Delay::new(&pool, "fdatasync", 400_000, &paths);
    (0..50).for_each(|seed| put(pool.at(seed.to_string()), seed, 100_000));
    assert_eq!(pool.state_of("rack1/node1"), "slow");
    assert_eq!(pool.run("rackfs status pool").code, Some(3));
    eventually("the log names it", || {
        pool.log().lines().any(|line| line.contains("rack1/node1") && line.contains("is slow"))
    });
    drop(delay);
    pool.wait_until_healthy();
    pool.unmount();
    nodes()[8..].iter().for_each(|node| pool.take_away(node));
    pool.mount("");
    (0..50).for_each(|seed| check(pool.at(seed.to_string()), seed, 100_000));
}

#[test]
#[ignore = "needs root and strace"]
fn slow_deletions_put_no_node_out() {
    let scratch = Scratch::new();
    scratch.mount_tmpfs("pool", 400);
    let pool = Pool::local(scratch, "");
    pool.configure("node_timeout_seconds = 3");
    pool.mount("");
    put(pool.at("large"), 1, 220 * MIB);
    assert!(pool.shards("rack0/node0").len() > 22);
    let _delay = Delay::new(&pool, "unlink", 150, &[]);
    fs::remove_file(pool.at("large")).unwrap();
    eventually("the shards are gone", || pool.shards("rack0/node0").len() <= 1);
    assert!(!pool.log().contains("no answer"));
}

#[test]
#[ignore = "needs root, for a loop device"]
fn a_freeze_of_all_disks_is_a_wait() {
    let scratch = Scratch::new();
    Frozen::mount_ext4(&scratch);
    scratch.sh(
        "mkdir pool; for rack in rack{0..3}; do mkdir disk/$rack; ln -s ../disk/$rack pool; done",
    );
    let pool = Pool::init_in(scratch, "");
    pool.configure("node_timeout_seconds = 2");
    pool.mount("");
    fs::write(pool.path("source"), seeded(1, 40 * MIB)).unwrap();
    pool.sh("cp source mnt/old; sync mnt/old");
    pool.evict_files();
    // Not threads: whatever this process forked would wait too, to close their files.
    let start = |script: &str| pool.command("bash").args(["-ec", script]).spawn().unwrap();
    let frozen = Frozen::new(&pool);
    let mut writers = ["echo text >mnt/small; sync mnt/small", "cp source mnt/large"].map(start);
    eventually("the pause is noticed", || pool.log().contains("stalled together"));
    let mut reader = start("cmp source mnt/old");
    let status = pool.status();
    assert!(status["problem"].as_str().unwrap().contains("stalled together"), "{status}");
    assert_eq!(status["state"], "degraded");
    assert!(writers.iter_mut().all(|writer| writer.try_wait().unwrap().is_none()));
    drop(frozen);
    assert!(writers.iter_mut().chain([&mut reader]).all(|user| user.wait().unwrap().success()));
    pool.wait_until_healthy();
    pool.remount("");
    assert_eq!(pool.sh("cmp source mnt/large; cat mnt/small"), "text\n");
}

#[test]
#[ignore = "needs root, for a loop device"]
fn a_frozen_disk_under_the_logs_holds_up_nothing() {
    let scratch = Scratch::new();
    Frozen::mount_ext4(&scratch);
    scratch.sh("mkdir disk/pool; ln -s disk/pool pool
        for rack in rack{0..3}; do mkdir $rack; ln -s $PWD/$rack pool/; done");
    let pool = Pool::local(scratch, "").filled();
    pool.mount("--heal read");
    let before = pool.fingerprint("rack1/node1");
    let frozen = Frozen::new(&pool);
    pool.wipe("rack1/node1");
    pool.check_sample();
    assert_eq!(pool.fingerprint("rack1/node1"), before);
    put(pool.at("new"), 1, MIB);
    File::open(pool.at("")).unwrap().sync_all().unwrap();
    let repaired = number(&pool.stats()["repaired_bytes"]);
    assert!(repaired > MIB && !pool.log().contains("repaired"));
    drop(frozen);
    pool.unmount();
    assert_eq!(pool.stats()["repaired_bytes"], repaired);
    assert!(pool.log().contains("repaired"));
}
