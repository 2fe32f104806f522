//! Finding out which chunks really exist.
//!
//! A shard file is sealed only once all of it is durable, so a sealed file's length vouches for
//! it. Any other file may have gaps or a torn end, and is read to find out.

use std::ops::Range;
use std::sync::Arc;

use super::damage::Damage;
use super::segment::UNCHECKED;
use super::{Segment, Store};
use crate::code::NodeSet;
use crate::pool::{Member, Roster};
use crate::rack::{Chunk, NodeId, RackError, SEAL, Sealing, SegmentId, Stripe};

const BATCH_SEGMENTS: usize = 64;

pub(crate) struct StripeHealth {
    pub stripe: Stripe,
    /// The bytes of the segment that can be neither read nor decoded.
    pub lost: Vec<Range<u64>>,
    /// The nodes whose chunk is missing, bad or out of reach.
    pub lacking: Vec<NodeId>,
    /// The shards of those whose parity does not fit the data.
    pub wrong_parity: NodeSet,
    /// How much of that could be rebuilt and written back now.
    pub mendable_bytes: u64,
    /// How many shards it takes to decode.
    pub needed: usize,
    /// How many more shards its worst column can lose; negative once that cannot be decoded.
    pub margin: isize,
}

/// A shard file to look at, and the stripes that it should hold.
struct Suspect<'a> {
    segment: &'a Segment,
    shard: usize,
    stripes: Vec<Stripe>,
}

impl Store {
    /// Looks at the shard files whose nodes have changed since the last look, or with `all` at
    /// every one. The segments must be in the order of their ids.
    pub fn check(&self, segments: &[Arc<Segment>], all: bool) {
        for batch in segments.chunks(BATCH_SEGMENTS) {
            let roster = self.pool.roster();
            let stale = |segment: &Segment, roster: &Roster| match all {
                true => segment.shards(roster, Member::is_readable),
                false => segment.unchecked(roster),
            };
            let batch: Vec<_> =
                batch.iter().filter(|segment| !stale(segment, &roster).is_empty()).collect();
            if batch.is_empty() {
                continue;
            }
            let _alone: Vec<_> = batch.iter().map(|segment| segment.gate.write()).collect();
            let roster = self.pool.roster();
            let batch: Vec<_> =
                batch.iter().map(|segment| (&***segment, stale(segment, &roster))).collect();
            let (asked, calls): (Vec<_>, _) = (roster.members.iter())
                .map(|member| (member, suspects_on(member.id(), &batch)))
                .filter(|(_, suspects)| !suspects.is_empty())
                .map(|(member, suspects)| {
                    let names =
                        suspects.iter().map(|suspect| suspect.segment.shard_name()).collect();
                    ((member, suspects), (member, member.rack.lengths(member.at, names)))
                })
                .collect();
            for ((member, suspects), answer) in asked.into_iter().zip(self.pool.gather(calls)) {
                match answer {
                    Ok(lengths) => suspects
                        .iter()
                        .zip(lengths)
                        .for_each(|(suspect, length)| self.judge(member, suspect, length)),
                    Err(error) => self.pool.report_read(member.id(), &error),
                }
            }
        }
    }

    fn judge(&self, member: &Member, suspect: &Suspect<'_>, length: Option<u64>) {
        let Suspect { segment, shard, stripes } = suspect;
        let full_length = stripes.last().map_or(0, Stripe::file_end);
        let state = segment.state.lock();
        let is_sealed = state.closed && length == Some(full_length + SEAL.len() as u64);
        let has_changed = state.checked[*shard] != member.generation
            || (state.sealed.contains(*shard) && !is_sealed);
        drop(state);
        let may_be_mended = has_changed || self.pool.is_shared();
        let down = segment.down(&self.pool.roster());
        for &stripe in stripes {
            let missing = segment.missing(stripe);
            // No repair will clear the errors of a passing fault if there were too many of them.
            let is_doubted = missing.contains(*shard)
                && (may_be_mended || (missing | down).len() > segment.shape().parity());
            if length.is_none_or(|length| length < stripe.file_end()) {
                segment.with(stripe, |known| known.damage.insert(*shard, Damage::Unreadable));
                self.note_unreadable(segment, stripe, *shard, &RackError::Missing);
            } else if is_doubted || (has_changed && !is_sealed) {
                let examined = self.examine(segment, stripe, NodeSet::single(*shard));
                if examined.answered.is_empty() {
                    return;
                }
            }
        }
        let mut state = segment.state.lock();
        if is_sealed {
            state.sealed.insert(*shard)
        } else {
            state.sealed.remove(*shard)
        }
        let surplus = length.unwrap_or(0).saturating_sub(full_length);
        let is_kept = state.keeps_surplus && surplus > SEAL.len() as u64;
        state.surplus[*shard] = if is_kept { surplus } else { 0 };
        // A stripe that landed meanwhile has not been looked for.
        if state.stripes.len() == stripes.len() {
            state.checked[*shard] = member.generation;
        } else if has_changed {
            state.checked[*shard] = UNCHECKED;
        }
    }

    /// Finds out which of `shards` another mount has mended since they were last looked for.
    pub(super) fn look_again(&self, segment: &Segment, stripe: Stripe, shards: NodeSet) {
        let roster = self.pool.roster();
        for (shard, member) in segment.members(&roster).filter(|(shard, _)| shards.contains(*shard))
        {
            let chunk = Chunk { digest: segment.digest(stripe, shard), ..stripe.chunk(shard) };
            if member.rack.verify(member.at, chunk).wait().is_ok() {
                segment.with(stripe, |known| known.set_present(NodeSet::single(shard)));
            }
        }
    }

    /// Seals the shard files of a closed segment that are whole and not sealed yet.
    pub fn seal(&self, segment: &Segment) {
        let due = |roster: &Roster| -> Option<(NodeSet, u64)> {
            let state = segment.state.lock();
            let length = state.stripes.last().filter(|_| state.closed)?.stripe.file_end();
            let is_known = |(shard, member): &(usize, &Member)| {
                member.takes_changes()
                    && state.checked[*shard] == member.generation
                    && state.surplus[*shard] == 0
            };
            let known: NodeSet =
                segment.members(roster).filter(is_known).map(|(shard, _)| shard).collect();
            let shards = state
                .stripes
                .iter()
                .fold(known - state.sealed, |shards, known| shards - known.missing);
            (!shards.is_empty()).then_some((shards, length))
        };
        let Some(epoch) = self.pool.epoch().filter(|_| due(&self.pool.roster()).is_some()) else {
            return;
        };
        let _alone = segment.gate.write();
        // A file that was deleted, and begun again by a later write, has gaps.
        self.pool.notice_losses();
        let roster = self.pool.roster();
        let Some((shards, length)) = due(&roster) else { return };
        let trims = !segment.state.lock().keeps_surplus;
        let sealing = Sealing { shard: segment.shard_name(), length, trims };
        let members = segment.members(&roster).filter(|(shard, _)| shards.contains(*shard));
        let calls =
            members.map(|(_, member)| (member, member.rack.seal(member.at, epoch, sealing)));
        for (shard, answer) in shards.iter().zip(self.pool.gather(calls.collect())) {
            match answer {
                Ok(()) => segment.state.lock().sealed.insert(shard),
                Err(RackError::Missing) => segment.state.lock().checked[shard] = UNCHECKED,
                Err(error) => self.pool.report_write(segment.nodes[shard], &error),
            }
        }
    }

    /// Whether some stripe is known to have wrong parity, or a column that has lost too many
    /// chunks for good. What can still be read of it lacks redundancy until it is moved.
    pub fn is_beyond_repair(&self, id: SegmentId) -> bool {
        let Some(segment) = self.segments.lock().get(&id).cloned() else { return false };
        let state = segment.state.lock();
        state.stripes.iter().any(|known| {
            !known.wrong_parity.is_empty()
                || known.most_lacking(NodeSet::default()) > segment.shape().parity()
        })
    }

    /// What is known of each stripe of a segment.
    pub fn health(&self, segment: &Segment) -> Vec<StripeHealth> {
        let roster = self.pool.roster();
        let (down, writable) =
            (segment.down(&roster), segment.shards(&roster, Member::takes_shards));
        let (gone, state) = (down - segment.slow(&roster), segment.state.lock());
        let stripes = state.stripes.iter().map(|known| {
            let (lacking, shape) = (known.unusable() | down, segment.shape());
            let margin = shape.parity() as isize - known.most_lacking(down) as isize;
            let is_lost = |&shard: &usize| {
                shard < shape.data_nodes() && known.most_lacking(gone) > shape.parity()
            };
            let lost = (known.unusable() | gone).iter().filter(is_lost);
            let mendable = known.mendable(down, shape.parity()) & writable;
            StripeHealth {
                stripe: known.stripe,
                lost: lost.flat_map(|shard| known.lost(shard, gone, shape.parity())).collect(),
                lacking: lacking.iter().map(|shard| segment.nodes[shard]).collect(),
                wrong_parity: known.wrong_parity,
                mendable_bytes: (mendable.len() * known.stripe.payload_bytes()) as u64,
                needed: shape.data_nodes(),
                margin,
            }
        });
        stripes.collect()
    }
}

fn suspects_on<'a>(node: NodeId, batch: &[(&'a Segment, NodeSet)]) -> Vec<Suspect<'a>> {
    let suspect = |&(segment, stale): &(&'a Segment, NodeSet)| {
        let shard = stale.iter().find(|&shard| segment.nodes[shard] == node)?;
        let stripes = segment.state.lock().stripes.iter().map(|known| known.stripe).collect();
        Some(Suspect { segment, shard, stripes })
    };
    batch.iter().filter_map(suspect).collect()
}
