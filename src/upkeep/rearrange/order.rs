//! What an operator can ask for, and the answer.

use serde::{Deserialize, Serialize};

use crate::code::Family;
use crate::pool::Addition;
use crate::rack::NodeId;
use crate::store::{Copied, Figures};

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Order {
    Add {
        additions: Vec<Addition>,
        force: bool,
    },
    /// Without a position, every node of the rack.
    Remove {
        rack: u16,
        position: Option<u16>,
        cancel: bool,
    },
    Balance,
    Reshape(Reshaping),
}

/// What is not given stays as it is.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Reshaping {
    pub rack_sizes: Option<Vec<usize>>,
    pub parity: Option<usize>,
    pub code: Option<Family>,
    pub helper_racks: Option<usize>,
}

/// What an order has done, or would.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Rearranged {
    /// The nodes that it is about, each with its path.
    pub nodes: Vec<(NodeId, String)>,
    pub shape: String,
    /// The file data that the pool holds when it is full: before, and after.
    pub usable_bytes: [u64; 2],
    /// What it was reckoned to move: shard payload, or for a new shape, file data.
    pub planned: Copied,
    pub copied: Copied,
    pub repairs: Figures,
    pub compacted_bytes: u64,
    pub seconds: f64,
    pub warnings: Vec<String>,
    /// Whether the metadata is in a database, whose backups name the old places.
    pub has_database: bool,
}
