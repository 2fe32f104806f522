//! Spacing out the attempts at something that keeps failing.

use std::time::{Duration, Instant};

#[derive(Clone, Copy, Default)]
pub(crate) struct Backoff {
    failed: Option<Instant>,
    wait: Duration,
}

impl Backoff {
    const LONGEST_WAIT: Duration = Duration::from_secs(30);

    /// Notes a failure. One that soon follows another doubles the wait.
    pub fn fail(&mut self, first_wait: Duration) {
        let recurs = self.failed.is_some_and(|failed| failed.elapsed() < 3 * self.wait);
        self.wait = if recurs { Self::LONGEST_WAIT.min(2 * self.wait) } else { first_wait };
        self.failed = Some(Instant::now());
    }

    pub fn is_over(&self) -> bool {
        self.failed.is_none_or(|failed| failed.elapsed() >= self.wait)
    }
}
