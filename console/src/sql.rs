//! Proxies `POST /v1/sql` to a query server. If the caller disconnects, so does the proxy.

use std::time::Duration;

use axum::body::{Body, BodyDataStream, Bytes};
use axum::extract::rejection::BytesRejection;
use axum::extract::{RawQuery, State};
use axum::http::StatusCode;
use axum::response::Response;
use epochring_runtime::clock::{Instant, timeout_at};
use epochring_runtime::transport::{NoAnswer, Request};
use futures_util::{TryStreamExt, stream};

use crate::Shared;
use crate::error::{ApiError, ApiResult};

/// The query server enforces the real limit. This one only has to be longer.
const TIMEOUT: Duration = Duration::from_secs(3600);

const ABSENT: &str = "SQL needs the program `epochring-query` beside `epochring` or on the PATH; \
    build it with `cargo build --release -p epochring-query`, and start the console again";

pub(crate) async fn proxy(
    State(console): Shared,
    RawQuery(options): RawQuery,
    body: Result<Bytes, BytesRejection>,
) -> ApiResult<Response> {
    let absent = || ApiError::new(StatusCode::NOT_IMPLEMENTED, ABSENT);
    let url = console.query_url.as_ref().ok_or_else(absent)?;
    let request = Request::post(format!("{url}/v1/sql?{}", options.unwrap_or_default()), body?);
    let deadline = Instant::now() + TIMEOUT;
    let sending = timeout_at(deadline, request.start(&*console.transport));
    let answer = console.stop.run_until_cancelled(sending).await.ok_or_else(ApiError::stopping)?;
    let answer = answer.unwrap_or_else(|_| Err(NoAnswer::timed_out()));
    let answer = answer.map_err(|error| {
        let cause = format!("the query server at {url} does not answer: {error}");
        ApiError::new(StatusCode::SERVICE_UNAVAILABLE, cause)
    })?;
    // The caller's own token is good, and must not seem to be the one that was refused.
    if answer.status() == StatusCode::UNAUTHORIZED {
        let cause = format!("the query server at {url} has another secret than this console");
        return Err(ApiError::new(StatusCode::BAD_GATEWAY, cause));
    }
    let next = move |mut pieces: BodyDataStream| async move {
        let piece = timeout_at(deadline, pieces.try_next()).await??;
        anyhow::Ok(piece.map(|piece| (piece, pieces)))
    };
    let pieces = |body| stream::try_unfold(Body::new(body).into_data_stream(), next);
    Ok(answer.map(|body| Body::from_stream(pieces(body))))
}
