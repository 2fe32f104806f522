//! The PEM files with which a pool's machines know each other.

use std::fs::{DirBuilder, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, anyhow, ensure};
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa,
    KeyPair, KeyUsagePurpose,
};
use rustls::client::verify_server_name;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::ParsedCertificate;
use tonic::transport::{Certificate, ClientTlsConfig, Identity, Server, ServerTlsConfig};

const AUTHORITY: &str = "ca.pem";
const CERTIFICATE: &str = "cert.pem";
const KEY: &str = "key.pem";
const MAX_PEM_BYTES: u64 = 1 << 20;

/// Stands for any machine of the pool, so that one certificate serves whatever they are called.
const SHARED_NAME: &str = "rackfs";

#[derive(Clone)]
pub(crate) struct Keys {
    authority: Certificate,
    identity: Identity,
    /// Whether our certificate bears [`SHARED_NAME`]. If not, a server's must name its host.
    is_shared: bool,
}

impl Keys {
    /// Writes a new authority and one certificate. The authority's own key is thrown away, so
    /// nothing else can ever be signed with it.
    pub fn create(directory: &Path) -> anyhow::Result<()> {
        for path in [AUTHORITY, CERTIFICATE, KEY].map(|name| directory.join(name)) {
            ensure!(
                path.symlink_metadata().is_err(),
                "{path:?} exists, and a pool may depend on it; choose another directory"
            );
        }
        let mut params = CertificateParams::default();
        let name = format!("rackfs authority {:016x}", fastrand::u64(..));
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let authority = CertifiedIssuer::self_signed(params, KeyPair::generate()?)?;

        let mut params = CertificateParams::new([SHARED_NAME.to_owned()])?;
        params.distinguished_name.push(DnType::CommonName, SHARED_NAME);
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        let key = KeyPair::generate()?;
        let files = [
            (AUTHORITY, authority.pem(), 0o644),
            (CERTIFICATE, params.signed_by(&key, &authority)?.pem(), 0o644),
            (KEY, key.serialize_pem(), 0o600),
        ];
        write_files(directory, &files).with_context(|| format!("cannot write in {directory:?}"))
    }

    pub fn load(directory: &Path) -> anyhow::Result<Self> {
        let (authority, _) = read_pem::<CertificateDer<'_>>(directory, AUTHORITY)?;
        let (certificate, der) = read_pem::<CertificateDer<'_>>(directory, CERTIFICATE)?;
        let (key, _) = read_pem::<PrivateKeyDer<'_>>(directory, KEY)?;
        let parsed = ParsedCertificate::try_from(&der)
            .with_context(|| format!("{:?}", directory.join(CERTIFICATE)))?;
        let keys = Self {
            authority: Certificate::from_pem(authority),
            identity: Identity::from_pem(certificate, key),
            is_shared: verify_server_name(&parsed, &SHARED_NAME.try_into()?).is_ok(),
        };
        Server::builder().tls_config(keys.for_server()).with_context(|| {
            format!("the files in {directory:?} do not belong together; copy all three again")
        })?;
        Ok(keys)
    }

    pub(super) fn for_server(&self) -> ServerTlsConfig {
        let config = ServerTlsConfig::new().identity(self.identity.clone());
        config.client_ca_root(self.authority.clone())
    }

    pub(super) fn for_client(&self, host: &str) -> ClientTlsConfig {
        ClientTlsConfig::new()
            .identity(self.identity.clone())
            .ca_certificate(self.authority.clone())
            .domain_name(if self.is_shared { SHARED_NAME } else { host })
    }
}

fn write_files(directory: &Path, files: &[(&str, String, u32)]) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
    for (name, text, mode) in files {
        let mut file = OpenOptions::new()
            .write(true)
            .create_new(true)
            .mode(*mode)
            .open(directory.join(name))?;
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
    }
    File::open(directory)?.sync_all()
}

/// A file's bytes, and the first `T` in them.
fn read_pem<T: PemObject>(directory: &Path, name: &str) -> anyhow::Result<(Vec<u8>, T)> {
    let (path, mut bytes) = (directory.join(name), Vec::new());
    let advice = "copy the pool's keys there, or make a new pool's with `rackfs keys`";
    File::open(&path)
        .and_then(|file| file.take(MAX_PEM_BYTES).read_to_end(&mut bytes))
        .map_err(|error| anyhow!("cannot read {path:?}: {error}; {advice}"))?;
    let first = T::from_pem_slice(&bytes)
        .map_err(|_| anyhow!("{path:?} is not the PEM file it should be; {advice}"))?;
    Ok((bytes, first))
}
