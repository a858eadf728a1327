//! A node's HTTP routes.

mod batch;

use std::sync::Arc;

use axum::Router;
use axum::extract::{DefaultBodyLimit, Request, State};
use axum::http::header::CONTENT_TYPE;
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use bytes::Bytes;
use epochring_service::metrics;
use epochring_store::wire::{BODY_BYTES_MAX, COMPANION_JOB_PATH};

use crate::node::Node;
use crate::{COMPANION_STATUS_PATH, NodeStatus, riak, ring};

type Shared = State<Arc<Node>>;

pub(crate) fn all(node: Arc<Node>) -> Router {
    let for_status = node.clone();
    Router::new()
        .merge(batch::routes())
        .route(COMPANION_STATUS_PATH, get(companion_status))
        .route(COMPANION_JOB_PATH, post(companion_job))
        .fallback(riak::http::serve)
        .layer(DefaultBodyLimit::max(BODY_BYTES_MAX))
        .with_state(node.clone())
        .merge(metrics::routes(move || NodeStatus::of(&for_status)))
        .layer(middleware::from_fn_with_state(node, after_founding))
}

/// Spares a client that has just started the nodes a refusal. Status does not wait for a ring that
/// depends on other nodes, since it is what tells of those.
async fn after_founding(State(node): Shared, request: Request, next: Next) -> Response {
    let path = request.uri().path();
    let is_status = path == "/ping" || path == metrics::STATUS_PATH;
    if !(path.starts_with("/v1/replica/") || is_status && node.config.ring.len() > 1) {
        ring::await_founding(&node).await;
    }
    next.run(request).await
}

async fn companion_status(State(node): Shared) -> impl IntoResponse {
    let status = node.hook.companion.status().await;
    status.map(|json| ([(CONTENT_TYPE, "application/json")], json))
}

async fn companion_job(State(node): Shared, job: Bytes) -> impl IntoResponse {
    node.hook.companion.pass_job(job).await
}
