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
    /// The keys that name no cell and number, each with the second of its commit.
    unnumbered: BTreeMap<String, u64>,
    /// The keys of the chunks that could not be read, likewise.
    missed: BTreeMap<String, u64>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
struct Cell {
    /// From its second commit here up to its last but one.
    settled: Option<Range<u64>>,
    loose: BTreeSet<u64>,
    /// The second of its last commit here.
    last: u64,
}

fn origin(key: &str) -> Option<(&str, u64)> {
    let mut parts = key.split(':');
    let (cell, number) = (parts.nth(2)?, parts.nth(2)?);
    Some((cell, number.parse().ok().filter(|it: &u64| *it < u64::MAX && it.to_string() == number)?))
}

impl Seen {
    /// Takes all chunks that were committed in one second, of one cell or more.
    pub fn add<'a>(&mut self, second: u64, keys: impl Iterator<Item = &'a str>) {
        let mut numbers = BTreeMap::<_, BTreeSet<_>>::new();
        for key in keys {
            match origin(key) {
                Some((cell, number)) => _ = numbers.entry(cell).or_default().insert(number),
                None => _ = self.unnumbered.insert(key.to_owned(), second),
            }
        }
        for (name, mut numbers) in numbers {
            let cell = self.cells.entry(name.to_owned()).or_default();
            if let (Some(&highest), Some(&lowest)) = (cell.loose.last(), numbers.first()) {
                let settled = cell.settled.get_or_insert(lowest..lowest);
                settled.end = settled.end.max(highest + 1);
                cell.loose.retain(|number| !settled.contains(number));
            }
            cell.loose.append(&mut numbers);
            cell.last = second;
        }
    }

    pub fn miss(&mut self, second: u64, key: &str) {
        self.missed.insert(key.to_owned(), second);
    }

    /// Lets go of what was committed before a second, which the ring no longer has.
    pub fn forget_before(&mut self, second: u64) {
        self.cells.retain(|_, cell| cell.last >= second);
        self.unnumbered.retain(|_, committed| *committed >= second);
        self.missed.retain(|_, committed| *committed >= second);
    }

    pub fn has(&self, key: &ChunkKey) -> bool {
        let is_in = |(name, number)| {
            self.cells.get(name).is_some_and(|Cell { settled, loose, .. }| {
                loose.contains(&number) || settled.as_ref().is_some_and(|it| it.contains(&number))
            })
        };
        !self.missed.contains_key(key.as_str())
            && origin(key.as_str())
                .map_or_else(|| self.unnumbered.contains_key(key.as_str()), is_in)
    }
}
