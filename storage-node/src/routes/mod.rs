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

use crate::coordinator::Coordinator;
use crate::{COMPANION_STATUS_PATH, NodeStatus};

type Node = State<Arc<Coordinator>>;

pub(crate) fn all(coordinator: Arc<Coordinator>) -> Router {
    Router::new()
        .merge(riak::routes())
        .merge(batch::routes())
        .route(COMPANION_STATUS_PATH, get(companion_status))
        .layer(DefaultBodyLimit::max(BODY_BYTES_MAX))
        .with_state(coordinator.clone())
        .merge(metrics::routes(move || NodeStatus::of(&coordinator)))
}

async fn companion_status(State(node): Node) -> impl IntoResponse {
    let status = node.peers.replica.companion.status().await;
    status.map(|json| ([(CONTENT_TYPE, "application/json")], json))
}
