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
use epochring_store::Put;
use epochring_substreams::ShedReason;
use tokio::sync::mpsc;

use super::shared::Shared;

/// A full batch of the longest keys.
const BODY_BYTES_MAX: usize = 8 << 20;

struct Hook {
    shared: Arc<Shared>,
    keys: mpsc::Sender<(ChunkKey, Instant)>,
    results: mpsc::Sender<Put>,
}

pub(crate) fn routes(
    shared: Arc<Shared>,
    keys: mpsc::Sender<(ChunkKey, Instant)>,
    results: mpsc::Sender<Put>,
) -> Routes {
    Routes::default()
        .post("/", Role::Cluster, announce)
        .body_limit(BODY_BYTES_MAX)
        .with_state(Arc::new(Hook { shared, keys, results }))
}

/// The keys name their own epoch, so the query is not needed.
async fn announce(State(hook): State<Arc<Hook>>, Json(keys): Json<Vec<ChunkKey>>) -> StatusCode {
    lock(&hook.shared.status).chunks_announced += keys.len() as u64;
    for key in keys {
        if let Err(refused) = hook.keys.try_send((key, Instant::now())) {
            hook.shed(&refused.into_inner().0);
        }
    }
    StatusCode::ACCEPTED
}

impl Hook {
    /// Stores a "shed" marker, so that consumers compute the result at once. If there is no room
    /// for the marker either, they first wait for the result in vain.
    fn shed(&self, key: &ChunkKey) {
        for history in &self.shared.substreams_for(key) {
            let shed = ShedReason::Queue.because("the companion's queue was full");
            let marker = self.shared.skip(history, key, 0, shed);
            if self.results.try_send(marker).is_err() {
                lock(&self.shared.status).results_unstored += 1;
            }
        }
    }
}
