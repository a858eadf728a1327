//! The sorted keys of a closed segment, of which only a summary stays in memory.
//!
//! Layout: blocks, the summary, and the summary's length (4). Blocks and summary each have
//! their own envelope. In a block, an entry is the length shared with the key before (2), the
//! length of the rest (2), that rest, and a location. The summary holds each block's first and
//! last key and a Bloom filter, so most lookups read no block at all.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use epochring_blob::FormatError;
use epochring_blob::envelope::{Envelope, Fields};
use epochring_protocol::placement::stable_hash;
use epochring_runtime::files;
use serde::{Deserialize, Serialize};

use super::extent::{AgeSlice, Extent, age_slices};
use super::record::{Entry, Location};
use crate::record::{Cutoff, names_in};

const BLOCK: Envelope = Envelope { name: "key block", magic: *b"ERKB", version: 1 };
const SUMMARY: Envelope = Envelope { name: "key table", magic: *b"ERKT", version: 1 };
const BLOCK_KEYS_MAX: usize = 128;

/// A lookup asks every segment, so false hits must be rare: these give about one in 1,800.
const FILTER_BYTES_PER_KEY: usize = 2;
const FILTER_PROBES: u64 = 8;

/// What [`Table::find`] takes, so that one lookup hashes its key once for all tables.
pub(super) fn key_hash(key: &[u8]) -> u64 {
    stable_hash(key)
}

#[derive(Serialize, Deserialize)]
struct Summary {
    extent: Extent,
    ages: Vec<AgeSlice>,
    /// The first and the last key of each block, end to end.
    bounds: Bytes,
    blocks: Vec<Block>,
    filter: Bytes,
}

/// Its keys are ranges of `bounds`, and its bytes a range of the file.
#[derive(Serialize, Deserialize)]
struct Block {
    first: Range<u32>,
    last: Range<u32>,
    bytes: Range<u32>,
}

enum Source {
    File(PathBuf),
    /// Until it has been saved, which a full disk can put off.
    Memory(Bytes),
}

pub(super) struct Table {
    source: Source,
    summary: Summary,
}

impl Table {
    /// Lists the newest record of each key, for a segment file of `bytes`.
    pub fn build(mut entries: Vec<Entry>, bytes: u64) -> Self {
        let rank = |at: &Location| Reverse((at.stamp.version, at.offset));
        entries.sort_unstable_by(|a, b| a.0.cmp(&b.0).then(rank(&a.1).cmp(&rank(&b.1))));
        entries.dedup_by(|later, earlier| later.0 == earlier.0);

        let mut extent = Extent { bytes, ..Extent::default() };
        let mut filter = vec![0; (entries.len() * FILTER_BYTES_PER_KEY).max(8)];
        for (key, at) in &entries {
            extent.add(*at);
            filter_bits(key_hash(key), filter.len()).for_each(|(byte, bit)| filter[byte] |= bit);
        }

        let (mut file, mut bounds, mut blocks) = (Vec::new(), Vec::new(), Vec::new());
        let append = |to: &mut Vec<u8>, bytes: &[u8]| {
            to.extend_from_slice(bytes);
            (to.len() - bytes.len()) as u32..to.len() as u32
        };
        // No block spans buckets, so listing one bucket reads nothing of a segment without it.
        let buckets = entries.chunk_by(|a, b| names_in(&a.0).0 == names_in(&b.0).0);
        for block in buckets.flat_map(|bucket| bucket.chunks(BLOCK_KEYS_MAX)) {
            let [first, last] = [0, block.len() - 1].map(|at| append(&mut bounds, &block[at].0));
            let bytes = append(&mut file, &BLOCK.wrap(0, |out| encode_block(block, out)));
            blocks.push(Block { first, last, bytes });
        }
        blocks.shrink_to_fit();

        let (ages, bounds) = (age_slices(&entries), Bytes::copy_from_slice(&bounds));
        let summary = Summary { extent, ages, bounds, blocks, filter: filter.into() };
        let encoded = rmp_serde::to_vec(&summary).expect("a summary is plain data");
        let encoded = SUMMARY.wrap(encoded.len(), |out| out.extend(encoded));
        file.extend(&encoded);
        file.extend((encoded.len() as u32).to_le_bytes());
        Self { source: Source::Memory(file.into()), summary }
    }

    /// Moves the blocks out of memory. Only one table of a folder may be saved at a time.
    pub fn save(&mut self, path: &Path) -> io::Result<()> {
        if let Source::Memory(file) = &self.source {
            path.parent().map_or(Ok(()), files::create_folder)?;
            files::replace(path, file)?;
            self.source = Source::File(path.to_owned());
        }
        Ok(())
    }

    pub fn is_saved(&self) -> bool {
        matches!(self.source, Source::File(_))
    }

    pub fn load(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        let truncated = || io::Error::other(FormatError::Truncated);
        let end = file.metadata()?.len().checked_sub(4).ok_or_else(truncated)?;
        let mut length = [0; 4];
        file.read_exact_at(&mut length, end)?;
        let length = u32::from_le_bytes(length);
        let start = end.checked_sub(length.into()).ok_or_else(truncated)?;
        let bytes = read_span(&file, start, length as usize)?;
        let payload = SUMMARY.open(&bytes).map_err(io::Error::other)?;
        let summary = rmp_serde::from_slice(payload).map_err(io::Error::other)?;
        Ok(Self { source: Source::File(path.to_owned()), summary })
    }

    pub fn extent(&self) -> Extent {
        self.summary.extent
    }

    pub fn ages(&self) -> &[AgeSlice] {
        &self.summary.ages
    }

    pub fn find(&self, key: &[u8], hash: u64) -> io::Result<Option<Location>> {
        let filter = &self.summary.filter;
        if !filter_bits(hash, filter.len()).all(|(byte, bit)| filter[byte] & bit != 0) {
            return Ok(None);
        }
        let mut found = None;
        if let Some(block) = self.blocks_from(key).first().filter(|b| self.bound(&b.first) <= key) {
            self.read_block(block, |stored, at| found = found.or((stored == key).then_some(at)))?;
        }
        Ok(found)
    }

    /// At least the first `limit` keys of a range that are not gone, if it has that many.
    pub fn list(
        &self,
        range: &Range<Vec<u8>>,
        limit: usize,
        cutoff: &Cutoff,
    ) -> io::Result<Vec<(Vec<u8>, Location)>> {
        let mut keys = Vec::new();
        for block in self.blocks_from(&range.start) {
            if keys.len() >= limit || *self.bound(&block.first) >= *range.end {
                break;
            }
            self.read_block(block, |key, at| {
                // One more than the limit tells the caller where later segments can stop.
                let is_wanted =
                    keys.len() <= limit && (&range.start[..]..&range.end[..]).contains(&key);
                if is_wanted && !cutoff.is_gone(&at.stamp) {
                    keys.push((key.to_vec(), at));
                }
            })?;
        }
        Ok(keys)
    }

    /// Every key, in order.
    pub fn entries(&self) -> io::Result<Vec<Entry>> {
        let (mut keys, mut ends) = (Vec::new(), Vec::new());
        for block in &self.summary.blocks {
            self.read_block(block, |key, at| {
                keys.extend_from_slice(key);
                ends.push((key.len(), at));
            })?;
        }
        let mut keys = Bytes::from(keys);
        Ok(ends.into_iter().map(|(length, at)| (keys.split_to(length), at)).collect())
    }

    fn bound(&self, range: &Range<u32>) -> &[u8] {
        &self.summary.bounds[range.start as usize..range.end as usize]
    }

    fn blocks_from(&self, key: &[u8]) -> &[Block] {
        let blocks = &self.summary.blocks;
        &blocks[blocks.partition_point(|block| self.bound(&block.last) < key)..]
    }

    fn read_block(&self, block: &Block, visit: impl FnMut(&[u8], Location)) -> io::Result<()> {
        let (start, length) = (block.bytes.start, block.bytes.len());
        let bytes = match &self.source {
            Source::File(path) => Cow::Owned(read_span(&File::open(path)?, start.into(), length)?),
            Source::Memory(file) => Cow::Borrowed(&file[start as usize..][..length]),
        };
        BLOCK.open(&bytes).and_then(|block| decode_block(block, visit)).map_err(io::Error::other)
    }
}

fn filter_bits(hash: u64, filter_bytes: usize) -> impl Iterator<Item = (usize, u8)> {
    (0..FILTER_PROBES).map(move |probe| {
        let mixed = hash.wrapping_add(probe.wrapping_mul(hash.rotate_left(32) | 1));
        let bit = ((u128::from(mixed) * (filter_bytes as u128 * 8)) >> 64) as usize;
        (bit / 8, 1 << (bit % 8))
    })
}

fn read_span(file: &File, start: u64, length: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length];
    file.read_exact_at(&mut bytes, start)?;
    Ok(bytes)
}

fn encode_block(entries: &[Entry], out: &mut Vec<u8>) {
    let mut previous: &[u8] = &[];
    for (key, at) in entries {
        write_key(previous, key, out);
        at.encode(out);
        previous = key;
    }
}

fn decode_block(block: &[u8], mut visit: impl FnMut(&[u8], Location)) -> Result<(), FormatError> {
    let (mut fields, mut key) = (Fields(block), Vec::new());
    while !fields.0.is_empty() {
        read_key(&mut fields, &mut key)?;
        visit(&key, Location::decode(&mut fields)?);
    }
    Ok(())
}

/// Writes a key less what it shares with the one before.
pub(crate) fn write_key(previous: &[u8], key: &[u8], out: &mut Vec<u8>) {
    let shared = previous.iter().zip(key).take_while(|(a, b)| a == b).count();
    out.extend((shared as u16).to_le_bytes());
    out.extend(((key.len() - shared) as u16).to_le_bytes());
    out.extend(&key[shared..]);
}

/// Turns a key into the one after it.
#[inline]
pub(crate) fn read_key(fields: &mut Fields<'_>, key: &mut Vec<u8>) -> Result<(), FormatError> {
    let (shared, rest) = (fields.u16()?, fields.u16()?);
    key.truncate(shared.into());
    key.extend(fields.bytes(rest.into())?);
    Ok(())
}
