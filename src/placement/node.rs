//! The name of a node.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// Which node a disk is, as its label says. A name is never given out twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId {
    pub rack: u16,
    pub position: u16,
}

/// Splits a list of nodes into those of each rack.
pub(super) fn by_rack<T>(nodes: &[(NodeId, T)]) -> impl Iterator<Item = &[(NodeId, T)]> {
    nodes.chunk_by(|(one, _), (next, _)| one.rack == next.rack)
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
