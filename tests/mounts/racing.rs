//! Three mounts race on the same names while a node, a mount and the database fail.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;

use nix::sys::signal::{Signal, kill};

use crate::support::{Cluster, Finish, eventually, seeded};

const RECORD_BYTES: u64 = 16;

/// What one mount has been told is done.
#[derive(Default)]
struct Acknowledged {
    /// Contested names that it created, with the seeds of their contents.
    created: Vec<(String, u64)>,
    kept: BTreeSet<u64>,
    deleted: Vec<u64>,
    /// The offsets of its records in the log, with their seeds.
    appended: Vec<(u64, u64)>,
}

/// Starts with its seed, so that it can be checked by itself.
fn contents(seed: u64) -> Vec<u8> {
    [&seed.to_be_bytes()[..], &seeded(seed, [100, 9000, 200_000][seed as usize % 3])].concat()
}

fn store(mut file: File, bytes: &[u8]) -> io::Result<()> {
    file.write_all(bytes).and_then(|()| file.sync_all())
}

impl Acknowledged {
    fn round(&mut self, root: &Path, seed: u64) -> io::Result<()> {
        let contested = format!("contested-{}", seed % 1_000_000);
        match File::create_new(root.join(&contested)) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            file => store(file?, &contents(seed)).map(|()| self.created.push((contested, seed)))?,
        }

        let draft = root.join(format!("draft-{seed}"));
        store(File::create(&draft)?, &contents(seed))?;
        fs::hard_link(&draft, root.join(format!("kept-{seed}")))?;
        self.kept.insert(seed);
        fs::rename(&draft, root.join("current"))?;
        let current = fs::read(root.join("current"))?;
        assert!(current == contents(u64::from_be_bytes(current[..8].try_into().unwrap())));
        if seed % 2 == 1 && self.kept.remove(&(seed - 1)) {
            fs::remove_file(root.join(format!("kept-{}", seed - 1)))?;
            self.deleted.push(seed - 1);
        }

        let log = File::options().create(true).append(true).open(root.join("log"))?;
        log.lock()?;
        let offset = log.metadata()?.len();
        store(log, &[offset.to_be_bytes(), seed.to_be_bytes()].concat())?;
        self.appended.push((offset, seed));
        Ok(())
    }

    fn check(&self, root: &Path) {
        let kept = self.kept.iter().map(|&seed| (format!("kept-{seed}"), seed));
        for (name, seed) in kept.chain(self.created.clone()) {
            assert!(fs::read(root.join(&name)).unwrap() == contents(seed), "{name}");
        }
        assert!(!self.deleted.iter().any(|seed| root.join(format!("kept-{seed}")).exists()));
        let log = fs::read(root.join("log")).unwrap();
        for &(offset, seed) in &self.appended {
            let record = &log[offset as usize..][..RECORD_BYTES as usize];
            assert_eq!(record, [offset.to_be_bytes(), seed.to_be_bytes()].concat());
        }
        for (record, index) in log.chunks(RECORD_BYTES as usize).zip(0..) {
            assert_eq!(record[..8], (index * RECORD_BYTES).to_be_bytes(), "the lock let two in");
        }
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn nothing_acknowledged_is_lost() {
    let mut cluster = Cluster::new();
    // The first to mount takes the upkeep, so killing it also makes another take that over.
    let [victim, ..] = ["a", "b", "c"].map(|point| cluster.join(point));
    let roots: [PathBuf; 3] = ["a", "b", "c"].map(|point| cluster.path(point));
    let (rounds, is_killed, is_over) =
        ([0; 3].map(AtomicU64::new), AtomicBool::new(false), AtomicBool::new(false));
    let race = |index: usize| {
        let mut done = Acknowledged::default();
        while !is_over.load(SeqCst) {
            let seed = index as u64 * 1_000_000 + rounds[index].fetch_add(1, SeqCst);
            match done.round(&roots[index], seed) {
                Err(_) if index == 0 && is_killed.load(SeqCst) => break,
                result => result.unwrap(),
            }
        }
        done
    };
    let let_run = |mounts: &[AtomicU64]| {
        let goals: Vec<u64> = mounts.iter().map(|rounds| rounds.load(SeqCst) + 8).collect();
        eventually("each mount gets on", || {
            mounts.iter().zip(&goals).all(|(rounds, &goal)| rounds.load(SeqCst) >= goal)
        });
    };
    let acknowledged = thread::scope(|scope| {
        let (finish, racers) =
            (Finish(&is_over), [0, 1, 2].map(|index| scope.spawn(move || race(index))));
        let_run(&rounds);
        cluster.wipe("rack1/node2");
        let_run(&rounds);
        cluster.database.order("crash");
        cluster.database.order("start");
        let_run(&rounds);
        is_killed.store(true, SeqCst);
        kill(victim, Signal::SIGKILL).unwrap();
        let_run(&rounds[1..]);
        drop(finish);
        racers.map(|racer| racer.join().unwrap())
    });
    acknowledged.iter().for_each(|done| done.check(&roots[1]));

    cluster.wipe("rack3/node0");
    eventually("the others heal unasked", || cluster.status()["state"] == "healthy");
    cluster.leave("b");
    cluster.leave("c");
    let report = cluster.json("rackfs scrub pool --json");
    assert!(report["state"] == "healthy" && report["bad_bytes"] == 0, "{report}");
    cluster.sh("rm -r pool/rack0 pool/rack2/node1");
    cluster.join("d");
    acknowledged.iter().for_each(|done| done.check(&cluster.path("d")));
}
