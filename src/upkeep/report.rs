//! What a status says. Its fields are those of `rackfs status --json`, and a daemon of 0.1 leaves
//! out the ones that have defaults.

use serde::{Deserialize, Serialize};

use super::scrub_notes::Tally;
use super::{HealMode, Progress};
use crate::pool::NodeState;

/// A pool's state in one word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Health {
    /// Nothing is missing, and new data gets all its shards.
    Healthy,
    /// Everything can be read, with less redundancy than the shape gives.
    Degraded,
    /// Some data, or the metadata, cannot be read.
    Failed,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Status {
    pub state: Health,
    pub pool_id: String,
    pub shape: String,
    pub mount_point: Option<String>,
    /// Where it is still mounted, though the daemon has died.
    #[serde(default)]
    pub dead_mounts: Vec<String>,
    pub heal: Option<HealMode>,
    /// The fields whose values are only placeholders, since their types leave no room for null.
    #[serde(default)]
    pub unknown: Vec<String>,
    /// What is doubtful about the places of the nodes.
    #[serde(default)]
    pub cautions: Vec<String>,
    /// Why the pool cannot be read or written, if it cannot.
    pub problem: Option<String>,
    /// Why this may not be the metadata that was meant, if it may not.
    #[serde(default)]
    pub history: Option<String>,
    /// Shard payload that is absent, bad or out of reach.
    pub missing_bytes: u64,
    /// The segments that some node has yet to be searched for. More may be missing until it is 0.
    #[serde(default)]
    pub unchecked_segments: u64,
    pub tolerates_nodes: usize,
    pub tolerates_racks: usize,
    /// Fewer than the nodes, where some share a disk.
    pub tolerates_disks: Option<usize>,
    /// How many nodes a write needs, and how many take writes.
    pub write_quorum: Option<usize>,
    pub writable_nodes: Option<usize>,
    pub nodes: Vec<NodeStatus>,
    pub live_bytes: u64,
    pub reclaimable_bytes: u64,
    pub free_bytes: u64,
    /// The file data that it holds when full, if nothing else uses its disks.
    pub usable_bytes: Option<u64>,
    /// The room on the nodes that no stripe can use, all together.
    pub stranded_bytes: Option<u64>,
    /// Shards that are kept only in case other metadata names them, on all nodes together.
    #[serde(default)]
    pub unclaimed_bytes: u64,
    /// The size of one copy of the journal.
    pub journal_bytes: u64,
    /// Moved by compaction since the pool was mounted.
    pub compacted_bytes: u64,
    /// The shards on all nodes together.
    #[serde(default)]
    pub stored_bytes: u64,
    /// The part of the live bytes that only snapshots hold.
    #[serde(default)]
    pub snapshot_bytes: u64,
    /// What compression takes off the live bytes, before parity.
    #[serde(default)]
    pub saved_bytes: u64,
    /// Whether new data is compressed.
    #[serde(default)]
    pub compresses: bool,
    #[serde(default)]
    pub is_encrypted: bool,
    /// File data that is still in an earlier shape.
    #[serde(default)]
    pub unreshaped_bytes: u64,
    /// Shard payload that was copied from node to node since the pool was mounted, and across racks.
    #[serde(default)]
    pub moved_bytes: u64,
    #[serde(default)]
    pub moved_inter_rack_bytes: u64,
    /// The database that holds the metadata, if the journal does not.
    pub database: Option<String>,
    /// Calls to it since the pool was mounted.
    pub database_round_trips: u64,
    pub jobs: Vec<Progress>,
    pub last_scrub: Option<LastScrub>,
    /// The first of those that the last scrub found.
    #[serde(default)]
    pub metadata_errors: Vec<String>,
    pub damaged_files: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct NodeStatus {
    pub name: String,
    /// The rack where it now is.
    pub rack: u16,
    pub path: String,
    pub state: NodeState,
    pub detail: String,
    pub missing_bytes: u64,
    /// Whether it lacks a current copy of the journal.
    pub lacks_journal: bool,
    /// Its part of its filesystem, and how much of that is taken, by the pool or by anything else.
    pub total_bytes: Option<u64>,
    pub used_bytes: Option<u64>,
    /// Whether it is a blank disk that is left empty, since the pool would be full with it.
    #[serde(default)]
    pub is_too_small: bool,
    /// The shards that the metadata places on it.
    #[serde(default)]
    pub shard_bytes: u64,
    #[serde(default)]
    pub keeps_journal: bool,
    /// Whether it is being drained, to be removed.
    #[serde(default)]
    pub is_leaving: bool,
    /// What it lies on.
    #[serde(default)]
    pub disks: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LastScrub {
    pub time: String,
    #[serde(flatten)]
    pub tally: Tally,
}

impl Status {
    pub fn knows(&self, field: &str) -> bool {
        !self.unknown.iter().any(|unknown| unknown == field)
    }
}

impl NodeStatus {
    /// Its state in a word, and how grave that is.
    pub fn condition(&self) -> (Health, String) {
        match self.state {
            NodeState::Online if self.is_leaving => (Health::Degraded, "leaving".into()),
            NodeState::Online if self.is_whole() => (Health::Healthy, "ok".into()),
            NodeState::Online => (Health::Degraded, "incomplete".into()),
            state if state.is_readable() => (Health::Degraded, state.to_string()),
            state => (Health::Failed, state.to_string()),
        }
    }

    pub fn is_whole(&self) -> bool {
        self.state == NodeState::Online && self.missing_bytes == 0 && !self.lacks_journal
    }
}
