//! What was acknowledged survives crashes and damaged journal copies.

use std::fs::{self, File};
use std::io::{self, Write};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use nix::sys::signal::Signal;

use crate::support::*;

fn length_of(number: u64) -> usize {
    [100, 5000, 300_000, 2 * MIB][number as usize % 4]
}

/// Writes numbered files until the mount fails, and counts those that fsync has acknowledged.
/// Beside each it replaces `latest` by a rename, with no sync.
fn write_until_it_fails(pool: &Pool, synced: &AtomicU64) -> io::Result<()> {
    // Through a descriptor, so that it never writes to the bare mount point.
    let root = File::open(pool.at(""))?;
    let root = format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&root));
    loop {
        let number = synced.load(SeqCst);
        fs::write(format!("{root}/latest.part"), seeded(number, 70_000))?;
        fs::rename(format!("{root}/latest.part"), format!("{root}/latest"))?;
        let mut file = File::create(format!("{root}/{number}"))?;
        file.write_all(&seeded(number, length_of(number)))?;
        file.sync_all()?;
        synced.store(number + 1, SeqCst);
    }
}

#[test]
fn kill_9_under_load_with_a_node_deleted_each_time() {
    let (pool, synced) = (Pool::mounted(""), AtomicU64::new(0));
    for (round, node) in (0..).zip(nodes().iter().step_by(2)) {
        thread::scope(|scope| {
            let goal = synced.load(SeqCst) + 3 + round;
            scope.spawn(|| write_until_it_fails(&pool, &synced));
            eventually("files are written", || synced.load(SeqCst) >= goal);
            pool.kill(Signal::SIGKILL);
        });
        pool.wipe(node);
        pool.mount("");
        let synced = synced.load(SeqCst);
        (0..synced).for_each(|n| check(pool.at(n.to_string()), n, length_of(n)));
        let latest = fs::read(pool.at("latest")).unwrap();
        assert!([synced - 1, synced].iter().any(|&seed| latest == seeded(seed, 70_000)));
        pool.wait_until_healthy();
    }
}

#[test]
fn kill_9_during_a_snapshot() {
    let (pool, synced) = (Pool::mounted(""), AtomicU64::new(0));
    let (daemon, staged) = (pool.daemon(), pool.inner_directory("rack1/node1").join("journal.new"));
    thread::scope(|scope| {
        let writer = scope.spawn(|| -> io::Result<()> {
            // Each version of the attribute is dead weight in the journal.
            let file = File::create(pool.at("file"))?;
            loop {
                set_xattr(&file, c"user.big", &seeded(synced.load(SeqCst), 60_000), 0)?;
                file.sync_all()?;
                synced.fetch_add(1, SeqCst);
            }
        });
        while !writer.is_finished() {
            if staged.exists() && synced.load(SeqCst) > 0 {
                signal(daemon, Signal::SIGSTOP);
                if staged.exists() {
                    return signal(daemon, Signal::SIGKILL);
                }
                signal(daemon, Signal::SIGCONT);
            }
            thread::sleep(std::time::Duration::from_micros(100));
        }
        panic!("the writer failed before a snapshot was seen: {:?}", writer.join());
    });
    wait_for_end(daemon);
    pool.mount("");
    let value = xattr(&File::open(pool.at("file")).unwrap(), c"user.big").unwrap();
    let synced = synced.load(SeqCst);
    assert!([synced - 1, synced].iter().any(|&seed| value == seeded(seed, 60_000)));
}

#[test]
fn garble_one_copys_tail_or_middle() {
    let pool = Pool::with_sample();
    // The first and the last, since a mount loads only one of equal copies.
    for node in ["rack0/node0", "rack3/node2"] {
        let journal = pool.inner_directory(node).join("journal");
        let length = || fs::metadata(&journal).unwrap().len();
        // The mark after the frames is 16 bytes long, and zeros follow it.
        let frames = || {
            let bytes = fs::read(&journal).unwrap();
            bytes.iter().rposition(|&byte| byte != 0).unwrap() as u64 + 1 - 16
        };
        let damages: [&dyn Fn(); 7] = [
            &|| flip(&journal, frames() - 1),
            &|| flip(&journal, frames() + 5),
            &|| flip(&journal, length() - 1),
            &|| flip(&journal, frames() / 2),
            &|| drop(pool.sh(&format!("truncate -s {} {journal:?}", frames() - 5))),
            &|| drop(pool.sh(&format!("truncate -s -5 {journal:?}"))),
            &|| drop(pool.sh(&format!("echo garbage >>{journal:?}"))),
        ];
        for damage in damages {
            damage();
            pool.mount("");
            pool.check_sample();
            pool.sh("rackfs scrub pool");
            let again = pool.json("rackfs scrub pool --json");
            assert_eq!(again["bad_journal_copies"], serde_json::json!([]));
            pool.unmount();
        }
    }
}

#[test]
fn make_every_journal_copy_unwritable_while_mounted() {
    let pool = Pool::with_sample();
    pool.mount("");
    let daemon = pool.daemon();
    let for_each_copy = |script: &str| {
        signal(daemon, Signal::SIGSTOP);
        pool.sh(&format!("for copy in pool/rack?/node?/*/; do (cd $copy; {script}); done"));
        signal(daemon, Signal::SIGCONT);
    };
    // Modes would not stop root.
    for_each_copy("mv journal kept; mkdir -p journal/in-the-way");
    for _ in 0..3 {
        assert_ne!(pool.run("echo text >mnt/file && sync mnt/file").code, Some(0));
    }
    pool.check_sample();
    for_each_copy("rm -r journal; mv kept journal");
    eventually("writes work", || pool.run("echo text >mnt/file && sync mnt/file").code == Some(0));
    pool.kill(Signal::SIGKILL);
    pool.mount("");
    assert_eq!(pool.sh("cat mnt/file"), "text\n");
}

#[test]
fn mount_with_only_stale_copies_in_reach() {
    let (pool, nodes) = (Pool::with_sample(), nodes());
    let (stale, current) = nodes.split_at(4);
    pool.configure("write_quorum = 8");
    stale.iter().for_each(|node| pool.take_away(node));
    pool.mount("");
    put(pool.at("new"), 1, MIB);
    pool.unmount();
    stale.iter().for_each(|node| pool.bring_back(node));
    current.iter().for_each(|node| pool.take_away(node));
    // Blank nodes must not make up the number.
    current[..4].iter().for_each(|node| fs::remove_file(pool.node(node)).unwrap());

    assert!(pool.refusal("rackfs mount pool mnt").contains("rack3/node2"));
    assert_eq!(pool.run("rackfs heal pool").code, Some(4));
    current[..4].iter().for_each(|node| drop(File::create_new(pool.node(node)).unwrap()));
    current.iter().for_each(|node| pool.bring_back(node));
    pool.mount("");
    check(pool.at("new"), 1, MIB);
}

#[test]
fn what_nobody_synced_is_committed_unasked() {
    let pool = Pool::mounted("");
    fs::write(pool.at("file"), seeded(1, 100_000)).unwrap();
    // A copy of the nodes is what a crash would leave.
    eventually("a copy of the nodes has the file", || {
        let script = "
            rm -rf copy; mkdir -p copy copy.mnt; cp -r pool/rack* copy/
            rackfs mount copy copy.mnt -o ro
            cmp mnt/file copy.mnt/file && same=0
            rackfs unmount copy.mnt; exit ${same-1}";
        pool.run(script).code == Some(0)
    });
}
