//! The client of our own ring. Any node coordinates, so it stays with one until that one fails.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use epochring_blob::{ChunkKey, bucket, manifest};
use epochring_service::http;

use crate::wire::{self, Call, ENTRIES_MAX, GetMany, KEYS_MAX, Keys, List, PutMany, Wait};
use crate::{KeyRange, Lookup, Put, Store, StoreError};

/// Covers a coordinator's own wait for a slow replica.
const CALL_TIMEOUT: Duration = Duration::from_secs(10);

/// Small enough that one batch never holds up the next for long.
const PUT_BATCH_BYTES: usize = 8 << 20;

/// Splits `URL[,URL...]` into checked URLs.
pub fn parse_cluster(cluster: &str) -> Result<Vec<String>, StoreError> {
    let urls = cluster.split(',').map(|url| http::parse_url(url.trim()));
    urls.collect::<Result<_, _>>().map_err(StoreError::BadAddress)
}

/// A [`Store`] on a ring of storage nodes.
#[derive(Debug)]
pub(crate) struct RingStore {
    http: reqwest::Client,
    nodes: Vec<String>,
    current: AtomicUsize,
}

impl RingStore {
    /// A client of the nodes at `URL[,URL...]`.
    pub fn new(cluster: &str) -> Result<Self, StoreError> {
        let nodes = parse_cluster(cluster)?;
        Ok(Self { http: http::client(CALL_TIMEOUT), nodes, current: AtomicUsize::new(0) })
    }

    /// Tries each node once.
    async fn call<C: Call>(&self, call: C) -> Result<C::Reply, StoreError> {
        let body = Bytes::from(wire::encode(&call));
        let first = self.current.load(Ordering::Relaxed);
        let (mut silent, mut unavailable) = (Vec::new(), None);
        for index in (first..self.nodes.len()).chain(0..first) {
            let node = &self.nodes[index];
            let request = self.http.post(format!("{node}{}", C::PATH)).body(body.clone());
            match wire::exchange(request).await {
                Err(StoreError::Unreachable(cause)) => silent.push(format!("{node} ({cause})")),
                Err(error @ StoreError::Unavailable(_)) => unavailable = Some(error),
                answer => {
                    self.current.store(index, Ordering::Relaxed);
                    return answer;
                }
            }
        }
        Err(unavailable.unwrap_or_else(|| StoreError::Unreachable(silent.join(", "))))
    }
}

#[async_trait]
impl Store for RingStore {
    async fn put_many(&self, puts: Vec<Put>) -> Result<(), StoreError> {
        let (mut batch, mut batch_bytes) = (Vec::new(), 0);
        let mut puts = puts.into_iter().peekable();
        while let Some(put) = puts.next() {
            batch_bytes += put.data.len();
            batch.push(put);
            let next_fits = |next: &Put| batch_bytes + next.data.len() <= PUT_BATCH_BYTES;
            if batch.len() == KEYS_MAX || !puts.peek().is_some_and(next_fits) {
                self.call(PutMany(std::mem::take(&mut batch))).await?;
                batch_bytes = 0;
            }
        }
        Ok(())
    }

    async fn add_to_manifests(&self, chunks: &[ChunkKey]) -> Result<(), StoreError> {
        for chunks in chunks.chunks(ENTRIES_MAX) {
            let mut manifests = BTreeMap::<String, Vec<&str>>::new();
            for chunk in chunks {
                manifests
                    .entry(manifest::key_for(chunk))
                    .or_default()
                    .push(manifest::entry_for(chunk));
            }
            let addition = |(key, entries): (_, Vec<_>)| {
                Put::new(bucket::EPOCHS, key, entries.join(manifest::SEPARATOR))
            };
            self.put_many(manifests.into_iter().map(addition).collect()).await?;
        }
        Ok(())
    }

    async fn get_many(&self, bucket: &str, keys: &[String]) -> Result<Vec<Lookup>, StoreError> {
        let mut lookups = Vec::with_capacity(keys.len());
        let mut batch_keys = KEYS_MAX;
        while lookups.len() < keys.len() {
            let batch: Vec<_> = keys[lookups.len()..].iter().take(batch_keys).cloned().collect();
            let asked = batch.len();
            match self.call(GetMany(Keys { bucket: bucket.to_owned(), keys: batch })).await {
                Ok(answers) if answers.len() == asked => lookups.extend(answers),
                Ok(_) => return Err(StoreError::Refused("its answer skips keys".into())),
                Err(StoreError::TooLarge(_)) if asked > 1 => batch_keys = asked / 2,
                Err(error) => return Err(error),
            }
        }
        Ok(lookups)
    }

    async fn list_page(&self, bucket: &str, range: &KeyRange) -> Result<Vec<String>, StoreError> {
        self.call(List { bucket: bucket.to_owned(), range: range.clone() }).await
    }

    async fn wait_for_any(
        &self,
        bucket: &str,
        keys: &[String],
        timeout: Duration,
    ) -> Result<(), StoreError> {
        let keys = keys.iter().take(KEYS_MAX).cloned().collect();
        self.call(Wait(Keys { bucket: bucket.to_owned(), keys }, timeout)).await
    }
}
