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

    /// Every shard on a node in reach that this store is not writing, and whether that was all nodes.
    pub fn list(&self) -> (BTreeSet<ShardName>, bool) {
        let roster = self.pool.roster();
        let (mut shards, mut answers) = (BTreeSet::new(), 0);
        // One at a time, since the lists are long and mostly the same.
        for member in roster.readable() {
            match member.rack.list(member.at).wait() {
                Ok(listed) => {
                    shards.extend(listed);
                    answers += 1;
                }
                Err(error) => self.pool.report_read(member.id(), &error),
            }
        }
        let is_complete = answers == roster.members.len();
        shards.retain(|&shard| !self.writer.is_writing_to(shard));
        (shards, is_complete)
    }

    /// How many bytes each of these shards takes, on all nodes in reach together.
    pub fn measure(&self, shards: &[ShardName]) -> Vec<u64> {
        let (roster, mut totals) = (self.pool.roster(), vec![0; shards.len()]);
        let members = roster.readable().filter(|_| !shards.is_empty());
        let calls = members.map(|member| (member, member.rack.lengths(member.at, shards.to_vec())));
        for lengths in self.pool.gather(calls.collect()).into_iter().flatten() {
            for (total, length) in totals.iter_mut().zip(lengths) {
                // An empty file must not pass for none.
                *total = length.map_or(0, |length| length.max(1)).saturating_add(*total);
            }
        }
        totals
    }

    /// The bytes by which the shards of a segment that a crash left open go on past its layout.
    pub fn surplus(&self, id: SegmentId, layout: &Layout) -> u64 {
        if !layout.keeps_surplus {
            return 0;
        }
        let segment = [self.adopt(id, layout)];
        self.check(&segment, true);
        segment[0].state.lock().surplus.iter().sum()
    }
}
