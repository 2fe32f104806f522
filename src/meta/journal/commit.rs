//! Writing a commit to every copy of the journal.
//!
//! A copy that is current gets the commit appended. Any other, and one that is mostly dead
//! records, is replaced: a snapshot is staged beside it, the commit is added to that, and the
//! two change places. So one mechanism refills, catches up, repairs and compacts.

use std::collections::BTreeSet;
use std::thread::sleep;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::election::{self, Votes};
use super::frame::{Frame, Head, Payloads};
use super::keepers::Keepers;
use super::table::Keys;
use super::{ByNode, Journal, copy};
use crate::meta::{MetaError, MetaResult};
use crate::pool::{Backoff, Kinship, Member, Pool, Roster};
use crate::rack::{Epoch, JournalWrite, NodeId, Promise};
use crate::store::Flush;

/// Below this, dead records are not worth even an idle pool's writing.
const SMALLEST_GAIN_BYTES: u64 = 16 << 10;
/// Commits wait for snapshots, so those of a large map are spread over several.
const REWRITE_BYTES_PER_COMMIT: u64 = 256 << 20;
/// A node that writes a snapshot at this rate is not late, beside others that only append.
const SLOW_BYTES_PER_SECOND: f64 = 20e6;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Rewrite {
    WhenMostlyDead,
    WhenPartlyDead,
    /// Every copy, in this one commit.
    Now,
}

/// The state of the copies.
#[derive(Default)]
pub(super) struct Log {
    /// The last commit that was sent, whether or not a quorum took it.
    pub head: Head,
    /// The copies that end with `head`.
    pub copies: ByNode<Current>,
    /// Whose quorums a commit needs.
    pub keepers: Keepers,
    /// Nodes that are given copies before they become keepers.
    pub newcomers: BTreeSet<NodeId>,
    /// Whether a quorum has `head`.
    pub is_durable: bool,
    promise: Option<Promise>,
    /// The generation at which each node made the promise. A later one may have lost it.
    promised: ByNode<u64>,
    /// Spaces out attempts to replace a copy, for as long as its node stays at this generation.
    backoff: ByNode<(u64, Backoff)>,
    unfinished_rewrite: Option<Rewrite>,
    is_superseded: bool,
}

pub(super) struct Current {
    pub length: u64,
    generation: u64,
}

/// A file that frames are being added to.
struct Target<'a> {
    member: &'a Member,
    staged: bool,
    length: u64,
}

impl Log {
    pub fn loaded(head: Head, keepers: Keepers, votes: &Votes<'_>) -> Self {
        let current = votes.iter().filter(|(_, reach)| reach.head == head);
        let copies = current.filter_map(|(member, reach)| {
            Some((
                member.id(),
                Current { length: reach.clean_length?, generation: member.generation },
            ))
        });
        Self { head, keepers, copies: copies.collect(), ..Self::default() }
    }

    pub fn begin_epoch(&mut self, pool: &Pool, (promise, nodes): (Promise, Vec<NodeId>)) {
        let roster = pool.roster();
        let promised =
            nodes.into_iter().filter_map(|node| Some((node, roster.get(node)?.generation)));
        (self.promise, self.promised, self.is_durable) = (Some(promise), promised.collect(), false);
        pool.set_epoch(Some(promise.epoch));
    }

    pub fn length(&self) -> u64 {
        self.copies.values().map(|copy| copy.length).max().unwrap_or(0)
    }

    pub fn holders(&self) -> Vec<NodeId> {
        self.copies.keys().copied().collect()
    }

    /// Whether a commit has work to do even without changes.
    pub fn has_upkeep(&self, roster: &Roster) -> bool {
        let is_current = |member: &Member| {
            self.copies.get(&member.id()).is_some_and(|copy| copy.generation == member.generation)
        };
        !self.is_durable
            || self.unfinished_rewrite.is_some()
            || self.is_outbid(roster)
            || roster.members.iter().any(|member| self.may_give_copy(member) && !is_current(member))
    }

    /// Forgets the copies that are no longer as we left them. Without `all`, it looks only at
    /// those whose nodes have changed.
    pub fn check(&mut self, roster: &Roster, all: bool) {
        let is_suspect = |member: &&Member| {
            self.copies
                .get(&member.id())
                .is_some_and(|copy| all || copy.generation != member.generation)
        };
        for (member, reach) in election::on_each(roster.readable().filter(is_suspect), copy::reach)
        {
            let length = reach
                .ok()
                .filter(|reach| reach.head == self.head)
                .and_then(|reach| reach.clean_length);
            match self.copies.get_mut(&member.id()).filter(|copy| Some(copy.length) == length) {
                Some(copy) => copy.generation = member.generation,
                None => drop(self.copies.remove(&member.id())),
            }
        }
    }

    /// The nodes without a current copy, and as many of those with a long one as one commit can
    /// afford. The next commits do the rest.
    fn due_for_replacement<'a>(
        &mut self,
        pool: &Pool,
        roster: &'a Roster,
        live_bytes: u64,
        rewrite: Rewrite,
    ) -> Vec<&'a Member> {
        let rewrite = rewrite.max(self.unfinished_rewrite.unwrap_or(rewrite));
        let longest = |member: &Member| match rewrite {
            Rewrite::WhenMostlyDead => pool.room.longest_journal(member),
            Rewrite::WhenPartlyDead => live_bytes + live_bytes / 8 + SMALLEST_GAIN_BYTES,
            Rewrite::Now => 0,
        };
        let length = |member: &Member| self.copies.get(&member.id()).map(|copy| copy.length);
        let candidates = || roster.members.iter().filter(|member| self.may_give_copy(member));
        let mut long = candidates().filter(|member| length(member) > Some(longest(member)));
        let affordable = match rewrite {
            Rewrite::Now => usize::MAX,
            _ => (REWRITE_BYTES_PER_COMMIT / live_bytes.max(1)).max(1) as usize,
        };
        let lacking = candidates().filter(|member| length(member).is_none());
        let due = lacking.chain(long.by_ref().take(affordable)).collect();
        self.unfinished_rewrite = long.next().map(|_| rewrite);
        due
    }

    fn is_meant_for(&self, node: NodeId) -> bool {
        self.keepers.has(node) || self.newcomers.contains(&node)
    }

    fn may_give_copy(&self, member: &Member) -> bool {
        self.is_meant_for(member.id()) && self.may_replace(member)
    }

    pub fn may_replace(&self, member: &Member) -> bool {
        member.takes_changes()
            && member.unsettled.is_none()
            && self.backoff.get(&member.id()).is_none_or(|(generation, backoff)| {
                *generation != member.generation || backoff.is_over()
            })
    }

    fn back_off(&mut self, pool: &Pool, member: &Member) {
        let (generation, backoff) = self.backoff.entry(member.id()).or_default();
        *generation = member.generation;
        backoff.fail(pool.options.settle);
    }

    fn is_outbid(&self, roster: &Roster) -> bool {
        let mut kin = roster.readable().filter(|member| member.kinship != Kinship::Doubted);
        self.promise.is_none_or(|promise| kin.any(|member| member.promised > promise.epoch))
    }

    /// Makes sure of an epoch, and that every node that may have forgotten it hears of it again.
    fn secure_epoch(&mut self, pool: &Pool) -> MetaResult<Promise> {
        let promise = match self.promise {
            Some(promise) if !self.is_outbid(&pool.roster()) => promise,
            _ => self.bid_again(pool)?,
        };
        let roster = pool.roster();
        let is_unsure = |member: &&Member| {
            self.may_replace(member) && self.promised.get(&member.id()) != Some(&member.generation)
        };
        let unsure: Vec<&Member> = roster.members.iter().filter(is_unsure).collect();
        let promised = election::ask_promise(pool, unsure.iter().copied(), promise);
        for member in unsure {
            if promised.contains(&member.id()) {
                self.promised.insert(member.id(), member.generation);
            } else {
                self.back_off(pool, member);
                // If it has promised this epoch to a rival that lost, only a later one wins it back.
                self.promise.take_if(|_| {
                    member.promised == promise.epoch && !self.promised.contains_key(&member.id())
                });
            }
        }
        Ok(promise)
    }

    /// Takes an epoch after a start without a quorum, or after a rival asked for one and failed.
    /// The check before spares a rival that succeeded; the one after is what makes this safe.
    fn bid_again(&mut self, pool: &Pool) -> MetaResult<Promise> {
        let bid = || {
            if self.is_superseded {
                return Err(MetaError::Superseded);
            }
            self.keepers.check_quorum(pool, Member::takes_changes)?;
            // A rival that is alive commits within moments, and must not be outbid before it has.
            let patience = pool.options.settle * if self.promise.is_some() { 3 } else { 0 };
            let started = Instant::now();
            election::check_newest(pool, &self.keepers, self.head)?;
            while started.elapsed() < patience {
                sleep(patience / 30);
                election::check_newest(pool, &self.keepers, self.head)?;
            }
            let won = election::take_epoch(
                pool,
                &self.keepers,
                pool.epoch().unwrap_or_default().max(self.head.epoch),
            )?;
            election::check_newest(pool, &self.keepers, self.head).map(|()| won)
        };
        let won = bid().inspect_err(|error| {
            if let MetaError::Superseded = error {
                // A mount that has never written may instead have met the unfinished commit of
                // one that crashed, which nodes that are still away can outvote.
                self.is_superseded |= pool.epoch().is_some();
                self.promise = None;
                pool.set_epoch(None);
            }
        })?;
        let promise = won.0;
        self.begin_epoch(pool, won);
        Ok(promise)
    }
}

impl Journal {
    pub(super) fn write_commit(
        &self,
        log: &mut Log,
        flush: Flush,
        rewrite: Rewrite,
    ) -> MetaResult<()> {
        let pool = self.pool();
        let Promise { epoch, claimant } = log.secure_epoch(pool)?;
        let roster = pool.roster();
        log.check(&roster, false);
        let can_take_it = |member: &Member| {
            log.may_replace(member)
                || (member.takes_changes() && log.copies.contains_key(&member.id()))
        };
        log.keepers.check_quorum(pool, can_take_it)?;

        let mut targets = self.stage_snapshot(log, &roster, epoch, rewrite);
        let (changes, transactions) = self.cut(flush)?;
        if changes.is_empty() && targets.is_empty() && log.is_durable {
            self.table.write().durable_transactions = transactions;
            return Ok(());
        }
        for member in roster.members.iter().filter(|member| member.takes_changes()) {
            if let Some(copy) =
                log.copies.get(&member.id()).filter(|_| log.is_meant_for(member.id()))
                && !targets.iter().any(|target| target.member.id() == member.id())
            {
                targets.push(Target { member, staged: false, length: copy.length });
            }
        }
        log.head = Head { epoch, sequence: log.head.sequence + 1, claimant };
        let payloads = changes.finish();
        for (part, payload) in payloads.iter().enumerate() {
            let is_last = part + 1 == payloads.len();
            let frame = Frame {
                head: log.head,
                part: part as u32,
                is_last,
                is_snapshot: false,
                payload: payload.clone(),
            };
            self.send(log, &mut targets, epoch, &frame);
        }
        // Even if too few took it, those that did are current, and the rest get it in a snapshot.
        let current = |target: &Target<'_>| Current {
            length: target.length,
            generation: target.member.generation,
        };
        log.copies = targets.iter().map(|target| (target.member.id(), current(target))).collect();
        pool.usage.set_journal_bytes(log.length());
        let quorum = log.keepers.check_quorum(pool, |member| log.copies.contains_key(&member.id()));
        log.is_durable = quorum.is_ok();
        Ok(quorum.map(|()| self.table.write().durable_transactions = transactions)?)
    }

    /// Takes the changes so far, makes the data that they name durable, and adds the store's
    /// checkpoint to them. Returns them, and how many transactions they cover.
    fn cut(&self, flush: Flush) -> MetaResult<(Payloads, u64)> {
        let mut changes = Payloads::default();
        let (keys, transactions): (Keys, u64) = {
            let mut table = self.table.write();
            let keys = std::mem::take(&mut table.changed);
            keys.iter().for_each(|key| changes.add((key, table.value(key))));
            table.at_cut = Some(Default::default());
            (keys, table.transactions)
        };
        let flushed = self.store.flush(flush, |checkpoint| {
            let recorded = self.table.write().overtake(|map| map.record(checkpoint))?;
            recorded.iter().for_each(|(key, value)| changes.add((key, value.as_deref())));
            MetaResult::Ok(())
        });
        if flushed.is_err() {
            let mut table = self.table.write();
            table.changed.extend(keys);
            table.at_cut = None;
        }
        flushed.map(|()| (changes, transactions))
    }

    /// Stages a snapshot wherever a copy is to be replaced. Transactions go on meanwhile, and
    /// whatever they change is put right by the commit that follows.
    fn stage_snapshot<'a>(
        &self,
        log: &mut Log,
        roster: &'a Roster,
        epoch: Epoch,
        rewrite: Rewrite,
    ) -> Vec<Target<'a>> {
        let live_bytes = self.table.read().live_bytes();
        let due = log.due_for_replacement(self.pool(), roster, live_bytes, rewrite);
        let mut targets: Vec<_> =
            due.into_iter().map(|member| Target { member, staged: true, length: 0 }).collect();
        let (mut after, mut part, mut is_last) = (Vec::new(), 0, false);
        while !is_last && !targets.is_empty() {
            let payload;
            (payload, is_last) = self.snapshot_part(&mut after);
            let frame = Frame { head: log.head, part, is_last, is_snapshot: true, payload };
            self.send(log, &mut targets, epoch, &frame);
            part += 1;
        }
        targets
    }

    /// One payload of the records after the key `after`, which it moves on; and whether that was all.
    fn snapshot_part(&self, after: &mut Vec<u8>) -> (Bytes, bool) {
        let (table, mut records) = (self.table.read(), Payloads::default());
        let filled_by = table.pairs_after(after).find(|&(key, value)| {
            // The commit that follows has those, and a full disk has no room for them twice.
            if !table.changed.contains(key) {
                records.add((key, Some(value)));
            }
            records.is_full()
        });
        let is_last = filled_by.map(|(key, _)| key.to_vec()).map(|key| *after = key).is_none();
        (records.finish().swap_remove(0), is_last)
    }

    /// Adds a frame to every target at once, and drops those that fail.
    fn send(&self, log: &mut Log, targets: &mut Vec<Target<'_>>, epoch: Epoch, frame: &Frame) {
        let (pool, bytes) = (self.pool(), frame.encode(self.pool().id));
        let calls = targets.iter().map(|&Target { member, staged, length }| {
            let finish = frame.ends_commit();
            let write = JournalWrite { staged, offset: length, bytes: bytes.clone(), finish };
            let unsynced_bytes = if staged { length + bytes.len() as u64 } else { 0 };
            let allowance = Duration::from_secs_f64(unsynced_bytes as f64 / SLOW_BYTES_PER_SECOND);
            (member, member.rack.write_journal(member.at, epoch, write).allowing(allowance))
        });
        let mut answers = pool.gather_timed_writes(calls.collect()).into_iter();
        targets.retain_mut(|target| {
            target.length += bytes.len() as u64;
            let Some(Err(error)) = answers.next() else { return true };
            let node = target.member.id();
            log::warn!("cannot write the journal on {node}: {error}");
            pool.report_write(node, &error);
            if target.staged {
                log.back_off(pool, target.member);
            }
            false
        });
    }
}
