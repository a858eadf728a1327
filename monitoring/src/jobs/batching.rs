//! Joins the reads and writes of all graphs, alerts and sinks into a few calls to the store.
//!
//! They all take their steps at the same moment, when a second is committed. A call costs the nodes
//! far more than a key does, and a write costs each of them an fsync.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use epochring_runtime::{clock, lock};
use epochring_store::{
    Capabilities, KeyRange, Lookup, Put, Retentions, Retired, Store, StoreError, Watermark,
};
use futures_util::future::join_all;
use tokio::sync::oneshot;

/// How long the first of some calls waits for the others.
const GATHERING: Duration = Duration::from_millis(5);

type Waiting<Asked, Answer> = Vec<(Vec<Asked>, oneshot::Sender<Result<Answer, StoreError>>)>;

/// Each job waits for its own call, so the number of jobs bounds these queues.
#[derive(Default)]
struct Queues {
    puts: Waiting<Put, ()>,
    /// By bucket.
    gets: BTreeMap<String, Waiting<String, Vec<Lookup>>>,
}

pub(crate) struct Batching {
    store: Arc<dyn Store>,
    queues: Arc<Mutex<Option<Queues>>>,
}

impl Batching {
    pub fn new(store: Arc<dyn Store>) -> Self {
        Self { store, queues: Arc::default() }
    }

    async fn call<T>(
        &self,
        enqueue: impl FnOnce(&mut Queues, oneshot::Sender<Result<T, StoreError>>),
    ) -> Result<T, StoreError> {
        let (done, outcome) = oneshot::channel();
        let start = || {
            tokio::spawn(flush(self.store.clone(), self.queues.clone()));
            Queues::default()
        };
        enqueue(lock(&self.queues).get_or_insert_with(start), done);
        outcome
            .await
            .unwrap_or_else(|_| Err(StoreError::Unavailable("the call was given up".into())))
    }
}

/// A call that the store refuses is made again for each job alone, so that only the guilty one fails.
/// An answer is dropped if its job has ended.
async fn flush(store: Arc<dyn Store>, queues: Arc<Mutex<Option<Queues>>>) {
    clock::sleep(GATHERING).await;
    let (Queues { mut puts, gets }, store) = (lock(&queues).take().unwrap_or_default(), &store);
    puts.retain(|(_, done)| !done.is_closed());
    let write = async {
        let outcome =
            store.put_many(puts.iter().flat_map(|(puts, _)| puts.clone()).collect()).await;
        for (puts, done) in puts {
            _ = done.send(match &outcome {
                Err(error) if !error.is_transient() => store.put_many(puts).await,
                outcome => outcome.clone(),
            });
        }
    };
    let read = |(bucket, gets): (String, Waiting<String, _>)| async move {
        let keys = Vec::from_iter(gets.iter().flat_map(|(keys, _)| keys.clone()));
        let mut outcome = store.get_many(&bucket, &keys).await.map(Vec::into_iter);
        for (keys, done) in gets {
            _ = done.send(match &mut outcome {
                Ok(lookups) => Ok(lookups.take(keys.len()).collect()),
                Err(error) if error.is_transient() => Err(error.clone()),
                Err(_) => store.get_many(&bucket, &keys).await,
            });
        }
    };
    tokio::join!(write, join_all(gets.into_iter().map(read)));
}

#[async_trait]
impl Store for Batching {
    fn capabilities(&self) -> Capabilities {
        self.store.capabilities()
    }

    async fn put_many(&self, puts: Vec<Put>) -> Result<(), StoreError> {
        if puts.is_empty() {
            return Ok(());
        }
        self.call(|queues, done| queues.puts.push((puts, done))).await
    }

    async fn get_many(&self, bucket: &str, keys: &[String]) -> Result<Vec<Lookup>, StoreError> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        self.call(|queues, done| {
            queues.gets.entry(bucket.into()).or_default().push((keys.to_vec(), done))
        })
        .await
    }

    async fn delete_many(&self, bucket: &str, keys: &[String]) -> Result<(), StoreError> {
        self.store.delete_many(bucket, keys).await
    }

    async fn retire(&self, values: Vec<Retired>) -> Result<(), StoreError> {
        self.store.retire(values).await
    }

    async fn list_page(&self, bucket: &str, range: &KeyRange) -> Result<Vec<String>, StoreError> {
        self.store.list_page(bucket, range).await
    }

    async fn wait_for_any(
        &self,
        bucket: &str,
        keys: &[String],
        timeout: Duration,
    ) -> Result<(), StoreError> {
        self.store.wait_for_any(bucket, keys, timeout).await
    }

    async fn watermark(&self) -> Result<Watermark, StoreError> {
        self.store.watermark().await
    }

    async fn retentions(&self) -> Result<Retentions, StoreError> {
        self.store.retentions().await
    }
}
