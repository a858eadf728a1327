//! The wall clock, as Unix time.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use epochring_blob::SEAL_DELAY;

/// The time since 1970, or zero on a clock that is set before it.
pub fn now() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

/// The current second.
pub fn second() -> u64 {
    now().as_secs()
}

/// The earliest second whose seal is still to come, and so the first that can hold an event sent now.
pub fn open_seal() -> u64 {
    open_seal_at(now())
}

/// The same by another clock.
pub fn open_seal_at(now: Duration) -> u64 {
    now.saturating_sub(SEAL_DELAY).as_secs() + 1
}
