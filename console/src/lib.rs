//! The console: the web page, and the consumer library over HTTP for programs in any language.
//!
//! `openapi.yaml` describes every route but those under `/page`, which are the page's own. The
//! console keeps no state of its own, so any number of them can serve one cluster, and a stream
//! that breaks can resume on another. One of them at a time also runs the graphs, alerts and sinks.

mod body;
mod cursors;
mod error;
mod graphs;
mod page;
mod params;
mod read;
mod search;
mod sql;
mod status;
mod stream;

use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::Json;
use axum::extract::State;
use axum::http::{HeaderValue, header};
use axum::middleware::map_response;
use axum::response::Response;
use epochring_consumer_lib::{Client, WorkerSettings};
use epochring_monitoring::health::Monitor;
use epochring_monitoring::{Catalog, Runner};
use epochring_protocol::{client, time};
use epochring_runtime::task::vital;
use epochring_runtime::transport::Transport;
use epochring_service::access::{Need, Role};
use epochring_service::gate::{Gate, GateFlags};
use epochring_service::listener::Listener;
use epochring_service::{http, metrics};
use epochring_store::Store;
use epochring_substreams::{History, Registry};
use tokio_util::sync::CancellationToken;

use crate::error::JsonResult;
use crate::page::Page;
use crate::status::{ConsoleStatus, Reads};

const OPENAPI: &str = include_str!("../openapi.yaml");

/// The settings of `epochring console`.
#[derive(Debug, Clone, clap::Args)]
pub struct ConsoleConfig {
    /// The address to serve HTTP on
    #[arg(long, env = "EPOCHRING_CONSOLE_LISTEN", default_value = "127.0.0.1:8090")]
    pub listen: SocketAddr,

    /// The cluster's nodes, of which one is enough, or s3://BUCKET/PREFIX, or riak://HOST:PORT
    #[arg(long, visible_alias = "store", env = "EPOCHRING_CLUSTER", value_name = "URL[,URL]")]
    #[arg(default_value = epochring_store::DEFAULT_CLUSTER)]
    pub cluster: String,

    /// The folder of the programs that substreams run, for results that are missing
    #[arg(long, env = "EPOCHRING_COMMANDS", value_name = "DIR")]
    pub commands: Option<PathBuf>,

    /// The `epochring-query serve` for SQL [default: start one, if that program is installed]
    #[arg(long, env = "EPOCHRING_CONSOLE_QUERY", value_name = "URL", value_parser = client::parse_url)]
    pub query: Option<String>,

    /// Reads and streams that may be open at once. Further ones get 503
    #[arg(long, env = "EPOCHRING_CONSOLE_READS", value_name = "N", default_value = "128")]
    pub reads: NonZeroU16,

    /// Leave the work of graphs, alerts and sinks to other consoles
    #[arg(long, env = "EPOCHRING_CONSOLE_SERVE_ONLY")]
    pub serve_only: bool,

    /// How often the advised number of relocators may change. Allow time for new ones to start
    #[arg(long, env = "EPOCHRING_CONSOLE_PHASE", value_name = "TIME", default_value = "60s")]
    #[arg(value_parser = time::parse_duration)]
    pub phase: Duration,

    #[command(flatten)]
    pub gate: GateFlags,
}

impl ConsoleConfig {
    /// Checks the settings, and returns the gate that authenticates requests.
    pub fn admit(&self) -> anyhow::Result<Gate> {
        self.gate.open_for(self.listen)
    }
}

struct Console {
    client: Client,
    store: Arc<dyn Store>,
    reads: Arc<Reads>,
    searches: search::Turns,
    catalog: Catalog,
    runner: Runner,
    monitor: Monitor,
    page: Page,
    query_url: Option<String>,
    transport: Arc<dyn Transport>,
    stop: CancellationToken,
}

type Shared = State<Arc<Console>>;

/// Serves until `stop`. If the settings name no query server, `start_query` may give the URL of one.
pub async fn run(
    config: ConsoleConfig,
    start_query: impl FnOnce(&ConsoleConfig) -> anyhow::Result<Option<String>>,
    stop: CancellationToken,
) -> anyhow::Result<()> {
    let listener = Listener::bind(config.listen, "--listen", &config.admit()?).await?;
    let store = epochring_store::open_checked(&config.cluster).await?;
    let query = config.query.clone().map_or_else(|| start_query(&config), |url| Ok(Some(url)))?;
    let mut workers = WorkerSettings::default();
    workers.commands = config.commands;
    let program = std::env::current_exe().context("cannot find this program, to start workers")?;
    let (client, catalog) = (Client::with_store(store.clone()), Catalog::on(store.clone()));
    // The runner has its own workers, so that no reader can hold up a graph.
    let runner_client = client.clone().workers(workers.clone());
    let console = Arc::new(Console {
        runner: Runner::new(catalog.clone(), runner_client, program.clone()),
        client: client.workers(workers),
        store,
        reads: Arc::new(Reads { open_max: config.reads.get().into(), status: Default::default() }),
        searches: search::Turns::default(),
        catalog,
        monitor: Monitor::default(),
        page: Page::new(config.cluster, program),
        query_url: query,
        transport: client::transport(),
        stop: stop.clone(),
    });
    let snapshot = console.clone();
    let routes = page::routes()
        .merge(graphs::routes())
        .get("/openapi.yaml", Need::Nothing, async || {
            ([(header::CONTENT_TYPE, "application/yaml")], OPENAPI)
        })
        .get("/v1/epochs/{epoch}", Role::Read, read::epoch)
        .get("/v1/range", Role::Read, read::range)
        .get("/v1/search", Role::Read, search::serve)
        .get("/v1/stream", Role::Read, stream::follow)
        .post("/v1/sql", Role::Read, sql::proxy)
        .get("/v1/substreams", Role::Read, substreams)
        .get("/v1/cursors", Role::Read, cursors::list)
        .get("/v1/cursors/{name}", Role::Read, cursors::show)
        .put("/v1/cursors/{name}", Role::Read, cursors::set)
        .delete("/v1/cursors/{name}", Role::Read, cursors::remove)
        .with_state(console.clone())
        .merge(metrics::routes(Role::Read, move || ConsoleStatus::of(&snapshot), status::report))
        .wrap(|router| router.layer(map_response(uncached)));
    tracing::info!("listening on {}", listener.url());
    let running = console.clone();
    let working = tokio::spawn(vital("the graphs", async move {
        if !config.serve_only {
            running.runner.run(&running.stop).await;
        }
    }));
    let monitoring = stop.run_until_cancelled(console.monitor.run(&*console.store, config.phase));
    tokio::join!(http::serve(listener, routes, stop.clone()), monitoring);
    working.await.context("the graphs have crashed")?;
    Ok(())
}

async fn uncached(mut response: Response) -> Response {
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

async fn substreams(State(console): Shared) -> JsonResult<Vec<History>> {
    let registry = Registry::read(&*console.store).await?;
    let readable = registry
        .histories()
        .filter_map(|history| history.inspect_err(|error| tracing::warn!("{error}")).ok());
    Ok(Json(readable.collect()))
}
