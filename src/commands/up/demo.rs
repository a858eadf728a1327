//! `up --demo`: made-up requests to a made-up shop, and substreams and graphs on them.

use std::time::Duration;

use anyhow::Context;
use epochring_consumer_lib::Sender;
use epochring_monitoring::graph::{Aggregate, Graph};
use epochring_monitoring::{Catalog, Source};
use epochring_protocol::client;
use epochring_runtime::log::Sampler;
use epochring_runtime::{clock, transport};
use epochring_substreams::{Definition, Per, Registry};
use fastrand::Rng;
use serde::Serialize;

use super::ClusterFile;

const TYPE: &str = "request";
const TICK: Duration = Duration::from_millis(50);
const PAST_SECONDS: u64 = 300;
const SEND_TIMEOUT: Duration = Duration::from_secs(30);

const SUBSTREAMS: [(&str, Per, &str); 2] = [
    ("errors", Per::Event, "select(.status >= 500) | {path, status, ms, generated}"),
    (
        "statuses",
        Per::Chunk,
        "{epoch: $epoch, counts: group_by(.status) | map({(.[0].status | tostring): length}) | add}",
    ),
];

/// Each with its method, its share of the traffic, and its usual milliseconds.
const PAGES: [(&str, &str, u32, f64); 6] = [
    ("GET", "/", 30, 12.0),
    ("GET", "/products", 25, 45.0),
    ("GET", "/search", 20, 140.0),
    ("GET", "/cart", 12, 25.0),
    ("POST", "/cart", 9, 60.0),
    ("POST", "/checkout", 4, 320.0),
];

#[derive(Serialize)]
struct Request {
    r#type: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    epoch: Option<u64>,
    /// So that nobody takes these for real traffic.
    generated: bool,
    client: String,
    method: &'static str,
    path: &'static str,
    status: u16,
    bytes: u32,
    ms: u32,
}

/// Adds the substreams and graphs, unless they exist, since the user may have changed them. The
/// first time, it also sends a few minutes of past traffic, so that the graphs are not empty.
pub(super) async fn prepare(addresses: &ClusterFile) -> anyhow::Result<()> {
    let (store, catalog) =
        (epochring_store::open(&addresses.cluster)?, Catalog::open(&addresses.cluster)?);
    let mut registry = Registry::read(&*store).await?;
    let source = Source { types: vec![TYPE.into()], ..Source::default() };
    for (name, per, jq) in SUBSTREAMS {
        if registry.history(name).is_err() {
            registry.add(&*store, name, Definition::jq(source.filter(), per, jq)).await?;
        }
    }
    let graph =
        |by: &str| Graph { source: source.clone(), by: vec![by.into()], ..Graph::default() };
    let errors = Source { substream: Some("errors".into()), ..Source::default() };
    let graphs = [
        ("requests", graph("status")),
        ("latency", Graph { value: Some("ms".into()), agg: Aggregate::P95, ..graph("method") }),
        ("errors", Graph { source: errors, ..Graph::default() }),
    ];
    let existing = catalog.list::<Graph>().await?;
    if existing.iter().any(|it| graphs.iter().any(|(name, _)| it.entry.name == *name)) {
        return Ok(());
    }
    for (name, graph) in graphs {
        catalog.add_graph(name, graph, None, false).await?;
    }
    send_past(&addresses.ingest).await.context("cannot send the demo's traffic")
}

async fn send_past(ingest: &str) -> anyhow::Result<()> {
    let (mut body, mut rng, now) = (Vec::new(), Rng::new(), clock::now());
    let first = Duration::from_secs(now.as_secs().saturating_sub(PAST_SECONDS));
    for time in (0..).map(|tick| first + tick * TICK).take_while(|time| *time < now) {
        for _ in 0..requests_in_tick(time, &mut rng) {
            let request = Request { epoch: Some(time.as_secs()), ..request(&mut rng) };
            serde_json::to_writer(&mut body, &request)?;
            body.push(b'\n');
        }
    }
    let post = transport::Request::post(format!("{ingest}/v1/events?ack=none"), body);
    let status = post.send(&*client::transport(), SEND_TIMEOUT).await?.status;
    anyhow::ensure!(status.is_success(), "the relocator answers {status}");
    Ok(())
}

fn requests_in_tick(time: Duration, rng: &mut Rng) -> u32 {
    (5.0 + 2.0 * (time.as_secs_f64() / 20.0).sin() + rng.f64()) as u32
}

/// Sends about 100 requests a second, in a slow wave, until it is dropped.
pub(super) async fn send_traffic(udp: &str) -> anyhow::Result<()> {
    let (sender, mut rng, failures) = (Sender::new(udp)?, Rng::new(), Sampler::default());
    loop {
        for _ in 0..requests_in_tick(clock::now(), &mut rng) {
            if let Err(error) = sender.send(&request(&mut rng))
                && failures.is_due()
            {
                tracing::warn!("cannot send the demo's traffic: {error}");
            }
        }
        tokio::time::sleep(TICK).await;
    }
}

fn request(rng: &mut Rng) -> Request {
    let mut ticket = rng.u32(..PAGES.iter().map(|page| page.2).sum::<u32>());
    let drawn =
        PAGES.iter().find(|page| ticket.checked_sub(page.2).map(|rest| ticket = rest).is_none());
    let &(method, path, _, usual_ms) = drawn.unwrap_or(&PAGES[0]);
    let status = match rng.u32(..100) {
        0..2 => 500,
        2 => 503,
        3..8 => 404,
        8..18 if method == "GET" => 304,
        _ => 200,
    };
    Request {
        r#type: TYPE,
        epoch: None,
        generated: true,
        // A range that is reserved for documentation.
        client: format!("203.0.113.{}", rng.u8(1..255)),
        method,
        path,
        status,
        bytes: if status == 200 { rng.u32(800..60_000) } else { rng.u32(..400) },
        ms: (usual_ms * (0.5 - 0.5 * (1.0 - rng.f64()).ln())).ceil() as u32,
    }
}
