//! Sends batches to a relocator, as `send`, `import` and the agent do.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use epochring_blob::{Codec, Compressor, escape};
use epochring_runtime::random;
use epochring_runtime::transport::{Answer, Link, NoAnswer, Request, StatusCode, Transport};
use serde::de::DeserializeOwned;

use super::{
    Ack, BATCH_TYPE, EVENTS_PATH, EventsQuery, Failure, KEY_HEADER, RECEIPTS_PATH, RESUME_HEADER,
    Receipt, Reply, ResumeToken, SEQUENCE_HEADER, STORED_WAIT, Sequence,
};
use crate::client;
use crate::status::{AGENTS_PATH, AgentReport, RelocatorStatus, STATUS_PATH};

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
    /// The batch, compressed with zstd.
    pub body: Bytes,
    pub key: String,
    /// Set if the batch is part of an import.
    pub resume_token: Option<ResumeToken>,
    /// Set if the batch comes from an agent's buffer.
    pub sequence: Option<Sequence>,
}

impl Upload {
    /// Compresses a batch and gives it a new idempotency key.
    pub fn new(batch: &[u8]) -> io::Result<Self> {
        let body = Bytes::copy_from_slice(Compressor::new(Codec::Zstd)?.compress(batch)?);
        let key = format!("{:016x}{:016x}", random::u64(..), random::u64(..));
        Ok(Self { body, key, resume_token: None, sequence: None })
    }

    /// Compresses a batch that belongs to the import with this key.
    pub fn at(batch: &[u8], key: &str, resume_token: ResumeToken) -> io::Result<Self> {
        Ok(Self { key: key.to_owned(), resume_token: Some(resume_token), ..Self::new(batch)? })
    }
}

/// A client of any relocator's HTTP routes. It never retries by itself.
#[derive(Clone)]
pub struct IntakeClient {
    transport: Arc<dyn Transport>,
    link: Arc<Link>,
}

impl Default for IntakeClient {
    fn default() -> Self {
        Self { transport: client::transport(), link: Arc::default() }
    }
}

impl IntakeClient {
    pub async fn status(&self, url: &str) -> Result<RelocatorStatus, SendError> {
        let status = self.exchange(Request::get(format!("{url}{STATUS_PATH}")), STATUS_TIMEOUT);
        status.await?.ok_or_else(not_a_relocator)
    }

    /// The flows of the agents that report to the relocator at `url`.
    pub async fn agents(&self, url: &str) -> Result<Vec<AgentReport>, SendError> {
        let reports = self.exchange(Request::get(format!("{url}{AGENTS_PATH}")), STATUS_TIMEOUT);
        reports.await?.ok_or_else(not_a_relocator)
    }

    /// Tells the relocator at `url` of an agent's flow.
    pub async fn report(&self, url: &str, report: &AgentReport) -> Result<(), String> {
        let json = serde_json::json!(report).to_string();
        let request = Request::post(format!("{url}{AGENTS_PATH}"), json);
        let request = request.header("content-type", "application/json");
        let answer = request.send(&*self.transport, STATUS_TIMEOUT).await.map_err(|it| it.cause)?;
        if answer.status.is_success() { Ok(()) } else { Err(answer.status.to_string()) }
    }

    pub async fn post(
        &self,
        url: &str,
        query: &EventsQuery,
        upload: &Upload,
    ) -> Result<Reply, SendError> {
        let EventsQuery { ack, epoch, dc, kind, subtype } = query;
        let tags = [("epoch", epoch), ("dc", dc), ("type", kind), ("subtype", subtype)];
        let pair =
            |(name, tag): (_, &Option<String>)| Some(format!("&{name}={}", escape(tag.as_ref()?)));
        let tags = String::from_iter(tags.into_iter().filter_map(pair));
        let url = format!("{url}{EVENTS_PATH}?ack={}{tags}", ack.name());
        let mut request = Request::post(url, upload.body.clone())
            .header("content-type", BATCH_TYPE)
            .header("content-encoding", "zstd");
        if query.ack != Ack::None {
            request = request.header(KEY_HEADER, &upload.key);
        }
        if let Some(resume_token) = &upload.resume_token {
            request = request.header(RESUME_HEADER, serde_json::json!(resume_token));
        }
        if let Some(sequence) = &upload.sequence {
            request = request.header(SEQUENCE_HEADER, serde_json::json!(sequence));
        }
        let reply = self.exchange(request, wait_for(query.ack));
        reply.await?.ok_or_else(not_a_relocator)
    }

    /// What the relocator knows of a key, once its request has come as far as `ack` says.
    pub async fn receipt(
        &self,
        url: &str,
        key: &str,
        ack: Ack,
    ) -> Result<Option<Receipt>, SendError> {
        let url = format!("{url}{RECEIPTS_PATH}?key={}&ack={}", escape(key), ack.name());
        self.exchange(Request::get(url), wait_for(ack)).await
    }

    /// `None` is the relocator's own 404.
    async fn exchange<T: DeserializeOwned>(
        &self,
        request: Request,
        wait: Duration,
    ) -> Result<Option<T>, SendError> {
        match request.send_over(&*self.transport, &self.link, wait).await {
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

fn interpret<T: DeserializeOwned>(answer: Answer) -> Result<Option<T>, SendError> {
    let Answer { status, body, .. } = answer;
    if status.is_success() {
        return serde_json::from_slice(&body).map(Some).map_err(|_| not_a_relocator());
    }
    if let Some(cause) = client::denial(status, &body) {
        return Err(SendError::Denied(cause));
    }
    let error = match serde_json::from_slice(&body) {
        Ok(Failure { error }) => error,
        // The answer comes from a proxy, so the relocator may have received the request.
        Err(_) if status.is_server_error() => return Err(SendError::Unsure(status.to_string())),
        Err(_) => return Err(not_a_relocator()),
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
