//! Where every event is: received = stored + pending + rejected + dropped.
//!
//! Events move between these only under one lock, a batch at a time, so any snapshot balances.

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
    /// Committed to the store.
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

/// The answer of `/v1/status`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RelocatorStatus {
    /// The current cell, once the store knows of it.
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
    /// Why the store is not taking them, if it is not.
    pub store_error: Option<String>,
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
        metrics.gauge("receive_buffer_bytes", "Granted socket buffer", self.receive_buffer_bytes);
    }
}

/// The books that all stages write to.
pub(crate) struct Ledger {
    status: Mutex<RelocatorStatus>,
    spool: Arc<Spool>,
    losses: Sampler,
}

impl Ledger {
    pub fn new(
        udp: String,
        http: String,
        type_field: String,
        receive_buffer_bytes: u64,
        spool: Arc<Spool>,
    ) -> Self {
        let recovered = spool.queued_events();
        let status = RelocatorStatus {
            cell: None,
            udp,
            http,
            type_field,
            receive_buffer_bytes,
            spool_bytes: 0,
            store_error: None,
            books: Books { received: recovered, pending: recovered, ..Books::default() },
        };
        Self { status: Mutex::new(status), spool, losses: Sampler::default() }
    }

    pub fn status(&self) -> RelocatorStatus {
        RelocatorStatus { spool_bytes: self.spool.bytes(), ..lock(&self.status).clone() }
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

    /// Returns the error that this one replaces.
    pub fn set_store_error(&self, error: Option<String>) -> Option<String> {
        std::mem::replace(&mut lock(&self.status).store_error, error)
    }
}
