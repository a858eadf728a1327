//! What a benchmark found.

use std::collections::BTreeMap;

use epochring_protocol::status::{Books, Tally};
use epochring_service::output;
use serde::Serialize;

use super::arrivals::{Delivery, Freshness};
use super::load::Sent;
use super::processes::Usage;

#[derive(Debug, Serialize)]
pub(super) struct Report {
    sent: usize,
    seconds: f64,
    events_per_second: f64,
    megabytes_per_second: f64,
    #[serde(flatten)]
    pipeline: Option<Pipeline>,
}

/// What became of the events in our own cluster.
#[derive(Debug, Serialize)]
pub(super) struct Pipeline {
    stored: u64,
    rejected: u64,
    dropped: u64,
    dropped_by_reason: Tally,
    dropped_datagrams: u64,
    #[serde(skip)]
    dropped_in_words: String,
    #[serde(flatten)]
    delivery: Delivery,
    substreams: BTreeMap<String, Results>,
    results_missing: u64,
    /// For each event stored, over all the cluster's processes.
    cpu_microseconds_per_event: Option<f64>,
    cpu_microseconds_by_role: Option<Usage>,
    peak_mebibytes_by_role: Option<Usage>,
}

/// What one substream gave.
#[derive(Debug, Default, Serialize)]
pub(super) struct Results {
    pub values: u64,
    pub errors: u64,
    /// Chunks whose result was shed or never came.
    pub missing: u64,
}

impl Pipeline {
    pub fn new(
        books: Books,
        delivery: Delivery,
        (cpu, memory): (Option<Usage>, Option<Usage>),
        substreams: BTreeMap<String, Results>,
    ) -> Self {
        let per_event =
            |(role, seconds): (String, f64)| (role, seconds * 1e6 / books.stored as f64);
        let by_role: Option<Usage> =
            cpu.filter(|_| books.stored > 0).map(|cpu| cpu.into_iter().map(per_event).collect());
        Self {
            stored: books.stored,
            rejected: books.rejected.total(),
            dropped: books.dropped.total(),
            dropped_datagrams: books.dropped_datagrams,
            dropped_in_words: books.describe_dropped(),
            dropped_by_reason: books.dropped,
            delivery,
            results_missing: substreams.values().map(|results| results.missing).sum(),
            substreams,
            cpu_microseconds_per_event: by_role.as_ref().map(|by_role| by_role.values().sum()),
            cpu_microseconds_by_role: by_role,
            peak_mebibytes_by_role: memory,
        }
    }

    fn rows(&self) -> Vec<(&'static str, String)> {
        let Delivery { consumed, missing, doubled, freshness_seconds, .. } = &self.delivery;
        let mut rows = vec![
            ("stored", self.stored.to_string()),
            ("rejected", self.rejected.to_string()),
            ("dropped", self.dropped_in_words.clone()),
            ("consumed", format!("{consumed}, with {missing} missing and {doubled} doubled")),
        ];
        if let Some(Freshness { p50, p99, max }) = freshness_seconds {
            rows.push(("freshness", format!("p50 {p50:.3} s, p99 {p99:.3} s, max {max:.3} s")));
        }
        for (name, Results { values, errors, missing }) in &self.substreams {
            let gave =
                format!("{values} values, {errors} errors, {missing} results shed or missing");
            rows.push(("substream", format!("{name}: {gave}")));
        }
        let cpu = self.cpu_microseconds_per_event.zip(self.cpu_microseconds_by_role.as_ref());
        let cpu = cpu.map_or("not measured".into(), |(total, by_role)| {
            let parts = by_role.iter().map(|(role, micros)| format!("{role} {micros:.2}"));
            format!("{total:.2} µs ({})", Vec::from_iter(parts).join(", "))
        });
        rows.push(("CPU per event", cpu));
        if let Some(by_role) = &self.peak_mebibytes_by_role {
            let parts = by_role.iter().map(|(role, peak)| format!("{role} {peak:.0} MiB"));
            rows.push(("peak memory", Vec::from_iter(parts).join(", ")));
        }
        rows
    }
}

impl Report {
    pub fn new(sent: &Sent, pipeline: Option<Pipeline>) -> Self {
        let seconds = sent.elapsed.as_secs_f64();
        Self {
            sent: sent.times.len(),
            seconds,
            events_per_second: sent.times.len() as f64 / seconds,
            megabytes_per_second: sent.bytes as f64 / 1e6 / seconds,
            pipeline,
        }
    }

    pub fn print(&self, as_json: bool) -> anyhow::Result<()> {
        if as_json {
            return output::json(self);
        }
        let Self { sent, seconds, events_per_second, megabytes_per_second, .. } = self;
        let sent = format!(
            "{sent} in {seconds:.1} s ({events_per_second:.0} a second, {megabytes_per_second:.1} MB/s)"
        );
        let rows =
            [("sent", sent)].into_iter().chain(self.pipeline.iter().flat_map(Pipeline::rows));
        output::table(rows.map(|(label, value)| [label.to_owned(), value]))
    }
}
