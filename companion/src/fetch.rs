//! Reads announced chunks from the node, and pairs each with the substreams that want it.

use std::sync::Arc;
use std::time::Duration;

use epochring_blob::ChunkKey;
use epochring_service::lock;
use epochring_substreams::History;
use tokio::sync::mpsc;

use crate::shared::{Shared, Verified};

const CHUNKS_PER_READ_MAX: usize = 16;

/// A new version applies from the second it was added in, whose seal is at least 200 ms away.
/// So a copy of the registry this young knows every version that a fresh chunk needs.
const REGISTRY_AGE_MAX: Duration = Duration::from_millis(100);

/// A chunk and the substreams to run on it.
pub(crate) struct Task {
    pub key: ChunkKey,
    pub chunk: Verified,
    pub substreams: Vec<Arc<History>>,
}

pub(crate) async fn run(
    shared: Arc<Shared>,
    mut queue: mpsc::Receiver<ChunkKey>,
    tasks: mpsc::Sender<Task>,
) {
    let mut announced = Vec::new();
    while queue.recv_many(&mut announced, CHUNKS_PER_READ_MAX).await > 0 {
        // The last copy serves: consumers pass over a result of an outdated version.
        if let Err(error) = shared.refresh(REGISTRY_AGE_MAX).await {
            shared.warn(format_args!("cannot read the substreams: {error}"));
        }
        let paired = announced.drain(..).map(|key| (shared.substreams_for(&key), key));
        let (substreams, keys): (Vec<_>, Vec<_>) =
            paired.filter(|(substreams, _)| !substreams.is_empty()).unzip();
        let chunks = shared
            .fetch(&keys)
            .await
            .unwrap_or_else(|error| keys.iter().map(|_| Err(error.to_string())).collect());
        for ((key, substreams), chunk) in keys.into_iter().zip(substreams).zip(chunks) {
            match chunk {
                Ok(chunk) => {
                    lock(&shared.status).chunks_read += 1;
                    if tasks.send(Task { key, chunk, substreams }).await.is_err() {
                        return;
                    }
                }
                Err(cause) => shared.fail(&key, &cause),
            }
        }
    }
}
