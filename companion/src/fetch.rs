//! Reads announced chunks from the node, and pairs each with the substreams that want it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use epochring_blob::{Chunk, ChunkKey, bucket};
use epochring_service::lock;
use epochring_store::{Lookup, StoreError};
use epochring_substreams::{History, Registry};
use tokio::sync::mpsc;

use crate::Shared;

const CHUNKS_PER_READ_MAX: usize = 16;

/// A new version applies from the second it was added in, whose seal is at least 200 ms away.
/// So a copy of the registry this young knows every version that a fresh chunk needs.
const REGISTRY_AGE_MAX: Duration = Duration::from_millis(100);

/// A chunk to fetch.
pub(crate) struct Order {
    pub key: ChunkKey,
    /// The substreams that another lane passed on. Otherwise it is for all that match.
    pub only: Option<Vec<Arc<History>>>,
}

/// A verified chunk and the substreams to run on it.
pub(crate) struct Task {
    pub key: ChunkKey,
    pub chunk: Bytes,
    pub sealed: u64,
    pub substreams: Vec<Arc<History>>,
}

pub(crate) async fn run(
    shared: Arc<Shared>,
    mut queue: mpsc::Receiver<Order>,
    tasks: mpsc::Sender<Task>,
) {
    let (mut registry, mut refreshed) = (Registry::default(), None::<Instant>);
    let mut orders = Vec::new();
    while queue.recv_many(&mut orders, CHUNKS_PER_READ_MAX).await > 0 {
        let are_new = orders[0].only.is_none();
        if are_new && refreshed.is_none_or(|at| at.elapsed() > REGISTRY_AGE_MAX) {
            refreshed = Some(Instant::now());
            refresh(&shared, &mut registry).await;
        }
        let pair = |Order { key, only }| (only.unwrap_or_else(|| shared.substreams_for(&key)), key);
        let wanted: Vec<_> =
            orders.drain(..).map(pair).filter(|(substreams, _)| !substreams.is_empty()).collect();
        let names: Vec<_> = wanted.iter().map(|(_, key)| key.to_string()).collect();
        let lookups = shared.store.get_many(bucket::EVENTS, &names).await;
        for (place, (substreams, key)) in wanted.into_iter().enumerate() {
            match verify(&key, lookups.as_ref().map(|lookups| lookups[place].clone())) {
                Ok((chunk, sealed)) => {
                    lock(&shared.status).chunks_read += u64::from(are_new);
                    if tasks.send(Task { key, chunk, sealed, substreams }).await.is_err() {
                        return;
                    }
                }
                Err(cause) => shared.fail(&key, &cause),
            }
        }
    }
}

/// On failure the last copy serves: consumers pass over a result of an outdated version.
async fn refresh(shared: &Shared, registry: &mut Registry) {
    match registry.refresh(&*shared.store).await {
        Ok(false) => {}
        Ok(true) => {
            let readable = registry.histories().filter_map(|history| {
                history.inspect_err(|error| shared.warn(format_args!("{error}"))).ok()
            });
            let substreams: Vec<_> = readable.map(Arc::new).collect();
            let exists = |name: &str| substreams.iter().any(|history| history.name() == name);
            lock(&shared.status).substreams.retain(|name, _| exists(name));
            *lock(&shared.substreams) = substreams;
        }
        Err(error) => shared.warn(format_args!("cannot read the substreams: {error}")),
    }
}

/// The chunk and the second that it was sealed in.
fn verify(key: &ChunkKey, lookup: Result<Lookup, &StoreError>) -> Result<(Bytes, u64), String> {
    let lookup = lookup.map_err(ToString::to_string)?;
    let chunk = lookup.decode(bucket::EVENTS, key.as_str(), |bytes| {
        Ok((bytes.clone(), Chunk::parse(bytes)?.header.sealed))
    });
    chunk.map_err(|error| error.to_string())?.ok_or_else(|| "it is not in the store".into())
}
