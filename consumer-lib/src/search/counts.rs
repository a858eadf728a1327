//! Counts the hits of a search: in all, over time, or by the value of a field.

use std::collections::{BTreeMap, HashMap};

use bytes::Bytes;
use epochring_blob::EPOCH_END;
use epochring_runtime::task::block_in_place;
use epochring_store::search::{Matches, Wanted};

use super::Search;
use super::walk::Walk;
use crate::{Error, Gap};

/// Each divides the next, so that counts can move on to a longer slot.
const SLOT_SECONDS: [u64; 16] = [
    1,
    5,
    10,
    30,
    60,
    300,
    600,
    1800,
    3600,
    10_800,
    21_600,
    43_200,
    86_400,
    7 * 86_400,
    28 * 86_400,
    364 * 86_400,
];
const SLOTS_USUAL_MAX: u64 = 200;
const SLOTS_MAX: usize = 100_000;

/// Past this, the rarer half of the values is dropped.
const VALUES_BYTES_MAX: usize = 64 << 20;
const VALUE_OVERHEAD_BYTES: usize = 64;

const GAPS_MAX: usize = 1000;

/// The number of hits.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Counts {
    /// It is exact unless there are gaps.
    pub hits: u64,
    /// The first thousand parts of the range that could not be read, and are not counted.
    pub gaps: Vec<Gap>,
}

/// The number of hits over time.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Histogram {
    /// Of all slots together.
    pub total: Counts,
    /// The length of a slot in seconds. Slots start at its multiples.
    pub every: u64,
    /// The first second and the count of each slot that has hits, in order.
    pub slots: Vec<(u64, u64)>,
}

/// The most frequent values of a field among the hits.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Top {
    /// Of all hits, with the field or without.
    pub total: Counts,
    /// Each value as JSON, with the number of hits that have it. The most frequent comes first.
    pub values: Vec<(String, u64)>,
    /// How much a count may be too low. It is zero unless the field has too many values to hold.
    pub error_max: u64,
}

impl Counts {
    async fn add_round(
        &mut self,
        walk: &mut Walk,
        wanted: Wanted,
    ) -> Result<Option<Vec<Matches>>, Error> {
        let Some(round) = walk.next(&wanted).await? else { return Ok(None) };
        self.hits += round.tallies.iter().map(|it| it.count).sum::<u64>();
        self.gaps.extend(round.gaps);
        // Old chunks expire by the thousand, and must not crowd out a loss.
        self.gaps.sort_by_key(Gap::is_expired);
        self.gaps.truncate(GAPS_MAX);
        Ok(Some(round.tallies))
    }
}

impl Search {
    fn walk_all(self) -> Walk {
        Walk::new(Self { start: None, ..self })
    }

    /// Counts the hits of the range.
    pub async fn count(self) -> Result<Counts, Error> {
        Ok(self.histogram(Some(EPOCH_END)).await?.total)
    }

    /// Counts them in slots of so many seconds, or else of a length that gives up to 200 slots.
    pub async fn histogram(self, every: Option<u64>) -> Result<Histogram, Error> {
        let (mut walk, mut total, mut slots) =
            (self.walk_all(), Counts::default(), BTreeMap::<u64, u64>::new());
        let mut length = every.unwrap_or(1).max(1);
        while let Some(tallies) = total.add_round(&mut walk, Wanted::Counts(length)).await? {
            let mut found = Vec::from_iter(tallies.into_iter().flat_map(|it| it.slots));
            let starts = || found.iter().map(|it| it.0).chain(slots.keys().copied());
            let span = starts().max().zip(starts().min()).map_or(0, |(last, first)| last - first);
            let fitting = SLOT_SECONDS
                .into_iter()
                .find(|&it| span / it < SLOTS_USUAL_MAX)
                .unwrap_or(EPOCH_END);
            if every.is_none() && fitting > length {
                length = fitting;
                found.extend(std::mem::take(&mut slots));
            }
            found.into_iter().for_each(|(start, count)| {
                *slots.entry(start - start % length).or_default() += count
            });
            if slots.len() > SLOTS_MAX {
                return Err(Error::Limit(format!(
                    "over {SLOTS_MAX} slots have hits; ask for longer ones"
                )));
            }
        }
        Ok(Histogram { total, every: length, slots: slots.into_iter().collect() })
    }

    /// The most frequent values that a field has among the hits. The items of an array count one by
    /// one, and `type`, `subtype` and `dc` are the tags.
    pub async fn top(self, field: &str, count: usize) -> Result<Top, Error> {
        let (mut walk, mut total) = (self.walk_all(), Counts::default());
        let mut values = Values::default();
        while let Some(tallies) = total.add_round(&mut walk, Wanted::Values(field.into())).await? {
            block_in_place(|| {
                tallies.into_iter().flat_map(|it| it.values).for_each(|it| values.add(it))
            });
        }
        let most = block_in_place(|| values.most_frequent(count));
        let text =
            |(json, count): (Bytes, u64)| (String::from_utf8_lossy(&json).into_owned(), count);
        Ok(Top { total, values: most.into_iter().map(text).collect(), error_max: values.error_max })
    }
}

#[derive(Default)]
struct Values {
    counts: HashMap<Bytes, u64>,
    bytes: usize,
    error_max: u64,
}

impl Values {
    fn add(&mut self, (json, count): (Bytes, u64)) {
        let bytes = json.len() + VALUE_OVERHEAD_BYTES;
        *self.counts.entry(json).or_insert_with(|| (self.bytes += bytes, 0).1) += count;
        if self.bytes > VALUES_BYTES_MAX {
            let kept = self.most_frequent(self.counts.len() / 2);
            // A value that is dropped and comes again has lost at most this.
            self.error_max += kept.last().map_or(count, |(_, least)| *least);
            self.bytes = kept.iter().map(|(json, _)| json.len() + VALUE_OVERHEAD_BYTES).sum();
            self.counts = kept.into_iter().collect();
        }
    }

    /// Takes all out. Equally frequent ones are in the order of their JSON.
    fn most_frequent(&mut self, count: usize) -> Vec<(Bytes, u64)> {
        let mut all = Vec::from_iter(self.counts.drain());
        let order = |a: &(Bytes, u64), b: &(Bytes, u64)| b.1.cmp(&a.1).then_with(|| a.0.cmp(&b.0));
        if count < all.len() {
            all.select_nth_unstable_by(count, order);
            all.truncate(count);
        }
        all.sort_unstable_by(order);
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn too_many_values_keep_the_frequent_ones_and_bound_their_error() {
        let (mut values, padding) = (Values::default(), "x".repeat(4000));
        for number in 0..50_000 {
            values.add((format!("{number}{padding}").into(), 1));
            values.add((format!("often{}", number % 2).into(), 1));
            assert!(values.bytes <= VALUES_BYTES_MAX);
        }
        assert!((1..10).contains(&values.error_max));
        assert_eq!(values.most_frequent(2), [("often0".into(), 25_000), ("often1".into(), 25_000)]);
    }
}
