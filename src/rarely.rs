//! Keeping a trouble that recurs from filling the log.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub(crate) struct Rarely {
    interval: Duration,
    last: Mutex<Option<Instant>>,
}

impl Rarely {
    pub const fn new(interval: Duration) -> Self {
        Self { interval, last: Mutex::new(None) }
    }

    /// True at most once in each interval.
    pub fn is_due(&self) -> bool {
        let mut last = self.last.lock();
        last.take_if(|last| last.elapsed() >= self.interval);
        last.is_none() && last.replace(Instant::now()).is_none()
    }
}
