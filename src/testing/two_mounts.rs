//! Several mounts of one pool on PostgreSQL, and a network that fails between them and it.

use std::io::{Read, Write, copy};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use super::postgres::Postgres;
use super::rig::{ROOT_USER, Rig, SMALL_DISK_BYTES, default_shape};
use super::workload::compact;
use super::{for_each_seed, random_bytes};
use crate::fs::{Fs, FsError, NewInode, Rename};
use crate::meta::{Ino, Kind};
use crate::store::Flush;
use crate::upkeep::{Health, Pace, scrub};

fn new_rig(url: &str) -> Rig {
    let mut rig = Rig::new(0, default_shape(), 8 * SMALL_DISK_BYTES);
    rig.config.metadata = Some(url.to_owned().try_into().unwrap());
    rig
}

fn make(fs: &Fs, parent: Ino, name: &[u8], kind: Kind) -> Ino {
    fs.make(parent, Some(name), NewInode::new(kind, 0o755, ROOT_USER)).unwrap().0
}

fn assert_clean(fs: &Fs) {
    let report = scrub(fs, &Pace::full_speed("scrub")).unwrap();
    assert_eq!((report.state, report.tally.bad_bytes), (Health::Healthy, 0), "{report:?}");
}

/// Relays connections to `port`. While the count is above zero, it takes one off and cuts the
/// connection in place of an answer that says a commit was applied.
fn lossy_relay(port: u16) -> (String, Arc<AtomicU32>) {
    let (listener, to_lose) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::<AtomicU32>::default());
    let (url, count) =
        (format!("postgres://rackfs@{}/rackfs", listener.local_addr().unwrap()), to_lose.clone());
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let Ok(server) = TcpStream::connect(("127.0.0.1", port)) else { continue };
            let (ends, count) = (Arc::new((client, server)), count.clone());
            let up = ends.clone();
            thread::spawn(move || (copy(&mut &up.0, &mut &up.1), up.1.shutdown(Shutdown::Both)));
            thread::spawn(move || {
                let mut buffer = vec![0; 1 << 16];
                while let Ok(length @ 1..) = (&ends.1).read(&mut buffer) {
                    let is_lost = buffer[..length].windows(7).any(|word| word == b"applied")
                        && count.try_update(SeqCst, SeqCst, |left| left.checked_sub(1)).is_ok();
                    if is_lost || (&ends.0).write_all(&buffer[..length]).is_err() {
                        break;
                    }
                }
                ends.0.shutdown(Shutdown::Both)
            });
        }
    });
    (url, to_lose)
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_commit_whose_answer_is_lost_is_applied_once() {
    let mut server = Postgres::start();
    let (url, to_lose) = lossy_relay(server.port);
    let mut rig = new_rig(&url);
    rig.config.metadata_timeout_seconds = Some(4.try_into().unwrap());
    let fs = rig.create();
    let file = make(&fs, Ino::ROOT, b"log", Kind::File);

    to_lose.store(2, SeqCst);
    assert_eq!(fs.link(file, Ino::ROOT, b"link").unwrap().links, 2);
    assert_eq!((to_lose.load(SeqCst), fs.attributes(file).unwrap().links), (0, 2));

    // Here the mount gives up without ever hearing that the append went through.
    fs.append(file, b"one ", false).unwrap();
    to_lose.store(u32::MAX, SeqCst);
    assert!(matches!(fs.sync(), Err(FsError::NotDurable(_))));
    to_lose.store(0, SeqCst);
    server.order("crash");
    server.order("start");
    fs.append(file, b"two", false).unwrap();
    assert_eq!(fs.read(file, 0, 100).unwrap(), &b"one two"[..]);
    assert_clean(&fs);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn mounts_that_race_keep_the_tree_and_every_byte_whole() {
    let server = Postgres::start();
    let mut rig = new_rig(&server.url);
    let (one, two) = (rig.create(), rig.open().unwrap());

    // Each tries to move one directory into the other, which must never both succeed.
    let [a, b] = [b"a", b"b"].map(|name| make(&one, Ino::ROOT, name, Kind::Directory));
    for _ in 0..40 {
        let moves = [(&one, b"a", b), (&two, b"b", a)];
        let moved = thread::scope(|scope| {
            let racers = moves.map(|(fs, name, into)| {
                scope.spawn(move || {
                    fs.rename((Ino::ROOT, name), (into, name), Rename::Replace).is_ok()
                })
            });
            racers.map(|racer| racer.join().unwrap())
        });
        assert_ne!(moved[0], moved[1]);
        let (_, name, into) = moves[usize::from(moved[1])];
        one.rename((into, name), (Ino::ROOT, name), Rename::Replace).unwrap();
    }

    // One reads while the other moves the bytes and deletes the segments that held them.
    for_each_seed(0..1, |seed| {
        let bytes = random_bytes(&mut fastrand::Rng::with_seed(seed), 200_000);
        let file = make(&one, Ino::ROOT, seed.to_string().as_bytes(), Kind::File);
        one.write(file, 0, &bytes, false).and_then(|()| one.sync()).unwrap();
        thread::scope(|scope| {
            let compactor = scope.spawn(|| {
                for _ in 0..20 {
                    one.meta.commit(Flush::Segment).unwrap();
                    let segments = one.meta.read(|map| map.segments(None, 100)).unwrap();
                    for segment in segments {
                        let mut compaction =
                            crate::space::Compaction::new(segment.id, segment.live_bytes);
                        one.space.compactor.run(&mut compaction, |_| true).unwrap();
                    }
                    one.space.drop_dead_segments(crate::space::Urgency::Busy).unwrap();
                }
            });
            while !compactor.is_finished() {
                assert!(two.read(file, 0, 300_000).unwrap() == bytes);
            }
        });
    });
    assert!(one.space.compactor.moved_bytes() >= 20 * 200_000);
    assert_clean(&two);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn upkeep_spares_what_another_mount_has_open_or_unpublished() {
    let server = Postgres::start();
    let mut rig = new_rig(&server.url);
    let (one, two) = (rig.create(), rig.open().unwrap());
    let (file, bytes) = (make(&one, Ino::ROOT, b"file", Kind::File), vec![7; 1 << 20]);
    let [files_of_one, files_of_two] = [&one, &two].map(|fs| fs.open_files().unwrap());
    files_of_two.open(file, false).unwrap();
    two.write(file, 0, &bytes, false).unwrap();
    let upkeep = |fs: &Fs| {
        compact(fs, || false).and_then(|()| Ok(fs.space.collector.collect_leftovers()?)).unwrap()
    };

    // First its shards are unknown to the metadata, then no extent names them, then no name.
    upkeep(&one);
    two.meta.commit(Flush::Stripe).unwrap();
    upkeep(&one);
    two.sync().unwrap();
    one.remove(Ino::ROOT, b"file", false).unwrap();
    [&one, &two, &one].into_iter().for_each(upkeep);
    assert!(two.read(file, 0, 2 << 20).unwrap() == bytes);
    assert!(matches!(files_of_one.open(file, false), Err(FsError::Stale)));
    assert_clean(&one);

    files_of_two.close(file);
    two.purge_orphans().unwrap();
    assert!(matches!(one.attributes(file), Err(FsError::NotFound)));
}
