//! One open connection, and what it knows of its session on the server.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant, SystemTime};

use deadpool_postgres::ClientWrapper;
use tokio_postgres::types::Type;
use tokio_postgres::{AsyncMessage, Config, Error};
use tokio_postgres_rustls::MakeRustlsConnect;

pub(in crate::meta::postgres) struct Connection {
    pub client: ClientWrapper,
    pub(super) opened: Instant,
    /// The server's process for it, and when that server started.
    backend: (i32, SystemTime),
    has_skipped_standby: Arc<AtomicBool>,
}

impl Connection {
    pub(super) async fn open(config: &Config, tls: MakeRustlsConnect) -> Result<Self, Error> {
        let (opened, has_skipped_standby) = (Instant::now(), Arc::new(AtomicBool::new(false)));
        let (client, mut messages) = config.connect(tls).await?;
        let skipped = Arc::clone(&has_skipped_standby);
        let task = tokio::spawn(async move {
            while let Some(Ok(message)) = poll_fn(|context| messages.poll_message(context)).await {
                // Unlike the warning's text, the name of its function is never translated.
                if let AsyncMessage::Notice(notice) = message
                    && notice.routine() == Some("SyncRepWaitForLSN")
                {
                    skipped.store(true, SeqCst);
                }
            }
        });
        let client = ClientWrapper::new(client, task);
        let row = client
            .query_typed_one("SELECT pg_backend_pid(), pg_postmaster_start_time()", &[])
            .await?;
        let backend = (row.try_get(0)?, row.try_get(1)?);
        Ok(Self { client, opened, backend, has_skipped_standby })
    }

    /// Whether a commit's wait for a synchronous standby was cancelled. The server then reports
    /// success, with only a warning before it.
    pub fn has_skipped_standby(&self) -> bool {
        self.has_skipped_standby.load(SeqCst)
    }

    /// Whether the server is at work for `other`, has `lately` been, or will not say.
    pub(super) async fn sees_work_for(
        &self,
        other: &Self,
        lately: Duration,
    ) -> Result<bool, Error> {
        let sql = "SELECT FROM pg_stat_activity WHERE pid = $1 AND pg_postmaster_start_time() = $2 \
                   AND (state LIKE 'idle%' AND state_change < now() - make_interval(secs => $3)) IS NOT TRUE";
        let ((process, started), seconds) = (other.backend, lately.as_secs_f64());
        let parameters = [
            (&process as _, Type::INT4),
            (&started as _, Type::TIMESTAMPTZ),
            (&seconds as _, Type::FLOAT8),
        ];
        Ok(!self.client.query_typed(sql, &parameters).await?.is_empty())
    }
}
