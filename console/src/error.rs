//! An error of the HTTP API: a status that says what the caller does next, and the cause in JSON.

use axum::extract::rejection::{BytesRejection, JsonRejection, PathRejection, QueryRejection};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use epochring_consumer_lib::{Error, QueryError};
use epochring_service::http::refusal_body;
use epochring_store::StoreError;
use epochring_substreams::RegistryError;
use serde_json::Value;

pub(crate) type ApiResult<T> = Result<T, ApiError>;
pub(crate) type JsonResult<T> = ApiResult<axum::Json<T>>;

#[derive(Debug)]
pub(crate) struct ApiError {
    status: StatusCode,
    cause: String,
    /// Of a mistake in a search query.
    column: Option<usize>,
}

impl ApiError {
    pub fn new(status: StatusCode, cause: impl ToString) -> Self {
        Self { status, cause: cause.to_string(), column: None }
    }

    pub fn bad_request(cause: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, cause)
    }

    pub fn stopping() -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "the console is stopping")
    }

    /// The error as the last line of a response whose status has already been sent.
    pub fn to_json(&self) -> Value {
        let mut json = refusal_body(self.status, &self.cause);
        if let Some(column) = self.column {
            json["place"] = serde_json::json!({ "line": 1, "column": column });
        }
        json
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let is_transient = self.status == StatusCode::SERVICE_UNAVAILABLE;
        let retry = is_transient.then_some([(header::RETRY_AFTER, "1")]);
        (self.status, retry, axum::Json(self.to_json())).into_response()
    }
}

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        let status = match &error {
            Error::Gap(gap) if gap.is_expired() => StatusCode::GONE,
            Error::Gap(_) => StatusCode::BAD_GATEWAY,
            Error::Limit(_) => StatusCode::UNPROCESSABLE_ENTITY,
            Error::Unavailable(_) => StatusCode::SERVICE_UNAVAILABLE,
            Error::NoSuchSubstream(_) | Error::NoSuchCursor(_) => StatusCode::NOT_FOUND,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::new(status, error)
    }
}

impl From<QueryError> for ApiError {
    fn from(error: QueryError) -> Self {
        Self { column: Some(error.column()), ..Self::bad_request(error) }
    }
}

impl From<StoreError> for ApiError {
    fn from(error: StoreError) -> Self {
        match error.is_transient() {
            true => Self::new(StatusCode::SERVICE_UNAVAILABLE, error),
            false => Self::new(StatusCode::INTERNAL_SERVER_ERROR, error),
        }
    }
}

impl From<epochring_monitoring::Error> for ApiError {
    fn from(error: epochring_monitoring::Error) -> Self {
        use epochring_monitoring::Error::*;
        match error {
            Invalid(_) => Self::bad_request(error),
            Unknown(..) => Self::new(StatusCode::NOT_FOUND, error),
            Store(error) => error.into(),
            Read(error) => error.into(),
            Outside(_) => Self::new(StatusCode::INTERNAL_SERVER_ERROR, error),
        }
    }
}

impl From<RegistryError> for ApiError {
    fn from(error: RegistryError) -> Self {
        epochring_monitoring::Error::from(error).into()
    }
}

macro_rules! from_rejections {
    ($($rejection:ty),*) => {$(
        impl From<$rejection> for ApiError {
            fn from(rejection: $rejection) -> Self {
                Self::new(rejection.status(), rejection.body_text())
            }
        }
    )*};
}
from_rejections!(BytesRejection, JsonRejection, PathRejection, QueryRejection);
