//! The worker processes in which a consumer computes missing results.

use std::path::PathBuf;
use std::slice;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use epochring_blob::{ChunkKey, bucket};
use epochring_service::lock;
use epochring_substreams::{Definition, Limits, Outcome, Output, Worker, WorkerError};
use tokio::sync::Semaphore;

use crate::{Error, Gap};

const WORKERS_MAX: usize = 4;

static IS_HOST: AtomicBool = AtomicBool::new(false);

/// Lets this program be its own worker. Call it first in `main`, before any runtime starts.
///
/// A substream may loop or overflow its stack, so a missing result is computed in a process that
/// can be killed. That process is this program, started again; in it, this call never returns.
/// Without the call, the worker is the `epochring` beside this program or on the `PATH`.
pub fn host_workers() {
    epochring_substreams::serve_if_worker();
    IS_HOST.store(true, Relaxed);
}

/// How a consumer computes a missing result. The limits are for one substream on one chunk, and
/// by default above a companion's, so that what was shed there has a chance here.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct WorkerSettings {
    /// An `epochring` executable to use as the worker: found as [`host_workers`] says.
    pub program: Option<PathBuf>,
    /// Processor time: 5 s.
    pub cpu: Duration,
    /// Time in all: 30 s.
    pub time: Duration,
    /// The worker's memory: 1 GiB.
    pub memory_bytes: u64,
}

impl Default for WorkerSettings {
    fn default() -> Self {
        let (cpu, time) = (Duration::from_secs(5), Duration::from_secs(30));
        Self { program: None, cpu, time, memory_bytes: 1 << 30 }
    }
}

/// Workers start when first needed, and end with the last clone of their client.
pub(crate) struct Pool {
    program: Option<PathBuf>,
    limits: Limits,
    idle: Mutex<Vec<Worker>>,
    slots: Semaphore,
}

impl Pool {
    pub fn new(WorkerSettings { program, cpu, time, memory_bytes }: WorkerSettings) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self {
            program,
            limits: Limits { cpu, time, memory_bytes, result_bytes: u64::MAX },
            idle: Mutex::default(),
            slots: Semaphore::new(cores.min(WORKERS_MAX)),
        }
    }

    /// Computes the result that `bucket` lacks for a chunk.
    pub async fn run(
        &self,
        bucket: &str,
        key: &ChunkKey,
        chunk: &Bytes,
        definition: &Definition,
    ) -> Result<Output, Error> {
        let failed = |error| match error {
            WorkerError::Damaged(reason) => {
                Gap::damaged(bucket::EVENTS, key.as_str(), reason).into()
            }
            WorkerError::Start { .. } => Error::Other(format!(
                "{error}; call epochring_consumer_lib::host_workers() first in main, or put \
                 epochring on the PATH"
            )),
        };
        let _slot = self.slots.acquire().await.map_err(|error| Error::Other(error.to_string()))?;
        let program = || self.program.clone().unwrap_or_else(find_program);
        let idle = lock(&self.idle).pop();
        let mut worker =
            idle.map_or_else(|| Worker::start(program(), self.limits), Ok).map_err(failed)?;
        let mut outcome = None;
        let finished = |finished, _cpu| outcome = Some(finished);
        let run = worker.run(key.tags(), chunk, slice::from_ref(definition), finished).await;
        lock(&self.idle).push(worker);
        run.map_err(failed)?;
        match outcome.expect("a run gives each definition an outcome") {
            Outcome::Done(output) => Ok(output),
            Outcome::Shed(shed) => {
                Err(Gap::new(bucket, key.as_str(), format_args!("it failed here too: {shed}"))
                    .into())
            }
        }
    }
}

fn find_program() -> PathBuf {
    const NAME: &str = "epochring";
    let own = std::env::current_exe().ok();
    if let Some(own) = own.clone().filter(|_| IS_HOST.load(Relaxed)) {
        return own;
    }
    // Searched here, since a worker is started with an empty environment.
    let beside = own.iter().filter_map(|own| Some(own.parent()?.to_owned()));
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut candidates = beside.chain(std::env::split_paths(&path)).map(|dir| dir.join(NAME));
    candidates.find(|candidate| candidate.is_file()).unwrap_or(NAME.into())
}
