//! Rebuilds missing shards, those of the most endangered stripes first.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::inspect::Inspection;
use super::rearrange::rebuild_elsewhere;
use super::tolerance::holders_that;
use super::{Job, Pace};
use crate::fs::{Fs, FsResult};
use crate::meta::Duty;
use crate::pool::{Member, Roster};
use crate::rack::{Durability, NodeId, SegmentId};
use crate::store::{Flush, Gap, Segment, StripeHealth};

/// For repairs that have failed, and for unclaimed shards whose time has come.
const RETRY_INTERVAL: Duration = Duration::from_mins(10);
/// How many stripes are taken on at a time.
const BATCH_STRIPES: usize = 64;

/// Changes whenever what a node holds, or what can be done with it, does.
type Signature = Vec<([bool; 3], u64)>;

type Selection<'a> = &'a dyn Fn(SegmentId) -> FsResult<bool>;

fn signature(fs: &Fs) -> Signature {
    let sign = |one: &Member| {
        ([one.is_readable(), one.takes_changes(), one.takes_shards()], one.generation)
    };
    fs.pool.roster().members.iter().map(sign).collect()
}

/// Looks at every shard file, and rebuilds everything that is missing and has a node to go to.
pub(crate) fn heal(fs: &Fs, pace: &Pace) -> FsResult<()> {
    fs.pool.refill_now();
    fs.meta.review_stamps()?;
    fs.meta.check_copies();
    // Without a quorum there is no commit, but the status that follows says so better.
    if fs.meta.commit(Flush::Stripe).is_ok() {
        fs.space.collector.collect_leftovers()?;
        fs.meta.refill_copies();
    }
    fs.store.census.start_again();
    // A node that keeps going and returning must not keep us here for ever.
    for _ in 0..10 {
        if rebuild(fs, pace, &|_| Ok(true))? {
            break;
        }
    }
    rebuild_elsewhere(fs, pace)?;
    fs.store.ledger.end_all();
    let mut settled = None;
    while let Ok(Some(last)) = Inspection::of(fs).settle(settled) {
        settled = Some(last);
    }
    Ok(())
}

/// Sweeps and rebuilds by turns, so that neither waits for the other to finish. Returns false if a
/// node changed meanwhile, which may have changed what is most urgent.
fn rebuild(fs: &Fs, pace: &Pace, among: Selection<'_>) -> FsResult<bool> {
    let (planned_for, inspection) = (signature(fs), Inspection::of(fs));
    let mut reached = BTreeMap::new();
    pace.begin(0);
    loop {
        let is_sweeping = inspection.step()?;
        let (roster, gaps) = (fs.pool.roster(), fs.store.census.gaps());
        if gaps.iter().any(|(gap, _)| needs_slow_nodes(fs, gap)) {
            fs.pool.recall();
        }
        pace.set_left(gaps.iter().map(|(gap, bytes)| bytes * takers(gap, &roster)).sum());
        let due = most_urgent(fs, gaps, &mut reached, among)?;
        if due.is_some() {
            // The sweep may have met an `rm -rf` in its stride, and a repair would be deleted too.
            fs.pool.survey();
        }
        match due {
            _ if signature(fs) != planned_for => return Ok(false),
            Some(due) => repair(fs, pace, due, &planned_for),
            None if is_sweeping => {}
            None => return Ok(true),
        }
        if pace.is_stopped() {
            return Ok(true);
        }
    }
}

/// How many of a gap's nodes could be given their chunks.
fn takers(gap: &Gap, roster: &Roster) -> u64 {
    gap.nodes.iter().filter(|&&node| roster.get(node).is_some_and(Member::takes_shards)).count()
        as u64
}

fn needs_slow_nodes(fs: &Fs, gap: &Gap) -> bool {
    let lacking = |is_out: fn(&Member) -> bool| gap.with(&holders_that(&fs.pool, is_out)).len();
    lacking(|one| !one.is_readable()) > gap.parity && lacking(Member::is_gone) <= gap.parity
}

type Due = Vec<(Arc<Segment>, StripeHealth)>;

/// The next stripes of the worst gap that has segments after those it has `reached`, if any has.
fn most_urgent(
    fs: &Fs,
    gaps: Vec<(Gap, u64)>,
    reached: &mut BTreeMap<Gap, SegmentId>,
    among: Selection<'_>,
) -> FsResult<Option<Due>> {
    let (census, roster) = (&fs.store.census, fs.pool.roster());
    // Any stripe may lack the nodes that are down as well, so they do not decide the order.
    let lacking = |nodes: &[NodeId]| {
        nodes.iter().filter(|&&node| roster.get(node).is_some_and(Member::is_readable)).count()
    };
    let is_open = |gap: &Gap| {
        takers(gap, &roster) > 0 && census.next_with(gap, reached.get(gap).copied()).is_some()
    };
    let gaps = gaps.into_iter().map(|(gap, _)| gap).filter(is_open);
    let Some(gap) = gaps.min_by_key(|gap| gap.parity as isize - lacking(&gap.nodes) as isize)
    else {
        return Ok(None);
    };
    let (mut due, least_lacking) = (Vec::new(), lacking(&gap.nodes));
    for _ in 0..BATCH_STRIPES {
        let Some(id) = census.next_with(&gap, reached.get(&gap).copied()) else { break };
        reached.insert(gap.clone(), id);
        let Some(segment) =
            among(id)?.then(|| Inspection::of(fs).view(id, false)).transpose()?.flatten()
        else {
            continue;
        };
        let is_due =
            |one: &StripeHealth| one.repairable_bytes > 0 && lacking(&one.lacking) >= least_lacking;
        let stripes = fs.store.health(&segment).into_iter().filter(is_due);
        due.extend(stripes.map(|health| (Arc::clone(&segment), health)));
        // What another heal has just rebuilt is not due, and not safe either.
        fs.store.sync_repairs(&segment);
        if due.len() >= BATCH_STRIPES {
            break;
        }
    }
    Ok(Some(due))
}

fn repair(fs: &Fs, pace: &Pace, due: Due, planned_for: &Signature) {
    let mut segments: Vec<_> = due.iter().map(|(segment, _)| Arc::clone(segment)).collect();
    segments.dedup_by_key(|segment| segment.id);
    let due = Mutex::new(due.into_iter());
    let next = || due.lock().next().filter(|_| signature(fs) == *planned_for);
    let work = || {
        while let Some((segment, health)) = next() {
            if let Err(error) = fs.store.repair(&segment, health.stripe, Durability::Deferred) {
                log::warn!("{error}");
            }
            if !pace.advance(health.repairable_bytes) {
                return;
            }
        }
    };
    // Several at once, so that one stripe's reads overlap another's write.
    thread::scope(|scope| (0..pace.width()).for_each(|_| drop(scope.spawn(work))));
    // All syncs come before any seal, so that the first pays for the others.
    segments.iter().for_each(|segment| fs.store.sync_repairs(segment));
    segments.iter().for_each(|segment| fs.store.seal(segment));
}

pub(super) struct Healer {
    /// Without it, reads do the rebuilding, and this job only keeps the nodes in order.
    rebuilds: bool,
    /// The nodes, the census's count of changes, and whether this mount healed for all, as they
    /// were before the last round.
    seen: Option<(Signature, u64, bool)>,
    /// The generation of each node when its shards were last listed.
    listed: Option<BTreeMap<NodeId, u64>>,
    retried: Instant,
}

impl Healer {
    pub fn new(rebuilds: bool) -> Self {
        Self { rebuilds, seen: None, listed: None, retried: Instant::now() }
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
        let leads = self.rebuilds && fs.meta.has_duty(Duty::Heal)?;
        let now = (signature(fs), fs.store.census.changes(), leads);
        let is_retry = self.retried.elapsed() >= RETRY_INTERVAL;
        if (self.seen.as_ref() == Some(&now) && !is_retry) || !fs.pool.is_settled() {
            return Ok(());
        }
        // Only its writer knows which chunks an open segment lacks.
        let is_ours = |id| {
            let is_open = || fs.meta.read(|map| map.summary(id)).map(|one| one.is_open());
            Ok(fs.store.writer.is_writing(id)
                || (leads && !(fs.meta.is_anothers(id) && is_open()?)))
        };
        if self.rebuilds && !rebuild(fs, pace, &is_ours)? {
            return Ok(());
        }
        let (collector, roster) = (&fs.space.collector, fs.pool.roster());
        // A node that goes can bring no unknown shards.
        let is_listed = |listed: &BTreeMap<_, _>| {
            roster.readable().all(|one| listed.get(&one.id()) == Some(&one.generation))
        };
        if !self.listed.as_ref().is_some_and(is_listed)
            || (is_retry && collector.has_expired_shards()?)
        {
            collector.collect_leftovers()?;
            if leads {
                fs.meta.refill_copies();
            }
            self.listed = Some(roster.readable().map(|one| (one.id(), one.generation)).collect());
        } else if is_retry || self.seen.as_ref().is_none_or(|seen| seen.0 != now.0) {
            collector.delete_owed_shards()?;
        }
        if self.seen.replace(now).is_none() {
            fs.meta.finish_opening();
        }
        if is_retry {
            self.retried = Instant::now();
        }
        Ok(())
    }
}
