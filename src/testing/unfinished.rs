//! Two mounts in a row crash in mid-commit, and leave their commits on different nodes.

use std::ops::Range;

use super::disk::Condition;
use super::handover::{add_name, has_name};
use super::rig::{Rig, SMALL_DISK_BYTES};
use crate::code::{Family, Shape};

/// Runs `work` and cuts the power. Its promises stay, and its commits only on the disks `reached`.
fn crash_during(rig: &mut Rig, reached: Range<usize>, work: impl FnOnce(&mut Rig)) {
    let before = rig.images();
    work(rig);
    rig.cut_power();
    for (disk, (mut image, after)) in before.into_iter().zip(rig.images()).enumerate() {
        let stays = |name: &str| {
            name.ends_with("/epoch") || (name.ends_with("/journal") && reached.contains(&disk))
        };
        image.extend(after.into_iter().filter(|(name, _)| stays(name)));
        rig.disks[disk].lock().restore(image);
    }
}

/// Five nodes, of which the first has neither commit, and has missed the acknowledged `names` too.
fn after_two_crashes(names: &[u8]) -> Rig {
    let shape = Shape::new(Family::OptimalAccess, &[1; 5], Some(2), None).unwrap();
    let mut rig = Rig::new(0, shape, SMALL_DISK_BYTES);
    let fs = rig.create();
    rig.disks[0].lock().condition = Condition::Dead;
    assert!(names.iter().all(|&name| add_name(&fs, name)));
    crash_during(&mut rig, 1..3, |_| assert!(add_name(&fs, b'?')));
    rig.disks[0].lock().condition = Condition::Sound;
    crash_during(&mut rig, 3..5, |rig| drop(rig.open().unwrap()));
    rig
}

#[test]
fn what_both_were_built_on_is_kept() {
    for names in [&b"a"[..], b"abc"] {
        let fs = after_two_crashes(names).open().unwrap();
        assert!(names.iter().all(|&name| has_name(&fs, name)), "of {names:?}");
    }
}

#[test]
fn a_mount_that_passed_over_both_takes_writes_once_it_has_a_quorum() {
    let mut rig = after_two_crashes(b"");
    rig.disks[..2].iter().for_each(|disk| disk.lock().condition = Condition::ReadOnly);
    let fs = rig.open().unwrap();
    assert!(!has_name(&fs, b'?') && !add_name(&fs, b'a'));

    rig.disks[..2].iter().for_each(|disk| disk.lock().condition = Condition::Sound);
    fs.pool.refresh_now();
    fs.sync().unwrap();

    assert!(add_name(&fs, b'a'));
}
