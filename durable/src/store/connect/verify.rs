//! Judges a server's certificate by libpq's rules, which differ from a browser's.

use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, ServerName, UnixTime};
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{NameConstraints, SubjectAltName};
use x509_cert::{Certificate, TbsCertificate, Version};

/// Whom to believe.
#[derive(Debug)]
pub(super) struct Trust {
    roots: Vec<CertificateDer<'static>>,
    chains: Arc<WebPkiServerVerifier>,
    check_name: bool,
    has_revocations: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Trust {
    pub(super) fn new(
        roots: Vec<CertificateDer<'static>>,
        revoked: Vec<CertificateRevocationListDer<'static>>,
        check_name: bool,
        provider: &Arc<CryptoProvider>,
    ) -> Result<Self, String> {
        let has_revocations = !revoked.is_empty();
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(roots.iter().cloned());
        let chains = WebPkiServerVerifier::builder_with_provider(Arc::new(store), provider.clone())
            .with_crls(revoked)
            .build()
            .map_err(|error| format!("cannot use sslrootcert or sslcrl: {error}"))?;
        Ok(Self { roots, chains, check_name, has_revocations, algorithms: provider.signature_verification_algorithms })
    }

    fn check(
        &self,
        leaf: &CertificateDer,
        rest: &[CertificateDer],
        host: &ServerName,
        now: UnixTime,
    ) -> Result<(), Error> {
        use CertificateError::{NotValidForName, NotValidForNameContext};
        let certificate = parse(leaf)?;
        // The web's rules forbid two things that are usual for a database: a self-signed certificate that is its own
        // root, and the version 1 certificates that `openssl x509 -req` makes.
        let is_root = certificate.issuer == certificate.subject && self.roots.iter().any(|root| root == leaf);
        let wrong_name = if is_root || (certificate.version == Version::V1 && self.is_signed_by_root(leaf)) {
            check_dates(&certificate, now)?;
            NotValidForName
        } else {
            // The name is checked last, so a complaint about it means that the chain is sound.
            match self.chains.verify_server_cert(leaf, rest, host, &[], now) {
                Err(Error::InvalidCertificate(error @ (NotValidForName | NotValidForNameContext { .. }))) => error,
                verdict => return verdict.map(drop),
            }
        };
        if !self.check_name || is_named(&certificate, host) { Ok(()) } else { Err(wrong_name.into()) }
    }

    /// Says no wherever more than a signature would need checking: revocations, or limits on a root's names.
    fn is_signed_by_root(&self, leaf: &CertificateDer) -> bool {
        let signed_by = |root: &CertificateDer| {
            let (leaf, root) = (Certificate::from_der(leaf).ok()?, parse(root).ok()?);
            if root.subject != leaf.tbs_certificate.issuer || root.get::<NameConstraints>().ok()?.is_some() {
                return None;
            }
            check_dates(&root, UnixTime::now()).ok()?;
            let (message, key) = (leaf.tbs_certificate.to_der().ok()?, root.subject_public_key_info.subject_public_key);
            let mut algorithms = self.algorithms.all.iter();
            algorithms.find_map(|it| it.verify_signature(key.raw_bytes(), &message, leaf.signature.raw_bytes()).ok())
        };
        !self.has_revocations && self.roots.iter().any(|root| signed_by(root).is_some())
    }
}

fn parse(certificate: &CertificateDer) -> Result<TbsCertificate, CertificateError> {
    Certificate::from_der(certificate).map(|parsed| parsed.tbs_certificate).map_err(|_| CertificateError::BadEncoding)
}

fn check_dates(certificate: &TbsCertificate, now: UnixTime) -> Result<(), CertificateError> {
    if now.as_secs() < certificate.validity.not_before.to_unix_duration().as_secs() {
        Err(CertificateError::NotValidYet)
    } else if now.as_secs() > certificate.validity.not_after.to_unix_duration().as_secs() {
        Err(CertificateError::Expired)
    } else {
        Ok(())
    }
}

/// The common name counts only when no alternative name is of the host's kind.
fn is_named(certificate: &TbsCertificate, host: &ServerName) -> bool {
    let Ok(extension) = certificate.get::<SubjectAltName>() else { return false };
    let text = host.to_str();
    let address = text.parse::<std::net::IpAddr>().ok().map(|address| match address {
        std::net::IpAddr::V4(address) => address.octets().to_vec(),
        std::net::IpAddr::V6(address) => address.octets().to_vec(),
    });
    let matches = |pattern: &str| match (pattern.strip_prefix("*."), text.split_once('.')) {
        (Some(domain), Some((_, parent))) => address.is_none() && domain.eq_ignore_ascii_case(parent),
        _ => pattern.eq_ignore_ascii_case(&text),
    };

    let mut has_own_kind = false;
    for name in extension.iter().flat_map(|(_, names)| &names.0) {
        match name {
            GeneralName::DnsName(name) if matches(name.as_str()) => return true,
            GeneralName::IpAddress(octets) if address.as_deref() == Some(octets.as_bytes()) => return true,
            GeneralName::DnsName(_) => has_own_kind |= address.is_none(),
            GeneralName::IpAddress(_) => has_own_kind |= address.is_some(),
            _ => {}
        }
    }
    let common = certificate.subject.0.iter().flat_map(|part| part.0.iter()).find(|field| field.oid == COMMON_NAME);
    !has_own_kind && common.is_some_and(|field| str::from_utf8(field.value.value()).is_ok_and(matches))
}

/// Checks the certificate if there is anyone to trust, and always that the server holds its key.
///
/// The key is taken out here because rustls will not read a version 1 certificate.
#[derive(Debug)]
pub(super) struct Verifier {
    trust: Option<Trust>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    pub(super) fn new(trust: Option<Trust>, provider: &CryptoProvider) -> Self {
        Self { trust, algorithms: provider.signature_verification_algorithms }
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        rest: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if let Some(trust) = &self.trust {
            trust.check(leaf, rest, host, now)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = parse(leaf)?.subject_public_key_info.subject_public_key;
        self.algorithms
            .mapping
            .iter()
            .filter(|(scheme, _)| *scheme == signed.scheme)
            .flat_map(|(_, algorithms)| algorithms.iter())
            .any(|algorithm| algorithm.verify_signature(key.raw_bytes(), message, signed.signature()).is_ok())
            .then(HandshakeSignatureValid::assertion)
            .ok_or(CertificateError::BadSignature.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = parse(leaf)?.subject_public_key_info.to_der().map_err(|_| CertificateError::BadEncoding)?;
        verify_tls13_signature_with_raw_key(message, &key.into(), signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
