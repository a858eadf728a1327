//! The security settings that guard a daemon's ports: its tokens, its certificate and its limits.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use epochring_protocol::credentials::{Credentials, read_secret};
use epochring_protocol::time::parse_duration;
use epochring_protocol::tls::{HAS_VERSIONS, PROVIDER, certificates};
use rustls::ServerConfig;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;

use crate::access::{Caller, Denied, Digest, Role, Tokens};
use crate::watched::Watched;

const SECRET_VARIABLE: &str = "EPOCHRING_SECRET";
const TOKENS_VARIABLE: &str = "EPOCHRING_TOKENS";

/// The settings of every role that listens.
#[derive(Debug, Clone, clap::Args)]
#[command(about = None, long_about = None, next_help_heading = "Security")]
pub struct GateFlags {
    /// A file with the secret that the cluster's own processes share. With one, every caller needs
    /// a token. EPOCHRING_SECRET may hold it instead
    #[arg(long, env = "EPOCHRING_SECRET_FILE", value_name = "FILE")]
    pub secret_file: Option<PathBuf>,

    /// The file of `epochring token add`, whose changes apply at once. EPOCHRING_TOKENS may hold
    /// its lines instead
    #[arg(long, env = "EPOCHRING_TOKENS_FILE", value_name = "FILE")]
    pub tokens_file: Option<PathBuf>,

    /// The certificate and its chain, in PEM. With one, every TCP port takes only TLS
    #[arg(long, env = "EPOCHRING_TLS_CERT", value_name = "FILE")]
    pub tls_cert: Option<PathBuf>,

    /// The key of that certificate, in PEM
    #[arg(long, env = "EPOCHRING_TLS_KEY", value_name = "FILE")]
    pub tls_key: Option<PathBuf>,

    /// Listen beyond loopback even with no tokens, so that anyone there can do anything
    #[arg(long, env = "EPOCHRING_INSECURE", value_parser = clap::builder::BoolishValueParser::new())]
    pub insecure: bool,

    /// A name that browsers may use for a daemon that has no tokens, such as a proxy's
    #[arg(long, env = "EPOCHRING_ALLOW_HOST", value_name = "NAME", value_delimiter = ',')]
    pub allow_host: Vec<String>,

    /// The most connections to one port. An address other than loopback gets a quarter of them
    #[arg(long, env = "EPOCHRING_CONNECTION_LIMIT", value_name = "N", default_value = "4096")]
    pub connection_limit: NonZeroU32,

    /// How long a client may stall while it sends a request or takes an answer
    #[arg(long, env = "EPOCHRING_CLIENT_TIMEOUT", value_name = "TIME", default_value = "60s")]
    #[arg(value_parser = parse_client_timeout)]
    pub client_timeout: Duration,
}

fn parse_client_timeout(text: &str) -> Result<Duration, String> {
    let allowed = Duration::from_secs(1)..=Duration::from_secs(86_400);
    Some(parse_duration(text)?).filter(|it| allowed.contains(it)).ok_or("it is 1s to 1d".into())
}

impl GateFlags {
    /// Whether tokens are named, and no secret is.
    pub fn lacks_secret(&self) -> bool {
        let is_set = |name| std::env::var_os(name).is_some();
        (self.tokens_file.is_some() || is_set(TOKENS_VARIABLE))
            && !(self.secret_file.is_some() || is_set(SECRET_VARIABLE))
    }

    /// The variables by which a child process gets these settings. Those with no value are removed.
    pub fn variables(&self) -> [(&'static str, Option<OsString>); 8] {
        let path = |path: &Option<PathBuf>| path.clone().map(OsString::from);
        let hosts = Some(self.allow_host.join(",")).filter(|hosts| !hosts.is_empty());
        let timeout = format!("{}ms", self.client_timeout.as_millis());
        [
            ("EPOCHRING_SECRET_FILE", path(&self.secret_file)),
            ("EPOCHRING_TOKENS_FILE", path(&self.tokens_file)),
            ("EPOCHRING_TLS_CERT", path(&self.tls_cert)),
            ("EPOCHRING_TLS_KEY", path(&self.tls_key)),
            ("EPOCHRING_INSECURE", self.insecure.then(|| "true".into())),
            ("EPOCHRING_ALLOW_HOST", hosts.map(OsString::from)),
            ("EPOCHRING_CONNECTION_LIMIT", Some(self.connection_limit.to_string().into())),
            ("EPOCHRING_CLIENT_TIMEOUT", Some(timeout.into())),
        ]
    }

    /// For a process that only this machine calls, which a certificate would not name.
    pub fn without_tls(&self) -> Self {
        Self { tls_cert: None, tls_key: None, ..self.clone() }
    }

    /// Loads the settings for a cluster process, which from now on sends the secret to its peers.
    pub fn open(&self) -> anyhow::Result<Gate> {
        ensure!(
            !self.lacks_secret(),
            "with tokens, the cluster's own processes need a secret; make one with `epochring \
             token secret FILE`, and name it with --secret-file"
        );
        self.open_as_client()
    }

    /// As [`open`](Self::open), but also refuses a `--listen` address that would be open to anyone.
    pub fn open_for(&self, listen: SocketAddr) -> anyhow::Result<Gate> {
        let gate = self.open()?;
        gate.check_address(listen, "--listen")?;
        Ok(gate)
    }

    /// Loads the settings for a daemon that may have only a token of its own to send.
    pub fn open_as_client(&self) -> anyhow::Result<Gate> {
        let secret = read_secret(self.secret_file.as_deref(), SECRET_VARIABLE)?;
        let digest = secret.as_deref().map(Digest::of_strong).transpose();
        let digest = digest.context("the secret is too short")?;
        if let Some(secret) = secret {
            let mut credentials = Credentials::current()?;
            credentials.set_token(&secret)?;
            credentials.adopt();
        }
        let tls = match (&self.tls_cert, &self.tls_key) {
            (Some(certificate), Some(key)) => Some(tls_acceptor(certificate, key)?),
            (None, None) => None,
            _ => bail!("--tls-cert and --tls-key go together"),
        };
        let ours = || Caller { name: Some("of the cluster".into()), roles: vec![Role::Cluster] };
        let secret = digest.map(|digest| (digest, Arc::new(ours())));
        Ok(Gate(Arc::new(Opened { flags: self.clone(), secret, tokens: self.tokens()?, tls })))
    }

    fn tokens(&self) -> anyhow::Result<Option<Watched<Tokens>>> {
        if let Some(path) = &self.tokens_file {
            let name = path.display().to_string();
            return Watched::read([path.clone()], move |it| Tokens::parse(&name, &it[0])).map(Some);
        }
        let Some(text) = std::env::var_os(TOKENS_VARIABLE) else { return Ok(None) };
        Ok(Some(Watched::fixed(Tokens::parse(TOKENS_VARIABLE, &text.to_string_lossy())?)))
    }
}

/// [`GateFlags`] with their files loaded. Clones share them.
#[derive(Clone)]
pub struct Gate(Arc<Opened>);

struct Opened {
    flags: GateFlags,
    secret: Option<(Digest, Arc<Caller>)>,
    tokens: Option<Watched<Tokens>>,
    tls: Option<TlsAcceptor>,
}

impl Gate {
    pub fn flags(&self) -> &GateFlags {
        &self.0.flags
    }

    pub fn has_tokens(&self) -> bool {
        self.0.secret.is_some() || self.0.tokens.is_some()
    }

    pub fn has_tls(&self) -> bool {
        self.0.tls.is_some()
    }

    pub(crate) fn acceptor(&self) -> Option<&TlsAcceptor> {
        self.0.tls.as_ref()
    }

    /// The URL of one of its HTTP ports at `host:port`.
    pub fn url(&self, address: impl std::fmt::Display) -> String {
        format!("{}://{address}", if self.has_tls() { "https" } else { "http" })
    }

    /// The caller whose token has this digest.
    pub fn identify(&self, shown: Option<&Digest>) -> Result<Arc<Caller>, Denied> {
        if !self.has_tokens() {
            return Ok(Caller::trusted());
        }
        let shown = shown.ok_or(Denied::NoToken)?;
        let ours = self.0.secret.as_ref().filter(|(digest, _)| digest == shown);
        let holder = || self.0.tokens.as_ref()?.get().holder(shown);
        ours.map(|(_, caller)| caller.clone()).or_else(holder).ok_or(Denied::WrongToken)
    }

    /// Refuses an address at which anyone on the network could do anything.
    pub fn check_address(&self, address: SocketAddr, flag: &str) -> anyhow::Result<()> {
        ensure!(
            is_loopback(address) || self.has_tokens() || self.flags().insecure,
            "{flag} {} is beyond loopback, and there are no tokens; give --secret-file and \
             --tokens-file (see `epochring token --help`), or let anyone in with --insecure",
            address.ip()
        );
        Ok(())
    }
}

/// Also for an IPv4 address in IPv6's form.
pub fn is_loopback(address: SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}

/// Shows the certificate in these files, and follows them when it is renewed.
fn tls_acceptor(certificate: &Path, key: &Path) -> anyhow::Result<TlsAcceptor> {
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
