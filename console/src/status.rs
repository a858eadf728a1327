//! The console's status and metrics, and the limit on open reads.

use std::sync::{Arc, Mutex};

use axum::http::StatusCode;
use epochring_consumer_lib::{Batch, Gap, Hit};
use epochring_monitoring::Scrape;
use epochring_monitoring::health::Health;
use epochring_runtime::lock;
use epochring_service::metrics::Metrics;
use serde::Serialize;

use crate::Console;
use crate::error::{ApiError, ApiResult};

/// The answer of `/v1/status`. Counts start at zero with the process.
#[derive(Clone, Default, Serialize)]
pub(crate) struct ConsoleStatus {
    reads_open: u64,
    reads_refused: u64,
    items: u64,
    gaps: u64,
    results_computed: u64,
    runs_graphs: bool,
    #[serde(skip)]
    graphs: Scrape,
    #[serde(skip)]
    health: Health,
}

impl ConsoleStatus {
    pub fn of(console: &Console) -> Self {
        let (graphs, health) = (console.runner.scrape(), console.monitor.health());
        let counts = lock(&console.reads.status).clone();
        Self { runs_graphs: graphs.runs_graphs, graphs, health, ..counts }
    }
}

pub(crate) fn report(status: &ConsoleStatus, metrics: &mut Metrics) {
    metrics.gauge("console_reads_open", "Reads and streams that are open", status.reads_open);
    metrics.counter("console_reads_refused", "Reads over the limit", status.reads_refused);
    metrics.counter("console_items", "Events and results sent", status.items);
    metrics.counter("console_gaps", "Gaps met", status.gaps);
    metrics.counter("console_results_computed", "Results computed here", status.results_computed);
    status.health.report(metrics);
    status.graphs.report(metrics);
}

pub(crate) struct Reads {
    pub open_max: u64,
    pub status: Mutex<ConsoleStatus>,
}

pub(crate) struct Slot(Arc<Reads>);

impl Reads {
    pub fn acquire(self: &Arc<Self>) -> ApiResult<Slot> {
        let mut status = lock(&self.status);
        if status.reads_open >= self.open_max {
            status.reads_refused += 1;
            let cause = format!("{} reads are open, the most that --reads allows", self.open_max);
            return Err(ApiError::new(StatusCode::SERVICE_UNAVAILABLE, cause));
        }
        status.reads_open += 1;
        Ok(Slot(self.clone()))
    }
}

impl Slot {
    pub fn count_hits(&self, found: &[Result<Hit, Gap>]) {
        let (gaps, mut status) =
            (found.iter().filter(|it| it.is_err()).count(), lock(&self.0.status));
        status.items += (found.len() - gaps) as u64;
        status.gaps += gaps as u64;
    }

    pub fn count(&self, batch: Result<&Batch, &Gap>) {
        let mut status = lock(&self.0.status);
        status.items += batch.map_or(0, |batch| batch.len() as u64);
        status.results_computed += u64::from(batch.is_ok_and(Batch::computed_here));
        status.gaps += u64::from(batch.is_err());
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        lock(&self.0.status).reads_open -= 1;
    }
}
