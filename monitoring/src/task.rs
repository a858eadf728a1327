//! What each graph, alert and sink runs with, and how it is started again when it fails.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use epochring_blob::bucket;
use epochring_consumer_lib::Client;
use epochring_runtime::log::Sampler;
use epochring_store::lease::Lease;
use epochring_store::{Put, StoreError};
use epochring_substreams::Pool;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::Instant;

use crate::board::Board;
use crate::catalog::{self, PROGRESS, TROUBLE};
use crate::{Catalog, Entry, Error, Kind};

/// What all tasks of one process share.
pub(crate) struct Shared {
    pub catalog: Catalog,
    pub client: Client,
    pub lease: Lease,
    pub board: Board,
    pub workers: Pool,
}

/// A kind that has work to do. It takes all that it knows from the store, so it can end anywhere.
pub(crate) trait Work: Kind {
    fn run(task: &mut Task<Self>) -> impl Future<Output = Result<Infallible, Error>> + Send;
}

pub(crate) struct Task<T> {
    pub shared: Arc<Shared>,
    pub entry: Entry<T>,
    /// What the store says of its trouble, once that is known.
    stored_trouble: Option<Option<String>>,
    warnings: Sampler,
}

impl<T: Work> Task<T> {
    /// Runs until it is dropped.
    pub async fn supervise(shared: Arc<Shared>, entry: Entry<T>) {
        let mut task = Self { shared, entry, stored_trouble: None, warnings: Sampler::default() };
        let mut backoff = Backoff::default();
        loop {
            let started = Instant::now();
            let Err(error) = T::run(&mut task).await;
            if started.elapsed() > Backoff::PAUSE_MAX {
                backoff = Backoff::default();
            }
            task.set_trouble(Some(error.to_string())).await;
            tokio::time::sleep(backoff.next()).await;
        }
    }

    /// Logs why it is stuck, and keeps that for listings.
    pub async fn set_trouble(&mut self, trouble: Option<String>) {
        if self.stored_trouble.as_ref() == Some(&trouble) {
            return;
        }
        let key = self.entry.key(TROUBLE);
        let stored = match trouble.clone() {
            Some(text) => {
                self.warn(&text);
                self.put(vec![Put::new(bucket::REGISTRY, key, text)]).await
            }
            None => self.shared.catalog.store.delete_many(bucket::REGISTRY, &[key]).await,
        };
        self.stored_trouble = stored.is_ok().then_some(trouble);
    }

    pub fn warn(&self, text: &str) {
        if self.warnings.is_due() {
            tracing::warn!("the {} {}: {}", T::WORD, self.entry.name, text.escape_debug());
        }
    }

    /// Writes only while no other console can have taken over.
    pub async fn put(&self, puts: Vec<Put>) -> Result<(), StoreError> {
        if !self.shared.lease.is_held() {
            return Err(StoreError::Unavailable("this console's lease has run out".into()));
        }
        self.shared.catalog.store.put_many(puts).await
    }

    /// Progress that is kept as JSON.
    pub async fn load<P: DeserializeOwned + Default>(&self) -> Result<P, StoreError> {
        let progress = self.shared.catalog.get(&self.entry.key(PROGRESS), catalog::from_json).await;
        Ok(progress?.unwrap_or_default())
    }

    pub async fn save(&self, progress: &(impl Serialize + Sync)) -> Result<(), StoreError> {
        let progress = catalog::to_json(progress);
        self.put(vec![Put::new(bucket::REGISTRY, self.entry.key(PROGRESS), progress)]).await
    }
}

/// Pauses that double.
#[derive(Default)]
pub(crate) struct Backoff(Duration);

impl Backoff {
    const PAUSE_MIN: Duration = Duration::from_millis(250);
    const PAUSE_MAX: Duration = Duration::from_secs(8);

    /// Whether it has paused more than once.
    pub fn has_grown(&self) -> bool {
        self.0 > Self::PAUSE_MIN
    }

    pub fn next(&mut self) -> Duration {
        self.0 = (2 * self.0).clamp(Self::PAUSE_MIN, Self::PAUSE_MAX);
        self.0.mul_f64(1.0 - fastrand::f64() / 4.0)
    }
}
