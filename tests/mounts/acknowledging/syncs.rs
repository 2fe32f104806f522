//! A synchronous call that has returned survives the daemon's death.

use std::fs::{self, File, Permissions};
use std::io::{Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{PermissionsExt, symlink};

use libc::{O_APPEND, O_DIRECT, O_DSYNC, O_SYNC, RWF_DSYNC, RWF_SYNC};
use nix::fcntl::{FallocateFlags, FcntlArg, OFlag, fallocate, fcntl};
use nix::sys::signal::Signal;

use super::open;
use crate::support::{
    Cluster, MIB, Pool, copy_file_range, put, read_afresh, seeded, set_xattr, write_queued,
    write_with, xattr,
};

const OLD_BYTES: usize = 3 * MIB;
/// More than one request to the daemon.
const NEW_BYTES: usize = MIB + 8192;

/// Changes a file, given new bytes, and returns where they should be.
type Change = fn(&File, &[u8]) -> usize;

fn crash(pool: &Pool, flags: &str) {
    pool.kill(Signal::SIGKILL);
    pool.mount(flags);
}

fn whole(written: std::io::Result<usize>, offset: usize) -> usize {
    assert_eq!(written.unwrap(), NEW_BYTES);
    offset
}

/// The file stays open through each crash, because closing it might commit.
fn survive_crashes(pool: &Pool, mount_flags: &str, cases: &[(&str, i32, Change)]) {
    let mut lost = Vec::new();
    pool.mount(mount_flags);
    for &(name, flags, change) in cases {
        put(pool.at(name), 1, OLD_BYTES);
        let (file, new) = (open(pool.at(name), flags), seeded(2, NEW_BYTES));
        let offset = change(&file, &new);
        crash(pool, mount_flags);
        let found = read_afresh(pool.at(name)).unwrap();
        lost.extend((found.get(offset..offset + NEW_BYTES) != Some(&new)).then_some(name));
    }
    pool.unmount();
    assert!(lost.is_empty(), "acknowledged and lost: {lost:?}");
}

fn every_synchronous_write_survives(pool: &Pool) {
    let plain: Change = |file, new| whole(write_with(file, new, 0, 0), 0);
    let append: Change = |file, new| whole(write_with(file, new, 0, 0), OLD_BYTES);
    let queued: Change = |file, new| whole(write_queued(file, new, 0, 0), 0);
    let cases: [(&str, i32, Change); _] = [
        ("cached", O_DSYNC, plain),
        ("direct", O_SYNC | O_DIRECT, plain),
        ("append", O_DSYNC | O_APPEND, append),
        ("queued", O_SYNC | O_DIRECT, queued),
        ("queued RWF_DSYNC", O_DIRECT, |file, new| whole(write_queued(file, new, 0, RWF_DSYNC), 0)),
        ("append RWF_SYNC", O_APPEND, |file, new| {
            whole(write_with(file, new, 0, RWF_SYNC), OLD_BYTES)
        }),
        ("append cleared", O_SYNC | O_APPEND, |file, new| {
            fcntl(file, FcntlArg::F_SETFL(OFlag::empty())).unwrap();
            whole(write_with(file, new, 0, 0), 0)
        }),
        ("copied", O_SYNC, |file, new| {
            assert_eq!(write_with(file, new, OLD_BYTES as i64, 0).unwrap(), NEW_BYTES);
            let mut source = File::open(format!("/proc/self/fd/{}", file.as_raw_fd())).unwrap();
            source.seek(SeekFrom::Start(OLD_BYTES as u64)).unwrap();
            whole(copy_file_range(&source, file, NEW_BYTES), 0)
        }),
    ];
    survive_crashes(pool, "", &cases);
    survive_crashes(pool, "-o sync", &[("queued", O_DIRECT, queued), ("append", O_APPEND, append)]);
}

#[test]
fn synchronous_writes_survive_a_crash() {
    every_synchronous_write_survives(&Pool::init(""));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn synchronous_writes_survive_a_crash_on_postgres() {
    every_synchronous_write_survives(&Cluster::new());
}

#[test]
fn fallocate_on_a_synchronous_file_survives_a_crash() {
    let pool = Pool::mounted("");
    put(pool.at("file"), 1, 4096);
    let file = open(pool.at("file"), O_DSYNC);
    fallocate(&file, FallocateFlags::FALLOC_FL_ZERO_RANGE, 0, 8192).unwrap();
    crash(&pool, "");
    assert!(read_afresh(pool.at("file")).unwrap() == [0; 8192]);
}

#[test]
fn names_and_attributes_survive_a_crash_under_o_sync() {
    let pool = Pool::mounted("-o sync");
    let [a, b, c] = ["a", "b", "c"].map(|name| pool.at(name));
    let attribute = || xattr(&open(&a, 0), c"user.a").unwrap_or_default();
    let state = || (pool.sh("find mnt -mindepth 1 -printf '%p %y %m %s\\n' | sort"), attribute());
    let changes: [&dyn Fn(); _] = [
        &|| drop(open(&b, 0)),
        &|| open(&a, 0).set_len(5).unwrap(),
        &|| fs::set_permissions(&a, Permissions::from_mode(0o600)).unwrap(),
        &|| set_xattr(&open(&a, 0), c"user.a", b"value", 0).unwrap(),
        &|| fs::rename(&b, &c).unwrap(),
        &|| fs::hard_link(&a, &b).unwrap(),
        &|| fs::remove_file(&c).unwrap(),
        &|| fs::create_dir(&c).unwrap(),
        &|| fs::remove_dir(&c).unwrap(),
        &|| symlink("a", &c).unwrap(),
    ];
    put(&a, 1, 1);
    for (number, change) in changes.iter().enumerate() {
        change();
        let acknowledged = state();
        crash(&pool, "-o sync");
        assert_eq!(state(), acknowledged, "change {number}");
    }
}
