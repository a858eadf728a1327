//! What a companion counts.

use std::collections::BTreeMap;

use epochring_service::metrics::{Kind, Metrics, Status, Tally};
use epochring_substreams::{Definition, Limits};
use serde::{Deserialize, Serialize};

use crate::SubstreamStats;

/// The answer of `/v1/status`. Counts start at zero with the process.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct CompanionStatus {
    /// Chunks that the hook told of, or that fell to it in follow mode.
    pub chunks_announced: u64,
    /// Those that wait to be read, in all queues.
    pub chunks_waiting: u64,
    /// Those that a substream wanted, and that were read from the node.
    pub chunks_read: u64,
    /// How often a worker decoded one.
    pub chunks_decoded: u64,
    /// Those that could not be read or run.
    pub chunks_failed: u64,
    /// Results and markers that reached the store.
    pub results_stored: u64,
    /// Those that did not.
    pub results_unstored: u64,
    /// Results that are known to be missing. Only the companion that fills them in counts them.
    #[serde(default)]
    pub results_missing: u64,
    /// Chunks that were computed for a backfill, a run or a missing result.
    pub chunks_past: u64,
    /// In follow mode, how many of the 32 shares of the chunks it has.
    pub shares: u64,
    /// Whether it is the one that deletes what has expired.
    pub sweeps: bool,
    /// What its sweeps have deleted.
    pub objects_swept: u64,
    /// The limits of a substream that asks for none.
    pub defaults: Option<Limits>,
    /// The most that one gets, whatever it asks for.
    pub ceiling: Option<Limits>,
    /// Whether it has a folder of commands.
    pub runs_commands: bool,
    /// The SHA-256 of each program there.
    #[serde(default)]
    pub commands: BTreeMap<String, String>,
    /// The counts of each substream.
    pub substreams: BTreeMap<String, SubstreamStats>,
}

impl CompanionStatus {
    /// The least that a definition gets on any of some companions.
    pub fn lowest_limits<'a>(
        companions: impl IntoIterator<Item = &'a Self>,
        definition: &Definition,
    ) -> Option<Limits> {
        let there = |it: &Self| Some(definition.limits.or(it.defaults?).at_most(it.ceiling?));
        companions.into_iter().filter_map(there).reduce(Limits::at_most)
    }
}

impl Status for CompanionStatus {
    fn report(&self, metrics: &mut Metrics) {
        for (name, help, count) in [
            ("companion_chunks_announced", "Chunks that it was given", self.chunks_announced),
            ("companion_chunks_read", "Chunks read from the node", self.chunks_read),
            ("companion_chunks_decoded", "Chunks decoded by a worker", self.chunks_decoded),
            ("companion_chunks_failed", "Chunks that could not be run", self.chunks_failed),
            ("companion_chunks_past", "Chunks run for a backfill or a run", self.chunks_past),
            ("companion_objects_swept", "Expired objects deleted", self.objects_swept),
            ("companion_results_stored", "Results stored", self.results_stored),
            ("companion_results_unstored", "Results that were not stored", self.results_unstored),
        ] {
            metrics.counter(name, help, count);
        }
        metrics.gauge("companion_chunks_waiting", "Chunks in the queues", self.chunks_waiting);
        metrics.gauge("companion_shares", "Its shares of 32, in follow mode", self.shares);
        let mut each = |name, help, count: fn(&SubstreamStats) -> u64| {
            let mut tally = Tally::default();
            self.substreams
                .iter()
                .for_each(|(substream, stats)| tally.add(substream, count(stats)));
            metrics.counters(name, help, "substream", &tally);
        };
        each("substream_chunks", "Chunks finished", |stats| stats.total.chunks);
        each("substream_events", "Events read", |stats| stats.total.events);
        each("substream_values", "Values given", |stats| stats.total.values);
        each("substream_errors", "Errors given", |stats| stats.total.errors);
        each("substream_bytes_in", "Bytes of events read", |stats| stats.total.bytes_in);
        each("substream_bytes_out", "Bytes of JSON given", |stats| stats.total.bytes_out);
        each("substream_shed", "Chunks shed", |stats| stats.shed.total());
        let cpu = self.substreams.iter().map(|(substream, stats)| {
            (vec![("substream", &**substream)], stats.total.cpu_micros as f64 / 1e6)
        });
        metrics.family(Kind::Counter, "substream_cpu_seconds", "Processor time", cpu);
        let mut each = |name, help, level: fn(&SubstreamStats) -> u64| {
            let levels =
                self.substreams.iter().map(|(substream, stats)| (&**substream, level(stats)));
            metrics.gauges(name, help, "substream", levels);
        };
        each("substream_waiting", "Chunks in its own queue", |stats| stats.waiting);
        each("substream_results_missing", "Results yet to be filled in", |stats| stats.missing);
        each("substream_paused", "Whether it is paused", |stats| stats.paused);
    }
}
