//! Moving the journal to other nodes, in steps that each leave it safe if the next never comes.
//!
//! 1. The newcomers get copies, and count for nothing.
//! 2. A commit names both sets. From that one on, commits and mounts need a quorum of each.
//! 3. Another, under both quorums still, names the new set alone.
//! 4. The other copies are emptied.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;

use super::commit::{Log, Rewrite};
use super::keepers::{KeeperSet, Keepers};
use super::{ByNode, Journal, election};
use crate::meta::MetaResult;
use crate::pool::Member;
use crate::rack::{JournalWrite, RackError};
use crate::store::{Flush, check_quorum};

impl Journal {
    pub(super) fn hand_over(
        &self,
        patience: Duration,
        cleared: &mut ByNode<u64>,
    ) -> MetaResult<()> {
        let choose = |old: &Keepers| KeeperSet::choose(self.pool(), |node| old.has(node), patience);
        let keepers = self.copies.lock().keepers.clone();
        if keepers.0 == [choose(&keepers)] {
            return Ok(());
        }
        let log = &mut *self.log.lock();
        cleared.clear();
        if log.keepers.0.len() > 1 {
            self.leave_old_set(log)?;
        }
        let new = choose(&log.keepers);
        if log.keepers.0.contains(&new) || new.nodes.len() != new.shape.nodes() {
            return Ok(());
        }
        let newcomers = &new.nodes - &log.keepers.nodes();
        let check_all = |works: &dyn Fn(&Member) -> bool| {
            check_quorum(
                self.pool(),
                newcomers.len(),
                &Vec::from_iter(newcomers.iter().copied()),
                works,
            )
        };
        // Otherwise the others would be sent their copies again and again.
        check_all(&|one| log.may_replace(one))?;
        log.newcomers = newcomers.clone();
        let seeded = self.commit_log(log, Flush::Quick, Rewrite::WhenMostlyDead);
        log.newcomers.clear();
        seeded?;
        check_all(&|one| log.copies.contains_key(&one.id()))?;
        // From the next step there is no way back, so it is taken only while the new set can write.
        Keepers(vec![new.clone()])
            .check_quorum(self.pool(), |one| log.copies.contains_key(&one.id()))?;
        log.keepers.0.push(new);
        self.leave_old_set(log)
    }

    /// Steps 2 and 3. If the second fails, its record is committed later, under both quorums.
    fn leave_old_set(&self, log: &mut Log) -> MetaResult<()> {
        let new = Keepers(log.keepers.0[1..].to_vec());
        if Keepers::recorded(&*self.table.read(), self.pool())? != new {
            self.record_keepers(&log.keepers);
            self.commit_log(log, Flush::Quick, Rewrite::WhenMostlyDead)?;
        }
        self.record_keepers(&new);
        self.commit_log(log, Flush::Quick, Rewrite::WhenMostlyDead)?;
        let names =
            |nodes: BTreeSet<_>| Vec::from_iter(nodes.iter().map(ToString::to_string)).join(", ");
        let (before, after) = (log.keepers.0[0].nodes.clone(), new.nodes());
        if before != after {
            let (left, come) = (names(&before - &after), names(&after - &before));
            log::info!("the journal has left [{left}] and come to [{come}]");
        }
        log.copies.retain(|node, _| after.contains(node));
        log.keepers = new;
        self.publish(log);
        Ok(())
    }

    pub(super) fn record_keepers(&self, keepers: &Keepers) {
        self.apply(&mut |map| {
            keepers.record(map);
            true
        });
    }

    /// Step 4, also for nodes that were away at the time. An empty copy has no vote.
    pub(super) fn clear_other_copies(&self, cleared: &mut ByNode<u64>) {
        let (pool, roster) = (self.pool(), self.pool().roster());
        let durable = self.log.try_lock().filter(|log| log.is_durable);
        let keepers = durable.map(|log| log.keepers.clone());
        let Some((keepers, epoch)) = keepers.zip(pool.epoch()) else { return };
        let is_due = |one: &&Member| {
            !keepers.has(one.id())
                && one.takes_changes()
                && cleared.get(&one.id()) != Some(&one.generation)
        };
        let clear = |Member { rack, at, .. }: &Member| match rack.read_journal(*at, 0, 0).wait() {
            Ok(copy) if copy.file_length > 0 => {
                let nothing =
                    JournalWrite { staged: true, offset: 0, bytes: Bytes::new(), finish: true };
                rack.write_journal(*at, epoch, nothing).wait()
            }
            Ok(_) | Err(RackError::Missing) => Ok(()),
            Err(error) => Err(error),
        };
        for (member, result) in election::on_each(roster.members.iter().filter(is_due), clear) {
            match result {
                Ok(()) => drop(cleared.insert(member.id(), member.generation)),
                Err(error) => pool.report_write(member.id(), &error),
            }
        }
    }
}
