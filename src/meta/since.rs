//! The start of a period for which something is kept.

use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

/// The start of 2026. A clock that shows less has not been set.
const EARLIEST_SECONDS: i64 = 1_767_225_600;

/// Seconds since 1970. Without a clock to trust, a period neither starts nor ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Since(i64);

impl Since {
    const NOT_YET: Self = Self(i64::MAX);

    pub fn now() -> Self {
        let seconds = Timestamp::now().as_second();
        if seconds < EARLIEST_SECONDS { Self::NOT_YET } else { Self(seconds) }
    }

    /// Whether the clock has been set.
    pub fn has_clock() -> bool {
        Self::now() != Self::NOT_YET
    }

    /// Starts the period now if a wrong clock has put its start in the future.
    pub fn corrected(self) -> Self {
        self.min(Self::now())
    }

    pub fn has_lasted(self, period: Duration) -> bool {
        let now = Self::now();
        period.is_zero()
            || (now != Self::NOT_YET && now.0.saturating_sub(self.0) >= period.as_secs() as i64)
    }

    /// The day on which the period ends, for people.
    pub fn end(self, period: Duration) -> String {
        match Timestamp::from_second(self.0.saturating_add(period.as_secs() as i64)) {
            Ok(end) => end.strftime("%F").to_string(),
            Err(_) => "the clock is set".into(),
        }
    }
}

#[test]
fn a_period_ends_only_once_it_has_passed() {
    let (day, now) = (Duration::from_hours(24), Timestamp::now().as_second());
    assert!(!Since::now().has_lasted(day) && Since(now - 86_400).has_lasted(day));
    assert!(!Since::NOT_YET.has_lasted(day) && Since::NOT_YET.corrected() <= Since::now());
    assert!(Since::now().has_lasted(Duration::ZERO));
}
