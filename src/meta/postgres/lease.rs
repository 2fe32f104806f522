//! A mount's right to commit, and what it knows of the others'.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use super::database::{Database, Session};
use super::failure::Failure;
use super::pool_key;
use super::receipts::{Receipts, TOKEN_LANE};
use crate::meta::{MetaError, MetaResult};
use crate::pool::Pool;
use crate::rack::{Epoch, unique_number};

const LONGEST_RENEWAL_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Lease {
    pub epoch: Epoch,
    state: Arc<State>,
    /// Dropping it stops the renewals.
    renewing: Mutex<Option<Sender<()>>>,
}

struct State {
    pool: Arc<Pool>,
    /// A connection of its own, so that a busy mount does not miss a renewal.
    database: Database,
    epoch: i64,
    token: i64,
    leases: Mutex<Leases>,
    receipts: Receipts,
    has_gone_back: AtomicBool,
}

/// The leases at the last renewal.
#[derive(Default)]
struct Leases {
    newest: i64,
    live: Vec<i64>,
    activity: i64,
    /// Why the renewal after it failed.
    failure: Option<MetaError>,
}

impl Lease {
    pub(super) fn take(pool: &Arc<Pool>, database: &Database) -> MetaResult<Self> {
        let term = pool.config().lease();
        // Small enough for any number of them to be added up.
        let token = (unique_number() >> 24).cast_signed();
        let sql = "INSERT INTO rackfs.receipts SELECT $1, epoch, $3, $4 \
                   FROM rackfs.take_lease($1, $2) AS epoch WHERE epoch IS NOT NULL RETURNING epoch";
        let granted: Option<i64> = database.call(|session| {
            let seconds = term.as_secs() as i32;
            let rows = session.query(sql, &[&pool_key(pool), &seconds, &TOKEN_LANE, &token])?;
            Ok(rows.first().map(|row| row.try_get(0)).transpose()?)
        })?;
        let granted = granted.ok_or_else(|| MetaError::NotInDatabase(database.url.clone()))?;
        let epoch =
            granted.try_into().map_err(|_| MetaError::Inconsistent("no epochs are left".into()))?;
        let state = Arc::new(State {
            pool: Arc::clone(pool),
            database: database.side_line(term / 3)?,
            epoch: granted,
            token,
            leases: Mutex::default(),
            receipts: Receipts::new(pool_key(pool), granted, token),
            has_gone_back: AtomicBool::new(false),
        });
        *state.leases.lock() = database.call(|session| state.renew(session))?;
        pool.set_epoch(pool.options.write.then_some(Epoch(epoch)));
        let ((renewing, stopped), shared) = (channel(), Arc::clone(&state));
        thread::spawn(move || {
            let interval = LONGEST_RENEWAL_INTERVAL.min(term / 6);
            while stopped.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) && shared.keep()
            {
            }
        });
        Ok(Self { epoch: Epoch(epoch), state, renewing: Mutex::new(Some(renewing)) })
    }

    /// False only if that mount can never commit again. True may be a second out of date.
    pub fn is_alive(&self, epoch: Epoch) -> bool {
        let (leases, epoch) = (self.state.leases.lock(), i64::from(epoch.0));
        epoch > leases.newest || leases.live.contains(&epoch)
    }

    /// Fails if the lease is known to have ended.
    pub fn check(&self) -> MetaResult<()> {
        self.check_history()?;
        if self.is_alive(self.epoch) { Ok(()) } else { Err(MetaError::LeaseEnded) }
    }

    /// Fails if the database has lost commits. Not even reads are safe then: the numbers of inodes
    /// that are open here will be given to other files.
    pub(super) fn check_history(&self) -> MetaResult<()> {
        if self.state.has_gone_back.load(SeqCst) { Err(MetaError::WentBack) } else { Ok(()) }
    }

    /// Asks the database whether it has, for [`Self::check_history`] to say.
    pub(super) fn audit(&self, session: &mut Session<'_>) -> Result<(), Failure> {
        self.state.audit(session)
    }

    pub(super) fn receipts(&self) -> &Receipts {
        &self.state.receipts
    }

    /// The other mounts that may commit, as of now.
    pub fn others(&self) -> MetaResult<Vec<Epoch>> {
        let State { pool, database, epoch, .. } = &*self.state;
        let sql = "SELECT ARRAY(SELECT epoch FROM rackfs.leases WHERE pool = $1 AND epoch <> $2)";
        let live: Vec<i64> =
            database.call(|session| session.value(sql, &[&pool_key(pool), epoch]))?;
        Ok(live.into_iter().filter_map(|epoch| epoch.try_into().ok().map(Epoch)).collect())
    }

    /// A number that moves when any mount commits, comes or goes.
    pub(super) fn activity(&self) -> u64 {
        let leases = self.state.leases.lock();
        (leases.activity + leases.live.iter().sum::<i64>()) as u64
    }

    /// Ends the lease now, so that nobody has to wait for it to run out.
    pub fn give_up(&self) {
        if self.renewing.lock().take().is_none() {
            return;
        }
        self.state.end();
        if self.state.leases.lock().failure.is_none() {
            let sql = "DELETE FROM rackfs.leases USING pg_advisory_xact_lock($1) \
                       WHERE pool = $1 AND epoch = $2 AND EXISTS (SELECT FROM rackfs.receipts \
                       WHERE pool = $1 AND epoch = $2 AND lane = $3 AND serial = $4)";
            let State { pool, database, epoch, token, .. } = &*self.state;
            let key = pool_key(pool);
            database.call(|session| session.query(sql, &[&key, epoch, &TOKEN_LANE, token])).ok();
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.give_up();
    }
}

impl State {
    fn audit(&self, session: &mut Session<'_>) -> Result<(), Failure> {
        if !self.receipts.are_kept(session)? && !self.has_gone_back.swap(true, SeqCst) {
            log::error!("{}", MetaError::WentBack);
            self.end();
        }
        Ok(())
    }

    fn renew(&self, session: &mut Session<'_>) -> Result<Leases, Failure> {
        let row = session.row(
            "SELECT * FROM rackfs.renew_lease($1, $2)",
            &[&pool_key(&self.pool), &self.epoch],
        )?;
        let newest = self.epoch.max(row.try_get(0)?);
        Ok(Leases { newest, live: row.try_get(1)?, activity: row.try_get(2)?, failure: None })
    }

    /// Renews the lease. Returns false once it has ended.
    fn keep(&self) -> bool {
        let renewed =
            self.database.call(|session| self.audit(session).and_then(|()| self.renew(session)));
        let mut leases = self.leases.lock();
        match renewed {
            _ if !leases.live.contains(&self.epoch) => return false,
            // The list may be that of a database restored from a dump, so it is not believed.
            Ok(new) if !new.live.contains(&self.epoch) => {
                drop(leases);
                log::error!("{}", MetaError::LeaseEnded);
                self.end();
                return false;
            }
            Ok(new) => {
                if std::mem::replace(&mut *leases, new).failure.is_some() {
                    log::info!("the database is back");
                }
            }
            Err(error) => {
                if leases.failure.replace(error.clone()).is_none() {
                    log::warn!("{error}");
                }
            }
        }
        true
    }

    fn end(&self) {
        self.leases.lock().live.retain(|&live| live != self.epoch);
        self.pool.set_epoch(None);
    }
}
