//! Keeping every node's label up to date.

use super::survey::Survey;
use super::{NodeState, Pool};
use crate::rack::{Label, NodeId};

impl Pool {
    /// Labels wiped nodes, and rewrites labels that are damaged or out of date.
    pub(super) fn label_nodes(&self, survey: &mut Survey, refill: bool) {
        // With fewer nodes in sight, the blank ones are more likely a mistake than a loss.
        if !self.options.write || survey.recognised < self.quorum.read {
            return;
        }
        let Ok(template) = self.label_template(survey) else { return };
        let roster = self.roster();
        // A superseded mount leaves sound labels alone, or two configs would take turns for ever.
        let epoch = self.epoch().unwrap_or_default().max(survey.promised_at_open);
        let is_latest = roster.readable().all(|member| member.promised <= epoch);
        let calls: Vec<_> = (roster.members.iter())
            .filter(|member| member.unsettled.is_none() && member.backoff.is_over())
            .map(|member| (member, Label { node: member.id(), ..template.clone() }))
            .filter(|(member, label)| match member.state {
                NodeState::Wiped | NodeState::Unlabelled => refill,
                NodeState::Online => is_latest && survey.labels.get(&member.id()) != Some(label),
                _ => false,
            })
            .map(|(member, label)| (member.id(), member.rack.label(member.at.slot.position, label)))
            .collect();
        if calls.is_empty() {
            return;
        }
        for (node, call) in calls {
            if let Err(error) = call.wait() {
                log::warn!("cannot label {node}: {error}");
                self.update_members(|member| {
                    if member.id() == node {
                        member.backoff.fail(self.options.settle);
                    }
                });
            }
        }
        self.probe_slots(survey);
    }

    /// The label that every node should carry, apart from its name.
    pub(super) fn label_template(&self, survey: &mut Survey) -> anyhow::Result<Label> {
        let mut label = Label {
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
                return Ok(Label { node: label.node, ..newest.clone() });
            }
            let has_changed =
                (&newest.config, &newest.own_disks) != (&label.config, &label.own_disks);
            label.revision = newest.revision.saturating_add(has_changed.into());
        }
        survey.newest = Some(label.clone());
        Ok(label)
    }
}
