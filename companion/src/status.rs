//! What a companion counts.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use epochring_blob::{ChunkKey, bucket};
use epochring_service::lock;
use epochring_service::metrics::{Metrics, Status, Tally};
use epochring_store::Put;
use epochring_substreams::{ChunkResult, History, Outcome};
use serde::{Deserialize, Serialize};

use crate::Shared;
use crate::lane::Cost;

/// The answer of `/v1/status`. Counts start at zero with the process.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct CompanionStatus {
    /// Chunks that the hook told of.
    pub chunks_announced: u64,
    /// Those that wait to be read, in all lanes.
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
    /// The counts of each substream.
    pub substreams: BTreeMap<String, SubstreamStats>,
}

/// What one substream has done on one companion, or on several when merged.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct SubstreamStats {
    /// Chunks that it finished.
    pub chunks: u64,
    /// Values that it gave.
    pub values: u64,
    /// Runs that ended in an error.
    pub errors: u64,
    /// Chunks that it was shed on, by reason.
    pub shed: Tally,
    /// The most recent error, or reason for shedding.
    pub last_problem: Option<String>,
    #[serde(skip)]
    cost: Option<Cost>,
}

impl SubstreamStats {
    /// Adds the counts of another companion.
    pub fn merge(&mut self, other: &Self) {
        self.chunks += other.chunks;
        self.values += other.values;
        self.errors += other.errors;
        self.shed.merge(&other.shed);
        self.last_problem = other.last_problem.clone().or(self.last_problem.take());
    }
}

impl CompanionStatus {
    pub(crate) fn cost(&self, substream: &str) -> Option<Cost> {
        self.substreams.get(substream)?.cost
    }
}

impl Shared {
    /// Counts an outcome and makes its record. `cpu` is `None` if the program never ran.
    pub(crate) fn finish(
        &self,
        history: &History,
        key: &ChunkKey,
        sealed: u64,
        outcome: Outcome,
        cpu: Option<Duration>,
    ) -> Put {
        let mut status = lock(&self.status);
        let stats = status.substreams.entry(history.name().to_owned()).or_default();
        match &outcome {
            Outcome::Done(output) => {
                stats.chunks += 1;
                stats.values += output.values;
                stats.errors += output.errors;
                stats.last_problem = output.error_sample.clone().or(stats.last_problem.take());
            }
            Outcome::Shed(shed) => {
                stats.shed.add(shed.reason.name(), 1);
                stats.last_problem = Some(format!("shed: {shed}"));
                self.warn(format_args!("shed {} on {key}: {shed}", history.name()));
            }
        }
        if let Some(cpu) = cpu {
            let was_shed = matches!(outcome, Outcome::Shed(_));
            stats.cost = Some(Cost::after(stats.cost, cpu, was_shed, Instant::now()));
        }
        drop(status);
        let result =
            ChunkResult { version: history.in_force(key.tags(), sealed).id, sealed, outcome };
        Put::new(bucket::substream(history.name()), key.as_str(), result.encode())
    }

    /// Counts a chunk that no substream could run on.
    pub(crate) fn fail(&self, key: &ChunkKey, cause: &str) {
        lock(&self.status).chunks_failed += 1;
        self.warn(format_args!("cannot run substreams on {key}: {cause}"));
    }
}

impl Status for CompanionStatus {
    fn report(&self, metrics: &mut Metrics) {
        for (name, help, count) in [
            ("companion_chunks_announced", "Chunks that the hook told of", self.chunks_announced),
            ("companion_chunks_read", "Chunks read from the node", self.chunks_read),
            ("companion_chunks_decoded", "Chunks decoded by a worker", self.chunks_decoded),
            ("companion_chunks_failed", "Chunks that could not be run", self.chunks_failed),
            ("companion_results_stored", "Results stored", self.results_stored),
            ("companion_results_unstored", "Results that were not stored", self.results_unstored),
        ] {
            metrics.counter(name, help, count);
        }
        metrics.gauge("companion_chunks_waiting", "Chunks in the queues", self.chunks_waiting);
        let mut each = |name, help, count: fn(&SubstreamStats) -> u64| {
            let mut tally = Tally::default();
            self.substreams
                .iter()
                .for_each(|(substream, stats)| tally.add(substream, count(stats)));
            metrics.counters(name, help, "substream", &tally);
        };
        each("substream_chunks", "Chunks finished", |stats| stats.chunks);
        each("substream_values", "Values given", |stats| stats.values);
        each("substream_errors", "Runs that ended in an error", |stats| stats.errors);
        each("substream_shed", "Chunks shed", |stats| stats.shed.total());
    }
}
