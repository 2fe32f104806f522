//! Finding the primary among a URL's servers, and logging in as `psql` would.

mod connection;
mod edited;
mod parameters;
mod passwords;
mod settings;
mod tls;
mod verifier;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use deadpool::managed::{Manager, Metrics, RecycleError, RecycleResult};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use tokio_postgres::config::SslMode;
use tokio_postgres::error::SqlState;
use tokio_postgres_rustls::MakeRustlsConnect;

pub(super) use connection::Connection;
pub(crate) use parameters::locate_database;
use passwords::Password;
use settings::{Server, Settings};
use tls::Mode;

use super::failure::Failure;
use crate::pool::DatabaseUrl;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// What the libraries say, and what to do about it.
const REMEDIES: [(&str, &str); 7] = [
    ("does not allow writes", "it is a standby, or read-only; list the primary too"),
    (
        "does not support TLS",
        "turn ssl on there or, on a network that you trust, give sslmode=disable",
    ),
    ("UnknownIssuer", "name the server's authority with sslrootcert=FILE"),
    ("CaUsedAsEndEntity", "name the server's own certificate with sslrootcert=FILE"),
    ("not valid for name", "use a name that it bears, or sslmode=verify-ca with sslrootcert=FILE"),
    ("UnsupportedCertVersion", "give the server a certificate with a subjectAltName"),
    ("unsupported authentication", "rackfs has no Kerberos; use a password or a certificate"),
];

/// Makes the connections of one pool of them.
#[derive(Clone)]
pub(super) struct Connector {
    shared: Arc<Shared>,
    /// How long one server may take to let us in.
    time_for_each: Duration,
}

/// What any connection learns, for all later ones.
struct Shared {
    settings: Settings,
    credentials: Mutex<Arc<Credentials>>,
    /// The server to try first: the last that answered, or the next after those that did not.
    first: AtomicUsize,
    /// When a connection was last found silent. Those opened before are likely to be so too.
    last_silence: Mutex<Option<Instant>>,
    /// Keeps enquiries from using up the server's connections.
    enquiring: tokio::sync::Mutex<()>,
}

struct Credentials {
    /// For each server.
    passwords: Vec<Password>,
    /// An error counts only where TLS is tried.
    tls: Result<MakeRustlsConnect, String>,
}

/// Why one server did not let us in.
struct Refusal {
    failure: Failure,
    /// Whether another password or certificate might have.
    is_about_credentials: bool,
}

impl Credentials {
    fn read(settings: &Settings) -> Arc<Self> {
        let passwords = settings.servers.iter().map(|server| Password::find(settings, server));
        Arc::new(Self { passwords: passwords.collect(), tls: settings.tls.load() })
    }
}

impl Connector {
    pub fn new(url: &DatabaseUrl) -> Result<Self, String> {
        let settings = Settings::of(url)?;
        let time_for_each = settings.connect_timeout.unwrap_or(settings.share_of(CONNECT_TIMEOUT));
        let shared = Shared {
            credentials: Mutex::new(Credentials::read(&settings)),
            settings,
            first: AtomicUsize::new(0),
            last_silence: Mutex::default(),
            enquiring: Default::default(),
        };
        Ok(Self { shared: Arc::new(shared), time_for_each })
    }

    /// The same for calls that give up after `patience`.
    pub fn within(&self, patience: Duration) -> Self {
        let time_for_each = self.time_for_each.min(self.shared.settings.share_of(patience));
        Self { time_for_each, ..self.clone() }
    }

    /// How long it takes to try every server.
    pub fn longest_search(&self) -> Duration {
        self.time_for_each * self.shared.settings.servers.len() as u32
    }

    /// Returns once the server is known to be doing nothing for a connection that awaits an answer.
    /// A slow answer and a lost one look alike from here, so it asks on a new connection.
    pub async fn until_silent(&self, connection: &Connection, mut wait: Duration) {
        loop {
            sleep(wait).await;
            let _alone = self.shared.enquiring.lock().await;
            if let Ok(other) = self.create().await {
                let answer = timeout(self.time_for_each, other.sees_work_for(connection, wait / 2));
                if let Ok(Ok(false)) = answer.await {
                    return;
                }
                wait *= 2;
            }
        }
    }

    /// Has the connections that are open now closed rather than used again.
    pub fn distrust_open_connections(&self) {
        *self.shared.last_silence.lock() = Some(Instant::now());
    }

    async fn search(&self) -> Result<Connection, Refusal> {
        let Shared { settings, credentials, first, .. } = &*self.shared;
        let (credentials, start) = (Arc::clone(&credentials.lock()), first.load(Relaxed));
        let (count, mut refusals) = (settings.servers.len(), Vec::new());
        for index in (start..count).chain(0..start) {
            let server = &settings.servers[index];
            let login = self.log_in(server, &credentials.passwords[index], &credentials.tls);
            let no_answer = Refusal { failure: Failure::no_answer(), is_about_credentials: false };
            match timeout(self.time_for_each, login).await.unwrap_or(Err(no_answer)) {
                Ok(connection) => {
                    first.store(index, Relaxed);
                    return Ok(connection);
                }
                Err(refusal) => {
                    // The caller's time may run out before this search ends.
                    first.compare_exchange(index, (index + 1) % count, Relaxed, Relaxed).ok();
                    refusals.push((server, refusal));
                }
            }
        }
        let name = |(server, refusal): &(&Server, Refusal)| match count {
            // With a service, the URL does not show which server was meant.
            1 if !refusal.failure.cause.starts_with("error connecting") => {
                refusal.failure.cause.clone()
            }
            _ => format!("{server}: {}", refusal.failure.cause),
        };
        Err(Refusal {
            failure: Failure {
                cause: refusals.iter().map(name).collect::<Vec<_>>().join("; "),
                is_passing: refusals.iter().any(|(_, refusal)| refusal.failure.is_passing),
            },
            is_about_credentials: refusals.iter().any(|(_, refusal)| refusal.is_about_credentials),
        })
    }

    async fn log_in(
        &self,
        server: &Server,
        password: &Password,
        tls: &Result<MakeRustlsConnect, String>,
    ) -> Result<Connection, Refusal> {
        let settings = &self.shared.settings;
        let mut config = settings.common.clone();
        // A name may have several addresses, and each gets part of the time.
        config.host(&server.host).port(server.port).connect_timeout(self.time_for_each / 2);
        if let Some(address) = server.address {
            config.hostaddr(address);
        }
        if let Some(bytes) = password.bytes() {
            config.password(bytes);
        }
        let mode = if server.is_socket() { Mode::Disable } else { settings.tls.mode };
        let mut causes = Vec::new();
        for &attempt in mode.attempts() {
            let tls = match attempt {
                SslMode::Disable => tls::unused(),
                _ => tls.clone(),
            };
            let opened = match tls {
                Ok(tls) => Connection::open(config.ssl_mode(attempt), tls).await,
                Err(cause) => {
                    causes.push(cause);
                    break;
                }
            };
            match opened {
                // The server's rules may take the other kind of connection.
                Err(error)
                    if error.code() == Some(&SqlState::INVALID_AUTHORIZATION_SPECIFICATION) =>
                {
                    causes.push(Failure::from(error).cause);
                }
                opened => return opened.map_err(|error| explain(error, password)),
            }
        }
        causes.dedup();
        Err(Refusal { failure: Failure::lasting(&causes.join("; ")), is_about_credentials: true })
    }
}

fn explain(error: tokio_postgres::Error, password: &Password) -> Refusal {
    let is_wrong = error.code() == Some(&SqlState::INVALID_PASSWORD);
    let Failure { cause, is_passing } = error.into();
    let is_missing = cause.ends_with("password missing");
    let is_about_credentials =
        is_wrong || is_missing || cause.contains("TLS") || cause.contains("alert");
    let remedy = REMEDIES.iter().find(|(symptom, _)| cause.contains(symptom));
    let cause = match (password, remedy) {
        (Password::Missing { advice }, _) if is_missing => format!("it wants a password; {advice}"),
        (Password::FromFile { place, .. }, _) if is_wrong => format!("{cause}, with {place}"),
        (_, Some((_, remedy))) => format!("{cause}; {remedy}"),
        _ => cause,
    };
    Refusal { failure: Failure { cause, is_passing }, is_about_credentials }
}

impl Manager for Connector {
    type Type = Connection;
    type Error = Failure;

    async fn create(&self) -> Result<Connection, Failure> {
        match self.search().await {
            // Passwords and certificates are changed under running mounts.
            Err(refusal) if refusal.is_about_credentials => {
                let shared = Arc::clone(&self.shared);
                let read = move || {
                    let credentials = Credentials::read(&shared.settings);
                    *shared.credentials.lock() = credentials;
                };
                tokio::task::spawn_blocking(read).await.ok();
                self.search().await
            }
            found => found,
        }
        .map_err(|refusal| refusal.failure)
    }

    async fn recycle(&self, connection: &mut Connection, _: &Metrics) -> RecycleResult<Failure> {
        let is_doubted = Some(connection.opened) < *self.shared.last_silence.lock();
        if is_doubted || connection.client.is_closed() {
            return Err(RecycleError::message("it is closed or silent"));
        }
        Ok(())
    }
}
