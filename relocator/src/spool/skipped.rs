//! The epochs of late events that a cluster will never get, since the spool was full.
//!
//! The gap in their seal's place tells followers. A range read goes by the events' own epochs, so
//! each of those gets a gap too.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;

use epochring_blob::envelope;
use epochring_runtime::state_file;
use serde::{Deserialize, Serialize};

const FORMAT: u64 = 1;

/// Beyond this the nearest are joined, which reports gaps where there are none, and hides none.
const RANGES_MAX: usize = 100_000;

/// From the start of each range to its end.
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
        let Some(json) = state_file::read(path)? else { return Ok(Self::default()) };
        let read = envelope::from_json(FORMAT, &json);
        match read.map(|Saved { epochs }| Self { epochs: epochs.into_iter().collect() }) {
            Err(error @ epochring_blob::FormatError::Unknown { .. }) => {
                Err(io::Error::other(format!("{}: {error}", path.display())))
            }
            read => Ok(read.unwrap_or_else(|error| {
                tracing::error!("{} is damaged, so its gaps are lost: {error}", path.display());
                Self::default()
            })),
        }
    }

    pub fn save(&self, path: &Path) -> io::Result<()> {
        let saved = Saved { epochs: self.epochs.clone().into_iter().collect() };
        state_file::write(path, &envelope::to_json(FORMAT, &saved))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn every_epoch_comes_back_once_and_beyond_the_bound_none_is_lost() {
        let mut rng = fastrand::Rng::with_seed(1);
        for (count, span) in [(500, 600), (2 * RANGES_MAX, 2_000_000)] {
            let epochs = Vec::from_iter((0..count).map(|_| rng.u64(..span)));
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
