//! The companion of a storage node: it is told of new chunks, runs every matching substream on
//! each, and stores the results.
//!
//! Keys flow through bounded queues, from `intake` to `fetch` to `compute` to `store`. When a
//! queue of keys is full the work is shed, so storage is never pushed back. A substream whose
//! `standing` is bad runs `apart`, where it delays only itself. `past` serves backfills and runs.
//! On a store that calls no hook, `follow` finds the keys. `holes` fills in what all that has missed.

mod apart;
mod commands;
mod compute;
mod config;
mod fetch;
mod follow;
mod holes;
mod intake;
mod past;
mod shared;
mod standing;
mod stats;
mod status;
mod store;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use epochring_consumer_lib::Cursor;
use epochring_runtime::task::{supervised, vital};
use epochring_service::access::Role;
use epochring_service::listener::{Listener, host_name, reachable};
use epochring_service::{http, metrics};
use epochring_substreams::{Launch, Priority};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::compute::Runner;
use crate::shared::Shared;
pub use config::CompanionConfig;

/// Each waiting chunk may be 500 KB.
const CHUNKS_QUEUED_MAX: usize = 16;
const RESULTS_QUEUED_MAX: usize = 128;
const ORDERS_QUEUED_MAX: usize = 1024;

/// At shutdown, how long the cheap substreams and then the results get. Those apart may be
/// hopelessly behind, so they get only a moment more.
const SHUTDOWN_WAIT: Duration = Duration::from_secs(12);
const SHUTDOWN_WAIT_APART: Duration = Duration::from_secs(2);

/// Runs a companion until `stop`, and then finishes the chunks that it has been told of.
pub async fn run(config: CompanionConfig, stop: CancellationToken) -> anyhow::Result<()> {
    let gate = config.admit()?;
    let listener = Listener::bind(config.listen, "--listen", &gate).await?;
    let program = std::env::current_exe().context("cannot find this program, to start workers")?;
    let launch = Launch { program, commands: config.commands.clone(), priority: Priority::Live };
    let (start, store) = (Cursor::now(), epochring_store::open_prepared(&config.node).await?);
    let shared = Arc::new(Shared::new(&config, store.clone(), launch));

    let (keys, key_queue) = mpsc::channel(config.queue.get() as usize);
    let (tasks, task_queue) = mpsc::channel(CHUNKS_QUEUED_MAX);
    let (orders, order_queue) = mpsc::channel(ORDERS_QUEUED_MAX);
    let (results, result_queue) = mpsc::channel(RESULTS_QUEUED_MAX);
    let queues = (keys.downgrade(), tasks.downgrade());
    let waiting = move || length_of(&queues.0) + length_of(&queues.1);

    let (mut cheap, task_queue) = (JoinSet::new(), Arc::new(tokio::sync::Mutex::new(task_queue)));
    cheap.spawn(vital("fetching", fetch::run(shared.clone(), key_queue, tasks)));
    for apart in std::iter::repeat_n(orders, config.workers.get()) {
        let worker = shared.start_worker(Priority::Live)?;
        let runner = Runner { shared: shared.clone(), worker, apart, results: results.clone() };
        cheap.spawn(vital("computing", runner.run(task_queue.clone())));
    }
    let pool = apart::Pool::new(shared.clone(), results.clone(), config.workers_apart.get());
    let apart = AbortOnDropHandle::new(tokio::spawn(vital("computing", pool.run(order_queue))));
    let storing = tokio::spawn(vital("storing", store::run(shared.clone(), result_queue)));

    tracing::info!("listening on {}, for {}", listener.url(), config.node);
    let url = config.advertise.clone().unwrap_or_else(|| gate.url(reachable(listener.address())));
    let past = Arc::new(past::Past::new(shared.clone(), config.workers.get(), waiting.clone()));
    let checker =
        holes::Checker::new(shared.clone(), past.clone(), format!("{} {url}", host_name()));
    let checking = stop.run_until_cancelled(supervised("the search for holes", || checker.run()));
    let follower = follow::Follower { shared: shared.clone(), keys: keys.clone(), url, start };
    let following = async {
        if !store.capabilities().hook {
            follower.run(&stop).await;
        }
    };
    let routes = intake::routes(shared.clone(), keys, results)
        .merge(past::routes(past))
        .merge(metrics::routes(Role::Read, move || shared.report(waiting()), status::report));
    tokio::join!(http::serve(listener, routes, stop.clone()), following, checking);
    let cheap_done = timeout(SHUTDOWN_WAIT, cheap.join_all()).await.is_ok();
    let apart_done = timeout(SHUTDOWN_WAIT_APART, apart).await.is_ok();
    let stored = timeout(SHUTDOWN_WAIT, storing).await.is_ok();
    if !(cheap_done && apart_done && stored) {
        tracing::warn!("stopped with chunks left, whose results will be filled in later");
    }
    Ok(())
}

fn length_of<T>(queue: &mpsc::WeakSender<T>) -> u64 {
    queue.upgrade().map_or(0, |queue| (queue.max_capacity() - queue.capacity()) as u64)
}
