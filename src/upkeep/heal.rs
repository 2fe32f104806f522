//! Rebuilds missing shards, those of the most endangered stripes first.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Job, Pace, parity};
use crate::fs::{Duty, Fs, FsResult};
use crate::meta::SegmentUse;
use crate::pool::Member;
use crate::store::{Flush, Segment, StripeHealth};

/// Catches what no event announces, such as a truncated shard.
const FULL_CHECK_INTERVAL: Duration = Duration::from_mins(10);
/// No event says that another mount has closed a segment, or died with one open.
const SHARED_CHECK_INTERVAL: Duration = Duration::from_secs(15);

/// For every so many segments that a survey has visited, a stripe is rebuilt before the next.
const SEGMENTS_PER_OWED_STRIPE: usize = 8;

/// Changes whenever what a node holds, or what can be done with it, does.
type Signature = Vec<([bool; 3], u64)>;

fn signature(fs: &Fs) -> Signature {
    let sign = |one: &Member| {
        ([one.is_readable(), one.takes_changes(), one.takes_shards()], one.generation)
    };
    fs.pool.roster().members.iter().map(sign).collect()
}

/// Visits every segment that is in use, once the store knows which of its chunks exist.
/// With `all`, it looks at every shard file, not only at those of nodes that have changed.
pub(super) fn survey(
    fs: &Fs,
    all: bool,
    visit: impl FnMut(&SegmentUse, &Arc<Segment>) -> FsResult<()>,
) -> FsResult<()> {
    survey_among(fs, all, &|_| true, visit)
}

type Selection<'a> = &'a dyn Fn(&SegmentUse) -> bool;

fn survey_among(
    fs: &Fs,
    all: bool,
    among: Selection<'_>,
    mut visit: impl FnMut(&SegmentUse, &Arc<Segment>) -> FsResult<()>,
) -> FsResult<()> {
    let wrong_parity = fs.meta.read(parity::noted)?;
    fs.for_each_segment_batch(|batch| {
        let in_use =
            |known: &&SegmentUse| (known.live_bytes > 0 || !known.layout.closed) && among(known);
        let in_use: Vec<_> = batch.iter().filter(in_use).collect();
        let segments: Vec<_> =
            in_use.iter().map(|known| fs.store.adopt(known.id, &known.layout)).collect();
        for segment in &segments {
            let stripes = wrong_parity.get(&segment.id).into_iter().flatten();
            stripes.for_each(|(&stripe, &shards)| fs.store.distrust(segment, stripe, shards));
        }
        fs.store.check(&segments, all);
        in_use.iter().zip(&segments).try_for_each(|(known, segment)| visit(known, segment))
    })
}

/// Rebuilds everything that is known to be missing and has a node to go to.
pub(crate) fn heal(fs: &Fs, pace: &Pace) -> FsResult<()> {
    fs.pool.refill_now();
    fs.meta.review_stamps()?;
    fs.meta.look_at_copies();
    // Without a quorum there is no commit, but the status that follows says so better.
    if fs.meta.commit(Flush::Stripe).is_ok() {
        fs.collect_leftovers()?;
    }
    // A node that keeps going and returning must not keep us here for ever.
    for _ in 0..10 {
        if rebuild(fs, pace, true, &|_| true)? {
            break;
        }
    }
    fs.store.ledger.end_all();
    Ok(())
}

/// Returns false if a node changed meanwhile, which may have changed what is most urgent.
fn rebuild(fs: &Fs, pace: &Pace, check_all: bool, among: Selection<'_>) -> FsResult<bool> {
    let planned_for = signature(fs);
    let mut due: Vec<(Arc<Segment>, StripeHealth)> = Vec::new();
    let (mut surveyed, mut needs_every_node) = (0, false);
    survey_among(fs, check_all, among, |_, segment| {
        fs.store.seal(segment);
        surveyed += 1;
        for health in fs.store.health(segment) {
            needs_every_node |= health.margin < 0 && health.lost.is_empty();
            if health.mendable_bytes > 0 {
                due.push((Arc::clone(segment), health));
            }
        }
        Ok(())
    })?;
    if needs_every_node {
        fs.pool.recall();
    }
    if !due.is_empty() {
        // The survey may have met an `rm -rf` in its stride, and a repair would be deleted too.
        fs.pool.look();
    }
    due.sort_by_key(|(_, health)| health.margin);
    pace.begin(due.iter().map(|(_, health)| health.mendable_bytes).sum());

    let due = Mutex::new(due.into_iter().enumerate());
    // A node that flaps must not keep the job surveying.
    let is_owed = |place| place < surveyed / SEGMENTS_PER_OWED_STRIPE && fs.pool.is_settled();
    let next =
        || due.lock().next().filter(|(place, _)| signature(fs) == planned_for || is_owed(*place));
    let work = || {
        while let Some((_, (segment, health))) = next() {
            if let Err(error) = fs.store.mend(&segment, health.stripe) {
                log::warn!("{error}");
            }
            if !pace.advance(health.mendable_bytes) {
                return;
            }
        }
    };
    // Several at once, so that one stripe's reads overlap another's sync.
    thread::scope(|scope| (0..pace.width()).for_each(|_| drop(scope.spawn(work))));
    Ok(signature(fs) == planned_for)
}

pub(super) struct Healer {
    /// Without it, reads do the rebuilding, and this job only keeps the nodes in order.
    rebuilds: bool,
    /// The nodes, the store's count of faults, and whether this mount healed for all, as they
    /// were before the last round.
    seen: Option<(Signature, u64, bool)>,
    last_full_check: Instant,
    next_shared_check: Instant,
}

impl Healer {
    pub fn new(rebuilds: bool) -> Self {
        Self {
            rebuilds,
            seen: None,
            last_full_check: Instant::now(),
            next_shared_check: Instant::now(),
        }
    }
}

impl Job for Healer {
    fn name(&self) -> &'static str {
        "heal"
    }

    fn interval(&self) -> Duration {
        Duration::from_millis(200)
    }

    fn round(&mut self, fs: &Fs, pace: &Pace) -> FsResult<()> {
        // A mount that does not rebuild must not take the duty from one that would.
        let leads = !fs.is_shared() || (self.rebuilds && fs.has_duty(Duty::Heal)?);
        // Only its writer knows which chunks an open segment lacks.
        let is_ours = |known: &SegmentUse| match known.layout.closed {
            true => leads,
            false => fs.store.is_writing(known.id) || (leads && !fs.is_anothers(known.id)),
        };
        let now = (signature(fs), fs.store.faults.load(Relaxed), leads);
        let check_all = self.last_full_check.elapsed() >= FULL_CHECK_INTERVAL;
        let started = Instant::now();
        let is_due = check_all || (fs.is_shared() && leads && started >= self.next_shared_check);
        if (self.seen.as_ref() == Some(&now) && !is_due) || !fs.pool.is_settled() {
            return Ok(());
        }
        // Stripes are found through the metadata, which learns of new ones at a commit.
        fs.meta.commit(Flush::Quick)?;
        if self.rebuilds {
            rebuild(fs, pace, check_all, &is_ours)?;
        } else {
            survey_among(fs, check_all, &is_ours, |_, segment| {
                fs.store.seal(segment);
                Ok(())
            })?;
        }
        if check_all || self.seen.as_ref().is_none_or(|seen| seen.0 != now.0) {
            fs.collect_leftovers()?;
        }
        if self.seen.replace(now).is_none() && !fs.is_shared() {
            // A mount reads only one copy of the journal whole.
            fs.meta.verify();
        }
        self.next_shared_check = started + SHARED_CHECK_INTERVAL.max(20 * started.elapsed());
        if check_all {
            self.last_full_check = Instant::now();
        }
        Ok(())
    }
}
