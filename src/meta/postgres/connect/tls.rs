//! The TLS parameters, and the files that they name.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, Error, InconsistentKeys, RootCertStore, SupportedProtocolVersion};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::parameters::{Parameters, in_home};
use super::verifier::{Names, Verifier};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mode {
    Disable,
    Allow,
    Prefer,
    VerifyAuthority,
    VerifyFull,
}

pub(super) struct TlsSettings {
    pub mode: Mode,
    /// `None` for the system's.
    authorities: Option<PathBuf>,
    /// Whether the system's were asked for, and so count even where TLS is optional.
    names_system: bool,
    revocations: Option<PathBuf>,
    revocations_directory: Option<PathBuf>,
    /// This machine's certificate and key.
    identity: Option<(PathBuf, PathBuf)>,
    versions: Vec<&'static SupportedProtocolVersion>,
    sends_name: bool,
}

impl Mode {
    /// What to ask a server for, and what else if its rules refuse that.
    pub fn attempts(self) -> &'static [SslMode] {
        match self {
            Self::Disable => &[SslMode::Disable],
            Self::Allow => &[SslMode::Disable, SslMode::Prefer],
            Self::Prefer => &[SslMode::Prefer, SslMode::Disable],
            Self::VerifyAuthority | Self::VerifyFull => &[SslMode::Require],
        }
    }
}

impl TlsSettings {
    pub fn new(given: &mut Parameters, default: Mode) -> Result<Self, String> {
        let modes = [
            ("disable", Mode::Disable),
            ("allow", Mode::Allow),
            ("prefer", Mode::Prefer),
            // Stricter than libpq, where it lets any impostor in.
            ("require", Mode::VerifyFull),
            ("verify-ca", Mode::VerifyAuthority),
            ("verify-full", Mode::VerifyFull),
        ];
        let default = given
            .choose("requiressl", &[("0", default), ("1", Mode::VerifyFull)])?
            .unwrap_or(default);
        let usual = |name: &str| in_home(&format!(".postgresql/{name}"));
        let if_present = |name: &str| usual(name).filter(|path| path.exists());
        let named = given.take("sslrootcert");
        let names_system = named.as_deref() == Some("system");
        let authorities = match named {
            _ if names_system => None,
            Some(path) => Some(std::path::absolute(path).map_err(|error| error.to_string())?),
            None => if_present("root.crt"),
        };
        let certificate = given.path("sslcert").or_else(|| if_present("postgresql.crt"));
        let key = given.path("sslkey").or_else(|| usual("postgresql.key")).unwrap_or_default();
        let sends_certificate =
            given.choose("sslcertmode", &[("disable", false), ("allow", true)])?;
        let identity = certificate.filter(|_| sends_certificate != Some(false)).zip(Some(key));
        let default =
            if default == Mode::Allow && identity.is_some() { Mode::Prefer } else { default };
        Ok(Self {
            mode: given.choose("sslmode", &modes)?.unwrap_or(default),
            revocations: given
                .path("sslcrl")
                .or_else(|| authorities.as_ref().and(if_present("root.crl"))),
            revocations_directory: given.path("sslcrldir"),
            authorities,
            names_system,
            identity,
            versions: versions(given)?,
            sends_name: given.choose("sslsni", &[("0", false), ("1", true)])?.unwrap_or(true),
        })
    }

    /// Reads the files.
    pub fn load(&self) -> Result<MakeRustlsConnect, String> {
        let provider = provider();
        let builder = ClientConfig::builder_with_provider(Arc::clone(&provider))
            .with_protocol_versions(&self.versions)
            .map_err(|error| error.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(self.verifier(&provider)?));
        let mut config = match &self.identity {
            Some((certificate, key)) => {
                let identity = SingleCertAndKey::from(identity(certificate, key, &provider)?);
                builder.with_client_cert_resolver(Arc::new(identity))
            }
            None => builder.with_no_client_auth(),
        };
        config.enable_sni = self.sends_name;
        config.alpn_protocols = vec![b"postgresql".into()];
        Ok(MakeRustlsConnect::new(config))
    }

    fn verifier(&self, provider: &Arc<CryptoProvider>) -> Result<Verifier, String> {
        let is_optional = matches!(self.mode, Mode::Disable | Mode::Allow | Mode::Prefer);
        let (authorities, names) = match &self.authorities {
            // An impostor could as well say that it has no TLS.
            None if is_optional && !self.names_system => return Ok(Verifier::of_nothing(provider)),
            // These sign for anybody, so only the name tells the server from another.
            None => (rustls_native_certs::load_native_certs().certs, Names::Alternative),
            Some(path) if self.mode == Mode::VerifyFull => (read_all(path)?, Names::AlsoCommon),
            Some(path) => (read_all(path)?, Names::Any),
        };
        let mut lists: Vec<PathBuf> = self.revocations.iter().cloned().collect();
        if let Some(directory) = &self.revocations_directory {
            let entries = fs::read_dir(directory).and_then(Iterator::collect::<Result<Vec<_>, _>>);
            let entries = entries.map_err(|error| format!("cannot read {directory:?}: {error}"))?;
            if entries.is_empty() {
                return Err(format!("sslcrldir {directory:?} has no revocation list"));
            }
            lists.extend(entries.iter().map(fs::DirEntry::path));
        }
        let revoked: Vec<Vec<CertificateRevocationListDer>> =
            lists.iter().map(|path| read_all(path)).collect::<Result<_, _>>()?;
        Verifier::new(authorities, revoked.concat(), names, provider)
    }
}

/// What the client wants even for a connection without TLS. It trusts nobody.
pub(super) fn unused() -> Result<MakeRustlsConnect, String> {
    let builder =
        ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let builder = builder.map_err(|error| error.to_string())?;
    Ok(MakeRustlsConnect::new(
        builder.with_root_certificates(RootCertStore::empty()).with_no_client_auth(),
    ))
}

#[expect(deprecated, reason = "it has no post-quantum exchange, but the racks' TLS uses it too")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn versions(given: &mut Parameters) -> Result<Vec<&'static SupportedProtocolVersion>, String> {
    let minors = [("TLSv1", 0), ("TLSv1.1", 1), ("TLSv1.2", 2), ("TLSv1.3", 3)];
    let lowest = given.choose("ssl_min_protocol_version", &minors)?.unwrap_or(2);
    let highest = given.choose("ssl_max_protocol_version", &minors[2..])?.unwrap_or(3);
    if lowest > highest {
        return Err("ssl_min_protocol_version is above ssl_max_protocol_version".into());
    }
    let allowed = [(2, &TLS12), (3, &TLS13)].into_iter();
    Ok(allowed.filter(|(minor, _)| (lowest..=highest).contains(minor)).map(|pair| pair.1).collect())
}

fn read_all<T: PemObject>(path: &Path) -> Result<Vec<T>, String> {
    match T::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(items) if items.is_empty() => {
            Err(format!("{path:?} has no PEM block of the right kind"))
        }
        read => read.map_err(|error| format!("cannot read {path:?}: {error}")),
    }
}

fn identity(
    certificate: &Path,
    key: &Path,
    provider: &CryptoProvider,
) -> Result<CertifiedKey, String> {
    let chain: Vec<CertificateDer> = read_all(certificate)?;
    let unreadable = |error| format!("cannot read the sslkey {key:?}: {error}");
    let file = fs::metadata(key).map_err(unreadable)?;
    if file.mode() & if file.uid() == 0 { 0o037 } else { 0o077 } != 0 {
        return Err(format!("others may read the sslkey {key:?}; give it mode 600"));
    }
    let bytes = fs::read(key).map_err(unreadable)?;
    let parsed = PrivateKeyDer::from_pem_slice(&bytes).ok().or_else(|| bytes.try_into().ok());
    let signer = parsed.and_then(|parsed| provider.key_provider.load_private_key(parsed).ok());
    let signer = signer.ok_or_else(|| {
        format!(
            "the sslkey {key:?} must be an RSA, P-256, P-384 or Ed25519 key without a passphrase"
        )
    })?;
    let identity = CertifiedKey::new(chain, signer);
    // Its other errors are about certificates of version 1, which a server may well accept.
    match identity.keys_match() {
        Err(Error::InconsistentKeys(InconsistentKeys::KeyMismatch)) => {
            Err(format!("the sslkey {key:?} is not the key of {certificate:?}"))
        }
        _ => Ok(identity),
    }
}
