//! Disks that are far behind their peers, by their own clocks.

use std::ops::Range;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;

use super::disk::{Condition, is_shard};
use super::rig::{GRACE, Rig, SMALL_DISK_BYTES, add_file, default_shape};
use crate::code::{Family, Shape};
use crate::fs::Fs;
use crate::meta::Ino;
use crate::pool::{NodeState, Pool};
use crate::store::Flush;
use crate::upkeep::{Health, Pace, Status, heal};

const LENGTH: usize = 100_000;
const SLOW: Condition = Condition::Slow(GRACE.saturating_mul(5));

struct Story {
    rig: Rig,
    fs: Fs,
    files: u64,
}

impl Story {
    fn new(shape: Shape) -> Self {
        Self::on(Rig::new(0, shape, 4 * SMALL_DISK_BYTES))
    }

    fn on(mut rig: Rig) -> Self {
        Self { fs: rig.create(), rig, files: 0 }
    }

    fn set(&self, disks: impl IntoIterator<Item = usize>, condition: Condition) {
        disks.into_iter().for_each(|disk| self.rig.disks[disk].lock().condition = condition);
    }

    fn write(&mut self, count: u64) {
        for file in self.files..self.files + count {
            add_file(&self.fs, &file.to_string(), &mut Rng::with_seed(file), LENGTH);
        }
        self.files += count;
    }

    fn check(&self, files: Range<u64>) {
        for file in files {
            let (ino, _) = self.fs.lookup(Ino::ROOT, file.to_string().as_bytes()).unwrap();
            let expected = super::random_bytes(&mut Rng::with_seed(file), LENGTH);
            assert!(self.fs.read(ino, 0, LENGTH).unwrap() == expected);
        }
    }

    fn benched(&self) -> Vec<usize> {
        let roster = self.fs.pool.roster();
        (0..roster.members.len())
            .filter(|&at| roster.members[at].state == NodeState::Slow)
            .collect()
    }

    fn time_lost_to(&self, disk: usize) -> Duration {
        self.rig.disks[disk].lock().lost_time
    }

    fn status(&self) -> Status {
        Status::of(&self.fs, false).unwrap()
    }
}

#[test]
fn a_slow_disk_is_named_left_alone_and_healed_once_it_passes_a_test() {
    let mut story = Story::new(default_shape());
    story.write(2);
    story.set([4], SLOW);
    story.write(2);
    assert_eq!(story.benched(), [4]);
    let status = story.status();
    assert_eq!((status.state, status.tolerates_nodes), (Health::Degraded, 3));

    // Only its trials reach it, and nobody waits for those.
    story.rig.disks[4].lock().read_guard = Some(Arc::new(|name, _| {
        assert!(!is_shard(name));
        true
    }));
    let shards =
        |story: &Story| story.rig.disks[4].lock().files().filter(|file| is_shard(file.0)).count();
    let before = shards(&story);
    story.write(3);
    story.check(0..7);
    story.fs.pool.refresh();
    assert_eq!((story.benched(), shards(&story)), (vec![4], before));

    story.rig.disks[4].lock().read_guard = None;
    story.set([4], Condition::Sound);
    story.fs.pool.refresh();
    assert!(story.benched().is_empty());
    heal(&story.fs, &Pace::full_speed("heal")).unwrap();
    assert_eq!(story.status().state, Health::Healthy);
}

#[test]
fn on_probation_one_late_call_is_enough() {
    let mut story = Story::new(default_shape());
    story.set([4], SLOW);
    story.write(2);
    story.set([4], Condition::Sound);
    story.fs.pool.refresh();
    story.fs.meta.commit(Flush::Quick).unwrap();
    story.set([4, 7], Condition::Slow(3 * GRACE));
    story.fs.meta.stamp().unwrap();
    assert_eq!(story.benched(), [4]);
}

#[test]
fn a_survey_that_is_under_way_does_not_undo_a_recall() {
    let mut story = Story::new(default_shape());
    story.set([4], SLOW);
    story.write(2);
    assert_eq!(story.benched(), [4]);
    thread::scope(|scope| {
        let _holding_up_the_survey = story.rig.disks[0].lock();
        for work in [Pool::survey, Pool::recall] {
            let pool = &story.fs.pool;
            scope.spawn(move || work(pool));
            thread::sleep(Duration::from_millis(100));
        }
    });
    assert!(story.benched().is_empty());
}

#[test]
fn slow_reads_alone_bench_a_disk() {
    let mut story = Story::new(default_shape());
    story.write(12);
    story.set([4], SLOW);
    story.check(0..12);
    assert_eq!(story.benched(), [4]);
    let paid = story.time_lost_to(4);
    story.check(0..12);
    assert_eq!(story.time_lost_to(4), paid);
}

#[test]
fn none_is_benched_when_all_are_slow_or_a_whole_rack_is() {
    for slow in [0..12, 3..6] {
        let mut story = Story::new(default_shape());
        story.set(slow, SLOW);
        story.write(5);
        assert_eq!(story.status().state, Health::Healthy);
    }
}

#[test]
fn new_data_always_keeps_a_shard_to_spare_and_the_slow_disk_is_still_named() {
    let mut story = Story::new(Shape::new(Family::LowAccess, &[1; 4], Some(1), None).unwrap());
    story.set([2], SLOW);
    story.write(5);
    story.fs.pool.survey();
    let status = story.status();
    assert_eq!((status.state, status.tolerates_nodes), (Health::Healthy, 1));
    assert!(status.nodes[2].detail.contains("slow"), "{status:?}");
}

#[test]
fn a_slow_disk_is_the_last_resort_for_reads_and_for_writes() {
    let mut story = Story::new(default_shape());
    story.write(12);
    story.set([4], SLOW);
    story.write(2);
    story.set([0, 1, 9, 10], Condition::Dead);
    story.check(0..12);

    let mut story = Story::new(default_shape());
    story.set([4], SLOW);
    story.write(2);
    story.set([0, 1, 9], Condition::ReadOnly);
    story.write(2);
    story.check(0..4);
}

#[test]
fn a_read_that_does_not_return_is_decoded_from_the_others() {
    let mut rig = Rig::new(0, default_shape(), SMALL_DISK_BYTES);
    rig.deadline = Some(Duration::from_hours(1));
    let mut story = Story::on(rig);
    story.write(3);
    story.rig.options.grace = Duration::from_millis(100);
    story.fs = story.rig.remount(story.fs);
    story.check(0..3);
    let hang = Arc::new(Mutex::new(()));
    let (held, gate) = (hang.lock(), Arc::clone(&hang));
    story.rig.disks[4].lock().read_guard =
        Some(Arc::new(move |name, _| !is_shard(name) || (gate.lock(), true).1));
    story.check(0..3);
    assert!(story.fs.store.ledger.totals().unwrap().repaired_bytes > 0);
    drop(held);
}

#[test]
fn a_panic_while_a_stripe_is_written_fails_the_sync_and_loses_nothing() {
    let mut story = Story::new(default_shape());
    story.write(1);
    let (ino, _) = story.fs.lookup(Ino::ROOT, b"0").unwrap();
    story.set([4], Condition::Panicking);
    story.fs.write(ino, LENGTH as u64, &[7; 20_000], false).unwrap();
    assert!(story.fs.meta.commit(Flush::Stripe).is_err());
    story.set([4], Condition::Sound);
    story.fs = story.rig.remount(story.fs);
    assert!(story.fs.read(ino, LENGTH as u64, 20_000).unwrap() == [7; 20_000][..]);
}
