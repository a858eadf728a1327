//! The task that runs one graph, alert or sink, and restarts it with backoff when it fails.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use epochring_blob::bucket;
use epochring_blob::registry::{LAST_ERROR, PROGRESS};
use epochring_consumer_lib::Client;
use epochring_runtime::clock::{Instant, sleep};
use epochring_runtime::log::Sampler;
use epochring_runtime::random;
use epochring_runtime::retry::Backoff;
use epochring_store::lease::Lease;
use epochring_store::{Put, Store, StoreError};
use epochring_substreams::Pool;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::catalog;
use super::{Batching, Catalog, Entry, Error, Kind};

const PAUSE_MAX: Duration = Duration::from_secs(8);
const PAUSES: Backoff = Backoff::new(Duration::from_millis(250), PAUSE_MAX);

/// What all tasks of one process share.
pub(crate) struct Shared {
    pub catalog: Catalog,
    /// The catalog's store, for the steps of the jobs.
    pub store: Batching,
    pub client: Client,
    pub lease: Lease,
    pub workers: Pool,
}

/// The work of one kind of job. All its state is in the store, so it can be stopped anywhere.
/// `G` is the progress of the running graphs, through which the jobs of one process cooperate.
pub(crate) trait Work<G>: Kind {
    fn run(
        task: &mut Task<Self>,
        graphs: &G,
    ) -> impl Future<Output = Result<Infallible, Error>> + Send;
}

pub(crate) struct Task<T> {
    pub shared: Arc<Shared>,
    pub entry: Entry<T>,
    /// The last error as the store has it, once that is known.
    stored_error: Option<Option<String>>,
    warnings: Sampler,
}

impl<T: Kind> Task<T> {
    /// Runs until it is dropped.
    pub async fn supervise<G>(shared: Arc<Shared>, entry: Entry<T>, graphs: Arc<G>)
    where
        T: Work<G>,
    {
        let mut task = Self { shared, entry, stored_error: None, warnings: Sampler::default() };
        let mut retries = Retries::default();
        loop {
            let started = Instant::now();
            let Err(error) = T::run(&mut task, &graphs).await;
            if started.elapsed() > PAUSE_MAX {
                retries = Retries::default();
            }
            task.set_last_error(Some(error.to_string())).await;
            sleep(retries.next_pause()).await;
        }
    }

    /// Logs why the job is stuck and stores that for listings, or clears it.
    pub async fn set_last_error(&mut self, last_error: Option<String>) {
        if self.stored_error.as_ref() == Some(&last_error) {
            return;
        }
        let key = self.entry.key(LAST_ERROR);
        let stored = match last_error.clone() {
            Some(text) => {
                self.warn(&text);
                self.put(vec![Put::new(bucket::REGISTRY, key, text)]).await
            }
            None => self.store().delete_many(bucket::REGISTRY, &[key]).await,
        };
        self.stored_error = stored.is_ok().then_some(last_error);
    }

    pub fn warn(&self, text: &str) {
        if self.warnings.is_due() {
            tracing::warn!("the {} {}: {}", T::WORD, self.entry.name, text.escape_debug());
        }
    }

    pub fn store(&self) -> &dyn Store {
        &self.shared.store
    }

    /// Writes only while no other console can have taken over.
    pub async fn put(&self, puts: Vec<Put>) -> Result<(), StoreError> {
        if !self.shared.lease.is_held() {
            return Err(StoreError::Unavailable("this console's lease has run out".into()));
        }
        self.store().put_many(puts).await
    }

    /// Loads progress that is stored as JSON.
    pub async fn load<P: DeserializeOwned + Default>(&self) -> Result<P, StoreError> {
        let progress = self.shared.catalog.get(&self.entry.key(PROGRESS), catalog::from_json).await;
        Ok(progress?.unwrap_or_default())
    }

    pub async fn save(&self, progress: &(impl Serialize + Sync)) -> Result<(), StoreError> {
        let progress = catalog::to_json(progress);
        self.put(vec![Put::new(bucket::REGISTRY, self.entry.key(PROGRESS), progress)]).await
    }
}

/// Counts the failures in a row, and gives the pause after each.
#[derive(Default)]
pub(crate) struct Retries(u32);

impl Retries {
    pub fn has_paused_twice(&self) -> bool {
        self.0 > 1
    }

    /// Up to a quarter is taken off at random, so that jobs that failed together do not retry together.
    pub fn next_pause(&mut self) -> Duration {
        self.0 = self.0.saturating_add(1);
        PAUSES.pause(self.0 - 1).mul_f64(1.0 - random::fraction() / 4.0)
    }
}
