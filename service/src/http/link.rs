//! Timeouts for requests that may carry much over a slow link.
//!
//! A sender cannot see an upload move, since buffers on the way take megabytes at once. So a
//! request gets the time that all uploads under way would take at the link's assumed rate. A
//! timeout lowers that rate, as TCP backs off, so a retry gets through however slow the link is.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use axum::body::{Bytes, HttpBody};
use reqwest::header::HeaderMap;
use reqwest::{RequestBuilder, Response, StatusCode};
use tokio::time::{Instant, timeout, timeout_at};

use super::cause;

/// No link is assumed to be faster or slower than these.
const BYTES_PER_SECOND_MAX: u64 = 1 << 20;
const BYTES_PER_SECOND_MIN: u64 = 1 << 10;

/// The time of a smaller upload says more of the server than of the link.
const MEASURED_BYTES_MIN: u64 = 16 << 10;

const EXCHANGE_TIME_MAX: Duration = Duration::from_secs(1800);

/// What a server says of an answer's size is believed up to here.
const RESERVED_BYTES_MAX: u64 = 16 << 20;

/// The way from one client to its servers.
#[derive(Debug)]
pub struct Link {
    bytes_under_way: AtomicU64,
    bytes_per_second: AtomicU64,
}

/// A whole answer.
#[derive(Debug)]
#[allow(missing_docs, reason = "the fields are the parts of any answer")]
pub struct Answer {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Answer {
    /// Reads the body until it has `bytes_max` or more. The server may be silent for `wait`.
    pub async fn read(
        mut response: Response,
        wait: Duration,
        bytes_max: usize,
    ) -> Result<Self, NoAnswer> {
        let stated = response.content_length().unwrap_or(0).min(RESERVED_BYTES_MAX);
        let mut body = Vec::with_capacity(stated as usize);
        // Each piece is let go at once, so that the connection reads the next into the same buffer.
        while body.len() < bytes_max
            && let Some(piece) =
                timeout(wait, response.chunk()).await.map_err(|_| timed_out())??
        {
            body.extend_from_slice(&piece);
        }
        let headers = std::mem::take(response.headers_mut());
        Ok(Self { status: response.status(), headers, body: body.into() })
    }
}

/// Why no answer came.
#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub struct NoAnswer {
    /// The root cause, which does not name the URL.
    pub cause: String,
    /// Whether the server may have had the request.
    pub was_sent: bool,
}

fn timed_out() -> NoAnswer {
    NoAnswer { cause: "timed out".into(), was_sent: true }
}

impl From<reqwest::Error> for NoAnswer {
    fn from(error: reqwest::Error) -> Self {
        Self { was_sent: !error.is_connect(), cause: cause(&error.without_url()) }
    }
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
            let deadline = started + (wait + on_link).min(EXCHANGE_TIME_MAX);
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

    /// Sends a request and reads its answer, until that has `bytes_max` or more. The server may be
    /// silent for `wait` once it has the request, and for as long within its answer.
    pub async fn exchange(
        &self,
        request: RequestBuilder,
        wait: Duration,
        bytes_max: usize,
    ) -> Result<Answer, NoAnswer> {
        let (client, request) = request.timeout(EXCHANGE_TIME_MAX).build_split();
        let request = request?;
        let bytes = request.body().map_or(0, |body| body.size_hint().lower());
        let sent = self.upload(bytes, wait, client.execute(request)).await;
        Answer::read(sent.ok_or_else(timed_out)??, wait, bytes_max).await
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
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
