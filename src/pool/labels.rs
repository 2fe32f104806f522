//! Keeping every node's label up to date, and what goes with it.

use super::survey::Survey;
use super::{Backoff, Config, DatabaseUrl, Kinship, Member, NodeState, Pool};
use crate::rack::{FORMAT_VERSION, Label, NodeId, Pending, RackError};

impl Pool {
    /// Brings the nodes' labels, stamps and reserves up to date.
    pub(super) fn tend_nodes(&self, survey: &mut Survey, refill: bool) {
        let may_write = self.options.write && survey.lineage.is_some() && !self.is_left_behind();
        // With fewer nodes in sight, the blank ones are more likely a mistake than a loss.
        if !may_write || survey.recognised < self.quorum.read {
            return;
        }
        if self.label_nodes(survey, refill) {
            self.probe_slots(survey);
        }
        if self.stamp_nodes(survey) | self.size_reserves() {
            self.probe_slots(survey);
        }
    }

    /// Starts a call on each node that `start` has one for, unless that node is in turmoil or has
    /// just failed one, and waits for them. Returns whether there were any.
    pub(super) fn call_each(
        &self,
        what: &str,
        backoff: fn(&mut Member) -> &mut Backoff,
        start: impl Fn(&Member) -> Option<Pending<()>>,
    ) -> bool {
        let mut members = self.roster().members.clone();
        members.retain_mut(|member| member.unsettled.is_none() && backoff(member).is_over());
        let calls: Vec<_> =
            members.iter().filter_map(|member| Some((member, start(member)?))).collect();
        let nodes: Vec<_> = calls.iter().map(|(member, _)| member.id()).collect();
        for (&node, answer) in nodes.iter().zip(self.gather(calls)) {
            // A node that is being wiped has not failed, and is labelled as soon as that is over.
            if let Some(error) = answer.err().filter(|error| *error != RackError::Missing) {
                log::warn!("cannot {what} {node}: {error}");
                self.report_read(node, &error);
                self.update_member(node, |member, _| {
                    if !member.is_benched() {
                        backoff(member).fail(self.options.settle);
                    }
                });
            }
        }
        !nodes.is_empty()
    }

    /// Labels wiped nodes, and rewrites labels that are damaged or out of date.
    fn label_nodes(&self, survey: &mut Survey, refill: bool) -> bool {
        let Ok(template) = self.label_template(survey) else { return false };
        // A superseded mount leaves sound labels alone, or two configs would take turns for ever.
        let epoch = self.epoch().unwrap_or_default().max(survey.promised_at_open);
        let is_latest = self.roster().readable().all(|member| member.promised <= epoch);
        self.call_each(
            "label",
            |member| &mut member.backoff,
            |member| {
                let label = Label { node: member.id(), ..template.clone() };
                let is_due = match member.state {
                    _ if member.kinship != Kinship::Known => false,
                    NodeState::Wiped => refill && self.may_refill(member),
                    NodeState::Unlabelled => refill,
                    NodeState::Online | NodeState::Full => {
                        is_latest && survey.labels.get(&member.id()) != Some(&label)
                    }
                    _ => false,
                };
                is_due.then(|| member.rack.label(member.at.slot.position, label))
            },
        )
    }

    /// The databases that any label names.
    pub fn labelled_databases(&self) -> Vec<DatabaseUrl> {
        let survey = self.survey.lock();
        let url = |label: &Label| Config::parse(&label.config).ok()?.metadata;
        let mut urls: Vec<_> = survey.labels.values().filter_map(url).collect();
        urls.sort_by(|a, b| a.as_str().cmp(b.as_str()));
        urls.dedup();
        urls
    }

    /// The format of the nodes in sight, if any of them has an earlier one than this release's.
    pub fn earlier_format(&self) -> Option<u16> {
        let earliest = self.survey.lock().labels.values().map(|label| label.format_version).min();
        earliest.filter(|&version| version < FORMAT_VERSION)
    }

    /// The label that every node should carry, apart from its name.
    pub(super) fn label_template(&self, survey: &mut Survey) -> anyhow::Result<Label> {
        let mut label = Label {
            format_version: FORMAT_VERSION,
            pool: self.id,
            node: NodeId { rack: 0, position: 0 },
            revision: 0,
            config: self.config.read().to_text()?,
            own_disks: survey.own_disks.clone().into_iter().collect(),
        };
        let is_repeat = survey.offered.replace(label.clone()).as_ref() == Some(&label);
        if let Some(newest) = &survey.newest {
            // Mounts whose configs differ must not take turns rewriting the labels for ever.
            if is_repeat && self.is_shared() {
                return Ok(Label {
                    node: label.node,
                    format_version: FORMAT_VERSION,
                    ..newest.clone()
                });
            }
            let has_changed =
                (&newest.config, &newest.own_disks) != (&label.config, &label.own_disks);
            label.revision = newest.revision.saturating_add(has_changed.into());
        }
        survey.newest = Some(label.clone());
        Ok(label)
    }
}
