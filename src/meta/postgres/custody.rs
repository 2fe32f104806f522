//! A pool's metadata as a whole: bringing it into a database, and taking it out.

use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;

use super::database::{Database, Session};
use super::failure::Failure;
use super::query::{self, Query};
use super::receipts::TOKEN_LANE;
use super::{pool_key, view_snapshot};
use crate::meta::keys::successor;
use crate::meta::{Map, MetaError, MetaResult};
use crate::pool::{DatabaseUrl, Pool};

const BATCH: usize = 4096;
/// Deleting a pool's records is one statement, however many there are.
const DELETE_TIME: Duration = Duration::from_hours(24);
/// Each backup takes the next epoch on the nodes, and must not reach a mount's and fence it.
const EPOCHS_FOR_BACKUPS: i64 = 1 << 20;
const IN_USE: &str =
    "the pool is in use; unmount it everywhere, and let the lease of any killed mount run out";
const AFTER_ALL_KEYS: &[u8] = &[u8::MAX];

pub(crate) struct Custody {
    database: Database,
    pool: i64,
}

/// Makes the schema if need be, which shows that a pool can be kept there.
pub(crate) fn prepare_database(url: &DatabaseUrl) -> MetaResult<()> {
    Database::new(url, 1, Duration::from_secs(30))?.check_schema(true)
}

/// Far enough past what the nodes have promised.
fn last_epoch_for(pool: &Pool) -> i64 {
    let promised = pool.quorum().agreed(pool.roster().readable().map(|member| member.promised.0));
    i64::from(promised.unwrap_or(0)) + EPOCHS_FOR_BACKUPS
}

impl Custody {
    pub fn new(pool: &Pool, url: &DatabaseUrl, create_schema: bool) -> MetaResult<Self> {
        let database = Database::new(url, 1, pool.config().metadata_timeout())?;
        database.check_schema(create_schema)?;
        Ok(Self { database, pool: pool_key(pool) })
    }

    pub fn url(&self) -> &DatabaseUrl {
        &self.database.url
    }

    /// Whether the pool can be mounted from here; `None` if the database does not know it.
    pub fn is_active(&self) -> MetaResult<Option<bool>> {
        self.database.call(|session| self.state(session))
    }

    pub fn check_active(&self) -> MetaResult<()> {
        match self.is_active()? {
            Some(true) => Ok(()),
            _ => Err(MetaError::NotInDatabase(self.database.url.clone())),
        }
    }

    /// Fails if the pool could not be imported.
    pub fn check_vacant(&self) -> MetaResult<()> {
        self.database.call(|session| self.vacancy(session))
    }

    fn vacancy(&self, session: &mut Session<'_>) -> Result<(), Failure> {
        match self.state(session)? {
            Some(true) => Err(Failure::lasting(
                "it holds live metadata of this pool already, from another history, which is left \
                 alone; give an empty database",
            )),
            _ => Ok(()),
        }
    }

    /// Fails if any mount holds a lease.
    pub fn check_unused(&self) -> MetaResult<()> {
        let holders = self.lease_holders()?;
        if holders.is_empty() { Ok(()) } else { Err(self.database.refusal(IN_USE.into())) }
    }

    /// For each lease that has not run out, whether it has a token.
    fn lease_holders(&self) -> MetaResult<Vec<bool>> {
        let sql = "SELECT ARRAY(SELECT EXISTS (SELECT FROM rackfs.receipts \
                   WHERE pool = $1 AND epoch = leases.epoch AND lane = $2) FROM rackfs.leases \
                   WHERE pool = $1 AND greatest(renewed, pg_postmaster_start_time()) + term >= now())";
        self.database.call(|session| session.value(sql, &[&self.pool, &TOKEN_LANE]))
    }

    /// Fails while rackfs 0.1 has the pool mounted, since it could not read what this release
    /// writes. Else it sees to it that the nodes will accept the next epochs.
    pub fn prepare_for_writing(&self, pool: &Pool) -> MetaResult<()> {
        if self.lease_holders()?.contains(&false) {
            return Err(self.database.refusal(
                "rackfs 0.1 has the pool mounted, and could not go on once it is upgraded; unmount \
                 it everywhere, and let the lease of any killed mount run out"
                    .into(),
            ));
        }
        let sql = "UPDATE rackfs.pools SET last_epoch = $2 WHERE pool = $1 AND last_epoch < $2::bigint - $3::bigint";
        let (last_epoch, slack) = (last_epoch_for(pool), EPOCHS_FOR_BACKUPS / 2);
        self.database
            .call(|session| session.query(sql, &[&self.pool, &last_epoch, &slack]))
            .map(drop)
    }

    /// Runs `work` on the records of one moment, without taking a lease.
    pub fn view<T>(&self, mut work: impl FnMut(&dyn Map) -> MetaResult<T>) -> MetaResult<T> {
        let (cache, mut result) = (Mutex::new(LruCache::new(NonZeroUsize::MIN)), None);
        let mut look = |map: &dyn Map| result = Some(work(map));
        self.database.call(|session| view_snapshot(session, self.pool, &cache, &mut look))??;
        result.unwrap_or(Err(MetaError::Conflict))
    }

    fn state(&self, session: &mut Session<'_>) -> Result<Option<bool>, Failure> {
        session.value("SELECT bool_or(is_active) FROM rackfs.pools WHERE pool = $1", &[&self.pool])
    }

    /// Enters the pool, not yet active, with the records of `source`.
    pub fn import(&self, pool: &Pool, source: &dyn Map) -> MetaResult<()> {
        let last_epoch = last_epoch_for(pool);
        self.database.call(|session| {
            self.clear(session)?;
            session.query(
                "INSERT INTO rackfs.pools VALUES ($1, $2, false)",
                &[&self.pool, &last_epoch],
            )?;
            let mut start = Vec::new();
            loop {
                let pairs = source
                    .scan(&start..AFTER_ALL_KEYS, BATCH)
                    .map_err(|error| Failure::lasting(&error.to_string()))?;
                let Some((last, _)) = pairs.last() else { break };
                start = successor(last);
                let (keys, values): (Vec<_>, Vec<_>) = pairs.into_iter().unzip();
                let sql =
                    "INSERT INTO rackfs.records SELECT $1, * FROM unnest($2::bytea[], $3::bytea[])";
                session.query(sql, &[&self.pool, &keys, &values])?;
            }
            session.commit()
        })
    }

    pub fn activate(&self) -> MetaResult<()> {
        let sql = "UPDATE rackfs.pools SET is_active = true WHERE pool = $1";
        self.database.call(|session| session.query(sql, &[&self.pool])).map(drop)
    }

    /// Keeps new mounts out. Fails if there are any now.
    pub fn deactivate(&self) -> MetaResult<()> {
        self.database.call(|session| {
            self.lock(session)?;
            session
                .query("SELECT rackfs.end_leases($1, pg_postmaster_start_time())", &[&self.pool])?;
            if !session
                .query("SELECT FROM rackfs.leases WHERE pool = $1", &[&self.pool])?
                .is_empty()
            {
                return Err(Failure::lasting(IN_USE));
            }
            session.query(
                "UPDATE rackfs.pools SET is_active = false WHERE pool = $1",
                &[&self.pool],
            )?;
            session.commit()
        })
    }

    /// Gathers the records of one moment, in order. Mounts may go on working.
    pub fn export<T: Default>(&self, add: impl Fn(&mut T, &[u8], &[u8])) -> MetaResult<T> {
        let exported = self.database.call(|session| {
            session.begin("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")?;
            let mut gathered = self.state(session)?.map(|_| T::default());
            let mut next = [Query { start: Vec::new(), end: AFTER_ALL_KEYS.into(), limit: BATCH }];
            while let Some(gathered) = &mut gathered {
                let reads = query::read(session, self.pool, &next)?;
                let records = reads.first().and_then(|(_, answer)| answer.records());
                let records = records.ok_or_else(|| Failure::lasting("its answer is malformed"))?;
                records.iter().for_each(|(key, value)| add(gathered, key, value));
                let Some((last, _)) = records.last() else { break };
                next[0].start = successor(last);
            }
            session.commit().map(|()| gathered)
        })?;
        exported.ok_or_else(|| MetaError::NotInDatabase(self.database.url.clone()))
    }

    /// Deletes a pool that is not active.
    pub fn forget(&self) -> MetaResult<()> {
        self.database.call(|session| self.clear(session).and_then(|()| session.commit()))
    }

    fn lock(&self, session: &mut Session<'_>) -> Result<(), Failure> {
        session.begin("BEGIN")?;
        session.query("SELECT pg_advisory_xact_lock($1)", &[&self.pool]).map(drop)
    }

    fn clear(&self, session: &mut Session<'_>) -> Result<(), Failure> {
        self.lock(session)?;
        self.vacancy(session)?;
        session.query_within(
            DELETE_TIME,
            "DELETE FROM rackfs.records WHERE pool = $1",
            &[&self.pool],
        )?;
        session.query("DELETE FROM rackfs.pools WHERE pool = $1", &[&self.pool]).map(drop)
    }
}
