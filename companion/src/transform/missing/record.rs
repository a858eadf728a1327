//! The stored state of the search for missing results. No I/O.

use std::collections::BTreeMap;

use epochring_consumer_lib::Cursor;
use serde::{Deserialize, Serialize};

/// Missing results this close together share a range. With too many ranges, the nearest one grows.
const DISTANCE_SECONDS_MAX: u64 = 60;
const RANGES_MAX: usize = 64;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Record {
    #[serde(rename = "checker")]
    pub leader: String,
    /// All that was committed before it has been checked.
    pub cursor: Cursor,
    /// By substream.
    #[serde(rename = "holes")]
    pub missing: BTreeMap<String, MissingRanges>,
}

/// Epochs in which some results are missing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Range {
    pub from: u64,
    pub until: u64,
    pub results: u64,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct MissingRanges {
    /// The range being filled. Nothing is added to it, because its start advances as it is filled.
    pub filling: Option<Range>,
    waiting: Vec<Range>,
}

impl MissingRanges {
    pub fn add(&mut self, epoch: u64) {
        let distance =
            |range: &Range| range.from.saturating_sub(epoch).max(epoch.saturating_sub(range.until));
        let is_full = self.waiting.len() >= RANGES_MAX;
        let nearest = self.waiting.iter_mut().min_by_key(|range| distance(range));
        match nearest.filter(|range| is_full || distance(range) <= DISTANCE_SECONDS_MAX) {
            Some(range) => {
                (range.from, range.until) = (range.from.min(epoch), range.until.max(epoch + 1));
                range.results += 1;
            }
            None => self.waiting.push(Range { from: epoch, until: epoch + 1, results: 1 }),
        }
    }

    pub fn next(&mut self) -> Option<Range> {
        if self.filling.is_none() && !self.waiting.is_empty() {
            self.filling = Some(self.waiting.remove(0));
        }
        self.filling
    }

    /// Moves the range that is being filled to the back of the queue.
    pub fn postpone(&mut self) {
        self.waiting.extend(self.filling.take());
    }

    pub fn results(&self) -> u64 {
        self.filling.iter().chain(&self.waiting).map(|range| range.results).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scattered_epochs_are_covered_by_a_bounded_number_of_ranges() {
        let (mut missing, epochs) =
            (MissingRanges::default(), (0..1000).map(|n| n * 7919 % 1000 * 500));
        epochs.clone().for_each(|epoch| missing.add(epoch));
        assert_eq!((missing.results(), missing.waiting.len()), (1000, RANGES_MAX));
        let is_covered =
            |epoch| missing.waiting.iter().any(|it| (it.from..it.until).contains(&epoch));
        assert!(epochs.into_iter().all(is_covered));
    }
}
