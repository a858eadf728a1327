//! `epochring-query serve`: `POST /v1/sql`.
//!
//! The whole answer is buffered before it is sent, so its status shows how the query ended. A
//! request can name no file or address: the tables and the archive are the server's own settings.

use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::Json;
use axum::extract::rejection::{BytesRejection, QueryRejection};
use axum::extract::{Query, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Field;
use epochring_protocol::status::Tally;
use epochring_protocol::time;
use epochring_runtime::lock;
use epochring_service::access::Role;
use epochring_service::gate::{Gate, GateFlags};
use epochring_service::http;
use epochring_service::listener::Listener;
use epochring_service::metrics::{self, Metrics};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use crate::engine::{Engine, Sink};
use crate::error::Error;
use crate::plan::QUERY_BYTES_MAX;
use crate::render::{Format, Renderer};
use crate::run::Request;
use crate::table::Settings;

const ANSWER_BYTES_MAX: usize = 64 << 20;

/// Further requests get 503.
const WAITING_MAX: usize = 256;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The address to serve HTTP on
    #[arg(long, env = "EPOCHRING_QUERY_LISTEN", default_value = "127.0.0.1:8091")]
    pub listen: SocketAddr,

    /// Queries that run at once. Further ones wait
    #[arg(long, env = "EPOCHRING_QUERY_CONCURRENCY", value_name = "N", default_value = "8")]
    concurrency: NonZeroU16,

    /// How long a query may take, and may wait for its turn
    #[arg(long, env = "EPOCHRING_QUERY_TIMEOUT", value_name = "TIME", default_value = "60s")]
    #[arg(value_parser = time::parse_duration)]
    timeout: Duration,

    #[command(flatten)]
    settings: Settings,

    #[command(flatten)]
    pub gate: GateFlags,
}

struct Server {
    engine: Engine,
    timeout: Duration,
    running: Semaphore,
    running_or_waiting: Semaphore,
    ended: Mutex<Tally>,
    events_read: AtomicU64,
}

#[derive(Serialize)]
struct Status {
    role: &'static str,
    running: u64,
    /// Counts of finished queries, by outcome.
    queries: Tally,
    events_read: u64,
}

fn report(status: &Status, metrics: &mut Metrics) {
    metrics.gauge("queries_running", "Queries that run now", status.running);
    metrics.counters("queries", "Queries that have ended", "outcome", &status.queries);
    metrics.counter("query_events_read", "Events that answers came from", status.events_read);
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Options {
    query: Option<String>,
    format: Option<Format>,
    sample: Option<String>,
    #[serde(default)]
    partial: bool,
    limit: Option<u64>,
}

struct Collector {
    renderer: Renderer,
    limit: u64,
    is_truncated: bool,
}

impl Sink for Collector {
    fn start(&mut self, columns: Vec<Field>) -> bool {
        self.renderer.start(columns);
        true
    }

    fn add(&mut self, rows: &RecordBatch) -> Result<bool, Error> {
        let room = (self.limit - self.renderer.rows).min(rows.num_rows() as u64) as usize;
        self.renderer.add(&rows.slice(0, room))?;
        if self.renderer.out.len() > ANSWER_BYTES_MAX {
            let (max, advice) = (ANSWER_BYTES_MAX >> 20, "give a limit, or use `epochring sql`");
            return Err(Error::Limit(format!("the answer is over {max} MiB; {advice}")));
        }
        self.is_truncated = room < rows.num_rows();
        Ok(!self.is_truncated)
    }
}

pub async fn run(args: Args, gate: Gate, stop: CancellationToken) -> anyhow::Result<()> {
    let listener = Listener::bind(args.listen, "--listen", &gate).await?;
    let concurrency = usize::from(args.concurrency.get());
    epochring_store::open_checked(&args.settings.cluster.cluster).await?;
    let engine = Engine::new(args.settings, concurrency as u64).await?;
    let server = Arc::new(Server {
        engine: engine.clone(),
        timeout: args.timeout,
        running: Semaphore::new(concurrency),
        running_or_waiting: Semaphore::new(concurrency + WAITING_MAX),
        ended: Mutex::default(),
        events_read: 0.into(),
    });
    let routes = http::Routes::default().post("/v1/sql", Role::Read, sql);
    let routes = routes.body_limit(2 * QUERY_BYTES_MAX).with_state(server.clone());
    let status = move || Status {
        role: "query",
        running: (concurrency - server.running.available_permits()) as u64,
        queries: lock(&server.ended).clone(),
        events_read: server.events_read.load(Relaxed),
    };
    let routes = routes.merge(metrics::routes(Role::Read, status, report));
    tracing::info!("listening on {}", listener.url());
    http::serve(listener, routes, stop).await;
    engine.close().await
}

async fn sql(
    State(server): State<Arc<Server>>,
    options: Result<Query<Options>, QueryRejection>,
    body: Result<Bytes, BytesRejection>,
) -> Response {
    let answer = match read_request(options, body) {
        Ok(options) => server.answer(options).await,
        Err(cause) => Err(Error::Mistake(cause, None)),
    };
    let (outcome, status) = match &answer {
        Ok(_) => ("answered", StatusCode::OK),
        Err(Error::Mistake(..) | Error::UnknownField(..)) => ("mistake", StatusCode::BAD_REQUEST),
        Err(Error::Limit(_)) => ("limit", StatusCode::UNPROCESSABLE_ENTITY),
        Err(Error::Unreadable(_)) => ("unreadable", StatusCode::BAD_GATEWAY),
        Err(Error::Unavailable(_) | Error::Outdated(_)) => {
            ("unavailable", StatusCode::SERVICE_UNAVAILABLE)
        }
        Err(Error::Cancelled | Error::Other(_)) => ("failed", StatusCode::INTERNAL_SERVER_ERROR),
    };
    lock(&server.ended).add(outcome, 1);
    answer.unwrap_or_else(|error| {
        let mut body = http::refusal_body(status, &error);
        body["place"] = json!(error.place());
        (status, Json(body)).into_response()
    })
}

/// The body is a JSON object of options, or else the query itself with the options in the URL.
fn read_request(
    options: Result<Query<Options>, QueryRejection>,
    body: Result<Bytes, BytesRejection>,
) -> Result<Options, String> {
    let (Query(url), body) =
        (options.map_err(|it| it.body_text())?, body.map_err(|it| it.body_text())?);
    let body = str::from_utf8(&body).map_err(|_| "the body is not UTF-8")?;
    let given = match body.trim_start().starts_with('{') {
        true => serde_json::from_str(body).map_err(|error| format!("the body: {error}"))?,
        false => Options { query: (!body.is_empty()).then(|| body.into()), ..Options::default() },
    };
    Ok(Options {
        query: given.query.or(url.query),
        format: given.format.or(url.format),
        sample: given.sample.or(url.sample),
        partial: given.partial || url.partial,
        limit: given.limit.or(url.limit),
    })
}

impl Server {
    async fn answer(&self, options: Options) -> Result<Response, Error> {
        let sample = options.sample.map(|sample| sample.parse()).transpose();
        let request = Request {
            query: options.query.unwrap_or_default(),
            sample: sample.map_err(|cause: &str| Error::Mistake(cause.into(), None))?,
            is_partial: options.partial,
        };
        let is_sampled = request.sample.is_some();
        let busy = || Error::Unavailable("too many queries are running; try again later".into());
        let _admission = self.running_or_waiting.try_acquire().map_err(|_| busy())?;
        let turn = tokio::time::timeout(self.timeout, self.running.acquire()).await;
        let (_turn, started) = (turn.map_err(|_| busy())?, Instant::now());

        let format = options.format.unwrap_or(Format::Document);
        let (renderer, limit) = (Renderer::new(format), options.limit.unwrap_or(u64::MAX));
        let collector = Collector { renderer, limit, is_truncated: false };
        let (collector, report) = self.engine.answer(request, self.timeout, collector).await?;
        self.events_read.fetch_add(report.stats.events_read, Relaxed);
        let Collector { renderer, is_truncated, .. } = collector;
        let mut body = renderer.finish();
        if format == Format::Document {
            let (notes, stats, seconds) =
                (&report.notes, &report.stats, started.elapsed().as_secs_f64());
            let rest = json!({"truncated": is_truncated, "notes": notes, "stats": stats, "seconds": seconds});
            // This joins two JSON objects into one.
            body.pop();
            body.push(b',');
            body.extend(&rest.to_string().as_bytes()[1..]);
        }
        let is_partial = report.stats.gaps > 0;
        let caveats =
            [("sampled", is_sampled), ("partial", is_partial), ("truncated", is_truncated)];
        let caveats = Vec::from_iter(caveats.iter().filter(|it| it.1).map(|it| it.0)).join(", ");
        let caveats = (!caveats.is_empty()).then_some([("epochring-result", caveats)]);
        Ok(([(header::CONTENT_TYPE, format.media_type())], caveats, body).into_response())
    }
}
