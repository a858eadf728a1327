//! The threads that searches run on. They are few and give way to all others, so that no query
//! holds up a write.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use epochring_runtime::clock::{Instant, timeout};
use epochring_runtime::lock;
use tokio::sync::oneshot;

use super::Search;
use crate::error::{NodeError, Result};
use crate::record::Cutoff;
use crate::replica::Answer;

const THREADS_MAX: usize = 8;
const JOBS_QUEUED_MAX: usize = 1024;
const NICENESS: i32 = 10;

/// Well below the time that a peer gives a call, so that a busy node is not taken for a hung one.
const WAIT_MAX: Duration = Duration::from_secs(5);

/// How long one job reads segments before it lets other jobs run.
const STEP: Duration = Duration::from_millis(150);

type Job = Box<dyn FnOnce() + Send>;

/// The threads start with the first job, and end when the pool is dropped.
pub(super) type Pool = OnceLock<SyncSender<Job>>;

/// Runs work that blocks.
pub(super) async fn in_pool<T: Send + 'static>(
    search: &Arc<Search>,
    work: impl FnOnce(&Search, &Cutoff) -> io::Result<T> + Send + 'static,
) -> Result<T> {
    let busy = || NodeError::Unavailable("it is busy with other queries".into());
    let crashed = |_| NodeError::Unavailable("a search has crashed; see its log".into());
    let ((done, outcome), shared) = (oneshot::channel(), search.clone());
    let job = move || {
        if !done.is_closed() {
            // The caller may leave meanwhile, and then nobody wants the outcome.
            _ = done.send(work(&shared, &shared.replica.membership.cutoff()));
        }
    };
    search.pool.get_or_init(start).try_send(Box::new(job)).map_err(|_| busy())?;
    Ok(timeout(WAIT_MAX, outcome).await.map_err(|_| busy())?.map_err(crashed)??)
}

pub(super) async fn answer_in_pool<T: Send + 'static>(
    search: &Arc<Search>,
    work: impl FnOnce(&Search, &Cutoff) -> io::Result<T> + Send + 'static,
) -> Result<Answer<T>> {
    search.replica.answer(in_pool(search, work)).await
}

/// When a step that starts now should end.
pub(super) fn step_end() -> Instant {
    Instant::now() + STEP
}

fn start() -> SyncSender<Job> {
    let (jobs, queue) = sync_channel::<Job>(JOBS_QUEUED_MAX);
    let queue = Arc::new(Mutex::new(queue));
    for _ in 0..epochring_runtime::cores().min(THREADS_MAX) {
        let queue = queue.clone();
        std::thread::spawn(move || {
            // On other systems a niceness applies to the whole process.
            if cfg!(target_os = "linux")
                && let Err(error) = rustix::process::nice(NICENESS)
            {
                tracing::warn!("searches run at full priority: {error}");
            }
            let next = || lock(&queue).recv();
            while let Ok(job) = next() {
                // The panic hook has logged it, and the caller hears of it.
                _ = catch_unwind(AssertUnwindSafe(job));
            }
        });
    }
    jobs
}
