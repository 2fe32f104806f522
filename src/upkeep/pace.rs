//! A job's progress, and how fast it may make it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use serde::{Deserialize, Serialize};

use crate::fs::Fs;

/// While users are at work, a job rests this many times as long as it has run.
const GIVE_WAY: u32 = 3;
const LONGEST_GIVE_WAY: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub job: String,
    pub done_bytes: u64,
    pub total_bytes: u64,
    /// At its pace so far, once there is one.
    pub seconds_left: Option<f64>,
}

pub(crate) struct Pace {
    job: &'static str,
    /// The filesystem whose users come first, if this is a background job.
    yields_to: Option<Arc<Fs>>,
    state: Mutex<State>,
    stopped: Condvar,
}

struct State {
    progress: Option<Progress>,
    begun: Instant,
    is_stopped: bool,
    /// When the job last went back to work, and the users' count of operations then.
    resumed: Instant,
    operations: u64,
}

impl Pace {
    /// For a job that someone is waiting for.
    pub fn full_speed(job: &'static str) -> Self {
        let state = State {
            progress: None,
            begun: Instant::now(),
            is_stopped: false,
            resumed: Instant::now(),
            operations: 0,
        };
        Self { job, yields_to: None, state: Mutex::new(state), stopped: Condvar::new() }
    }

    pub fn background(fs: &Arc<Fs>, job: &'static str) -> Self {
        Self { yields_to: Some(Arc::clone(fs)), ..Self::full_speed(job) }
    }

    /// How many steps a job may take at once.
    pub(super) fn width(&self) -> usize {
        if self.yields_to.is_some() { 2 } else { 4 }
    }

    pub(super) fn begin(&self, total_bytes: u64) {
        let mut state = self.state.lock();
        state.progress =
            Some(Progress { job: self.job.into(), done_bytes: 0, total_bytes, seconds_left: None });
        (state.begun, state.resumed) = (Instant::now(), Instant::now());
    }

    /// For a job that learns as it goes how much there is to do.
    pub(super) fn set_left(&self, bytes: u64) {
        if let Some(progress) = &mut self.state.lock().progress {
            progress.total_bytes = progress.done_bytes + bytes;
        }
    }

    /// Notes a step and rests as it must. Returns whether to go on.
    pub(super) fn advance(&self, bytes: u64) -> bool {
        let mut state = self.state.lock();
        if let Some(progress) = &mut state.progress {
            progress.done_bytes = progress.total_bytes.min(progress.done_bytes + bytes);
        }
        let Some(fs) = &self.yields_to else { return !state.is_stopped };
        let (now, operations) = (Instant::now(), fs.counters.operations.load(Relaxed));
        let mut resume = now.max(state.resumed);
        if std::mem::replace(&mut state.operations, operations) != operations {
            resume += LONGEST_GIVE_WAY.min((now - state.resumed) * GIVE_WAY);
        }
        if let Some(limit) = fs.pool.config().upkeep_mib_per_second {
            resume = resume.max(
                state.resumed
                    + Duration::from_secs_f64(bytes as f64 / f64::from(1 << 20)) / limit.get(),
            );
        }
        state.resumed = resume;
        drop(state);
        self.rest(resume - now)
    }

    pub(super) fn finish(&self) {
        self.state.lock().progress = None;
    }

    /// Returns whether to go on.
    pub(super) fn rest(&self, time: Duration) -> bool {
        let mut state = self.state.lock();
        self.stopped.wait_while_for(&mut state, |state| !state.is_stopped, time);
        !state.is_stopped
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.state.lock().is_stopped
    }

    pub fn stop(&self) {
        self.state.lock().is_stopped = true;
        self.stopped.notify_all();
    }

    pub fn progress(&self) -> Option<Progress> {
        let state = self.state.lock();
        let progress = state.progress.clone().filter(|progress| progress.total_bytes > 0)?;
        let (done, left) = (progress.done_bytes, progress.total_bytes - progress.done_bytes);
        let seconds_left =
            (done > 0).then(|| state.begun.elapsed().as_secs_f64() * left as f64 / done as f64);
        Some(Progress { seconds_left, ..progress })
    }
}
