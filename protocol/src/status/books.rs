//! The counts that relocators and agents both keep.
//!
//! The books say where every event is: received = stored + pending + rejected + dropped.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

/// The time constant of the moving averages: a sample this old weighs about a third of a new one.
const AVERAGING_SECONDS: f64 = 5.0;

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
    pub fn describe_dropped(&self) -> String {
        match self.dropped_datagrams {
            0 => self.dropped.to_string(),
            count => format!(
                "{}; {count} of these are datagrams, each of which may have held many events",
                self.dropped
            ),
        }
    }

    /// Counts events that have come, and are pending.
    pub fn accept(&mut self, events: u64) {
        self.received += events;
        self.pending += events;
    }

    pub fn merge(&mut self, other: &Self) {
        self.received += other.received;
        self.pending += other.pending;
        self.rejected.merge(&other.rejected);
        self.dropped.merge(&other.dropped);
        self.retagged.merge(&other.retagged);
        self.rejected_kept += other.rejected_kept;
        self.dropped_datagrams += other.dropped_datagrams;
    }

    /// Counts pending events as stored.
    pub fn store(&mut self, events: u64) {
        self.pending -= events;
        self.stored += events;
    }

    /// Counts pending events as dropped.
    pub fn lose(&mut self, events: u64, reason: &str) {
        self.pending -= events;
        self.dropped.add(reason, events);
    }

    /// Counts a piece of input that was no event.
    pub fn reject(&mut self, reason: &str) {
        self.received += 1;
        self.rejected.add(reason, 1);
    }
}

/// Moving averages over a few seconds.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Flow {
    /// Events that come a second, those that are then dropped included.
    pub input: f64,
    /// Events that are stored a second, or from an agent, that a relocator takes.
    pub output: f64,
    /// Events that wait, beyond those of the open second.
    pub queued: f64,
    /// From 0 to 1: the use of its busiest thread, or of all its cores if that is more.
    pub busy: f64,
}

impl Flow {
    /// Moves the averages toward what the last `seconds` were like.
    pub fn approach(&mut self, sample: Self, seconds: f64) {
        let toward = |average: &mut f64, sample: f64, averaging: f64| {
            *average += (sample - *average) * (1.0 - (-seconds / averaging).exp());
        };
        toward(&mut self.input, sample.input, AVERAGING_SECONDS);
        toward(&mut self.output, sample.output, AVERAGING_SECONDS);
        toward(&mut self.busy, sample.busy, AVERAGING_SECONDS);
        // A backlog that has drained should soon stop counting, however large it was.
        toward(&mut self.queued, sample.queued, 1.0);
    }
}

/// Counts by name, such as losses by their reason.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally(BTreeMap<String, u64>);

impl Tally {
    pub fn add(&mut self, name: &str, count: u64) {
        match self.0.get_mut(name) {
            Some(total) => *total += count,
            None if count > 0 => _ = self.0.insert(name.to_owned(), count),
            None => {}
        }
    }

    pub fn get(&self, name: &str) -> u64 {
        self.0.get(name).copied().unwrap_or_default()
    }

    pub fn set(&mut self, name: &str, count: u64) {
        self.0.remove(name);
        self.add(name, count);
    }

    pub fn merge(&mut self, other: &Self) {
        other.0.iter().for_each(|(name, count)| self.add(name, *count));
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, u64)> {
        self.0.iter().map(|(name, count)| (&**name, *count))
    }

    pub fn total(&self) -> u64 {
        self.0.values().sum()
    }
}

/// Reads as `0`, or as `5 (2 bad_json, 3 truncated)`.
impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts: Vec<_> = self.0.iter().map(|(name, count)| format!("{count} {name}")).collect();
        match parts.is_empty() {
            true => write!(f, "0"),
            false => write!(f, "{} ({})", self.total(), parts.join(", ")),
        }
    }
}
