//! Admitting nodes on an operator's word: all of a new pool's, or one replacement.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail, ensure};

use super::vetting::Candidate;
use super::{CONFIG_FILE, Config, Kinship, NodeState, Options, Pool, connect, local_disk};
use crate::rack::{Label, NodeId, Rack, Slot};

impl Pool {
    /// Labels the nodes of a new pool, once all are known to be blank. The caller saves the
    /// config last, so that only a finished pool has one. `force` insists on places that look wrong.
    pub fn create(directory: &Path, config: Config, force: bool) -> anyhow::Result<Arc<Self>> {
        ensure!(
            !directory.join(CONFIG_FILE).exists(),
            "{directory:?} is a pool already; mount it, or choose another directory"
        );
        ensure!(directory.is_dir() || !directory.exists(), "{directory:?} is not a directory");
        check_distinct(directory, &config)?;
        let racks = connect(directory, &config, Options::WRITABLE)?;
        let pool = Self::with_racks(directory, config, racks, Options::WRITABLE)?;
        pool.label_new_nodes(force).map(|()| pool)
    }

    #[cfg(test)]
    pub fn create_on(
        directory: &Path,
        config: Config,
        racks: crate::rack::Racks,
        options: Options,
    ) -> anyhow::Result<Arc<Self>> {
        let pool = Self::with_racks(directory, config, racks, options)?;
        pool.label_new_nodes(false).map(|()| pool)
    }

    fn label_new_nodes(&self, force: bool) -> anyhow::Result<()> {
        let (roster, directory) = (self.roster(), &self.directory);
        let mut survey = self.survey.lock();
        for member in &roster.members {
            ensure!(
                member.state == NodeState::Wiped,
                "{:?} cannot become {}: {}; a new node needs an empty or absent directory",
                self.location(member),
                member.id(),
                member.detail
            );
            let probe = member.rack.probe(member.at.slot.position, self.id, false).wait()?;
            ensure!(probe.writable, "{:?} is on a read-only filesystem", self.location(member));
            self.note_disk(&mut survey, member.at.slot, &probe);
        }
        self.vet_new_nodes(force)?;
        let template = self.label_template(&mut survey)?;
        fs::create_dir_all(directory).with_context(|| format!("cannot create {directory:?}"))?;
        for member in &roster.members {
            let label = Label { node: member.id(), ..template.clone() };
            let labelled = member.rack.label(member.at.slot.position, label).wait();
            labelled.with_context(|| format!("cannot label {:?}", self.location(member)))?;
        }
        drop(survey);
        self.refresh_now();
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
        let mut survey = self.survey.lock();
        self.probe_slots(&mut survey);
        let roster = self.roster();
        let member = roster
            .get(node)
            .with_context(|| format!("the pool has no {node}; `rackfs status` lists its nodes"))?;
        ensure!(
            survey.recognised >= self.quorum.read,
            "only {} nodes are recognised and {} are needed; first bring back some of {}",
            survey.recognised,
            self.quorum.read,
            roster.name_all_but(|member| member.is_readable())
        );
        let slot = member.at.slot;
        let path = path.filter(|path| resolve(path) != resolve(&self.location(member)));
        let rack = match path {
            Some(path) => self.rack_with_path(&*member.rack, slot, path)?,
            None => Arc::clone(&member.rack),
        };
        let location = path.map_or_else(|| self.location(member), Path::to_owned);
        let probe = rack.probe(slot.position, self.id, false).wait();
        let probe = probe.with_context(|| {
            format!("{location:?} cannot be used; give the path of a working disk")
        })?;
        ensure!(
            probe.found.is_blank() || probe.found.identity() == Some((self.id, node)),
            "{location:?} is not empty, so it is left alone; empty it, or give another path"
        );
        let candidate =
            Candidate { member, location: &location, probe: &probe, is_in_place: path.is_none() };
        let overruled = self.vet_replacement(&survey, &candidate, force)?;
        if let Some(stamp) = probe.stamp.filter(|_| survey.kinship(probe.stamp) != Kinship::Known) {
            let forgotten = rack.forget_history(member.at, stamp).wait();
            forgotten.with_context(|| format!("cannot take {location:?} into this history"))?;
        }
        // The label comes first, so that a disk that takes no writes changes nothing.
        let label = Label { node, ..self.label_template(&mut survey)? };
        rack.label(slot.position, label)
            .wait()
            .with_context(|| format!("cannot label {location:?}"))?;
        if let Some(path) = path {
            self.config.write().move_slot(
                &self.directory,
                slot,
                &Self::stored_path(&self.directory, path),
            )?;
            let mut racks = roster.racks.to_vec();
            racks[usize::from(slot.rack)] = Arc::clone(&rack);
            Arc::make_mut(&mut self.roster.write()).racks = racks.into();
        } else if let (Some(_), Some(site)) = (self.other_path(member), &probe.site) {
            self.config.write().move_slot(&self.directory, slot, &site.path)?;
        }
        self.update_members(|member| {
            if member.id() == node {
                (member.rack, member.state) = (Arc::clone(&rack), NodeState::Wiped);
            }
        });
        drop(survey);
        self.refresh_now();
        Ok(overruled)
    }

    fn rack_with_path(
        &self,
        rack: &dyn Rack,
        slot: Slot,
        path: &Path,
    ) -> anyhow::Result<Arc<dyn Rack>> {
        let rack = rack.with_disk(
            slot.position,
            local_disk(&self.directory, path, self.config().is_exclusive(self.options)),
        )?;
        let mut config = self.config();
        config.racks[usize::from(slot.rack)].nodes[usize::from(slot.position)] = path.to_owned();
        config.to_text()?;
        check_distinct(&self.directory, &config)?;
        Ok(rack)
    }

    /// Fails if links lead a node into the canonical `point`, or `point` into a node.
    pub fn check_clear_of(&self, point: &Path) -> anyhow::Result<()> {
        let (config, roster) = (self.config(), self.roster());
        // Following the path of a dead node could hang.
        let local = roster.members.iter().filter(|_| config.addresses().is_none());
        for member in local.filter(|member| member.state != NodeState::Dead) {
            let real = resolve(&self.location(member));
            ensure!(
                !real.starts_with(point) && !point.starts_with(&real),
                "mounting on {point:?} would hide part of the pool itself, {}; choose another directory",
                member.id()
            );
        }
        Ok(())
    }

    /// How the config names the absolute `path`. Nodes inside the pool move with it.
    pub fn stored_path(directory: &Path, path: &Path) -> PathBuf {
        path.strip_prefix(directory).unwrap_or(path).to_owned()
    }
}

fn check_distinct(directory: &Path, config: &Config) -> anyhow::Result<()> {
    let paths = config.local_paths(directory);
    for path in &paths {
        ensure!(
            !resolve(directory).starts_with(resolve(path)),
            "the node {path:?} would hold the pool's own directory; give it one of its own"
        );
    }
    check_separate(&paths)
}

/// Two nodes in one directory would be lost together, and one inside another wiped with it.
pub(crate) fn check_separate(paths: &[PathBuf]) -> anyhow::Result<()> {
    let mut seen = BTreeMap::new();
    for path in paths {
        let real = resolve(path);
        let overlaps = |other: &&PathBuf| real.starts_with(other) || other.starts_with(&real);
        if let Some(other) = seen.keys().find(overlaps) {
            let nodes = paths.len();
            bail!(
                "{:?} and {path:?} are the same directory, or one holds the other; {nodes} nodes need {nodes} separate directories",
                seen[other]
            );
        }
        seen.insert(real, path);
    }
    Ok(())
}

/// Follows the links in as much of an absolute path as exists.
fn resolve(path: &Path) -> PathBuf {
    path.components().fold(PathBuf::new(), |mut resolved, component| {
        if component == Component::ParentDir {
            resolved.pop();
            return resolved;
        }
        resolved.push(component);
        let target = || Some(resolved.parent()?.join(fs::read_link(&resolved).ok()?));
        resolved.canonicalize().ok().or_else(target).unwrap_or(resolved)
    })
}
