//! Crashes, and what the mount after one may show.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::Campaign;
use super::excuses::Request;
use crate::fs::Fs;
use crate::testing::model::Model;

/// How many crashes came in the middle of each kind of work.
pub static COUNTS: Mutex<BTreeMap<String, u64>> = Mutex::new(BTreeMap::new());

impl Campaign {
    /// What a crash would leave if everything so far were durable.
    pub(super) fn state(&self) -> Model {
        self.workload.model.without_holds()
    }

    /// Ends the process. Mostly the machine goes with it, and else the page cache lives on.
    pub(super) fn crash(&mut self, work: &str) {
        *COUNTS.lock().entry(work.into()).or_default() += 1;
        self.rig.lifeline.cut();
        self.finish_background();
        if self.rng.u8(..4) > 0 {
            log::info!("power cut");
            self.rig.cut_power();
        }
        self.faults.inject_while_down();
    }

    /// Mounts, and finds out which of the outcomes the crash has left.
    pub(super) fn mount(&mut self) {
        self.rig.options.refill = self.rng.bool();
        loop {
            if self.rng.u8(..6) == 0 {
                self.faults.light_fuse();
            }
            if self.try_mount() {
                return;
            }
            if self.rig.lifeline.is_cut() {
                self.crash("a mount");
            } else {
                self.rig.lifeline.cut();
                self.faults.clear();
            }
        }
    }

    /// Returns whether it got as far as reading everything.
    pub(super) fn try_mount(&mut self) -> bool {
        log::info!("mounting");
        self.faults.excuses.looked(false);
        let cannot_mount = self.faults.excuses.cannot_mount() && self.rig.config.metadata.is_none();
        // As if it had run out.
        self.fs.meta.lease().inspect(|lease| lease.give_up());
        match Fs::open(self.rig.open_pool().unwrap()) {
            Ok(fs) => self.fs = Arc::new(fs),
            Err(error) => {
                self.excuse(Request::Mount, &error);
                return false;
            }
        }
        assert!(!cannot_mount, "the pool was mounted with less than a read quorum");
        self.faults.excuses.mounted();
        let had_to_commit = self.faults.excuses.must_write() && !self.rig.lifeline.is_cut();
        let Some(seen) = self.observe().or_else(|| {
            self.faults.clear();
            self.observe()
        }) else {
            return false;
        };
        if !self.outcomes.contains(&seen) {
            eprintln!("the crash left none of the {} states since the sync", self.outcomes.len());
            self.outcomes[0].assert_equals(&seen);
        }
        // What a mount with a write quorum has shown must never be taken back.
        if had_to_commit {
            self.outcomes = vec![seen.clone()];
        }
        (self.workload.model, self.has_changed, self.is_beyond_saving) = (seen, false, false);
        !self.rig.lifeline.is_cut()
    }

    fn observe(&mut self) -> Option<Model> {
        Model::observe(&self.fs, &[]).inspect_err(|error| self.excuse(Request::Read, error)).ok()
    }

    /// Leaves the pool mounted and idle, with no crash to come.
    pub(super) fn calm(&mut self) {
        self.faults.defuse();
        self.finish_background();
        while self.rig.lifeline.is_cut() {
            self.crash("the background");
            self.mount();
            self.faults.defuse();
        }
    }
}
