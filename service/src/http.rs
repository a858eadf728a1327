//! HTTP servers and clients, as every role sets them up.

use std::error::Error;
use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use axum::extract::ConnectInfo;
use axum::{Extension, Router};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::GracefulShutdown;
use hyper_util::service::TowerToHyperService;
use reqwest::redirect;
use rustls::{ClientConfig, ConfigBuilder, RootCertStore, WantsVerifier};
use rustls_platform_verifier::BuilderVerifierExt;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tower_layer::Layer;

const CONNECTIONS_MAX: usize = 4096;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const CLIENT_IDLE_MAX: Duration = Duration::from_secs(30);
/// Longer than a client's, so that it never sends on a connection that we are closing.
const SERVER_IDLE_MAX: Duration = Duration::from_secs(60);
/// How long requests in flight get at shutdown.
const SHUTDOWN_WAIT: Duration = Duration::from_secs(3);

/// Listens on `address`, or says which `flag` moves it.
pub async fn listen(address: SocketAddr, flag: &str) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address).await.map_err(|error| bind_error(&error, address, flag))
}

/// This machine's name.
pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

/// The `host:port` by which others reach a socket of ours.
pub fn reachable(bound: SocketAddr) -> String {
    match bound.ip().is_unspecified() {
        true => format!("{}:{}", host_name(), bound.port()),
        false => bound.to_string(),
    }
}

/// One line that says why `address` could not be bound, and which `flag` moves it.
pub fn bind_error(error: &io::Error, address: SocketAddr, flag: &str) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::AddrInUse => {
            anyhow!("{address} is in use; stop what listens there, or move away with {flag}")
        }
        _ => anyhow!("cannot listen on {address}: {error}; pick another address with {flag}"),
    }
}

/// Serves `routes` until `stop`, then lets requests in flight finish. A handler can ask for
/// its peer's `ConnectInfo`.
pub fn serve(
    listener: TcpListener,
    routes: Router,
    stop: CancellationToken,
) -> Pin<Box<dyn Future<Output = ()> + Send>> {
    // Boxed, so that hyper's server is compiled once, and not in each crate that serves.
    Box::pin(accept_all(listener, routes, stop))
}

async fn accept_all(listener: TcpListener, routes: Router, stop: CancellationToken) {
    let slots = Arc::new(Semaphore::new(CONNECTIONS_MAX));
    let connections = GracefulShutdown::new();
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(SERVER_IDLE_MAX);
    let accept = async || {
        let slot = slots.clone().acquire_owned().await.map_err(io::Error::other)?;
        let (stream, peer) = listener.accept().await?;
        stream.set_nodelay(true)?;
        io::Result::Ok((stream, peer, slot))
    };
    while let Some(accepted) = stop.run_until_cancelled(accept()).await {
        match accepted {
            Ok((stream, peer, slot)) => {
                let service =
                    TowerToHyperService::new(Extension(ConnectInfo(peer)).layer(routes.clone()));
                let connection = builder.serve_connection(TokioIo::new(stream), service);
                let connection = connections.watch(connection);
                tokio::spawn(async move {
                    if let Err(error) = connection.await {
                        tracing::debug!("a connection broke: {error}");
                    }
                    drop(slot);
                });
            }
            Err(error) => {
                // Usually out of file descriptors, which only time can mend.
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(250)).await;
            }
        }
    }
    drop(listener);
    if tokio::time::timeout(SHUTDOWN_WAIT, connections.shutdown()).await.is_err() {
        tracing::warn!("stopped with requests unanswered");
    }
}

/// A client for calls inside a cluster, which never go through a proxy.
pub fn client(timeout: Duration) -> reqwest::Client {
    reqwest::Client::builder()
        .no_proxy()
        .tls_backend_preconfigured(
            tls().with_root_certificates(RootCertStore::empty()).with_no_client_auth(),
        )
        .connect_timeout(CONNECT_TIMEOUT)
        .pool_idle_timeout(CLIENT_IDLE_MAX)
        .timeout(timeout)
        .build()
        .expect("a client without certificates or proxies has nothing that can fail")
}

/// A client for addresses that a user gave. It trusts the system's certificates, or those in
/// `SSL_CERT_FILE`, and gives up once nothing has come for `patience`.
pub fn outside_client(url: &str, patience: Duration) -> anyhow::Result<reqwest::Client> {
    Ok(outside(url, patience)?.build()?)
}

/// An [`outside_client`] for posts. It follows no redirect, since a post that became a `GET`
/// would seem delivered, and `patience` is for the whole exchange.
pub fn posting_client(url: &str, patience: Duration) -> anyhow::Result<reqwest::Client> {
    Ok(outside(url, patience)?.redirect(redirect::Policy::none()).timeout(patience).build()?)
}

fn outside(url: &str, patience: Duration) -> anyhow::Result<reqwest::ClientBuilder> {
    let tls = match tls().with_platform_verifier() {
        Ok(trusting) => trusting,
        Err(error) if url.starts_with("https:") => {
            return Err(error).context("cannot load the system's certificates");
        }
        Err(_) => tls().with_root_certificates(RootCertStore::empty()),
    };
    let builder = reqwest::Client::builder().connect_timeout(patience).read_timeout(patience);
    Ok(builder.tls_backend_preconfigured(tls.with_no_client_auth()))
}

/// Names its provider, so that none has to be installed for a whole process that may not be ours.
#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, and builds in a fraction of the time"
)]
fn tls() -> ConfigBuilder<ClientConfig, WantsVerifier> {
    ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into())
        .with_safe_default_protocol_versions()
        .expect("ring supports the default versions")
}

/// Checks `http://host:port`, where the scheme may be left out, and returns it in full.
pub fn parse_url(text: &str) -> Result<String, String> {
    let full = if text.contains("://") { text.to_owned() } else { format!("http://{text}") };
    match reqwest::Url::parse(&full) {
        Ok(url) if url.scheme() == "http" && url.path() == "/" => {
            Ok(url.origin().ascii_serialization())
        }
        _ => Err(format!("{text:?} is not an address such as http://127.0.0.1:8098")),
    }
}

/// The root cause of a failed request, without the layers that wrap it.
pub fn cause(error: &reqwest::Error) -> String {
    if error.is_timeout() {
        return "timed out".into();
    }
    let mut root: &dyn Error = error;
    while let Some(source) = root.source() {
        root = source;
    }
    root.to_string()
}
