//! What the metadata remembers of scrubs.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::fs::{Fs, FsResult};
use crate::meta::Since;
use crate::rack::{NodeId, SegmentId};

const NOTE: &str = "scrub";
const GAPS_NOTE: &str = "scrub gaps";
const ERRORS_NOTE: &str = "scrub errors";
/// Bounds that note.
const NOTED_ERRORS: usize = 20;
/// The clocks of a pool's machines may differ, and be set back a little.
const CLOCK_SLACK: Duration = Duration::from_hours(1);
/// A node that keeps going and returning must not have the pool scrubbed without end.
const RETRY_INTERVAL: Duration = Duration::from_hours(24);

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Tally {
    pub checked_bytes: u64,
    /// Shard payload that was absent or failed a check.
    pub bad_bytes: u64,
    pub repaired_bytes: u64,
}

/// What the metadata remembers, so that a periodic scrub resumes after a restart.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Note {
    /// Seconds since 1970 at the end of the last scrub that reached every node, or at the first mount.
    pub since: i64,
    pub last: Option<Tally>,
    /// The last segment that an unfinished scrub has done.
    pub unfinished: Option<(SegmentId, Tally)>,
}

impl Note {
    pub fn load(fs: &Fs) -> FsResult<Option<Self>> {
        Ok(fs.meta.read(|map| map.note(NOTE))?)
    }

    pub fn save(self, fs: &Fs, gaps: &Gaps) -> FsResult<()> {
        fs.meta.write(|map| {
            map.put_note(NOTE, &self);
            map.put_note(GAPS_NOTE, gaps);
            Ok(())
        })
    }
}

/// The nodes that scrubs could not reach. A scrub with such gaps does not count as the last one.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Gaps {
    /// Those of the unfinished scrub.
    pub so_far: BTreeSet<NodeId>,
    /// Those of the one before, and when it ended.
    pub nodes: BTreeSet<NodeId>,
    pub ended: i64,
    /// Whether the one before that had gaps too.
    pub is_repeat: bool,
}

impl Gaps {
    pub fn load(fs: &Fs) -> FsResult<Self> {
        Ok(fs.meta.read(|map| map.note(GAPS_NOTE))?.unwrap_or_default())
    }

    /// Whether another scrub would do no more than repeat the one that left them.
    pub fn must_wait(&self, fs: &Fs, now: i64, interval: Duration) -> bool {
        let has_waited = |time: Duration| has_passed(time, self.ended, now);
        let is_back = fs.pool.roster().readable().any(|member| self.nodes.contains(&member.id()));
        let may_retry = is_back && (!self.is_repeat || has_waited(RETRY_INTERVAL));
        !(self.nodes.is_empty() || may_retry || has_waited(interval))
    }
}

/// A moment that a wrong clock has put in the future may have been any time ago.
pub(super) fn has_passed(period: Duration, since: i64, now: i64) -> bool {
    let is_in_future = since.saturating_sub(now) > CLOCK_SLACK.as_secs() as i64;
    now.saturating_sub(since) >= period.as_secs() as i64 || (is_in_future && Since::has_clock())
}

/// The first of the errors that the last scrub found in the metadata.
pub(super) fn noted_errors(fs: &Fs) -> FsResult<Vec<String>> {
    Ok(fs.meta.read(|map| map.note(ERRORS_NOTE))?.unwrap_or_default())
}

pub(super) fn note_errors(fs: &Fs, errors: &[String]) -> FsResult<()> {
    let errors = &errors[..errors.len().min(NOTED_ERRORS)];
    if noted_errors(fs).is_ok_and(|noted| noted == errors) {
        return Ok(());
    }
    fs.meta.write(|map| {
        map.put_note(ERRORS_NOTE, &errors);
        Ok(())
    })
}
