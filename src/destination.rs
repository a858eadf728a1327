//! The relocator that `send` or `import` writes to over HTTP.

use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, ensure};
use epochring_intake::Limits;
use epochring_monitoring::cluster::{ClusterClient, Health, RelocatorReport};
use epochring_protocol::client;
use epochring_protocol::events::{
    Ack, EventsQuery, IntakeClient, Reply, ResumeToken, SendError, Upload,
};
use epochring_protocol::status::RelocatorStatus;
use epochring_service::output;
use tokio::runtime::Handle;

/// Rides out a restart of the relocator, or of its cluster. It counts from the last progress.
const PATIENCE: Duration = Duration::from_secs(60);
const RETRY_PAUSE: Duration = Duration::from_millis(250);

/// A wait that is shorter is not worth a line.
const QUIET_WAIT: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct Destination {
    pub url: String,
    pub limits: Limits,
    client: IntakeClient,
    runtime: Handle,
}

impl Destination {
    /// The one that is named, or else those of the cluster that answer, newest first. There
    /// is at least one.
    pub async fn find(to: Option<&str>, cluster: &str) -> anyhow::Result<Vec<Self>> {
        let client = IntakeClient::default();
        let at = |url, status: &RelocatorStatus| {
            let limits = Limits {
                event_bytes_max: status.event_limit as usize,
                depth_max: status.depth_limit.into(),
            };
            Self { url, limits, client: client.clone(), runtime: Handle::current() }
        };
        if let Some(to) = to {
            let url = client::parse_url(to.trim_end_matches("/v1/events")).map_err(|_| {
                anyhow!("--to {to} is not a relocator's address, such as http://127.0.0.1:8515")
            })?;
            let status = client.status(&url).await.map_err(|error| match error {
                SendError::Denied(cause) => anyhow!("cannot send to {url}: {cause}"),
                _ => anyhow!(
                    "no relocator answers at {url} ({error}); start one with `epochring up`, or \
                     name yours with --to"
                ),
            })?;
            return Ok(vec![at(url, &status)]);
        }
        let reports =
            ClusterClient::default().relocators(&*epochring_store::open(cluster)?).await?;
        let running =
            |report: &RelocatorReport| Some(at(report.http.clone(), report.relocator.up()?));
        let running = Vec::from_iter(reports.iter().filter_map(running));
        let cause = |report: &RelocatorReport| match &report.relocator {
            Health::Down { error } => format!(" ({}: {error})", report.http),
            Health::Up(_) => String::new(),
        };
        ensure!(
            !running.is_empty(),
            "no relocator of this cluster answers{}; start one, or name it with --to",
            reports.first().map(cause).unwrap_or_default()
        );
        Ok(running)
    }

    /// Sends until it is acknowledged. Blocks.
    pub fn deliver(&self, query: &EventsQuery, upload: &Upload) -> anyhow::Result<Reply> {
        // Without a key, a retry could double it.
        self.persist(query.ack != Ack::None, async || {
            self.client.post(&self.url, query, upload).await
        })
    }

    /// How far an import with this key has come here. Blocks.
    pub fn mark(&self, key: &str) -> anyhow::Result<Option<ResumeToken>> {
        let receipt =
            self.persist(true, async || self.client.receipt(&self.url, key, Ack::Journal).await)?;
        Ok(receipt.and_then(|receipt| receipt.mark))
    }

    fn persist<T>(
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
            let is_final = matches!(
                error,
                SendError::Refused(_)
                    | SendError::Denied(_)
                    | SendError::Conflict(_)
                    | SendError::Lost(_)
            ) || matches!(error, SendError::Unsure(_)) && !is_repeatable;
            // A relocator that stores events is only busy, and our turn will come.
            if matches!(error, SendError::NotTaken(_) | SendError::NotYetStored(_))
                && let Ok(status) = self.runtime.block_on(self.client.status(&self.url))
                && stored.replace(status.books.stored) < Some(status.books.stored)
            {
                progressed = Instant::now();
            }
            if is_final || progressed.elapsed() > PATIENCE {
                return Err(error).with_context(|| format!("cannot send to {}", self.url));
            }
            if start.elapsed() > QUIET_WAIT && !std::mem::replace(&mut has_told, true) {
                output::note(format_args!("waiting for {}: {error}", self.url));
            }
            std::thread::sleep(RETRY_PAUSE);
        }
    }
}
