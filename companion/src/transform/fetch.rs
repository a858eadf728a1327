//! Reads announced chunks from the node, and pairs each with the substreams that want it.

use std::sync::Arc;

use epochring_blob::ChunkKey;
use epochring_runtime::clock::Instant;
use epochring_runtime::lock;
use epochring_store::StoreError;
use epochring_substreams::History;
use tokio::sync::mpsc;

use super::shared::{Shared, Verified};

const CHUNKS_PER_READ_MAX: usize = 16;

/// A chunk and the substreams to run on it.
pub(crate) struct Task {
    pub key: ChunkKey,
    pub announced: Instant,
    pub chunk: Verified,
    pub substreams: Vec<Arc<History>>,
}

pub(crate) async fn run(
    shared: Arc<Shared>,
    mut queue: mpsc::Receiver<(ChunkKey, Instant)>,
    tasks: mpsc::Sender<Task>,
) {
    let mut announced = Vec::new();
    while queue.recv_many(&mut announced, CHUNKS_PER_READ_MAX).await > 0 {
        shared.refresh_if_stale().await;
        let paired = announced.drain(..).map(|(key, at)| ((shared.substreams_for(&key), at), key));
        let (substreams, keys): (Vec<_>, Vec<_>) =
            paired.filter(|((substreams, _), _)| !substreams.is_empty()).unzip();
        let all_failed = |error: StoreError| keys.iter().map(|_| Err(error.to_string())).collect();
        let chunks = shared.fetch(&keys).await.unwrap_or_else(all_failed);
        for ((key, (substreams, announced)), chunk) in keys.into_iter().zip(substreams).zip(chunks)
        {
            match chunk {
                Ok(chunk) => {
                    lock(&shared.status).chunks_read += 1;
                    if tasks.send(Task { key, announced, chunk, substreams }).await.is_err() {
                        return;
                    }
                }
                Err(cause) => shared.fail(&key, &cause),
            }
        }
    }
}
