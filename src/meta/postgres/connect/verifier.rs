//! Checks a server's certificate: by the web's rules, and by the two more that PostgreSQL's manual
//! relies on. A self-signed certificate may be its own authority, and its common name may name it.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature,
};
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_cert::der::Decode;
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;
use x509_cert::der::oid::db::rfc5280::ID_CE_SUBJECT_ALT_NAME;
use x509_cert::{Certificate, TbsCertificate};

/// Which of a certificate's names may be the host's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Names {
    Alternative,
    /// Also the common name, if it has no others.
    AlsoCommon,
    /// None need be.
    Any,
}

#[derive(Debug)]
pub(super) struct Verifier {
    /// `None` where TLS is optional and no authority is named.
    trust: Option<Trust>,
    algorithms: WebPkiSupportedAlgorithms,
}

#[derive(Debug)]
struct Trust {
    authorities: Vec<CertificateDer<'static>>,
    web: Arc<WebPkiServerVerifier>,
    names: Names,
}

impl Verifier {
    pub fn of_nothing(provider: &CryptoProvider) -> Self {
        Self { trust: None, algorithms: provider.signature_verification_algorithms }
    }

    pub fn new(
        authorities: Vec<CertificateDer<'static>>,
        revoked: Vec<CertificateRevocationListDer<'static>>,
        names: Names,
        provider: &Arc<CryptoProvider>,
    ) -> Result<Self, String> {
        let mut roots = RootCertStore::empty();
        if roots.add_parsable_certificates(authorities.iter().cloned()).0 == 0 {
            return Err(
                "there is no authority to trust; name the server's with sslrootcert=FILE".into()
            );
        }
        let web = WebPkiServerVerifier::builder_with_provider(roots.into(), Arc::clone(provider))
            .with_crls(revoked)
            .enforce_revocation_expiration()
            .build()
            .map_err(|error| format!("sslcrl must hold lists of version 2: {error}"))?;
        Ok(Self { trust: Some(Trust { authorities, web, names }), ..Self::of_nothing(provider) })
    }
}

impl Trust {
    fn check(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        now: UnixTime,
    ) -> Result<(), Error> {
        let fields = Certificate::from_der(certificate).ok().map(|parsed| parsed.tbs_certificate);
        let is_own_authority = |fields: &&TbsCertificate| {
            fields.issuer == fields.subject && self.authorities.contains(certificate)
        };
        // Either way the name is checked last, so an error about it means that all else is sound.
        let checked = match fields.as_ref().filter(is_own_authority) {
            Some(fields) => check_dates(fields, now).and_then(|()| {
                verify_server_name(&ParsedCertificate::try_from(certificate)?, host)
            }),
            None => {
                self.web.verify_server_cert(certificate, intermediates, host, &[], now).map(drop)
            }
        };
        let excuses_name = match self.names {
            Names::Alternative => false,
            Names::AlsoCommon => {
                fields.is_some_and(|fields| is_only_named(&fields, &host.to_str()))
            }
            Names::Any => true,
        };
        match checked {
            Err(Error::InvalidCertificate(CertificateError::NotValidForNameContext { .. }))
                if excuses_name =>
            {
                Ok(())
            }
            checked => checked,
        }
    }
}

fn check_dates(fields: &TbsCertificate, now: UnixTime) -> Result<(), Error> {
    if now.as_secs() < fields.validity.not_before.to_unix_duration().as_secs() {
        return Err(CertificateError::NotValidYet.into());
    }
    if now.as_secs() > fields.validity.not_after.to_unix_duration().as_secs() {
        return Err(CertificateError::Expired.into());
    }
    Ok(())
}

/// Whether a certificate has no alternative names, and `host` for its common name.
fn is_only_named(fields: &TbsCertificate, host: &str) -> bool {
    let mut extensions = fields.extensions.iter().flatten();
    let mut subject = fields.subject.0.iter().flat_map(|part| part.0.iter());
    let common_name = subject.find(|attribute| attribute.oid == COMMON_NAME);
    extensions.all(|extension| extension.extn_id != ID_CE_SUBJECT_ALT_NAME)
        && common_name.is_some_and(|name| name.value.value().eq_ignore_ascii_case(host.as_bytes()))
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if let Some(trust) = &self.trust {
            trust.check(certificate, intermediates, host, now)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
