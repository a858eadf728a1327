//! What the store holds of the search for missing results. No I/O.

use std::collections::BTreeMap;

use epochring_consumer_lib::Cursor;
use serde::{Deserialize, Serialize};

/// Holes that are nearer than this share a range, and so does any beyond the most ranges.
const DISTANCE_SECONDS_MAX: u64 = 60;
const RANGES_MAX: usize = 64;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Record {
    /// The companion that does the work.
    pub checker: String,
    /// All that was committed before it has been checked.
    pub cursor: Cursor,
    /// By substream.
    pub holes: BTreeMap<String, Holes>,
}

/// Epochs in which some results are missing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Range {
    pub from: u64,
    pub until: u64,
    pub results: u64,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Holes {
    /// It takes in no new holes, since its start moves on as it is filled.
    pub filling: Option<Range>,
    waiting: Vec<Range>,
}

impl Holes {
    pub fn add(&mut self, epoch: u64) {
        let distance =
            |range: &Range| range.from.saturating_sub(epoch).max(epoch.saturating_sub(range.until));
        let is_full = self.waiting.len() >= RANGES_MAX;
        let nearest = self.waiting.iter_mut().min_by_key(|range| distance(range));
        match nearest.filter(|range| is_full || distance(range) <= DISTANCE_SECONDS_MAX) {
            Some(Range { from, until, results }) => {
                (*from, *until, *results) =
                    (epoch.min(*from), (epoch + 1).max(*until), *results + 1);
            }
            None => self.waiting.push(Range { from: epoch, until: epoch + 1, results: 1 }),
        }
    }

    /// The range to fill now.
    pub fn next(&mut self) -> Option<Range> {
        if self.filling.is_none() && !self.waiting.is_empty() {
            self.filling = Some(self.waiting.remove(0));
        }
        self.filling
    }

    /// Lets the other ranges go before the one that is being filled.
    pub fn put_off(&mut self) {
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
    fn scattered_holes_are_all_covered_by_a_bounded_number_of_ranges() {
        let (mut holes, epochs) = (Holes::default(), (0..1000).map(|n| n * 7919 % 1000 * 500));
        epochs.clone().for_each(|epoch| holes.add(epoch));
        assert_eq!((holes.results(), holes.waiting.len()), (1000, RANGES_MAX));
        let is_covered =
            |epoch| holes.waiting.iter().any(|it| (it.from..it.until).contains(&epoch));
        assert!(epochs.into_iter().all(is_covered));
    }
}
