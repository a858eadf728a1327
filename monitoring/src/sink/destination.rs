//! What a sink posts items to, and what its answers mean for them.

use std::sync::Arc;

use epochring_blob::ChunkKey;
use epochring_consumer_lib::Cursor;
use epochring_runtime::transport::{Answer, NoAnswer};
use reqwest::StatusCode;
use reqwest::header::RETRY_AFTER;

use crate::jobs::endpoint::Endpoint;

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

/// A failure that may be an item's own.
#[derive(Clone)]
pub(super) struct Failure {
    pub cause: String,
    /// Whether the answer puts the blame on the item, as a 400 does and a 500 does not.
    pub is_refusal: bool,
}

#[derive(Clone)]
pub(super) enum ItemOutcome {
    Taken,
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
