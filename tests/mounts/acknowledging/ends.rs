//! Ending a mount that is still in use keeps every change, or says that it has not.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::process::{Child, Stdio};
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{TryRecvError, channel};
use std::thread;

use nix::sys::signal::Signal::{SIGHUP, SIGINT, SIGTERM};

use super::open;
use crate::support::{Cluster, MIB, Mapping, Pool, check, eventually, nodes, put, seeded, signal};

const COMMITTED: &str = "everything is committed";
const HELPER: &str =
    r#"bash <(sed '/^bindir=/s/=.*/=$SCRATCH/' "$REPOSITORY/mount-scripts/umount.rackfs")"#;

/// A daemon in the foreground, where its exit status shows.
struct Daemon<'a> {
    pool: &'a Pool,
    process: Child,
}

impl<'a> Daemon<'a> {
    fn start(pool: &'a Pool) -> Self {
        let log = File::create(pool.path("pool/rackfs.log")).unwrap();
        let mut command = pool.command("rackfs");
        let process =
            command.args(["mount", "--foreground", "pool", "mnt"]).stderr(log).spawn().unwrap();
        pool.adopt(process.id());
        eventually("it is mounted", || pool.log().contains("mounted \""));
        Self { pool, process }
    }

    fn id(&self) -> u32 {
        self.process.id()
    }

    /// Waits for its end, and returns the exit status and the log.
    fn end(mut self) -> (Option<i32>, String) {
        eventually("the daemon has ended", || self.process.try_wait().unwrap().is_some());
        (self.process.wait().unwrap().code(), self.pool.log())
    }

    #[track_caller]
    fn ends_with_everything_committed(self) {
        let (code, log) = self.end();
        assert!(code == Some(0) && log.contains(COMMITTED), "{code:?}: {log}");
    }

    #[track_caller]
    fn ends_admitting(self, loss: &str) {
        let (code, log) = self.end();
        assert!(
            code == Some(1) && log.contains(loss) && !log.contains(COMMITTED),
            "{code:?}: {log}"
        );
    }
}

/// The file is closed first, or any child process would write the pages back as it closed it.
fn map(pool: &Pool, path: &str, length: usize) -> Mapping {
    let file = open(pool.path(path), 0);
    file.set_len(length as u64).unwrap();
    file.sync_all().unwrap();
    Mapping::new(&file, length)
}

fn dirty(pool: &Pool, path: &str, seed: u64, length: usize) -> Mapping {
    let mut mapping = map(pool, path, length);
    mapping.bytes().copy_from_slice(&seeded(seed, length));
    mapping
}

fn signals_keep_mapped_pages(pool: &Pool) {
    let lazily = "umount -il mnt || fusermount3 -uz mnt";
    let cases = [(":", [SIGTERM, SIGTERM], 48 * MIB), (lazily, [SIGHUP, SIGINT], 6 * MIB)];
    for (seed, (before, signals, length)) in (0..).zip(cases) {
        let daemon = Daemon::start(pool);
        let _mapped = [dirty(pool, "mnt/large", seed, length), dirty(pool, "mnt/small", seed, 100)];
        pool.sh(before);
        signals.into_iter().for_each(|with| signal(daemon.id(), with));
        daemon.ends_with_everything_committed();
        pool.mount("");
        check(pool.at("large"), seed, length);
        check(pool.at("small"), seed, 100);
        pool.unmount();
    }
}

#[test]
fn a_signal_keeps_mapped_pages() {
    signals_keep_mapped_pages(&Pool::init(""));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_signal_keeps_mapped_pages_on_postgres() {
    signals_keep_mapped_pages(&Cluster::new());
}

#[test]
fn a_signal_keeps_the_last_change_of_a_program_that_never_stops() {
    const PAGES: usize = 64;
    let pool = Pool::init("");
    let daemon = Daemon::start(&pool);
    fs::write(pool.path("values"), Vec::from_iter(0..=u8::MAX)).unwrap();
    let (values, round) = (File::open(pool.path("values")).unwrap(), AtomicU8::new(0));
    let stored = thread::scope(|scope| {
        let ((running, is_running), pool, round) = (channel::<()>(), &pool, &round);
        let program = scope.spawn(move || {
            let (mut mapping, mut stored) = (map(pool, "mnt/file", PAGES * 4096), [0; PAGES]);
            while is_running.try_recv() == Err(TryRecvError::Empty) {
                let value = round.fetch_add(1, SeqCst);
                for (number, page) in mapping.bytes().chunks_mut(4096).enumerate() {
                    // Reading into the page fails where a store to it would raise SIGBUS.
                    if values.read_exact_at(&mut page[..1], value.into()).is_err() {
                        return stored;
                    }
                    stored[number] = value;
                }
            }
            stored
        });
        eventually("the program is running", || round.load(SeqCst) > 1);
        signal(daemon.id(), SIGTERM);
        daemon.ends_with_everything_committed();
        drop(running);
        program.join().unwrap()
    });
    pool.mount("");
    let found = fs::read(pool.at("file")).unwrap();
    assert_eq!(Vec::from_iter(found.into_iter().step_by(4096)), stored);
}

#[test]
fn a_signal_admits_to_mapped_pages_that_the_pool_refused() {
    let pool = Pool::init("");
    let daemon = Daemon::start(&pool);
    let mut mapping = map(&pool, "mnt/file", MIB);
    nodes()[..4].iter().for_each(|node| pool.take_away(node));
    eventually("the pool takes no writes", || fs::write(pool.at("probe"), "x").is_err());
    mapping.bytes().fill(1);
    signal(daemon.id(), SIGTERM);
    daemon.ends_admitting("through mmap could not be stored");
}

#[test]
#[ignore = "needs root, to force an unmount"]
fn a_forced_unmount_admits_to_mapped_pages() {
    let pool = Pool::init("");
    let daemon = Daemon::start(&pool);
    let _mapped = dirty(&pool, "mnt/file", 1, MIB);
    pool.sh("umount -ifl mnt");
    daemon.ends_admitting("through mmap may be lost");
}

#[test]
fn the_last_user_of_a_lazily_unmounted_pool_ends_it_cleanly() {
    let pool = Pool::init("");
    let daemon = Daemon::start(&pool);
    let mapping = dirty(&pool, "mnt/file", 1, 3 * MIB);
    pool.sh("umount -il mnt || fusermount3 -uz mnt");
    assert!(pool.run("rackfs mount pool mnt").stderr.contains("mounted elsewhere"));
    drop(mapping);
    daemon.ends_with_everything_committed();
    pool.mount("");
    check(pool.at("file"), 1, 3 * MIB);
}

#[test]
#[ignore = "needs root, for bind mounts"]
fn bind_mounts_are_served_until_the_last_is_unmounted() {
    let pool = Pool::init("");
    let daemon = Daemon::start(&pool);
    pool.sh("mkdir box idle mnt/part; mount --bind mnt/part box; mount --bind mnt idle");
    let mapping = dirty(&pool, "box/file", 1, MIB);
    let outcome = pool.run("rackfs unmount mnt");
    assert!(outcome.code == Some(1) && outcome.stderr.contains("serves on"), "{outcome:?}");
    assert!(pool.run("rackfs unmount box").stderr.contains("is busy"));
    drop(mapping);
    eventually("umount succeeds", || pool.run(&format!("{HELPER} box")).code == Some(0));
    put(pool.path("idle/later"), 2, MIB);
    assert!(!pool.log().contains(COMMITTED));
    eventually("it unmounts", || pool.run("rackfs unmount idle").code == Some(0));
    assert!(pool.log().contains(COMMITTED));
    daemon.ends_with_everything_committed();
    pool.mount("");
    check(pool.at("part/file"), 1, MIB);
    check(pool.at("later"), 2, MIB);
}

#[test]
#[ignore = "needs root, for a mount namespace"]
fn another_mount_namespace_is_served_until_it_ends() {
    let pool = Pool::init("");
    let daemon = Daemon::start(&pool);
    let script = r#"touch ready; read -r line; echo "$line" >mnt/file"#;
    let mut container = pool.command("unshare");
    let mut container =
        container.args(["--mount", "bash", "-c", script]).stdin(Stdio::piped()).spawn().unwrap();
    eventually("the container is running", || pool.path("ready").exists());
    let outcome = pool.run("rackfs unmount mnt");
    assert!(outcome.code == Some(1) && outcome.stderr.contains("serves on"), "{outcome:?}");
    writeln!(container.stdin.take().unwrap(), "later").unwrap();
    assert!(container.wait().unwrap().success());
    daemon.ends_with_everything_committed();
    pool.mount("");
    assert_eq!(pool.sh("cat mnt/file"), "later\n");
}

#[test]
#[ignore = "needs root, for bind mounts"]
fn a_signal_keeps_the_mapped_pages_of_a_bind_mount() {
    let pool = Pool::init("");
    let daemon = Daemon::start(&pool);
    pool.sh("mkdir box; mount --bind mnt box; umount -il mnt");
    let _mapped = dirty(&pool, "box/file", 1, 2 * MIB);
    signal(daemon.id(), SIGTERM);
    daemon.ends_with_everything_committed();
    pool.mount("");
    check(pool.at("file"), 1, 2 * MIB);
}

fn umount_admits_a_loss(pool: &Pool, command: &str) {
    eventually("the mount is not busy", || {
        let outcome = pool.run(command);
        let admits = outcome.code == Some(1) && outcome.stderr.contains("may be lost");
        assert!(admits || outcome.stderr.contains("is busy"), "{outcome:?}");
        admits
    });
}

#[test]
fn umount_fails_when_it_gives_changes_up() {
    let pool = Pool::init("");
    let daemon = Daemon::start(&pool);
    pool.strand_a_write(&File::create(pool.at("file")).unwrap());
    umount_admits_a_loss(&pool, &format!("{HELPER} mnt"));
    daemon.ends_admitting("may be lost");
}

/// The kernel takes seconds to forget a million files, and the daemon has ended before it is done.
#[test]
#[ignore = "needs root and strace"]
fn an_unmount_that_outlasts_the_daemon_reports_its_last_commit() {
    let slowly = "strace -fqqo /dev/null --trace umount2 --inject umount2:delay_exit=6s";
    let pool = Pool::init("");
    let daemon = Daemon::start(&pool);
    pool.sh(&format!("{slowly} rackfs unmount mnt"));
    daemon.ends_with_everything_committed();

    let daemon = Daemon::start(&pool);
    pool.strand_a_write(&File::create(pool.at("file")).unwrap());
    umount_admits_a_loss(&pool, &format!("{slowly} {HELPER} mnt"));
    daemon.ends_admitting("may be lost");
}
