//! Rejected input is counted, sampled in the log, and kept as far as a rate limit allows.

use std::collections::HashMap;
use std::fmt::Display;
use std::sync::Mutex;

use epochring_intake::{Place, Rejection};
use epochring_protocol::status::Books;
use epochring_runtime::clock::Instant;
use epochring_runtime::lock;
use epochring_runtime::log::Sampler;

/// So many seconds of the rate may come at once.
const BURST_SECONDS: f64 = 10.0;

/// A rejection counts once more for each of these in it, which bounds the bytes too.
const UNIT_BYTES: usize = 16 << 10;

#[derive(Debug)]
pub struct RejectionGate {
    per_second: f64,
    /// What may still be kept, as of when.
    allowance: Mutex<(f64, Instant)>,
    samplers: Mutex<HashMap<&'static str, Sampler>>,
}

impl RejectionGate {
    pub fn new(per_second: u32) -> Self {
        let per_second = f64::from(per_second);
        let allowance = Mutex::new((per_second * BURST_SECONDS, Instant::now()));
        Self { per_second, allowance, samplers: Mutex::default() }
    }

    /// Counts a rejection, and returns the event that keeps it if the limit allows.
    pub fn pass(
        &self,
        rejection: Rejection<'_>,
        origin: impl Display,
        place: Option<Place>,
        books: &mut Books,
    ) -> Option<Vec<u8>> {
        let (reason, bytes) = (rejection.reason.name(), rejection.source.len());
        books.reject(reason);
        if lock(&self.samplers).entry(reason).or_default().is_due() {
            let excerpt = rejection.excerpt();
            tracing::warn!("rejected {bytes} bytes from {origin} as {reason}: {excerpt}");
        }
        self.has_room(bytes, books).then(|| rejection.to_event(&origin.to_string(), place))
    }

    /// Whether the rate limit allows one more rejection to be kept. If so, it is counted as kept.
    pub fn has_room(&self, bytes: usize, books: &mut Books) -> bool {
        let (left, since) = &mut *lock(&self.allowance);
        let earned =
            std::mem::replace(since, Instant::now()).elapsed().as_secs_f64() * self.per_second;
        *left = (*left + earned).min(self.per_second * BURST_SECONDS);
        let has_room = *left >= 1.0;
        if has_room {
            *left -= (1 + bytes / UNIT_BYTES) as f64;
            books.rejected_kept += 1;
        }
        has_room
    }
}
