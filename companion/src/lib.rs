//! The companion of a storage node: it is told of new chunks, runs every matching substream on
//! each, and stores the results.
//!
//! Keys flow through bounded queues, from `intake` to `fetch` to `compute` to `store`. When a
//! queue of keys is full the work is shed, so storage is never pushed back. There is a `fetch`
//! and a `compute` for each `lane`, so that a costly substream delays only its like.

mod compute;
mod config;
mod fetch;
mod intake;
mod lane;
mod status;
mod store;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Context;
use epochring_blob::ChunkKey;
use epochring_service::log::Sampler;
use epochring_service::{http, lock, metrics};
use epochring_store::Store;
use epochring_substreams::{History, Worker};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

pub use config::CompanionConfig;
pub use status::{CompanionStatus, SubstreamStats};

use crate::compute::Runner;
use crate::fetch::Order;
use crate::lane::Lane;

/// Each waiting chunk may be 500 KB.
const CHUNKS_QUEUED_MAX: usize = 16;
const RESULTS_QUEUED_MAX: usize = 128;

/// A substream that keeps being shed takes a second for each chunk, so a longer queue is no use.
const SHED_LANE_KEYS_MAX: usize = 32;

/// At shutdown, how long the main lane and then the results get. The lanes apart may be hopelessly
/// behind, so they get only a moment more than the main one.
const SHUTDOWN_WAIT: Duration = Duration::from_secs(12);
const SHUTDOWN_WAIT_APART: Duration = Duration::from_secs(2);

/// What the stages share.
struct Shared {
    store: Arc<dyn Store>,
    substreams: Mutex<Vec<Arc<History>>>,
    status: Mutex<CompanionStatus>,
    warnings: Sampler,
}

impl Shared {
    fn substreams_for(&self, key: &ChunkKey) -> Vec<Arc<History>> {
        lock(&self.substreams)
            .iter()
            .filter(|history| history.may_match(key.tags()))
            .cloned()
            .collect()
    }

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
    let program = std::env::current_exe().context("cannot find this program, to start workers")?;
    let (results, result_queue) = mpsc::channel(RESULTS_QUEUED_MAX);
    let (mut main_lane, mut lanes_apart) = (JoinSet::new(), JoinSet::new());
    let start_lane =
        |stages: &mut JoinSet<()>, keys_max, workers, apart: Vec<(Lane, mpsc::Sender<Order>)>| {
            let (orders, order_queue) = mpsc::channel(keys_max);
            let (tasks, task_queue) = mpsc::channel(CHUNKS_QUEUED_MAX);
            let task_queue = Arc::new(tokio::sync::Mutex::new(task_queue));
            stages.spawn(fetch::run(shared.clone(), order_queue, tasks));
            for _ in 0..workers {
                let worker = Worker::start(program.clone(), config.limits())?;
                let runner = Runner {
                    shared: shared.clone(),
                    worker,
                    apart: apart.clone(),
                    results: results.clone(),
                };
                stages.spawn(runner.run(task_queue.clone()));
            }
            anyhow::Ok(orders)
        };
    let (keys_max, workers) = (config.queue.get(), config.workers.get());
    let shed = start_lane(&mut lanes_apart, SHED_LANE_KEYS_MAX, 1, Vec::new())?;
    let heavy = start_lane(&mut lanes_apart, keys_max, workers, vec![(Lane::Shed, shed.clone())])?;
    let queues = [shed.downgrade(), heavy.downgrade()];
    let main = start_lane(
        &mut main_lane,
        keys_max,
        workers,
        vec![(Lane::Shed, shed), (Lane::Heavy, heavy)],
    )?;
    let queues = Vec::from_iter(queues.into_iter().chain([main.downgrade()]));
    let storing = tokio::spawn(store::run(shared.clone(), result_queue));

    tracing::info!("listening on http://{}, beside {}", listener.local_addr()?, config.node);
    let routes = intake::routes(shared.clone(), main, results).merge(metrics::routes(move || {
        let open = queues.iter().filter_map(mpsc::WeakSender::upgrade);
        let chunks_waiting =
            open.map(|queue| (queue.max_capacity() - queue.capacity()) as u64).sum();
        CompanionStatus { chunks_waiting, ..lock(&shared.status).clone() }
    }));
    http::serve(listener, routes, stop).await;
    let main_done = timeout(SHUTDOWN_WAIT, main_lane.join_all()).await.is_ok();
    let apart_done = timeout(SHUTDOWN_WAIT_APART, lanes_apart.join_all()).await.is_ok();
    let stored = timeout(SHUTDOWN_WAIT, storing).await.is_ok();
    if !(main_done && apart_done && stored) {
        tracing::warn!("stopped with chunks left; consumers will compute their results");
    }
    Ok(())
}
