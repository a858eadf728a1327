//! Timeouts for requests that may carry much over a slow link.
//!
//! A sender cannot see an upload move, since buffers on the way take megabytes at once. So a
//! request gets the time that all uploads under way would take at the link's assumed rate. A
//! timeout lowers that rate, as TCP backs off, so a retry gets through however slow the link is.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::clock::{Instant, timeout_at};

/// No link is assumed to be faster or slower than these.
const BYTES_PER_SECOND_MAX: u64 = 1 << 20;
const BYTES_PER_SECOND_MIN: u64 = 1 << 10;

/// The time of a smaller upload says more of the server than of the link.
const MEASURED_BYTES_MIN: u64 = 16 << 10;

const UPLOAD_TIME_MAX: Duration = Duration::from_secs(1800);

/// Estimates the upload rate from one client to its servers.
#[derive(Debug)]
pub struct Link {
    bytes_under_way: AtomicU64,
    bytes_per_second: AtomicU64,
}

impl Default for Link {
    fn default() -> Self {
        Self { bytes_under_way: 0.into(), bytes_per_second: BYTES_PER_SECOND_MAX.into() }
    }
}

struct UnderWay<'a>(&'a Link, u64);

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        self.0.bytes_under_way.fetch_sub(self.1, Relaxed);
    }
}

impl Link {
    /// Waits for a request of so many bytes: for their time on the link, and `wait` beyond it.
    pub async fn upload<T, E>(
        &self,
        bytes: u64,
        wait: Duration,
        request: impl Future<Output = Result<T, E>>,
    ) -> Option<Result<T, E>> {
        let mut load = self.bytes_under_way.fetch_add(bytes, Relaxed) + bytes;
        let (_under_way, mut request) = (UnderWay(self, bytes), std::pin::pin!(request));
        let (started, rate) = (Instant::now(), self.bytes_per_second.load(Relaxed));
        loop {
            let on_link = Duration::from_secs_f64(load as f64 / rate as f64);
            let deadline = started + (wait + on_link).min(UPLOAD_TIME_MAX);
            if let Ok(outcome) = timeout_at(deadline, &mut request).await {
                return Some(outcome.inspect(|_| self.measure(bytes, started.elapsed())));
            }
            // Uploads that began later share the link too.
            match self.bytes_under_way.load(Relaxed) {
                now if now > load => load = now,
                _ => break,
            }
        }
        if load >= MEASURED_BYTES_MIN {
            // From the rate at its start, so that uploads which fail together count once.
            self.bytes_per_second.fetch_min(BYTES_PER_SECOND_MIN.max(rate / 4), Relaxed);
        }
        None
    }

    fn measure(&self, bytes: u64, time: Duration) {
        let half_rate = (bytes as f64 / time.as_secs_f64() / 2.0) as u64;
        let rate = half_rate.clamp(BYTES_PER_SECOND_MIN, BYTES_PER_SECOND_MAX);
        match bytes >= MEASURED_BYTES_MIN {
            true => self.bytes_per_second.store(rate, Relaxed),
            false => _ = self.bytes_per_second.fetch_max(rate, Relaxed),
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn retries_get_through_a_slow_link_and_a_fast_one_is_soon_trusted_again() {
        let link = Link::default();
        let upload = async |millis| {
            let request = tokio::time::sleep(Duration::from_millis(millis)).map(Ok::<_, ()>);
            link.upload(MEASURED_BYTES_MIN, Duration::ZERO, request).await.is_some()
        };
        for _ in 0..3 {
            assert!(!upload(60_000).await);
        }
        assert!(upload(400).await && upload(400).await, "it is given 16 ms at first");
        link.measure(MEASURED_BYTES_MIN, Duration::from_millis(1));
        assert_eq!(link.bytes_per_second.load(Relaxed), BYTES_PER_SECOND_MAX);
    }
}
