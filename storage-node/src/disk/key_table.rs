//! The sorted keys of a closed segment, of which only a summary stays in memory.
//!
//! Layout: the blocks of a [`SortedTable`], the summary, and the summary's length (4). The summary
//! holds each block's first and last key and a Bloom filter, so most lookups read no block at all.

use std::cmp::Reverse;
use std::io;
use std::path::Path;

use bytes::Bytes;
use epochring_blob::envelope::Envelope;
use epochring_protocol::placement::stable_hash;
use epochring_runtime::files::{self, File};

use super::entry::{AgeSlice, Entry, Extent, Listing, Location, age_slices};
use super::sorted::{SortedTable, Source, encode_summary, read_summary};
use crate::record::{Cutoff, RecordRange, names_in};

const SUMMARY: Envelope = Envelope { name: "key table", magic: *b"ERKT", version: 1 };
const BLOCK_KEYS_MAX: usize = 128;

/// A lookup asks every segment, so false hits must be rare: these give about one in 1,800.
const FILTER_BYTES_PER_KEY: usize = 2;
const FILTER_PROBES: u64 = 8;

pub(super) struct KeyTable {
    pub extent: Extent,
    pub ages: Vec<AgeSlice>,
    keys: SortedTable,
    filter: Bytes,
}

impl KeyTable {
    /// Lists the newest record of each key, for a segment file of `bytes`.
    pub fn build(mut entries: Vec<Entry>, bytes: u64) -> Self {
        let rank = |at: &Location| Reverse((at.stamp.version, at.offset));
        entries.sort_unstable_by(|a, b| a.0.cmp(&b.0).then(rank(&a.1).cmp(&rank(&b.1))));
        entries.dedup_by(|later, earlier| later.0 == earlier.0);

        let mut extent = Extent { bytes, ..Extent::default() };
        let mut filter = vec![0; (entries.len() * FILTER_BYTES_PER_KEY).max(8)];
        for (key, at) in &entries {
            extent.add(*at);
            filter_bits(stable_hash(key), filter.len()).for_each(|(byte, bit)| filter[byte] |= bit);
        }

        // No block spans buckets, so listing one bucket reads nothing of a segment without it.
        let buckets = entries.chunk_by(|a, b| names_in(&a.0).0 == names_in(&b.0).0);
        let (mut keys, body) =
            SortedTable::build(buckets.flat_map(|bucket| bucket.chunks(BLOCK_KEYS_MAX)));
        let (ages, filter) = (age_slices(&entries), Bytes::from(filter));
        let (summary, length) =
            encode_summary(&SUMMARY, &(extent, &ages, &keys.bounds, &keys.blocks, &filter));
        keys.source = Source::Memory([&body[..], &summary, &length].concat().into());
        Self { extent, ages, keys, filter }
    }

    /// Moves the blocks out of memory.
    pub fn save(&mut self, path: &Path) -> io::Result<()> {
        if let Source::Memory(file) = &self.keys.source {
            path.parent().map_or(Ok(()), files::create_folder)?;
            files::replace(path, file)?;
            self.keys.source = Source::File(path.to_owned());
        }
        Ok(())
    }

    pub fn is_saved(&self) -> bool {
        matches!(self.keys.source, Source::File(_))
    }

    pub fn load(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        let end = file.metadata()?.len().saturating_sub(4);
        let ((extent, ages, bounds, blocks, filter), _) =
            read_summary(&SUMMARY, &file, end, |length| end.checked_sub(length))?;
        let keys = SortedTable { source: Source::File(path.to_owned()), bounds, blocks };
        Ok(Self { extent, ages, keys, filter })
    }

    /// `hash` is the key's `stable_hash`, which one lookup computes once for all tables.
    pub fn find(&self, key: &[u8], hash: u64) -> io::Result<Option<Location>> {
        let mut found = None;
        if filter_bits(hash, self.filter.len()).all(|(byte, bit)| self.filter[byte] & bit != 0) {
            let take = |_: &[u8], at| {
                found = Some(at);
                false
            };
            self.keys.scan(key, |stored| stored > key, take)?;
        }
        Ok(found)
    }

    /// At least the first `limit` keys of a range that are not gone, if it has that many.
    pub fn list(&self, range: &RecordRange, limit: usize, cutoff: &Cutoff) -> io::Result<Listing> {
        let mut keys = Vec::new();
        let take = |key: &[u8], at: Location| {
            // One more than the limit tells the caller where later segments can stop.
            let is_last = keys.len() >= limit;
            if !cutoff.is_gone(&at.stamp) {
                keys.push((key.to_vec(), at));
            }
            !is_last
        };
        self.keys.scan(&range.start, |key| *key >= *range.end, take)?;
        Ok(keys)
    }

    /// Every key, in order.
    pub fn entries(&self) -> io::Result<Vec<Entry>> {
        let (mut keys, mut ends) = (Vec::new(), Vec::new());
        let take = |key: &[u8], at| {
            keys.extend_from_slice(key);
            ends.push((key.len(), at));
            true
        };
        self.keys.scan(&[], |_| false, take)?;
        let mut keys = Bytes::from(keys);
        Ok(ends.into_iter().map(|(length, at)| (keys.split_to(length), at)).collect())
    }
}

fn filter_bits(hash: u64, filter_bytes: usize) -> impl Iterator<Item = (usize, u8)> {
    (0..FILTER_PROBES).map(move |probe| {
        let mixed = hash.wrapping_add(probe.wrapping_mul(hash.rotate_left(32) | 1));
        let bit = ((u128::from(mixed) * (filter_bytes as u128 * 8)) >> 64) as usize;
        (bit / 8, 1 << (bit % 8))
    })
}
