//! The fault campaign: random operations and upkeep, on disks that fail, between power cuts.
//!
//! A seed is a few rounds. Each ends with its faults gone, and then the pool must heal completely.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;

use super::faults::{Faults, Weather};
use super::for_each_seed;
use super::model::Model;
use super::rig::{Rig, SMALL_DISK_BYTES, default_shape};
use super::workload::{Workload, compact};
use crate::code::{Family, Shape};
use crate::fs::{Fs, FsResult};
use crate::pool::Quorum;
use crate::store::Flush;
use crate::upkeep::{Health, Pace, Status, heal, scrub};

const ROUNDS: usize = 2;
const EVENTS_PER_ROUND: usize = 60;

/// How many crashes came in the middle of each kind of work.
static CRASHES: Mutex<BTreeMap<String, u64>> = Mutex::new(BTreeMap::new());

#[test]
fn no_acknowledged_byte_is_lost_and_no_wrong_byte_returned() {
    for_each_seed(0..150, |seed| Campaign::new(seed).run());
    println!("crashes during: {:?}", CRASHES.lock());
}

struct Campaign {
    rig: Rig,
    fs: Arc<Fs>,
    rng: Rng,
    faults: Faults,
    workload: Workload,
    /// What a crash may leave: every state since the last sync that was acknowledged.
    history: Vec<Model>,
    /// Until it has, a mount has nothing of its own for a sync to acknowledge.
    has_changed: bool,
    background: Option<JoinHandle<()>>,
    /// How many own the store while none of its threads is at work.
    store_owners: usize,
}

#[derive(Clone, Copy, Debug)]
enum Job {
    Monitor,
    EndStripe,
    EndSegment,
    Snapshot,
    Compact,
    Heal,
    Scrub,
}

impl Job {
    fn random(rng: &mut Rng) -> Self {
        use Job::{Compact, EndSegment, EndStripe, Heal, Monitor, Scrub, Snapshot};
        let jobs =
            [Monitor, Monitor, EndStripe, EndSegment, Snapshot, Compact, Compact, Heal, Heal];
        jobs.get(rng.usize(..=jobs.len())).copied().unwrap_or(Scrub)
    }

    fn run(self, fs: &Fs) -> FsResult<()> {
        match self {
            Self::Monitor => {
                fs.pool.refresh();
                fs.meta.review_stamps()?;
            }
            Self::EndStripe => fs.meta.commit(Flush::Stripe)?,
            Self::EndSegment => fs.meta.commit(Flush::Segment)?,
            Self::Snapshot => fs.meta.tidy()?,
            Self::Compact => compact(fs, || true)?,
            Self::Heal => heal(fs, &Pace::full_speed("heal"))?,
            Self::Scrub => {
                let errors = scrub(fs, &Pace::full_speed("scrub"))?.metadata_errors;
                assert!(errors.is_empty(), "{errors:?}");
            }
        }
        Ok(())
    }
}

fn random_shape(rng: &mut Rng) -> Shape {
    let (family, racks, parity): (_, &[usize], _) = match rng.u8(..8) {
        0 => (Family::LowAccess, &[1; 4], 1),
        1 => (Family::OptimalAccess, &[1; 5], 2),
        2 => (Family::OptimalUpdate, &[2; 3], 3),
        3 => (Family::LowAccess, &[2; 4], 3),
        _ => return default_shape(),
    };
    Shape::new(family, racks, Some(parity), None).unwrap()
}

impl Campaign {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut rig = Rig::new(rng.u64(..), random_shape(&mut rng), SMALL_DISK_BYTES);
        // These seeds call the disks in parallel, and run upkeep beside the operations.
        rig.deadline = (seed % 8 == 7).then_some(Duration::from_hours(1));
        let lowest_quorum = Quorum::new(&rig.shape, None).unwrap().lowest_write;
        rig.config.write_quorum = (rng.u8(..4) == 0).then_some(lowest_quorum);
        let fs = Arc::new(rig.create());
        Self {
            store_owners: Arc::strong_count(&fs.store),
            fs,
            faults: Faults::new(rng.fork(), &rig),
            workload: Workload::new(rng.u64(..)),
            rig,
            rng,
            history: vec![Model::new()],
            has_changed: false,
            background: None,
        }
    }

    fn run(mut self) {
        for _ in 0..ROUNDS {
            self.faults.begin_round();
            (0..EVENTS_PER_ROUND).for_each(|_| self.event());
            self.recover();
            self.lose_other_nodes();
        }
    }

    fn event(&mut self) {
        let work = match self.rng.u8(..100) {
            0..50 => self.operate(),
            50..62 => self.sync(),
            62..78 => self.upkeep(),
            78..93 => return self.faults.inject(),
            93..99 => return self.faults.light_fuse(),
            _ => self.unmount(),
        };
        log::info!("that was: {work}");
        if self.rig.deadline.is_none() {
            self.finish_background();
        }
        if self.rig.lifeline.is_cut() {
            self.crash(work);
            self.mount();
        }
    }

    fn operate(&mut self) -> String {
        match self.workload.step(&self.fs) {
            Err((operation, error)) if operation.is_query() => self.excuse_read(error),
            Err((_, error)) => self.excuse_write(error),
            Ok(()) => {
                self.has_changed |= !self.fs.meta.is_durable();
                self.history.push(self.workload.model.without_holds());
            }
        }
        "an operation".into()
    }

    fn sync(&mut self) -> String {
        let synced = self.fs.sync();
        self.acknowledge(synced);
        "a sync".into()
    }

    fn unmount(&mut self) -> String {
        self.finish_background();
        let closed = self.fs.close();
        self.acknowledge(closed);
        self.rig.lifeline.cut();
        "or after an unmount".into()
    }

    fn acknowledge(&mut self, synced: FsResult<()>) {
        match synced {
            Ok(()) if self.has_changed => self.history = vec![self.workload.model.without_holds()],
            Ok(()) => {}
            Err(error) => self.excuse_write(error),
        }
    }

    fn upkeep(&mut self) -> String {
        let job = Job::random(&mut self.rng);
        if self.rig.deadline.is_some() {
            self.finish_background();
            let fs = Arc::clone(&self.fs);
            self.background = Some(thread::spawn(move || drop(job.run(&fs))));
        } else if let Err(error) = job.run(&self.fs) {
            self.excuse_write(error);
        }
        format!("{job:?}")
    }

    fn finish_background(&mut self) {
        self.background.take().map_or(Ok(()), JoinHandle::join).unwrap();
        // Stripes are written and sealed by threads that outlast the call that began it.
        while Arc::strong_count(&self.fs.store) > self.store_owners {
            thread::sleep(Duration::from_micros(200));
        }
    }

    fn excuse_write(&self, error: impl Debug) {
        log::info!("failed: {error:?}");
        assert!(self.rig.lifeline.is_cut() || self.faults.have_struck(), "{error:?}");
    }

    /// Faults within `parity` are no excuse for failing a read or a mount.
    fn excuse_read(&self, error: impl Debug) {
        log::info!("failed: {error:?}");
        assert!(self.rig.lifeline.is_cut() || self.faults.is_outage(), "{error:?}");
    }

    /// Ends the process. Mostly the machine goes with it, and else the page cache lives on.
    fn crash(&mut self, work: String) {
        *CRASHES.lock().entry(work).or_default() += 1;
        self.rig.lifeline.cut();
        self.finish_background();
        if self.rng.u8(..4) > 0 {
            log::info!("power cut");
            self.rig.cut_power();
        }
        self.faults.inject_while_down();
    }

    /// Mounts, and finds out which state of the history the crash has left.
    fn mount(&mut self) {
        self.rig.options.refill = self.rng.bool();
        let seen = loop {
            if self.rng.u8(..8) == 0 {
                self.faults.light_fuse();
            }
            match self.try_mount() {
                Ok(seen) => break seen,
                Err(error) => self.excuse_read(error),
            }
            if self.rig.lifeline.is_cut() {
                self.crash("a mount".into());
            } else {
                self.rig.lifeline.cut();
                self.faults.clear();
            }
        };
        if !self.history.contains(&seen) {
            eprintln!("the crash left none of the {} states since the sync", self.history.len());
            self.history[0].assert_equals(&seen);
        }
        // What a mount that can write has shown must never be taken back.
        if self.fs.meta.commit(Flush::Quick).is_ok() {
            self.history = vec![seen.clone()];
        }
        (self.workload.model, self.has_changed) = (seen, false);
    }

    fn try_mount(&mut self) -> anyhow::Result<Model> {
        log::info!("mounting");
        self.fs = Arc::new(self.rig.open()?);
        Ok(Model::observe(&self.fs, &[]).or_else(|error| {
            self.excuse_read(&error);
            if self.faults.is_outage() {
                self.faults.clear();
            }
            Model::observe(&self.fs, &[])
        })?)
    }

    /// With the disks sound again, the running mount must get back to full redundancy.
    fn recover(&mut self) {
        self.faults.defuse();
        self.finish_background();
        while self.rig.lifeline.is_cut() {
            self.crash("the background".into());
            self.mount();
            self.faults.defuse();
        }
        self.faults.clear();
        Job::Monitor.run(&self.fs).unwrap();
        // Only a scrub can find what a disk has hidden.
        if self.faults.weather == Weather::HiddenDamage {
            Job::Scrub.run(&self.fs).unwrap();
        }
        self.heal();
        let report = scrub(&self.fs, &Pace::full_speed("scrub")).unwrap();
        let is_clean = report.tally.bad_bytes == 0 && report.bad_journal_copies.is_empty();
        assert!(is_clean && report.state == Health::Healthy, "after healing: {report:?}");
        self.workload.compare(&self.fs).unwrap();
        self.fs.sync().unwrap();
    }

    fn heal(&self) {
        log::info!("healing");
        Job::Heal.run(&self.fs).unwrap();
        let status = Status::of(&self.fs, false).unwrap();
        assert!(status.state == Health::Healthy && status.problem.is_none(), "{status:#?}");
    }

    /// Proves the healing: after a power cut, the nodes that were healed must carry the pool.
    fn lose_other_nodes(&mut self) {
        self.rig.cut_power();
        self.faults.wipe_others();
        self.rig.options.refill = true;
        self.fs = Arc::new(self.rig.open().unwrap());
        self.workload.model = self.workload.model.without_holds();
        self.workload.compare(&self.fs).unwrap();
        self.heal();
        (self.history, self.has_changed) = (vec![self.workload.model.clone()], false);
    }
}
