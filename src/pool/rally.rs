//! Taking benched nodes back when the pool cannot do without them.

use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::members::{Member, Members, Roster};
use super::slow::Bench;
use super::survey::Surveyor;
use crate::rarely::Rarely;

/// Nodes that pass their trials and fail all real work must not keep a caller for ever.
const ATTEMPTS: usize = 4;
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

pub(super) struct Rally {
    members: Arc<Members>,
    bench: Arc<Bench>,
    surveyor: Arc<Surveyor>,
    /// The least time between two tests of the nodes that seem to work.
    test_gap: Duration,
    /// Held while nodes are rallied. It says when those were last tested.
    tested: Mutex<Option<Instant>>,
    pause_notice: Rarely,
}

impl Rally {
    pub fn new(
        members: Arc<Members>,
        bench: Arc<Bench>,
        surveyor: Arc<Surveyor>,
        test_gap: Duration,
    ) -> Self {
        let pause_notice = Rarely::new(Duration::from_mins(1));
        Self { members, bench, surveyor, test_gap, tested: Mutex::default(), pause_notice }
    }

    /// Runs `work`, and again if it fails and benched nodes can be had back. When most disks have
    /// stalled together, it waits for them however long that takes.
    pub fn with_every_node<T, E>(&self, mut work: impl FnMut() -> Result<T, E>) -> Result<T, E> {
        for _ in 1..ATTEMPTS {
            let returns = self.bench.returns();
            let result = work().inspect_err(|_| self.rally());
            if result.is_ok() || self.bench.returns() == returns {
                return result;
            }
        }
        work()
    }

    /// Takes back every benched node that answers at all, and waits to see which do.
    pub fn recall(&self) {
        if self.members.roster().members.iter().any(Member::is_benched) {
            // A survey that began before the recall would end it without having tried.
            let between_surveys = self.surveyor.findings();
            self.members.update_members(|member| member.is_recalled = member.is_benched());
            drop(between_surveys);
            self.survey_until(|roster| {
                !roster.members.iter().any(|member| member.is_recalled && member.is_benched())
            });
        }
    }

    fn rally(&self) {
        if !self.members.roster().members.iter().any(Member::is_benched) {
            return;
        }
        let mut tested = self.tested.lock();
        self.recall();
        let roster = self.members.roster();
        let is_short = self.bench.is_short(&roster);
        // A pause that began in the middle of a round has so far caught only some.
        if is_short && tested.is_none_or(|tested| tested.elapsed() >= self.test_gap) {
            let calls: Vec<_> =
                roster.readable().map(|one| (one, self.bench.start_trial(one))).collect();
            for (member, call) in calls {
                call.wait()
                    .inspect_err(|error| self.members.report_silence(member.id(), error))
                    .ok();
            }
            *tested = Some(Instant::now());
        }
        if self.bench.is_paused() {
            if self.pause_notice.is_due() {
                log::warn!("most disks have stalled together; reads and writes wait for them");
            }
            self.survey_until(|roster| !self.bench.shows_pause(roster));
            self.recall();
        }
    }

    fn survey_until(&self, is_done: impl Fn(&Roster) -> bool) {
        let started = Instant::now();
        self.surveyor.survey();
        while !is_done(&self.members.roster()) {
            sleep(started.elapsed().min(LONGEST_PAUSE));
            self.surveyor.survey();
        }
    }
}
