//! TLS for listeners.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow};
use epochring_protocol::tls::{HAS_VERSIONS, PROVIDER, certificates};
use rustls::ServerConfig;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;

use crate::watched::Watched;

/// Shows the certificate in these files, and follows them when it is renewed.
pub(crate) fn acceptor(certificate: &Path, key: &Path) -> anyhow::Result<TlsAcceptor> {
    let [chain_name, key_name] = [certificate, key].map(|path| path.display().to_string());
    let identity = Watched::read([certificate.into(), key.into()], move |texts| {
        let chain = certificates(texts[0].as_bytes()).with_context(|| chain_name.clone())?;
        // The parser's own error may quote the key.
        let key = PrivateKeyDer::from_pem_slice(texts[1].as_bytes())
            .map_err(|_| anyhow!("{key_name}: it holds no unencrypted private key in PEM"))?;
        CertifiedKey::from_der(chain, key, &PROVIDER)
            .with_context(|| format!("{key_name} cannot serve as the key of {chain_name}"))
    })?;
    let config = ServerConfig::builder_with_provider(PROVIDER.clone())
        .with_safe_default_protocol_versions()
        .expect(HAS_VERSIONS)
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(identity));
    Ok(Arc::new(config).into())
}

impl ResolvesServerCert for Watched<CertifiedKey> {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.get())
    }
}
