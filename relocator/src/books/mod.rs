//! The relocator's event counts and status: received = stored + pending + rejected + dropped.
//!
//! Events move between those counts under one lock, a batch at a time, so every snapshot adds up.

mod sources;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use epochring_blob::{CellId, REJECTED_TYPE, Tags};
use epochring_protocol::status::{Books, ClusterStatus, Flow, RelocatorStatus, Tally};
use epochring_runtime::lock;
use epochring_runtime::log::Sampler;
use epochring_service::meter::Meter;
use epochring_service::metrics::Metrics;

use self::sources::Sources;
use crate::config::RelocatorConfig;
use crate::spool::{SealedChunk, Spool};

/// How many of a chunk's events count as pending. Events of the type `_rejected` do not, since they
/// were already counted as rejected.
pub(crate) fn counted(tags: &Tags, events: u32) -> u32 {
    if tags.kind == REJECTED_TYPE { 0 } else { events }
}

pub(crate) fn report(status: &RelocatorStatus, metrics: &mut Metrics) {
    metrics.books(&status.books);
    metrics.flow(&status.flow);
    let refused = &status.refused_requests;
    metrics.counters("requests_refused", "Requests refused whole", "status", refused);
    metrics.gauge("spool_bytes", "Size of the seals that wait", status.spool_bytes);
    let each = |count: fn(&ClusterStatus) -> u64| {
        status.clusters.iter().map(move |cluster| (cluster.name.as_str(), count(cluster)))
    };
    let mut skipped = Tally::default();
    each(|cluster| cluster.skipped).for_each(|(name, events)| skipped.add(name, events));
    metrics.counters("events_skipped", "Events that a cluster never got", "cluster", &skipped);
    let waiting = each(|cluster| cluster.waiting);
    metrics.gauges("events_waiting", "Sealed events that a cluster lacks", "cluster", waiting);
    metrics.gauge("receive_buffer_bytes", "Granted socket buffer", status.receive_buffer_bytes);
}

/// The counts and the status that all stages share.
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
        let (losses, wants_new_cell, sources, meter) = Default::default();
        Self { status: Mutex::new(status), spool, losses, wants_new_cell, sources, meter }
    }

    pub fn status(&self) -> RelocatorStatus {
        let mut status = lock(&self.status).clone();
        (status.spool_bytes, status.flow) = (self.spool.bytes(), self.meter.flow());
        for (index, cluster) in status.clusters.iter_mut().enumerate() {
            cluster.waiting = self.spool.waiting_for(index);
        }
        status
    }

    /// Adds counts that a listener or the batcher has collected.
    pub fn post(&self, books: &Books) {
        lock(&self.status).books.merge(books);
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

    /// Counts a chunk that a cluster accepted only under its fallback key.
    pub fn count_renamed_chunk(&self, cluster: &str, chunk: &SealedChunk) {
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

    /// Whether a pusher has asked for a new cell since the last call.
    pub fn wants_new_cell(&self) -> bool {
        self.wants_new_cell.swap(false, Relaxed)
    }
}
