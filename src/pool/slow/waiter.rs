//! Waiting for nodes' answers, but not for those far behind their peers.

use std::sync::Arc;
use std::time::Duration;

use super::bench::Bench;
use super::timekeeper::Timekeeper;
use crate::pool::members::{Member, Members};
use crate::pool::terms::Terms;
use crate::rack::{NodeId, Pending, RackError, RackResult};

/// A call to one member.
pub(crate) type Call<'a, T> = (&'a Member, Pending<T>);

#[derive(Clone)]
pub(in crate::pool) struct Waiter {
    terms: Arc<Terms>,
    members: Arc<Members>,
    timekeeper: Arc<Timekeeper>,
    bench: Arc<Bench>,
}

impl Waiter {
    pub fn new(
        terms: Arc<Terms>,
        members: Arc<Members>,
        timekeeper: Arc<Timekeeper>,
        bench: Arc<Bench>,
    ) -> Self {
        Self { terms, members, timekeeper, bench }
    }

    /// Waits for a round of like calls, and returns their answers in order. A node that is too late
    /// is benched, and its call is overdue from then on.
    pub fn gather<T: Send + 'static>(&self, calls: Vec<Call<'_, T>>) -> Vec<RackResult<T>> {
        self.settle(calls).into_iter().map(|(_, call)| call.wait()).collect()
    }

    /// The same up to where each call has ended or been given up.
    pub fn settle<'a, T: Send + 'static>(&self, mut calls: Vec<Call<'a, T>>) -> Vec<Call<'a, T>> {
        let glance = self.terms.options.grace / 10;
        for index in 0..calls.len() {
            loop {
                let call = &mut calls[index].1;
                if call.is_done() || call.is_done_by(call.timing().took() + glance) {
                    break;
                }
                self.give_up_on_laggards(&mut calls);
            }
        }
        let pace = self.pace_of(&calls);
        self.timekeeper.note_round(pace.unwrap_or_default());
        for (member, call) in &calls {
            if call.timing().took() > self.terms.options.grace
                && !matches!(call.result(), Some(Err(RackError::Overdue(_))))
                && let Some(due) = self.due(member, &calls, pace)
            {
                self.charge(member.id(), call, due + call.allowance);
            }
        }
        calls
    }

    /// Waits for a read until it is answered, or until decoding is likely to be quicker.
    pub fn is_read_in_time<T: Send + 'static>(&self, node: NodeId, call: &mut Pending<T>) -> bool {
        let keeper = &self.timekeeper;
        let due = keeper.due_after(keeper.usual_read());
        let is_done = call.is_done_by(due) || call.is_done_by(due + keeper.patience_with(node));
        keeper.note_read(call.timing().took());
        if call.result().is_none_or(Result::is_ok) {
            self.charge(node, call, due);
        }
        is_done
    }

    fn give_up_on_laggards<T: Send + 'static>(&self, calls: &mut [Call<'_, T>]) {
        let waiting: Vec<_> = (0..calls.len()).filter(|&index| !calls[index].1.is_done()).collect();
        let pace = self.pace_of(calls);
        for index in waiting {
            let Some(due) = self.due(calls[index].0, calls, pace) else { continue };
            let (member, call) = &mut calls[index];
            let (node, timing) = (member.id(), call.timing());
            if self.members.roster().get(node).is_some_and(Member::is_benched)
                || (self.timekeeper.is_too_late(node, timing, due + call.allowance)
                    && self.bench.bench(node, timing.took()))
            {
                call.give_up();
            }
        }
    }

    fn charge<T: Send + 'static>(&self, node: NodeId, call: &Pending<T>, due: Duration) {
        let timing = call.timing();
        if self.timekeeper.is_too_late(node, timing, due) {
            self.bench.bench(node, timing.took());
        }
        self.timekeeper.charge(node, timing, due);
    }

    /// The time by which enough nodes had succeeded to do without the rest, if they have.
    fn pace_of<T: Send + 'static>(&self, calls: &[Call<'_, T>]) -> Option<Duration> {
        let succeeded = calls.iter().filter(|(_, call)| call.result().is_some_and(Result::is_ok));
        let mut times: Vec<_> = succeeded.map(|(_, call)| call.timing().took()).collect();
        times.sort_unstable();
        // A round that is wider than a stripe needs the same part of its calls.
        let (fewest, nodes) = (self.terms.fewest_in_use(), self.terms.shape().nodes());
        let enough = fewest.max(calls.len() * fewest / nodes).min(calls.len().checked_sub(1)?);
        times.get(enough.checked_sub(1)?).copied().filter(|_| self.terms.is_most(calls.len()))
    }

    /// After how long a member's call is late, if that can be told yet.
    fn due<T: Send + 'static>(
        &self,
        member: &Member,
        calls: &[Call<'_, T>],
        pace: Option<Duration>,
    ) -> Option<Duration> {
        let keeper = &self.timekeeper;
        if !self.terms.is_most(calls.len()) {
            let is_watched = keeper.is_on_probation(member.id());
            return is_watched.then(|| keeper.due_after(keeper.usual_round()));
        }
        // A whole rack that is slower is farther away or busier. Doing without it for good would
        // cost most of the redundancy.
        let mates = calls.iter().filter(|(other, _)| {
            other.at.slot.rack == member.at.slot.rack && other.id() != member.id()
        });
        let quickest_mate = mates.map(|(_, call)| call.timing().took()).min();
        Some(keeper.due_after(pace?.max(quickest_mate.unwrap_or_default())))
    }
}
