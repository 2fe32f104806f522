//! What happens to a mounted pool, and how each answer is judged.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::excuses::Request;
use super::{Campaign, Job, store_owners};
use crate::fs::{FsError, FsResult};
use crate::testing::operation::Operation;

impl Campaign {
    pub(super) fn events(&mut self, count: usize) {
        for _ in 0..count {
            match self.rng.u8(..100) {
                0..6 if self.faults.weather.has_orders() && !self.orders.is_empty() => self.order(),
                0..50 => self.operate_at_random(),
                50..62 => self.sync(),
                62..76 => self.upkeep(),
                76..79 => self.look(),
                79..93 => {
                    self.faults.inject();
                    self.is_beyond_saving &= self.faults.excuses.cannot_write();
                }
                93..99 => self.faults.light_fuse(),
                _ => {
                    self.unmount();
                    self.end_event("or after an unmount");
                }
            }
        }
    }

    pub(super) fn operate_at_random(&mut self) {
        let operation = (self.workload.choose)(&mut self.rng, &self.workload.model);
        if self.writes_data || !matches!(operation, Operation::Write(..)) {
            self.operate(operation);
        }
    }

    /// Returns whether the pool answered it.
    pub(super) fn operate(&mut self, operation: Operation) -> bool {
        log::info!("{operation:?}");
        let (before, cannot_write) = (self.state(), self.faults.excuses.cannot_write());
        let answered = self.workload.run(&self.fs, operation);
        match &answered {
            Err((operation, error)) if operation.is_query() => self.excuse(Request::Read, error),
            Err((operation, error)) if operation.takes_room() => {
                self.excuse(Request::Growth, error)
            }
            Err((_, error)) => self.excuse(Request::Change, error),
            Ok(()) => {}
        }
        let after = self.state();
        if after != before {
            self.has_changed = true;
            self.is_beyond_saving |= cannot_write && self.rig.config.metadata.is_none();
            self.outcomes.push(after);
        }
        // In a database later changes would overtake a write that waits, which the model cannot follow.
        if let Err(error) = self.fs.publish() {
            self.excuse(Request::Change, &error);
            self.rig.lifeline.cut();
        }
        self.end_event("an operation");
        answered.is_ok()
    }

    pub(super) fn sync(&mut self) {
        let synced = self.fs.sync();
        self.acknowledge(synced);
        self.end_event("a sync");
    }

    pub(super) fn unmount(&mut self) {
        self.finish_background();
        let closed = self.fs.close();
        self.acknowledge(closed);
        self.rig.lifeline.cut();
    }

    fn acknowledge(&mut self, synced: FsResult<()>) {
        if let Err(error) = synced {
            return self.excuse(Request::Change, &error);
        }
        assert!(!self.is_beyond_saving, "a sync was acknowledged by less than a write quorum");
        let is_dead = self.rig.lifeline.is_cut();
        // Sound disks may have missed this commit, and with the victims they can exceed `parity`.
        if is_dead && self.faults.weather.turns_disks_back() {
            return;
        }
        // A mount that never could write has been given nothing to keep.
        if self.has_changed || (self.faults.excuses.must_commit() && !is_dead) {
            self.outcomes = vec![self.state()];
        }
    }

    fn upkeep(&mut self) {
        if self.rig.deadline.is_none() {
            let job = Job::random(&mut self.rng);
            return self.run_job(job);
        }
        self.finish_background();
        for _ in 0..self.rng.usize(2..=3) {
            let (job, fs) = (Job::random(&mut self.rng), Arc::clone(&self.fs));
            log::info!("{job:?} joins the race");
            self.racers.push(thread::spawn(move || job.run(&fs)));
        }
        self.end_event("a race");
    }

    pub(super) fn run_job(&mut self, job: Job) {
        if let Err(error) = job.run(&self.fs) {
            self.excuse(Request::Upkeep, &error);
        }
        self.end_event(&format!("{job:?}"));
    }

    /// Gives the pool time to notice how the disks are: one look finds a change, and the next sees
    /// that it has settled.
    pub(super) fn look(&mut self) {
        self.finish_background();
        (0..2).for_each(|_| Job::Monitor.run(&self.fs).unwrap());
        if !self.rig.lifeline.is_cut() {
            self.faults.excuses.looked(self.rig.options.refill);
        }
        self.end_event("a look");
    }

    pub(super) fn end_event(&mut self, work: &str) {
        log::info!("that was: {work}");
        if self.rig.deadline.is_none() {
            self.finish_background();
        }
        self.faults.excuses.note();
        self.rig.disks.iter().for_each(|disk| disk.lock().watch.check());
        if self.rig.lifeline.is_cut() {
            self.crash(work);
            self.mount();
        }
    }

    pub(super) fn finish_background(&mut self) {
        for racer in std::mem::take(&mut self.racers) {
            if let Err(error) = racer.join().unwrap() {
                self.excuse(Request::Upkeep, &error);
            }
        }
        // Stripes are written and sealed by threads that outlast the call that began it.
        while store_owners(&self.fs) > self.store_owners {
            thread::sleep(Duration::from_micros(200));
        }
    }

    /// Panics unless the faults explain an error.
    pub(super) fn excuse(&mut self, request: Request, error: &FsError) {
        log::info!("failed: {error}");
        let is_explained = self.faults.excuses.explain(request, error, self.rig.lifeline.is_cut());
        assert!(
            is_explained,
            "{:?} does not explain that a {request:?} failed: {error:?}",
            self.faults.weather
        );
    }
}
