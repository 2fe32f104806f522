//! Admitting nodes on an operator's word: all of a new pool's, a replacement, or more.

mod addition;
mod vetting;

use std::fs;
use std::path::Path;
use std::sync::Arc;

pub(crate) use addition::Addition;
use anyhow::{Context, bail, ensure};
use vetting::{Candidate, Vetter};

use super::config::{Config, ConfigFile};
use super::lineage::Kinship;
use super::members::{Members, NodeState};
use super::paths::{check_distinct, node_at, resolve, stored_path};
use super::racks::Connector;
use super::room::Room;
use super::survey::Surveyor;
use super::terms::Terms;
use crate::rack::{Label, NodeId, Rack, Slot};

/// The nodes that it admits come into use at the next refresh.
pub(super) struct Admission<'a> {
    pub terms: &'a Terms,
    pub config: &'a ConfigFile,
    pub members: &'a Members,
    pub surveyor: &'a Surveyor,
    pub room: &'a Room,
    pub connector: &'a Connector,
}

impl Admission<'_> {
    pub fn label_new_nodes(&self, force: bool) -> anyhow::Result<()> {
        let (roster, directory) = (self.members.roster(), &self.config.directory);
        let mut findings = self.surveyor.findings();
        for member in &roster.members {
            ensure!(
                member.state == NodeState::Wiped,
                "{:?} cannot become {}: {}; a new node needs an empty or absent directory",
                self.members.location(member),
                member.id(),
                member.detail
            );
            let probe = member.rack.probe(member.at.slot.position, self.terms.id, false).wait()?;
            ensure!(
                probe.writable,
                "{:?} is on a read-only filesystem",
                self.members.location(member)
            );
            findings.note_disk(self.config, member.at.slot, &probe);
        }
        self.vetter().vet_new_nodes(force)?;
        let template = findings.label_template(self.terms.id, self.config)?;
        fs::create_dir_all(directory).with_context(|| format!("cannot create {directory:?}"))?;
        for member in &roster.members {
            let label = Label { node: member.id(), ..template.clone() };
            let labelled = member.rack.label(member.at.slot.position, label).wait();
            labelled
                .with_context(|| format!("cannot label {:?}", self.members.location(member)))?;
        }
        Ok(())
    }

    /// Makes a directory the node `node`: the one at the absolute `path`, or else the one in its
    /// slot. It must be blank, or that node from any history of the pool. Returns the objection
    /// that `force` has overruled, if any.
    pub fn replace(
        &self,
        node: NodeId,
        path: Option<&Path>,
        force: bool,
    ) -> anyhow::Result<Option<String>> {
        let mut findings = self.surveyor.findings();
        self.surveyor.survey_into(&mut findings);
        let roster = self.members.roster();
        let member = roster
            .get(node)
            .with_context(|| format!("the pool has no {node}; `rackfs status` lists its nodes"))?;
        ensure!(
            findings.recognised >= self.terms.quorum().read,
            "only {} nodes are recognised and {} are needed; first bring back some of {}",
            findings.recognised,
            self.terms.quorum().read,
            roster.name_all_but(|member| member.is_readable())
        );
        ensure!(!member.is_leaving, "{node} is being removed; `rackfs remove --cancel` keeps it");
        let slot = member.at.slot;
        let path = path.filter(|path| resolve(path) != resolve(&self.members.location(member)));
        let rack = match path {
            Some(path) => self.rack_with_path(&*member.rack, slot, path)?,
            None => Arc::clone(&member.rack),
        };
        let location = path.map_or_else(|| self.members.location(member), Path::to_owned);
        let probe = rack.probe(slot.position, self.terms.id, false).wait();
        let probe = probe.with_context(|| {
            format!("{location:?} cannot be used; give the path of a working disk")
        })?;
        ensure!(
            probe.found.is_blank() || probe.found.identity() == Some((self.terms.id, node)),
            "{location:?} is not empty, so it is left alone; empty it, or give another path"
        );
        let candidate =
            Candidate { member, location: &location, probe: &probe, is_in_place: path.is_none() };
        let overruled = self.vetter().vet_replacement(&findings, &candidate, force)?;
        if let Some(stamp) = probe.stamp.filter(|_| findings.kinship(probe.stamp) != Kinship::Known)
        {
            let forgotten = rack.forget_history(member.at, stamp).wait();
            forgotten.with_context(|| format!("cannot take {location:?} into this history"))?;
        }
        // The label comes first, so that a disk that takes no writes changes nothing.
        let label = Label { node, ..findings.label_template(self.terms.id, self.config)? };
        rack.label(slot.position, label)
            .wait()
            .with_context(|| format!("cannot label {location:?}"))?;
        let other_path = || self.config.other_path(slot, member.site.as_ref()?);
        if let Some(path) = path {
            self.config.move_slot(slot, &stored_path(&self.config.directory, path))?;
            let mut racks = roster.racks.to_vec();
            racks[usize::from(slot.rack)] = Arc::clone(&rack);
            self.members.update_roster(|roster| roster.racks = racks.into());
        } else if let (Some(_), Some(site)) = (other_path(), &probe.site) {
            self.config.move_slot(slot, &site.path)?;
        }
        self.members.update_members(|member| {
            if member.id() == node {
                (member.rack, member.state) = (Arc::clone(&rack), NodeState::Wiped);
            }
        });
        Ok(overruled)
    }

    fn rack_with_path(
        &self,
        rack: &dyn Rack,
        slot: Slot,
        path: &Path,
    ) -> anyhow::Result<Arc<dyn Rack>> {
        let mut config = Config::clone(&self.config.read());
        let address = &config.racks[usize::from(slot.rack)].address;
        let rack = rack.with_disk(slot.position, Some(self.connector.disks.at(path))).with_context(|| {
            format!(
                "the server at {} chooses its own paths; restart it with the new PATH in place of the \
                 old, then run `rackfs replace` without one",
                address.iter().map(ToString::to_string).collect::<String>()
            )
        })?;
        if let Some(node) = node_at(&self.config.directory, &config, path)
            && node.home() != slot
        {
            bail!("{path:?} is {node} already; give an empty directory on the new disk");
        }
        config.racks[usize::from(slot.rack)].nodes[usize::from(slot.position)] = path.to_owned();
        config.to_text()?;
        check_distinct(&self.config.directory, &config)?;
        Ok(rack)
    }

    fn vetter(&self) -> Vetter<'_> {
        let Self { terms, config, members, room, .. } = *self;
        Vetter { directory: &config.directory, parity: terms.shape().parity(), members, room }
    }
}
