//! The names of pools, nodes, places and segments.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// Tells a pool's nodes, blocks and journal from any other pool's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PoolId(pub u64);

/// Which node a disk is, as its label says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct NodeId {
    pub rack: u16,
    pub position: u16,
}

/// Where a disk is: one of the paths of one of the racks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slot {
    pub rack: u16,
    pub position: u16,
}

/// A node and the slot where it was last seen. A call reaches that node or fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Address {
    pub pool: PoolId,
    pub node: NodeId,
    pub slot: Slot,
}

/// Numbers a pool's writable mounts. No two of them share one.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(crate) struct Epoch(pub u32);

/// Names a segment. Counting within an epoch makes ids unique without a commit to reserve them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct SegmentId {
    pub epoch: Epoch,
    pub number: u32,
}

impl NodeId {
    /// The slot that the node was given when it was made.
    pub fn home(self) -> Slot {
        Slot { rack: self.rack, position: self.position }
    }
}

impl Slot {
    /// The node whose home this is.
    pub fn owner(self) -> NodeId {
        NodeId { rack: self.rack, position: self.position }
    }
}

impl SegmentId {
    pub fn to_bits(self) -> u64 {
        u64::from(self.epoch.0) << 32 | u64::from(self.number)
    }

    pub fn from_bits(bits: u64) -> Self {
        Self { epoch: Epoch((bits >> 32) as u32), number: bits as u32 }
    }
}

impl fmt::Display for PoolId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl FromStr for PoolId {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        parse_hex(text).map(Self).ok_or_else(|| format!("{text:?} is not 16 hexadecimal digits"))
    }
}

impl fmt::Display for SegmentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.to_bits())
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "rack{}/node{}", self.rack, self.position)
    }
}

impl FromStr for NodeId {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = || {
            let (rack, position) = text.strip_prefix("rack")?.split_once("/node")?;
            let position = position.trim_end_matches('/').parse().ok()?;
            Some(Self { rack: rack.parse().ok()?, position })
        };
        parse().ok_or_else(|| format!("{text:?} is not a node's name, such as rack1/node2"))
    }
}

/// Parses the 16 digits that pool and segment ids are written as.
pub(super) fn parse_hex(text: &str) -> Option<u64> {
    let is_hex = text.len() == 16 && text.bytes().all(|digit| digit.is_ascii_hexdigit());
    is_hex.then(|| u64::from_str_radix(text, 16).ok()).flatten()
}
