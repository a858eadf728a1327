//! Where every event is: received = stored + pending + rejected + dropped.
//!
//! Events move between these only under one lock, a batch at a time, so any snapshot balances.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use epochring_blob::{CellId, REJECTED_TYPE, Tags};
use epochring_service::lock;
use epochring_service::log::Sampler;
use epochring_service::metrics::{Metrics, Status, Tally};
use serde::{Deserialize, Serialize};

use crate::RelocatorConfig;
use crate::flow::{Flow, Meter};
use crate::sources::Sources;
use crate::spool::{SealedChunk, Spool};
use crate::udp::Unread;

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
    /// Events that were lost, by reason. Under `kernel_buffer_full` it counts datagrams.
    pub dropped: Tally,
    /// Datagrams that the kernel dropped. Nobody knows how many events they held.
    #[serde(default)]
    pub dropped_datagrams: u64,
    /// Tags that were replaced by a default, by reason. Their events are kept.
    pub retagged: Tally,
    /// How many of the rejected were kept under the type `_rejected`.
    pub rejected_kept: u64,
}

impl Books {
    /// What was dropped, for people to read.
    pub fn describe_dropped(&self) -> String {
        match self.dropped_datagrams {
            0 => self.dropped.to_string(),
            count => format!(
                "{}; {count} of these are datagrams, each of which may have held many events",
                self.dropped
            ),
        }
    }

    pub(crate) fn accept(&mut self, events: u64) {
        self.received += events;
        self.pending += events;
    }

    /// Adds what was counted apart.
    pub(crate) fn merge(&mut self, other: &Self) {
        self.received += other.received;
        self.pending += other.pending;
        self.rejected.merge(&other.rejected);
        self.dropped.merge(&other.dropped);
        self.retagged.merge(&other.retagged);
        self.rejected_kept += other.rejected_kept;
        self.dropped_datagrams += other.dropped_datagrams;
    }

    pub(crate) fn store(&mut self, events: u64) {
        self.pending -= events;
        self.stored += events;
    }

    pub(crate) fn lose(&mut self, events: u64, reason: &str) {
        self.pending -= events;
        self.dropped.add(reason, events);
    }

    pub(crate) fn report(&self, metrics: &mut Metrics) {
        metrics.counter("events_received", "Events that came", self.received);
        metrics.counter("events_stored", "Events committed to the store", self.stored);
        metrics.gauge("events_pending", "Events in memory or on the local disk", self.pending);
        metrics.counters("events_rejected", "Input that was no event", "reason", &self.rejected);
        metrics.counter("rejections_kept", "Rejections kept as events", self.rejected_kept);
        let lost = "Events that were lost, or for kernel_buffer_full, datagrams";
        metrics.counters("events_dropped", lost, "reason", &self.dropped);
        let datagrams = "Datagrams that the kernel dropped, each with any number of events";
        metrics.counter("datagrams_dropped", datagrams, self.dropped_datagrams);
        metrics.counters("events_retagged", "Tags replaced by a default", "reason", &self.retagged);
    }

    pub(crate) fn reject(&mut self, reason: &str) {
        self.received += 1;
        self.rejected.add(reason, 1);
    }

    pub(crate) fn count_unread(&mut self, Unread { dropped, strays }: Unread) {
        self.received += dropped + strays;
        self.dropped.add("kernel_buffer_full", dropped);
        self.dropped_datagrams += dropped;
        self.rejected.add("sender_not_allowed", strays);
    }
}

/// How many of a chunk's events are pending. Those that keep a rejection count as rejected.
pub(crate) fn counted(tags: &Tags, events: u32) -> u32 {
    if tags.kind == REJECTED_TYPE { 0 } else { events }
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
    /// Where it takes datagrams, and TCP connections.
    pub udp: String,
    /// The URL of its HTTP routes.
    pub http: String,
    /// The field that it takes an event's type from.
    pub type_field: String,
    /// The most bytes in an event.
    pub event_limit: u64,
    /// The deepest nesting of an event.
    pub depth_limit: u16,
    /// Its rates and its backlog.
    pub flow: Flow,
    /// Why it takes no requests now, if it does not.
    pub refusal: Option<String>,
    /// Requests that were refused whole, by their status. They are not in the books.
    pub refused_requests: Tally,
    /// The buffer that the kernel granted to each socket.
    pub receive_buffer_bytes: u64,
    /// The sockets that take datagrams.
    #[serde(default)]
    pub receive_sockets: usize,
    /// The size of the seals that wait in the spool.
    pub spool_bytes: u64,
    /// The main cluster, and then its mirrors.
    pub clusters: Vec<ClusterStatus>,
    /// Where every event is.
    pub books: Books,
}

impl Status for RelocatorStatus {
    fn report(&self, metrics: &mut Metrics) {
        self.books.report(metrics);
        self.flow.report(metrics);
        metrics.counters(
            "requests_refused",
            "Requests refused whole",
            "status",
            &self.refused_requests,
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
    pub sources: Mutex<Sources>,
    pub meter: Meter,
}

impl Ledger {
    pub fn new(
        config: &RelocatorConfig,
        udp: String,
        http: String,
        (receive_buffer_bytes, receive_sockets): (u64, usize),
        spool: Arc<Spool>,
    ) -> Self {
        let recovered = spool.unstored_events();
        let cluster = |name: &String| ClusterStatus { name: name.clone(), ..Default::default() };
        let status = RelocatorStatus {
            cell: None,
            udp,
            http,
            type_field: config.type_field.clone(),
            event_limit: config.event_limit.as_u64(),
            depth_limit: config.depth_limit,
            flow: Flow::default(),
            refusal: None,
            refused_requests: Tally::default(),
            receive_buffer_bytes,
            receive_sockets,
            spool_bytes: 0,
            clusters: spool.clusters.iter().map(cluster).collect(),
            books: Books { received: recovered, pending: recovered, ..Books::default() },
        };
        Self {
            status: Mutex::new(status),
            spool,
            losses: Sampler::default(),
            wants_new_cell: false.into(),
            sources: Mutex::default(),
            meter: Meter::default(),
        }
    }

    pub fn status(&self) -> RelocatorStatus {
        let mut status = lock(&self.status).clone();
        (status.spool_bytes, status.flow) = (self.spool.bytes(), self.meter.flow());
        for (place, cluster) in status.clusters.iter_mut().enumerate() {
            cluster.waiting = self.spool.waiting_for(place).events;
        }
        status
    }

    /// Adds what intake has counted on its own.
    pub fn post(&self, intake: &Books) {
        lock(&self.status).books.merge(intake);
    }

    pub fn store(&self, events: u64) {
        lock(&self.status).books.store(events);
    }

    /// Counts pending events as lost.
    pub fn lose(&self, events: u64, reason: &str) {
        if events > 0 && self.losses.is_due() {
            tracing::error!("dropping events: {reason}");
        }
        lock(&self.status).books.lose(events, reason);
    }

    /// Counts a chunk that a cluster took only under a plain name.
    pub fn note_refused_name(&self, cluster: &str, chunk: &SealedChunk) {
        if self.losses.is_due() {
            tracing::error!("{cluster} refuses the name {}, and has it as _overflow", chunk.key);
        }
        lock(&self.status).books.retagged.add("refused_by_store", chunk.events.into());
    }

    pub fn refusal(&self) -> Option<String> {
        lock(&self.status).refusal.clone()
    }

    pub fn set_refusal(&self, refusal: Option<String>) {
        lock(&self.status).refusal = refusal;
    }

    pub fn count_refused(&self, status: &str) {
        lock(&self.status).refused_requests.add(status, 1);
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
