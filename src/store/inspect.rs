//! Finding out which chunks really exist.
//!
//! A shard file is sealed only once all of it is durable, so a sealed file's length vouches for
//! it. Any other file may have gaps or a torn end, and is read to find out.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::damage::Damage;
use super::segment::UNCHECKED;
use super::{Segment, Store};
use crate::code::NodeSet;
use crate::pool::{Member, Roster};
use crate::rack::{BLOCK_BYTES, Chunk, NodeId, SegmentId, Stripe};

const BATCH_SEGMENTS: usize = 64;

pub(crate) struct StripeHealth {
    pub stripe: Stripe,
    /// The offset in the segment of its first byte.
    pub(super) start: u64,
    /// The parts of its data that can be neither read nor decoded.
    pub(super) lost: Vec<Range<usize>>,
    /// The nodes whose chunk is missing, bad or out of reach.
    pub lacking: Vec<NodeId>,
    /// The shards of those whose parity does not fit the data.
    pub wrong_parity: NodeSet,
    /// How much of that could be rebuilt and written back now.
    pub repairable_bytes: u64,
}

/// A shard file to look at, and how many stripes it should hold.
struct Suspect<'a> {
    segment: &'a Segment,
    shard: usize,
    stripes: usize,
}

impl Store {
    /// Looks at the shard files whose nodes have changed since the last look, or with `all` at
    /// every one. The segments must be in the order of their ids.
    pub fn check(&self, segments: &[Arc<Segment>], all: bool) {
        self.check_on(segments, &|_| all);
    }

    /// The same, with every file on the nodes that `is_doubted`. Returns those that did not answer.
    pub fn check_on(
        &self,
        segments: &[Arc<Segment>],
        is_doubted: &dyn Fn(NodeId) -> bool,
    ) -> Vec<NodeId> {
        let stale = |segment: &Segment, roster: &Roster| {
            let doubted = segment.shards(roster, |one| one.is_readable() && is_doubted(one.id()));
            doubted | segment.unchecked(roster)
        };
        let mut silent = Vec::new();
        for batch in segments.chunks(BATCH_SEGMENTS) {
            let roster = self.pool.roster();
            let batch: Vec<_> =
                batch.iter().filter(|segment| !stale(segment, &roster).is_empty()).collect();
            if batch.is_empty() {
                continue;
            }
            let _alone: Vec<_> = batch.iter().map(|segment| segment.gate.write()).collect();
            let roster = self.pool.roster();
            let mut by_node = BTreeMap::<NodeId, Vec<Suspect<'_>>>::new();
            for segment in &batch {
                let stripes = segment.state.lock().stripes.len();
                for shard in stale(segment, &roster).iter() {
                    by_node.entry(segment.node(shard)).or_default().push(Suspect {
                        segment,
                        shard,
                        stripes,
                    });
                }
            }
            let (asked, calls): (Vec<_>, _) = (by_node.into_iter())
                .filter_map(|(node, suspects)| Some((roster.get(node)?, suspects)))
                .map(|(member, suspects)| {
                    let names = suspects
                        .iter()
                        .map(|suspect| suspect.segment.shard_name(suspect.shard))
                        .collect();
                    ((member, suspects), (member, member.rack.lengths(member.at, names)))
                })
                .collect();
            for ((member, suspects), answer) in asked.into_iter().zip(self.pool.gather(calls)) {
                let lengths = answer.inspect_err(|error| self.pool.report_read(member.id(), error));
                let judge = |(suspect, length)| self.judge(member, suspect, length);
                if !lengths.is_ok_and(|lengths| suspects.iter().zip(lengths).all(judge)) {
                    silent.push(member.id());
                }
            }
            for segment in &batch {
                self.reconsider(segment);
                segment.report(&segment.state.lock());
            }
        }
        silent
    }

    /// No repair will clear the errors of a passing fault if a stripe lacks too many chunks with
    /// them, which is known only once every node has answered.
    fn reconsider(&self, segment: &Segment) {
        let (down, state) = (segment.down(&self.pool.roster()), segment.state.lock());
        let has_file =
            |&shard: &usize| state.sealed.contains(shard) || state.surplus[shard].is_some();
        let doubted: Vec<(Stripe, NodeSet)> = (state.stripes.iter())
            .filter(|known| (known.missing | down).len() > segment.shape().parity())
            .map(|known| (known.stripe, (known.missing - down).iter().filter(has_file).collect()))
            .collect();
        drop(state);
        for (stripe, shards) in doubted.into_iter().filter(|(_, shards)| !shards.is_empty()) {
            self.examine(segment, stripe, shards);
        }
    }

    /// Returns false if the node has stopped answering.
    fn judge(&self, member: &Member, suspect: &Suspect<'_>, length: Option<u64>) -> bool {
        let &Suspect { segment, shard, stripes } = suspect;
        let mut state = segment.state.lock();
        let is_sealed = state.closed && length == Some(segment.sealed_length(&state));
        let has_changed = state.checked[shard] != member.generation
            || (state.sealed.contains(shard) && !is_sealed);
        let may_be_repaired = has_changed || self.pool.is_shared();
        let (mut doubted, mut full_length) = (Vec::new(), 0);
        for known in state.stripes.iter_mut().take(stripes) {
            full_length = known.stripe.file_end();
            let is_doubted = known.missing.contains(shard) && may_be_repaired;
            if length.is_none_or(|length| length < full_length) {
                known.missing.insert(shard);
                known.damage.insert(shard, Damage::Unreadable);
            } else if is_doubted || (has_changed && !is_sealed) {
                doubted.push(known.stripe);
            }
        }
        drop(state);
        let is_answered =
            |stripe| !self.examine(segment, stripe, NodeSet::single(shard)).answered.is_empty();
        if !doubted.into_iter().all(is_answered) {
            return false;
        }
        let mut state = segment.state.lock();
        if is_sealed {
            state.sealed.insert(shard)
        } else {
            state.sealed.remove(shard)
        }
        let surplus = length.unwrap_or(0).saturating_sub(full_length);
        let is_kept = state.keeps_surplus && !is_sealed && surplus >= BLOCK_BYTES as u64;
        state.surplus[shard] = length.map(|_| if is_kept { surplus } else { 0 });
        // A stripe that landed meanwhile has not been looked for.
        if state.stripes.len() == stripes {
            state.checked[shard] = member.generation;
        } else if has_changed {
            state.checked[shard] = UNCHECKED;
        }
        true
    }

    /// Finds out which of `shards` another mount has repaired since they were last looked for.
    pub(super) fn check_again(&self, segment: &Segment, stripe: Stripe, shards: NodeSet) {
        let roster = self.pool.roster();
        for (shard, member) in segment.members(&roster).filter(|(shard, _)| shards.contains(*shard))
        {
            let chunk = Chunk {
                digest: segment.digest(stripe, shard),
                ..segment.bare_chunk(stripe, shard)
            };
            if member.rack.verify(member.at, chunk).wait().is_ok() {
                segment.with(stripe, |known| known.set_present(NodeSet::single(shard)));
            }
        }
    }

    /// Whether some stripe is known to have wrong parity, no digests, or a column that has lost too
    /// many chunks for good. What can still be read of it lacks redundancy until it is moved.
    pub fn is_beyond_repair(&self, segment: &Segment) -> bool {
        let state = segment.state.lock();
        state.are_digests_lost
            || state.stripes.iter().any(|known| {
                !known.wrong_parity.is_empty()
                    || known.most_lacking(NodeSet::default()) > segment.shape().parity()
            })
    }

    /// The segments for which that may hold, up to `limit` for each way of being damaged.
    pub fn suspected_beyond_repair(&self, limit: usize) -> Vec<SegmentId> {
        let mut suspects = self.views.marred();
        for (gap, _) in self.census.gaps().iter().filter(|(gap, _)| gap.nodes.len() > gap.parity) {
            suspects.extend(self.census.segments_with(gap).take(limit));
        }
        suspects
    }

    /// What is known of each stripe of a segment.
    pub fn health(&self, segment: &Segment) -> Vec<StripeHealth> {
        let roster = self.pool.roster();
        let (down, writable) =
            (segment.down(&roster), segment.shards(&roster, Member::takes_shards));
        let (gone, state) = (down - segment.slow(&roster), segment.state.lock());
        let stripes = state.stripes.iter().map(|known| {
            let (lacking, shape) = (known.unhealed() | down, segment.shape());
            let is_lost = |&shard: &usize| {
                shard < shape.data_nodes() && known.most_lacking(gone) > shape.parity()
            };
            let lost = (known.unusable() | gone).iter().filter(is_lost);
            let repairable = known.repairable(down, shape.parity()) & writable;
            StripeHealth {
                stripe: known.stripe,
                start: known.start,
                lost: lost.flat_map(|shard| known.lost(shard, gone, shape.parity())).collect(),
                lacking: lacking.iter().map(|shard| segment.node(shard)).collect(),
                wrong_parity: known.wrong_parity,
                repairable_bytes: (repairable.len() * known.stripe.payload_bytes()) as u64,
            }
        });
        stripes.collect()
    }
}
