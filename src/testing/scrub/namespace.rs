//! Each way in which the metadata can contradict itself, and none that users can cause.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use fastrand::Rng;
use serde_json::json;

use super::{assert_clean, report};
use crate::encoding::encode;
use crate::fs::{Fs, NewInode, Rename, XattrMode};
use crate::meta::{Entry, Ino, Inode, Kind, Map, MetaResult};
use crate::testing::postgres::Postgres;
use crate::testing::rig::{ROOT_USER, Rig, SMALL_DISK_BYTES, add_file, default_shape};
use crate::upkeep::{Health, Status};

const FILE: Ino = Ino(2);
const OUTER: Ino = Ino(3);
const INNER: Ino = Ino(4);
const SYMLINK: Ino = Ino(5);
const UNUSED: Ino = Ino(99);

fn make(fs: &Fs, parent: Ino, name: &str, kind: Kind) -> Ino {
    let target = if kind == Kind::Symlink { &b"file"[..] } else { b"" };
    let new = NewInode { target, ..NewInode::new(kind, 0o755, ROOT_USER) };
    fs.make(parent, Some(name.as_bytes()), new).unwrap().0
}

fn change(map: &mut dyn Map, ino: Ino, change: impl FnOnce(&mut Inode)) {
    let mut inode = map.inode(ino).unwrap().unwrap();
    change(&mut inode);
    map.put_inode(ino, &inode);
}

fn first(map: &dyn Map, table: u8) -> (Vec<u8>, Vec<u8>) {
    map.scan(&[table][..]..&[table + 1][..], 1).unwrap().remove(0)
}

fn delete_first(map: &mut dyn Map, table: u8) {
    map.delete(&first(map, table).0);
}

/// Files a table's first record again, under a key whose last number is one more.
fn copy_first(map: &mut dyn Map, table: u8) {
    let (mut key, value) = first(map, table);
    *key.last_mut().unwrap() += 1;
    map.put(&key, &value);
}

fn unlink(map: &mut dyn Map, directory: Ino, name: &[u8]) -> Entry {
    let entry = map.entry(directory, name).unwrap().unwrap();
    map.delete_entry(directory, name, entry);
    entry
}

type Forgery = fn(&mut dyn Map);

/// What the scrub must say, and of what.
const FORGERIES: [(&str, Forgery); 27] = [
    ("inode 2 counts 2 names, and has 1", |map| change(map, FILE, |file| file.links = 2)),
    ("inode 2 counts 1 names, and has 0", |map| _ = unlink(map, Ino::ROOT, b"file")),
    ("counts 3 subdirectories", |map| change(map, OUTER, |outer| outer.links = 5)),
    ("is not listed as an orphan", |map| change(map, FILE, |file| file.links = 0)),
    ("is listed as an orphan", |map| map.set_orphan(FILE, true)),
    ("has no inode", |map| map.delete(b"i\x01\x05")),
    ("is not at its position", |map| delete_first(map, b'p')),
    ("cannot be looked up", |map| delete_first(map, b'n')),
    ("is of another kind", |map| change(map, SYMLINK, |link| link.kind = Kind::Fifo)),
    ("has not given out", |map| change(map, OUTER, |outer| outer.last_position = 0)),
    ("names another parent", |map| change(map, INNER, |inner| inner.parent = Some(Ino::ROOT))),
    ("cannot be reached from the root", |map| {
        let entry = unlink(map, Ino::ROOT, b"outer");
        map.put_entry(INNER, b"outer", Entry { position: 3, ..entry });
        change(map, Ino::ROOT, |root| root.links = 2);
        change(map, OUTER, |outer| outer.parent = Some(INNER));
        change(map, INNER, |inner| (inner.links, inner.last_position) = (3, 3));
    }),
    ("no root directory", |map| map.delete(b"i\x01\x01")),
    ("no target of its size", |map| delete_first(map, b'l')),
    ("no target of its size", |map| map.put_link_target(SYMLINK, b"elsewhere")),
    ("is no symbolic link", |map| map.put_link_target(UNUSED, b"file")),
    ("has attributes", |map| map.set_xattr(UNUSED, b"user.a", Some(b"b"))),
    ("has attributes", |map| change(map, FILE, |file| file.may_have_xattrs = false)),
    ("is in no directory", |map| {
        map.put_entry(UNUSED, b"file", Entry { ino: FILE, kind: Kind::File, position: 3 })
    }),
    ("past its size", |map| change(map, FILE, |file| file.size -= 1)),
    ("counts 1001 stored bytes", |map| change(map, FILE, |file| file.stored_bytes += 1)),
    ("overlaps the next", |map| copy_first(map, b'e')),
    ("has no reference", |map| delete_first(map, b'r')),
    ("refers to an extent", |map| copy_first(map, b'r')),
    ("counts 0 live bytes", |map| delete_first(map, b'u')),
    ("past the counter", |map| map.put(b"c", &encode(&SYMLINK.0))),
    ("is malformed", |map| map.put(b"i\x01\x04", b"nonsense")),
];

#[test]
fn every_contradiction_in_the_metadata_is_named() {
    let missed = FORGERIES.iter().filter_map(|(expected, forge)| {
        let mut rig = Rig::new(0, default_shape(), SMALL_DISK_BYTES);
        let fs = rig.create();
        add_file(&fs, "file", &mut Rng::with_seed(0), 1000);
        make(&fs, make(&fs, Ino::ROOT, "outer", Kind::Directory), "inner", Kind::Directory);
        assert_eq!(make(&fs, Ino::ROOT, "symlink", Kind::Symlink), SYMLINK);
        fs.set_xattr(FILE, b"user.a", Some(b"b"), XattrMode::Any, false).unwrap();
        assert_clean(&fs);
        let forged: MetaResult<()> = fs.meta.write(|map| {
            forge(map);
            Ok(())
        });
        forged.unwrap();
        let found = report(&fs);
        let errors = found["metadata_errors"].to_string();
        (found["state"] != "failed" || !errors.contains(expected)).then_some((expected, errors))
    });
    assert_eq!(Vec::from_iter(missed), []);
}

/// Scrubs one mount while names, links and extents come and go on another, or the same.
fn scrub_while_busy(scrubbed: &Fs, busy: &Fs) {
    let [here, there] = ["here", "there"].map(|name| make(busy, Ino::ROOT, name, Kind::Directory));
    make(busy, here, "moving", Kind::Directory);
    let (file, is_over) = (make(busy, here, "file", Kind::File), AtomicBool::new(false));
    let errors = thread::scope(|scope| {
        scope.spawn(|| {
            for (from, to) in [(here, there), (there, here)].into_iter().cycle() {
                busy.rename((from, b"moving"), (to, b"moving"), Rename::Replace).unwrap();
                busy.link(file, to, b"link").unwrap();
                busy.append(file, b"x", false).unwrap();
                let passing = make(busy, from, "passing", Kind::File);
                busy.write(passing, 0, b"y", false).unwrap();
                busy.rename((from, b"passing"), (to, b"link"), Rename::Replace).unwrap();
                busy.remove(to, b"link", false).unwrap();
                if is_over.load(SeqCst) {
                    break;
                }
            }
        });
        let scrubs = scope
            .spawn(|| Vec::from_iter((0..8).map(|_| report(scrubbed)["metadata_errors"].take())));
        let errors = scrubs.join();
        is_over.store(true, SeqCst);
        errors.unwrap()
    });
    assert!(errors.iter().all(|errors| *errors == json!([])), "{errors:?}");
}

#[test]
fn changes_during_a_scrub_are_no_errors() {
    let mut rig = Rig::new(0, default_shape(), 32 * SMALL_DISK_BYTES);
    let fs = rig.create();
    (0..3000).for_each(|number| _ = make(&fs, Ino::ROOT, &number.to_string(), Kind::File));
    scrub_while_busy(&fs, &fs);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_database_is_checked_in_batches_and_other_mounts_changes_are_no_errors() {
    let (server, mut rig) = (Postgres::start(), Rig::new(0, default_shape(), 16 << 20));
    rig.config.metadata = Some(server.url.clone().try_into().unwrap());
    let (one, two) = (rig.create(), rig.open().unwrap());
    for number in 0..300 {
        let file = make(&two, Ino::ROOT, &number.to_string(), Kind::File);
        two.write(file, 0, b"bytes", false).unwrap();
    }
    two.sync().unwrap();
    let before = one.meta.round_trips();
    assert_clean(&one);
    let round_trips = one.meta.round_trips() - before;
    assert!(round_trips < 150, "{round_trips} round trips");
    scrub_while_busy(&one, &two);
}

#[test]
fn status_shows_the_last_scrubs_errors_until_another_finds_none() {
    let mut rig = Rig::new(0, default_shape(), SMALL_DISK_BYTES);
    let mut fs = rig.create();
    let file = make(&fs, Ino::ROOT, "file", Kind::File);
    for (links, state, errors) in [(2, Health::Failed, 1), (1, Health::Healthy, 0)] {
        let changed: MetaResult<()> = fs.meta.write(|map| {
            change(map, file, |file| file.links = links);
            Ok(())
        });
        changed.unwrap();
        report(&fs);
        fs = rig.remount(fs);
        let status = Status::of(&fs, false).unwrap();
        assert_eq!((status.state, status.metadata_errors.len()), (state, errors));
    }
}
