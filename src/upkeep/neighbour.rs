//! What each mount of a shared pool owes the others.

use std::time::{Duration, Instant};

use super::{Job, Pace};
use crate::fs::{Fs, FsResult};

const RECOUNT_AFTER: Duration = Duration::from_secs(10);

/// Says which nodes it misses, lets go of unlinked files and locks, and keeps up with the space used.
#[derive(Default)]
pub(super) struct Neighbour {
    /// The metadata's count of changes at the last recount, and when the next may be.
    recounted: Option<(u64, Instant)>,
}

impl Job for Neighbour {
    fn name(&self) -> &'static str {
        "share"
    }

    fn interval(&self) -> Duration {
        Duration::from_secs(1)
    }

    fn round(&mut self, fs: &Fs, _: &Pace) -> FsResult<()> {
        fs.meta.tell_reach()?;
        fs.clear_departed()?;
        fs.purge_orphans()?;
        let (changes, started) = (fs.meta.changes(), Instant::now());
        if self.recounted.is_none_or(|(seen, next)| seen != changes && started >= next) {
            fs.space.recount()?;
            self.recounted = Some((changes, started + RECOUNT_AFTER));
        }
        Ok(())
    }
}
