//! Gives back the space of deleted and overwritten data.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::{Job, Pace};
use crate::fs::{Compaction, Duty, Fs, FsResult, Urgency};
use crate::rack::SegmentId;

const IDLE_AFTER: Duration = Duration::from_secs(5);
const SHORTEST_INTERVAL: Duration = Duration::from_secs(1);
/// A segment that keeps unreadable bytes is left alone for this long.
const RETRY_AFTER: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Reclaimer {
    /// The users' count of operations, and since when it has stood.
    activity: Option<(u64, Instant)>,
    /// When the last round began: the metadata's count of changes, the urgency, and how many
    /// nodes a new stripe could lose.
    surveyed: Option<(u64, Urgency, usize)>,
    survey_time: Duration,
    compacted: HashMap<SegmentId, Instant>,
}

impl Job for Reclaimer {
    fn name(&self) -> &'static str {
        "compact"
    }

    fn interval(&self) -> Duration {
        SHORTEST_INTERVAL.max(20 * self.survey_time)
    }

    fn round(&mut self, fs: &Fs, pace: &Pace) -> FsResult<()> {
        let urgency = self.urgency(fs);
        let now = Some((fs.meta.changes(), urgency, fs.store.protection_of_new_stripes()));
        if now == self.surveyed || !fs.pool.is_settled() || !fs.has_duty(Duty::Reclaim)? {
            return Ok(());
        }
        let started = Instant::now();
        self.compacted.retain(|_, compacted| compacted.elapsed() < RETRY_AFTER);
        let mut segments = fs.survey_waste(urgency)?;
        segments.retain(|(id, _)| !self.compacted.contains_key(id));
        self.survey_time = started.elapsed().min(IDLE_AFTER / 20);
        pace.begin(segments.iter().map(|(_, live_bytes)| live_bytes).sum());
        for (id, _) in segments {
            let mut compaction = Compaction::new(id);
            while let Some(bytes) = compaction.step(fs)? {
                if !pace.advance(bytes) {
                    return Ok(());
                }
            }
            self.compacted.insert(id, Instant::now());
            fs.drop_dead_segments()?;
            // Users who are back may make the rest dead by themselves.
            if urgency == Urgency::Idle && self.urgency(fs) == Urgency::Busy {
                return Ok(());
            }
        }
        if urgency == Urgency::Idle {
            fs.meta.tidy()?;
        }
        self.surveyed = now;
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
