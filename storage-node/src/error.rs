//! Why a node could not serve a request, by what the client should do next.

use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use epochring_service::access::Denied;
use serde::{Deserialize, Serialize};

pub(crate) type Result<T, E = NodeError> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error, Serialize, Deserialize)]
pub(crate) enum NodeError {
    /// Repeating the request will not help.
    #[error("{0}")]
    Invalid(String),
    /// A smaller request may do.
    #[error("{0}")]
    TooLarge(String),
    /// The same request may succeed later.
    #[error("{0}")]
    Unavailable(String),
    /// The request was meant for another node.
    #[error("{0}")]
    Misdirected(String),
    /// The caller's token lacks a role.
    #[error("{0}")]
    Forbidden(String),
    /// As `Unavailable`, with the counts that Riak's APIs report.
    #[error("{}", .0.explanation)]
    NoQuorum(Shortfall),
}

/// Too few nodes answered.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Shortfall {
    pub of_owners: bool,
    pub got: usize,
    pub needed: usize,
    pub explanation: String,
}

impl From<Denied> for NodeError {
    fn from(denied: Denied) -> Self {
        Self::Forbidden(denied.to_string())
    }
}

impl From<std::io::Error> for NodeError {
    fn from(error: std::io::Error) -> Self {
        Self::Unavailable(format!("disk error: {error}"))
    }
}

impl From<tokio::task::JoinError> for NodeError {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::Unavailable(error.to_string())
    }
}

impl From<epochring_blob::FormatError> for NodeError {
    fn from(error: epochring_blob::FormatError) -> Self {
        Self::Invalid(error.to_string())
    }
}

impl IntoResponse for NodeError {
    fn into_response(self) -> Response {
        let status = match self {
            Self::Invalid(_) => StatusCode::UNPROCESSABLE_ENTITY,
            Self::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            Self::Unavailable(_) | Self::NoQuorum(_) => StatusCode::SERVICE_UNAVAILABLE,
            Self::Misdirected(_) => StatusCode::MISDIRECTED_REQUEST,
            Self::Forbidden(cause) => return Denied::Role(cause).into_response(),
        };
        (status, format!("{self}\n")).into_response()
    }
}
