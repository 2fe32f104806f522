//! Rebuilding a lost config from the nodes' labels.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use super::config::{Config, DEFAULT_NODE_TIMEOUT};
use super::paths::stored_path;
use super::quorum::Quorum;
use super::racks::{Directories, Disks, Servers, read_labels};
use crate::rack::Label;
use crate::rack::local::LocalRack;

/// The config of the pool in `directory`, from the nodes at the absolute `paths` or, with none,
/// from those inside it. A node that is not where its label says is entered where it is.
pub(crate) fn recover_config(directory: &Path, mut paths: Vec<PathBuf>) -> anyhow::Result<Config> {
    if paths.is_empty() {
        paths =
            children(directory, "rack").iter().flat_map(|rack| children(rack, "node")).collect();
    }
    let directories = Directories { pool: directory.into(), are_exclusive: false };
    let disks = paths.iter().map(|path| Some(directories.at(path))).collect();
    let labels = read_labels(&LocalRack::new(0, disks, DEFAULT_NODE_TIMEOUT), paths.len());
    let mut config = newest_config(labels.iter().flatten())?;
    for (path, label) in paths.iter().zip(&labels) {
        let is_listed = config.local_paths(directory).contains(path);
        if let Some(Label { node, .. }) = label.as_ref().filter(|_| !is_listed)
            && let Some(rack) = config.racks.get_mut(usize::from(node.rack))
            && let Some(listed) = rack.nodes.get_mut(usize::from(node.position))
        {
            *listed = stored_path(directory, path);
        }
    }
    Ok(config)
}

/// The config of the pool that any of its `servers` hold. One that is not at the address that the
/// labels give is entered where it is.
pub(crate) fn recover_served_config(servers: &Servers) -> anyhow::Result<Config> {
    let answers = servers.labels();
    if let Some(Err(error)) = answers.first().filter(|_| answers.iter().all(Result::is_err)) {
        return Err(error.clone().into());
    }
    let labels: Vec<Vec<Label>> = answers.into_iter().map(Result::unwrap_or_default).collect();
    let mut config = newest_config(labels.iter().flatten())?;
    ensure!(
        config.addresses().is_some(),
        "these nodes were last used as directories; recover the pool from their paths, \
         then give each rack in its config an address"
    );
    for (address, labels) in servers.addresses.iter().zip(&labels) {
        // A disk may have been moved from another rack, so most of a server's labels decide.
        let votes = |rack: &u16| labels.iter().filter(|label| label.node.rack == *rack).count();
        if let Some(rack) = labels.iter().map(|label| label.node.rack).max_by_key(votes)
            && let Some(rack) = config.racks.get_mut(usize::from(rack))
        {
            rack.address = Some(address.clone());
        }
    }
    Ok(config)
}

fn children(directory: &Path, prefix: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries
        .filter(|entry| entry.file_name().to_string_lossy().starts_with(prefix))
        .map(|entry| entry.path())
        .collect()
}

/// The newest config that the labels agree on. A disk from a copy of the pool may have a newer one.
fn newest_config<'a>(labels: impl Iterator<Item = &'a Label> + Clone) -> anyhow::Result<Config> {
    let newest = labels.clone().max_by_key(|label| label.revision);
    let newest = newest
        .context("found no label that this rackfs can read; give any node or rack of the pool")?;
    ensure!(
        labels.clone().all(|label| label.pool == newest.pool),
        "the nodes belong to different pools; give those of one"
    );
    let parse = |label: &Label| Config::parse(&label.config).context("the nodes' labels");
    let quorum = Quorum::new(&parse(newest)?.shape()?, None)?;
    let revision = quorum.agreed(labels.clone().map(|label| label.revision));
    let agreed = labels.filter(|label| Some(label.revision) == revision);
    let votes =
        |label: &&Label| agreed.clone().filter(|other| other.config == label.config).count();
    parse(agreed.clone().max_by_key(votes).unwrap_or(newest))
}
