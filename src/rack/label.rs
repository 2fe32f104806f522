//! What a node says about itself, and what a probe of its slot reports.
//!
//! The label, the promise and the stamp are each stored in an envelope:
//!
//! ```text
//! "rackfs"  version: u16 LE  body: bincode  CRC32C of all that: u32 LE
//! ```

use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Epoch, FORMAT_VERSION, NodeId, PoolId, Site, crc32c};
use crate::encoding;

const MAGIC: &[u8; 6] = b"rackfs";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Label {
    /// That of its envelope. It is what keeps an earlier release away from the pool.
    #[serde(skip)]
    pub format_version: u16,
    pub pool: PoolId,
    pub node: NodeId,
    /// Where the labels of a pool differ, the highest revision is right.
    pub revision: u64,
    /// A copy of `rackfs.toml`, so that the nodes alone are enough to open the pool.
    pub config: String,
    /// The nodes that lie on a disk of their own, each with how that is mounted, in two bytes.
    pub own_disks: Vec<(NodeId, u16)>,
}

/// The latest epoch that a node has accepted, and the random number of the mount that asked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Promise {
    pub epoch: Epoch,
    pub claimant: u64,
}

/// Names the one place whose metadata may change the pool: this journal, or that database.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Home {
    /// One more with each move or restore.
    pub number: u32,
    pub id: u64,
}

/// A moment in the pool's history. It reaches a node only once the metadata has committed it, so
/// a node with a stamp that the metadata does not know has a past that the metadata lacks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Stamp {
    pub home: Home,
    /// One more for each stamp.
    pub serial: u64,
    /// The random number of the process that made it.
    pub author: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Found {
    Nothing,
    EmptyDirectory,
    Node(Box<Label>),
    /// Part of a node: its files without a sound label, or its label without its files.
    Remains {
        pool: PoolId,
        node: NodeId,
    },
    /// A node in a format that this release does not know.
    NewerFormat(u16),
    /// Files that are not a node's, by the name of one.
    Unknown(String),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Space {
    /// Equal for nodes that share a filesystem, on whichever machine.
    pub filesystem: u64,
    pub total_bytes: u64,
    pub free_bytes: u64,
}

#[derive(Clone, Debug)]
pub(crate) struct Probe {
    pub found: Found,
    pub promised: Epoch,
    pub stamp: Option<Stamp>,
    pub writable: bool,
    pub space: Space,
    /// The blocks that the node's reserve holds, which `space` does not count as free.
    pub reserve_bytes: u64,
    /// How many directories above the slot's path its filesystem is mounted; `None` on the root.
    pub mount_depth: Option<u16>,
    /// A server of 0.1 does not say.
    pub site: Option<Arc<Site>>,
}

impl Found {
    /// The pool and node that the slot holds, in whole or in part.
    pub fn identity(&self) -> Option<(PoolId, NodeId)> {
        match self {
            Self::Node(label) => Some((label.pool, label.node)),
            Self::Remains { pool, node } => Some((*pool, *node)),
            _ => None,
        }
    }

    pub fn is_blank(&self) -> bool {
        matches!(self, Self::Nothing | Self::EmptyDirectory)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum EnvelopeError {
    Damaged,
    NewerFormat(u16),
}

impl Label {
    pub(super) fn to_bytes(&self) -> Vec<u8> {
        wrap(self.format_version, self)
    }

    pub(super) fn from_bytes(bytes: &[u8]) -> Result<Self, EnvelopeError> {
        unwrap(bytes).map(|(format_version, label)| Self { format_version, ..label })
    }
}

pub(super) fn wrap(version: u16, body: &impl Serialize) -> Vec<u8> {
    let mut bytes = [&MAGIC[..], &version.to_le_bytes(), &encoding::encode(body)].concat();
    bytes.extend(crc32c(&bytes).to_le_bytes());
    bytes
}

/// Returns the version and the body.
pub(super) fn unwrap<T: DeserializeOwned>(bytes: &[u8]) -> Result<(u16, T), EnvelopeError> {
    let (version, body) = bytes
        .split_last_chunk()
        .filter(|(covered, checksum)| crc32c(covered).to_le_bytes() == **checksum)
        .and_then(|(covered, _)| covered.strip_prefix(MAGIC)?.split_first_chunk())
        .ok_or(EnvelopeError::Damaged)?;
    match u16::from_le_bytes(*version) {
        known @ ..=FORMAT_VERSION => {
            Ok((known, encoding::decode(body).ok_or(EnvelopeError::Damaged)?))
        }
        newer => Err(EnvelopeError::NewerFormat(newer)),
    }
}
