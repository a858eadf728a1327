//! Receives the storage node's post-commit hook: `POST /?epoch=E` with a JSON array of chunk keys.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use epochring_blob::ChunkKey;
use epochring_runtime::clock::Instant;
use epochring_runtime::lock;
use epochring_service::access::Role;
use epochring_service::http::Routes;
use epochring_substreams::ShedReason;

use super::Inputs;

/// Large enough for a full batch of the longest keys.
const BODY_BYTES_MAX: usize = 8 << 20;

pub(super) fn routes(inputs: Inputs) -> Routes {
    let routes = Routes::default().post("/", Role::Cluster, announce);
    routes.body_limit(BODY_BYTES_MAX).with_state(Arc::new(inputs))
}

/// The keys name their own epoch, so the query is not needed.
async fn announce(inputs: State<Arc<Inputs>>, Json(keys): Json<Vec<ChunkKey>>) -> StatusCode {
    lock(&inputs.shared.status).chunks_announced += keys.len() as u64;
    for key in keys {
        if let Err(refused) = inputs.keys.try_send((key, Instant::now())) {
            shed(&inputs, &refused.into_inner().0);
        }
    }
    StatusCode::ACCEPTED
}

/// Stores a "shed" marker, so that consumers compute the result at once. If there is no room for
/// the marker either, they first wait for the result in vain.
fn shed(Inputs { shared, results, .. }: &Inputs, key: &ChunkKey) {
    for history in &shared.substreams_for(key) {
        let shed = ShedReason::Queue.because("the companion's queue was full");
        if results.try_send(shared.skip(history, key, 0, shed)).is_err() {
            lock(&shared.status).results_unstored += 1;
        }
    }
}
