//! How much a pool can take. Every node stores the same amount, so all sizes here are per node.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::{Member, Pool, Roster};

const LARGEST_SEGMENT_BYTES: u64 = 16 << 20;
const SMALLEST_SEGMENT_BYTES: u64 = 64 << 10;

/// What the pool itself keeps on each node.
#[derive(Default)]
pub(crate) struct Usage {
    shard_bytes: AtomicU64,
    journal_bytes: AtomicU64,
    /// Only ever grows. It accounts for writes since the disks were last asked for their space.
    written_bytes: AtomicU64,
}

pub(crate) struct Capacity {
    pub total_bytes: u64,
    /// What is left for ordinary writes, the reserve aside.
    pub free_bytes: u64,
}

impl Usage {
    pub fn add_shard_bytes(&self, bytes: u64) {
        self.shard_bytes.fetch_add(bytes, Relaxed);
        self.written_bytes.fetch_add(bytes, Relaxed);
    }

    pub fn remove_shard_bytes(&self, bytes: u64) {
        self.shard_bytes.update(Relaxed, Relaxed, |stored| stored.saturating_sub(bytes));
    }

    pub fn set_shard_bytes(&self, bytes: u64) {
        self.shard_bytes.store(bytes, Relaxed);
    }

    pub fn set_journal_bytes(&self, bytes: u64) {
        let before = self.journal_bytes.swap(bytes, Relaxed);
        self.written_bytes.fetch_add(bytes.saturating_sub(before), Relaxed);
    }

    pub fn journal_bytes(&self) -> u64 {
        self.journal_bytes.load(Relaxed)
    }

    pub(super) fn written(&self) -> u64 {
        self.written_bytes.load(Relaxed)
    }
}

impl Pool {
    /// The pool is full when our own data fills its smallest node, since going on would quietly
    /// cost redundancy. Nodes that others fill are worked around, for as long as a quorum has room.
    pub fn capacity(&self) -> Capacity {
        let roster = self.roster();
        let total_bytes = smallest_node(&roster);
        let mut free: Vec<u64> = roster
            .readable()
            .map(|member| share(&roster, member, member.space.free_bytes))
            .collect();
        free.sort_unstable();
        let free_on_quorum =
            free.get(free.len().saturating_sub(self.quorum.write)).copied().unwrap_or(0);
        let written_since = self.usage.written() - roster.written_before;

        let journal_bytes = self.usage.journal_bytes();
        let own_bytes = self.usage.shard_bytes.load(Relaxed) + journal_bytes;
        // Room to compact a segment and to rewrite the journal, so that a full pool can be emptied.
        let reserve = 3 * segment_bytes_on(total_bytes) + journal_bytes;
        let free_bytes =
            total_bytes.saturating_sub(own_bytes).min(free_on_quorum.saturating_sub(written_since));
        Capacity { total_bytes, free_bytes: free_bytes.saturating_sub(reserve) }
    }

    /// How large a shard file grows. Small disks get small segments, to keep the reserve small.
    pub fn segment_bytes(&self) -> u64 {
        segment_bytes_on(smallest_node(&self.roster()))
    }
}

pub(super) fn segment_bytes_on(node_bytes: u64) -> u64 {
    (node_bytes / 32).clamp(SMALLEST_SEGMENT_BYTES, LARGEST_SEGMENT_BYTES)
}

fn smallest_node(roster: &Roster) -> u64 {
    roster
        .readable()
        .map(|member| share(roster, member, member.space.total_bytes))
        .min()
        .unwrap_or(0)
}

/// A member's part of `bytes` on a filesystem that other members may share.
fn share(roster: &Roster, member: &Member, bytes: u64) -> u64 {
    let sharers =
        roster.members.iter().filter(|other| other.space.filesystem == member.space.filesystem);
    bytes / sharers.count() as u64
}
