//! The `ssl*` parameters, and the rustls configuration that they stand for.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, SupportedProtocolVersion};
use tokio_postgres::config::SslNegotiation;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::ConnectError;
use super::settings::Settings;
use super::verify::{Trust, Verifier};

/// `sslmode`, from weakest to strongest.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(super) enum Mode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

#[derive(Debug, PartialEq)]
pub(super) enum Roots {
    /// Encrypt, and take any certificate.
    None,
    File(PathBuf),
    System,
}

#[derive(Debug)]
pub(super) struct Tls {
    pub mode: Mode,
    pub negotiation: SslNegotiation,
    pub roots: Roots,
    revoked: Option<PathBuf>,
    certificate: Option<PathBuf>,
    key: Option<PathBuf>,
    sni: bool,
    versions: Vec<&'static SupportedProtocolVersion>,
}

impl Tls {
    pub(super) fn new(settings: &Settings) -> Result<Self, ConnectError> {
        let modes = [
            ("disable", Mode::Disable),
            ("allow", Mode::Allow),
            ("prefer", Mode::Prefer),
            ("require", Mode::Require),
            ("verify-ca", Mode::VerifyCa),
            ("verify-full", Mode::VerifyFull),
        ];
        let system = settings.text("sslrootcert") == Some("system");
        let mode = settings.choice("sslmode", &modes)?.unwrap_or(if system { Mode::VerifyFull } else { Mode::Prefer });
        // Anyone can get a certificate from a public authority, so those prove nothing unless the name is checked.
        let roots = match (settings.file("sslrootcert", ".postgresql/root.crt"), mode) {
            (_, Mode::VerifyFull) if system => Roots::System,
            _ if system => return Err(ConnectError::invalid("sslrootcert=system needs sslmode=verify-full")),
            (Some(path), _) => Roots::File(path),
            (None, Mode::VerifyFull) => Roots::System,
            (None, Mode::VerifyCa) => {
                return Err(ConnectError::invalid("sslmode=verify-ca needs sslrootcert, the file of the server's CA"));
            }
            (None, _) => Roots::None,
        };

        let negotiations = [("postgres", SslNegotiation::Postgres), ("direct", SslNegotiation::Direct)];
        let negotiation = settings.choice("sslnegotiation", &negotiations)?.unwrap_or(SslNegotiation::Postgres);
        if negotiation == SslNegotiation::Direct && mode < Mode::Require {
            return Err(ConnectError::invalid("sslnegotiation=direct needs sslmode=require or stronger"));
        }

        let minors = [("TLSv1", 0), ("TLSv1.1", 1), ("TLSv1.2", 2), ("TLSv1.3", 3)];
        let allowed = settings.choice("ssl_min_protocol_version", &minors)?.unwrap_or(2)
            ..=settings.choice("ssl_max_protocol_version", &minors)?.unwrap_or(3);
        let versions: Vec<_> = [(3, &TLS13), (2, &TLS12)]
            .into_iter()
            .filter_map(|(minor, version)| allowed.contains(&minor).then_some(version))
            .collect();
        if versions.is_empty() {
            return Err(ConnectError::invalid("the range of TLS versions must include TLSv1.2 or TLSv1.3"));
        }

        Ok(Self {
            mode,
            negotiation,
            roots,
            revoked: settings.file("sslcrl", ".postgresql/root.crl"),
            certificate: settings.file("sslcert", ".postgresql/postgresql.crt"),
            key: settings.file("sslkey", ".postgresql/postgresql.key"),
            sni: settings.flag("sslsni")?.unwrap_or(true),
            versions,
        })
    }

    /// Encrypts, with no files and whatever the certificate.
    pub(super) fn unverified() -> Self {
        let (mode, negotiation, versions) = (Mode::Require, SslNegotiation::Postgres, vec![&TLS13, &TLS12]);
        Self { mode, negotiation, roots: Roots::None, revoked: None, certificate: None, key: None, sni: true, versions }
    }

    /// Reads the files anew for each connection, so that renewed certificates need no restart.
    pub(super) fn connector(&self) -> Result<MakeRustlsConnect, String> {
        let provider = crate::crypto::provider()?;
        let roots = match &self.roots {
            Roots::None => None,
            Roots::File(path) => Some(read_all("sslrootcert", path)?),
            Roots::System => Some(system_roots()?),
        };
        let trust = match roots {
            Some(roots) => {
                let revoked = self.revoked.as_deref().map(|path| read_all("sslcrl", path)).transpose()?;
                Some(Trust::new(roots, revoked.unwrap_or_default(), self.mode == Mode::VerifyFull, &provider)?)
            }
            None => None,
        };
        let builder = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&self.versions)
            .map_err(|error| error.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Verifier::new(trust, &provider)));

        let mut config = match &self.certificate {
            None => builder.with_no_client_auth(),
            Some(certificate) => {
                let path = self.key.as_ref().ok_or("sslcert needs sslkey, the file of its private key")?;
                let unusable =
                    |error: String| format!("cannot read sslkey {path:?} as an unencrypted PEM key: {error}");
                let key = PrivateKeyDer::from_pem_file(path).map_err(|error| unusable(error.to_string()))?;
                let key = provider.key_provider.load_private_key(key).map_err(|error| unusable(error.to_string()))?;
                let identity = CertifiedKey::new(read_all("sslcert", certificate)?, key);
                builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity)))
            }
        };
        config.enable_sni = self.sni;
        config.alpn_protocols = vec![b"postgresql".to_vec()];
        Ok(MakeRustlsConnect::new(config))
    }
}

fn read_all<T: PemObject>(parameter: &str, path: &Path) -> Result<Vec<T>, String> {
    match T::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(items) if items.is_empty() => Err(format!("{parameter} {path:?} holds nothing of that kind in PEM format")),
        Ok(items) => Ok(items),
        Err(error) => Err(format!("cannot read {parameter} {path:?}: {error}")),
    }
}

fn system_roots() -> Result<Vec<CertificateDer<'static>>, String> {
    static ROOTS: OnceLock<Vec<CertificateDer<'static>>> = OnceLock::new();
    match ROOTS.get_or_init(|| rustls_native_certs::load_native_certs().certs).as_slice() {
        [] => Err("this system has no root certificates; install ca-certificates, or set sslrootcert".to_owned()),
        roots => Ok(roots.to_vec()),
    }
}
