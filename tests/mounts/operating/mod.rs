//! Real hosts, and the slips that people make on them.

mod hosts;
mod places;
mod reports;

use crate::support::*;

const RACKS: &str = "--rack d/0 --rack d/1 --rack d/2 --rack d/3";

/// With a tmpfs at each of `d/0` to `d/3`.
fn four_disks() -> Scratch {
    let scratch = Scratch::new();
    (0..4).for_each(|disk| scratch.mount_tmpfs(&format!("d/{disk}"), 64));
    scratch
}

/// A pool on those, of which each node holds 8 MiB. It is mounted.
fn pool_on(disks: Scratch) -> Pool {
    let pool = Pool::local(disks, &format!("{RACKS} --parity 2"));
    pool.mount("");
    put(pool.at("file"), 1, 16 * MIB);
    pool
}

/// Puts the directory `system` on the filesystem of `/var`, wherever the scratch directory is.
fn system_directory(scratch: &Scratch) -> tempfile::TempDir {
    let directory = tempfile::tempdir_in("/var/tmp").unwrap();
    std::os::unix::fs::symlink(directory.path(), scratch.path("system")).unwrap();
    directory
}

#[track_caller]
fn assert_says(text: &str, words: &str) {
    assert!(text.contains(words), "no {words:?} in:\n{text}");
}

/// Runs a command that must fail, and leave the config as it was.
#[track_caller]
fn assert_refuses(pool: &Pool, command: &str, words: &str) {
    let (config, outcome) = (pool.sh("cat pool/rackfs.toml"), pool.run(command));
    assert!(outcome.code == Some(1) && outcome.stderr.contains(words), "`{command}`: {outcome:?}");
    assert_eq!(pool.sh("cat pool/rackfs.toml"), config);
}
