//! Doing without slow nodes, and taking them back.
//!
//! A benched node gets no work, and nobody waits for it. It gets *trials*, probes that write, sync
//! and read, until it passes one or the pool needs it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::timekeeper::{Timekeeper, Trust};
use crate::pool::members::{Lag, Member, Members, NodeState, Roster};
use crate::pool::terms::Terms;
use crate::rack::{NodeId, Pending, Probe, RackError, RackResult};

/// The trials that are under way.
pub(in crate::pool) type Trials = BTreeMap<NodeId, Pending<Probe>>;

pub(in crate::pool) struct Bench {
    terms: Arc<Terms>,
    members: Arc<Members>,
    timekeeper: Arc<Timekeeper>,
    returns: AtomicU64,
}

impl Bench {
    pub fn new(terms: Arc<Terms>, members: Arc<Members>, timekeeper: Arc<Timekeeper>) -> Self {
        Self { terms, members, timekeeper, returns: AtomicU64::new(0) }
    }

    /// Moves whenever a node comes back from the bench.
    pub fn returns(&self) -> u64 {
        self.returns.load(SeqCst)
    }

    pub fn note_return(&self) {
        self.returns.fetch_add(1, SeqCst);
    }

    /// Whether most disks have stalled together, as they do for a snapshot. None is at fault then.
    pub fn is_paused(&self) -> bool {
        self.shows_pause(&self.members.roster())
    }

    pub fn shows_pause(&self, roster: &Roster) -> bool {
        2 * stalled(roster) > roster.members.len()
    }

    /// Whether stalls have left fewer nodes in use than benching would.
    pub fn is_short(&self, roster: &Roster) -> bool {
        stalled(roster) > 0 && self.in_use(roster) < self.terms.fewest_in_use()
    }

    fn in_use(&self, roster: &Roster) -> usize {
        roster.width(&self.terms.shape(), |member| self.is_in_use(member))
    }

    fn is_in_use(&self, member: &Member) -> bool {
        if self.terms.options.write { member.takes_shards() } else { member.is_readable() }
    }

    /// Benches a node whose call has taken too long, if the pool can do without it.
    pub(super) fn bench(&self, node: NodeId, took: Duration) -> bool {
        let (mut is_benched, detail) = (false, format!("a call took {took:.1?}"));
        self.members.update_member(node, |member, before| {
            let others =
                before.width(&self.terms.shape(), |one| one.id() != node && self.is_in_use(one));
            match member.state {
                _ if member.is_benched() || member.generation == 0 => {}
                NodeState::Dead => {
                    self.members.set_lag(member, Lag::Late, NodeState::Dead, &detail)
                }
                _ if !member.is_readable() => {}
                _ if others >= self.terms.fewest_in_use() => {
                    let detail = format!("{detail}, far longer than on its peers");
                    self.members.set_lag(member, Lag::Late, NodeState::Slow, &detail);
                }
                _ => {
                    if !member.is_slow() {
                        let path = self.members.location(member);
                        log::warn!(
                            "{node} at {path:?} is slow, but too few others are left to do \
                             without it: {detail}"
                        );
                    }
                    member.held_up = Some(Instant::now());
                }
            }
            is_benched = member.is_benched();
        });
        is_benched
    }

    pub fn start_trial(&self, member: &Member) -> Pending<Probe> {
        member.rack.probe(member.at.slot.position, self.terms.id, self.terms.options.write)
    }

    /// Sees to a benched member's trials, without waiting. Returns what the probe found once the
    /// member is to be judged by that again.
    pub fn try_out(
        &self,
        member: &Member,
        roster: &Roster,
        trials: &mut Trials,
    ) -> Option<RackResult<Probe>> {
        let node = member.id();
        let is_needed = member.is_recalled || self.in_use(roster) < self.terms.fewest_in_use();
        if is_needed || member.backoff.is_over() {
            trials.entry(node).or_insert_with(|| self.start_trial(member));
        }
        let trial = trials.get_mut(&node)?.is_done().then(|| trials.remove(&node))??;
        let took = trial.timing().took();
        let due =
            self.timekeeper.due_after(self.timekeeper.usual_round()) + self.terms.options.grace;
        let stay = |lag, state, detail: String| {
            self.members.update_member(node, |member, _| {
                // One that an earlier call still blocks has had no trial to fail.
                let backoff = Some(member.backoff).filter(|_| took <= self.terms.options.grace);
                self.members.set_lag(member, lag, state, &detail);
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
}

fn stalled(roster: &Roster) -> usize {
    roster.members.iter().filter(|one| one.is_benched() && one.lag == Some(Lag::Stalled)).count()
}
