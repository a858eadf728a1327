//! Records compactly which chunks are archived, so that a query does not count them twice.
//!
//! A cell (one run of a relocator) numbers its chunks in order. A chunk may be committed up to one
//! second after a chunk with a higher number. So most numbers form ranges, and only those at either
//! end of a range are listed one by one.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use epochring_blob::ChunkKey;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Seen {
    cells: BTreeMap<String, Cell>,
    /// Keys that have no cell and number, each with the second in which it was read.
    unnumbered: BTreeMap<String, u64>,
    /// The same for the keys of chunks that could not be read.
    missed: BTreeMap<String, u64>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
struct Cell {
    /// For each unbroken run of commits, the numbers from its second commit to its last but one.
    settled: Vec<Range<u64>>,
    /// How many commits the current run has, counted up to two.
    commits: u8,
    loose: BTreeSet<u64>,
    /// When the cell's last commit was read, which is after it was stored.
    last: u64,
}

fn origin(key: &str) -> Option<(&str, u64)> {
    let mut parts = key.split(':');
    let (cell, number) = (parts.nth(2)?, parts.nth(2)?);
    Some((cell, number.parse().ok().filter(|it: &u64| *it < u64::MAX && it.to_string() == number)?))
}

impl Seen {
    /// Adds all chunks that were committed in one second, by one cell or more.
    pub fn add<'a>(&mut self, now: u64, keys: impl Iterator<Item = &'a str>) {
        let mut numbers = BTreeMap::<_, BTreeSet<_>>::new();
        for key in keys {
            match origin(key) {
                Some((cell, number)) => _ = numbers.entry(cell).or_default().insert(number),
                None => _ = self.unnumbered.insert(key.to_owned(), now),
            }
        }
        for (name, mut numbers) in numbers {
            let cell = self.cells.entry(name.to_owned()).or_default();
            if cell.commits == 1 {
                cell.settled.extend(numbers.first().map(|&lowest| lowest..lowest));
            } else if cell.commits == 2
                && let (Some(settled), Some(highest)) = (cell.settled.last_mut(), cell.loose.last())
            {
                settled.end = settled.end.max(highest + 1);
                cell.loose.retain(|number| !settled.contains(number));
            }
            cell.loose.append(&mut numbers);
            (cell.commits, cell.last) = ((cell.commits + 1).min(2), now);
        }
    }

    /// Records a gap. Unless its key is a chunk's, any cell may have numbers missing here.
    pub fn miss(&mut self, now: u64, key: &str) {
        match key.parse::<ChunkKey>() {
            Ok(_) => _ = self.missed.insert(key.to_owned(), now),
            Err(_) => self.cells.values_mut().for_each(|cell| cell.commits = 0),
        }
    }

    /// Forgets the chunks that were read before `second`, which have expired from the cluster.
    pub fn forget_before(&mut self, second: u64) {
        self.cells.retain(|_, cell| cell.last >= second);
        self.unnumbered.retain(|_, read| *read >= second);
        self.missed.retain(|_, read| *read >= second);
    }

    pub fn has(&self, key: &ChunkKey) -> bool {
        let is_in = |(name, number)| {
            self.cells.get(name).is_some_and(|Cell { settled, loose, .. }| {
                loose.contains(&number) || settled.iter().any(|it| it.contains(&number))
            })
        };
        !self.missed.contains_key(key.as_str())
            && origin(key.as_str())
                .map_or_else(|| self.unnumbered.contains_key(key.as_str()), is_in)
    }
}
