//! Bringing an open pool into line with a topology: its config, its racks and its roster.

use std::sync::Arc;

use super::config::{ConfigFile, Topology};
use super::lineage::Kinship;
use super::members::{Member, Members};
use super::quorum::Quorum;
use super::racks::Connector;
use super::slow::Timekeeper;
use super::survey::Surveyor;
use super::terms::Terms;
use crate::rack::NodeId;

/// It keeps nothing of its own, and works with the surveyor's findings locked.
pub(super) struct Follower<'a> {
    pub terms: &'a Terms,
    pub config: &'a ConfigFile,
    pub members: &'a Members,
    pub surveyor: &'a Surveyor,
    pub timekeeper: &'a Timekeeper,
    pub connector: &'a Connector,
}

impl Follower<'_> {
    /// With `clears`, the nodes that it removes are left blank if they hold no shard.
    pub fn follow(&self, topology: &Topology, clears: bool) -> anyhow::Result<()> {
        let mut findings = self.surveyor.findings();
        let (old, before) = (self.config.read(), self.members.roster());
        let new = old.following(topology)?;
        let is_marked = |one: &Member| one.is_leaving == topology.leaving.contains(&one.id());
        if new == *old && before.members.iter().all(is_marked) {
            return Ok(());
        }
        let racks = self.connector.connect(&new, Some((&old, &before.racks)))?;
        for member in before.members.iter().filter(|member| clears && !new.has(member.id())) {
            self.clear(member);
        }
        let (shape, nodes) = (new.shape()?, Vec::from_iter(new.nodes()));
        let quorum = Quorum::new(&shape, new.write_quorum)?;
        // Slots only ever grow in number, so those of the old roster can still be looked up.
        self.config.set(new);
        self.timekeeper.set_nodes(nodes.len());
        self.members.update_roster(|roster| {
            let kept = || nodes.iter().filter_map(|&node| roster.get(node));
            // Disks may be in each other's slots. If such a slot goes, the survey seats them anew.
            let are_seated = kept().all(|one| {
                let owner = one.at.slot.owner();
                nodes.binary_search(&owner).is_ok() && roster.get(owner).is_some()
            });
            let member = |&node: &NodeId| {
                let unknown =
                    || Member::unknown(self.terms.id, node, &racks[usize::from(node.rack)]);
                let mut member = roster.get(node).cloned().unwrap_or_else(unknown);
                member.at.slot = if are_seated { member.at.slot } else { node.home() };
                member.rack = Arc::clone(&racks[usize::from(member.at.slot.rack)]);
                Member { is_leaving: topology.leaving.contains(&node), ..member }
            };
            (roster.members, roster.racks) = (nodes.iter().map(member).collect(), racks.clone());
            self.terms.reshape(shape, quorum);
        });
        self.surveyor.survey_into(&mut findings);
        Ok(())
    }

    fn clear(&self, member: &Member) {
        let (node, path) = (member.id(), self.members.location(member));
        if !member.is_readable() || member.kinship != Kinship::Known {
            return log::info!("{node} is removed; {path:?} is left as it is");
        }
        match member.rack.unlabel(member.at).wait() {
            Ok(()) => log::info!("{node} is removed, and {path:?} is empty"),
            Err(error) => log::warn!("{node} is removed, but {path:?} is left as it is: {error}"),
        }
    }
}
