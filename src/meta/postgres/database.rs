//! Pooled connections, and calls that wait a bounded time for a database that is away.

use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use deadpool::managed::{Object, Pool, PoolError};
use deadpool_postgres::ClientWrapper;
use tokio::runtime::{Builder, Runtime};
use tokio_postgres::Row;
use tokio_postgres::types::ToSql;

use super::connect::Connector;
use super::failure::Failure;
use crate::meta::{MetaError, MetaResult};
use crate::pool::DatabaseUrl;

const SCHEMA_VERSION: i32 = 1;
const LONGEST_PAUSE: Duration = Duration::from_millis(250);
/// After this long without an answer, the server is asked whether it has had the question.
const LONGEST_SILENCE: Duration = Duration::from_secs(2);

static RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    Builder::new_multi_thread().worker_threads(1).thread_name("postgres").enable_all().build()
});

pub(super) type Parameters<'a> = &'a [&'a (dyn ToSql + Sync)];

pub(super) struct Database {
    pub url: DatabaseUrl,
    /// How long a call goes on trying.
    pub patience: Duration,
    pub round_trips: AtomicU64,
    connections: Pool<Connector>,
    runtime: &'static Runtime,
}

/// One connection. It is closed, not reused, unless it is known to be outside any call or transaction.
pub(super) struct Session<'a> {
    database: &'a Database,
    client: Option<Object<Connector>>,
    is_reusable: bool,
    longest_silence: Duration,
}

impl Database {
    /// Connects only when it is first used.
    pub fn new(url: &DatabaseUrl, connections: usize, patience: Duration) -> MetaResult<Self> {
        let connector = Connector::new(url);
        connector
            .and_then(|connector| Self::with(url, &connector, connections, patience))
            .map_err(|cause| MetaError::Database { url: url.clone(), cause })
    }

    /// The same database through one more connection, which nothing else waits for.
    pub fn side_line(&self, patience: Duration) -> MetaResult<Self> {
        Self::with(&self.url, self.connections.manager(), 1, patience)
            .map_err(|cause| self.refusal(cause))
    }

    fn with(
        url: &DatabaseUrl,
        connector: &Connector,
        connections: usize,
        patience: Duration,
    ) -> Result<Self, String> {
        let connections = Pool::builder(connector.within(patience)).max_size(connections);
        Ok(Self {
            url: url.clone(),
            patience,
            round_trips: AtomicU64::new(0),
            connections: connections.build().map_err(|error| error.to_string())?,
            runtime: RUNTIME.as_ref().map_err(ToString::to_string)?,
        })
    }

    /// Checks the schema's version, after making the schema if `create` and there is none.
    /// It does not wait for a database that is away, since someone is waiting for a command.
    pub fn check_schema(&self, create: bool) -> MetaResult<()> {
        let version = || {
            // The search is made again if it finds that the credentials may have changed.
            let time = 2 * self.connections.manager().longest_search();
            let mut session = self.session(Instant::now() + time, self.patience)?;
            session.begin("BEGIN; SELECT pg_advisory_xact_lock(hashtext('rackfs'))")?;
            let tables =
                "SELECT FROM pg_tables WHERE schemaname = 'rackfs' AND tablename = 'version'";
            if session.query(tables, &[])?.is_empty() {
                if !create {
                    return Ok(None);
                }
                session.begin(include_str!("schema.sql"))?;
                session.query("INSERT INTO rackfs.version VALUES ($1)", &[&SCHEMA_VERSION])?;
            }
            let version = session.value("SELECT max(version) FROM rackfs.version", &[])?;
            session.commit().map(|()| version)
        };
        match version().map_err(|failure| self.error(failure))? {
            Some(SCHEMA_VERSION) => Ok(()),
            Some(other) => Err(self.refusal(format!(
                "its schema has version {other}, and this rackfs knows {SCHEMA_VERSION}; upgrade rackfs"
            ))),
            None => Err(MetaError::NotInDatabase(self.url.clone())),
        }
    }

    /// Runs `call`, again on another connection each time that it fails for a passing reason.
    pub fn call<T>(
        &self,
        mut call: impl FnMut(&mut Session<'_>) -> Result<T, Failure>,
    ) -> MetaResult<T> {
        let (deadline, mut pause) = (Instant::now() + self.patience, Duration::from_millis(1));
        let mut longest_silence = LONGEST_SILENCE.min(self.patience / 4);
        loop {
            let started = Instant::now();
            match self.session(deadline, longest_silence).and_then(|mut session| call(&mut session))
            {
                Err(failure) if failure.is_passing && Instant::now() + pause < deadline => {
                    // To the server, a large message on a slow link also looks like silence.
                    if started.elapsed() >= longest_silence {
                        longest_silence *= 2;
                    }
                    std::thread::sleep(pause);
                    pause = LONGEST_PAUSE.min(2 * pause);
                }
                result => return result.map_err(|failure| self.error(failure)),
            }
        }
    }

    fn session(
        &self,
        deadline: Instant,
        longest_silence: Duration,
    ) -> Result<Session<'_>, Failure> {
        let client = self.wait(deadline, self.connections.get())?.map_err(|error| match error {
            PoolError::Backend(error) => error,
            _ => Failure::no_answer(),
        })?;
        Ok(Session { database: self, client: Some(client), is_reusable: true, longest_silence })
    }

    fn wait<T>(&self, deadline: Instant, call: impl Future<Output = T>) -> Result<T, Failure> {
        let answer =
            self.runtime.block_on(async { tokio::time::timeout_at(deadline.into(), call).await });
        answer.map_err(|_| Failure::no_answer())
    }

    fn error(&self, failure: Failure) -> MetaError {
        self.refusal(failure.cause)
    }

    pub fn refusal(&self, cause: String) -> MetaError {
        MetaError::Database { url: self.url.clone(), cause }
    }
}

impl Session<'_> {
    /// Whether this is the connection's first use.
    pub fn is_new(&self) -> bool {
        self.client.as_ref().is_some_and(|client| Object::metrics(client).recycle_count == 0)
    }

    pub fn query(&mut self, sql: &str, parameters: Parameters<'_>) -> Result<Vec<Row>, Failure> {
        let patience = self.database.patience;
        self.query_within(patience, sql, parameters)
    }

    pub fn query_within(
        &mut self,
        time: Duration,
        sql: &str,
        parameters: Parameters<'_>,
    ) -> Result<Vec<Row>, Failure> {
        self.run(time, async |client| {
            client.query(&client.prepare_cached(sql).await?, parameters).await
        })
    }

    pub fn row(&mut self, sql: &str, parameters: Parameters<'_>) -> Result<Row, Failure> {
        let row = self.query(sql, parameters)?.pop();
        row.ok_or_else(|| Failure::lasting("it gave an empty answer"))
    }

    pub fn value<T>(&mut self, sql: &str, parameters: Parameters<'_>) -> Result<T, Failure>
    where
        T: tokio_postgres::types::FromSqlOwned,
    {
        Ok(self.row(sql, parameters)?.try_get(0)?)
    }

    /// Runs statements that leave a transaction open. Without [`Self::commit`], it is undone.
    pub fn begin(&mut self, sql: &str) -> Result<(), Failure> {
        let begun =
            self.run(self.database.patience, async |client| client.batch_execute(sql).await);
        self.is_reusable = false;
        begun
    }

    pub fn commit(&mut self) -> Result<(), Failure> {
        self.begin("COMMIT").map(|()| self.is_reusable = true)
    }

    fn run<T>(
        &mut self,
        time: Duration,
        call: impl AsyncFnOnce(&ClientWrapper) -> Result<T, tokio_postgres::Error>,
    ) -> Result<T, Failure> {
        let connection = self.client.as_ref().expect("only dropping takes the client");
        let connector = self.database.connections.manager();
        self.database.round_trips.fetch_add(1, Relaxed);
        // A transaction of many calls is too much work to give up on a suspicion.
        let is_alone = self.is_reusable;
        let answer = self.database.wait(Instant::now() + time, async {
            tokio::select! {
                biased;
                answer = call(&connection.client) => Ok(answer),
                () = connector.until_silent(connection, self.longest_silence), if is_alone => {
                    Err(Failure::no_answer())
                }
            }
        });
        let result = match answer.flatten().inspect_err(|_| connector.distrust_open_connections()) {
            Ok(Ok(_)) if connection.has_skipped_standby() => {
                Err(Failure::passing("its wait for a synchronous standby was cancelled"))
            }
            answer => answer.and_then(|answer| Ok(answer?)),
        };
        self.is_reusable &= result.is_ok();
        result
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        drop(self.client.take_if(|_| !self.is_reusable).map(Object::take));
    }
}
