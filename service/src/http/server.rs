//! Serves a daemon's routes on a port.

use std::io;
use std::pin::Pin;
use std::time::Duration;

use axum::extract::{ConnectInfo, Request};
use axum::http::StatusCode;
use axum::{Extension, Router};
use epochring_runtime::clock::timeout;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::{GracefulShutdown, Watcher};
use hyper_util::service::TowerToHyperService;
use tokio_util::sync::CancellationToken;
use tower_layer::Layer;

use super::{Routes, discard, guard, refusal};
use crate::gate::{Gate, is_loopback};
use crate::listener::Listener;
use crate::stream::{Stream, TLS_FIRST_BYTE};

/// Holds a cursor of some hundred cells, which may come in the URL.
const HEAD_BYTES_MAX: usize = 128 << 10;

/// How long requests in flight get at shutdown.
const SHUTDOWN_WAIT: Duration = Duration::from_secs(3);

/// Serves `routes` until `stop`, then lets requests in flight finish. A handler can ask for
/// its peer's `ConnectInfo`.
pub fn serve(
    listener: Listener,
    routes: Routes,
    stop: CancellationToken,
) -> Pin<Box<dyn Future<Output = ()> + Send>> {
    // Boxed, so that hyper's server is compiled once, and not in each crate that serves.
    Box::pin(accept_all(listener, routes, stop))
}

async fn accept_all(listener: Listener, routes: Routes, stop: CancellationToken) {
    let gate = listener.gate().clone();
    let router = guard::guarded(routes, gate.clone(), is_loopback(listener.address()));
    let connections = GracefulShutdown::new();
    while let Some(stream) = stop.run_until_cancelled(listener.accept()).await {
        let (gate, router) = (gate.clone(), router.clone());
        let serving = serve_requests(stream, gate, router, stop.clone(), connections.watcher());
        tokio::spawn(async move {
            if let Err(error) = serving.await {
                tracing::debug!("a connection broke: {error}");
            }
        });
    }
    drop(listener);
    if timeout(SHUTDOWN_WAIT, connections.shutdown()).await.is_err() {
        tracing::warn!("stopped with requests unanswered");
    }
}

async fn serve_requests(
    stream: Stream,
    gate: Gate,
    router: Router,
    stop: CancellationToken,
    watcher: Watcher,
) -> io::Result<()> {
    let Some(secured) = stop.run_until_cancelled(handshake(stream, &gate)).await else {
        return Ok(());
    };
    let (stream, mut builder) = (secured?, http1::Builder::new());
    let lacks_tls = gate.has_tls() && !stream.is_secure();
    let router = if lacks_tls { Router::new().fallback(ask_for_tls) } else { router };
    builder.timer(TokioTimer::new()).header_read_timeout(gate.flags().client_timeout);
    builder.max_header_size(HEAD_BYTES_MAX).keep_alive(!lacks_tls);
    let service = TowerToHyperService::new(Extension(ConnectInfo(stream.peer())).layer(router));
    let connection = builder.serve_connection(TokioIo::new(stream), service);
    watcher.watch(connection).await.map_err(io::Error::other)
}

/// Runs the TLS handshake. A plain-text client passes, so that it can be told to use TLS.
async fn handshake(stream: Stream, gate: &Gate) -> io::Result<Stream> {
    let mut first = [0];
    if gate.has_tls() {
        timeout(stream.handshake_timeout(), stream.socket().peek(&mut first)).await??;
    }
    if first == [TLS_FIRST_BYTE] { stream.secure(gate).await } else { Ok(stream) }
}

async fn ask_for_tls(request: Request) -> axum::response::Response {
    let (head, mut unread) = request.into_parts();
    discard(&head.headers, &mut unread).await;
    refusal(StatusCode::UPGRADE_REQUIRED, "this port takes only TLS; use https://")
}
