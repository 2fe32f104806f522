//! Weathers in which the pool's history forks: copies, backups and old journals.

use std::collections::BTreeSet;

use super::excuses::Loss;
use super::{Campaign, Job};
use crate::pool::NodeState;
use crate::testing::disk::{Condition, Image, is_shard};
use crate::testing::model::Model;
use crate::testing::rig::{Rig, SMALL_DISK_BYTES};
use crate::testing::workload::Workload;

impl Campaign {
    pub(super) fn swap_in_a_copy(&mut self) {
        self.events(15);
        self.calm();
        let at_fork = self.rig.images();
        let copy = self.run_a_copy(&at_fork);
        let count = self.rng.usize(..15);
        self.events(count);

        self.calm();
        let (is_down, swapped, own) = (self.rng.bool(), self.faults.minority(), self.rig.images());
        if is_down {
            self.crash("idleness");
        }
        for &disk in &swapped {
            self.faults.restore(disk, copy[disk].clone(), Loss::Lasting);
            self.rig.disks[disk].lock().watch.must_stay = &shards(&copy) - &shards(&at_fork);
        }
        if is_down {
            self.mount_shakily();
        }
        self.events(25);

        self.calm();
        self.look();
        for &disk in &swapped {
            let roster = self.fs.pool.roster();
            let member = roster.members.iter().find(|member| self.rig.disk_of(member.id()) == disk);
            assert!(member.is_none_or(|member| member.state == NodeState::Foreign));
            // The rest are left for `replace`.
            if self.rng.bool() {
                self.faults.restore(disk, own[disk].clone(), Loss::Open);
            }
        }
    }

    /// Mounts a copy of the pool a few times, and returns what its disks hold then.
    fn run_a_copy(&mut self, disks: &[Image]) -> Vec<Image> {
        let sizes = vec![SMALL_DISK_BYTES; disks.len()];
        let mut rig = Rig::with_sizes(self.rng.u64(..), self.rig.shape.clone(), &[sizes], &[]);
        (rig.config, rig.paths) = (self.rig.latest_config(), self.rig.paths.clone());
        rig.restore(disks);
        let mut workload = Workload::new(self.rng.u64(..));
        workload.choose = self.workload.choose;
        for _ in 0..self.rng.usize(1..=2) {
            let fs = rig.open().unwrap();
            workload.model = Model::observe(&fs, &[]).unwrap();
            for _ in 0..self.rng.usize(..15) {
                workload.step(&fs).unwrap();
                fs.sync().unwrap();
            }
            fs.close().unwrap();
            rig.cut_power();
        }
        rig.images()
    }

    pub(super) fn restore_a_backup(&mut self) {
        self.events(15);
        self.calm();
        // Now every segment that the backup knows has its files, and the others are unclaimed.
        self.run_job(Job::EndStripe);
        self.sync();
        self.finish_background();
        let (backup, state) = (self.rig.images(), self.state());
        self.events(20);

        self.crash("idleness");
        let missed = if self.rng.u8(..8) > 0 { self.faults.minority() } else { Vec::new() };
        let (are_away, abandoned) =
            (self.rng.bool(), &shards(&self.rig.images()) - &shards(&backup));
        for (disk, image) in backup.into_iter().enumerate() {
            if missed.contains(&disk) {
                self.rig.disks[disk].lock().watch.must_stay = abandoned.clone();
                self.faults.excuses.note_loss(disk, Loss::Lasting);
                self.faults.set(disk, if are_away { Condition::Dead } else { Condition::Sound });
            } else {
                self.rig.disks[disk].lock().restore(image);
            }
        }
        log::info!("all disks but {missed:?} are restored");
        self.outcomes = vec![state];
        self.mount_shakily();
        self.events(12);
        self.faults.clear();
        self.is_beyond_saving = false;
        self.events(12);
    }

    /// The first commit after a fork is the one that tells the histories apart, so it is often cut.
    fn mount_shakily(&mut self) {
        if self.rng.bool() {
            let disk = self.rng.usize(..self.rig.disks.len());
            self.rig.disks[disk].lock().fuse = Some(self.rng.u32(5..12));
        }
        self.mount();
    }

    pub(super) fn run_on_old_journals(&mut self) {
        self.events(20);
        self.calm();
        self.sync();
        self.finish_background();
        let old = self.rig.images();
        self.events(20);
        self.calm();
        // Only a stamp shows that a journal is old, and an unmount makes one after any change.
        let before = self.state();
        while self.state() == before {
            self.operate_at_random();
        }
        self.unmount();
        self.finish_background();

        let right = self.rig.images();
        self.put_journals(&old);
        self.rig.disks.iter().for_each(|disk| disk.lock().watch.must_stay = shards(&right));
        let fs = self.rig.open().unwrap();
        for job in [Job::Scrub, Job::EndSegment, Job::Compact, Job::Collect] {
            job.run(&fs).unwrap();
        }
        if self.rng.bool() {
            fs.close().unwrap();
        }
        self.rig.cut_power();

        self.put_journals(&right);
        self.rig.disks.iter().for_each(|disk| disk.lock().watch.must_stay.clear());
        self.mount();
        self.events(10);
    }

    fn put_journals(&self, from: &[Image]) {
        log::info!("other journals are put in place");
        for (disk, from) in self.rig.disks.iter().zip(from) {
            let mut image = disk.lock().image();
            let journal = from.iter().filter(|(name, _)| name.ends_with("/journal"));
            image.extend(journal.map(|(name, bytes)| (name.clone(), bytes.clone())));
            disk.lock().restore(image);
        }
    }
}

fn shards(images: &[Image]) -> BTreeSet<String> {
    images.iter().flat_map(Image::keys).filter(|name| is_shard(name)).cloned().collect()
}
