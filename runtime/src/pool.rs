//! Threads for the work of queries. They give way to all others, so that no query holds up a write.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use tokio::sync::oneshot;

use crate::clock::timeout;
use crate::lock;

const JOBS_QUEUED_MAX: usize = 1024;
const NICENESS: i32 = 10;

type Job = Box<dyn FnOnce() + Send>;

#[derive(Debug, thiserror::Error)]
pub enum PoolError {
    /// The work found no room in the queue, or did not get its turn in time.
    #[error("it is busy with other queries")]
    Busy,
    /// The work began, and did not end in time.
    #[error("one part of the query took more than {0:?}")]
    TooSlow(Duration),
    #[error("a query has crashed; see the log")]
    Crashed,
}

/// The threads start with the first job, and end when the pool is dropped.
pub struct Pool {
    threads: usize,
    jobs: OnceLock<SyncSender<Job>>,
}

/// Tells a job that its caller has left.
#[derive(Default)]
struct Flags {
    has_started: AtomicBool,
    stop: AtomicBool,
}

struct StopOnDrop(Arc<Flags>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.stop.store(true, Relaxed);
    }
}

impl Pool {
    pub fn new(threads: usize) -> Self {
        Self { threads, jobs: OnceLock::new() }
    }

    /// Runs work that blocks. Its flag is set once nobody waits for it, as after `time_max`.
    pub async fn run<T: Send + 'static>(
        &self,
        time_max: Duration,
        work: impl FnOnce(&AtomicBool) -> T + Send + 'static,
    ) -> Result<T, PoolError> {
        let ((done, outcome), caller) = (oneshot::channel(), StopOnDrop(Arc::default()));
        let flags = caller.0.clone();
        let job = move || {
            if !flags.stop.load(Relaxed) {
                flags.has_started.store(true, Relaxed);
                // The caller may leave meanwhile, and then nobody wants the outcome.
                _ = done.send(work(&flags.stop));
            }
        };
        let jobs = self.jobs.get_or_init(|| start(self.threads));
        jobs.try_send(Box::new(job)).map_err(|_| PoolError::Busy)?;
        match timeout(time_max, outcome).await {
            Ok(outcome) => outcome.map_err(|_| PoolError::Crashed),
            Err(_) if caller.0.has_started.load(Relaxed) => Err(PoolError::TooSlow(time_max)),
            Err(_) => Err(PoolError::Busy),
        }
    }
}

fn start(threads: usize) -> SyncSender<Job> {
    let (jobs, queue) = sync_channel::<Job>(JOBS_QUEUED_MAX);
    let queue = Arc::new(Mutex::new(queue));
    for _ in 0..threads {
        let queue = queue.clone();
        std::thread::spawn(move || {
            crate::task::give_way(NICENESS);
            let next = || lock(&queue).recv();
            while let Ok(job) = next() {
                // The panic hook has logged it, and the caller hears of it.
                _ = catch_unwind(AssertUnwindSafe(job));
            }
        });
    }
    jobs
}
