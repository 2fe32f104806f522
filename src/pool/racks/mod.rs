//! Reaching the racks that a config names.

mod labels;
mod servers;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
pub(super) use labels::read_labels;
pub(crate) use servers::Servers;

use super::config::{CONFIG_FILE, Config, owner};
use super::terms::Options;
use crate::rack::local::{Directory, Disk, LocalRack};
use crate::rack::remote::{HostPort, Keys, RemoteRack};
use crate::rack::{NodeId, Rack, Racks};

/// What lies at the paths of nodes on this machine. Tests put simulated disks there.
pub(crate) trait Disks: Send + Sync {
    fn at(&self, path: &Path) -> Arc<dyn Disk>;

    /// See [`LocalRack::new`].
    fn deadline(&self, config: &Config) -> Duration {
        config.node_timeout()
    }
}

pub(super) struct Directories {
    pub pool: PathBuf,
    /// Whether to keep other processes off the nodes.
    pub are_exclusive: bool,
}

impl Directories {
    pub fn new(pool: &Path, config: &Config, options: Options) -> Box<Self> {
        Box::new(Self {
            pool: pool.into(),
            are_exclusive: options.write && config.metadata.is_none(),
        })
    }
}

impl Disks for Directories {
    fn at(&self, path: &Path) -> Arc<dyn Disk> {
        Arc::new(
            Directory::new(self.pool.join(path), self.are_exclusive).owned_by(owner(&self.pool)),
        )
    }
}

pub(super) struct Connector {
    /// The pool's directory.
    pub directory: PathBuf,
    pub disks: Box<dyn Disks>,
}

impl Connector {
    /// The racks of `new`. Those that `old` has too keep their connections, and their nodes.
    pub fn connect(&self, new: &Config, old: Option<(&Config, &Racks)>) -> anyhow::Result<Racks> {
        let rack = |index: u16| -> anyhow::Result<Arc<dyn Rack>> {
            let listed = &new.racks[usize::from(index)];
            let mut rack =
                match (old.and_then(|(_, racks)| racks.get(usize::from(index))), &listed.address) {
                    (Some(rack), _) => Arc::clone(rack),
                    (None, Some(address)) => Arc::new(self.dial(new, index, address)?),
                    (None, None) => {
                        Arc::new(LocalRack::new(index, vec![], self.disks.deadline(new)))
                    }
                };
            for (path, position) in
                listed.nodes.iter().zip(0..).filter(|_| listed.address.is_none())
            {
                let has = |config: &Config| config.has(NodeId { rack: index, position });
                if has(new) != old.is_some_and(|(old, _)| has(old)) {
                    let disk = has(new).then(|| self.disks.at(path));
                    rack = rack.with_disk(position, disk).unwrap_or(rack);
                }
            }
            Ok(rack)
        };
        (0..new.racks.len() as u16).map(rack).collect()
    }

    pub fn dial(
        &self,
        config: &Config,
        index: u16,
        address: &HostPort,
    ) -> anyhow::Result<RemoteRack> {
        let keys = config.keys.as_ref().with_context(|| {
            format!("the racks are servers, so {CONFIG_FILE} needs keys = \"DIR\" above them")
        })?;
        RemoteRack::new(
            index,
            address,
            &Keys::load(&self.directory.join(keys))?,
            config.node_timeout(),
        )
    }
}
