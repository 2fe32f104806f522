//! How long each node's reads and writes take, for people to look at.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::latency::Histogram;
use crate::rack::NodeId;

#[derive(Default)]
pub(crate) struct Latencies(Mutex<BTreeMap<NodeId, Arc<NodeLatency>>>);

#[derive(Default)]
pub(crate) struct NodeLatency {
    pub reads: Histogram,
    /// With syncs and deletions.
    pub writes: Histogram,
}

impl Latencies {
    pub fn of(&self, node: NodeId) -> Arc<NodeLatency> {
        Arc::clone(self.0.lock().entry(node).or_default())
    }
}
