//! Readying nodes that are to join. They are labelled before the metadata names them, so a change
//! that is cut short leaves only empty nodes, which the next attempt takes for blank.

use std::path::PathBuf;

use anyhow::{Context, bail, ensure};
use serde::{Deserialize, Serialize};

use super::Admission;
use super::vetting::Candidate;
use crate::pool::config::{Config, RackConfig, Topology};
use crate::pool::members::{Member, NodeState, Roster};
use crate::pool::paths::{check_distinct, node_at, stored_path};
use crate::rack::remote::HostPort;
use crate::rack::{Address, Label, NodeId};

/// Paths are absolute.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Addition {
    Nodes { rack: u16, paths: Vec<PathBuf> },
    Rack(Vec<PathBuf>),
    Server(HostPort),
}

impl Admission<'_> {
    /// Adds to `topology`, once every new node has been found fit and labelled. Returns the
    /// objections that `force` has overruled.
    pub fn add(
        &self,
        topology: &mut Topology,
        additions: &[Addition],
        force: bool,
    ) -> anyhow::Result<Vec<String>> {
        let mut findings = self.surveyor.findings();
        self.surveyor.survey_into(&mut findings);
        let (old, mut roster) = (self.config.read(), Roster::clone(&self.members.roster()));
        additions.iter().try_for_each(|addition| self.list(&old, topology, addition))?;
        let new = old.following(topology)?;
        check_distinct(&self.config.directory, &new)?;
        let racks = self.connector.connect(&new, Some((&old, &roster.racks)))?;

        let (mut joining, mut overruled) = (Vec::new(), Vec::new());
        for node in new.nodes().filter(|&node| !old.has(node)) {
            let (rack, location) = (
                &racks[usize::from(node.rack)],
                new.location(&self.config.directory, node.home(), None),
            );
            let probe = rack.attach(node.position, new.path(node.home())).wait();
            let probe = probe.and_then(|()| rack.probe(node.position, self.terms.id, false).wait());
            let probe = probe.with_context(|| format!("{location:?} cannot be used"))?;
            ensure!(probe.writable, "{location:?} is on a read-only filesystem");
            let remains = match probe.found.identity() {
                Some((pool, was)) if pool == self.terms.id && old.has(was) => {
                    bail!(
                        "{location:?} holds {was} already; `rackfs replace` gives a node a new path"
                    )
                }
                Some((pool, was)) if pool == self.terms.id => Some(was),
                _ if probe.found.is_blank() => None,
                _ => bail!(
                    "{location:?} is not empty, so it is left alone; empty it, or give another path"
                ),
            };
            let mut member =
                Member { state: NodeState::Online, ..Member::unknown(self.terms.id, node, rack) };
            let candidate = Candidate {
                member: &member,
                location: &location,
                probe: &probe,
                is_in_place: false,
            };
            overruled.extend(self.vetter().vet_addition(&roster, &candidate, force)?);
            (member.space, member.site) = (probe.space, probe.site);
            roster.members.push(member.clone());
            joining.push((member, remains, location));
        }

        let template = findings.label_template(self.terms.id, self.config)?;
        let stamp = findings.lineage.as_ref().and_then(|lineage| lineage.current);
        for (Member { rack, at, .. }, remains, location) in joining {
            if let Some(node) = remains {
                let cleared = rack.unlabel(Address { node, ..at }).wait();
                cleared.with_context(|| {
                    format!("{location:?} was {node} once; empty it, or give another path")
                })?;
            }
            let labelled =
                rack.label(at.slot.position, Label { node: at.node, ..template.clone() }).wait();
            // Many nodes without a stamp would look like a backup.
            let stamped = labelled
                .and_then(|()| stamp.map_or(Ok(()), |new| rack.stamp(at, None, new).wait()));
            stamped.with_context(|| format!("cannot label {location:?}"))?;
        }
        Ok(overruled)
    }

    fn list(
        &self,
        config: &Config,
        topology: &mut Topology,
        addition: &Addition,
    ) -> anyhow::Result<()> {
        let (directory, is_served) = (&self.config.directory, config.addresses().is_some());
        let stored = |path: &PathBuf| -> anyhow::Result<PathBuf> {
            if is_served {
                return Ok(path.clone());
            }
            match node_at(directory, config, path) {
                Some(node) => bail!("{path:?} is {node} already"),
                None => Ok(stored_path(directory, path)),
            }
        };
        let all = |paths: &[PathBuf]| paths.iter().map(stored).collect::<anyhow::Result<Vec<_>>>();
        match addition {
            Addition::Nodes { rack, paths } => {
                ensure!(
                    config.nodes().any(|node| node.rack == *rack),
                    "the pool has no rack{rack}; `rackfs status` lists its racks, and --rack adds one"
                );
                topology.racks[usize::from(*rack)].nodes.extend(all(paths)?);
            }
            Addition::Rack(_) if is_served => {
                bail!(
                    "this pool's racks are servers; start one with `rackfs serve`, and give --rack HOST:PORT"
                )
            }
            Addition::Rack(paths) => {
                topology.racks.push(RackConfig { address: None, nodes: all(paths)? })
            }
            Addition::Server(address) => {
                ensure!(
                    is_served,
                    "this pool's racks are directories, and cannot be mixed with a server; for a directory, write ./{address}"
                );
                let is_there = |node: &NodeId| {
                    topology.racks[usize::from(node.rack)].address.as_ref() == Some(address)
                };
                if let Some(NodeId { rack, .. }) =
                    topology.staying().chain(config.nodes()).find(is_there)
                {
                    bail!(
                        "{address} is rack{rack} already; --to rack{rack} PATH adds a disk to it"
                    );
                }
                let server = self.connector.dial(config, topology.racks.len() as u16, address)?;
                let paths = server
                    .describe()
                    .wait()
                    .context("a new rack needs `rackfs serve` running")?
                    .paths;
                ensure!(
                    paths.iter().all(|path| !path.is_empty()),
                    "{address} has been a rack before; restart the server with its new, empty disks"
                );
                let nodes = paths.into_iter().map(Into::into).collect();
                topology.racks.push(RackConfig { address: Some(address.clone()), nodes });
            }
        }
        Ok(())
    }
}
