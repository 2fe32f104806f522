//! The journal moves to other nodes, while the power is cut at any step or the history forks.

use std::time::Duration;

use fastrand::Rng;

use super::disk::{Condition, Image, SimulatedDisk};
use super::for_each_seed;
use super::rig::{ROOT_USER, Rig, SMALL_DISK_BYTES};
use crate::code::{Family, Shape};
use crate::fs::{Fs, NewInode};
use crate::meta::{Ino, Kind};

/// Returns whether the name was acknowledged.
pub(super) fn add_name(fs: &Fs, name: u8) -> bool {
    let new = NewInode::new(Kind::File, 0o644, ROOT_USER);
    fs.make(Ino::ROOT, Some(&[name]), new).and_then(|_| fs.sync()).is_ok()
}

pub(super) fn has_name(fs: &Fs, name: u8) -> bool {
    fs.meta.read(|map| map.entry(Ino::ROOT, &[name])).unwrap().is_some()
}

fn move_journal_until_cut(rig: &Rig, fs: &Fs, rng: &mut Rng) {
    rig.disks[rng.usize(..rig.disks.len())].lock().fuse = Some(rng.u32(..12));
    // Disks are called in order here, so only a stall keeps a commit from the first of them.
    let (old, new) = rig.disks.split_at(rig.shape.nodes());
    let (stalling, changes) = ([old, new, &[]][rng.usize(..3)], rng.u32(..8));
    let is_sound = |disk: &&SimulatedDisk| disk.lock().condition == Condition::Sound;
    for disk in stalling.iter().filter(is_sound) {
        disk.lock().condition = Condition::Stalling(changes);
    }
    fs.meta.settle_copies(Duration::MAX, true).ok();
    rig.cut_power();
    for mut disk in rig.disks.iter().map(SimulatedDisk::lock) {
        (disk.fuse, disk.condition) = (None, Condition::Sound);
    }
}

/// A pool with twice the nodes of a stripe and the name `a`, some or all of whose keepers are leaving.
fn cut_in_mid_move(rng: &mut Rng) -> Rig {
    let (nodes, parity) = [(3, 1), (5, 2)][rng.usize(..2)];
    let shape = Shape::new(Family::LowAccess, &vec![1; nodes], Some(parity), None).unwrap();
    let mut rig =
        Rig::with_sizes(rng.u64(..), shape, &vec![vec![SMALL_DISK_BYTES]; 2 * nodes], &[]);
    let fs = rig.create();
    let (mut change, count) = (fs.meta.begin_change().unwrap(), rng.usize(1..=nodes));
    change.topology.leaving.extend(rng.choose_multiple(fs.meta.keepers().remove(0).nodes, count));
    change.commit(|_| Ok(true)).unwrap();
    assert!(add_name(&fs, b'a'));
    move_journal_until_cut(&rig, &fs, rng);
    rig
}

#[test]
fn any_parity_nodes_may_be_lost_at_any_step() {
    for_each_seed(0..400, |seed| {
        let mut rng = Rng::with_seed(seed);
        let mut rig = cut_in_mid_move(&mut rng);
        rng.choose_multiple(&rig.disks, rig.shape.parity())
            .iter()
            .for_each(|disk| disk.lock().wipe());
        let fs = rig.open().unwrap();
        assert!(has_name(&fs, b'a') && add_name(&fs, b'b'));
    });
}

#[test]
fn whichever_nodes_later_mounts_see_none_misses_what_another_acknowledged() {
    for_each_seed(0..400, |seed| {
        let mut rng = Rng::with_seed(seed);
        let (mut rig, mut names) = (cut_in_mid_move(&mut rng), vec![b'a']);
        for name in b'b'..=b'i' {
            // Mostly the old keepers or the others, with a few exceptions.
            let (sees_old, sees_new) = [(true, false), (false, true), (true, true)][rng.usize(..3)];
            for (index, disk) in rig.disks.iter().enumerate() {
                let is_seen = if index < rig.shape.nodes() { sees_old } else { sees_new };
                let is_seen = name == b'i' || is_seen != (rng.u8(..5) == 0);
                disk.lock().condition = if is_seen { Condition::Sound } else { Condition::Dead };
            }
            let Ok(fs) = rig.open().inspect_err(|error| assert_ne!(name, b'i', "{error}")) else {
                continue;
            };
            assert!(names.iter().all(|&name| has_name(&fs, name)), "one of {names:?} is lost");
            names.extend(add_name(&fs, name).then_some(name));
            if rng.u8(..4) == 0 {
                move_journal_until_cut(&rig, &fs, &mut rng);
            }
            rig.cut_power();
        }
    });
}

/// Seven nodes, of which five keep the journal.
fn wide_rig(seed: u64) -> Rig {
    let shape = Shape::new(Family::LowAccess, &[1; 5], Some(2), None).unwrap();
    let mut rig = Rig::with_sizes(seed, shape, &vec![vec![SMALL_DISK_BYTES]; 7], &[]);
    rig.config.write_quorum = Some(3);
    rig
}

/// Takes up to `parity` keepers away until the journal has left them, which makes no stamp. Then it
/// adds `name` and cuts the power. Returns what the disks hold.
fn go_on(rig: &Rig, fs: &Fs, name: u8, rng: &mut Rng) -> Vec<Image> {
    let count = rng.usize(..=rig.shape.parity());
    let leavers = rng.choose_multiple(fs.meta.keepers().remove(0).nodes, count);
    for condition in [Condition::Dead, Condition::Sound] {
        leavers.iter().for_each(|&node| rig.disks[rig.disk_of(node)].lock().condition = condition);
        (0..2).for_each(|_| fs.pool.refresh());
        fs.meta.settle_copies(Duration::ZERO, true).unwrap();
    }
    assert!(leavers.iter().all(|node| !fs.meta.keepers()[0].nodes.contains(node)));
    assert!(add_name(fs, name));
    if rng.bool() {
        fs.meta.stamp().unwrap();
    }
    rig.cut_power();
    rig.images()
}

/// With `parity` disks from the history that has the name `b`, the pool is still the one with `a`.
fn check_own_wins(rig: &mut Rig, mut own: Vec<Image>, other: &[Image], rng: &mut Rng) {
    for disk in rng.choose_multiple(0..own.len(), rig.shape.parity()) {
        own[disk] = other[disk].clone();
    }
    rig.restore(&own);
    let fs = rig.open().unwrap();
    assert_eq!([b'a', b'b'].map(|name| has_name(&fs, name)), [true, false]);
    assert!(add_name(&fs, b'c'));
}

#[test]
fn disks_of_a_copy_outvote_nobody_wherever_either_journal_has_moved() {
    for_each_seed(0..200, |seed| {
        let (mut rig, rng) = (wide_rig(seed), &mut Rng::with_seed(seed));
        let (fs, at_fork) = (rig.create(), rig.images());
        go_on(&rig, &fs, b'a', rng);
        // A mount takes the epoch that the copy will, and is cut short. Or the last commit is.
        let some = rng.choose_multiple(0..rig.disks.len(), 2);
        if seed % 3 > 0 {
            let reached = if seed % 3 == 2 { &some[..] } else { &[] };
            rig.crash_during(reached, |rig| drop(rig.open().unwrap()));
        }
        let own = rig.images();
        rig.restore(&at_fork);
        let fs = rig.open().unwrap();
        let copy = go_on(&rig, &fs, b'b', rng);
        check_own_wins(&mut rig, own, &copy, rng);
    });
}

#[test]
fn nor_do_disks_that_a_restore_has_missed() {
    for_each_seed(0..200, |seed| {
        let (mut rig, rng) = (wide_rig(seed), &mut Rng::with_seed(seed));
        let fs = rig.create();
        assert!(add_name(&fs, b'a'));
        let (backup, abandoned) = (rig.images(), go_on(&rig, &fs, b'b', rng));
        check_own_wins(&mut rig, backup, &abandoned, rng);
    });
}
