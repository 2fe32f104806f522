//! Listing and deleting shard files. What may be deleted is for the metadata to say.

use std::collections::{BTreeMap, BTreeSet};

use super::{Layout, Store};
use crate::rack::{NodeId, SegmentId, ShardName};

/// One call has one deadline, and deleting a large file can take a good part of a second.
const REMOVALS_PER_CALL: usize = 8;

impl Store {
    /// Drops the views of segments that the metadata has dropped, and stops all repairs of them.
    pub fn retire(&self, shards: impl Iterator<Item = ShardName>) {
        shards.filter_map(|shard| self.views.take(shard)).for_each(|segment| segment.retire());
    }

    pub fn has_view(&self, id: SegmentId) -> bool {
        self.views.get(id).is_some()
    }

    /// Deletes shards from each of these nodes that can be reached. Returns those that have done it.
    pub fn remove(&self, shards: BTreeMap<NodeId, Vec<ShardName>>) -> BTreeSet<NodeId> {
        let Some(epoch) = self.pool.epoch() else { return BTreeSet::new() };
        let mut left: Vec<_> =
            shards.iter().map(|(&node, all)| (node, all.chunks(REMOVALS_PER_CALL))).collect();
        let mut done = BTreeSet::new();
        while !left.is_empty() {
            let roster = self.pool.roster();
            let calls = left.iter_mut().filter_map(|(node, batches)| {
                let member = roster.get(*node).filter(|member| member.takes_changes())?;
                Some((member, member.rack.remove(member.at, epoch, batches.next()?.to_vec())))
            });
            let succeeded = self.pool.gather_writes(calls.collect());
            left.retain(|(node, _)| succeeded.contains(node));
            done.extend(
                left.extract_if(.., |(_, batches)| batches.len() == 0).map(|(node, _)| node),
            );
        }
        done
    }

    /// Every shard that this store is not writing, with how many nodes in reach have it; and whether
    /// that was all nodes.
    pub fn list(&self) -> (BTreeMap<ShardName, usize>, bool) {
        let roster = self.pool.roster();
        let (mut shards, mut answers) = (BTreeMap::new(), 0);
        // One at a time, since the lists are long and mostly the same.
        for member in roster.readable() {
            match member.rack.list(member.at).wait() {
                Ok(listed) => {
                    listed.into_iter().for_each(|shard| *shards.entry(shard).or_default() += 1);
                    answers += 1;
                }
                Err(error) => self.pool.report_read(member.id(), &error),
            }
        }
        let is_complete = answers == roster.members.len();
        shards.retain(|&shard, _| !self.writer.is_writing_to(shard));
        (shards, is_complete)
    }

    /// The nodes in reach that have each of these shards, with how many bytes it takes on each.
    pub fn measure(&self, shards: &[ShardName]) -> Vec<Vec<(NodeId, u64)>> {
        let (roster, mut found) = (self.pool.roster(), vec![Vec::new(); shards.len()]);
        let members = || roster.readable().filter(|_| !shards.is_empty());
        let calls =
            members().map(|member| (member, member.rack.lengths(member.at, shards.to_vec())));
        for (member, lengths) in members().zip(self.pool.gather(calls.collect())) {
            for (holders, length) in found.iter_mut().zip(lengths.unwrap_or_default()) {
                // An empty file must not pass for none.
                holders.extend(length.map(|length| (member.id(), length.max(1))));
            }
        }
        found
    }

    /// The bytes by which the shards of a segment that a crash left open go on past its layout.
    pub fn surplus(&self, id: SegmentId, layout: &Layout) -> u64 {
        if layout.keeps_surplus { self.surplus_of_each_file(id, layout).iter().sum() } else { 0 }
    }

    /// Whether there are any, or too few of its files can be seen to rule them out. Chunks that
    /// could be decoded are on all nodes but `parity`.
    pub fn may_have_surplus(&self, id: SegmentId, layout: &Layout) -> bool {
        layout.keeps_surplus && {
            let seen = self.surplus_of_each_file(id, layout);
            seen.len() <= layout.shape.parity() || seen.iter().any(|&bytes| bytes > 0)
        }
    }

    fn surplus_of_each_file(&self, id: SegmentId, layout: &Layout) -> Vec<u64> {
        let segment = [self.adopt(id, layout)];
        self.check(&segment, true);
        segment[0].state.lock().surplus.iter().flatten().copied().collect()
    }
}
