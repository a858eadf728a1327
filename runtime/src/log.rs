//! Keeps a repeated message from flooding the log.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crate::clock::{self, Instant};

/// Lets one message of a kind through every few seconds, so that a flood cannot fill the log.
#[derive(Debug, Default)]
pub struct Sampler {
    last_second: AtomicU64,
}

impl Sampler {
    const PERIOD_SECONDS: u64 = 5;

    /// One that lets the first through.
    pub const fn new() -> Self {
        Self { last_second: AtomicU64::new(0) }
    }

    /// Whether to log this occurrence.
    pub fn is_due(&self) -> bool {
        let now = clock::second();
        let due = |last: u64| (last.abs_diff(now) >= Self::PERIOD_SECONDS).then_some(now);
        self.last_second.fetch_update(Ordering::Relaxed, Ordering::Relaxed, due).is_ok()
    }
}

/// Logs the failures of work that is retried. A brief failure is logged at debug level, and a
/// lasting one as a warning.
#[derive(Debug, Default)]
pub struct Failures {
    /// When the next warning is due, while the work fails.
    warning_due: Option<Instant>,
}

impl Failures {
    /// Longer than a peer takes to restart.
    const LASTING: Duration = Duration::from_secs(10);
    const REMINDER_PERIOD: Duration = Duration::from_secs(60);

    /// Takes the outcome of one attempt. `what` is the start of the message, as in "cannot write".
    pub fn note<T>(&mut self, what: impl fmt::Display, outcome: &Result<T, impl fmt::Display>) {
        let Err(error) = outcome else { return self.warning_due = None };
        let now = Instant::now();
        let due = self.warning_due.get_or_insert(now + Self::LASTING);
        if now < *due {
            return tracing::debug!("{what}: {error}");
        }
        *due = now + Self::REMINDER_PERIOD;
        tracing::warn!("{what}: {error}");
    }
}
