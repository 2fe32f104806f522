//! What the pool itself keeps on its nodes.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;

use crate::rack::{BLOCK_BYTES, NodeId};

#[derive(Default)]
pub(crate) struct Usage {
    nodes: Mutex<BTreeMap<NodeId, Shards>>,
    /// Whether those have been taken from the metadata.
    is_counted: AtomicBool,
    /// The file bytes in them that no file needs, when they were last added up.
    waste_bytes: AtomicU64,
    journal_bytes: AtomicU64,
    journal_written: AtomicU64,
    /// What the journal would take if it were rewritten.
    snapshot_bytes: AtomicU64,
    /// The same, as of the last commit.
    committed_snapshot_bytes: AtomicU64,
    shard_changes: AtomicU64,
}

#[derive(Clone, Copy, Default)]
struct Shards {
    held: u64,
    /// Only ever grows. It accounts for writes since the disk was last asked for its space.
    written: u64,
}

impl Usage {
    pub fn add_shard_bytes(&self, nodes: impl IntoIterator<Item = NodeId>, bytes: u64) {
        self.change(nodes, |shards| {
            (shards.held, shards.written) = (shards.held + bytes, shards.written + bytes);
        });
    }

    pub fn remove_shard_bytes(&self, nodes: impl IntoIterator<Item = NodeId>, bytes: u64) {
        self.change(nodes, |shards| shards.held = shards.held.saturating_sub(bytes));
    }

    fn change(&self, nodes: impl IntoIterator<Item = NodeId>, change: impl Fn(&mut Shards)) {
        let mut all = self.nodes.lock();
        nodes.into_iter().for_each(|node| change(all.entry(node).or_default()));
        self.shard_changes.fetch_add(1, Relaxed);
    }

    pub fn set_shard_bytes(&self, nodes: impl Iterator<Item = (NodeId, u64)>) {
        let mut all = self.nodes.lock();
        all.values_mut().for_each(|shards| shards.held = 0);
        nodes.for_each(|(node, bytes)| all.entry(node).or_default().held = bytes);
        self.is_counted.store(true, Relaxed);
        self.shard_changes.fetch_add(1, Relaxed);
    }

    pub fn set_waste_bytes(&self, bytes: u64) {
        self.waste_bytes.store(bytes, Relaxed);
    }

    pub fn set_journal_bytes(&self, bytes: u64) {
        let before = self.journal_bytes.swap(bytes, Relaxed);
        self.committed_snapshot_bytes.store(self.snapshot_bytes(), Relaxed);
        self.journal_written.fetch_add(bytes.saturating_sub(before), Relaxed);
    }

    pub fn set_snapshot_bytes(&self, bytes: u64) {
        self.snapshot_bytes.store(bytes, Relaxed);
    }

    pub fn journal_bytes(&self) -> u64 {
        self.journal_bytes.load(Relaxed)
    }

    pub fn shard_bytes(&self, node: NodeId) -> u64 {
        self.nodes.lock().get(&node).map_or(0, |shards| shards.held)
    }

    pub(super) fn snapshot_bytes(&self) -> u64 {
        self.snapshot_bytes.load(Relaxed)
    }

    /// What the next commit will add to the journal, at the least.
    pub(super) fn uncommitted_bytes(&self) -> u64 {
        self.snapshot_bytes().saturating_sub(self.committed_snapshot_bytes.load(Relaxed))
    }

    pub(super) fn waste_bytes(&self) -> u64 {
        self.waste_bytes.load(Relaxed)
    }

    pub(super) fn is_counted(&self) -> bool {
        self.is_counted.load(Relaxed)
    }

    /// A node's shards and a copy of the journal, which any node may be given.
    pub(super) fn own_bytes(&self, node: NodeId) -> u64 {
        self.shard_bytes(node) + self.journal_bytes()
    }

    pub(super) fn written(&self, node: NodeId) -> u64 {
        let shards = self.nodes.lock().get(&node).map_or(0, |shards| shards.written);
        shards + self.journal_written.load(Relaxed)
    }

    /// Changes whenever the usage does by a block or more.
    pub(super) fn version(&self) -> [u64; 4] {
        let [journal, snapshot] =
            [self.journal_bytes(), self.snapshot_bytes()].map(|bytes| bytes / BLOCK_BYTES as u64);
        [self.shard_changes.load(Relaxed), self.waste_bytes(), journal, snapshot]
    }
}
