//! The seals at the ends of shard files, and the digests in them.

use bytes::Bytes;

use super::segment::UNCHECKED;
use super::{Segment, Store};
use crate::code::NodeSet;
use crate::pool::{Member, Roster};
use crate::rack::{Durability, RackError, Sealing, crc32c};

impl Store {
    /// Seals the shard files of a closed segment that are whole and not sealed yet.
    pub fn seal(&self, segment: &Segment) {
        self.seal_with(segment, Durability::Now);
    }

    pub(super) fn seal_with(&self, segment: &Segment, durability: Durability) {
        let due = |roster: &Roster| -> Option<(NodeSet, u64)> {
            let state = segment.state.lock();
            let length = state.stripes.last().filter(|_| state.closed)?.stripe.file_end();
            let is_known = |(shard, member): &(usize, &Member)| {
                member.takes_changes()
                    && state.checked[*shard] == member.generation
                    && state.surplus[*shard].unwrap_or(0) == 0
            };
            let known: NodeSet =
                segment.members(roster).filter(is_known).map(|(shard, _)| shard).collect();
            let shards = state.stripes.iter().fold(known - state.sealed, |shards, known| {
                shards - known.missing - known.unsynced
            });
            (!shards.is_empty()).then_some((shards, length))
        };
        let Some(epoch) = self.pool.epoch().filter(|_| due(&self.pool.roster()).is_some()) else {
            return;
        };
        if !self.fetch_digests(segment) {
            return;
        }
        let _alone = segment.gate.write();
        // A file that was deleted, and begun again by a later write, has gaps.
        self.pool.notice_losses();
        let roster = self.pool.roster();
        let Some((shards, length)) = due(&roster) else { return };
        let state = segment.state.lock();
        let has_digests = !segment.place_of_digests(&state).is_empty();
        let digests = if has_digests { state.listed_digests() } else { Bytes::new() };
        let trims = !state.keeps_surplus;
        drop(state);
        let sealing = |shard| Sealing {
            shard: segment.shard_name(shard),
            length,
            digests: digests.clone(),
            trims,
            durability,
        };
        let members = segment.members(&roster).filter(|(shard, _)| shards.contains(*shard));
        let calls = members
            .map(|(shard, member)| (member, member.rack.seal(member.at, epoch, sealing(shard))));
        for (shard, answer) in shards.iter().zip(self.pool.gather(calls.collect())) {
            match answer {
                Ok(()) => segment.state.lock().sealed.insert(shard),
                Err(RackError::Missing) => segment.state.lock().checked[shard] = UNCHECKED,
                Err(error) => self.pool.report_write(segment.node(shard), &error),
            }
        }
    }

    /// Makes sure that the view has the segment's digests, if any node in reach can give them.
    pub(super) fn fetch_digests(&self, segment: &Segment) -> bool {
        let state = segment.state.lock();
        let Some(checksum) = state.digests_to_fetch else { return true };
        let (place, roster) = (segment.place_of_digests(&state), self.pool.roster());
        drop(state);
        let mut have_all_answered = segment.down(&roster).is_empty();
        for (shard, member) in segment.members(&roster).filter(|(_, member)| member.is_readable()) {
            match member.rack.read_seal(member.at, segment.shard_name(shard), place.clone()).wait()
            {
                Ok(listed) if crc32c(&listed) == checksum => {
                    segment.state.lock().set_digests(&listed);
                    return true;
                }
                Ok(_) | Err(RackError::Missing) => {}
                Err(error) => {
                    have_all_answered = false;
                    self.pool.report_read(member.id(), &error);
                }
            }
        }
        segment.state.lock().are_digests_lost = have_all_answered;
        if have_all_answered {
            segment.set_marred();
        }
        false
    }

    /// Reads a segment's seals from the disks, and writes those again that are wrong. Returns
    /// whether every shard was found with a sound one.
    pub fn verify_seals(&self, segment: &Segment) -> bool {
        if !self.fetch_digests(segment) {
            return false;
        }
        let (roster, state) = (self.pool.roster(), segment.state.lock());
        let (place, expected) = (segment.place_of_digests(&state), state.listed_digests());
        let shards = state.sealed - segment.down(&roster);
        drop(state);
        let asked = segment.members(&roster).filter(|(shard, _)| shards.contains(*shard));
        let calls = asked.filter(|_| !place.is_empty()).map(|(shard, member)| {
            (member, member.rack.read_seal(member.at, segment.shard_name(shard), place.clone()))
        });
        let mut sound = 0;
        for (shard, answer) in shards.iter().zip(self.pool.gather(calls.collect())) {
            match answer {
                Ok(listed) if listed == expected => sound += 1,
                Err(error) if error.is_silence() => {
                    self.pool.report_read(segment.node(shard), &error)
                }
                _ => segment.state.lock().sealed.remove(shard),
            }
        }
        self.seal(segment);
        sound == segment.shape().nodes()
    }
}
