//! A node's HTTP routes.

mod batch;

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::CONTENT_TYPE;
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use epochring_protocol::policy::Change;
use epochring_protocol::status::{COMPANION_STATUS_PATH, STATUS_PATH};
use epochring_protocol::wire::{BODY_BYTES_MAX, COMPANION_JOB_PATH, Call};
use epochring_service::access::Role;
use epochring_service::http::Routes;
use epochring_service::metrics;

use crate::node::Node;
use crate::{riak, ring};

type Shared = State<Arc<Node>>;

pub(crate) fn all(node: Arc<Node>) -> Routes {
    let for_status = node.clone();
    batch::routes()
        .get(COMPANION_STATUS_PATH, Role::Read, companion_status)
        .post(COMPANION_JOB_PATH, Role::Develop, companion_job)
        .rest(riak::http::paths(), riak::http::serve)
        .body_limit(BODY_BYTES_MAX)
        .with_state(node.clone())
        .merge(metrics::routes(
            Role::Read,
            move || crate::status::of(&for_status),
            crate::status::report,
        ))
        .wrap(|router| router.layer(middleware::from_fn_with_state(node, after_founding)))
}

/// Spares a client that has just started the nodes a refusal. Status does not wait for a ring that
/// depends on other nodes, since it is what tells of those.
async fn after_founding(State(node): Shared, request: Request, next: Next) -> Response {
    let path = request.uri().path();
    let is_status = path == "/ping" || path == STATUS_PATH;
    let is_of_the_ring = path.starts_with("/v1/replica/") || path == Change::PATH;
    if !(is_of_the_ring || is_status && node.config.ring.len() > 1) {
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
