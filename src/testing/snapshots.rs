//! Snapshots and clones: what they cost, and what random operations seldom reach.

use fastrand::Rng;
use jiff::{SignedDuration, Timestamp};

use super::operation::base_of;
use super::random_bytes;
use super::rig::{ROOT_USER, SMALL_DISK_BYTES, add_file, new_pool};
use super::workload::compact;
use crate::fs::{Changes, Fs, FsError, NewInode, Rename};
use crate::meta::{Change, Ino, Kind, Map, MetaError, MetaResult, SnapshotError};
use crate::store::Flush;
use crate::upkeep::{Health, Pace, scrub, snapshots};

fn make(fs: &Fs, parent: Ino, name: &str, kind: Kind) -> Ino {
    fs.make(parent, Some(name.as_bytes()), NewInode::new(kind, 0o755, ROOT_USER)).unwrap().0
}

fn take(fs: &Fs, name: &str) -> u64 {
    snapshots::create(fs, Some(name)).unwrap();
    base_of(fs, name).unwrap()
}

fn records(fs: &Fs) -> usize {
    fs.meta.read(|map| map.scan(&[][..]..&[u8::MAX], usize::MAX)).unwrap().len()
}

fn errors(fs: &Fs) -> Vec<String> {
    scrub(fs, &Pace::full_speed("scrub")).unwrap().metadata_errors
}

#[test]
fn compaction_moves_shared_bytes_once_however_often_it_comes() {
    let (mut rig, fs) = new_pool(1 << 30);
    let (bytes, file) =
        (random_bytes(&mut Rng::with_seed(1), 3 << 20), make(&fs, Ino::ROOT, "f", Kind::File));
    fs.write(file, 0, &bytes, false).unwrap();
    let base = take(&fs, "then");
    let clone = |number: u64| {
        let clone = make(&fs, Ino::ROOT, &number.to_string(), Kind::File);
        let copied = fs.copy_range((file, number), (clone, 0), u64::MAX, false).unwrap();
        assert_eq!(copied, (3 << 20) - number);
        clone
    };
    let clones: Vec<_> = (0..600).map(clone).collect();
    for round in 1..=3 {
        fs.meta.commit(Flush::Segment).unwrap();
        let old = fs.meta.read(|map| map.segments(None, 9)).unwrap()[0].id;
        compact(&fs, || true).unwrap();
        assert_eq!(fs.space.compactor.moved_bytes(), round * (3 << 20));
        assert!(fs.meta.read(|map| map.layout(old)).unwrap().is_none());
    }
    let fs = rig.remount(fs);
    assert_eq!(fs.meta.read(|map| map.totals()).unwrap().live_bytes, 3 << 20);
    assert!(fs.read(clones[599], 0, 4 << 20).unwrap() == bytes[599..]);
    assert!(fs.read(Ino(base + file.0), 0, 4 << 20).unwrap() == bytes);
    assert_eq!(errors(&fs), [""; 0]);
}

#[test]
fn a_file_in_many_pieces_is_cloned_whole_and_outlives_many_snapshots() {
    let (_rig, fs) = new_pool(1 << 30);
    let [file, clone] = ["file", "clone"].map(|name| make(&fs, Ino::ROOT, name, Kind::File));
    (0..2500).for_each(|piece| fs.write(file, 2 * piece, &[piece as u8 | 1], false).unwrap());
    let first = fs.read(file, 0, 5000).unwrap();
    assert_eq!(fs.copy_range((file, 0), (clone, 0), 5000, false).unwrap(), 4999);
    // The versions of one key fill more than a batch.
    let overwrite = |value: u8| {
        let base = take(&fs, &value.to_string());
        fs.write(clone, 0, &[value], false).unwrap();
        base
    };
    let bases: Vec<_> = (10..60).map(overwrite).collect();
    assert_eq!(fs.read(Ino(bases[0] + clone.0), 0, 5000).unwrap(), first);
    for (base, value) in bases[1..].iter().zip(10..) {
        assert_eq!(fs.read(Ino(base + clone.0), 0, 3).unwrap(), [value, 0, 1][..]);
    }
}

#[test]
fn records_follow_what_has_changed() {
    let (_rig, fs) = new_pool(1 << 30);
    let directory = make(&fs, Ino::ROOT, "d", Kind::Directory);
    let files: Vec<_> =
        (0..2000).map(|name| make(&fs, directory, &name.to_string(), Kind::File)).collect();
    let before = records(&fs);
    take(&fs, "then");
    assert_eq!(records(&fs), before + 3);
    for _ in 0..100 {
        make(&fs, directory, "passing", Kind::File);
        fs.remove(directory, b"passing", false).unwrap();
        fs.set_attributes(files[7], Changes { mode: Some(0o600), ..Changes::default() }).unwrap();
    }
    assert_eq!(records(&fs), before + 3 + 2 * 2, "two inodes, and their entries in the index");

    fs.rename((directory, b"8"), (Ino::ROOT, b"eight"), Rename::Replace).unwrap();
    fs.link(files[9], Ino::ROOT, b"nine").unwrap();
    fs.write(files[9], 0, b"9", false).unwrap();
    let changes = snapshots::diff(&fs, "then", None).unwrap();
    let changes = changes.iter().map(|one| (one.change, &*one.path, one.from.as_deref()));
    let expected = [
        (Change::Modified, "/d/7", None),
        (Change::Modified, "/d/9", None),
        (Change::Renamed, "/eight", Some("/d/8")),
        (Change::Added, "/nine", None),
        (Change::Modified, "/nine", None),
    ];
    assert_eq!(Vec::from_iter(changes), expected);
}

#[test]
fn a_full_pool_refuses_to_grow_its_snapshots_and_can_delete_them() {
    let (_rig, fs) = new_pool(SMALL_DISK_BYTES);
    let (name, new) =
        (|number| format!("{number:0250}"), NewInode::new(Kind::File, 0o644, ROOT_USER));
    let fill = || {
        (0..).take_while(|&at| fs.make(Ino::ROOT, Some(name(at).as_bytes()), new).is_ok()).count()
    };
    let remove =
        |number| fs.remove(Ino::ROOT, name(number).as_bytes(), false).and_then(|()| fs.sync());
    let files = fill();
    take(&fs, "then");
    let refused = (0..files).map(|number| (number, remove(number))).find(|(_, one)| one.is_err());
    let Some((first_left, Err(FsError::Meta(MetaError::Snapshot(SnapshotError::NoRoom))))) =
        refused
    else {
        panic!("{refused:?} of {files}");
    };
    snapshots::delete(&fs, "then").unwrap();
    (first_left..files).try_for_each(remove).unwrap();
    assert!(fill() > files / 2);
}

#[test]
fn a_scrub_names_damaged_files_in_snapshots_also_after_their_bytes_have_moved() {
    let (rig, fs) = new_pool(1 << 30);
    let rng = &mut Rng::with_seed(1);
    ["deleted", "kept"].iter().for_each(|name| add_file(&fs, name, rng, 200_000));
    take(&fs, "old");
    fs.remove(Ino::ROOT, b"deleted", false).unwrap();
    fs.rename((Ino::ROOT, b"kept"), (Ino::ROOT, b"renamed"), Rename::Replace).unwrap();
    take(&fs, "new");
    compact(&fs, || true).unwrap();
    fs.meta.commit(Flush::Segment).unwrap();
    for disk in &rig.disks[..11] {
        let mut image = disk.lock().image();
        image.retain(|name, _| !super::disk::is_shard(name));
        disk.lock().restore(image);
    }
    add_file(&fs, "sound", rng, 1000);
    take(&fs, "newest");
    let report = scrub(&fs, &Pace::full_speed("scrub")).unwrap();
    let expected =
        ["", "/.snapshots/new", "/.snapshots/newest"].map(|top| format!("{top}/renamed"));
    let mut expected = Vec::from(expected);
    expected.splice(1..1, ["deleted", "kept"].map(|name| format!("/.snapshots/old/{name}")));
    assert_eq!((report.state, report.damaged_files), (Health::Failed, expected));
}

#[test]
fn a_scrub_finds_each_kind_of_record_that_snapshots_and_clones_have_lost() {
    for table in *b"bEJYF" {
        let (_rig, fs) = new_pool(1 << 30);
        add_file(&fs, "f", &mut Rng::with_seed(1), 200_000);
        take(&fs, "then");
        fs.remove(Ino::ROOT, b"f", false).unwrap();
        compact(&fs, || true).unwrap();
        assert_eq!(errors(&fs), [""; 0]);
        let lose = |map: &mut dyn Map| -> MetaResult<()> {
            let (key, _) = map.scan(&[table][..]..&[table + 1], 1)?.remove(0);
            map.delete(&key);
            Ok(())
        };
        fs.meta.write(lose).unwrap();
        assert!(!errors(&fs).is_empty(), "{}", table as char);
    }
}

#[test]
fn the_schedule_deletes_only_its_own() {
    let (_rig, fs) = new_pool(1 << 30);
    let (schedule, start) =
        ("2h".to_owned().try_into().unwrap(), "2027-01-31T20:59:00Z".parse::<Timestamp>());
    take(&fs, "@GMT-2027.01.01-00.00.00");
    for minutes in [0, 0, 1, 30, 61, 62] {
        let now = start.clone().unwrap() + SignedDuration::from_mins(minutes);
        snapshots::follow_schedule(&fs, &schedule, now).unwrap();
    }
    let names: Vec<_> = snapshots::list(&fs).unwrap().into_iter().map(|one| one.name).collect();
    assert_eq!(names, ["01-00", "31-21", "31-22"].map(|time| format!("@GMT-2027.01.{time}.00.00")));
}

#[test]
fn a_pool_that_has_lost_all_its_disks_is_not_taken_to_be_full() {
    let (rig, fs) = new_pool(SMALL_DISK_BYTES);
    rig.lifeline.cut();
    fs.pool.survey();
    let capacity = fs.pool.room.capacity();
    assert_eq!((capacity.total_bytes, capacity.lets_metadata_grow), (0, true));
}
