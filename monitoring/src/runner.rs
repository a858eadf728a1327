//! Keeps a task running for each graph, alert and sink, while this process holds the lease.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use epochring_blob::bucket;
use epochring_blob::registry::{LAST_ERROR, PROGRESS, SECRET};
use epochring_consumer_lib::Client;
use epochring_runtime::clock::{self, sleep, timeout};
use epochring_runtime::lock;
use epochring_runtime::log::{Failures, Sampler};
use epochring_store::lease::{Lease, Timing};
use epochring_store::{KeyRange, StoreError};
use epochring_substreams::{Launch, Pool, Priority};
use futures_util::future::{join, join_all};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

use crate::alert::{Alert, Outage};
use crate::graph::Graph;
use crate::graph::live::{LiveGraphs, Scrape};
use crate::jobs::{Batching, Catalog, Entry, Kind, Shared, Task, Work};
use crate::sink::Sink;

const LEASE_KEY: &str = "graphs";
pub(crate) const LEASE_TIMING: Timing = Timing {
    settling: Duration::from_millis(400),
    renewal_period: Duration::from_millis(1500),
    term: Duration::from_secs(6),
    takeover_after: Duration::from_secs(9),
};

const LISTING_PERIOD: Duration = Duration::from_secs(1);
/// S3 charges for each listing.
const LISTING_PERIOD_POLLED: Duration = Duration::from_secs(5);
const RELEASE_WAIT: Duration = Duration::from_secs(2);

/// A secret is written before its definition, by at most this long.
const DEFINITION_LAG_MAX: Duration = Duration::from_secs(60);

/// Does the work of graphs, alerts and sinks, or stands by while another process does.
pub struct Runner {
    shared: Arc<Shared>,
    graphs: Arc<LiveGraphs>,
    /// An aborted task runs until its next await, so the runner waits for it to end.
    tasks: TaskTracker,
    changed: Notify,
    /// The alerts that were running last, until `report_outages` takes them.
    running: Mutex<Option<Vec<Entry<Alert>>>>,
    warnings: Sampler,
}

/// The tasks of one kind, by name.
type TaskSet<T> = BTreeMap<String, (Entry<T>, AbortOnDropHandle<()>)>;

impl Runner {
    /// `client` computes the results that are missing, and `program` is the worker for the rest.
    pub fn new(catalog: Catalog, client: Client, program: PathBuf) -> Self {
        let launch = Launch { program, commands: None, priority: Priority::Live };
        let lease = Lease::new(catalog.store.clone(), LEASE_KEY, LEASE_TIMING);
        let (store, client) = (Batching::new(catalog.store.clone()), client.sharing_commits());
        let shared =
            Shared { catalog, store, client, lease, workers: Pool::new(move || launch.clone()) };
        let (graphs, changed, running, warnings) = Default::default();
        let tasks = TaskTracker::new();
        tasks.close();
        Self { shared: Arc::new(shared), graphs, tasks, changed, running, warnings }
    }

    /// The graphs that this process runs, for Prometheus.
    pub fn scrape(&self) -> Scrape {
        Scrape { runs_graphs: self.shared.lease.is_held(), graphs: self.graphs.all() }
    }

    /// Makes the runner read the definitions now, and not at its next poll.
    pub fn wake(&self) {
        self.changed.notify_one();
    }

    pub async fn run(&self, stop: &CancellationToken) {
        let work = async {
            let mut failures = Failures::default();
            loop {
                let served = self.lead().await;
                failures.note("cannot run the graphs, alerts and sinks", &served);
                if served.is_err() {
                    sleep(LISTING_PERIOD).await;
                }
                self.tasks.wait().await;
                self.graphs.retain(|_| false);
            }
        };
        stop.run_until_cancelled(join(work, self.report_outages())).await;
        let release = async {
            self.tasks.wait().await;
            self.shared.lease.release().await
        };
        if !matches!(timeout(RELEASE_WAIT, release).await, Ok(Ok(()))) {
            tracing::warn!("cannot hand the graphs over; the next console waits a few seconds");
        }
    }

    /// Without the lease, this console has stopped its alerts. If the cause is a store outage, no
    /// other console runs them either, so their webhooks must be told.
    async fn report_outages(&self) {
        let mut outage = Outage::default();
        loop {
            sleep(LISTING_PERIOD).await;
            let stopped = lock(&self.running).take_if(|_| !self.shared.lease.is_held());
            stopped.into_iter().for_each(|alerts| outage.watch(alerts));
            if outage.has_alerts() {
                let failure = self.shared.lease.check_store().await.err();
                outage.report(failure.map(|it| format!("the store fails: {it}")).as_deref()).await;
            }
        }
    }

    async fn lead(&self) -> Result<(), StoreError> {
        // A cluster with no jobs is not written to, so no lease is taken. Alerts need no listing:
        // each has a graph or progress. Leftover progress needs the lease once, to be deleted.
        let mut words = &[Graph::WORD, Sink::WORD, PROGRESS][..];
        while !self.has_any(words).await? {
            words = &words[..2];
            self.pause(2).await;
        }
        self.shared.lease.acquire().await?;
        tracing::info!("running the graphs, alerts and sinks");
        tokio::select! {
            () = self.shared.lease.keep() => {}
            never = self.work() => match never {},
        }
        tracing::warn!("cannot renew the lease, so the graphs, alerts and sinks wait");
        Ok(())
    }

    async fn has_any(&self, words: &[&str]) -> Result<bool, StoreError> {
        for word in words {
            let range = KeyRange::under(word);
            if !self.shared.catalog.store.list_page(bucket::REGISTRY, &range).await?.is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Waits for so many listing periods, or until [`wake`](Self::wake) is called.
    async fn pause(&self, periods: u32) {
        let long_polls = self.shared.catalog.store.capabilities().long_polls;
        let period = if long_polls { LISTING_PERIOD } else { LISTING_PERIOD_POLLED };
        _ = timeout(periods * period, self.changed.notified()).await;
    }

    async fn work(&self) -> Infallible {
        let (mut graphs, mut alerts, mut sinks) = Default::default();
        let mut is_swept = false;
        loop {
            let round = async {
                is_swept &= !self.reconcile::<Graph>(&mut graphs).await?;
                let is_running = |id: &str| graphs.values().any(|(entry, _)| entry.id == id);
                self.graphs.retain(is_running);
                is_swept &= !self.reconcile::<Alert>(&mut alerts).await?;
                *lock(&self.running) = Some(alerts.values().map(|(it, _)| it.clone()).collect());
                is_swept &= !self.reconcile::<Sink>(&mut sinks).await?;
                if !is_swept {
                    self.sweep::<Graph>().await?;
                    self.sweep::<Alert>().await?;
                    self.sweep::<Sink>().await?;
                    let alerts_are_swept = self.sweep_secrets::<Alert>().await?;
                    is_swept = self.sweep_secrets::<Sink>().await? && alerts_are_swept;
                }
                Ok::<_, StoreError>(())
            };
            if let Err(error) = round.await {
                self.warn(format_args!("cannot read the graphs, alerts and sinks: {error}"));
            }
            self.pause(1).await;
        }
    }

    fn warn(&self, text: impl std::fmt::Display) {
        if self.warnings.is_due() {
            tracing::warn!("{text}");
        }
    }

    /// Starts and ends tasks to match the definitions, and says whether it ended any.
    async fn reconcile<T: Work<LiveGraphs>>(
        &self,
        tasks: &mut TaskSet<T>,
    ) -> Result<bool, StoreError> {
        let catalog = &self.shared.catalog;
        let whole = async |(_, entry): (_, Result<_, _>)| catalog.with_secret(entry?).await;
        let mut entries = BTreeMap::new();
        for entry in join_all(catalog.entries::<T>().await?.into_iter().map(whole)).await {
            match entry {
                Err(damage @ StoreError::Damaged { .. }) => self.warn(damage),
                entry => entries.extend([entry?].map(|it: Entry<T>| (it.name.clone(), it))),
            }
        }
        let is_over = |_: &String, (entry, task): &mut (Entry<T>, AbortOnDropHandle<()>)| {
            task.is_finished() || entries.get(&entry.name) != Some(entry)
        };
        let over = Vec::from_iter(tasks.extract_if(.., is_over));
        let has_ended_any = !over.is_empty();
        for (name, (_, task)) in over {
            // Awaited, so that it never runs beside the one that replaces it.
            task.abort();
            if task.await.is_err_and(|error| error.is_panic()) {
                tracing::error!("the {} {name} crashed, and starts again", T::WORD);
            }
        }
        for entry in entries.into_values() {
            tasks.entry(entry.name.clone()).or_insert_with(|| {
                let task = Task::supervise(self.shared.clone(), entry.clone(), self.graphs.clone());
                (entry, AbortOnDropHandle::new(self.tasks.spawn(task)))
            });
        }
        Ok(has_ended_any)
    }

    /// Deletes the records of removed or replaced jobs, which retention would keep for ever.
    async fn sweep<T: Kind>(&self) -> Result<(), StoreError> {
        let store = &self.shared.catalog.store;
        // Listed before the definitions, since a definition is written before its progress.
        let mut keys = Vec::new();
        for part in [PROGRESS, LAST_ERROR] {
            let under = KeyRange::under(&format!("{part}:{}", T::WORD));
            keys.extend(store.list(bucket::REGISTRY, under).await?);
        }
        let entries = BTreeMap::from_iter(self.shared.catalog.entries::<T>().await?);
        let id_of = |key: &String| Vec::from_iter(key.split(':').skip(2).take(2)).join(":");
        keys.retain(|key| match entries.get(key.split(':').nth(2).unwrap_or_default()) {
            Some(entry) => entry.as_ref().is_ok_and(|entry| entry.id != id_of(key)),
            None => true,
        });
        if T::WORD == Graph::WORD {
            for id in BTreeSet::from_iter(keys.iter().map(id_of)) {
                let days = store.list(bucket::GRAPH_DAYS, KeyRange::under(&id)).await?;
                store.delete_many(bucket::GRAPH_DAYS, &days).await?;
            }
        }
        store.delete_many(bucket::REGISTRY, &keys).await
    }

    /// Deletes the secrets of removed jobs. Returns false if some are too new to delete yet.
    async fn sweep_secrets<T: Kind>(&self) -> Result<bool, StoreError> {
        let (catalog, under) = (&self.shared.catalog, format!("{SECRET}:{}", T::WORD));
        let mut keys = catalog.store.list(bucket::REGISTRY, KeyRange::under(&under)).await?;
        for (name, entry) in catalog.entries::<T>().await? {
            match entry {
                // An alert that no longer has a webhook may still have to send it a resolve.
                Ok(entry) => keys.retain(|key| *key != entry.key(SECRET)),
                Err(_) => keys.retain(|key| key.split(':').nth(2) != Some(&name)),
            }
        }
        let (found, unused) = (catalog.store.get_many(bucket::REGISTRY, &keys).await?, keys.len());
        let is_old = |at: Duration| at + DEFINITION_LAG_MAX < clock::now();
        let old = keys.into_iter().zip(found).filter(|(_, it)| it.written().is_none_or(is_old));
        let old = Vec::from_iter(old.map(|(key, _)| key));
        catalog.store.delete_many(bucket::REGISTRY, &old).await?;
        Ok(old.len() == unused)
    }
}
