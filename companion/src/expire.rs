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

#[derive(Clone, Copy)]
struct LastSweep {
    ended: Instant,
    has_failed: bool,
}

impl LastSweep {
    fn is_next_due(self, retention_seconds: u32, now: Instant) -> bool {
        let period = Duration::from_secs((retention_seconds / SWEEPS_PER_RETENTION).into());
        let period_max = if self.has_failed { PERIOD_AFTER_FAILURE_MAX } else { PERIOD_MAX };
        now - self.ended >= period.min(period_max)
    }
}

/// Runs until it is dropped.
pub(crate) async fn run(store: &dyn ClientExpiry, status: &Mutex<CompanionStatus>) {
    let mut last: Option<LastSweep> = None;
    loop {
        sleep(PERIOD_MIN).await;
        if !lock(status).sweeps {
            continue;
        }
        // The follower already reports a store that does not answer.
        let Ok(retention) = store.retention().await else { continue };
        if last.is_none_or(|last| last.is_next_due(retention.seconds(), Instant::now())) {
            let swept = store.sweep().await;
            last = Some(LastSweep { ended: Instant::now(), has_failed: swept.is_err() });
            match swept {
                Ok(count) => lock(status).objects_swept += count,
                Err(error) => tracing::warn!("cannot delete what has expired: {error}"),
            }
        }
    }
}
