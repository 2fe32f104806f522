//! Where a pool's metadata is, if not in the journal.

use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use tokio_postgres::config::{Host, SslMode};

/// A PostgreSQL URL without a password, since labels and logs carry it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct DatabaseUrl(Box<str>);

impl DatabaseUrl {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The client's settings, and the file of certificates to trust if the URL names one.
    /// Errors never quote the URL, which may hold a password.
    pub fn settings(&self) -> Result<(tokio_postgres::Config, Option<PathBuf>), String> {
        if !self.0.starts_with("postgres://") && !self.0.starts_with("postgresql://") {
            return Err("a database is given as postgres://USER@HOST/DATABASE".into());
        }
        let (base, parameters) = self.0.split_once('?').unwrap_or((&self.0, ""));
        let (mut kept, mut authorities) = (Vec::new(), None);
        for parameter in parameters.split('&').filter(|parameter| !parameter.is_empty()) {
            match parameter.split_once('=') {
                Some(("sslrootcert", path)) => authorities = Some(path.into()),
                // The server's certificate and name are checked whenever TLS is used.
                Some(("sslmode", "verify-ca" | "verify-full")) => kept.push("sslmode=require"),
                _ => kept.push(parameter),
            }
        }
        let mut settings: tokio_postgres::Config =
            format!("{base}?{}", kept.join("&")).parse().map_err(|error| {
                let cause = std::error::Error::source(&error).map(ToString::to_string);
                format!("the database's URL is not valid: {}", cause.unwrap_or_default())
            })?;
        if settings.get_password().is_some() {
            return Err("the database's URL must not hold a password, as every node keeps a \
                        copy; put it in PGPASSWORD or ~/.pgpass"
                .into());
        }
        if settings.get_hosts().is_empty() {
            return Err(
                "the database's URL names no host; give postgres://USER@HOST/DATABASE".into()
            );
        }
        if !kept.iter().any(|parameter| parameter.starts_with("sslmode=")) {
            let stays_here = settings.get_hosts().iter().all(is_local)
                && settings.get_hostaddrs().iter().all(IpAddr::is_loopback);
            let is_plain = stays_here && authorities.is_none();
            settings.ssl_mode(if is_plain { SslMode::Disable } else { SslMode::Require });
        }
        Ok((settings, authorities))
    }
}

fn is_local(host: &Host) -> bool {
    match host {
        Host::Tcp(name) => {
            name == "localhost" || name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
        }
        Host::Unix(_) => true,
    }
}

impl TryFrom<String> for DatabaseUrl {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let url = Self(text.into());
        url.settings().map(|_| url)
    }
}

impl fmt::Display for DatabaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.escape_debug().fmt(f)
    }
}

#[test]
fn passwords_are_refused_unquoted_and_other_machines_need_tls() {
    for text in ["postgres://u:hush@h/d", "postgres://u@h/d?password=hush", "host=h password=hush"]
    {
        assert!(!DatabaseUrl::try_from(text.to_owned()).unwrap_err().contains("hush"));
    }
    for (text, mode) in [
        ("postgres://127.0.0.1/d", SslMode::Disable),
        ("postgres://%2Frun%2Fpostgresql/d", SslMode::Disable),
        ("postgres://localhost/d?sslrootcert=/ca.pem", SslMode::Require),
        ("postgres://localhost/d?sslmode=verify-full", SslMode::Require),
        ("postgres://db.invalid/d", SslMode::Require),
        ("postgres://db.invalid/d?sslmode=disable", SslMode::Disable),
    ] {
        assert_eq!(DatabaseUrl(text.into()).settings().unwrap().0.get_ssl_mode(), mode, "{text}");
    }
}
