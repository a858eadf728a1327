//! Runs substreams on chunks, and stores the results.
//!
//! A chunk passes these stages, with a bounded queue before each:
//!
//! 1. Its key comes from the node's `hook`, or from `follow` on a store that calls no hook.
//! 2. `fetch` reads the chunk. The chunks of a pack go through together, a slice at a time.
//! 3. `compute` runs the cheap substreams on it. One whose `cost` is high runs in the `isolated`
//!    pool instead, where it delays only itself.
//! 4. `write` stores the results.
//!
//! When a queue of keys is full, the work is shed, so the store never waits for a companion.
//! `missing` finds such results later and fills them in through `jobs`, which also runs backfills.

mod command_watch;
mod compute;
mod cost;
mod fetch;
mod follow;
mod hook;
mod isolated;
mod jobs;
mod missing;
mod shared;
mod stats;
mod target;
mod write;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use epochring_runtime::clock::{Instant, timeout};
use epochring_runtime::task::vital;
use epochring_service::access::Role;
use epochring_service::http::Routes;
use epochring_service::metrics;
use epochring_store::Store;
use epochring_substreams::{Launch, Priority};
use tokio::sync::{Mutex, mpsc};
use tokio::task::{JoinHandle, JoinSet};
use tokio_util::task::AbortOnDropHandle;

use self::compute::Runner;
pub(crate) use self::follow::Follower;
use self::jobs::JobRunner;
pub(crate) use self::missing::Filler;
use self::shared::Shared;
use self::target::{Announced, Results};
use crate::config::CompanionConfig;

/// Each waiting chunk may be 500 KB.
const CHUNKS_QUEUED_MAX: usize = 16;
const ISOLATED_QUEUED_MAX: usize = 1024;

/// At shutdown, the time for the cheap substreams, and then for storing the results. Isolated
/// substreams may be hopelessly behind, so they get only a moment more.
const SHUTDOWN_WAIT: Duration = Duration::from_secs(12);
const SHUTDOWN_WAIT_ISOLATED: Duration = Duration::from_secs(2);

/// The ways into the pipeline. The stages end once the routes and the follower are dropped.
pub(crate) struct Inputs {
    pub shared: Arc<Shared>,
    pub keys: mpsc::Sender<(Announced, Instant)>,
    results: mpsc::Sender<Vec<Results>>,
    pub jobs: Arc<JobRunner>,
}

pub(crate) struct Stages {
    cheap: JoinSet<()>,
    isolated: AbortOnDropHandle<()>,
    storing: JoinHandle<()>,
}

pub(crate) fn start(
    config: &CompanionConfig,
    store: Arc<dyn Store>,
) -> anyhow::Result<(Inputs, Stages)> {
    let program = std::env::current_exe().context("cannot find this program, to start workers")?;
    let launch = Launch { program, commands: config.commands.clone(), priority: Priority::Live };
    let shared = Arc::new(Shared::new(config, store, launch));

    let (keys, key_queue) = mpsc::channel(config.queue.get() as usize);
    let (tasks, task_queue) = mpsc::channel(CHUNKS_QUEUED_MAX);
    let (isolated, isolated_queue) = mpsc::channel(ISOLATED_QUEUED_MAX);
    let (results, result_queue) = mpsc::channel(write::RESULTS_QUEUED_MAX);
    let queues = (keys.downgrade(), tasks.downgrade());
    let waiting = Box::new(move || length_of(&queues.0) + length_of(&queues.1));
    let jobs = Arc::new(JobRunner::new(shared.clone(), config.workers.get(), waiting));

    let (mut cheap, task_queue) = (JoinSet::new(), Arc::new(Mutex::new(task_queue)));
    cheap.spawn(vital("fetching", fetch::run(shared.clone(), key_queue, tasks)));
    for isolated in std::iter::repeat_n(isolated, config.workers.get()) {
        let worker = shared.start_worker(Priority::Live)?;
        let runner = Runner { shared: shared.clone(), worker, isolated, results: results.clone() };
        cheap.spawn(vital("computing", runner.run(task_queue.clone())));
    }
    let pool = isolated::Pool::new(shared.clone(), results.clone(), config.workers_apart.get());
    let isolated =
        AbortOnDropHandle::new(tokio::spawn(vital("computing", pool.run(isolated_queue))));
    let storing = tokio::spawn(vital("storing", write::run(shared.clone(), result_queue)));
    Ok((Inputs { shared, keys, results, jobs }, Stages { cheap, isolated, storing }))
}

impl Inputs {
    pub fn into_routes(self) -> Routes {
        let (shared, jobs) = (self.shared.clone(), self.jobs.clone());
        let routes = hook::routes(self).merge(jobs::routes(jobs.clone()));
        let status = move || shared.report((jobs.live_waiting)());
        routes.merge(metrics::routes(Role::Read, status, crate::metrics::report))
    }
}

impl Stages {
    /// Waits a bounded time for the queued chunks to be computed and stored.
    pub async fn drain(self) {
        let cheap_done = timeout(SHUTDOWN_WAIT, self.cheap.join_all()).await.is_ok();
        let isolated_done = timeout(SHUTDOWN_WAIT_ISOLATED, self.isolated).await.is_ok();
        let stored = timeout(SHUTDOWN_WAIT, self.storing).await.is_ok();
        if !(cheap_done && isolated_done && stored) {
            tracing::warn!("stopped with chunks left, whose results will be filled in later");
        }
    }
}

fn length_of<T>(queue: &mpsc::WeakSender<T>) -> u64 {
    queue.upgrade().map_or(0, |queue| (queue.max_capacity() - queue.capacity()) as u64)
}
