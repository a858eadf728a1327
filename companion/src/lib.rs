//! The companion of a storage node: it is told of new chunks, runs every matching substream on
//! each, and stores the results.
//!
//! Keys flow through bounded queues, from `intake` to `fetch` to `compute` to `store`. When the
//! first queue is full the work is shed, so storage is never pushed back.

mod compute;
mod config;
mod fetch;
mod intake;
mod status;
mod store;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Context;
use epochring_service::log::Sampler;
use epochring_service::{http, lock, metrics};
use epochring_store::Store;
use epochring_substreams::{History, Worker};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

pub use config::CompanionConfig;
pub use status::{CompanionStatus, SubstreamStats};

/// Each waiting chunk may be 500 KB.
const CHUNKS_QUEUED_MAX: usize = 64;
const RESULTS_QUEUED_MAX: usize = 128;

/// A relocator that stopped just before us has a last second still on its way.
const SHUTDOWN_LINGER: Duration = Duration::from_millis(200);
const SHUTDOWN_WAIT: Duration = Duration::from_secs(5);

/// What the stages share.
struct Shared {
    store: Arc<dyn Store>,
    substreams: Mutex<Arc<[Arc<History>]>>,
    status: Mutex<CompanionStatus>,
    warnings: Sampler,
}

impl Shared {
    fn warn(&self, message: std::fmt::Arguments<'_>) {
        if self.warnings.is_due() {
            tracing::warn!("{message}");
        }
    }
}

/// Runs a companion until `stop`, and then finishes the chunks that it has been told of.
pub async fn run(config: CompanionConfig, stop: CancellationToken) -> anyhow::Result<()> {
    let listener = http::listen(config.listen, "--listen").await?;
    let shared = Arc::new(Shared {
        store: epochring_store::open(&config.node)?,
        substreams: Mutex::default(),
        status: Mutex::default(),
        warnings: Sampler::default(),
    });
    let (keys, key_queue) = mpsc::channel(config.queue.get());
    let (tasks, task_queue) = mpsc::channel(CHUNKS_QUEUED_MAX);
    let (apart, apart_queue) = mpsc::channel(CHUNKS_QUEUED_MAX);
    let (results, result_queue) = mpsc::channel(RESULTS_QUEUED_MAX);

    let program = std::env::current_exe().context("cannot find this program, to start workers")?;
    let mut stages = JoinSet::new();
    let mut start_lane = |queue, apart| {
        let worker = Worker::start(program.clone(), config.limits())?;
        let lane =
            compute::Lane { shared: shared.clone(), worker, apart, results: results.clone() };
        stages.spawn(lane.run(queue));
        anyhow::Ok(())
    };
    let task_queue = Arc::new(tokio::sync::Mutex::new(task_queue));
    for _ in 0..config.workers.get() {
        start_lane(task_queue.clone(), Some(apart.clone()))?;
    }
    start_lane(Arc::new(apart_queue.into()), None)?;
    drop(apart);
    stages.spawn(fetch::run(shared.clone(), key_queue, tasks));
    stages.spawn(store::run(shared.clone(), result_queue));

    tracing::info!("listening on http://{}, beside {}", listener.local_addr()?, config.node);
    let routes = intake::routes(shared.clone(), keys, results)
        .merge(metrics::routes(move || lock(&shared.status).clone()));
    let closing = CancellationToken::new();
    tokio::join!(http::serve(listener, routes, closing.clone()), async {
        stop.cancelled().await;
        tokio::time::sleep(SHUTDOWN_LINGER).await;
        closing.cancel();
    });
    if tokio::time::timeout(SHUTDOWN_WAIT, stages.join_all()).await.is_err() {
        tracing::warn!("stopped with chunks left; consumers will compute their results");
    }
    Ok(())
}
