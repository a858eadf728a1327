//! The ways that a whole request fails.

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use epochring_protocol::events::Failure;

use crate::journal::NotAccepted;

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
    #[error("that Idempotency-Key was used for other events; nothing was stored")]
    Conflict,
    #[error("the relocator is busy: {0}")]
    Busy(&'static str),
    #[error("the relocator cannot take events now: {0}")]
    Unavailable(String),
    #[error(
        "the events are in the relocator's journal, and no cluster has them yet; they will be \
         stored, so retry only with the same Idempotency-Key"
    )]
    NotYetStored,
    #[error("the relocator's spool was damaged, and some of the events may be lost")]
    Damaged,
}

impl Refusal {
    pub fn stopping() -> Self {
        Self::Unavailable("it is stopping".into())
    }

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
            Self::Conflict => StatusCode::UNPROCESSABLE_ENTITY,
            Self::Busy(_) => StatusCode::TOO_MANY_REQUESTS,
            Self::Unavailable(_) => StatusCode::SERVICE_UNAVAILABLE,
            Self::NotYetStored => StatusCode::GATEWAY_TIMEOUT,
            Self::Damaged => StatusCode::INTERNAL_SERVER_ERROR,
        }
    }
}

impl From<NotAccepted> for Refusal {
    fn from(cause: NotAccepted) -> Self {
        match cause {
            NotAccepted::Conflict => Self::Conflict,
            NotAccepted::Busy(cause) => Self::Busy(cause),
            NotAccepted::Unavailable(cause) => Self::Unavailable(cause),
        }
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let is_transient = matches!(self, Self::Busy(_) | Self::Unavailable(_));
        let retry = is_transient.then_some([(header::RETRY_AFTER, "1")]);
        (self.status(), retry, Json(Failure { error: self.to_string() })).into_response()
    }
}
