//! Pools with more segments than are looked at, or kept in memory, at a time.

use fastrand::Rng;

use super::disk::{Condition, is_shard};
use super::model::Model;
use super::rig::{ROOT_USER, Rig, add_file, default_shape, heal_fully};
use super::workload::compact;
use crate::code::{Family, Shape};
use crate::fs::{Fs, NewInode};
use crate::meta::{Ino, Kind, MetaResult};
use crate::rack::SEAL;
use crate::space::Urgency;
use crate::store::{Digests, Flush};
use crate::upkeep::{Health, Pace, Status, finish_sweep, heal, scrub};

fn pool_of(shape: Shape, segments: u64) -> (Rig, Fs) {
    let mut rig = Rig::new(0, shape, 64 << 20);
    let fs = rig.create();
    (0..segments).for_each(|n| add_file(&fs, &n.to_string(), &mut Rng::with_seed(n), 2000));
    heal_fully(&fs);
    (rig, fs)
}

fn status(fs: &Fs) -> Status {
    Status::of(fs, false).unwrap()
}

/// Changes the last shard file of a disk, or deletes it.
fn edit_shard(rig: &Rig, disk: usize, edit: impl FnOnce(Vec<u8>) -> Option<Vec<u8>>) {
    let mut disk = rig.disks[disk].lock();
    let mut image = disk.image();
    let name = image.keys().rfind(|name| is_shard(name)).unwrap().clone();
    let edited = edit(image.remove(&name).flatten().unwrap());
    image.extend(edited.map(|bytes| (name, Some(bytes))));
    disk.restore(image);
}

fn spoil_seal(mut bytes: Vec<u8>) -> Option<Vec<u8>> {
    let last_digest = bytes.len() - SEAL.len() - 1;
    bytes[last_digest] ^= 1;
    Some(bytes)
}

#[test]
fn status_says_that_it_is_still_looking_and_then_finds_the_one_shard_that_is_gone() {
    let (mut rig, fs) =
        pool_of(Shape::new(Family::LowAccess, &[1; 3], Some(1), None).unwrap(), 600);
    edit_shard(&rig, 1, |_| None);
    let fs = rig.remount(fs);
    let early = status(&fs);
    assert_eq!((early.unchecked_segments, early.missing_bytes), (600 - 256, 0));
    finish_sweep(&fs).unwrap();
    let late = status(&fs);
    assert_eq!((late.state, late.unchecked_segments), (Health::Degraded, 0));
    assert_eq!((late.nodes[1].missing_bytes, late.tolerates_nodes), (1000, 0));

    // A node that is away lacks everything, which takes no looking.
    rig.disks[1].lock().condition = Condition::Dead;
    fs.pool.survey();
    assert_eq!((status(&fs).missing_bytes, status(&fs).unchecked_segments), (600 * 1000, 0));
    rig.disks[1].lock().condition = Condition::Sound;
    rig.disks[1].lock().wipe();
    heal_fully(&fs);
}

#[test]
fn rot_that_a_read_has_found_is_remembered_after_its_segment_has_left_memory() {
    let (mut rig, fs) = pool_of(default_shape(), 20);
    let before = Model::observe(&fs, &[]).unwrap();
    // One in each rack, so some hold data.
    for disk in [0, 3, 6, 9] {
        edit_shard(&rig, disk, |bytes| Some([&[!bytes[0]], &bytes[1..]].concat()));
    }
    rig.options.refill = false;
    let fs = rig.remount(fs);
    assert_eq!(status(&fs).state, Health::Healthy);
    before.assert_equals(&Model::observe(&fs, &[]).unwrap());
    let found = status(&fs).missing_bytes;
    assert!(found > 0);
    for name in 0..10 {
        let (ino, _) = fs.lookup(Ino::ROOT, name.to_string().as_bytes()).unwrap();
        fs.read(ino, 0, 1).unwrap();
    }
    assert_eq!(status(&fs).missing_bytes, found);
}

#[test]
fn digests_leave_the_metadata_only_once_every_seal_is_seen_to_hold_them() {
    let (rig, fs) = pool_of(default_shape(), 0);
    let is_settled = || {
        let segment = fs.meta.read(|map| map.segments(None, 1)).unwrap().remove(0);
        matches!(segment.layout.digests, Digests::InSeals(_))
    };
    add_file(&fs, "file", &mut Rng::with_seed(0), 2000);
    rig.disks[3].lock().condition = Condition::Dead;
    heal(&fs, &Pace::full_speed("heal")).unwrap();
    assert!(!is_settled());
    rig.disks[3].lock().condition = Condition::Sound;
    edit_shard(&rig, 7, spoil_seal);
    heal_fully(&fs);
    assert!(!is_settled());
    heal_fully(&fs);
    assert!(is_settled());
}

#[test]
fn one_sound_seal_is_enough_to_repair_by_and_a_scrub_restores_the_others() {
    let (mut rig, fs) = pool_of(default_shape(), 1);
    let shards = |rig: &Rig| {
        let files = rig.disks.iter().flat_map(|disk| disk.lock().image());
        Vec::from_iter(files.filter(|(name, _)| is_shard(name)))
    };
    let before = shards(&rig);
    (1..11).for_each(|disk| edit_shard(&rig, disk, spoil_seal));
    rig.disks[0].lock().wipe();
    let fs = rig.remount(fs);
    heal_fully(&fs);
    scrub(&fs, &Pace::full_speed("scrub")).unwrap();
    assert!(shards(&rig) == before);
}

#[test]
fn a_segment_without_any_sound_seal_is_read_and_moved() {
    let (mut rig, fs) = pool_of(default_shape(), 1);
    let before = Model::observe(&fs, &[]).unwrap();
    (0..12).for_each(|disk| edit_shard(&rig, disk, spoil_seal));
    [0, 3, 6, 9].into_iter().for_each(|disk| rig.disks[disk].lock().wipe());
    let fs = rig.remount(fs);
    heal(&fs, &Pace::full_speed("heal")).unwrap();
    assert_eq!(status(&fs).state, Health::Degraded);
    compact(&fs, || false).unwrap();
    heal_fully(&fs);
    before.assert_equals(&Model::observe(&fs, &[]).unwrap());
}

#[test]
fn a_scrub_reports_totals_and_lists_that_are_wrong() {
    for (table, error) in [(b'y', "the totals"), (b'g', "missing from the list")] {
        let (_rig, fs) = pool_of(default_shape(), 2);
        fs.remove(Ino::ROOT, b"0", false).unwrap();
        let lose = |map: &mut dyn crate::meta::Map| -> MetaResult<()> {
            let (key, _) = map.scan(&[table][..]..&[table + 1][..], 1)?.remove(0);
            map.delete(&key);
            Ok(())
        };
        fs.meta.write(lose).unwrap();
        let errors = scrub(&fs, &Pace::full_speed("scrub")).unwrap().metadata_errors;
        assert!(errors.len() == 1 && errors[0].contains(error), "{errors:?}");
    }
}

#[test]
fn files_written_side_by_side_get_long_extents_and_sparse_ones_are_left_alone() {
    const PIECES: u64 = 512;
    let (_rig, fs) = pool_of(default_shape(), 0);
    let make =
        |name: &[u8]| fs.make(Ino::ROOT, Some(name), NewInode::new(Kind::File, 0o644, ROOT_USER));
    let files = [b"a", b"b", b"s"].map(|name| make(name).unwrap().0);
    for piece in 0..PIECES {
        for (ino, spacing) in files.into_iter().zip([4096, 4096, 8192]) {
            fs.write(ino, piece * spacing, &[(piece + ino.0) as u8; 4096], false).unwrap();
        }
        // Files that are synced this often get no lanes.
        if piece % 16 == 0 {
            fs.sync().unwrap();
        }
    }
    fs.meta.commit(Flush::Stripe).unwrap();
    let before = Model::observe(&fs, &[]).unwrap();
    let work = || {
        let mut due = fs.space.choose(Urgency::Idle, &|_| false).unwrap();
        due.iter_mut().for_each(|one| assert!(fs.space.compactor.run(one, |_| true).unwrap()));
        fs.space.drop_dead_segments(Urgency::Idle).unwrap();
        due.len()
    };
    assert!(work() > 0);
    assert_eq!(fs.space.compactor.moved_bytes(), 2 * PIECES * 4096);
    let extents = files
        .map(|ino| fs.meta.read(|map| map.extents(ino, 0..u64::MAX, usize::MAX)).unwrap().len());
    assert!(extents[0] <= 2 && extents[1] <= 2, "{extents:?}");
    assert!((0..5).any(|_| work() == 0), "it never comes to rest");
    before.assert_equals(&Model::observe(&fs, &[]).unwrap());
}
