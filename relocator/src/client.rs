//! Sends batches to a relocator, as `send`, `import` and the agent do.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use epochring_blob::{Codec, Compressor};
use epochring_intake::batch;
use epochring_service::http::{self, Answer, Link, NoAnswer};
use epochring_service::metrics::STATUS_PATH;
use reqwest::header::{CONTENT_ENCODING, CONTENT_TYPE};
use reqwest::{RequestBuilder, StatusCode};
use serde::de::DeserializeOwned;

use crate::RelocatorStatus;
use crate::protocol::{
    Ack, EVENTS_PATH, EventsQuery, Failure, KEY_HEADER, MARK_HEADER, Mark, RECEIPTS_PATH, Receipt,
    ReceiptQuery, Reply, SEQUENCE_HEADER, Sequence,
};
use crate::reports::{AGENTS_PATH, AgentReport};
use crate::routes::STORED_WAIT;

const STATUS_TIMEOUT: Duration = Duration::from_secs(2);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);

/// A request failed, by what the sender does next.
#[derive(Debug, Clone, thiserror::Error)]
pub enum SendError {
    /// Nothing was stored. Worth retrying, at any relocator.
    #[error("{0}")]
    NotTaken(String),
    /// It may have been stored. Only the same relocator takes a retry without doubling it.
    #[error("{0}")]
    Unsure(String),
    /// The relocator has it, and no cluster has yet.
    #[error("{0}")]
    NotYetStored(String),
    /// The relocator had it, and has lost some or all of it.
    #[error("{0}")]
    Lost(String),
    /// Its key has been used for something else.
    #[error("{0}")]
    Conflict(String),
    /// Nothing was stored, since it wants a token, another one, or TLS.
    #[error("{0}")]
    Denied(String),
    /// This relocator will never take it.
    #[error("{0}")]
    Refused(String),
}

/// A compressed batch, under the key that makes a retry safe.
#[derive(Debug, Clone)]
pub struct Upload {
    pub(crate) body: Bytes,
    /// Its idempotency key.
    pub(crate) key: String,
    /// Its place in an import.
    pub(crate) mark: Option<Mark>,
    /// Its place in an agent's buffer.
    pub(crate) sequence: Option<Sequence>,
}

impl Upload {
    /// With a key of its own.
    pub fn new(batch: &batch::Writer) -> io::Result<Self> {
        let body = Bytes::copy_from_slice(Compressor::new(Codec::Zstd)?.compress(batch.bytes())?);
        let key = format!("{:016x}{:016x}", crate::desk::random(), crate::desk::random());
        Ok(Self { body, key, mark: None, sequence: None })
    }

    /// As a part of the import that has this key.
    pub fn at(batch: &batch::Writer, key: &str, mark: Mark) -> io::Result<Self> {
        Ok(Self { key: key.to_owned(), mark: Some(mark), ..Self::new(batch)? })
    }
}

/// A client of any relocator's HTTP routes. It never retries by itself.
#[derive(Debug, Clone)]
pub struct IntakeClient(reqwest::Client, Arc<Link>);

impl Default for IntakeClient {
    fn default() -> Self {
        Self(http::client(REQUEST_TIMEOUT), Arc::default())
    }
}

impl IntakeClient {
    /// The status of the relocator at `url`.
    pub async fn status(&self, url: &str) -> Result<RelocatorStatus, SendError> {
        let status = self.exchange(self.0.get(format!("{url}{STATUS_PATH}")), STATUS_TIMEOUT);
        status.await?.ok_or_else(not_a_relocator)
    }

    /// The flows of the agents that report to the relocator at `url`.
    pub async fn agents(&self, url: &str) -> Result<Vec<AgentReport>, SendError> {
        let reports = self.exchange(self.0.get(format!("{url}{AGENTS_PATH}")), STATUS_TIMEOUT);
        reports.await?.ok_or_else(not_a_relocator)
    }

    pub(crate) async fn report(&self, url: &str, report: &AgentReport) -> reqwest::Result<()> {
        let request = self.0.post(format!("{url}{AGENTS_PATH}")).timeout(STATUS_TIMEOUT);
        request.json(report).send().await?.error_for_status().map(drop)
    }

    /// Sends a batch.
    pub async fn post(
        &self,
        url: &str,
        query: &EventsQuery,
        upload: &Upload,
    ) -> Result<Reply, SendError> {
        let mut request = (self.0.post(format!("{url}{EVENTS_PATH}")).query(query))
            .header(CONTENT_TYPE, batch::CONTENT_TYPE)
            .header(CONTENT_ENCODING, "zstd");
        if query.ack != Ack::None {
            request = request.header(KEY_HEADER, &upload.key);
        }
        if let Some(mark) = &upload.mark {
            request = request.header(MARK_HEADER, serde_json::json!(mark).to_string());
        }
        if let Some(sequence) = &upload.sequence {
            request = request.header(SEQUENCE_HEADER, serde_json::json!(sequence).to_string());
        }
        let reply = self.exchange(request.body(upload.body.clone()), wait_for(query.ack));
        reply.await?.ok_or_else(not_a_relocator)
    }

    /// What the relocator knows of a key, once its request has come as far as `ack` says.
    pub async fn receipt(
        &self,
        url: &str,
        key: &str,
        ack: Ack,
    ) -> Result<Option<Receipt>, SendError> {
        let request = self.0.get(format!("{url}{RECEIPTS_PATH}"));
        let request = request.query(&ReceiptQuery { key: key.to_owned(), ack });
        self.exchange(request, wait_for(ack)).await
    }

    /// `None` is the relocator's own 404.
    async fn exchange<T: DeserializeOwned>(
        &self,
        request: RequestBuilder,
        wait: Duration,
    ) -> Result<Option<T>, SendError> {
        match self.1.exchange(request, wait, usize::MAX).await {
            Ok(answer) => interpret(answer),
            Err(NoAnswer { cause, was_sent: true }) => Err(SendError::Unsure(cause)),
            Err(NoAnswer { cause, was_sent: false }) => Err(SendError::NotTaken(cause)),
        }
    }
}

fn wait_for(ack: Ack) -> Duration {
    REQUEST_TIMEOUT + if ack == Ack::Stored { STORED_WAIT } else { Duration::ZERO }
}

fn not_a_relocator() -> SendError {
    SendError::Refused("something other than a relocator listens there".into())
}

fn interpret<T: DeserializeOwned>(
    Answer { status, body, .. }: Answer,
) -> Result<Option<T>, SendError> {
    if status.is_success() {
        return serde_json::from_slice(&body).map(Some).map_err(|_| not_a_relocator());
    }
    if let Some(cause) = http::denial(status, &body) {
        return Err(SendError::Denied(cause));
    }
    let Ok(Failure { error }) = serde_json::from_slice(&body) else {
        // A proxy's, so the relocator may have had the request.
        return Err(if status.is_server_error() {
            SendError::Unsure(status.to_string())
        } else {
            not_a_relocator()
        });
    };
    match status {
        StatusCode::NOT_FOUND => Ok(None),
        StatusCode::TOO_MANY_REQUESTS
        | StatusCode::SERVICE_UNAVAILABLE
        | StatusCode::REQUEST_TIMEOUT => Err(SendError::NotTaken(error)),
        StatusCode::UNPROCESSABLE_ENTITY => Err(SendError::Conflict(error)),
        StatusCode::GATEWAY_TIMEOUT => Err(SendError::NotYetStored(error)),
        StatusCode::INTERNAL_SERVER_ERROR => Err(SendError::Lost(error)),
        _ => Err(SendError::Refused(error)),
    }
}
