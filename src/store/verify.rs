//! Reading whole chunks where they lie: against their digests, and parity against data.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::damage::Damage;
use super::{Segment, Store};
use crate::code::NodeSet;
use crate::pool::Member;
use crate::rack::{NodeId, RackError, Stripe, Verdict};

/// What a reading of a whole stripe found. Bytes are those of whole chunks.
pub(crate) struct Checked {
    pub read_bytes: u64,
    /// Absent, bad, or parity that does not fit the data.
    pub bad_bytes: u64,
    /// Whether a chunk is there and bad.
    pub has_rot: bool,
    /// Whether there was all the data to check the parity against.
    pub has_all_data: bool,
    /// The nodes that were out of reach.
    pub unseen: Vec<NodeId>,
}

#[derive(Default)]
pub(super) struct Examined {
    pub answered: NodeSet,
    /// The chunks that were there to be read.
    read: NodeSet,
    /// Those of the sound ones.
    folds: BTreeMap<usize, Bytes>,
}

impl Store {
    /// Reads every chunk of a stripe from its disk, and notes the bad ones.
    pub fn verify(&self, segment: &Segment, stripe: Stripe) -> Checked {
        let (_alone, all) = (segment.gate.write(), segment.all_shards());
        let Examined { answered, read, folds } = self.examine(segment, stripe, all);
        let wrong_parity = wrong_parity(segment, &folds);
        self.distrust(segment, stripe.index, wrong_parity.unwrap_or_default());
        let bad = segment.with(stripe, |known| known.unusable());
        let bytes = |shards: NodeSet| (shards.len() * stripe.payload_bytes()) as u64;
        // A segment that has been dropped meanwhile is owed nothing.
        let unseen = (all - answered).iter().filter(|_| bad.is_some());
        Checked {
            read_bytes: bytes(read),
            bad_bytes: bytes(bad.unwrap_or_default() & answered),
            has_rot: read.len() > folds.len(),
            has_all_data: wrong_parity.is_some(),
            unseen: unseen.map(|shard| segment.node(shard)).collect(),
        }
    }

    /// Keeps repairs away from parity chunks that do not fit their stripe's data.
    pub fn distrust(&self, segment: &Segment, stripe_index: u32, shards: NodeSet) {
        let shape = segment.shape();
        let parity = NodeSet::all(shape.nodes()) - NodeSet::all(shape.data_nodes());
        if !(shards & parity).is_empty() {
            segment.set_marred();
        }
        let stripe = segment.state.lock().stripes.get(stripe_index as usize).map(|one| one.stripe);
        stripe
            .and_then(|stripe| segment.with(stripe, |known| known.wrong_parity |= shards & parity));
    }

    /// Has these chunks' nodes check them, and notes what they find. The caller keeps repairs of
    /// the stripe away.
    pub(super) fn examine(&self, segment: &Segment, stripe: Stripe, shards: NodeSet) -> Examined {
        if !self.fetch_digests(segment) {
            return self.examine_without_digests(segment, stripe, shards);
        }
        let (roster, mut examined) = (self.pool.roster(), Examined::default());
        let (shards, calls): (Vec<_>, _) = (segment.members(&roster))
            .filter(|(shard, member)| shards.contains(*shard) && member.is_readable())
            .filter_map(|(shard, member)| {
                let digest = segment.digest(stripe, shard)?;
                Some((
                    shard,
                    (
                        member,
                        member.rack.examine(member.at, segment.bare_chunk(stripe, shard), digest),
                    ),
                ))
            })
            .collect();
        for (shard, verdict) in shards.into_iter().zip(self.pool.gather(calls)) {
            if let Err(error) = &verdict
                && error.is_silence()
            {
                self.pool.report_read(segment.node(shard), error);
                continue;
            }
            examined.answered.insert(shard);
            if verdict.is_ok() {
                examined.read.insert(shard);
            }
            let (error, damage) = match verdict {
                Ok(Verdict::Sound(fold)) => {
                    segment.with(stripe, |known| known.set_present(NodeSet::single(shard)));
                    examined.folds.insert(shard, fold);
                    continue;
                }
                Ok(Verdict::Rotten(mut rot)) => {
                    rot.bad_blocks.retain(|&block| block < stripe.blocks());
                    (RackError::Corrupt, Damage::Rotten(rot))
                }
                Ok(Verdict::Foreign) => (RackError::Corrupt, Damage::Foreign),
                Err(error) => (error, Damage::Unreadable),
            };
            segment.with(stripe, |known| known.damage.insert(shard, damage));
            self.note_unreadable(segment, stripe, shard, &error);
        }
        examined
    }

    /// With no seal in reach, the checksums are all that there is to go by.
    fn examine_without_digests(
        &self,
        segment: &Segment,
        stripe: Stripe,
        shards: NodeSet,
    ) -> Examined {
        let (roster, mut examined) = (self.pool.roster(), Examined::default());
        let is_asked =
            |(shard, one): &(usize, &Member)| shards.contains(*shard) && one.is_readable();
        for (shard, member) in segment.members(&roster).filter(is_asked) {
            let verified = member.rack.verify(member.at, segment.bare_chunk(stripe, shard)).wait();
            match &verified {
                Ok(()) => drop(segment.with(stripe, |one| one.set_present(NodeSet::single(shard)))),
                Err(error) => self.note_unreadable(segment, stripe, shard, error),
            }
            if !verified.is_err_and(|error| error.is_silence()) {
                examined.answered.insert(shard);
            }
        }
        examined
    }
}

/// The parity chunks whose folds are not what those of the data encode to. `None` if that cannot
/// be told.
fn wrong_parity(segment: &Segment, folds: &BTreeMap<usize, Bytes>) -> Option<NodeSet> {
    let (data_nodes, parity) = (segment.shape().data_nodes(), segment.shape().parity());
    let data = (0..data_nodes).map(|shard| folds.get(&shard).map(|fold| &fold[..]));
    let data: Vec<&[u8]> = data.collect::<Option<_>>()?;
    let mut expected = vec![vec![0; data.first()?.len()]; parity];
    let mut outputs: Vec<&mut [u8]> = expected.iter_mut().map(Vec::as_mut_slice).collect();
    segment.code.encode(&data, &mut outputs).ok()?;
    let wrong =
        folds.range(data_nodes..).filter(|(shard, fold)| **fold != expected[**shard - data_nodes]);
    Some(wrong.map(|(shard, _)| *shard).collect())
}
