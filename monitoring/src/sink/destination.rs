//! The receivers that a sink posts items to, and what their answers mean for each item.

use std::sync::Arc;

use epochring_blob::{ChunkKey, Tags};
use epochring_consumer_lib::Cursor;
use epochring_runtime::transport::{Answer, NoAnswer};
use reqwest::StatusCode;
use reqwest::header::RETRY_AFTER;
use serde_json::json;

use crate::jobs::{Endpoint, stable_id};

pub(super) trait Destination: Send + Sync {
    /// Whether an item that is sent again replaces itself.
    const IS_IDEMPOTENT: bool;

    fn post(&self, items: &[&Item]) -> impl Future<Output = RequestOutcome> + Send;
}

/// An event or a result.
#[derive(Clone)]
pub(super) struct Item {
    /// An id that is the same each time the item is read.
    pub id: String,
    pub chunk: Arc<ChunkKey>,
    pub json: Vec<u8>,
    /// A cursor from which the item would be read again, with that cursor's sequence number.
    pub after: Arc<(u64, Cursor)>,
}

/// A failure that an item may have caused.
#[derive(Clone, PartialEq)]
pub(super) struct Failure {
    pub cause: String,
    /// Whether the answer puts the blame on the item, as a 400 does and a 500 does not.
    pub is_refusal: bool,
}

#[derive(Clone, PartialEq)]
pub(super) enum ItemOutcome {
    Accepted,
    /// The receiver cannot take it now.
    Deferred(String),
    Failed(Failure),
}

pub(super) enum RequestOutcome {
    Each(Vec<ItemOutcome>),
    /// No item can be the cause.
    Deferred(String),
    TooLarge(Failure),
    /// Any of its items may be the cause.
    Failed(Failure),
}

impl RequestOutcome {
    /// For a request that failed whole. An item that crashes a handler can bring about almost any
    /// answer from a proxy, or none.
    pub fn of_failure(endpoint: &Endpoint, outcome: Result<Answer, NoAnswer>) -> Self {
        let failure = |cause, is_refusal| Failure { cause, is_refusal };
        let answer = match outcome {
            Ok(answer) => answer,
            Err(NoAnswer { cause, was_sent: true }) => return Self::Failed(failure(cause, false)),
            Err(NoAnswer { cause, was_sent: false }) => return Self::Deferred(cause),
        };
        let cause = endpoint.refusal(&answer).to_string();
        match answer.status {
            _ if answer.headers.contains_key(RETRY_AFTER) => Self::Deferred(cause),
            StatusCode::UNAUTHORIZED | StatusCode::TOO_MANY_REQUESTS => Self::Deferred(cause),
            StatusCode::PAYLOAD_TOO_LARGE => Self::TooLarge(failure(cause, true)),
            StatusCode::BAD_REQUEST | StatusCode::UNPROCESSABLE_ENTITY => {
                Self::Failed(failure(cause, true))
            }
            status if status.as_u16() >= 400 => Self::Failed(failure(cause, false)),
            _ => Self::Deferred(cause),
        }
    }
}

/// Posts items as one JSON document, which is accepted whole or not at all.
pub(super) struct Webhook {
    pub endpoint: Endpoint,
    pub sink: String,
}

impl Destination for Webhook {
    const IS_IDEMPOTENT: bool = false;

    async fn post(&self, items: &[&Item]) -> RequestOutcome {
        let mut body = format!(r#"{{"sink":{},"items":["#, json!(self.sink)).into_bytes();
        let mut ids = self.sink.clone();
        for (index, Item { id, chunk, json, .. }) in items.iter().enumerate() {
            let Tags { epoch, dc, kind, subtype } = chunk.tags();
            let [dc, kind, subtype] = [dc, kind, subtype].map(|it| json!(it));
            let comma = if index == 0 { "" } else { "," };
            let tags = format!(r#""epoch":{epoch},"dc":{dc},"type":{kind},"subtype":{subtype}"#);
            body.extend(format!(r#"{comma}{{"id":"{id}",{tags},"data":"#).bytes());
            body.extend([&json[..], b"}"].concat());
            ids += id;
        }
        body.extend(b"]}");
        match self.endpoint.post("application/json", &stable_id(&ids), body).await {
            Ok(reply) if reply.status.is_success() => {
                RequestOutcome::Each(vec![ItemOutcome::Accepted; items.len()])
            }
            outcome => RequestOutcome::of_failure(&self.endpoint, outcome),
        }
    }
}
