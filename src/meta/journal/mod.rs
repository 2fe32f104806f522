//! The default engine: the map in memory, and a journal of its changes on a stripe's worth of nodes.
//!
//! Transactions change memory only. A commit writes out the keys that have changed since the
//! last one, so a crash returns the map to some commit, and never to a state in between.

mod backup;
mod commit;
mod copy;
mod election;
mod fence;
mod frame;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod handover;
mod keepers;
mod page;
mod records;
mod table;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

pub(super) use backup::check_backup;
use commit::{Log, Rewrite};
use copy::Checker;
use election::Ballot;
pub(crate) use keepers::KeeperSet;
use keepers::Keepers;
pub(super) use table::{Builder, Table};

use super::{Engine, Map, MetaError, MetaResult};
use crate::pool::{Backoff, Member, Pool};
use crate::rack::{Epoch, NodeId};
use crate::store::{Flush, Store, StoreError};

/// A writer that leaves more keys than this uncommitted commits them itself.
const MAX_CHANGED_KEYS: usize = 500_000;
/// Commits check the copies' lengths themselves, so one that takes long need not be waited for.
const CHECK_PATIENCE: Duration = Duration::from_secs(3);

pub(crate) struct Journal {
    store: Arc<Store>,
    table: RwLock<Table>,
    /// Held through each commit, so that those who wait for it share the next.
    log: Mutex<Log>,
    copies: Mutex<Copies>,
    /// The generation at which each other node was found without a copy. It is held while copies
    /// move or are emptied, so that no newcomer's is.
    cleared: Mutex<ByNode<u64>>,
    failure: Mutex<Failure>,
}

/// What the log last said of its copies, for those who must not wait for a commit.
#[derive(Default)]
struct Copies {
    keepers: Keepers,
    /// The nodes with a current copy.
    holders: Vec<NodeId>,
}

/// Why the last commit failed. Until one succeeds, no transaction is accepted.
#[derive(Default)]
struct Failure {
    error: Option<MetaError>,
    backoff: Backoff,
}

impl Journal {
    /// Writes a journal of `records` over any that the nodes have. Its epoch is later than `after`.
    pub(super) fn replace(store: Arc<Store>, records: Table, after: Epoch) -> MetaResult<Self> {
        let (pool, roster) = (&*store.pool, store.pool.roster());
        // Where the old copies lie, they are overwritten, and can vote until then.
        let old: Vec<_> = election::on_each(roster.readable(), copy::reach);
        let has_copy = |node| old.iter().any(|(one, reach)| one.id() == node && reach.is_ok());
        let mut log = Log::default();
        log.keepers = Keepers(vec![KeeperSet::choose(pool, has_copy, Duration::ZERO)]);
        log.begin_epoch(pool, election::take_epoch(pool, &log.keepers, after)?);
        let journal = Self::new(Arc::clone(&store), records, log);
        journal.commit(Flush::Quick)?;
        journal.clear_other_copies(&mut ByNode::new());
        Ok(journal)
    }

    /// The records of the journal on the nodes. It changes nothing.
    pub(super) fn read(pool: &Pool) -> MetaResult<Table> {
        Ok(election::elect(pool, &pool.roster())?.table)
    }

    /// Loads the journal and, if `admit` passes it, takes the pool over. Without a write quorum it
    /// can be read, and is written once there is one.
    pub(super) fn open(
        store: Arc<Store>,
        admit: &dyn Fn(&dyn Map) -> MetaResult<()>,
    ) -> MetaResult<Self> {
        let pool = &*store.pool;
        let load = || {
            let elected = election::elect(pool, &pool.roster())?;
            admit(&elected.table).map(|()| elected)
        };
        let (mut elected, mut epoch) = (load()?, None);
        if pool.options.write {
            pool.refresh_now();
            let bid = || election::take_epoch(pool, &elected.keepers, elected.head.epoch);
            epoch = pool.with_every_node(bid).ok();
        }
        // Only now is any other mount fenced, and it may have committed since the first reading.
        let (roster, keepers) = (pool.roster(), elected.keepers.clone());
        let ballot = Ballot { pool, roster: &roster, keepers: &keepers };
        let votes = ballot.votes()?;
        if epoch.is_some() && votes[ballot.winner(&votes)].1.head != elected.head {
            drop(elected);
            pool.survey();
            elected = load()?;
            // It has fenced nobody if the journal has moved meanwhile.
            epoch.take_if(|_| elected.keepers != keepers);
        }
        let mut log = Log::loaded(elected.head, elected.keepers, &votes);
        pool.usage.set_snapshot_bytes(elected.table.live_bytes());
        pool.usage.set_journal_bytes(log.length());
        if let Some(epoch) = epoch {
            log.begin_epoch(pool, epoch);
        }
        Ok(Self::new(Arc::clone(&store), elected.table, log))
    }

    fn new(store: Arc<Store>, table: Table, log: Log) -> Self {
        let (table, (copies, cleared, failure)) = (RwLock::new(table), Default::default());
        let journal = Self { store, table, log: Mutex::new(log), copies, cleared, failure };
        let log = journal.log.lock();
        if journal.pool().options.write {
            journal.record_keepers(&log.keepers);
            // It goes with the first commit, and nothing is lost if there is none.
            let mut table = journal.table.write();
            table.durable_transactions = table.transactions;
        }
        journal.publish(&log);
        drop(log);
        journal
    }

    fn publish(&self, log: &Log) {
        *self.copies.lock() = Copies { keepers: log.keepers.clone(), holders: log.holders() };
    }

    /// Returns how many keys have changed since the last commit.
    fn apply(&self, work: &mut dyn FnMut(&mut dyn Map) -> bool) -> usize {
        let mut table = self.table.write();
        let keys = table.transact(work);
        table.transactions += u64::from(!keys.is_empty());
        table.changed.extend(keys);
        self.pool().usage.set_snapshot_bytes(table.live_bytes());
        table.changed.len()
    }

    fn pool(&self) -> &Pool {
        &self.store.pool
    }

    fn commit_with(&self, flush: Flush, rewrite: Rewrite) -> MetaResult<()> {
        if !self.pool().options.write {
            return Ok(());
        }
        let wanted = self.changes();
        let mut log = self.log.lock();
        let is_routine = flush == Flush::Quick && rewrite == Rewrite::WhenMostlyDead;
        if is_routine && self.table.read().durable_transactions >= wanted && !self.has_upkeep(&log)
        {
            return Ok(());
        }
        self.commit_log(&mut log, flush, rewrite)
    }

    fn commit_log(&self, log: &mut Log, flush: Flush, rewrite: Rewrite) -> MetaResult<()> {
        let result = self.pool().with_every_node(|| {
            self.write_commit(log, flush, rewrite).or_else(|_| {
                // Nodes that were away, or have just been wiped, may be usable again.
                self.pool().refresh_now();
                self.write_commit(log, flush, rewrite)
            })
        });
        self.publish(log);
        let mut failure = self.failure.lock();
        if result.is_err() {
            failure.backoff.fail(self.pool().options.settle / 4);
        }
        failure.error = result.clone().err();
        result
    }

    fn has_upkeep(&self, log: &Log) -> bool {
        self.failure.lock().error.is_some() || log.has_upkeep(&self.pool().roster())
    }

    fn writability(&self) -> MetaResult<()> {
        self.failure.lock().error.clone().map_or(Ok(()), Err)?;
        let pool = self.pool();
        pool.with_every_node(|| {
            self.copies.lock().keepers.check_quorum(pool, Member::takes_changes)
        })?;
        // A mount that began without a quorum gets its epoch from a commit.
        Ok(pool.epoch().map(drop).ok_or(StoreError::ReadOnly)?)
    }

    /// Looks at the copies, unless a commit keeps them for longer than `patience`.
    fn check(&self, all: bool, patience: Duration) {
        if let Some(mut log) = self.log.try_lock_for(patience) {
            log.check(&self.pool().roster(), all);
            self.publish(&log);
        }
    }
}

impl Engine for Journal {
    fn view(&self, work: &mut dyn FnMut(&dyn Map)) -> MetaResult<()> {
        work(&*self.table.read());
        Ok(())
    }

    fn transact(&self, work: &mut dyn FnMut(&mut dyn Map) -> bool) -> MetaResult<()> {
        self.check_writable()?;
        if self.apply(work) > MAX_CHANGED_KEYS {
            // The transaction stands either way, and the next one hears of a failure.
            self.commit(Flush::Quick).ok();
        }
        Ok(())
    }

    fn commit(&self, flush: Flush) -> MetaResult<()> {
        self.commit_with(flush, Rewrite::WhenMostlyDead)
    }

    fn check_writable(&self) -> MetaResult<()> {
        if !self.pool().options.write {
            return Err(StoreError::ReadOnly.into());
        }
        self.writability().or_else(|error| {
            if !self.failure.lock().backoff.is_over() {
                return Err(error);
            }
            // Writing resumes as soon as it can, without waiting for the next survey.
            self.failure.lock().backoff.fail(self.pool().options.settle / 4);
            self.pool().refresh_now();
            self.commit(Flush::Quick)?;
            self.writability()
        })
    }

    fn needs_commit(&self) -> bool {
        self.failure.lock().backoff.is_over()
            && self.log.try_lock().is_some_and(|log| self.has_upkeep(&log))
    }

    fn is_durable(&self) -> bool {
        let table = self.table.read();
        table.durable_transactions >= table.transactions
    }

    fn changes(&self) -> u64 {
        self.table.read().transactions
    }

    fn tidy(&self) -> MetaResult<()> {
        self.commit_with(Flush::Stripe, Rewrite::WhenPartlyDead)
    }

    fn erase_dead_records(&self) -> MetaResult<()> {
        self.commit_with(Flush::Quick, Rewrite::Now)
    }

    fn check_copies(&self) {
        self.check(true, CHECK_PATIENCE);
    }

    fn lacking_nodes(&self) -> Vec<NodeId> {
        if !self.pool().options.write {
            // Otherwise the commits see to it.
            self.check(false, Duration::ZERO);
        }
        let (roster, Copies { keepers, holders }) = (self.pool().roster(), &*self.copies.lock());
        let has_it = |&node: &NodeId| {
            holders.contains(&node) && roster.get(node).is_some_and(Member::is_readable)
        };
        keepers.nodes().into_iter().filter(|node| !has_it(node)).collect()
    }

    fn keepers(&self) -> Vec<KeeperSet> {
        self.copies.lock().keepers.0.clone()
    }

    fn settle_copies(&self, patience: Duration, clears: bool) -> MetaResult<()> {
        self.check_writable()?;
        let cleared = &mut self.cleared.lock();
        self.hand_over(patience, cleared)?;
        if clears {
            self.clear_other_copies(cleared);
        }
        Ok(())
    }

    fn verify(&self) -> Vec<NodeId> {
        let roster = self.pool().roster();
        let (mut damaged, mut checker) = (Vec::new(), Checker::default());
        let end = |log: &Log, member: &Member| {
            log.copies.get(&member.id()).map(|copy| (log.head, copy.length))
        };
        // All are checked up to the same commit, so that equal copies are seen to be equal.
        let log = self.log.lock();
        let ends: Vec<_> = roster.readable().map(|member| (member, end(&log, member))).collect();
        drop(log);
        for (member, expected) in ends {
            let mut check = |expected: Option<_>| {
                expected.is_none_or(|(head, length)| checker.passes(member, head, length))
            };
            // Commits go on during the first reading. A rewrite would spoil it, so a second one,
            // with commits held off, has the last word.
            if !check(expected) {
                let mut log = self.log.lock();
                if !check(end(&log, member)) {
                    log::warn!("the journal on {} is damaged", member.id());
                    log.copies.remove(&member.id());
                    self.publish(&log);
                    damaged.push(member.id());
                }
            }
        }
        damaged
    }

    fn finish_opening(&self) {
        // A mount reads only one copy whole.
        self.verify();
    }

    fn cache_time(&self) -> Duration {
        // Every change comes through this mount's kernel, so its cache is never stale.
        Duration::from_hours(1)
    }
}

type ByNode<T> = BTreeMap<NodeId, T>;
