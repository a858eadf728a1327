//! What a companion counts of one substream.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use epochring_blob::{ChunkHeader, ChunkKey};
use epochring_service::clock;
use epochring_service::metrics::Tally;
use epochring_substreams::{Outcome, ShedReason, Usage, VersionId};
use serde::{Deserialize, Serialize};

use crate::standing::Standing;

/// Rates are taken over this many seconds.
const RECENT_SECONDS: u64 = 60;

/// Amounts of work.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Counts {
    /// Chunks that it finished.
    pub chunks: u64,
    /// The events in those.
    pub events: u64,
    /// Values that it gave.
    pub values: u64,
    /// Errors that it gave.
    pub errors: u64,
    /// The size of those events, unpacked.
    pub bytes_in: u64,
    /// The size of those values, as JSON.
    pub bytes_out: u64,
    /// The size of those values, compressed.
    pub bytes_stored: u64,
    /// Its processor time, on chunks that were shed too.
    pub cpu_micros: u64,
}

impl Counts {
    fn add(&mut self, other: &Self) {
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
    /// What went wrong.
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
    /// The companions on which it runs apart from the others.
    pub apart: u64,
    /// The companions on which it is paused.
    pub paused: u64,
    /// The longest time that any of those pauses has left.
    pub pause_seconds: u64,
    /// The most recent error.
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
        self.apart += other.apart;
        self.paused += other.paused;
        self.pause_seconds = self.pause_seconds.max(other.pause_seconds);
        let newer = |ours: Option<Problem>, theirs: &Option<Problem>| {
            ours.into_iter().chain(theirs.clone()).max_by_key(|problem| problem.at)
        };
        self.last_error = newer(self.last_error.take(), &other.last_error);
        self.last_shed = newer(self.last_shed.take(), &other.last_shed);
    }
}

/// All that a companion remembers of one substream.
#[derive(Debug, Default)]
pub(crate) struct Account {
    pub stats: SubstreamStats,
    /// That of its newest version, which starts with none.
    pub standing: Standing,
    pub version: Option<VersionId>,
    seconds: VecDeque<(u64, Counts)>,
    first_second: Option<u64>,
}

impl Account {
    /// `run` is absent if the program never started.
    pub fn count(&mut self, key: &ChunkKey, outcome: &Outcome, run: Option<(&ChunkHeader, Usage)>) {
        let (stats, at) = (&mut self.stats, clock::second());
        let problem = |message, event| Some(Problem { at, chunk: key.to_string(), message, event });
        let cpu_micros = run.map_or(0, |(_, usage)| usage.cpu.as_micros() as u64);
        let mut counts = Counts { cpu_micros, ..Counts::default() };
        match (outcome, run) {
            (Outcome::Done(_), None) => return,
            (Outcome::Done(output), Some((header, _))) => {
                counts = Counts {
                    chunks: 1,
                    events: header.events.into(),
                    values: output.values,
                    errors: output.errors,
                    bytes_in: header.unpacked_bytes.into(),
                    bytes_out: output.lines_bytes as u64,
                    bytes_stored: output.packed_bytes() as u64,
                    ..counts
                };
                if let Some(sample) = output.error_sample.clone() {
                    stats.last_error = problem(sample.message, sample.event);
                }
            }
            (Outcome::Shed(shed), _) => {
                stats.shed.add(shed.reason.name(), 1);
                if shed.reason != ShedReason::Paused {
                    stats.last_shed = problem(format!("{}: {shed}", shed.reason.name()), None);
                }
            }
        }
        stats.total.add(&counts);
        self.first_second.get_or_insert(at);
        match self.seconds.back_mut().filter(|(second, _)| *second == at) {
            Some((_, sum)) => sum.add(&counts),
            None => self.seconds.push_back((at, counts)),
        }
        if self.seconds.len() > RECENT_SECONDS as usize {
            self.seconds.pop_front();
        }
    }

    pub fn report(&self) -> SubstreamStats {
        let (mut stats, second, now) = (self.stats.clone(), clock::second(), Instant::now());
        let recent = self.seconds.iter().filter(|(at, _)| at + RECENT_SECONDS > second);
        recent.for_each(|(_, counts)| stats.recent.add(counts));
        let age = self.first_second.map_or(0, |first| second.saturating_sub(first) + 1);
        stats.recent_seconds = age.min(RECENT_SECONDS);
        let pause = self.standing.pause_left(now);
        stats.apart = self.standing.runs_apart(now, Duration::ZERO).into();
        stats.paused = pause.is_some().into();
        stats.pause_seconds = pause.map_or(0, |pause| pause.as_secs() + 1);
        stats
    }
}
