//! Which of the ring's chunks the archiver has come past, in a few numbers for each cell.
//!
//! A cell numbers its chunks as it makes them. One that fills up early may be committed a second
//! after one with a higher number, and no later. So only the numbers at either end are listed.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use epochring_blob::ChunkKey;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Seen {
    cells: BTreeMap<String, Cell>,
    /// The keys that name no cell and number, each with the second in which it was read.
    unnumbered: BTreeMap<String, u64>,
    /// The keys of the chunks that could not be read, likewise.
    missed: BTreeMap<String, u64>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
struct Cell {
    /// Each from the second commit of a stretch without gaps, up to its last but one.
    settled: Vec<Range<u64>>,
    /// How many commits the present stretch has, up to two.
    commits: u8,
    loose: BTreeSet<u64>,
    /// The second in which its last commit was read, which is after that was stored.
    last: u64,
}

fn origin(key: &str) -> Option<(&str, u64)> {
    let mut parts = key.split(':');
    let (cell, number) = (parts.nth(2)?, parts.nth(2)?);
    Some((cell, number.parse().ok().filter(|it: &u64| *it < u64::MAX && it.to_string() == number)?))
}

impl Seen {
    /// Takes all chunks that were committed in one second, of one cell or more.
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

    /// Takes the key of a gap. Unless that is a chunk's, any cell may have numbers missing here.
    pub fn miss(&mut self, now: u64, key: &str) {
        match key.parse::<ChunkKey>() {
            Ok(_) => _ = self.missed.insert(key.to_owned(), now),
            Err(_) => self.cells.values_mut().for_each(|cell| cell.commits = 0),
        }
    }

    /// Lets go of what was read before a second, which the ring no longer has.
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
