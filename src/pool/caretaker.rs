//! Keeping every node's label, stamp and reserve up to date.

use std::thread::sleep;

use super::authority::Authority;
use super::backoff::Backoff;
use super::config::ConfigFile;
use super::lineage::Kinship;
use super::members::{Member, Members, NodeState};
use super::room::Room;
use super::slow::Waiter;
use super::survey::{Findings, Surveyor};
use super::terms::Terms;
use crate::rack::{Label, Pending, RackError};

/// It keeps nothing of its own, and works with the surveyor's findings locked.
pub(super) struct Caretaker<'a> {
    pub terms: &'a Terms,
    pub config: &'a ConfigFile,
    pub authority: &'a Authority,
    pub members: &'a Members,
    pub waiter: &'a Waiter,
    pub surveyor: &'a Surveyor,
    pub room: &'a Room,
}

impl Caretaker<'_> {
    /// Surveys the slots, and labels what needs it among the nodes that have settled.
    pub fn refresh(&self) {
        let mut findings = self.surveyor.findings();
        self.surveyor.survey_into(&mut findings);
        self.tend_nodes(&mut findings, self.terms.options.refill);
    }

    /// The same for a caller with work in hand, which waits only for deletions to pause.
    pub fn refresh_now(&self) {
        self.hurry(self.terms.options.refill);
    }

    /// The same on an operator's word, which labels wiped nodes whatever the options say, and
    /// tries those that have failed again without waiting.
    pub fn refill_now(&self) {
        self.members.update_members(|member| member.backoff = Backoff::default());
        self.hurry(true);
    }

    fn hurry(&self, refill: bool) {
        const PAUSES: u32 = 40;
        let mut findings = self.surveyor.findings();
        self.surveyor.survey_into(&mut findings);
        if self.members.is_settled() {
            return self.tend_nodes(&mut findings, refill);
        }
        for _ in 0..PAUSES {
            let before = self.surveyor.count_losses();
            sleep(self.terms.options.settle / PAUSES);
            if before == self.surveyor.count_losses() {
                break;
            }
        }
        self.surveyor.survey_into(&mut findings);
        self.members.update_members(|member| member.unsettled = None);
        self.tend_nodes(&mut findings, refill);
    }

    /// Brings the roster up to date if a node has lost files. It is cheap when none has.
    pub fn notice_losses(&self) {
        let roster = self.members.roster();
        let is_current = |(member, losses): (&Member, Option<u64>)| {
            member.unsettled.is_none() && (!member.is_readable() || losses == Some(member.losses))
        };
        if !roster.members.iter().zip(self.surveyor.count_losses()).all(is_current) {
            self.refresh_now();
        } else if roster.members.iter().any(|member| member.state == NodeState::Wiped) {
            // Another thread may be labelling it right now.
            drop(self.surveyor.findings());
        }
    }

    /// Brings the nodes' labels, stamps and reserves up to date.
    fn tend_nodes(&self, findings: &mut Findings, refill: bool) {
        let may_write = self.terms.options.write
            && findings.lineage.is_some()
            && !self.authority.is_left_behind();
        // With fewer nodes in sight, the blank ones are more likely a mistake than a loss.
        if !may_write || findings.recognised < self.terms.quorum().read {
            return;
        }
        if self.label_nodes(findings, refill) {
            self.surveyor.survey_into(findings);
        }
        if self.stamp_nodes(findings) | self.size_reserves() {
            self.surveyor.survey_into(findings);
        }
    }

    /// Labels wiped nodes, and rewrites labels that are damaged or out of date.
    fn label_nodes(&self, findings: &mut Findings, refill: bool) -> bool {
        let Ok(template) = findings.label_template(self.terms.id, self.config) else {
            return false;
        };
        // A superseded mount leaves sound labels alone, or two configs would take turns for ever.
        let epoch = self.authority.epoch().unwrap_or_default().max(findings.promised_at_open);
        let is_latest = self.members.roster().readable().all(|member| member.promised <= epoch);
        self.call_each(
            "label",
            |member| &mut member.backoff,
            |member| {
                let label = Label { node: member.id(), ..template.clone() };
                let is_due = match member.state {
                    _ if member.kinship != Kinship::Known => false,
                    NodeState::Wiped => {
                        refill && !member.is_leaving && self.room.may_refill(member)
                    }
                    NodeState::Unlabelled => refill,
                    NodeState::Online | NodeState::Full => {
                        is_latest && findings.labels.get(&member.id()) != Some(&label)
                    }
                    _ => false,
                };
                is_due.then(|| member.rack.label(member.at.slot.position, label))
            },
        )
    }

    /// Gives the current stamp to the nodes of this history that bear an earlier one.
    /// Returns whether there were any.
    fn stamp_nodes(&self, findings: &Findings) -> bool {
        let current = findings.lineage.as_ref().and_then(|lineage| lineage.current);
        let is_due = |member: &Member| member.kinship == Kinship::Known && member.stamp < current;
        self.call_each(
            "stamp",
            |member| &mut member.backoff,
            |member| {
                let new = current.filter(|_| member.takes_changes() && is_due(member))?;
                Some(member.rack.stamp(member.at, member.stamp, new))
            },
        )
    }

    /// Resizes the reserves that need it. Returns whether there were any.
    fn size_reserves(&self) -> bool {
        let Some(new_size) = self.room.reserve_resizer() else { return false };
        self.call_each(
            "reserve room on",
            |member| &mut member.reserve_backoff,
            |member| Some(member.rack.reserve(member.at, new_size(member)?)),
        )
    }

    /// Starts a call on each node that `start` has one for, unless that node is in turmoil or has
    /// just failed one, and waits for them. Returns whether there were any.
    fn call_each(
        &self,
        what: &str,
        backoff: fn(&mut Member) -> &mut Backoff,
        start: impl Fn(&Member) -> Option<Pending<()>>,
    ) -> bool {
        let mut members = self.members.roster().members.clone();
        members.retain_mut(|member| member.unsettled.is_none() && backoff(member).is_over());
        let calls: Vec<_> =
            members.iter().filter_map(|member| Some((member, start(member)?))).collect();
        let nodes: Vec<_> = calls.iter().map(|(member, _)| member.id()).collect();
        for (&node, answer) in nodes.iter().zip(self.waiter.gather(calls)) {
            // A node that is being wiped has not failed, and is labelled as soon as that is over.
            if let Some(error) = answer.err().filter(|error| *error != RackError::Missing) {
                log::warn!("cannot {what} {node}: {error}");
                self.members.report_silence(node, &error);
                self.members.update_member(node, |member, _| {
                    if !member.is_benched() {
                        backoff(member).fail(self.terms.options.settle);
                    }
                });
            }
        }
        !nodes.is_empty()
    }
}
