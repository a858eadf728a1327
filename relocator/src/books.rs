//! Where every event is: received = stored + pending + rejected + dropped.
//!
//! Events move between these only under one lock, a batch at a time, so any snapshot balances.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use epochring_blob::CellId;
use epochring_service::lock;
use epochring_service::log::Sampler;
use epochring_service::metrics::{Metrics, Status, Tally};
use serde::{Deserialize, Serialize};

use crate::spool::Spool;

/// Counts of events since the process started.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Books {
    /// All that came, and all that an earlier run left in the spool.
    pub received: u64,
    /// Committed to at least one cluster.
    pub stored: u64,
    /// In memory or in the spool.
    pub pending: u64,
    /// Input that was no event, by reason.
    pub rejected: Tally,
    /// Events that were lost, by reason. A datagram that the kernel dropped counts as one.
    pub dropped: Tally,
    /// Tags that were replaced by a default, by reason. Their events are kept.
    pub retagged: Tally,
}

impl Books {
    pub(crate) fn accept(&mut self) {
        self.received += 1;
        self.pending += 1;
    }

    pub(crate) fn reject(&mut self, reason: &str) {
        self.received += 1;
        self.rejected.add(reason, 1);
    }

    pub(crate) fn drop_unread(&mut self, datagrams: u64) {
        self.received += datagrams;
        self.dropped.add("kernel_buffer_full", datagrams);
    }
}

/// How far one cluster is behind.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct ClusterStatus {
    /// `main`, or the name of a mirror.
    pub name: String,
    /// Events that are sealed in the spool and that it lacks.
    pub waiting: u64,
    /// Events that only other clusters got, because the spool was full.
    pub skipped: u64,
    /// Why it is not taking events, if it is not.
    pub error: Option<String>,
}

/// The answer of `/v1/status`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RelocatorStatus {
    /// The current cell, once a cluster knows of it.
    pub cell: Option<CellId>,
    /// Where it takes datagrams.
    pub udp: String,
    /// The URL of its HTTP routes.
    pub http: String,
    /// The field that it takes an event's type from.
    pub type_field: String,
    /// The socket buffer that the kernel granted.
    pub receive_buffer_bytes: u64,
    /// The size of the seals that wait in the spool.
    pub spool_bytes: u64,
    /// The main cluster, and then its mirrors.
    pub clusters: Vec<ClusterStatus>,
    /// Where every event is.
    pub books: Books,
}

impl Status for RelocatorStatus {
    fn report(&self, metrics: &mut Metrics) {
        let books = &self.books;
        metrics.counter("events_received", "Events that came", books.received);
        metrics.counter("events_stored", "Events committed to the store", books.stored);
        metrics.gauge("events_pending", "Events in memory or in the spool", books.pending);
        metrics.counters("events_rejected", "Input that was no event", "reason", &books.rejected);
        metrics.counters("events_dropped", "Events that were lost", "reason", &books.dropped);
        metrics.counters(
            "events_retagged",
            "Tags replaced by a default",
            "reason",
            &books.retagged,
        );
        metrics.gauge("spool_bytes", "Size of the seals that wait", self.spool_bytes);
        let each = |count: fn(&ClusterStatus) -> u64| {
            self.clusters.iter().map(move |cluster| (cluster.name.as_str(), count(cluster)))
        };
        let mut skipped = Tally::default();
        each(|cluster| cluster.skipped).for_each(|(name, events)| skipped.add(name, events));
        metrics.counters("events_skipped", "Events that a cluster never got", "cluster", &skipped);
        metrics.gauges(
            "events_waiting",
            "Sealed events that a cluster lacks",
            "cluster",
            each(|c| c.waiting),
        );
        metrics.gauge("receive_buffer_bytes", "Granted socket buffer", self.receive_buffer_bytes);
    }
}

/// The books that all stages write to.
pub(crate) struct Ledger {
    status: Mutex<RelocatorStatus>,
    spool: Arc<Spool>,
    losses: Sampler,
    wants_new_cell: AtomicBool,
}

impl Ledger {
    pub fn new(
        udp: String,
        http: String,
        type_field: String,
        receive_buffer_bytes: u64,
        spool: Arc<Spool>,
    ) -> Self {
        let recovered = spool.unstored_events();
        let cluster = |name: &String| ClusterStatus { name: name.clone(), ..Default::default() };
        let status = RelocatorStatus {
            cell: None,
            udp,
            http,
            type_field,
            receive_buffer_bytes,
            spool_bytes: 0,
            clusters: spool.clusters.iter().map(cluster).collect(),
            books: Books { received: recovered, pending: recovered, ..Books::default() },
        };
        Self {
            status: Mutex::new(status),
            spool,
            losses: Sampler::default(),
            wants_new_cell: false.into(),
        }
    }

    pub fn status(&self) -> RelocatorStatus {
        let mut status = lock(&self.status).clone();
        status.spool_bytes = self.spool.bytes();
        for (place, cluster) in status.clusters.iter_mut().enumerate() {
            cluster.waiting = self.spool.waiting_for(place).events;
        }
        status
    }

    /// Adds what the receiver has counted on its own.
    pub fn post(&self, intake: &Books) {
        let books = &mut lock(&self.status).books;
        books.received += intake.received;
        books.pending += intake.pending;
        books.rejected.merge(&intake.rejected);
        books.dropped.merge(&intake.dropped);
        books.retagged.merge(&intake.retagged);
    }

    pub fn store(&self, events: u64) {
        let books = &mut lock(&self.status).books;
        books.pending -= events;
        books.stored += events;
    }

    /// Counts pending events as lost.
    pub fn lose(&self, events: u64, reason: &str) {
        if events > 0 && self.losses.is_due() {
            tracing::error!("dropping events: {reason}");
        }
        let books = &mut lock(&self.status).books;
        books.pending -= events;
        books.dropped.add(reason, events);
    }

    pub fn set_cell(&self, cell: CellId) {
        lock(&self.status).cell = Some(cell);
    }

    /// Counts, for each cluster, events that it will never get.
    pub fn skip(&self, events: &[u64]) {
        for (cluster, &events) in lock(&self.status).clusters.iter_mut().zip(events) {
            if events > 0 && self.losses.is_due() {
                tracing::error!("the spool is full, so {} will have a gap", cluster.name);
            }
            cluster.skipped += events;
        }
    }

    /// Returns the error that this one replaces.
    pub fn set_error(&self, cluster: usize, error: Option<String>) -> Option<String> {
        std::mem::replace(&mut lock(&self.status).clusters[cluster].error, error)
    }

    pub fn ask_for_new_cell(&self) {
        self.wants_new_cell.store(true, Relaxed);
    }

    /// Whether that has been asked for since the last call.
    pub fn wants_new_cell(&self) -> bool {
        self.wants_new_cell.swap(false, Relaxed)
    }
}
