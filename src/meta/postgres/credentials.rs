//! The password and the certificates to trust, from where PostgreSQL's own tools take them.

use std::env;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use nix::unistd::{User, geteuid};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres_rustls::MakeRustlsConnect;

const DEFAULT_PORT: u16 = 5432;

/// Fills in the user, if the URL has none, and the password, if one is to be found.
pub(super) fn add_login(settings: &mut Config) -> Result<(), String> {
    let own_name = || Some(User::from_uid(geteuid()).ok()??.name);
    let user = settings.get_user().map(str::to_owned).or_else(|| env::var("PGUSER").ok());
    let user = user.or_else(own_name).ok_or("the URL names no user")?;
    settings.user(&user);
    if let Some(password) = env::var_os("PGPASSWORD").filter(|password| !password.is_empty()) {
        settings.password(password.into_vec());
        return Ok(());
    }
    let path = env::var_os("PGPASSFILE").map(PathBuf::from);
    let Some(path) = path.or_else(|| Some(env::home_dir()?.join(".pgpass"))) else { return Ok(()) };
    let (Ok(file), Ok(text)) = (fs::metadata(&path), fs::read_to_string(&path)) else {
        return Ok(());
    };
    let host = match settings.get_hosts().first() {
        Some(Host::Tcp(name)) => name,
        _ => "localhost",
    };
    let port = settings.get_ports().first().unwrap_or(&DEFAULT_PORT).to_string();
    let wanted = [host, &port, settings.get_dbname().unwrap_or(&user), &user];
    if let Some(password) = text.lines().find_map(|line| password_in(line, wanted)) {
        if file.permissions().mode() & 0o077 != 0 {
            return Err(format!("others may read {path:?}; give it mode 600"));
        }
        settings.password(password);
    }
    Ok(())
}

/// A line is `host:port:database:user:password`, where `*` matches all and `\` escapes.
fn password_in(line: &str, wanted: [&str; 4]) -> Option<String> {
    let (mut fields, mut characters) = (vec![String::new()], line.chars());
    while let Some(character) = characters.next() {
        match character {
            ':' => fields.push(String::new()),
            '\\' => fields.last_mut()?.extend(characters.next()),
            _ => fields.last_mut()?.push(character),
        }
    }
    let matches = fields.iter().zip(wanted).all(|(field, wanted)| field == "*" || field == wanted);
    fields.into_iter().nth(4).filter(|_| matches)
}

/// Trusts the certificates in `authorities` or `PGSSLROOTCERT`, or else the system's.
pub(super) fn tls(
    settings: &Config,
    authorities: Option<PathBuf>,
) -> Result<MakeRustlsConnect, String> {
    let mut roots = RootCertStore::empty();
    let certificates = match authorities.or_else(|| env::var_os("PGSSLROOTCERT").map(Into::into)) {
        _ if settings.get_ssl_mode() == SslMode::Disable => Vec::new(),
        Some(path) if path.as_os_str() != "system" => CertificateDer::pem_file_iter(&path)
            .and_then(Iterator::collect)
            .map_err(|error| format!("cannot read the certificates in {path:?}: {error}"))?,
        _ => rustls_native_certs::load_native_certs().certs,
    };
    roots.add_parsable_certificates(certificates);
    #[expect(
        deprecated,
        reason = "it has no post-quantum exchange, but the racks' TLS uses it too"
    )]
    let provider = rustls::crypto::ring::default_provider();
    let builder =
        ClientConfig::builder_with_provider(provider.into()).with_safe_default_protocol_versions();
    let builder = builder.map_err(|error| error.to_string())?;
    Ok(MakeRustlsConnect::new(builder.with_root_certificates(roots).with_no_client_auth()))
}

#[test]
fn password_lines_match_by_field() {
    let password = |line| password_in(line, ["::1", "5432", "files", "ada"]);
    assert_eq!(password(r"\:\:1:*:files:ada:a\:b\\").as_deref(), Some(r"a:b\"));
    for line in ["*:5433:*:*:other", "#*:*:*:*:comment", "*:*:*:*", ""] {
        assert_eq!(password(line), None, "{line}");
    }
}
