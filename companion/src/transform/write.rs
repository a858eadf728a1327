//! Stores results in batches.

use std::sync::Arc;
use std::time::Duration;

use epochring_runtime::clock::{Instant, sleep, sleep_until};
use epochring_runtime::lock;
use epochring_store::Put;
use tokio::sync::mpsc;

use super::shared::Shared;

pub(super) const RESULTS_QUEUED_MAX: usize = 128;

/// The pauses before each attempt. By the last, consumers have computed the results themselves.
const ATTEMPTS: [Duration; 3] =
    [Duration::ZERO, Duration::from_millis(250), Duration::from_secs(2)];

/// A write costs three nodes an fsync whatever it holds, so results gather for this long after one.
const WRITE_INTERVAL: Duration = Duration::from_millis(60);

pub(crate) async fn run(shared: Arc<Shared>, mut queue: mpsc::Receiver<Put>) {
    let (mut results, mut next_write) = (Vec::new(), Instant::now());
    while queue.recv_many(&mut results, RESULTS_QUEUED_MAX).await > 0 {
        let gather = async {
            while let room @ 1.. = RESULTS_QUEUED_MAX - results.len()
                && queue.recv_many(&mut results, room).await > 0
            {}
        };
        tokio::select! {
            () = gather => {}
            () = sleep_until(next_write) => {}
        }
        next_write = Instant::now() + WRITE_INTERVAL;
        store(&shared, &results).await;
        results.clear();
    }
}

async fn store(shared: &Shared, results: &[Put]) {
    for pause in ATTEMPTS {
        sleep(pause).await;
        match shared.store.put_many(results.to_vec()).await {
            Ok(()) => {
                lock(&shared.status).results_stored += results.len() as u64;
                return;
            }
            Err(error) => shared.warn(format_args!("cannot store results: {error}")),
        }
    }
    lock(&shared.status).results_unstored += results.len() as u64;
}
