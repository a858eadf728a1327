//! The console: the consumer library over HTTP, for programs in any language.
//!
//! `openapi.yaml` describes every route. The console keeps no state of its own, so any number of
//! them can serve one cluster, and a stream that breaks can resume on another.

mod cursors;
mod failure;
pub mod json;
mod outlet;
mod params;
mod read;
mod status;
mod stream;

use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::path::PathBuf;
use std::sync::Arc;

use axum::extract::State;
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::map_response;
use axum::response::Response;
use axum::routing::get;
use axum::{Json, Router};
use epochring_consumer_lib::{Client, WorkerSettings};
use epochring_service::{http, metrics};
use epochring_store::Store;
use epochring_substreams::{History, Registry};
use tokio_util::sync::CancellationToken;

use crate::failure::Failure;
use crate::status::Reads;

const OPENAPI: &str = include_str!("../openapi.yaml");

/// The settings of `epochring console`.
#[derive(Debug, Clone, clap::Args)]
pub struct ConsoleConfig {
    /// The address to serve HTTP on
    #[arg(long, env = "EPOCHRING_CONSOLE_LISTEN", default_value = "127.0.0.1:8090")]
    pub listen: SocketAddr,

    /// The cluster's nodes. One is enough, and more ride out a failure
    #[arg(long, env = "EPOCHRING_CLUSTER", value_name = "URL[,URL]")]
    #[arg(default_value = epochring_store::DEFAULT_CLUSTER)]
    pub cluster: String,

    /// The folder of the programs that substreams run, for results that are missing
    #[arg(long, env = "EPOCHRING_COMMANDS", value_name = "DIR")]
    pub commands: Option<PathBuf>,

    /// Reads and streams that may be open at once. Further ones get 503
    #[arg(long, env = "EPOCHRING_CONSOLE_READS", value_name = "N", default_value = "128")]
    pub reads: NonZeroU16,
}

struct Console {
    client: Client,
    store: Arc<dyn Store>,
    reads: Arc<Reads>,
    stop: CancellationToken,
}

type Shared = State<Arc<Console>>;

/// Serves until `stop`.
pub async fn run(config: ConsoleConfig, stop: CancellationToken) -> anyhow::Result<()> {
    let listener = http::listen(config.listen, "--listen").await?;
    let mut workers = WorkerSettings::default();
    workers.commands = config.commands;
    let reads = Arc::new(Reads::new(config.reads.get().into()));
    let console = Console {
        client: Client::new(&config.cluster)?.workers(workers),
        store: epochring_store::open(&config.cluster)?,
        reads: reads.clone(),
        stop: stop.clone(),
    };
    let routes = Router::new()
        .route("/", get(async || "This is epochring's console. /openapi.yaml describes its API.\n"))
        .route(
            "/openapi.yaml",
            get(async || ([(header::CONTENT_TYPE, "application/yaml")], OPENAPI)),
        )
        .route("/v1/epochs/{epoch}", get(read::epoch))
        .route("/v1/range", get(read::range))
        .route("/v1/stream", get(stream::follow))
        .route("/v1/substreams", get(substreams))
        .route("/v1/cursors", get(cursors::list))
        .route("/v1/cursors/{name}", get(cursors::show).put(cursors::set).delete(cursors::remove))
        .with_state(Arc::new(console))
        .merge(metrics::routes(move || reads.report()))
        .method_not_allowed_fallback(async || {
            Failure::new(StatusCode::METHOD_NOT_ALLOWED, "no such method; see /openapi.yaml")
        })
        .fallback(async || Failure::new(StatusCode::NOT_FOUND, "no such route; see /openapi.yaml"))
        .layer(map_response(as_inert));
    tracing::info!("listening on http://{}", listener.local_addr()?);
    http::serve(listener, routes, stop).await;
    Ok(())
}

/// Events hold users' text, which a browser must never take for a page.
async fn as_inert(mut response: Response) -> Response {
    let headers = response.headers_mut();
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

async fn substreams(State(console): Shared) -> Result<Json<Vec<History>>, Failure> {
    let registry = Registry::read(&*console.store).await?;
    let readable = registry
        .histories()
        .filter_map(|history| history.inspect_err(|error| tracing::warn!("{error}")).ok());
    Ok(Json(readable.collect()))
}
