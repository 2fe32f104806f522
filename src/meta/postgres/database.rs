//! Pooled connections, and calls that wait a bounded time for a database that is away.

use std::error::Error;
use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use deadpool_postgres::{Manager, Object, PoolError};
use tokio::runtime::{Builder, Runtime};
use tokio_postgres::Row;
use tokio_postgres::config::TargetSessionAttrs;
use tokio_postgres::types::ToSql;

use super::credentials;
use crate::meta::{MetaError, MetaResult};
use crate::pool::DatabaseUrl;

const SCHEMA_VERSION: i32 = 1;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

/// What the engine relies on, whatever the server's defaults: durable commits, a new snapshot
/// after each lock, and plans that use the index however small the table was when they were made.
const SESSION: &str = "-c synchronous_commit=on -c default_transaction_isolation=read\\ committed \
    -c plan_cache_mode=force_generic_plan -c enable_seqscan=off -c enable_bitmapscan=off -c jit=off";

static RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    Builder::new_multi_thread().worker_threads(1).thread_name("postgres").enable_all().build()
});

pub(super) type Parameters<'a> = &'a [&'a (dyn ToSql + Sync)];

pub(super) struct Database {
    pub url: DatabaseUrl,
    /// How long a call goes on trying.
    pub patience: Duration,
    pub round_trips: AtomicU64,
    connections: deadpool_postgres::Pool,
    runtime: &'static Runtime,
}

/// One connection. It is closed, not reused, unless it is known to be outside any call or transaction.
pub(super) struct Session<'a> {
    database: &'a Database,
    client: Option<Object>,
    is_reusable: bool,
}

pub(super) struct Failure {
    cause: String,
    /// Whether another try, on another connection, may succeed.
    is_passing: bool,
}

impl Database {
    /// Connects only when it is first used.
    pub fn new(url: &DatabaseUrl, connections: usize, patience: Duration) -> MetaResult<Self> {
        let new = || -> Result<Self, String> {
            let (mut settings, authorities) = url.settings()?;
            credentials::add_login(&mut settings)?;
            let options = format!("{} {SESSION}", settings.get_options().unwrap_or_default());
            settings.options(options).application_name("rackfs");
            // A standby would answer reads with the past.
            settings.target_session_attrs(TargetSessionAttrs::ReadWrite);
            if settings.get_connect_timeout().is_none() {
                // Leaves time for the next host, if the URL lists several.
                settings.connect_timeout(patience.min(CONNECT_TIMEOUT) / 2);
            }
            let tls = credentials::tls(&settings, authorities)?;
            let connections =
                deadpool_postgres::Pool::builder(Manager::new(settings, tls)).max_size(connections);
            Ok(Self {
                url: url.clone(),
                patience,
                round_trips: AtomicU64::new(0),
                connections: connections.build().map_err(|error| error.to_string())?,
                runtime: RUNTIME.as_ref().map_err(ToString::to_string)?,
            })
        };
        new().map_err(|cause| MetaError::Database { url: url.clone(), cause })
    }

    /// Checks the schema's version, after making the schema if `create` and there is none.
    /// It does not wait for a database that is away, since someone is waiting for a command.
    pub fn check_schema(&self, create: bool) -> MetaResult<()> {
        let version = || {
            let mut session = self.session(Instant::now() + CONNECT_TIMEOUT)?;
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
        loop {
            match self.session(deadline).and_then(|mut session| call(&mut session)) {
                Err(failure) if failure.is_passing && Instant::now() + pause < deadline => {
                    std::thread::sleep(pause);
                    pause = LONGEST_PAUSE.min(2 * pause);
                }
                result => return result.map_err(|failure| self.error(failure)),
            }
        }
    }

    fn session(&self, deadline: Instant) -> Result<Session<'_>, Failure> {
        let client = self.wait(deadline, self.connections.get())?.map_err(|error| match error {
            PoolError::Backend(error) => error.into(),
            error => Failure { cause: error.to_string(), is_passing: true },
        })?;
        Ok(Session { database: self, client: Some(client), is_reusable: true })
    }

    fn wait<T>(&self, deadline: Instant, call: impl Future<Output = T>) -> Result<T, Failure> {
        let answer =
            self.runtime.block_on(async { tokio::time::timeout_at(deadline.into(), call).await });
        answer.map_err(|_| Failure { cause: "it does not answer".into(), is_passing: true })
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
        self.is_reusable = false;
        self.run(self.database.patience, async |client| client.batch_execute(sql).await)
    }

    pub fn commit(&mut self) -> Result<(), Failure> {
        self.begin("COMMIT").map(|()| self.is_reusable = true)
    }

    fn run<T>(
        &mut self,
        time: Duration,
        call: impl AsyncFnOnce(&Object) -> Result<T, tokio_postgres::Error>,
    ) -> Result<T, Failure> {
        let client = self.client.as_ref().expect("only dropping takes the client");
        self.database.round_trips.fetch_add(1, Relaxed);
        let result =
            self.database.wait(Instant::now() + time, call(client)).and_then(|result| Ok(result?));
        self.is_reusable &= result.is_ok();
        result
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        drop(self.client.take_if(|_| !self.is_reusable).map(Object::take));
    }
}

impl Failure {
    pub fn lasting(cause: &str) -> Self {
        Self { cause: cause.into(), is_passing: false }
    }
}

impl From<tokio_postgres::Error> for Failure {
    fn from(error: tokio_postgres::Error) -> Self {
        if let Some(refusal) = error.as_db_error() {
            // Lost connections, deadlocks, too many clients, restarts, and a standby.
            let passing = ["08", "40", "53300", "57", "25006"];
            let is_passing = passing.iter().any(|class| refusal.code().code().starts_with(class));
            return Self { cause: refusal.message().replace('\n', " "), is_passing };
        }
        let cause = match error.source().map(ToString::to_string) {
            Some(cause) if cause == "password missing" => {
                "it wants a password; put it in PGPASSWORD or ~/.pgpass".into()
            }
            Some(cause) => format!("{error}: {cause}"),
            None => error.to_string(),
        };
        Self { cause, is_passing: true }
    }
}
