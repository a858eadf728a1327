//! Enforces retention on a store that deletes nothing by itself, such as S3.
//!
//! Every relocator and companion takes part, so that expiry depends on no one role. A sweep leaves a
//! mark in the store, and nobody sweeps while that is fresh. Two sweeps at once only repeat work.

use std::convert::Infallible;
use std::time::Duration;

use epochring_blob::bucket;
use epochring_runtime::clock::{self, sleep};
use epochring_runtime::log::Failures;

use crate::{ClientExpiry, Put, Store, StoreError};

const MARK: &str = "@sweep:last";

const SWEEPS_PER_RETENTION: u32 = 24;
const PERIOD_MIN: Duration = Duration::from_secs(2);
const PERIOD_MAX: Duration = Duration::from_secs(6 * 3600);
const PAUSE_AFTER_FAILURE_MAX: Duration = Duration::from_secs(60);

/// Sweeps once the last sweep is as many periods old as `patience` says, and never while that gives
/// `None`. `swept` gets the number of objects that each sweep deleted.
pub async fn keep_swept(
    store: &dyn Store,
    patience: impl Fn() -> Option<u32>,
    swept: impl Fn(u64),
) -> Infallible {
    let Some(expiry) = store.client_expiry() else { return std::future::pending().await };
    let (mut last, mut failures) = (Duration::ZERO, Failures::default());
    loop {
        sleep(PERIOD_MIN).await;
        // The caller's own work reports a store that does not answer.
        let (Some(periods), Ok(retention)) = (patience(), expiry.retention().await) else {
            continue;
        };
        let period = Duration::from_secs((retention.seconds() / SWEEPS_PER_RETENTION).into());
        let period = period.clamp(PERIOD_MIN, PERIOD_MAX);
        let outcome = sweep_if_due(store, expiry, periods * period, &mut last).await;
        failures.note("cannot delete what has expired", &outcome);
        match outcome {
            Ok(count) => swept(count),
            Err(_) => sleep(period.min(PAUSE_AFTER_FAILURE_MAX)).await,
        }
    }
}

/// `last` is the time of the latest sweep that this process knows of.
async fn sweep_if_due(
    store: &dyn Store,
    expiry: &dyn ClientExpiry,
    age_max: Duration,
    last: &mut Duration,
) -> Result<u64, StoreError> {
    // A mark from the future counts as old, so that one wrong clock cannot stop the sweeps.
    let is_due = |last: Duration| clock::now().abs_diff(last) >= age_max;
    if is_due(*last) {
        let mark = store.get_many(bucket::MEMBERS, &[MARK.into()]).await?.pop();
        *last = mark.and_then(|mark| mark.written()).unwrap_or_default();
    }
    if !is_due(*last) {
        return Ok(0);
    }
    let count = expiry.sweep().await?;
    store.put_many(vec![Put::new(bucket::MEMBERS, MARK, "swept")]).await?;
    *last = clock::now();
    Ok(count)
}
