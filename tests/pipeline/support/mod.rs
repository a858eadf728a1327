mod agent;
mod cluster;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod faults;
mod kept;
mod nodes;
mod pb;
mod process;
mod receivers;
mod relocator;
mod slow_link;
mod stores;
mod tokens;
mod webhook;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use epochring_blob::{Codec, Packer, Tags};
use epochring_consumer_lib::{Batch, Gap};
use serde_json::Value;

pub use self::agent::Agent;
pub use self::cluster::{Cluster, GENEROUS_LIMITS};
#[cfg(all(target_os = "linux", target_env = "gnu"))]
pub use self::faults::Faults;
pub use self::kept::{KEPT_EPOCH, copy_kept, files_in, kept_events, kept_releases};
pub use self::nodes::*;
pub use self::pb::{Link, field};
pub use self::process::{
    Finished, Running, built, children_of, epochring, example, is_alive, pause, resident_bytes,
    run, signal,
};
pub use self::receivers::{Carbon, Elasticsearch, Server, free_address};
pub use self::relocator::Relocator;
pub use self::slow_link::SlowLink;
pub use self::stores::{Backing, Fault, Riak, S3};
pub use self::tokens::{ROLES, meets, token, token_variables, walk};
pub use self::webhook::Webhook;

/// Only a failing test waits this long.
pub const TIMEOUT: Duration = Duration::from_secs(90);

/// A second long past, for events whose epoch should not depend on when they arrive.
pub const PAST: u64 = 1_700_000_000;

pub fn workspace() -> &'static Path {
    let mut above = Path::new(env!("CARGO_MANIFEST_DIR")).ancestors();
    above.find(|it| it.join("Cargo.lock").exists()).unwrap()
}

/// A file of the public data, from `EPOCHRING_TEST_DATA` or from beside the workspace.
pub fn data(path: &str) -> PathBuf {
    let default = workspace().join("../shared/data");
    std::env::var_os("EPOCHRING_TEST_DATA").map_or(default, PathBuf::from).join(path)
}

/// Polls until `check` gives something.
pub async fn eventually<T>(what: &str, mut check: impl AsyncFnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        if let Some(found) = check().await {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

pub async fn within_timeout<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(TIMEOUT, work).await.expect("it took too long")
}

pub fn http() -> reqwest::Client {
    let builder = epochring_protocol::external::builder(TIMEOUT).timeout(TIMEOUT);
    builder.no_proxy().redirect(reqwest::redirect::Policy::none()).build().unwrap()
}

/// A daemon's `/v1/status`, if it answers.
pub async fn status(url: &str) -> Option<Value> {
    http().get(format!("{url}/v1/status")).send().await.ok()?.json().await.ok()
}

/// A daemon's `/metrics`.
pub async fn metrics(url: &str) -> String {
    let scrape = async || http().get(format!("{url}/metrics")).send().await.ok()?.text().await.ok();
    eventually("it serves metrics", scrape).await
}

/// The value of the sample that is spelled so, labels and all.
pub async fn metric(url: &str, sample: &str) -> Option<f64> {
    let text = metrics(url).await;
    text.lines().find_map(|line| line.strip_prefix(sample)?.strip_prefix(' ')?.parse().ok())
}

/// JSON events numbered by `n`, over three types, with nesting, floats, escapes and non-ASCII.
pub fn generated(count: usize) -> Vec<String> {
    let event = |n: usize| {
        let (kind, status, ratio) =
            (["view", "click", "buy"][n % 3], [200, 404, 200, 500][n % 4], n as f64 + 0.25);
        format!(
            r#"{{"n":{n},"type":"{kind}","status":{status},"user":{{"name":"zoë \"{}\"","tags":[null,true,{ratio}]}}}}"#,
            n % 7
        )
    };
    (0..count).map(event).collect()
}

/// Events that are each alone in their chunk.
pub fn one_to_a_chunk(numbers: std::ops::Range<u64>) -> Vec<String> {
    numbers.map(|n| format!(r#"{{"epoch":{},"n":{n}}}"#, PAST + n)).collect()
}

/// The same, and too large for a pack, so that each chunk has a key of its own until it is compacted.
pub fn one_to_a_loose_chunk(numbers: std::ops::Range<u64>) -> Vec<String> {
    let padding = " ".repeat(256 << 10);
    numbers.map(|n| format!(r#"{{"epoch":{},"n":{n},"padding":"{padding}"}}"#, PAST + n)).collect()
}

/// Events of 1,000 random letters, which do not compress.
pub fn noise(count: usize) -> Vec<String> {
    let mut rng = fastrand::Rng::with_seed(7);
    let text = |rng: &mut fastrand::Rng| String::from_iter((0..1000).map(|_| rng.alphanumeric()));
    (0..count).map(|n| format!(r#"{{"n":{n},"noise":"{}"}}"#, text(&mut rng))).collect()
}

pub fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items = Vec::from_iter(items);
    items.sort();
    items
}

/// Each event's field `n`, in order of size.
pub fn numbers(events: &[String]) -> Vec<u64> {
    sorted(events.iter().map(|event| event.parse::<Value>().unwrap()["n"].as_u64().unwrap()))
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).and_then(|()| encoder.finish()).unwrap()
}

/// The items of batches that must all be there.
pub fn lines_of(batches: &[Result<Batch, Gap>]) -> Vec<String> {
    let text = |batch: &Result<Batch, Gap>| {
        String::from_utf8(batch.as_ref().unwrap().json_lines().to_vec())
    };
    batches
        .iter()
        .map(|batch| text(batch).unwrap())
        .collect::<String>()
        .lines()
        .map(String::from)
        .collect()
}

/// A chunk of one event, as a writer other than a relocator would make it.
pub fn chunk_of(epoch: u64, event: &Value) -> Vec<u8> {
    let tags = Tags { epoch, dc: "1".into(), kind: "manual".into(), subtype: String::new() };
    let packed =
        Packer::new(Codec::Zstd).unwrap().pack(&tags, epoch, &rmp_serde::to_vec(event).unwrap(), 1);
    packed.unwrap().chunks.remove(0).bytes
}
