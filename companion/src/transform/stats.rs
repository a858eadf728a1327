//! The counters and the scheduling state of one substream. No I/O, and no clock.

use std::collections::VecDeque;
use std::time::Duration;

use epochring_protocol::status::{Counts, Problem, SubstreamStats};
use epochring_runtime::clock::Instant;
use epochring_substreams::{Outcome, ShedReason, Usage, VersionId};

use super::cost::Cost;
use super::target::Target;

/// Rates are taken over this many seconds.
const RECENT_SECONDS: u64 = 60;

#[derive(Debug, Default)]
pub(crate) struct SubstreamState {
    pub stats: SubstreamStats,
    /// The cost of its newest version. Each version starts afresh.
    pub cost: Cost,
    pub version: Option<VersionId>,
    seconds: VecDeque<(u64, Counts)>,
    first_second: Option<u64>,
}

impl SubstreamState {
    /// Counts an outcome in the second `at`. `usage` is absent if the program never started.
    pub fn count(&mut self, target: &Target, outcome: &Outcome, usage: Option<Usage>, at: u64) {
        let stats = &mut self.stats;
        let problem = |chunk, message, event| {
            Some(Problem { at, chunk: target.key(chunk).into(), message, event })
        };
        let cpu_micros = usage.map_or(0, |usage| usage.cpu.as_micros() as u64);
        let mut counts = Counts { cpu_micros, ..Counts::default() };
        match (outcome, usage) {
            (Outcome::Done(_), None) => return,
            (Outcome::Done(output), Some(_)) => {
                let (events, bytes_in) = target.size();
                counts = Counts {
                    chunks: target.chunks() as u64,
                    events,
                    values: output.values,
                    errors: output.errors,
                    bytes_in,
                    bytes_out: output.lines_bytes as u64,
                    bytes_stored: output.packed_bytes() as u64,
                    ..counts
                };
                if let Some(sample) = output.error_sample.clone() {
                    let chunk = output.parts.as_ref().and_then(|parts| parts.first_failed());
                    stats.last_error = problem(chunk.unwrap_or(0), sample.message, sample.event);
                }
            }
            (Outcome::Shed(shed), _) => {
                stats.shed.add(shed.reason.name(), target.chunks() as u64);
                if shed.reason != ShedReason::Paused {
                    stats.last_shed = problem(0, format!("{}: {shed}", shed.reason.name()), None);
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

    pub fn report(&self, second: u64, now: Instant) -> SubstreamStats {
        let mut stats = self.stats.clone();
        let recent = self.seconds.iter().filter(|(at, _)| at + RECENT_SECONDS > second);
        recent.for_each(|(_, counts)| stats.recent.add(counts));
        let age = self.first_second.map_or(0, |first| second.saturating_sub(first) + 1);
        stats.recent_seconds = age.min(RECENT_SECONDS);
        let pause = self.cost.pause_left(now);
        stats.isolated = self.cost.runs_isolated(now, Duration::ZERO).into();
        stats.paused = pause.is_some().into();
        stats.pause_seconds = pause.map_or(0, |pause| pause.as_secs() + 1);
        stats
    }
}
