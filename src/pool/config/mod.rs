//! `rackfs.toml`, which people edit.

mod database_url;
mod file;
mod mistakes;
mod schedule;
#[cfg(test)]
mod tests;
mod text;
mod topology;

use std::collections::BTreeSet;
use std::num::{NonZeroU16, NonZeroU32};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
pub(crate) use database_url::{DatabaseParameters, DatabaseUrl};
pub(super) use file::ConfigFile;
use mistakes::{REBUILD, explain};
pub(crate) use schedule::Schedule;
use serde::{Deserialize, Serialize};
pub(crate) use topology::{RackConfig, Topology};

use super::quorum::Quorum;
use crate::code::{Family, Shape};
use crate::owner::Owner;
use crate::rack::remote::{HostPort, ListedRack, Listing};
use crate::rack::{FORMAT_VERSION, NewerFormat, NodeId, PoolId, Site, Slot};

pub(crate) const CONFIG_FILE: &str = "rackfs.toml";
pub(crate) const DEFAULT_NODE_TIMEOUT: Duration = Duration::from_secs(10);
/// Every label carries a copy.
const MAX_CONFIG_BYTES: usize = 512 << 10;

pub(super) const UNDO: &str =
    "only `rackfs add`, `remove` and `reshape` change a pool's nodes or shape, so undo the edit";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Config {
    #[serde(default = "first_version")]
    pub format_version: u16,
    #[serde(with = "id_as_text")]
    pub id: PoolId,
    pub code: Family,
    pub parity: usize,
    pub helper_racks: usize,
    /// The sizes of a new stripe's groups. Without it, a stripe spans all nodes.
    pub stripe: Option<Vec<usize>>,
    /// Rises when the nodes or the shape change. Without it, the pool is one stripe wide, as it was made.
    pub revision: Option<u64>,
    /// Their slots are kept, so that no name is given out twice.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty", with = "nodes_as_text")]
    pub removed: BTreeSet<NodeId>,
    /// Without it, the metadata is in the journal.
    pub metadata: Option<DatabaseUrl>,
    /// It never changes.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub encrypted: bool,
    pub compression: Option<Compression>,
    pub lease_seconds: Option<NonZeroU16>,
    pub metadata_timeout_seconds: Option<NonZeroU16>,
    pub write_quorum: Option<usize>,
    pub node_timeout_seconds: Option<NonZeroU16>,
    pub scrub_every_days: Option<u16>,
    pub keep_unclaimed_days: Option<u16>,
    pub rebuild_after_seconds: Option<u32>,
    pub upkeep_mib_per_second: Option<NonZeroU32>,
    pub snapshots: Option<Schedule>,
    pub snapshot_directory: Option<String>,
    /// The directory with this machine's PEM files, if the racks are servers.
    pub keys: Option<PathBuf>,
    #[serde(rename = "rack")]
    pub racks: Vec<RackConfig>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Compression {
    None,
    Zstd,
}

/// What is read first, since a later version may have keys that this one would call mistakes.
#[derive(Deserialize)]
struct Versioned {
    format_version: u16,
}

fn first_version() -> u16 {
    1
}

impl Config {
    /// The config of a new pool. Without `racks`, it has one stripe's nodes inside its directory.
    pub fn new(shape: &Shape, racks: Option<Vec<RackConfig>>) -> Self {
        let racks = racks.unwrap_or_else(|| RackConfig::inside(shape.rack_sizes()));
        let is_wide = !racks.iter().map(|rack| rack.nodes.len()).eq(shape.rack_sizes().to_vec());
        Self {
            format_version: FORMAT_VERSION,
            id: PoolId(fastrand::u64(..)),
            code: shape.family(),
            parity: shape.parity(),
            helper_racks: shape.helper_racks(),
            stripe: is_wide.then(|| shape.rack_sizes().to_vec()),
            revision: is_wide.then_some(1),
            removed: BTreeSet::new(),
            metadata: None,
            encrypted: false,
            compression: None,
            lease_seconds: None,
            metadata_timeout_seconds: None,
            write_quorum: None,
            node_timeout_seconds: None,
            scrub_every_days: None,
            keep_unclaimed_days: None,
            rebuild_after_seconds: None,
            upkeep_mib_per_second: None,
            snapshots: None,
            snapshot_directory: None,
            keys: None,
            racks,
        }
    }

    pub fn parse(text: &str) -> anyhow::Result<Self> {
        if let Ok(Versioned { format_version }) = toml::from_str(text) {
            NewerFormat::check("the config", format_version)?;
        }
        let line_of = |key: &str| {
            let index = text.lines().position(|line| line.trim_start().starts_with(key));
            format!("line {}", index.unwrap_or(0) + 1)
        };
        let config: Self = toml::from_str(text).map_err(|error| anyhow!(explain(text, &error)))?;
        let shape = config.shape().with_context(|| line_of("parity"))?;
        config.topology()?.check().with_context(|| line_of("stripe"))?;
        Quorum::new(&shape, config.write_quorum).with_context(|| line_of("write_quorum"))?;
        ensure!(
            config.addresses().is_some() || config.racks.iter().all(|rack| rack.address.is_none()),
            "{}: racks fetch sums from each other, so give every rack an address, or none",
            line_of("address")
        );
        let name = config.snapshot_directory();
        ensure!(
            !matches!(name, "" | "." | "..") && !name.contains(['/', '\0']) && name.len() <= 255,
            "{}: give a name in the root of the mount, such as \".snapshots\", and no path",
            line_of("snapshot_directory")
        );
        Ok(config)
    }

    pub fn snapshot_directory(&self) -> &str {
        self.snapshot_directory.as_deref().unwrap_or(".snapshots")
    }

    /// Whether new data is compressed.
    pub fn compresses(&self) -> bool {
        self.compression == Some(Compression::Zstd)
    }

    /// Each rack's server, unless the racks are directories on this machine.
    pub fn addresses(&self) -> Option<Vec<HostPort>> {
        self.racks.iter().map(|rack| rack.address.clone()).collect()
    }

    /// Whether the pool has servers or a database.
    pub fn needs_network(&self) -> bool {
        self.metadata.is_some() || self.addresses().is_some()
    }

    /// The nodes on this machine, for a pool in `directory`.
    pub fn local_paths(&self, directory: &Path) -> Vec<PathBuf> {
        let nodes =
            self.nodes().filter(|node| self.racks[usize::from(node.rack)].address.is_none());
        nodes.map(|node| directory.join(self.path(node.home()))).collect()
    }

    /// The members, in order.
    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        topology::slots(&self.racks).filter(|node| !self.removed.contains(node))
    }

    pub fn has(&self, node: NodeId) -> bool {
        topology::has_slot(&self.racks, node) && !self.removed.contains(&node)
    }

    /// That of new stripes.
    pub fn shape(&self) -> anyhow::Result<Shape> {
        let spanning = || self.racks.iter().map(|rack| rack.nodes.len()).collect();
        let sizes: Vec<usize> = self.stripe.clone().unwrap_or_else(spanning);
        Shape::checked(self.code, &sizes, Some(self.parity), Some(self.helper_racks))
            .map_err(|reason| anyhow!("{reason}; {UNDO}, or {REBUILD}"))
    }

    pub fn topology(&self) -> anyhow::Result<Topology> {
        Ok(Topology {
            removed: self.removed.clone(),
            ..Topology::new(self.shape()?, self.racks.clone())
        })
    }

    /// What a server needs of it, if the racks are servers.
    pub fn listing(&self) -> Option<Listing> {
        let listed = |(rack, index): (&RackConfig, u16)| {
            let is_member = |position| !self.removed.contains(&NodeId { rack: index, position });
            let slots = rack.nodes.iter().cloned().zip((0..=u16::MAX).map(is_member)).collect();
            Some(ListedRack { address: rack.address.clone()?, slots })
        };
        let racks = self.racks.iter().zip(0..=u16::MAX).map(listed).collect::<Option<_>>()?;
        Some(Listing { revision: self.revision.unwrap_or(0), racks })
    }

    /// Whether two configs have the same members, and the same shape for new stripes.
    pub fn is_laid_out_as(&self, other: &Self) -> bool {
        self.shape().ok() == other.shape().ok() && self.nodes().eq(other.nodes())
    }

    /// The same with the shape and the members of `topology`. It keeps its own paths, and any
    /// slots that were added after `topology` was recorded.
    pub fn following(&self, topology: &Topology) -> anyhow::Result<Self> {
        let Topology { shape, racks, removed, revision, .. } = topology;
        let mut new = Self {
            code: shape.family(),
            parity: shape.parity(),
            helper_racks: shape.helper_racks(),
            stripe: Some(shape.rack_sizes().to_vec()),
            revision: Some(self.revision.unwrap_or(0).saturating_add(1).max(*revision)),
            removed: removed.clone(),
            ..self.clone()
        };
        for (own, theirs) in new.racks.iter_mut().zip(racks) {
            own.nodes.extend(theirs.nodes.iter().skip(own.nodes.len()).cloned());
        }
        new.racks.extend(racks.iter().skip(self.racks.len()).cloned());
        // Older metadata cannot have a node back whose place another has been given since.
        let place =
            |node: NodeId| (&self.racks[usize::from(node.rack)].address, self.path(node.home()));
        let is_taken = |&node: &NodeId| self.nodes().any(|other| place(other) == place(node));
        new.removed.extend(self.removed.difference(removed).copied().filter(is_taken));
        if new.is_laid_out_as(self) && new.removed == self.removed {
            return Ok(self.clone());
        }
        // A quorum that was set for another shape must not keep the pool from opening.
        new.write_quorum.take_if(|&mut write| Quorum::new(shape, Some(write)).is_err());
        let text = new.to_text()?;
        ensure!(
            text.len() <= MAX_CONFIG_BYTES * 7 / 8,
            "the config would be over 448 KiB; use shorter paths"
        );
        Self::parse(&text).map(|_| new)
    }

    pub fn path(&self, slot: Slot) -> &Path {
        &self.racks[usize::from(slot.rack)].nodes[usize::from(slot.position)]
    }

    /// Where a slot is, for people.
    pub fn location(&self, directory: &Path, slot: Slot, site: Option<&Site>) -> PathBuf {
        match &self.racks[usize::from(slot.rack)].address {
            Some(address) => {
                let path = site.map_or(self.path(slot), |site| &site.path);
                format!("{address}:{}", path.display()).into()
            }
            None => directory.join(self.path(slot)),
        }
    }

    pub fn node_timeout(&self) -> Duration {
        self.node_timeout_seconds
            .map_or(DEFAULT_NODE_TIMEOUT, |seconds| Duration::from_secs(seconds.get().into()))
    }

    pub fn lease(&self) -> Duration {
        Duration::from_secs(self.lease_seconds.map_or(30, NonZeroU16::get).into())
    }

    pub fn metadata_timeout(&self) -> Duration {
        Duration::from_secs(self.metadata_timeout_seconds.map_or(30, NonZeroU16::get).into())
    }

    pub fn scrub_interval(&self) -> Option<Duration> {
        let days = self.scrub_every_days.unwrap_or(30);
        (days > 0).then(|| Duration::from_hours(24) * days.into())
    }

    pub fn keep_unclaimed(&self) -> Duration {
        Duration::from_hours(24) * self.keep_unclaimed_days.unwrap_or(7).into()
    }

    /// How long a node that is out is waited for, before its shards are rebuilt on others.
    pub fn rebuild_after(&self) -> Duration {
        Duration::from_secs(self.rebuild_after_seconds.unwrap_or(900).into())
    }

    /// The config as labels carry it: without comments, or what differs from machine to machine.
    pub fn to_text(&self) -> anyhow::Result<String> {
        Self { keys: None, ..self.clone() }.to_toml()
    }

    fn to_toml(&self) -> anyhow::Result<String> {
        toml::to_string(self).context("the paths of nodes and keys must be UTF-8")
    }
}

/// A pool belongs to whoever owns its config.
pub(crate) fn owner(directory: &Path) -> Owner {
    Owner::of(&directory.join(CONFIG_FILE))
}

mod id_as_text {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    use crate::rack::PoolId;

    pub fn serialize<S: Serializer>(id: &PoolId, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(id)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<PoolId, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(D::Error::custom)
    }
}

mod nodes_as_text {
    use std::collections::BTreeSet;

    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    use crate::rack::NodeId;

    pub fn serialize<S: Serializer>(nodes: &BTreeSet<NodeId>, to: S) -> Result<S::Ok, S::Error> {
        to.collect_seq(nodes.iter().map(NodeId::to_string))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<BTreeSet<NodeId>, D::Error> {
        let names = Vec::<String>::deserialize(from)?;
        names.iter().map(|name| name.parse().map_err(D::Error::custom)).collect()
    }
}
