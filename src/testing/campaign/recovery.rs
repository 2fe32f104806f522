//! That a pool gets its redundancy back, and that upkeep costs none.

use super::{Campaign, Job, Weather};
use crate::fs::FsResult;
use crate::meta::MetaError;
use crate::pool::NodeState;
use crate::upkeep::{Health, Pace, Status, scrub};

impl Campaign {
    /// Every byte is written to all disks, so whatever compaction then does while some are away,
    /// any `parity` may be lost before there has been time to heal.
    pub(super) fn compact_while_degraded(&mut self) {
        self.events(25);
        self.calm();
        self.run_job(Job::EndSegment);
        self.writes_data = false;
        for _ in 0..2 {
            self.faults.degrade();
            self.events(6);
            self.run_job(Job::Compact);
        }
        self.writes_data = true;
        self.sync();
        self.crash("idleness");
        self.faults.clear();
        self.faults.wipe_others();
        self.mount();
        // A copy that was given up may be beyond repair now. It holds nothing that a file names, but
        // the pool counts as degraded until it has been found and compacted away.
        self.calm();
        self.run_job(Job::Heal);
        self.run_job(Job::Compact);
    }

    /// With the disks sound again, the running mount must get back to full redundancy.
    pub(super) fn recover(&mut self) {
        self.calm();
        self.faults.clear();
        self.is_beyond_saving = false;
        self.look();
        let mut mended = self.mend();
        // It shows only with a write quorum, for which wiped disks may have needed the mending.
        if self.faults.excuses.may_be_superseded() && self.is_superseded() {
            self.rig.lifeline.cut();
            assert!(self.try_mount());
            self.look();
            mended = self.mend();
        }
        mended.unwrap();
        self.check_healed();
        let report = scrub(&self.fs, &Pace::full_speed("scrub")).unwrap();
        let is_clean = report.tally.bad_bytes == 0 && report.bad_journal_copies.is_empty();
        assert!(is_clean && report.state == Health::Healthy, "after healing: {report:?}");
        self.workload.compare(&self.fs).unwrap();
        self.sync();
    }

    /// What an operator would do after this weather.
    fn mend(&self) -> FsResult<()> {
        log::info!("healing");
        if matches!(self.faults.weather, Weather::Copy | Weather::Restore) {
            let roster = self.fs.pool.roster();
            for member in roster.members.iter().filter(|one| one.state == NodeState::Foreign) {
                self.fs.pool.replace(member.id(), None, false).unwrap();
            }
        }
        // Only a scrub can find what a disk has hidden.
        if self.faults.weather == Weather::HiddenDamage {
            Job::Scrub.run(&self.fs)?;
        }
        Job::Heal.run(&self.fs)
    }

    fn is_superseded(&self) -> bool {
        Status::of(&self.fs, false).unwrap().problem == Some(MetaError::Superseded.to_string())
    }

    fn check_healed(&mut self) {
        let status = Status::of(&self.fs, false).unwrap();
        assert!(status.state == Health::Healthy && status.problem.is_none(), "{status:#?}");
        self.faults.excuses.healed();
    }

    /// Proves the healing: after a power cut, the nodes that were healed must carry the pool.
    pub(super) fn lose_other_nodes(&mut self) {
        self.rig.cut_power();
        self.finish_background();
        self.faults.wipe_others();
        self.rig.options.refill = true;
        assert!(self.try_mount());
        Job::Heal.run(&self.fs).unwrap();
        self.check_healed();
        self.rig.disks.iter().for_each(|disk| disk.lock().watch.must_stay.clear());
    }
}
