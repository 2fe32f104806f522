//! When a scrub is due, and how much it rebuilds unasked.

use fastrand::Rng;

use crate::fs::Fs;
use crate::meta::MetaResult;
use crate::testing::disk::Condition;
use crate::testing::rig::{Rig, SMALL_DISK_BYTES, add_file, default_shape};
use crate::upkeep::{Pace, Status, scrub_if_due};

/// A pool of two segments whose last scrub was in 1970.
fn overdue() -> (Rig, Fs) {
    let mut rig = Rig::new(0, default_shape(), SMALL_DISK_BYTES);
    let fs = rig.create();
    ["one", "two"].iter().for_each(|name| add_file(&fs, name, &mut Rng::with_seed(0), 10_000));
    note_scrub_at(&fs, 0);
    (rig, fs)
}

fn note_scrub_at(fs: &Fs, seconds: i64) {
    let noted: MetaResult<()> = fs.meta.write(|map| {
        map.put_note("scrub", &(seconds, None::<()>, None::<()>));
        Ok(())
    });
    noted.unwrap();
}

fn scrubs(fs: &Fs, rebuilds: bool) -> bool {
    fs.pool.refresh_now();
    scrub_if_due(fs, &Pace::full_speed("scrub"), rebuilds).unwrap().is_some()
}

#[test]
fn a_scrub_that_missed_a_node_is_due_again_when_that_is_back() {
    let (mut rig, fs) = overdue();
    rig.disks[4].lock().condition = Condition::Dead;
    assert!(scrubs(&fs, true));
    assert!(Status::of(&fs, false).unwrap().last_scrub.is_none());
    assert!(!scrubs(&fs, true), "there is nothing new to check");
    rig.disks[4].lock().condition = Condition::Sound;
    let fs = rig.remount(fs);
    assert!(scrubs(&fs, true));
    assert!(Status::of(&fs, false).unwrap().last_scrub.is_some());
    assert!(!scrubs(&fs, true));
}

#[test]
fn where_reads_do_the_healing_a_periodic_scrub_repairs_only_rot() {
    for rebuilds in [false, true] {
        let (rig, fs) = overdue();
        rig.disks[4].lock().wipe();
        let mut image = rig.disks[0].lock().image();
        let (_, shard) = image.iter_mut().find(|(name, _)| name.ends_with(".shard")).unwrap();
        shard.as_mut().unwrap()[0] ^= 1;
        rig.disks[0].lock().restore(image);
        assert!(scrubs(&fs, rebuilds));
        let nodes = Status::of(&fs, false).unwrap().nodes;
        assert_eq!((nodes[0].missing_bytes, nodes[4].missing_bytes == 0), (0, rebuilds));
    }
}

#[test]
fn a_scrub_is_due_if_a_wrong_clock_has_dated_the_last_in_the_future() {
    for (ahead_seconds, is_due) in [(60, false), (3650 * 86_400, true)] {
        let (_rig, fs) = overdue();
        note_scrub_at(&fs, jiff::Timestamp::now().as_second() + ahead_seconds);
        assert_eq!((scrubs(&fs, true), scrubs(&fs, true)), (is_due, false));
    }
}
