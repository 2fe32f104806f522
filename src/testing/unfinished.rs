//! Mounts in a row crash in mid-commit, and leave their commits on different nodes. The campaign
//! mostly calls disks in order, so its unfinished commits mostly lie on the same ones.

use fastrand::Rng;

use super::disk::Condition;
use super::for_each_seed;
use super::handover::{add_name, has_name};
use super::rig::{Rig, SMALL_DISK_BYTES};
use crate::code::{Family, Shape};

/// Five nodes, of which the first has neither commit, and has missed the acknowledged `names` too.
fn after_two_crashes(names: &[u8]) -> Rig {
    let shape = Shape::new(Family::OptimalAccess, &[1; 5], Some(2), None).unwrap();
    let mut rig = Rig::new(0, shape, SMALL_DISK_BYTES);
    let fs = rig.create();
    rig.disks[0].lock().condition = Condition::Dead;
    assert!(names.iter().all(|&name| add_name(&fs, name)));
    rig.crash_during(&[1, 2], |_| assert!(add_name(&fs, b'?')));
    rig.disks[0].lock().condition = Condition::Sound;
    rig.crash_during(&[3, 4], |rig| drop(rig.open().unwrap()));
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

#[test]
fn no_run_of_crashes_loses_a_commit() {
    for_each_seed(0..200, |seed| {
        let mut rng = Rng::with_seed(seed);
        let shape = Shape::new(Family::OptimalAccess, &[1; 5], Some(2), None).unwrap();
        let mut rig = Rig::new(seed, shape, SMALL_DISK_BYTES);
        let spare = rng.usize(1..=2);
        rig.config.write_quorum = Some(5 - spare);
        drop(rig.create());
        rig.cut_power();
        let mut names = 0..0;
        for _ in 0..12 {
            let (away, reached) = (rng.usize(..=spare), rng.usize(1..=3));
            let [away, reached] = [away, reached].map(|count| rng.choose_multiple(0..5, count));
            for (index, disk) in rig.disks.iter().enumerate() {
                let is_away = away.contains(&index);
                disk.lock().condition = if is_away { Condition::Dead } else { Condition::Sound };
            }
            let open = |rig: &mut Rig| {
                let fs = rig.open().unwrap();
                assert!(names.clone().all(|name| has_name(&fs, b'a' + name)), "of {names:?}");
                fs
            };
            if rng.bool() {
                rig.crash_during(&reached, |rig| drop(open(rig)));
                continue;
            }
            let fs = open(&mut rig);
            assert!(add_name(&fs, b'a' + names.end));
            rig.crash_during(&reached, |_| assert!(add_name(&fs, b'A' + names.end)));
            names.end += 1;
        }
    });
}
