//! Finding out what is in each slot, and which node that is. Nothing here changes a node.

mod findings;
mod judge;
mod mounting;
mod sighting;

use std::collections::HashSet;
use std::sync::Arc;

pub(super) use findings::Findings;
use judge::Judge;
pub(super) use mounting::Mounting;
use parking_lot::{Mutex, MutexGuard};
use sighting::{Sighting, seat};

use super::config::ConfigFile;
use super::lineage::Lineage;
use super::members::{Member, Members, NodeState, Roster};
use super::slow::{Bench, Waiter};
use super::terms::Terms;
use super::usage::Usage;
use crate::rack::Slot;

pub(super) struct Surveyor {
    terms: Arc<Terms>,
    config: Arc<ConfigFile>,
    members: Arc<Members>,
    bench: Arc<Bench>,
    waiter: Waiter,
    usage: Arc<Usage>,
    findings: Mutex<Findings>,
}

impl Surveyor {
    pub fn new(
        terms: Arc<Terms>,
        config: Arc<ConfigFile>,
        members: Arc<Members>,
        bench: Arc<Bench>,
        waiter: Waiter,
        usage: Arc<Usage>,
    ) -> Self {
        Self { terms, config, members, bench, waiter, usage, findings: Mutex::default() }
    }

    /// They are held through each survey, and by whoever acts on one.
    pub fn findings(&self) -> MutexGuard<'_, Findings> {
        self.findings.lock()
    }

    /// Surveys the slots and writes nothing.
    pub fn survey(&self) {
        self.survey_into(&mut self.findings());
    }

    /// Changes what is known of the history, and judges the nodes by that. It writes nothing.
    pub fn update_lineage(&self, update: impl FnOnce(&mut Lineage)) {
        let mut findings = self.findings();
        if findings.lineage.is_none() {
            // It may have been a stranger's label that came out as the newest.
            (findings.newest, findings.own_disks) = Default::default();
        }
        update(findings.lineage.get_or_insert_default());
        self.survey_into(&mut findings);
    }

    /// Each member's count of losses; `None` where its rack is down or does not answer.
    pub fn count_losses(&self) -> Vec<Option<u64>> {
        let roster = self.members.roster();
        count_losses(&roster, Member::is_readable)
    }

    pub fn survey_into(&self, findings: &mut Findings) {
        let before = self.members.roster();
        let written: Vec<_> =
            before.members.iter().map(|one| self.usage.written(one.id())).collect();
        let wants_test = |member: &Member| {
            let has_failed = matches!(member.state, NodeState::ReadOnly | NodeState::Full);
            self.terms.options.write
                && has_failed
                && member.backoff.is_over()
                && member.unsettled.is_none()
        };
        // Losses are counted first, so that one during the probes shows at the next look.
        let members = before.members.iter().zip(count_losses(&before, |one| !one.is_benched()));
        let (benched, others): (Vec<_>, Vec<_>) = members.partition(|(one, _)| one.is_benched());
        let tested: Vec<bool> = others.iter().map(|(member, _)| wants_test(member)).collect();
        let calls = others.iter().zip(&tested).map(|(&(member, _), &tested)| {
            let call = member.rack.probe(member.at.slot.position, self.terms.id, tested);
            (member, call.allowing(self.terms.options.grace * if tested { 10 } else { 0 }))
        });
        let probes = self.waiter.gather(calls.collect()).into_iter().zip(tested);
        let mut sightings: Vec<Sighting> = (others.iter().zip(probes))
            .map(|(&(member, losses), (probe, tested))| Sighting {
                slot: member.at.slot,
                losses,
                tested,
                probe,
            })
            .collect();
        findings.trials.retain(|&node, _| before.get(node).is_some_and(Member::is_benched));
        sightings.extend(benched.into_iter().filter_map(|(member, losses)| {
            let probe = self.bench.try_out(member, &before, &mut findings.trials)?;
            Some(Sighting { slot: member.at.slot, losses, tested: false, probe })
        }));

        let seats = seat(self.terms.id, &before, &sightings);
        findings.learn(self.terms.id, &self.config, &seats);
        let judge = Judge {
            terms: &self.terms,
            directory: &self.config.directory,
            members: &self.members,
            bench: &self.bench,
            findings,
        };
        self.members.update_roster(|roster| {
            let members = roster.members.iter_mut().zip(&before.members);
            for ((member, before), written) in members.zip(written) {
                let Some(sighting) = seats.get(&member.id()) else { continue };
                // Only a trial brings back one that has been benched meanwhile.
                if before.is_benched() || !member.is_benched() || sighting.slot != member.at.slot {
                    member.rack = Arc::clone(&roster.racks[usize::from(sighting.slot.rack)]);
                    member.written_before = written;
                    judge.update(member, sighting);
                }
            }
            roster.count_sharers();
        });
    }
}

/// The same, asking the racks of the members that pass `is_asked`.
fn count_losses(roster: &Roster, is_asked: impl Fn(&Member) -> bool) -> Vec<Option<u64>> {
    let asked = roster.members.iter().filter(|member| is_asked(member));
    let asked: HashSet<_> = asked.map(|member| member.at.slot.rack).collect();
    let racks = roster.racks.iter().zip(0..);
    let calls: Vec<_> =
        racks.map(|(rack, index)| asked.contains(&index).then(|| rack.losses())).collect();
    let counts: Vec<_> = calls.into_iter().map(|call| call?.wait().ok()).collect();
    let count =
        |slot: Slot| counts[usize::from(slot.rack)].as_ref()?.get(usize::from(slot.position));
    roster.members.iter().map(|member| count(member.at.slot).copied()).collect()
}
