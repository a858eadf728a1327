//! TLS for clients, and which certificate authorities they trust.

use std::io;
use std::sync::{Arc, LazyLock, OnceLock};

use anyhow::{Context, ensure};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use rustls_platform_verifier::Verifier;
use tokio::net::TcpStream;
use tokio_rustls::{TlsConnector, client};

use crate::credentials::Credentials;

/// Passed explicitly, so that the library need not install a provider for its user's process.
#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, and builds in a fraction of the time"
)]
pub static PROVIDER: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| rustls::crypto::ring::default_provider().into());

/// Why a configuration with [`PROVIDER`] cannot fail.
pub const HAS_VERSIONS: &str = "ring supports the default versions";

/// The certificates of a PEM file, of which there must be one.
pub fn certificates(pem: &[u8]) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let found = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>();
    found.ok().filter(|found| !found.is_empty()).context("it holds no certificate in PEM")
}

/// A private certificate authority.
#[derive(Debug, Clone)]
pub(crate) struct Authority {
    certificates: Vec<CertificateDer<'static>>,
    roots: Arc<RootCertStore>,
}

impl Authority {
    pub fn from_pem(pem: &[u8]) -> anyhow::Result<Self> {
        let (certificates, mut roots) = (certificates(pem)?, RootCertStore::empty());
        let (_, unusable) = roots.add_parsable_certificates(certificates.clone());
        ensure!(unusable == 0, "it holds a certificate that cannot be read");
        Ok(Self { certificates, roots: roots.into() })
    }
}

/// For calls inside a cluster. If there is a private authority, no other is trusted.
pub(crate) fn cluster_config(authority: Option<&Authority>) -> ClientConfig {
    match authority {
        Some(it) => client_builder().with_root_certificates(it.roots.clone()).with_no_client_auth(),
        None => trusting_the_system(Vec::new()),
    }
}

/// For addresses that a user gave. A private authority counts beside the system's.
pub(crate) fn external_config() -> ClientConfig {
    let authority = Credentials::adopted().and_then(|credentials| credentials.authority);
    trusting_the_system(authority.map(|it| it.certificates).unwrap_or_default())
}

/// Starts TLS on a connection to a host outside the cluster.
pub async fn secure(stream: TcpStream, host: &str) -> io::Result<client::TlsStream<TcpStream>> {
    static CONNECTOR: LazyLock<TlsConnector> = LazyLock::new(|| Arc::new(external_config()).into());
    let name = ServerName::try_from(host.trim_matches(['[', ']'])).map_err(io::Error::other)?;
    CONNECTOR.connect(name.to_owned(), stream).await
}

fn client_builder() -> rustls::ConfigBuilder<ClientConfig, rustls::WantsVerifier> {
    let builder = ClientConfig::builder_with_provider(PROVIDER.clone());
    builder.with_safe_default_protocol_versions().expect(HAS_VERSIONS)
}

fn trusting_the_system(also: Vec<CertificateDer<'static>>) -> ClientConfig {
    let verifier = Arc::new(SystemVerifier { also, loaded: OnceLock::new() });
    client_builder().dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth()
}

/// The system's verifier, loaded at the first handshake. Most clients never make one, and some
/// systems have no certificates at all.
#[derive(Debug)]
struct SystemVerifier {
    also: Vec<CertificateDer<'static>>,
    loaded: OnceLock<Result<Verifier, rustls::Error>>,
}

impl SystemVerifier {
    fn get(&self) -> Result<&Verifier, rustls::Error> {
        let load = || Verifier::new_with_extra_roots(self.also.clone(), PROVIDER.clone());
        self.loaded.get_or_init(load).as_ref().map_err(Clone::clone)
    }
}

impl ServerCertVerifier for SystemVerifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        self.get()?.verify_server_cert(certificate, intermediates, name, ocsp, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.get()?.verify_tls12_signature(message, certificate, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.get()?.verify_tls13_signature(message, certificate, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        PROVIDER.signature_verification_algorithms.supported_schemes()
    }
}
