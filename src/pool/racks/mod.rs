//! Reaching the racks that a config names.

mod labels;
mod servers;

use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
pub(super) use labels::read_labels;
pub(crate) use servers::Servers;

use super::config::{CONFIG_FILE, Config, RackConfig, owner};
use super::terms::Options;
use crate::rack::local::{Directory, Disk, LocalRack};
use crate::rack::{Rack, Racks};

pub(super) fn connect(
    directory: &Path,
    config: &Config,
    options: Options,
) -> anyhow::Result<Racks> {
    if let Some(addresses) = config.addresses() {
        let keys = config.keys.as_ref().with_context(|| {
            format!("the racks are servers, so {CONFIG_FILE} needs keys = \"DIR\" above them")
        })?;
        return Ok(Servers::new(addresses, &directory.join(keys), config.node_timeout())?.racks());
    }
    let rack = |(rack, index): (&RackConfig, u16)| -> anyhow::Result<Arc<dyn Rack>> {
        let disks = rack
            .nodes
            .iter()
            .map(|path| local_disk(directory, path, is_exclusive(config, options)))
            .collect();
        Ok(Arc::new(LocalRack::new(index, disks, config.node_timeout())))
    };
    config.racks.iter().zip(0..).map(rack).collect()
}

pub(super) fn local_disk(directory: &Path, path: &Path, is_exclusive: bool) -> Arc<dyn Disk> {
    Arc::new(Directory::new(directory.join(path), is_exclusive).owned_by(owner(directory)))
}

/// Whether to keep other processes off the nodes.
pub(super) fn is_exclusive(config: &Config, options: Options) -> bool {
    options.write && config.metadata.is_none()
}
