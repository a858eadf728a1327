//! What a companion reports, of itself and of each substream.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Tally;
use crate::limits::{LimitOverrides, Limits};

/// The answer of `/v1/status`. Counts start at zero with the process.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct CompanionStatus {
    /// Chunks that the hook told of, or that fell to it in follow mode.
    pub chunks_announced: u64,
    /// Chunks that wait to be read, in all queues.
    pub chunks_waiting: u64,
    /// Chunks that a substream wanted, and that were read from the node.
    pub chunks_read: u64,
    /// How often a worker decoded a chunk.
    pub chunks_decoded: u64,
    /// Chunks that could not be read or run.
    pub chunks_failed: u64,
    /// Results and markers that reached the store.
    pub results_stored: u64,
    /// Results and markers that could not be stored.
    pub results_unstored: u64,
    /// Results that are known to be missing. Only the companion that fills them in counts them.
    #[serde(default)]
    pub results_missing: u64,
    /// Chunks that were computed for a backfill, a run or a missing result.
    pub chunks_past: u64,
    /// In follow mode, how many of the 32 shares of the chunks it has.
    pub shares: u64,
    /// Whether this companion deletes expired objects.
    pub sweeps: bool,
    pub objects_swept: u64,
    /// The limits of a substream that asks for none.
    pub defaults: Option<Limits>,
    /// The highest limits that a substream can ask for.
    pub ceiling: Option<Limits>,
    /// Whether it has a folder of commands.
    pub runs_commands: bool,
    /// The SHA-256 of each program there.
    #[serde(default)]
    pub commands: BTreeMap<String, String>,
    pub substreams: BTreeMap<String, SubstreamStats>,
}

impl CompanionStatus {
    /// The lowest limits that any of these companions would give a substream with these overrides.
    pub fn lowest_limits<'a>(
        companions: impl IntoIterator<Item = &'a Self>,
        asked: LimitOverrides,
    ) -> Option<Limits> {
        let there = |it: &Self| Some(asked.or(it.defaults?).at_most(it.ceiling?));
        companions.into_iter().filter_map(there).reduce(Limits::at_most)
    }
}

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Counts {
    /// Chunks that it finished.
    pub chunks: u64,
    /// The events in those.
    pub events: u64,
    pub values: u64,
    pub errors: u64,
    /// The size of those events, unpacked.
    pub bytes_in: u64,
    /// The size of the values, as JSON.
    pub bytes_out: u64,
    /// The size of the values, compressed.
    pub bytes_stored: u64,
    /// Its processor time, on chunks that were shed too.
    pub cpu_micros: u64,
}

impl Counts {
    pub fn add(&mut self, other: &Self) {
        self.chunks += other.chunks;
        self.events += other.events;
        self.values += other.values;
        self.errors += other.errors;
        self.bytes_in += other.bytes_in;
        self.bytes_out += other.bytes_out;
        self.bytes_stored += other.bytes_stored;
        self.cpu_micros += other.cpu_micros;
    }
}

/// An error of a program, or a result that was shed.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Problem {
    /// The second in which it happened.
    pub at: u64,
    /// The key of the chunk.
    pub chunk: String,
    pub message: String,
    /// The event that the program was at, as JSON that may be cut short.
    pub event: Option<String>,
}

/// What one substream has done on one companion, or on several when merged.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct SubstreamStats {
    /// Since the companion started.
    #[serde(flatten)]
    pub total: Counts,
    /// In the last `recent_seconds`.
    pub recent: Counts,
    /// A minute, or less if the substream has not run for that long.
    pub recent_seconds: u64,
    /// Chunks that it was shed on, by reason.
    pub shed: Tally,
    /// Chunks in its own queue.
    pub waiting: u64,
    /// Results that no companion stored in time, and that have yet to be filled in.
    #[serde(default)]
    pub missing: u64,
    /// The number of companions on which it runs isolated from other substreams.
    #[serde(rename = "apart")]
    pub isolated: u64,
    /// The companions on which it is paused.
    pub paused: u64,
    /// The longest time that any of those pauses has left.
    pub pause_seconds: u64,
    pub last_error: Option<Problem>,
    /// The most recent result that was shed, other than for a pause.
    pub last_shed: Option<Problem>,
}

impl SubstreamStats {
    /// Adds the counts of another companion.
    pub fn merge(&mut self, other: &Self) {
        self.total.add(&other.total);
        self.recent.add(&other.recent);
        self.recent_seconds = self.recent_seconds.max(other.recent_seconds);
        self.shed.merge(&other.shed);
        self.waiting += other.waiting;
        self.missing += other.missing;
        self.isolated += other.isolated;
        self.paused += other.paused;
        self.pause_seconds = self.pause_seconds.max(other.pause_seconds);
        let newer = |ours: Option<Problem>, theirs: &Option<Problem>| {
            ours.into_iter().chain(theirs.clone()).max_by_key(|problem| problem.at)
        };
        self.last_error = newer(self.last_error.take(), &other.last_error);
        self.last_shed = newer(self.last_shed.take(), &other.last_shed);
    }
}
