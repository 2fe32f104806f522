//! Gives back the space of deleted and overwritten data, and of digests that the seals hold.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::inspect::Inspection;
use super::{Job, Pace};
use crate::fs::{Fs, FsResult};
use crate::meta::Duty;
use crate::rack::SegmentId;
use crate::space::Urgency;

const IDLE_AFTER: Duration = Duration::from_secs(5);
/// A segment that keeps unreadable bytes is left alone for this long.
const RETRY_AFTER: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Reclaimer {
    /// The users' count of operations, and since when it has stood.
    activity: Option<(u64, Instant)>,
    /// When the last round began: the counts of changes to the metadata and to the census, the
    /// urgency, and how many nodes a new stripe could lose.
    surveyed: Option<(u64, u64, Urgency, usize)>,
    /// How far it has come through the segments that are to be settled.
    settled: Option<SegmentId>,
    compacted: HashMap<SegmentId, Instant>,
}

impl Job for Reclaimer {
    fn name(&self) -> &'static str {
        "compact"
    }

    fn interval(&self) -> Duration {
        Duration::from_secs(1)
    }

    fn round(&mut self, fs: &Fs, pace: &Pace) -> FsResult<()> {
        let (space, urgency) = (&fs.space, self.urgency(fs));
        let protection = fs.store.protection_of_new_stripes();
        let now = Some((fs.meta.changes(), fs.store.census.changes(), urgency, protection));
        if now == self.surveyed || !fs.pool.is_settled() || !fs.meta.has_duty(Duty::Reclaim)? {
            return Ok(());
        }
        self.compacted.retain(|_, compacted| compacted.elapsed() < RETRY_AFTER);
        fs.purge_orphans()?;
        space.drop_dead_segments(urgency)?;
        // Each segment that is settled costs its disks a flush and a seek, so a stream goes first.
        let is_put_off =
            fs.store.writer.is_streaming() && !Inspection::of(fs).has_page_to_settle()?;
        if !is_put_off {
            self.settled = Inspection::of(fs).settle(self.settled)?;
        }
        let due = space.choose(urgency, &|id| self.compacted.contains_key(&id))?;
        let is_done = due.is_empty() && self.settled.is_none() && !is_put_off;
        pace.begin(due.iter().map(|compaction| compaction.live_bytes).sum());
        for mut compaction in due {
            if !space.compactor.run(&mut compaction, |bytes| pace.advance(bytes))? {
                return Ok(());
            }
            if !compaction.has_defragmented() {
                self.compacted.insert(compaction.segment(), Instant::now());
            }
            space.drop_dead_segments(Urgency::Busy)?;
            // Users who are back may make the rest dead by themselves.
            if urgency == Urgency::Idle && self.urgency(fs) == Urgency::Busy {
                return Ok(());
            }
        }
        if urgency == Urgency::Idle {
            fs.meta.tidy()?;
        }
        self.surveyed = now.filter(|_| is_done);
        Ok(())
    }
}

impl Reclaimer {
    fn urgency(&mut self, fs: &Fs) -> Urgency {
        let operations = fs.counters.operations.load(Relaxed);
        self.activity.take_if(|(seen, _)| *seen != operations);
        let (_, since) = self.activity.get_or_insert((operations, Instant::now()));
        if since.elapsed() >= IDLE_AFTER { Urgency::Idle } else { Urgency::Busy }
    }
}
