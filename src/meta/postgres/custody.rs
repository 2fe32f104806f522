//! A pool's metadata as a whole: bringing it into a database, and taking it out.

use std::time::Duration;

use super::database::{Database, Failure, Session};
use super::pool_key;
use super::query::{self, Query, successor};
use crate::meta::{Map, MetaError, MetaResult};
use crate::pool::{DatabaseUrl, Pool};

const BATCH: usize = 4096;
/// Deleting a pool's records is one statement, however many there are.
const DELETE_TIME: Duration = Duration::from_hours(24);
/// Each backup takes the next epoch on the nodes, and must not reach a mount's and fence it.
const EPOCHS_FOR_BACKUPS: i64 = 1 << 20;
const AFTER_ALL_KEYS: &[u8] = &[u8::MAX];

pub(crate) struct Custody {
    database: Database,
    pool: i64,
}

/// Makes the schema if need be, which shows that a pool can be kept there.
pub(crate) fn prepare_database(url: &DatabaseUrl) -> MetaResult<()> {
    Database::new(url, 1, Duration::from_secs(30))?.check_schema(true)
}

impl Custody {
    pub fn new(pool: &Pool, url: &DatabaseUrl, create_schema: bool) -> MetaResult<Self> {
        let database = Database::new(url, 1, pool.config().metadata_timeout())?;
        database.check_schema(create_schema)?;
        Ok(Self { database, pool: pool_key(pool) })
    }

    /// Whether the pool can be mounted from here; `None` if the database does not know it.
    pub fn is_active(&self) -> MetaResult<Option<bool>> {
        self.database.call(|session| self.state(session))
    }

    fn state(&self, session: &mut Session<'_>) -> Result<Option<bool>, Failure> {
        session.value("SELECT bool_or(is_active) FROM rackfs.pools WHERE pool = $1", &[&self.pool])
    }

    /// Enters the pool, not yet active, with the records of `source`.
    pub fn import(&self, pool: &Pool, source: Option<&dyn Map>) -> MetaResult<()> {
        let promised = pool.roster().members.iter().map(|member| member.promised.0).max();
        let last_epoch = i64::from(promised.unwrap_or(0)) + EPOCHS_FOR_BACKUPS;
        self.database.call(|session| {
            self.clear(session)?;
            session.query(
                "INSERT INTO rackfs.pools VALUES ($1, $2, false)",
                &[&self.pool, &last_epoch],
            )?;
            let mut start = Vec::new();
            while let Some(source) = source {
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
            session.query("SELECT rackfs.end_leases($1, pg_postmaster_start_time())", &[&self.pool])?;
            if !session.query("SELECT FROM rackfs.leases WHERE pool = $1", &[&self.pool])?.is_empty() {
                return Err(Failure::lasting(
                    "the pool is in use; unmount it everywhere, and let the lease of any killed mount run out",
                ));
            }
            session.query("UPDATE rackfs.pools SET is_active = false WHERE pool = $1", &[&self.pool])?;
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
        if self.state(session)? == Some(true) {
            return Err(Failure::lasting(
                "it holds live metadata of this pool already, which is left alone",
            ));
        }
        session.query_within(
            DELETE_TIME,
            "DELETE FROM rackfs.records WHERE pool = $1",
            &[&self.pool],
        )?;
        session.query("DELETE FROM rackfs.pools WHERE pool = $1", &[&self.pool]).map(drop)
    }
}
