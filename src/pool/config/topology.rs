//! Which nodes a pool has, and the shape of its new stripes.
//!
//! The metadata has the last word on it. The config and the labels follow, since they are what
//! finds the metadata.

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::ensure;
use serde::{Deserialize, Serialize};

use crate::code::Shape;
use crate::placement::width;
use crate::rack::NodeId;
use crate::rack::remote::HostPort;

/// Of slots, those of removed nodes included. Every label lists them all.
const MAX_SLOTS: usize = 10_000;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Topology {
    /// One more with each change.
    pub revision: u64,
    pub shape: Shape,
    /// A config takes from these only the slots that it lacks.
    pub racks: Vec<RackConfig>,
    pub removed: BTreeSet<NodeId>,
    /// The members that are being drained, and will then be removed.
    pub leaving: BTreeSet<NodeId>,
    pub is_balancing: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct RackConfig {
    /// The rack's server, if it has one. `nodes` then only says what the server calls them.
    pub address: Option<HostPort>,
    pub nodes: Vec<PathBuf>,
}

impl RackConfig {
    /// Racks of these sizes, whose nodes lie inside the pool's directory.
    pub fn inside(sizes: &[usize]) -> Vec<Self> {
        let inside = |(rack, &size): (usize, &usize)| Self {
            address: None,
            nodes: (0..size).map(|node| format!("rack{rack}/node{node}").into()).collect(),
        };
        sizes.iter().enumerate().map(inside).collect()
    }
}

pub(super) fn slots(racks: &[RackConfig]) -> impl Iterator<Item = NodeId> {
    racks.iter().zip(0..=u16::MAX).flat_map(|(listed, rack)| {
        listed.nodes.iter().zip(0..=u16::MAX).map(move |(_, position)| NodeId { rack, position })
    })
}

pub(super) fn has_slot(racks: &[RackConfig], node: NodeId) -> bool {
    let rack = racks.get(usize::from(node.rack));
    rack.is_some_and(|rack| usize::from(node.position) < rack.nodes.len())
}

impl Topology {
    /// One that has never been changed.
    pub fn new(shape: Shape, racks: Vec<RackConfig>) -> Self {
        let (removed, leaving) = Default::default();
        Self { revision: 0, shape, racks, removed, leaving, is_balancing: false }
    }

    pub fn check_count(slots: usize) -> anyhow::Result<()> {
        ensure!(slots <= MAX_SLOTS, "a pool can name {MAX_SLOTS} nodes in its life, not {slots}");
        Ok(())
    }

    /// The members that are to stay, in order.
    pub fn staying(&self) -> impl Iterator<Item = NodeId> {
        slots(&self.racks)
            .filter(|node| !self.removed.contains(node) && !self.leaving.contains(node))
    }

    /// Fails unless those can hold a stripe.
    pub fn check(&self) -> anyhow::Result<()> {
        Self::check_count(self.racks.iter().map(|rack| rack.nodes.len().max(1)).sum())?;
        let is_slot = |&node: &NodeId| has_slot(&self.racks, node);
        ensure!(self.removed.iter().all(is_slot), "`removed` names a node that no rack lists");
        let staying: Vec<_> = self.staying().collect();
        let join = |sizes: &mut dyn Iterator<Item = usize>| {
            sizes.map(|size| size.to_string()).collect::<Vec<_>>().join("+")
        };
        ensure!(
            width(&self.shape, staying.iter().map(|&node| (node, true))) == self.shape.nodes(),
            "a stripe takes {} nodes from different racks, and the racks would have {}",
            join(&mut self.shape.rack_sizes().iter().copied()),
            join(&mut staying.chunk_by(|one, next| one.rack == next.rack).map(<[_]>::len))
        );
        Ok(())
    }
}
