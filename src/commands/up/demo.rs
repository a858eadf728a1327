//! `up --demo`: made-up requests to a made-up shop, and two substreams on them.

use std::time::Duration;

use epochring_blob::TagFilter;
use epochring_consumer_lib::Sender;
use epochring_service::clock;
use epochring_service::log::Sampler;
use epochring_substreams::{Definition, Per, Registry};
use fastrand::Rng;
use serde::Serialize;

const TYPE: &str = "request";
const TICK: Duration = Duration::from_millis(50);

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
    /// So that nobody takes these for real traffic.
    generated: bool,
    client: String,
    method: &'static str,
    path: &'static str,
    status: u16,
    bytes: u32,
    ms: u32,
}

/// Leaves alone a substream of the same name, which the user may have changed.
pub(super) async fn add_substreams(cluster: &str) -> anyhow::Result<()> {
    let store = epochring_store::open(cluster)?;
    let mut registry = Registry::read(&*store).await?;
    for (name, per, jq) in SUBSTREAMS {
        if registry.history(name).is_err() {
            let filter = TagFilter { types: vec![TYPE.into()], ..TagFilter::default() };
            registry.add(&*store, name, Definition::jq(filter, per, jq)).await?;
        }
    }
    Ok(())
}

/// Sends about 100 requests a second, in a slow wave, until it is dropped.
pub(super) async fn send_traffic(udp: &str) -> anyhow::Result<()> {
    let (sender, mut rng, failures) = (Sender::new(udp)?, Rng::new(), Sampler::default());
    loop {
        let wave = (clock::now().as_secs_f64() / 20.0).sin();
        for _ in 0..(5.0 + 2.0 * wave + rng.f64()) as u32 {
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
