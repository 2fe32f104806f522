//! What a node says about itself, and what a probe of its slot reports.
//!
//! The label and the promise are each stored in an envelope:
//!
//! ```text
//! "rackfs"  version: u16 LE  body: bincode  CRC32C of all that: u32 LE
//! ```

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Epoch, FORMAT_VERSION, NodeId, PoolId, crc32c};
use crate::encoding;

const MAGIC: &[u8; 6] = b"rackfs";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Label {
    pub pool: PoolId,
    pub node: NodeId,
    /// Where the labels of a pool differ, the highest revision is right.
    pub revision: u64,
    /// A copy of `rackfs.toml`, so that the nodes alone are enough to open the pool.
    pub config: String,
    /// The nodes that lie on a disk of their own, each with its [`Probe::mount_depth`].
    pub own_disks: Vec<(NodeId, u16)>,
}

/// The latest epoch that a node has accepted, and the random number of the mount that asked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Promise {
    pub epoch: Epoch,
    pub claimant: u64,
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
    pub writable: bool,
    pub space: Space,
    /// How many directories above the slot's path its filesystem is mounted; `None` on the root.
    pub mount_depth: Option<u16>,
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

pub(super) fn wrap(body: &impl Serialize) -> Vec<u8> {
    let mut bytes = [&MAGIC[..], &FORMAT_VERSION.to_le_bytes(), &encoding::encode(body)].concat();
    bytes.extend(crc32c(&bytes).to_le_bytes());
    bytes
}

pub(super) fn unwrap<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, EnvelopeError> {
    let (version, body) = bytes
        .split_last_chunk()
        .filter(|(covered, checksum)| crc32c(covered).to_le_bytes() == **checksum)
        .and_then(|(covered, _)| covered.strip_prefix(MAGIC)?.split_first_chunk())
        .ok_or(EnvelopeError::Damaged)?;
    match u16::from_le_bytes(*version) {
        ..=FORMAT_VERSION => encoding::decode(body).ok_or(EnvelopeError::Damaged),
        newer => Err(EnvelopeError::NewerFormat(newer)),
    }
}
