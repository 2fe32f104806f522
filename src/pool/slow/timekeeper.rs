//! How late each node may still be.
//!
//! A call is late by what it takes beyond its *due* time, which its peers set. Every node has a
//! credit of lateness, which grows back slowly. So a hiccup is forgiven, and a habit is not.
//! Amounts here are in multiples of [`crate::pool::Options::grace`].

use std::collections::BTreeMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::rack::{NodeId, Timing};

/// A call is due after this many times its peers' time, and the grace.
const TOLERATED_RATIO: u32 = 5;
const FULL_CREDIT: f64 = 11.0;
/// For a node that is known to be slow, and is wanted all the same.
const RECALL_CREDIT: f64 = 75.0;
/// One call costs no more than this, or than half of its lateness.
const STRIKE: f64 = 5.0;
/// The share of all time that a node may be late for.
const TOLERATED_SHARE: f64 = 0.05;
/// How fast the pool's slowest recent pace is forgotten.
const HALF_LIFE: f64 = 50.0;

/// What a node that comes back is trusted with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Trust {
    /// Its first late call is its last.
    Probation,
    Full,
    Recall,
}

pub(in crate::pool) struct Timekeeper {
    grace: Duration,
    nodes: AtomicUsize,
    /// A node without one has full credit.
    accounts: Mutex<BTreeMap<NodeId, Account>>,
    /// The longest that most nodes have lately needed for one round of calls, and when that was.
    round_time: Mutex<(Duration, Instant)>,
    /// Follows the median of reads.
    read_time: Mutex<Duration>,
}

#[derive(Clone, Copy)]
struct Account {
    credit: f64,
    reckoned: Instant,
    /// Calls that were late at the same time have cost one wait between them.
    charged_until: Option<Instant>,
}

impl Timekeeper {
    pub fn new(grace: Duration, nodes: usize) -> Self {
        let round_time = Mutex::new((Duration::ZERO, Instant::now()));
        let (accounts, read_time) = Default::default();
        Self { grace, nodes: nodes.into(), accounts, round_time, read_time }
    }

    pub fn set_nodes(&self, nodes: usize) {
        self.nodes.store(nodes, Relaxed);
    }

    pub fn due_after(&self, peers_time: Duration) -> Duration {
        peers_time * TOLERATED_RATIO + self.grace
    }

    pub fn note_round(&self, took: Duration) {
        if took > self.usual_round() {
            *self.round_time.lock() = (took, Instant::now());
        }
    }

    pub fn usual_round(&self) -> Duration {
        let (took, when) = *self.round_time.lock();
        took.mul_f64(0.5_f64.powf(self.graces(when.elapsed()) / HALF_LIFE))
    }

    pub fn note_read(&self, took: Duration) {
        let mut median = self.read_time.lock();
        let step = (*median / 8).max(self.grace / 200);
        *median = if took > *median { *median + step } else { median.saturating_sub(step) };
    }

    pub fn usual_read(&self) -> Duration {
        *self.read_time.lock()
    }

    /// How much lateness is worth waiting out, before others do a node's work.
    pub fn patience_with(&self, node: NodeId) -> Duration {
        self.grace.mul_f64(self.credit(self.accounts.lock().get(&node)).min(STRIKE))
    }

    pub fn is_on_probation(&self, node: NodeId) -> bool {
        self.credit(self.accounts.lock().get(&node)) < STRIKE
    }

    /// Whether a call, ended or not, is so late that the node is to count as slow.
    pub fn is_too_late(&self, node: NodeId, timing: Timing, due: Duration) -> bool {
        if timing.took() <= due {
            return false;
        }
        let accounts = self.accounts.lock();
        let account = accounts.get(&node);
        // Under a load that makes most nodes late, none is behind its peers.
        let is_strained = |(other, account): &(&NodeId, &Account)| {
            **other != node && self.credit(Some(account)) < FULL_CREDIT / 2.0
        };
        self.cost(account, timing, due) >= self.credit(account)
            && 2 * accounts.iter().filter(is_strained).count() < self.nodes.load(Relaxed) - 1
    }

    pub fn charge(&self, node: NodeId, timing: Timing, due: Duration) {
        if timing.took() > due {
            let mut accounts = self.accounts.lock();
            let account = accounts.get(&node);
            let credit = (self.credit(account) - self.cost(account, timing, due)).max(0.0);
            let charged_until = account.and_then(|one| one.charged_until).max(Some(timing.ended));
            accounts.insert(node, Account { credit, reckoned: Instant::now(), charged_until });
        }
    }

    pub(super) fn trust(&self, node: NodeId, trust: Trust) {
        let credit = match trust {
            Trust::Probation => 0.0,
            Trust::Full => FULL_CREDIT,
            Trust::Recall => RECALL_CREDIT,
        };
        let account = Account { credit, reckoned: Instant::now(), charged_until: None };
        self.accounts.lock().insert(node, account);
    }

    fn credit(&self, account: Option<&Account>) -> f64 {
        account.map_or(FULL_CREDIT, |&Account { credit, reckoned, .. }| {
            let drift = self.graces(reckoned.elapsed()) * TOLERATED_SHARE;
            FULL_CREDIT.clamp(credit - drift, credit + drift)
        })
    }

    fn cost(&self, account: Option<&Account>, timing: Timing, due: Duration) -> f64 {
        let from = timing.started + due;
        let from = account.and_then(|one| one.charged_until).map_or(from, |until| until.max(from));
        let lateness = self.graces(timing.ended - from);
        lateness.min(STRIKE).max(lateness / 2.0)
    }

    fn graces(&self, time: Duration) -> f64 {
        time.div_duration_f64(self.grace)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GRACE: Duration = Duration::from_hours(1);

    fn node(position: u16) -> NodeId {
        NodeId { rack: 0, position }
    }

    /// Charges a call that runs over these hours, and says whether it was too late.
    fn call(keeper: &Timekeeper, epoch: Instant, position: u16, hours: [u32; 2]) -> bool {
        let [started, ended] = hours.map(|hour| epoch + GRACE * hour);
        let (timing, due) = (Timing { started, ended }, keeper.due_after(Duration::ZERO));
        let is_too_late = keeper.is_too_late(node(position), timing, due);
        keeper.charge(node(position), timing, due);
        is_too_late
    }

    #[test]
    fn a_hiccup_is_forgiven_however_many_calls_it_holds_up_and_a_habit_is_not() {
        let (keeper, epoch) = (Timekeeper::new(GRACE, 12), Instant::now());
        assert!((0..10).all(|_| !call(&keeper, epoch, 0, [0, 20])));
        let verdicts = [[0, 5], [5, 10], [10, 15]].map(|hours| call(&keeper, epoch, 1, hours));
        assert_eq!(verdicts, [false, false, true]);
        keeper.trust(node(1), Trust::Probation);
        assert!(!call(&keeper, epoch, 1, [20, 21]) && call(&keeper, epoch, 1, [21, 23]));
    }

    #[test]
    fn none_is_too_late_while_most_are_late() {
        let (keeper, epoch) = (Timekeeper::new(GRACE, 12), Instant::now());
        for start in (0..100).step_by(5) {
            assert!((0..12).all(|position| !call(&keeper, epoch, position, [start, start + 5])));
        }
    }
}
