//! Background jobs. Each works from the pool's present state, so any can stop and start again.

mod audit;
mod commit;
mod heal;
mod inspect;
mod neighbour;
mod pace;
mod parity;
mod rearrange;
mod reclaim;
mod report;
mod scrub;
mod scrub_notes;
pub(crate) mod snapshots;
mod status;
mod tolerance;

use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

#[cfg(test)]
pub(crate) use audit::printable;
pub(crate) use heal::heal;
pub(crate) use inspect::finish_sweep;
pub(crate) use pace::{Pace, Progress};
#[cfg(test)]
pub(crate) use rearrange::rearrange_once;
pub(crate) use rearrange::{Order, Rearranged, Reshaping, carry_out};
pub use report::Health;
pub(crate) use report::{NodeStatus, Status};
#[cfg(test)]
pub(crate) use scrub::scrub_if_due;
pub(crate) use scrub::{ScrubReport, scrub};

use crate::fs::{Fs, FsResult};

/// When missing shards are written back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum HealMode {
    /// Repair what reads touch, and rebuild the rest unasked
    #[default]
    Background,
    /// Repair the stripes that reads touch
    Read,
    /// Decode for the reader, and write nothing back
    Off,
}

trait Job: Send {
    fn name(&self) -> &'static str;

    /// How long to rest between rounds.
    fn interval(&self) -> Duration;

    /// Does whatever is due.
    fn round(&mut self, fs: &Fs, pace: &Pace) -> FsResult<()>;
}

/// The running jobs of a mount.
pub(crate) struct Upkeep {
    workers: Vec<(Arc<Pace>, JoinHandle<()>)>,
    /// Those of commands, for as long as they run.
    guests: Mutex<Vec<Weak<Pace>>>,
}

impl Upkeep {
    pub fn start(fs: &Arc<Fs>, mode: HealMode) -> std::io::Result<Self> {
        let mut jobs: Vec<Box<dyn Job>> =
            vec![Box::new(Monitor::default()), Box::new(inspect::Inspector::default())];
        let rebuilds = mode == HealMode::Background;
        jobs.push(Box::new(rearrange::Follower { rebuilds, seen: None }));
        if fs.meta.recheck_interval().is_some() {
            jobs.push(Box::new(neighbour::Neighbour::default()));
        }
        if fs.pool.options.write {
            jobs.push(Box::new(Historian));
            jobs.push(Box::new(Settings::default()));
            jobs.push(Box::new(commit::Committer::default()));
            jobs.push(Box::new(reclaim::Reclaimer::default()));
            let schedule = fs.pool.config().snapshots.clone();
            jobs.extend(schedule.map(|schedule| Box::new(snapshots::Scheduler(schedule)) as _));
        }
        if fs.pool.options.write && mode != HealMode::Off {
            jobs.push(Box::new(heal::Healer::new(rebuilds)));
            jobs.push(Box::new(rearrange::Rearranger::new(rebuilds)));
            jobs.push(Box::new(scrub::Scrubber { rebuilds }));
        }
        let start = |job: Box<dyn Job>| {
            let pace = Arc::new(Pace::background(fs, job.name()));
            let (fs, shared) = (Arc::clone(fs), Arc::clone(&pace));
            Ok((
                pace,
                thread::Builder::new()
                    .name(job.name().into())
                    .spawn(move || work(job, &fs, &shared))?,
            ))
        };
        let workers = jobs.into_iter().map(start).collect::<std::io::Result<_>>()?;
        Ok(Self { workers, guests: Mutex::default() })
    }

    /// Lists a command's job among the others.
    pub fn show(&self, pace: &Arc<Pace>) {
        let mut guests = self.guests.lock();
        guests.retain(|guest| guest.strong_count() > 0);
        guests.push(Arc::downgrade(pace));
    }

    /// The jobs that are in the middle of something.
    pub fn progress(&self) -> Vec<Progress> {
        let guests = Vec::from_iter(self.guests.lock().iter().filter_map(Weak::upgrade));
        let own = self.workers.iter().map(|(pace, _)| pace);
        own.chain(&guests).filter_map(|pace| pace.progress()).collect()
    }

    /// Stops every job at its next step, and waits until `deadline` for them to get there.
    pub fn stop(&self, deadline: Instant) {
        self.workers.iter().for_each(|(pace, _)| pace.stop());
        while Instant::now() < deadline
            && !self.workers.iter().all(|(_, thread)| thread.is_finished())
        {
            thread::sleep(Duration::from_millis(2));
        }
    }
}

fn work(mut job: Box<dyn Job>, fs: &Fs, pace: &Pace) {
    let mut last_error = None;
    loop {
        let error = job.round(fs, pace).err().map(|error| error.to_string());
        pace.finish();
        if let Some(error) = error.as_ref().filter(|_| error != last_error) {
            log::warn!("{} is held up: {error}", job.name());
        }
        last_error = error;
        if !pace.rest(job.interval()) {
            return;
        }
    }
}

/// Notices nodes going and returning.
#[derive(Default)]
struct Monitor {
    nodes: u32,
}

impl Job for Monitor {
    fn name(&self) -> &'static str {
        "monitor"
    }

    fn interval(&self) -> Duration {
        // A survey reads every label, and every label lists every node.
        Duration::from_millis(300).max(Duration::from_millis(5) * self.nodes)
    }

    fn round(&mut self, fs: &Fs, _: &Pace) -> FsResult<()> {
        fs.store.ledger.tick();
        fs.pool.refresh();
        self.nodes = fs.pool.roster().members.len() as u32;
        Ok(())
    }
}

/// Notices edits of the config. It is a job of its own, since the config's disk may hang.
#[derive(Default)]
struct Settings {
    rounds_with_caution: u64,
}

impl Job for Settings {
    fn name(&self) -> &'static str {
        "settings"
    }

    fn interval(&self) -> Duration {
        Duration::from_secs(1)
    }

    fn round(&mut self, fs: &Fs, _: &Pace) -> FsResult<()> {
        let Some(caution) = fs.pool.reload_config() else {
            self.rounds_with_caution = 0;
            return Ok(());
        };
        self.rounds_with_caution += 1;
        // The first time, it may only have been half saved.
        if self.rounds_with_caution == 2 {
            log::warn!("{caution}");
        }
        Ok(())
    }
}

/// Tells the nodes of this history from others', and stamps them.
struct Historian;

impl Job for Historian {
    fn name(&self) -> &'static str {
        "history"
    }

    fn interval(&self) -> Duration {
        Duration::from_millis(200)
    }

    fn round(&mut self, fs: &Fs, _: &Pace) -> FsResult<()> {
        Ok(fs.meta.keep_history()?)
    }
}
