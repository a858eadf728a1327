//! The relocator that `send` or `import` writes to over HTTP.

use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use epochring_intake::{Limits, Place};
use epochring_protocol::client;
use epochring_protocol::events::{
    Ack, EventsQuery, IntakeClient, Rejected, Reply, ResumeToken, SendError, Upload,
};
use epochring_protocol::status::RelocatorStatus;
use epochring_service::output;
use tokio::runtime::Handle;

/// Long enough for the relocator, or its cluster, to restart. It counts from the last progress.
const STALL_MAX: Duration = Duration::from_secs(60);
const RETRY_PAUSE: Duration = Duration::from_millis(250);

/// The user is told of a wait once it has lasted this long.
const QUIET_WAIT: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct Destination {
    pub url: String,
    pub limits: Limits,
    client: IntakeClient,
    runtime: Handle,
}

impl Destination {
    pub fn new(url: String, status: &RelocatorStatus) -> Self {
        let event_bytes_max = status.event_limit as usize;
        let limits = Limits { event_bytes_max, depth_max: status.depth_limit.into() };
        Self { url, limits, client: IntakeClient::default(), runtime: Handle::current() }
    }

    /// The relocator that `--to` names, which must answer.
    pub async fn named(to: &str) -> anyhow::Result<Self> {
        let url = client::parse_url(to.trim_end_matches("/v1/events")).map_err(|_| {
            anyhow!("--to {to} is not a relocator's address, such as http://127.0.0.1:8515")
        })?;
        let status = IntakeClient::default().status(&url).await.map_err(|error| match error {
            SendError::Denied(cause) => anyhow!("cannot send to {url}: {cause}"),
            _ => anyhow!(
                "no relocator answers at {url} ({error}); start one with `epochring up`, or name \
                 yours with --to"
            ),
        })?;
        Ok(Self::new(url, &status))
    }

    /// Sends until it is acknowledged. Blocks.
    pub fn deliver(&self, query: &EventsQuery, upload: &Upload) -> anyhow::Result<Reply> {
        // With `ack=none` the request has no idempotency key, so a retry could store it twice.
        let post = async || self.client.post(&self.url, query, upload).await;
        self.retry(query.ack != Ack::None, post)
    }

    /// How far an import with this key has come here. Blocks.
    pub fn resume_token(&self, key: &str) -> anyhow::Result<Option<ResumeToken>> {
        let receipt =
            self.retry(true, async || self.client.receipt(&self.url, key, Ack::Journal).await)?;
        Ok(receipt.and_then(|receipt| receipt.resume_token))
    }

    fn retry<T>(
        &self,
        is_repeatable: bool,
        call: impl AsyncFn() -> Result<T, SendError>,
    ) -> anyhow::Result<T> {
        let (start, mut has_told) = (Instant::now(), false);
        let (mut progressed, mut stored) = (start, None);
        loop {
            let error = match self.runtime.block_on(call()) {
                Ok(answer) => return Ok(answer),
                Err(error) => error,
            };
            let is_final = match error {
                SendError::NotTaken(_) | SendError::NotYetStored(_) => false,
                SendError::Unsure(_) => !is_repeatable,
                _ => true,
            };
            // While the relocator keeps storing other events it is only busy, so keep waiting.
            if matches!(error, SendError::NotTaken(_) | SendError::NotYetStored(_))
                && let Ok(status) = self.runtime.block_on(self.client.status(&self.url))
                && stored.replace(status.books.stored) < Some(status.books.stored)
            {
                progressed = Instant::now();
            }
            if is_final || progressed.elapsed() > STALL_MAX {
                return Err(error).with_context(|| format!("cannot send to {}", self.url));
            }
            if start.elapsed() > QUIET_WAIT && !std::mem::replace(&mut has_told, true) {
                output::note(format_args!("waiting for {}: {error}", self.url));
            }
            std::thread::sleep(RETRY_PAUSE);
        }
    }
}

/// Where in the input a rejected event was, given the place of each event of its batch.
pub fn place_of(rejected: &Rejected, places: &[Place]) -> anyhow::Result<Place> {
    let place = places.get((rejected.item as usize).wrapping_sub(1));
    place.copied().context("the relocator names an event that was not sent")
}
