//! Enforces retention on a store that deletes nothing by itself, such as S3.
//!
//! One companion at a time sweeps the store: the one that has share 0 of the companions' group.

use std::sync::Mutex;
use std::time::Duration;

use epochring_protocol::status::CompanionStatus;
use epochring_runtime::clock::{Instant, sleep};
use epochring_runtime::lock;
use epochring_store::ClientExpiry;

const SWEEPS_PER_RETENTION: u32 = 24;
const PERIOD_MIN: Duration = Duration::from_secs(2);
const PERIOD_MAX: Duration = Duration::from_secs(6 * 3600);
const PERIOD_AFTER_FAILURE_MAX: Duration = Duration::from_secs(60);

/// Runs until it is dropped.
pub(crate) async fn run(store: &dyn ClientExpiry, status: &Mutex<CompanionStatus>) {
    let (mut last_sweep, mut period_max) = (None::<Instant>, PERIOD_MAX);
    loop {
        sleep(PERIOD_MIN).await;
        if !lock(status).sweeps {
            continue;
        }
        // The follower already reports a store that does not answer.
        let Ok(retention) = store.retention().await else { continue };
        let period = Duration::from_secs((retention.seconds() / SWEEPS_PER_RETENTION).into());
        if last_sweep.is_none_or(|ended| ended.elapsed() >= period.min(period_max)) {
            let swept = store.sweep().await;
            last_sweep = Some(Instant::now());
            period_max = if swept.is_err() { PERIOD_AFTER_FAILURE_MAX } else { PERIOD_MAX };
            match swept {
                Ok(count) => lock(status).objects_swept += count,
                Err(error) => tracing::warn!("cannot delete what has expired: {error}"),
            }
        }
    }
}
