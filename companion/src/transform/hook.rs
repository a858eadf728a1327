//! Receives the storage node's post-commit hook: `POST /?epoch=E` with a JSON array of chunk keys.

use std::sync::Arc;

use axum::extract::{Query, State};
use axum::http::StatusCode;
use bytes::Bytes;
use epochring_blob::ChunkKey;
use epochring_blob::block::BlockName;
use epochring_runtime::clock::Instant;
use epochring_runtime::lock;
use epochring_runtime::task::block_in_place;
use epochring_service::access::Role;
use epochring_service::http::Routes;
use epochring_substreams::ShedReason;
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::Inputs;
use super::target::{Announced, Target};

/// Large enough for a full batch of the longest keys, or for those of a pack.
const BODY_BYTES_MAX: usize = 24 << 20;

pub(super) fn routes(inputs: Inputs) -> Routes {
    let routes = Routes::default().post("/", Role::Cluster, announce);
    routes.body_limit(BODY_BYTES_MAX).with_state(Arc::new(inputs))
}

#[derive(Deserialize)]
struct Parameters {
    /// The pack that the chunks are in, which saves looking for each.
    pack: Option<BlockName>,
}

/// The keys name their own epoch, so that part of the query is not needed.
async fn announce(
    inputs: State<Arc<Inputs>>,
    Query(Parameters { pack }): Query<Parameters>,
    body: Bytes,
) -> Result<StatusCode, (StatusCode, String)> {
    let malformed = |error: serde_json::Error| {
        let status = if error.is_data() {
            StatusCode::UNPROCESSABLE_ENTITY
        } else {
            StatusCode::BAD_REQUEST
        };
        (status, format!("the body is not a JSON array of chunk keys: {error}"))
    };
    if let Some(pack) = pack {
        let keys: Vec<IgnoredAny> =
            block_in_place(|| serde_json::from_slice(&body)).map_err(malformed)?;
        lock(&inputs.shared.status).chunks_announced += keys.len() as u64;
        if inputs.keys.try_send((Announced::Pack(pack), Instant::now())).is_err() {
            inputs.shared.warn(format_args!("the queue is full, so {} must wait", pack.describe()));
        }
        return Ok(StatusCode::ACCEPTED);
    }
    let keys: Vec<ChunkKey> = serde_json::from_slice(&body).map_err(malformed)?;
    lock(&inputs.shared.status).chunks_announced += keys.len() as u64;
    for key in keys {
        if inputs.keys.try_send((Announced::Chunk(key.clone()), Instant::now())).is_err() {
            shed(&inputs, &Target::Loose(key, None));
        }
    }
    Ok(StatusCode::ACCEPTED)
}

/// Stores a "shed" marker, so that consumers compute the result at once. If there is no room for
/// the marker either, they first wait for the result in vain.
fn shed(Inputs { shared, results, .. }: &Inputs, target: &Target) {
    for history in shared.substreams().iter().filter(|it| !target.parts(it).is_empty()) {
        let shed = ShedReason::Queue.because("the companion's queue was full");
        if results.try_send(vec![shared.skip(history, target, shed)]).is_err() {
            lock(&shared.status).results_unstored += 1;
        }
    }
}
