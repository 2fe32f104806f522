//! Rebuilds missing shards, those of the most endangered stripes first.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Job, Pace};
use crate::fs::{Fs, FsResult};
use crate::meta::SegmentUse;
use crate::pool::NodeState;
use crate::store::{Flush, Segment, StripeHealth};

/// Catches what no event announces, such as a truncated shard.
const FULL_CHECK_INTERVAL: Duration = Duration::from_mins(10);

/// Changes whenever a node does.
type Signature = Vec<(NodeState, u64)>;

fn signature(fs: &Fs) -> Signature {
    fs.pool.roster().members.iter().map(|member| (member.state, member.generation)).collect()
}

/// Visits every segment that is in use, once the store knows which of its chunks exist.
/// With `all`, it looks at every shard file, not only at those of nodes that have changed.
pub(super) fn survey(
    fs: &Fs,
    all: bool,
    mut visit: impl FnMut(&SegmentUse, &Arc<Segment>) -> FsResult<()>,
) -> FsResult<()> {
    fs.for_each_segment_batch(|batch| {
        let in_use = || batch.iter().filter(|known| known.live_bytes > 0 || !known.layout.closed);
        let segments: Vec<_> =
            in_use().map(|known| fs.store.adopt(known.id, &known.layout)).collect();
        fs.store.check(&segments, all);
        in_use().zip(&segments).try_for_each(|(known, segment)| visit(known, segment))
    })
}

/// Rebuilds everything that is known to be missing and has a node to go to.
pub(crate) fn heal(fs: &Fs, pace: &Pace) -> FsResult<()> {
    fs.pool.refill_now();
    fs.meta.lacking_nodes();
    // Without a quorum there is no commit, but the status that follows says so better.
    if fs.meta.commit(Flush::Stripe).is_ok() {
        fs.collect_leftovers()?;
    }
    // A node that keeps going and returning must not keep us here for ever.
    for _ in 0..10 {
        if rebuild(fs, pace, true)? {
            break;
        }
    }
    fs.store.ledger.end_all();
    Ok(())
}

/// Returns false if a node changed meanwhile, which may have changed what is most urgent.
fn rebuild(fs: &Fs, pace: &Pace, check_all: bool) -> FsResult<bool> {
    let planned_for = signature(fs);
    let mut due: Vec<(Arc<Segment>, StripeHealth)> = Vec::new();
    survey(fs, check_all, |_, segment| {
        fs.store.seal(segment);
        let stripes =
            fs.store.health(segment).into_iter().filter(|health| health.mendable_bytes > 0);
        due.extend(stripes.map(|health| (Arc::clone(segment), health)));
        Ok(())
    })?;
    due.sort_by_key(|(_, health)| health.margin);
    pace.begin(due.iter().map(|(_, health)| health.mendable_bytes).sum());

    let due = Mutex::new(due.into_iter());
    let next = || due.lock().next().filter(|_| signature(fs) == planned_for);
    let work = || {
        while let Some((segment, health)) = next() {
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
    /// The nodes, and the store's count of faults, as they were before the last round.
    seen: Option<(Signature, u64)>,
    last_full_check: Instant,
}

impl Healer {
    pub fn new(rebuilds: bool) -> Self {
        Self { rebuilds, seen: None, last_full_check: Instant::now() }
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
        let now = (signature(fs), fs.store.faults.load(Relaxed));
        let check_all = self.last_full_check.elapsed() >= FULL_CHECK_INTERVAL;
        if (self.seen.as_ref() == Some(&now) && !check_all) || !fs.pool.is_settled() {
            return Ok(());
        }
        // Stripes are found through the metadata, which learns of new ones at a commit.
        fs.meta.commit(Flush::Quick)?;
        if self.rebuilds {
            rebuild(fs, pace, check_all)?;
        } else {
            survey(fs, check_all, |_, segment| {
                fs.store.seal(segment);
                Ok(())
            })?;
        }
        if check_all || self.seen.as_ref().is_none_or(|seen| seen.0 != now.0) {
            fs.collect_leftovers()?;
        }
        if self.seen.replace(now).is_none() {
            // A mount reads only one copy of the journal whole.
            fs.meta.verify();
        }
        if check_all {
            self.last_full_check = Instant::now();
        }
        Ok(())
    }
}
