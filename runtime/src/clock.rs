//! The wall clock as Unix time, the monotonic clock, and timers.
//!
//! The monotonic clock is Tokio's, which a test can pause. After [`simulate`], the wall clock
//! follows it, so a test passes hours in a moment.

use std::cell::Cell;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use epochring_blob::SEAL_DELAY;
pub use tokio::time::{
    Instant, MissedTickBehavior, Sleep, interval, sleep, sleep_until, timeout, timeout_at,
};

thread_local! {
    /// A Unix time, and the instant at which the simulated wall clock showed it.
    static SIMULATED: Cell<Option<(Duration, Instant)>> = const { Cell::new(None) };
}

/// Sets this thread's wall clock to `now`, from where it moves with the monotonic clock.
pub fn simulate(now: Duration) {
    SIMULATED.set(Some((now, Instant::now())));
}

/// The time since 1970, or zero on a clock that is set before it.
pub fn now() -> Duration {
    match SIMULATED.get() {
        Some((start, since)) => start + since.elapsed(),
        None => SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default(),
    }
}

pub fn second() -> u64 {
    now().as_secs()
}

/// The earliest second whose seal is still to come, and so the first that can hold an event sent
/// now.
pub fn open_seal() -> u64 {
    open_seal_at(now())
}

/// As [`open_seal`], at the time `now`.
pub fn open_seal_at(now: Duration) -> u64 {
    now.saturating_sub(SEAL_DELAY).as_secs() + 1
}
