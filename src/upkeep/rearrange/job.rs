//! The same work with nobody there.

use std::time::{Duration, Instant};

use super::departures::Departures;
use super::run::{Run, leave_poor_places, settle_journal};
use crate::fs::{Fs, FsResult};
use crate::meta::Duty;
use crate::upkeep::{Job, Pace};

const SHORTEST_WAIT: Duration = Duration::from_secs(2);
const LONGEST_WAIT: Duration = Duration::from_mins(10);

/// What every mount does, whoever moves the shards. It must not wait behind a long move.
pub(in crate::upkeep) struct Follower {
    pub rebuilds: bool,
    /// The metadata's count of changes when it last looked.
    pub seen: Option<u64>,
}

impl Job for Follower {
    fn name(&self) -> &'static str {
        "follow"
    }

    fn interval(&self) -> Duration {
        Duration::from_millis(500)
    }

    fn round(&mut self, fs: &Fs, _: &Pace) -> FsResult<()> {
        let changes = Some(fs.meta.changes());
        if self.seen != changes && fs.meta.recheck_interval().is_some() {
            fs.meta.follow_topology()?;
            self.seen = changes;
        }
        if fs.pool.options.write && !fs.pool.is_as_made() && fs.pool.is_settled() {
            leave_poor_places(fs)?;
            settle_journal(fs, patience(fs, self.rebuilds))?;
        }
        Ok(())
    }
}

fn patience(fs: &Fs, rebuilds: bool) -> Option<Duration> {
    rebuilds.then(|| fs.pool.config().rebuild_after())
}

pub(in crate::upkeep) struct Rearranger {
    rebuilds: bool,
    /// The nodes and the topology's revision when it last tried, when that was, and how long it waits
    /// while they stay the same.
    tried: Option<((Departures, u64), Instant, Duration)>,
}

impl Rearranger {
    pub fn new(rebuilds: bool) -> Self {
        Self { rebuilds, tried: None }
    }
}

impl Job for Rearranger {
    fn name(&self) -> &'static str {
        "move"
    }

    fn interval(&self) -> Duration {
        Duration::from_millis(500)
    }

    fn round(&mut self, fs: &Fs, pace: &Pace) -> FsResult<()> {
        let (patience, revision) = (patience(fs, self.rebuilds), fs.pool.topology().revision);
        if (fs.pool.is_as_made() && revision == 0) || !fs.pool.is_settled() {
            return Ok(());
        }
        let now = (Departures::new(&fs.pool.roster(), patience), revision);
        let wait = match &self.tried {
            Some((seen, when, wait)) if *seen == now && when.elapsed() < *wait => return Ok(()),
            Some((seen, _, wait)) if *seen == now => LONGEST_WAIT.min(2 * *wait),
            _ => SHORTEST_WAIT,
        };
        // A mount that does not rebuild must not take the duty from one that would.
        if !fs.meta.has_duty(if self.rebuilds { Duty::Heal } else { Duty::Reclaim })? {
            return Ok(());
        }
        let Some(turn) = fs.space.mover.try_turn() else { return Ok(()) };
        let run = Run::new(fs, pace, turn, patience);
        pace.begin(0);
        let has_progressed = run.all();
        let wait = if matches!(has_progressed, Ok(true)) { SHORTEST_WAIT } else { wait };
        self.tried = Some((now, Instant::now(), wait));
        if let Some(obstacle) = run.obstacle.lock().take().filter(|_| wait == 4 * SHORTEST_WAIT) {
            log::warn!("shards are not where they should be: {obstacle}");
        }
        has_progressed.map(drop)
    }
}
