//! Runs the work of SQL and of listings on the node's low-priority threads.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use epochring_runtime::clock::Instant;

use super::Search;
use crate::error::{NodeError, Result};
use crate::record::Cutoff;
use crate::replica::Answer;

pub(super) const THREADS_MAX: usize = 8;

/// Well below the time that a peer gives a call, so that a busy node is not taken for a hung one.
const WAIT_MAX: Duration = Duration::from_secs(5);

/// How long one job reads segments before it lets other jobs run.
const STEP: Duration = Duration::from_millis(150);

/// Runs work that blocks.
pub(super) async fn in_pool<T: Send + 'static>(
    search: &Arc<Search>,
    work: impl FnOnce(&Search, &Cutoff) -> io::Result<T> + Send + 'static,
) -> Result<T> {
    let shared = search.clone();
    let ended =
        search.pool.run(WAIT_MAX, move |_| work(&shared, &shared.replica.membership.cutoff()));
    Ok(ended.await.map_err(|error| NodeError::Unavailable(error.to_string()))??)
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
