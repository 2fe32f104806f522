//! One round of all the moves that are due.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use super::departures::Departures;
use crate::fs::{Fs, FsResult};
use crate::meta::{MetaError, MetaResult, SegmentUse};
use crate::placement::{Planner, Strictness};
use crate::pool::Member;
use crate::rack::{NodeId, SegmentId};
use crate::space::{Compaction, Rank, Turn, Urgency};
use crate::store::{Flush, StoreError};
use crate::upkeep::Pace;

/// How many of the most urgent segments one walk remembers.
const REMEMBERED: usize = 1 << 16;
/// The nodes' room is asked for again after so many segments.
const BATCH: usize = 64;
/// A journal is small, so it does not wait long for a node.
const JOURNAL_PATIENCE: Duration = Duration::from_secs(30);
/// By then every other mount has heard that a node is leaving, and has recorded what it put there.
const NOTICE: Duration = Duration::from_secs(3);

pub(super) struct Run<'a> {
    fs: &'a Fs,
    pace: &'a Pace,
    turn: Turn<'a>,
    /// See [`Departures::new`].
    patience: Option<Duration>,
    /// The segments that it has moved or reshaped.
    done: AtomicU64,
    /// Why the last that could not be was left.
    pub obstacle: Mutex<Option<String>>,
}

/// A move, or none if it gives the nodes that the segment has.
type Plan<'a> = &'a (dyn Fn(&mut Planner, &SegmentUse) -> Vec<NodeId> + Sync);

/// Rebuilds on other nodes what those that are out should hold, without waiting for them.
pub(in crate::upkeep) fn rebuild_elsewhere(fs: &Fs, pace: &Pace) -> FsResult<()> {
    if fs.pool.is_as_made() || fs.meta.check_writable().is_err() {
        return Ok(());
    }
    let run = Run::new(fs, pace, fs.space.mover.take_turn(Rank::Heal), Some(Duration::ZERO));
    run.prepare()?;
    run.evacuate(&|departures| Departures { leaving: [].into(), ..departures })
}

#[cfg(test)]
pub(crate) fn rearrange_once(fs: &Fs, patience: Duration) -> FsResult<()> {
    let pace = Pace::full_speed("move");
    Run::new(fs, &pace, fs.space.mover.take_turn(Rank::Command), Some(patience)).all().map(drop)
}

/// Closes this mount's own segments that are on the wrong nodes or in the wrong shape.
pub(super) fn leave_poor_places(fs: &Fs) -> MetaResult<()> {
    let writer = &fs.store.writer;
    let is_poor = writer.open_segments().iter().any(|segment| writer.has_better_place(segment));
    if is_poor { fs.meta.commit(Flush::Segment) } else { Ok(()) }
}

pub(super) fn settle_journal(fs: &Fs, patience: Option<Duration>) -> MetaResult<()> {
    if fs.meta.keepers().is_empty() {
        return Ok(());
    }
    let patience = patience.map_or(Duration::MAX, |patience| patience.min(JOURNAL_PATIENCE));
    fs.meta.settle_copies(patience, fs.meta.hold()?.is_none())
}

impl<'a> Run<'a> {
    pub fn new(fs: &'a Fs, pace: &'a Pace, turn: Turn<'a>, patience: Option<Duration>) -> Self {
        Self { fs, pace, turn, patience, done: AtomicU64::new(0), obstacle: Mutex::default() }
    }

    /// Returns whether it has got anywhere.
    pub fn all(&self) -> FsResult<bool> {
        let before = (self.done.load(Relaxed), self.fs.pool.topology().revision);
        self.prepare()?;
        self.evacuate(&|departures| departures)?;
        self.let_go()?;
        self.balance()?;
        self.reshape()?;
        Ok(before != (self.done.load(Relaxed), self.fs.pool.topology().revision))
    }

    pub fn goes_on(&self) -> bool {
        !self.pace.is_stopped() && !self.turn.must_make_way()
    }

    fn departures(&self) -> Departures {
        Departures::new(&self.fs.pool.roster(), self.patience)
    }

    /// Whether to go on with what was planned under `departures`.
    fn still(&self, departures: &Departures) -> bool {
        self.goes_on() && self.departures() == *departures
    }

    fn planner(&self) -> Planner {
        self.fs.pool.survey();
        Planner::new(&self.fs.pool.shape(), &self.fs.pool.room.disks())
    }

    fn prepare(&self) -> MetaResult<()> {
        let fs = self.fs;
        fs.meta.check_writable()?;
        fs.meta.follow_topology()?;
        self.turn.clean_up()?;
        leave_poor_places(fs)?;
        if let Err(error) = settle_journal(fs, self.patience) {
            self.note_obstacle(format!("the journal cannot move: {error}"));
        }
        fs.space.drop_dead_segments(Urgency::Busy)
    }

    fn note_obstacle(&self, obstacle: String) {
        *self.obstacle.lock() = Some(obstacle);
    }

    fn evacuate(&self, narrow: &dyn Fn(Departures) -> Departures) -> FsResult<()> {
        // A node that comes and goes can outdate every plan, and must not keep a run going for ever.
        const MOST_IDLE_PASSES: usize = 8;
        let (fs, store, mut idle_passes) = (self.fs, &*self.fs.store, 0);
        while self.goes_on() && idle_passes < MOST_IDLE_PASSES {
            let (planned_for, before) = (self.departures(), self.done.load(Relaxed));
            let (departures, holdings) =
                (narrow(planned_for.clone()), fs.meta.read(|map| map.holdings())?);
            let least_parity =
                holdings.shapes.keys().map(|shape| shape.parity()).min().unwrap_or(0);
            if !departures.concern(store, &Vec::from_iter(holdings.nodes.into_keys()), least_parity)
            {
                break;
            }
            let plan = |planner: &mut Planner, segment: &SegmentUse| {
                let (layout, shards) = (&segment.layout, departures.of(store, segment).shards);
                let nodes =
                    planner.evacuate(&layout.shape, &layout.nodes, layout.shard_bytes(), shards);
                if let Some(shard) =
                    shards.iter().find(|&shard| nodes[shard] == layout.nodes[shard])
                {
                    self.note_obstacle(format!(
                        "no node has room for the shards of {}",
                        layout.nodes[shard]
                    ));
                }
                nodes
            };
            let mut planner = self.planner();
            let (mut due, mut total_bytes) = (Vec::new(), 0);
            fs.meta.walk_segments(None, |page| -> MetaResult<_> {
                for segment in page.iter().filter(|segment| is_movable(segment)) {
                    let departure = departures.of(store, segment);
                    // Those that are stuck must not crowd out the others.
                    if !departure.shards.is_empty()
                        && plan(&mut planner, segment) != segment.layout.nodes
                    {
                        due.push((departure.margin, segment.id));
                        total_bytes += departure.shards.len() as u64 * segment.layout.chunk_bytes();
                    }
                }
                if due.len() >= 2 * REMEMBERED {
                    due.sort_unstable();
                    due.truncate(REMEMBERED);
                }
                Ok(self.goes_on())
            })?;
            due.sort_unstable();
            self.pace.set_left(total_bytes);
            for batch in due.chunks(BATCH).take_while(|_| self.still(&planned_for)) {
                let ids = batch.iter().map(|&(_, id)| id).collect();
                self.move_each(ids, &Mutex::new(self.planner()), &plan, &planned_for)?;
            }
            idle_passes = if self.done.load(Relaxed) == before { idle_passes + 1 } else { 0 };
            if idle_passes > 0 && self.departures() == planned_for {
                break;
            }
            settle_journal(fs, self.patience).ok();
        }
        Ok(())
    }

    /// Several at once, since they go to different disks.
    fn move_each(
        &self,
        ids: Vec<SegmentId>,
        planner: &Mutex<Planner>,
        plan: Plan<'_>,
        planned_for: &Departures,
    ) -> MetaResult<()> {
        let ids = Mutex::new(ids.into_iter());
        let next = || ids.lock().next().filter(|_| self.still(planned_for));
        let work = || -> MetaResult<()> {
            while let Some(id) = next() {
                let Some(segment) = self.fs.meta.read(|map| map.segment(id))?.filter(is_movable)
                else {
                    continue;
                };
                let nodes = plan(&mut planner.lock(), &segment);
                if nodes == segment.layout.nodes {
                    continue;
                }
                let goes_on = |bytes| self.pace.advance(bytes) && self.goes_on();
                match self.turn.move_shards(id, &segment.layout, &nodes, &goes_on) {
                    Ok(has_moved) => _ = self.done.fetch_add(has_moved.into(), Relaxed),
                    Err(MetaError::Store(
                        error @ (StoreError::Lost { .. }
                        | StoreError::Repair(..)
                        | StoreError::NoDigests(_)
                        | StoreError::Gone(_)),
                    )) => self.note_obstacle(error.to_string()),
                    Err(error) => return Err(error),
                }
            }
            Ok(())
        };
        thread::scope(|scope| {
            let helpers: Vec<_> = (1..self.pace.width()).map(|_| scope.spawn(work)).collect();
            let join = |helper: thread::ScopedJoinHandle<'_, _>| {
                helper.join().unwrap_or(Err(StoreError::Crashed.into()))
            };
            helpers.into_iter().map(join).fold(work(), Result::and)
        })
    }

    /// Removes the nodes that are leaving and hold nothing.
    fn let_go(&self) -> MetaResult<()> {
        let (fs, roster, keepers) = (self.fs, self.fs.pool.roster(), self.fs.meta.keepers());
        if !self.goes_on() || !roster.members.iter().any(|member| member.is_leaving) {
            return Ok(());
        }
        fs.space.drop_dead_segments(Urgency::Busy)?;
        let (holdings, open) =
            (fs.meta.read(|map| map.holdings())?, fs.store.writer.open_segments());
        let is_bare = |node: &NodeId| {
            !holdings.nodes.contains_key(node)
                && !keepers.iter().any(|set| set.nodes.contains(node))
                && !open
                    .iter()
                    .any(|segment| segment.places().iter().any(|place| place.node == *node))
                && roster.occupant_of(*node).is_none()
        };
        let bare: Vec<_> = fs.pool.topology().leaving.into_iter().filter(is_bare).collect();
        if bare.is_empty() || (fs.meta.recheck_interval().is_some() && !self.pace.rest(NOTICE)) {
            return Ok(());
        }
        fs.space.collector.delete_owed_shards()?;
        let mut change = fs.meta.begin_change()?;
        let topology = &mut change.topology;
        topology.removed.extend(bare.iter().filter(|node| topology.leaving.remove(node)));
        change.commit(|map| {
            map.holdings().map(|now| bare.iter().all(|node| !now.nodes.contains_key(node)))
        })
    }

    fn balance(&self) -> MetaResult<()> {
        let (fs, planned_for) = (self.fs, self.departures());
        if !fs.pool.topology().is_balancing {
            return Ok(());
        }
        if let Some(objection) = objection_to_balance(fs) {
            self.note_obstacle(objection);
            return Ok(());
        }
        for strictness in [Strictness::Strict, Strictness::Loose] {
            let plan = |planner: &mut Planner, SegmentUse { layout, .. }: &SegmentUse| {
                planner.balance(&layout.shape, &layout.nodes, layout.shard_bytes(), strictness)
            };
            loop {
                fs.space.recount()?;
                let before = self.done.load(Relaxed);
                self.pace.set_left(self.planner().imbalance());
                fs.meta.walk_segments(None, |page| -> MetaResult<_> {
                    let mut trial = self.planner();
                    let due = page
                        .iter()
                        .filter(|one| is_movable(one) && plan(&mut trial, one) != one.layout.nodes);
                    self.move_each(
                        due.map(|one| one.id).collect(),
                        &Mutex::new(self.planner()),
                        &plan,
                        &planned_for,
                    )?;
                    Ok(self.still(&planned_for))
                })?;
                if !self.still(&planned_for) || objection_to_balance(fs).is_some() {
                    return Ok(());
                }
                if self.done.load(Relaxed) == before {
                    break;
                }
            }
        }
        let mut change = fs.meta.begin_change()?;
        change.topology.is_balancing = false;
        change.commit(|_| Ok(true))
    }

    fn reshape(&self) -> MetaResult<()> {
        let (fs, planned_for, shape) = (self.fs, self.departures(), self.fs.pool.shape());
        let Some(bytes) = fs.meta.read(|map| map.holdings())?.misshapen_bytes(&fs.pool.shape())
        else {
            return Ok(());
        };
        // A removal that is made without the key leaves an unfinished reshape to the next mount.
        if fs.pool.vault.check_unlocked().is_err() {
            return Ok(());
        }
        if let Some(notice) = fs.meta.history_notice()? {
            self.note_obstacle(format!("old segments could not be deleted yet: {notice}"));
            return Ok(());
        }
        self.pace.set_left(bytes);
        fs.meta.walk_segments(None, |page| -> MetaResult<_> {
            for segment in page.iter().filter(|one| is_movable(one) && one.layout.shape != *shape) {
                if !self.still(&planned_for) || fs.pool.shape() != shape {
                    return Ok(false);
                }
                let _claim = fs.space.compactor.claim(segment.id);
                let mut compaction = Compaction::new(segment.id, segment.live_bytes);
                let goes_on = |bytes| self.pace.advance(bytes) && self.goes_on();
                if !fs.space.compactor.run(&mut compaction, goes_on)? {
                    return Ok(false);
                }
                fs.space.drop_dead_segments(Urgency::Busy)?;
                match fs.meta.read(|map| map.layout(segment.id))? {
                    None => _ = self.done.fetch_add(1, Relaxed),
                    Some(_) => self.note_obstacle(
                        "a copy in the new shape finds too few nodes or too little room, or some data cannot be read".into(),
                    ),
                }
            }
            Ok(true)
        })
    }
}

fn is_movable(segment: &SegmentUse) -> bool {
    segment.layout.closed && segment.live_bytes > 0
}

/// Shares that were reckoned without a node would be wrong again when it is back.
pub(super) fn objection_to_balance(fs: &Fs) -> Option<String> {
    let (pool, roster) = (&fs.pool, fs.pool.roster());
    let is_in_order = |one: &Member| {
        (one.takes_shards() && !one.is_leaving) || pool.usage.shard_bytes(one.id()) == 0
    };
    (!roster.members.iter().all(is_in_order) || pool.room.width() < pool.shape().nodes()).then(
        || {
            let nodes = roster.name_all_but(|one| one.takes_shards() && !one.is_leaving);
            format!("balancing waits for nodes that are out or leaving: {nodes}")
        },
    )
}
