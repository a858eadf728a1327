//! What a node serves: the MessagePack `calls` of clients and of other nodes, Riak's two APIs, and
//! its `status`. Each request is checked against `access`, and handed to the layer that it is for.

mod access;
mod calls;
pub(crate) mod riak;
mod status;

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
use epochring_store::blocks::Blocks;

use crate::coordinator::Coordinator;
use crate::hook::Hook;
use crate::membership::{Cluster, Membership};
use crate::repair::Repair;
use crate::replica::Replica;
use crate::search::Search;

/// The layers that requests are handed to.
pub(crate) struct Api {
    pub membership: Arc<Membership>,
    pub cluster: Arc<Cluster>,
    pub replica: Arc<Replica>,
    pub hook: Arc<Hook>,
    pub coordinator: Arc<Coordinator>,
    pub blocks: Arc<Blocks>,
    pub search: Arc<Search>,
    pub repair: Arc<Repair>,
}

type Shared = State<Arc<Api>>;

pub(crate) fn routes(api: Arc<Api>) -> Routes {
    let for_status = api.clone();
    calls::routes()
        .get(COMPANION_STATUS_PATH, Role::Read, companion_status)
        .post(COMPANION_JOB_PATH, Role::Develop, companion_job)
        .rest(riak::http::paths(), riak::http::serve)
        .body_limit(BODY_BYTES_MAX)
        .with_state(api.clone())
        .merge(metrics::routes(Role::Read, move || status::of(&for_status), status::report))
        .wrap(|router| router.layer(middleware::from_fn_with_state(api, after_founding)))
}

/// Holds a request until the ring is founded, so that a client that has just started the nodes is
/// not refused. Status does not wait for other nodes, since it is what shows which are missing.
async fn after_founding(State(api): Shared, request: Request, next: Next) -> Response {
    let path = request.uri().path();
    let is_status = path == "/ping" || path == STATUS_PATH;
    let is_of_the_ring = path.starts_with("/v1/replica/") || path == Change::PATH;
    if !(is_of_the_ring || is_status && api.membership.config.ring.len() > 1) {
        api.cluster.await_founding().await;
    }
    next.run(request).await
}

async fn companion_status(State(api): Shared) -> impl IntoResponse {
    let status = api.hook.companion_status().await;
    status.map(|json| ([(CONTENT_TYPE, "application/json")], json))
}

async fn companion_job(State(api): Shared, job: Bytes) -> impl IntoResponse {
    api.hook.pass_job(job).await
}
