//! What is known of one stripe, and what the damage to its chunks leaves of each column.
//!
//! A column here is one block wide, and runs through every row of every chunk. The codes mix a
//! column's rows, so a chunk with a bad block in it is no help for that column.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use super::frames::Load;
use crate::code::NodeSet;
use crate::rack::{Durability, Rot, Stripe};

#[derive(Clone)]
pub(super) struct StripeState {
    pub stripe: Stripe,
    /// The offset in the segment of its first byte.
    pub start: u64,
    pub load: Load,
    /// That of its frames, once it has been read.
    pub index: Option<Bytes>,
    /// Empty until they have been fetched.
    pub digests: Vec<u32>,
    /// The chunks that are absent or bad. Those of nodes that are down may well be fine.
    pub missing: NodeSet,
    /// Those of them that failed their checksums.
    pub corrupt: NodeSet,
    /// Those of them that this process, as the stripe's writer, knows were never stored.
    pub unwritten: NodeSet,
    /// What was found of those of them that have been examined.
    pub damage: BTreeMap<usize, Damage>,
    /// The chunks that have been rebuilt and can be read, but would not survive a power cut yet.
    pub unsynced: NodeSet,
    /// The parity chunks that are as they were written, and do not fit the data.
    pub wrong_parity: NodeSet,
}

/// What an examination found of a chunk that is not sound.
#[derive(Clone)]
pub(super) enum Damage {
    Rotten(Rot),
    /// See [`crate::rack::Verdict::Foreign`]. Its checksums may well pass.
    Foreign,
    Unreadable,
}

impl StripeState {
    pub fn end(&self) -> u64 {
        self.start + self.load.length as u64
    }

    pub fn set_present(&mut self, shards: NodeSet) {
        (self.missing, self.corrupt) = (self.missing - shards, self.corrupt - shards);
        (self.unwritten, self.unsynced) = (self.unwritten - shards, self.unsynced - shards);
        self.damage.retain(|&shard, _| !shards.contains(shard));
    }

    pub fn set_stored(&mut self, shards: NodeSet, durability: Durability) {
        self.set_present(shards);
        if durability == Durability::Deferred {
            self.unsynced |= shards;
        }
    }

    pub fn rot(&self, shard: usize) -> Option<&Rot> {
        match self.damage.get(&shard)? {
            Damage::Rotten(rot) => Some(rot),
            _ => None,
        }
    }

    /// The chunks whose good blocks are known.
    pub fn rotten(&self) -> NodeSet {
        self.missing.iter().filter(|&shard| self.rot(shard).is_some()).collect()
    }

    pub fn foreign(&self) -> NodeSet {
        let is_foreign = |shard: &usize| matches!(self.damage.get(shard), Some(Damage::Foreign));
        self.missing.iter().filter(is_foreign).collect()
    }

    /// The chunks that no repair of a whole chunk can read.
    pub fn unusable(&self) -> NodeSet {
        self.missing | self.wrong_parity
    }

    /// The chunks that protect nothing.
    pub fn unhealed(&self) -> NodeSet {
        self.unusable() | self.unsynced
    }

    /// The numbers of a missing chunk's bad blocks: all, unless more is known.
    pub fn bad_blocks(&self, shard: usize) -> Vec<usize> {
        let all = || (0..self.stripe.blocks()).collect();
        self.rot(shard).map_or_else(all, |rot| rot.bad_blocks.iter().copied().collect())
    }

    /// For each column, the chunks that are no help for it while `down` are out of reach.
    pub fn lacking_by_column(&self, down: NodeSet) -> Vec<NodeSet> {
        let (rotten, count) = (self.rotten(), self.stripe.blocks_per_row());
        let mut columns = vec![(self.missing - rotten) | self.wrong_parity | down; count];
        for shard in rotten.iter() {
            self.bad_blocks(shard).iter().for_each(|block| columns[block % count].insert(shard));
        }
        columns
    }

    /// The missing chunks that can be rebuilt in full.
    pub fn repairable(&self, down: NodeSet, parity: usize) -> NodeSet {
        let candidates = self.missing - self.wrong_parity - down;
        if (self.unusable() | down).len() <= parity {
            return candidates;
        }
        let columns = self.lacking_by_column(down);
        let is_repairable = |&shard: &usize| {
            self.rot(shard).is_some_and(|rot| rot.is_payload_whole)
                || columns.iter().all(|lacking| !lacking.contains(shard) || lacking.len() <= parity)
        };
        candidates.iter().filter(is_repairable).collect()
    }

    /// How many chunks the worst column lacks.
    pub fn most_lacking(&self, down: NodeSet) -> usize {
        if self.damage.is_empty() {
            return (self.unusable() | down).len();
        }
        self.lacking_by_column(down).into_iter().map(NodeSet::len).max().unwrap_or(0)
    }

    /// The parts of its data that are in this chunk, and can be neither read nor decoded.
    pub fn lost(&self, shard: usize, down: NodeSet, parity: usize) -> Vec<Range<usize>> {
        let (stripe, columns) = (self.stripe, self.lacking_by_column(down));
        let start = shard * stripe.payload_bytes();
        let in_stripe = |part: Range<usize>| start + part.start..start + part.end;
        let is_lost = |block: &usize| columns[block % columns.len()].len() > parity;
        let blocks = if self.rot(shard).is_some() && !down.contains(shard) {
            self.bad_blocks(shard)
        } else if columns.iter().all(|lacking| lacking.len() > parity) {
            return vec![in_stripe(0..stripe.payload_bytes())];
        } else {
            (0..stripe.blocks()).collect()
        };
        blocks.into_iter().filter(is_lost).map(|block| in_stripe(stripe.block(block))).collect()
    }
}
