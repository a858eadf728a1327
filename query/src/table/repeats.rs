//! Merges the equal rows of a batch, for a query that only counts them.

use epochring_blob::Values;
use epochring_blob::msgpack::NIL;
use foldhash::HashMap;

/// A chunk with more distinct rows than this would fill most of a batch alone, so its rows are not
/// looked for among those of other chunks.
const MERGED_ROWS_MAX: usize = 4096;

/// Keeps each count far below a billion, which the plan relies on.
const EVENTS_FULL: u64 = 100_000_000;

/// How many events each row of a batch stands for.
#[derive(Default)]
pub(super) struct Repeats {
    counts: Vec<u32>,
    /// The index of each row, by its values as MessagePack, back to back.
    places: HashMap<Vec<u8>, usize>,
    events: u64,
}

impl Repeats {
    /// Notes the counts of rows that are all added to the batch.
    pub fn extend(&mut self, counts: impl Iterator<Item = u32>) {
        self.counts.extend(counts.inspect(|&count| self.events += u64::from(count)));
    }

    /// Adds the counts of some rows to those of equal rows in the batch, and keeps only the others.
    pub fn merge(&mut self, fields: &[&Values], rows: &mut Vec<u32>, counts: Vec<u32>) {
        if rows.len() > MERGED_ROWS_MAX {
            return self.extend(counts.into_iter());
        }
        let (mut counts, mut joined) = (counts.into_iter(), Vec::new());
        rows.retain(|&row| {
            let count = counts.next().expect("each row has a count");
            self.events += u64::from(count);
            let value_in = |field| Values::get(field, row as usize).unwrap_or(&[NIL]);
            let key = if let [only] = fields {
                value_in(only)
            } else {
                joined.clear();
                fields.iter().for_each(|field| joined.extend_from_slice(value_in(field)));
                &joined
            };
            if let Some(&place) = self.places.get(key) {
                self.counts[place] += count;
                return false;
            }
            self.places.insert(key.to_vec(), self.counts.len());
            self.counts.push(count);
            true
        });
    }

    pub fn is_full(&self) -> bool {
        self.events >= EVENTS_FULL
    }

    pub fn into_counts(self) -> Vec<u32> {
        self.counts
    }
}
