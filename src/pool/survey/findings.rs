//! What the surveys so far have learnt, and the label that follows from it.

use std::collections::BTreeMap;

use super::mounting::Mounting;
use super::sighting::Sighting;
use crate::pool::config::{Config, ConfigFile, DatabaseUrl};
use crate::pool::lineage::{Kinship, Lineage};
use crate::pool::quorum::Quorum;
use crate::pool::slow::Trials;
use crate::rack::{Epoch, FORMAT_VERSION, Found, Label, NodeId, PoolId, Probe, Slot, Stamp};

#[derive(Default)]
pub(in crate::pool) struct Findings {
    /// The latest label that any node has shown.
    pub newest: Option<Label>,
    /// The label that this process last wanted, without its revision.
    offered: Option<Label>,
    /// The label of each node that has one.
    pub labels: BTreeMap<NodeId, Label>,
    /// The slots that lie on a disk of their own, by their owners.
    pub own_disks: BTreeMap<NodeId, u16>,
    /// How many nodes the last survey recognised.
    pub recognised: usize,
    /// The format version of a node that the last survey found and could not read.
    pub newer_format: Option<u16>,
    /// The latest epoch when the pool was opened. Only a later one can be a rival's.
    pub promised_at_open: Epoch,
    pub lineage: Option<Lineage>,
    pub(super) trials: Trials,
}

impl Findings {
    pub fn kinship(&self, stamp: Option<Stamp>) -> Kinship {
        self.lineage.as_ref().map_or(Kinship::Known, |lineage| lineage.kinship(stamp))
    }

    pub(super) fn learn(
        &mut self,
        pool: PoolId,
        config: &ConfigFile,
        seats: &BTreeMap<NodeId, &Sighting>,
    ) {
        let own = seats.iter().filter(|&(&node, sighting)| sighting.holds(pool, node));
        let own: Vec<_> = own
            .filter_map(|(&node, seen)| Some((node, seen.slot, seen.probe.as_ref().ok()?)))
            .filter(|(.., probe)| self.kinship(probe.stamp) != Kinship::Stranger)
            .collect();
        self.recognised = own.len();
        self.newer_format = seats.values().find_map(|seen| match seen.probe {
            Ok(Probe { found: Found::NewerFormat(version), .. }) => Some(version),
            _ => None,
        });
        self.labels.clear();
        for (node, _, probe) in &own {
            let Found::Node(label) = &probe.found else { continue };
            if self.kinship(probe.stamp) == Kinship::Known
                && self.newest.as_ref().is_none_or(|newest| label.revision > newest.revision)
            {
                self.own_disks = label.own_disks.iter().copied().collect();
                self.newest = Some(Label::clone(label));
            }
            self.labels.insert(*node, Label::clone(label));
        }
        for (_, slot, probe) in own {
            self.note_disk(config, slot, probe);
        }
    }

    /// Remembers whether a slot lies on a disk of its own. A mount that holds the pool's
    /// directory too does not count, so that such a pool can be moved.
    pub fn note_disk(&mut self, config: &ConfigFile, slot: Slot, probe: &Probe) {
        let config = config.read();
        let path = config.path(slot);
        let is_own = |mounting: &Mounting| {
            path.is_absolute() || usize::from(mounting.depth) < path.components().count()
        };
        match Mounting::of(probe).filter(is_own) {
            Some(mounting) => self.own_disks.insert(slot.owner(), mounting.to_bits()),
            None => self.own_disks.remove(&slot.owner()),
        };
    }

    /// The latest label that no few disks from elsewhere can have put forward.
    pub fn agreed_label(&self, quorum: Quorum) -> Option<Label> {
        let revision = quorum.agreed(self.labels.values().map(|label| label.revision))?;
        self.labels.values().find(|label| label.revision == revision).cloned()
    }

    /// The databases that any label names.
    pub fn labelled_databases(&self) -> Vec<DatabaseUrl> {
        let url = |label: &Label| Config::parse(&label.config).ok()?.metadata;
        let mut urls: Vec<_> = self.labels.values().filter_map(url).collect();
        urls.sort_by(|a, b| a.as_str().cmp(b.as_str()));
        urls.dedup();
        urls
    }

    /// The format of the nodes in sight, if any of them has an earlier one than this release's.
    pub fn earlier_format(&self) -> Option<u16> {
        let earliest = self.labels.values().map(|label| label.format_version).min();
        earliest.filter(|&version| version < FORMAT_VERSION)
    }

    /// The label that every node should carry, apart from its name.
    pub fn label_template(&mut self, pool: PoolId, config: &ConfigFile) -> anyhow::Result<Label> {
        let mut label = Label {
            format_version: FORMAT_VERSION,
            pool,
            node: NodeId { rack: 0, position: 0 },
            revision: 0,
            config: config.read().to_text()?,
            own_disks: self.own_disks.clone().into_iter().collect(),
        };
        let is_repeat = self.offered.replace(label.clone()).as_ref() == Some(&label);
        if let Some(newest) = &self.newest {
            // Mounts whose configs differ must not take turns rewriting the labels for ever.
            if is_repeat && config.is_shared() {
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
        self.newest = Some(label.clone());
        Ok(label)
    }
}
