//! The epochs of late events that a cluster will never get, because the spool was full.
//!
//! Followers learn of the loss from the gap that replaces the seal. A range read goes by the
//! events' own epochs, so each of those epochs needs a gap too.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;

use epochring_blob::envelope;
use epochring_runtime::state_file;
use serde::{Deserialize, Serialize};

use super::read_state;

const FORMAT: u64 = 1;

/// Beyond this, the closest ranges are merged. That reports some false gaps, but hides no real one.
const RANGES_MAX: usize = 100_000;

/// Ranges of epochs, as a map from each start to its exclusive end.
#[derive(Debug, Clone, Default)]
pub(super) struct Skipped {
    epochs: BTreeMap<u64, u64>,
}

#[derive(Serialize, Deserialize)]
struct Saved {
    epochs: Vec<(u64, u64)>,
}

impl Skipped {
    pub fn add(&mut self, epoch: u64) {
        let before = self.epochs.range(..=epoch).next_back().filter(|(_, end)| **end >= epoch);
        let (start, end) = before.map_or((epoch, epoch), |(start, end)| (*start, *end));
        if end == epoch {
            let end = self.epochs.remove(&(epoch + 1)).unwrap_or(epoch + 1);
            self.epochs.insert(start, end);
        }
        if self.epochs.len() > RANGES_MAX {
            self.join_the_nearest_half();
        }
    }

    fn join_the_nearest_half(&mut self) {
        let ranges = Vec::from_iter(std::mem::take(&mut self.epochs));
        let mut distances = Vec::from_iter(ranges.windows(2).map(|pair| pair[1].0 - pair[0].1));
        let median = *distances.select_nth_unstable(ranges.len() / 2).1;
        for joined in ranges.chunk_by(|a, b| b.0 - a.1 <= median) {
            self.epochs.insert(joined[0].0, joined[joined.len() - 1].1);
        }
    }

    /// Takes out the first `count`.
    pub fn take(&mut self, count: usize) -> Vec<u64> {
        let mut taken = Vec::new();
        while taken.len() < count
            && let Some((start, end)) = self.epochs.pop_first()
        {
            let rest = end.min(start + (count - taken.len()) as u64);
            taken.extend(start..rest);
            self.epochs.extend((rest < end).then_some((rest, end)));
        }
        taken
    }

    pub fn load(path: &Path) -> io::Result<Self> {
        let saved = read_state(path, FORMAT, |error| {
            tracing::error!("{} is damaged, so its gaps are lost: {error}", path.display());
        })?;
        Ok(Self { epochs: saved.into_iter().flat_map(|Saved { epochs }| epochs).collect() })
    }

    pub fn save(&self, path: &Path) -> io::Result<()> {
        let saved = Saved { epochs: self.epochs.clone().into_iter().collect() };
        state_file::write(path, &envelope::to_json(FORMAT, &saved))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use epochring_runtime::random;

    use super::*;

    #[test]
    fn every_epoch_comes_back_once_and_beyond_the_bound_none_is_lost() {
        random::seed(1);
        for (count, span) in [(500, 600), (2 * RANGES_MAX, 2_000_000)] {
            let epochs = Vec::from_iter((0..count).map(|_| random::u64(..span)));
            let mut skipped = Skipped::default();
            epochs.iter().for_each(|epoch| skipped.add(*epoch));
            assert!(skipped.epochs.len() <= RANGES_MAX);
            let taken = [skipped.take(7), skipped.take(usize::MAX / 2)].concat();
            let added = BTreeSet::from_iter(epochs);
            assert!(added.iter().all(|epoch| taken.binary_search(epoch).is_ok()));
            assert!(count > RANGES_MAX || taken.len() == added.len());
        }
    }
}
