//! The engine for many mounts: the map in a PostgreSQL table.
//!
//! Transactions are optimistic. The work runs here, and one call has the server check what it
//! read and apply what it wrote, so a mount that stalls holds up nobody. Each is durable when it
//! returns, so none may name data that has not been flushed.

mod attempt;
mod connect;
pub(super) mod custody;
mod database;
mod duties;
mod failure;
mod lease;
mod query;
mod receipts;

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;

use attempt::{Attempt, Cache, Heard, Trust};
pub(crate) use connect::locate_database;
use database::{Database, Session};
use duties::Duties;
use failure::Failure;
pub(crate) use lease::Lease;
use query::{Answer, Outcome, Query, Read, Ticket, Writes};

use super::ancestry::{FIRST_DATABASE, Relation};
use super::engine::write;
use super::journal::check_backup;
use super::{Duty, Engine, Map, MetaError, MetaResult};
use crate::pool::{DatabaseUrl, Pool};
use crate::rack::{Epoch, NodeId, SegmentId};
use crate::store::{Flush, Store, StoreError, check_not_left_behind};

const CONNECTIONS: usize = 8;
const CACHED_KEYS: NonZeroUsize = NonZeroUsize::new(1 << 16).unwrap();
/// After this many runs, a view takes a snapshot and a transaction starts to pause between runs.
const EAGER_RUNS: u32 = 3;

pub(crate) struct Postgres {
    store: Arc<Store>,
    database: Database,
    lease: Arc<Lease>,
    duties: Duties,
    cache: Cache,
    lanes: Mutex<Lanes>,
    /// The lanes whose last commit was given up on, and may yet arrive.
    in_doubt: Mutex<Vec<i32>>,
}

#[derive(Default)]
struct Lanes {
    free: Vec<i32>,
    count: i32,
    last_serial: i64,
}

fn pool_key(pool: &Pool) -> i64 {
    pool.id.0.cast_signed()
}

impl Postgres {
    pub fn open(store: Arc<Store>, url: &DatabaseUrl) -> MetaResult<Self> {
        let database = Database::new(url, CONNECTIONS, store.pool.config().metadata_timeout())?;
        let lease = Arc::new(Lease::take(&store.pool, &database)?);
        let cache = Mutex::new(LruCache::new(CACHED_KEYS));
        Ok(Self {
            store,
            database,
            lease,
            duties: Duties::default(),
            cache,
            lanes: Mutex::default(),
            in_doubt: Mutex::default(),
        })
    }

    /// Runs `work` once. Fails with [`MetaError::Conflict`] if it is to be run again.
    fn run(
        &self,
        heard: &mut Heard,
        trust: Trust,
        work: &mut dyn FnMut(&mut dyn Map) -> bool,
    ) -> MetaResult<()> {
        let pool = pool_key(&self.store.pool);
        let mut fetch =
            |queries: &[Query]| self.call(|session| query::read(session, pool, queries));
        let mut attempt = Attempt::new(&mut fetch, &self.cache, heard, trust);
        let keep = work(&mut attempt);
        let Some((reads, writes)) = attempt.finish(keep)? else { return Ok(()) };
        self.settle_doubts()?;
        let lane = self.lanes.lock().take();
        let outcome =
            self.send(lane, &reads, &writes).inspect_err(|_| self.in_doubt.lock().push(lane))?;
        match outcome {
            Outcome::Applied => {
                for (key, value) in &writes {
                    attempt::remember(&self.cache, key, &Answer::of(key, value.as_deref()));
                }
                Ok(())
            }
            Outcome::Conflict(answers) => {
                heard.add(&self.cache, reads.into_iter().map(|(query, _)| query).zip(answers));
                Err(MetaError::Conflict)
            }
            Outcome::NoLease => {
                self.call(|session| self.lease.audit(session)).and(Err(MetaError::LeaseEnded))
            }
        }
    }

    /// A new connection may lead to another server than the last, so it is checked before it is used.
    fn call<T>(
        &self,
        mut call: impl FnMut(&mut Session<'_>) -> Result<T, Failure>,
    ) -> MetaResult<T> {
        let answer = self.database.call(|session| {
            if session.is_new() {
                self.lease.audit(session)?;
            }
            self.lease.check_history().map_or(Ok(None), |()| call(session).map(Some))
        })?;
        self.lease.check_history()?;
        answer.ok_or(MetaError::WentBack)
    }

    /// Repeats a commit until it is answered, and then frees its lane.
    fn send(&self, lane: i32, reads: &[Read], writes: &Writes) -> MetaResult<Outcome> {
        let serial = self.lanes.lock().next_serial();
        let (epoch, receipts) = (self.lease.epoch.0.into(), self.lease.receipts());
        let after = receipts.last(epoch, lane);
        let mut ticket = Ticket { epoch, lane, serial, after, is_repeat: false };
        let outcome = self.call(|session| {
            let outcome =
                query::commit(session, pool_key(&self.store.pool), &ticket, reads, writes);
            ticket.is_repeat = true;
            outcome
        })?;
        if let Outcome::Applied = outcome {
            receipts.note(epoch, lane, serial);
        }
        self.lanes.lock().free.push(lane);
        Ok(outcome)
    }

    /// A commit that was given up on must not land after later ones. An empty one on its lane
    /// sees to that.
    fn settle_doubts(&self) -> MetaResult<()> {
        let waited = self.in_doubt.try_lock_for(self.database.patience);
        let mut lanes = waited.ok_or_else(|| self.database.refusal("it does not answer".into()))?;
        while let Some(&lane) = lanes.last() {
            self.send(lane, &[], &Writes::new())?;
            lanes.pop();
        }
        Ok(())
    }
}

/// Runs `work` on one snapshot.
fn view_snapshot(
    session: &mut Session<'_>,
    pool: i64,
    cache: &Cache,
    work: &mut dyn FnMut(&dyn Map),
) -> Result<MetaResult<()>, Failure> {
    session.begin("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")?;
    let (mut heard, mut failure) = (Heard::default(), None);
    let mut fetch = |queries: &[Query]| {
        query::read(session, pool, queries).map_err(|error| {
            failure = Some(error);
            MetaError::Conflict
        })
    };
    let attempt = Attempt::new(&mut fetch, cache, &mut heard, Trust::Snapshot);
    work(&attempt);
    let viewed = attempt.finish(false).map(drop);
    failure.map_or_else(|| session.commit(), Err).map(|()| viewed)
}

impl Lanes {
    fn take(&mut self) -> i32 {
        self.free.pop().unwrap_or_else(|| {
            self.count += 1;
            self.count
        })
    }

    fn next_serial(&mut self) -> i64 {
        self.last_serial += 2;
        self.last_serial
    }
}

impl Engine for Postgres {
    fn view(&self, work: &mut dyn FnMut(&dyn Map)) -> MetaResult<()> {
        let mut heard = Heard::default();
        for _ in 0..EAGER_RUNS {
            let mut look = |map: &mut dyn Map| (work(map), false).1;
            match self.run(&mut heard, Trust::Cache, &mut look) {
                Err(MetaError::Conflict) => {}
                viewed => return viewed,
            }
        }
        self.call(|session| view_snapshot(session, pool_key(&self.store.pool), &self.cache, work))?
    }

    fn transact(&self, work: &mut dyn FnMut(&mut dyn Map) -> bool) -> MetaResult<()> {
        self.lease.check()?;
        check_not_left_behind(&self.store.pool)?;
        let (mut heard, mut runs, started) = (Heard::default(), 0, Instant::now());
        loop {
            match self.run(&mut heard, if runs == 0 { Trust::Guesses } else { Trust::Cache }, work)
            {
                Err(MetaError::Conflict)
                    if runs < EAGER_RUNS || started.elapsed() < self.database.patience =>
                {
                    runs += 1
                }
                result => return result,
            }
            // A pause makes the answers stale, so only every other run waits, to break a rhythm.
            if runs > EAGER_RUNS && runs % 2 == 0 {
                std::thread::sleep(Duration::from_micros(fastrand::u64(
                    ..100 << (runs / 2).min(7),
                )));
            }
        }
    }

    fn transact_after_data(&self, work: &mut dyn FnMut(&mut dyn Map) -> bool) -> MetaResult<()> {
        let (mut recorded, mut is_kept) = (Ok(()), true);
        let flushed = self.store.flush(Flush::Quick, |checkpoint| {
            self.transact(&mut |map| {
                recorded = map.record(checkpoint);
                is_kept = recorded.is_ok() && work(map);
                is_kept
            })?;
            // The store must not take the checkpoint for recorded if the work undid it.
            recorded.clone().and(if is_kept { Ok(()) } else { Err(MetaError::Conflict) })
        });
        match flushed {
            Err(MetaError::Conflict) if !is_kept && recorded.is_ok() => Ok(()),
            flushed => flushed,
        }
    }

    fn commit(&self, flush: Flush) -> MetaResult<()> {
        self.lease.check_history()?;
        // An operation that failed may have happened, and be seen, without being on a standby.
        self.settle_doubts()?;
        self.store.flush(flush, |checkpoint| {
            let is_empty = checkpoint.tail.is_none() && checkpoint.layouts.is_empty();
            if is_empty { Ok(()) } else { write(self, |map| map.record(checkpoint)) }
        })
    }

    fn check_writable(&self) -> MetaResult<()> {
        check_not_left_behind(&self.store.pool)?;
        if self.store.pool.options.write {
            self.lease.check()
        } else {
            Err(StoreError::ReadOnly.into())
        }
    }

    fn needs_commit(&self) -> bool {
        false
    }

    fn is_durable(&self) -> bool {
        self.lease.check_history().is_ok()
            && self
                .in_doubt
                .try_lock_for(self.database.patience)
                .is_some_and(|lanes| lanes.is_empty())
    }

    fn changes(&self) -> u64 {
        self.lease.activity()
    }

    fn tidy(&self) -> MetaResult<()> {
        self.commit(Flush::Stripe)
    }

    fn lacking_nodes(&self) -> Vec<NodeId> {
        Vec::new()
    }

    fn verify(&self) -> Vec<NodeId> {
        // A live journal, or a copy of another history, is not this database's to spread.
        check_backup(&self.store.pool, &|backup| {
            self.check_writable()?;
            let (latest, mut is_own) = (backup.past(FIRST_DATABASE)?.latest, Ok(false));
            self.view(&mut |map| is_own = map.is_related(latest, Relation::Ancestor))?;
            Ok(is_own? && backup.copied_at()?.is_some())
        })
    }

    fn refill_copies(&self) {
        self.verify();
    }

    fn cache_time(&self) -> Duration {
        Duration::from_secs(1)
    }

    fn lease(&self) -> Option<&Arc<Lease>> {
        Some(&self.lease)
    }

    fn has_duty(&self, duty: Duty) -> MetaResult<bool> {
        self.lease.check()?;
        self.duties.is_own(duty, self, &self.lease)
    }

    fn tell_reach(&self) -> MetaResult<()> {
        let pool = &self.store.pool;
        if pool.options.write {
            self.duties.tell_reach(&pool.roster(), self, &self.lease)
        } else {
            Ok(())
        }
    }

    fn is_anothers(&self, segment: SegmentId) -> bool {
        segment.epoch != self.lease.epoch && self.lease.is_alive(segment.epoch)
    }

    fn other_writers(&self) -> MetaResult<Vec<Epoch>> {
        self.lease.others()
    }

    fn recheck_interval(&self) -> Option<Duration> {
        Some(Duration::from_secs(15))
    }

    fn round_trips(&self) -> u64 {
        self.database.round_trips.load(Relaxed)
    }
}
