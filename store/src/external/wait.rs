//! Polls for keys, on a store that has no long poll and may charge for each request.

use std::time::Duration;

use epochring_blob::{EPOCH_END, SEAL_DELAY, bucket};
use epochring_runtime::clock;

use crate::{Store, StoreError};

/// A commit record takes three writes in a row after its seal.
const PUSH_TIME_MIN: Duration = Duration::from_millis(40);

const PAUSE_MIN: Duration = Duration::from_millis(30);
const PAUSE_MAX: Duration = Duration::from_secs(1);

/// Returns once a key exists. A key is not polled before it can exist, and one that is long
/// overdue, such as a dead relocator's, is polled seldom.
pub(super) async fn poll(
    store: &dyn Store,
    bucket: &str,
    keys: &[String],
) -> Result<(), StoreError> {
    let due_at = |key: &String| {
        let second = key.split_once(':').and_then(|(second, _)| second.parse::<u64>().ok());
        let sealed = |second: u64| Duration::from_secs(second.min(EPOCH_END)) + SEAL_DELAY;
        let second = second.filter(|_| bucket == bucket::COMMITS);
        second.map_or_else(clock::now, |second| sealed(second) + PUSH_TIME_MIN)
    };
    let due = Vec::from_iter(keys.iter().map(due_at));
    let mut next = due.clone();
    loop {
        let Some(&soonest) = next.iter().min() else { return std::future::pending().await };
        clock::sleep(soonest.saturating_sub(clock::now())).await;
        let now = clock::now().max(soonest);
        let places = Vec::from_iter((0..keys.len()).filter(|&at| next[at] <= now));
        let asked = Vec::from_iter(places.iter().map(|&at| keys[at].clone()));
        if store.get_many(bucket, &asked).await?.iter().any(|it| it.written().is_some()) {
            return Ok(());
        }
        for at in places {
            next[at] = now + (now.saturating_sub(due[at]) / 2).clamp(PAUSE_MIN, PAUSE_MAX);
        }
    }
}
