//! Doing without slow nodes, and taking them back.
//!
//! A benched node gets no work, and nobody waits for it. It gets *trials*, probes that write, sync
//! and read, until it passes one or the pool needs it.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::sleep;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::roster::Lag;
use super::timekeeper::Trust;
use super::{Member, NodeState, Pool, Roster};
use crate::rack::{NodeId, Pending, Probe, RackError, RackResult};
use crate::rarely::Rarely;

/// Nodes that pass their trials and fail all real work must not keep a caller for ever.
const ATTEMPTS: usize = 4;
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

/// The trials that are under way.
pub(super) type Trials = BTreeMap<NodeId, Pending<Probe>>;

pub(super) struct Bench {
    /// Moves whenever a node comes back from it.
    returns: AtomicU64,
    /// Held while nodes are rallied. It says when those that seem to work were last tested.
    rally: Mutex<Option<Instant>>,
    pause_notice: Rarely,
}

impl Default for Bench {
    fn default() -> Self {
        let pause_notice = Rarely::new(Duration::from_mins(1));
        Self { returns: AtomicU64::new(0), rally: Mutex::default(), pause_notice }
    }
}

impl Pool {
    /// Runs `work`, and again if it fails and benched nodes can be had back. When most disks have
    /// stalled together, it waits for them however long that takes.
    pub fn with_every_node<T, E>(&self, mut work: impl FnMut() -> Result<T, E>) -> Result<T, E> {
        for _ in 1..ATTEMPTS {
            let returns = self.bench.returns.load(SeqCst);
            let result = work().inspect_err(|_| self.rally());
            if result.is_ok() || self.bench.returns.load(SeqCst) == returns {
                return result;
            }
        }
        work()
    }

    /// Takes back every benched node that answers at all, and waits to see which do.
    pub fn recall(&self) {
        if self.roster().members.iter().any(Member::is_benched) {
            self.update_members(|member| member.is_recalled = member.is_benched());
            self.look_until(|roster| {
                !roster.members.iter().any(|member| member.is_recalled && member.is_benched())
            });
        }
    }

    /// Whether most disks have stalled together, as they do for a snapshot. None is at fault then.
    pub fn is_paused(&self) -> bool {
        self.is_most(stalled(&self.roster()))
    }

    fn rally(&self) {
        if !self.roster().members.iter().any(Member::is_benched) {
            return;
        }
        let mut tested = self.bench.rally.lock();
        self.recall();
        let roster = self.roster();
        let is_short = stalled(&roster) > 0 && self.in_use(&roster) < self.fewest_in_use();
        // A pause that began in the middle of a round has so far caught only some.
        if is_short && tested.is_none_or(|tested| tested.elapsed() >= self.options.settle) {
            let calls: Vec<_> = roster.readable().map(|one| (one, self.start_trial(one))).collect();
            for (member, call) in calls {
                call.wait().inspect_err(|error| self.report_read(member.id(), error)).ok();
            }
            *tested = Some(Instant::now());
        }
        if self.is_paused() {
            if self.bench.pause_notice.is_due() {
                log::warn!("most disks have stalled together; reads and writes wait for them");
            }
            self.look_until(|roster| !self.is_most(stalled(roster)));
            self.recall();
        }
    }

    fn look_until(&self, is_done: impl Fn(&Roster) -> bool) {
        let started = Instant::now();
        self.look();
        while !is_done(&self.roster()) {
            sleep(started.elapsed().min(LONGEST_PAUSE));
            self.look();
        }
    }

    /// No node is benched that would leave fewer: a write quorum, with a shard to spare.
    pub(super) fn fewest_in_use(&self) -> usize {
        self.quorum.write.max(self.shape.data_nodes() + 1)
    }

    fn in_use(&self, roster: &Roster) -> usize {
        roster.members.iter().filter(|member| self.is_in_use(member)).count()
    }

    fn is_in_use(&self, member: &Member) -> bool {
        if self.options.write { member.takes_shards() } else { member.is_readable() }
    }

    /// Benches a node whose call has taken too long, if the pool can do without it.
    pub(super) fn bench(&self, node: NodeId, took: Duration) -> bool {
        let (mut is_benched, detail) = (false, format!("a call took {took:.1?}"));
        self.update_member(node, |member, before| {
            let others = self.in_use(before) - usize::from(self.is_in_use(member));
            match member.state {
                _ if member.is_benched() || member.generation == 0 => {}
                NodeState::Dead => self.set_lag(member, Lag::Late, NodeState::Dead, &detail),
                _ if !member.is_readable() => {}
                _ if others >= self.fewest_in_use() => {
                    let detail = format!("{detail}, far longer than on its peers");
                    self.set_lag(member, Lag::Late, NodeState::Slow, &detail);
                }
                _ => {
                    if !member.is_slow() {
                        let path = self.location(member);
                        log::warn!("{node} at {path:?} is slow, but too few others are left to do without it: {detail}");
                    }
                    member.held_up = Some(Instant::now());
                }
            }
            is_benched = member.is_benched();
        });
        is_benched
    }

    pub(super) fn set_lag(&self, member: &mut Member, lag: Lag, state: NodeState, detail: &str) {
        member.backoff.fail(2 * self.options.settle);
        (member.lag, member.held_up, member.unsettled) = (Some(lag), None, None);
        self.set_state(member, state, detail.into());
    }

    fn start_trial(&self, member: &Member) -> Pending<Probe> {
        member.rack.probe(member.at.slot.position, self.id, self.options.write)
    }

    /// Sees to a benched member's trials, without waiting. Returns what the probe found once the
    /// member is to be judged by that again.
    pub(super) fn try_out(
        &self,
        member: &Member,
        roster: &Roster,
        trials: &mut Trials,
    ) -> Option<RackResult<Probe>> {
        let node = member.id();
        let is_needed = member.is_recalled || self.in_use(roster) < self.fewest_in_use();
        if is_needed || member.backoff.is_over() {
            trials.entry(node).or_insert_with(|| self.start_trial(member));
        }
        let trial = trials.get_mut(&node)?.is_done().then(|| trials.remove(&node))??;
        let took = trial.timing().took();
        let due = self.timekeeper.due_after(self.timekeeper.usual_round()) + self.options.grace;
        let stay = |lag, state, detail: String| {
            self.update_member(node, |member, _| {
                // One that an earlier call still blocks has had no trial to fail.
                let backoff = Some(member.backoff).filter(|_| took <= self.options.grace);
                self.set_lag(member, lag, state, &detail);
                (member.backoff, member.is_recalled) = (backoff.unwrap_or(member.backoff), false);
            });
            None
        };
        match trial.wait() {
            Err(error @ RackError::Overdue(_)) => {
                let state = if self.is_paused() { NodeState::Slow } else { NodeState::Dead };
                stay(Lag::Stalled, state, error.to_string())
            }
            Err(error) if took > due => stay(Lag::Late, NodeState::Dead, error.to_string()),
            Ok(_) if took > due && !is_needed => {
                stay(Lag::Late, NodeState::Slow, format!("a test took {took:.1?}"))
            }
            probe => {
                let trust = match member.lag {
                    Some(Lag::Stalled) if is_needed => Trust::Full,
                    _ if member.is_recalled => Trust::Recall,
                    _ => Trust::Probation,
                };
                self.timekeeper.trust(node, trust);
                // A full disk fails the write, and must still take deletions. Real writes will tell.
                Some(probe.map(|probe| Probe { writable: true, ..probe }))
            }
        }
    }

    pub(super) fn note_return(&self) {
        self.bench.returns.fetch_add(1, SeqCst);
    }
}

fn stalled(roster: &Roster) -> usize {
    roster.members.iter().filter(|one| one.is_benched() && one.lag == Some(Lag::Stalled)).count()
}
