//! The journal moves to other nodes, and the power is cut at any step of that.

use std::time::Duration;

use fastrand::Rng;

use super::disk::{Condition, SimulatedDisk};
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
