//! The ways that a whole request fails.

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use epochring_protocol::events::Failure;

use crate::journal::NotAccepted::{self, Busy, Conflict, Unavailable};

#[derive(Debug, thiserror::Error)]
pub(super) enum Refusal {
    #[error("{0}")]
    Malformed(String),
    #[error("this relocator has stored no request with that key, or has forgotten it")]
    UnknownKey,
    #[error("the body took too long to arrive")]
    Slow,
    #[error("{0}")]
    TooLarge(String),
    #[error("a body is plain, gzip or zstd, and not {0:?}")]
    UnknownEncoding(String),
    #[error(transparent)]
    NotAccepted(#[from] NotAccepted),
    #[error(
        "the events are in the relocator's journal, and no cluster has them yet; they will be \
         stored, so retry only with the same Idempotency-Key"
    )]
    NotYetStored,
    #[error("the relocator's spool was damaged, and some of the events may be lost")]
    Damaged,
}

impl Refusal {
    /// The label under which the refusal is counted in the status and the metrics.
    pub fn name(&self) -> String {
        self.status().canonical_reason().unwrap_or_default().to_lowercase().replace(' ', "_")
    }

    fn status(&self) -> StatusCode {
        match self {
            Self::Malformed(_) => StatusCode::BAD_REQUEST,
            Self::UnknownKey => StatusCode::NOT_FOUND,
            Self::Slow => StatusCode::REQUEST_TIMEOUT,
            Self::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            Self::UnknownEncoding(_) => StatusCode::UNSUPPORTED_MEDIA_TYPE,
            Self::NotAccepted(Conflict) => StatusCode::UNPROCESSABLE_ENTITY,
            Self::NotAccepted(Busy(_)) => StatusCode::TOO_MANY_REQUESTS,
            Self::NotAccepted(Unavailable(_)) => StatusCode::SERVICE_UNAVAILABLE,
            Self::NotYetStored => StatusCode::GATEWAY_TIMEOUT,
            Self::Damaged => StatusCode::INTERNAL_SERVER_ERROR,
        }
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let is_transient = matches!(self, Self::NotAccepted(Busy(_) | Unavailable(_)));
        let retry = is_transient.then_some([(header::RETRY_AFTER, "1")]);
        (self.status(), retry, Json(Failure { error: self.to_string() })).into_response()
    }
}
