//! A node's HTTP routes.

mod batch;
mod riak;

use std::sync::Arc;

use axum::Router;
use axum::extract::{DefaultBodyLimit, State};
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::routing::get;
use epochring_service::metrics;
use epochring_store::wire::BODY_BYTES_MAX;

use crate::node::Node;
use crate::{COMPANION_STATUS_PATH, NodeStatus};

type Shared = State<Arc<Node>>;

pub(crate) fn all(node: Arc<Node>) -> Router {
    Router::new()
        .merge(batch::routes())
        .route(COMPANION_STATUS_PATH, get(companion_status))
        .fallback(riak::serve)
        .layer(DefaultBodyLimit::max(BODY_BYTES_MAX))
        .with_state(node.clone())
        .merge(metrics::routes(move || NodeStatus::of(&node)))
}

async fn companion_status(State(node): Shared) -> impl IntoResponse {
    let status = node.hook.companion.status().await;
    status.map(|json| ([(CONTENT_TYPE, "application/json")], json))
}
