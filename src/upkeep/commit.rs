//! Commits what nobody has synced.

use std::time::{Duration, Instant};

use super::{Job, Pace};
use crate::fs::{Fs, FsResult};
use crate::store::Flush;

/// Leaves most of the promised five seconds for the disks.
const COMMIT_AFTER: Duration = Duration::from_secs(1);
/// A slow writer's stripe stays open this long, with its bytes in the journal meanwhile. It is also
/// the time between a fast writer's commits, whose bytes are mostly on the disks by then.
const END_STRIPE_AFTER: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(super) struct Committer {
    changed_since: Option<Instant>,
    buffered_since: Option<Instant>,
}

impl Job for Committer {
    fn name(&self) -> &'static str {
        "commit"
    }

    fn interval(&self) -> Duration {
        Duration::from_millis(100)
    }

    fn round(&mut self, fs: &Fs, _: &Pace) -> FsResult<()> {
        fs.publish_older_than(COMMIT_AFTER)?;
        let is_streaming = fs.store.writer.is_streaming();
        let is_buffered = is_streaming || fs.store.writer.unwritten_bytes() > 0;
        if has_lasted(&mut self.buffered_since, is_buffered, END_STRIPE_AFTER) {
            self.changed_since = None;
            return Ok(fs.meta.commit(Flush::Stripe)?);
        }
        let is_changed = !fs.meta.is_durable();
        let patience = if is_streaming { END_STRIPE_AFTER } else { COMMIT_AFTER };
        // With no changes to gather, a journal copy that needs replacing does not wait.
        if has_lasted(&mut self.changed_since, is_changed, patience)
            || (!is_changed && fs.meta.needs_commit())
        {
            fs.meta.commit(Flush::Quick)?;
        }
        Ok(())
    }
}

/// Whether `holds` has been true for `time`; if so, the clock starts again.
fn has_lasted(since: &mut Option<Instant>, holds: bool, time: Duration) -> bool {
    *since = holds.then(|| since.unwrap_or_else(Instant::now));
    since.take_if(|since| since.elapsed() >= time).is_some()
}
