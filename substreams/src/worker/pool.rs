//! A small pool of workers that callers share.

use std::sync::Mutex;

use epochring_blob::Tags;
use epochring_runtime::lock;
use tokio::sync::Semaphore;

use super::{Input, Launch, Run, Usage, Worker, WorkerError};
use crate::Outcome;

const WORKERS_MAX: usize = 4;

/// Workers start when first needed, and end with the pool.
pub struct Pool {
    launch: Box<dyn Fn() -> Launch + Send + Sync>,
    idle: Mutex<Vec<Worker>>,
    slots: Semaphore,
}

impl Pool {
    /// `launch` is asked each time that a worker is started.
    pub fn new(launch: impl Fn() -> Launch + Send + Sync + 'static) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let slots = Semaphore::new(cores.min(WORKERS_MAX));
        Self { launch: Box::new(launch), idle: Mutex::default(), slots }
    }

    /// Runs one program, once a worker is free.
    pub async fn run(
        &self,
        tags: &Tags,
        input: &Input,
        run: &Run,
    ) -> Result<(Outcome, Usage), WorkerError> {
        let _slot = self.slots.acquire().await.expect("the semaphore is never closed");
        let idle = lock(&self.idle).pop();
        let mut worker = idle.map_or_else(|| Worker::start((self.launch)()), Ok)?;
        let ended = worker.run_one(tags, input, run).await;
        lock(&self.idle).push(worker);
        ended
    }
}
