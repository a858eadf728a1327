//! The sorted keys of a closed segment, of which only a summary stays in memory.
//!
//! Layout: blocks, the summary, and the summary's length (4). Blocks and summary each have
//! their own envelope. In a block, an entry is the length shared with the key before (2), the
//! length of the rest (2), that rest, and a location. The summary holds each block's first and
//! last key and a Bloom filter, so most lookups read no block at all.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use bytes::Bytes;
use epochring_blob::FormatError;
use epochring_blob::envelope::{Envelope, Fields};
use epochring_service::files;
use serde::{Deserialize, Serialize};

use super::record::Location;
use crate::placement::stable_hash;

const BLOCK: Envelope = Envelope { name: "key block", magic: *b"ERKB", version: 1 };
const SUMMARY: Envelope = Envelope { name: "key table", magic: *b"ERKT", version: 1 };
const BLOCK_KEYS_MAX: usize = 128;

/// A lookup asks every segment, so false hits must be rare: these give about one in 1,800.
const FILTER_BYTES_PER_KEY: usize = 2;
const FILTER_PROBES: u64 = 8;

type Entry = (Vec<u8>, Location);

/// What [`Table::find`] takes, so that one lookup hashes its key once for all tables.
pub(super) fn key_hash(key: &[u8]) -> u64 {
    stable_hash(key)
}

#[derive(Serialize, Deserialize)]
struct Summary {
    keys: u64,
    blocks: Vec<Block>,
    filter: Bytes,
}

#[derive(Serialize, Deserialize)]
struct Block {
    first: Bytes,
    last: Bytes,
    span: Range<u64>,
}

pub(super) struct Table {
    path: PathBuf,
    summary: Summary,
}

impl Table {
    /// Writes entries that are in the order of their keys.
    pub fn write(path: PathBuf, entries: impl IntoIterator<Item = Entry>) -> io::Result<Self> {
        let entries = Vec::from_iter(entries);
        let mut filter = vec![0; (entries.len() * FILTER_BYTES_PER_KEY).max(8)];
        for (key, _) in &entries {
            filter_bits(key_hash(key), filter.len()).for_each(|(byte, bit)| filter[byte] |= bit);
        }

        let (mut file, mut blocks) = (Vec::new(), Vec::new());
        // No block spans buckets, so listing one bucket reads nothing of a segment without it.
        let buckets = entries.chunk_by(|a, b| bucket_of(&a.0) == bucket_of(&b.0));
        for block in buckets.flat_map(|bucket| bucket.chunks(BLOCK_KEYS_MAX)) {
            let start = file.len() as u64;
            file.extend(BLOCK.wrap(0, |out| encode_block(block, out)));
            let [first, last] = [0, block.len() - 1].map(|at| block[at].0.clone().into());
            blocks.push(Block { first, last, span: start..file.len() as u64 });
        }

        let summary = Summary { keys: entries.len() as u64, blocks, filter: filter.into() };
        let encoded = rmp_serde::to_vec(&summary).map_err(io::Error::other)?;
        let encoded = SUMMARY.wrap(encoded.len(), |out| out.extend(encoded));
        file.extend(&encoded);
        file.extend((encoded.len() as u32).to_le_bytes());
        path.parent().map_or(Ok(()), files::create_folder)?;
        files::replace(&path, &file)?;
        Ok(Self { path, summary })
    }

    pub fn load(path: PathBuf) -> io::Result<Self> {
        let file = File::open(&path)?;
        let truncated = || io::Error::other(FormatError::Truncated);
        let end = file.metadata()?.len().checked_sub(4).ok_or_else(truncated)?;
        let mut length = [0; 4];
        file.read_exact_at(&mut length, end)?;
        let start = end.checked_sub(u32::from_le_bytes(length).into()).ok_or_else(truncated)?;
        let bytes = read_span(&file, &(start..end))?;
        let payload = SUMMARY.open(&bytes).map_err(io::Error::other)?;
        Ok(Self { path, summary: rmp_serde::from_slice(payload).map_err(io::Error::other)? })
    }

    pub fn keys(&self) -> u64 {
        self.summary.keys
    }

    pub fn find(&self, key: &[u8], hash: u64) -> io::Result<Option<Location>> {
        let filter = &self.summary.filter;
        if !filter_bits(hash, filter.len()).all(|(byte, bit)| filter[byte] & bit != 0) {
            return Ok(None);
        }
        let mut found = None;
        if let Some(block) = self.blocks_from(key).first().filter(|block| *block.first <= *key) {
            self.read_block(block, |stored, at| found = found.or((stored == key).then_some(at)))?;
        }
        Ok(found)
    }

    /// At least the first `limit` keys of a range, if it has that many.
    pub fn list(&self, range: &Range<Vec<u8>>, limit: usize) -> io::Result<Vec<Vec<u8>>> {
        let mut keys = Vec::new();
        for block in self.blocks_from(&range.start) {
            if keys.len() >= limit || *block.first >= *range.end {
                break;
            }
            self.read_block(block, |key, _| {
                if (&range.start[..]..&range.end[..]).contains(&key) {
                    keys.push(key.to_vec());
                }
            })?;
        }
        Ok(keys)
    }

    fn blocks_from(&self, key: &[u8]) -> &[Block] {
        let blocks = &self.summary.blocks;
        &blocks[blocks.partition_point(|block| *block.last < *key)..]
    }

    fn read_block(&self, block: &Block, visit: impl FnMut(&[u8], Location)) -> io::Result<()> {
        let bytes = read_span(&File::open(&self.path)?, &block.span)?;
        BLOCK.open(&bytes).and_then(|block| decode_block(block, visit)).map_err(io::Error::other)
    }
}

fn bucket_of(key: &[u8]) -> Option<&[u8]> {
    key.split(|&byte| byte == 0).next()
}

fn filter_bits(hash: u64, filter_bytes: usize) -> impl Iterator<Item = (usize, u8)> {
    (0..FILTER_PROBES).map(move |probe| {
        let mixed = hash.wrapping_add(probe.wrapping_mul(hash.rotate_left(32) | 1));
        let bit = mixed % (filter_bytes as u64 * 8);
        ((bit / 8) as usize, 1 << (bit % 8))
    })
}

fn read_span(file: &File, span: &Range<u64>) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; (span.end - span.start) as usize];
    file.read_exact_at(&mut bytes, span.start)?;
    Ok(bytes)
}

fn encode_block(entries: &[Entry], out: &mut Vec<u8>) {
    let mut previous: &[u8] = &[];
    for (key, at) in entries {
        let shared = previous.iter().zip(key).take_while(|(a, b)| a == b).count();
        out.extend((shared as u16).to_le_bytes());
        out.extend(((key.len() - shared) as u16).to_le_bytes());
        out.extend(&key[shared..]);
        out.extend(at.encode());
        previous = key;
    }
}

fn decode_block(block: &[u8], mut visit: impl FnMut(&[u8], Location)) -> Result<(), FormatError> {
    let (mut fields, mut key) = (Fields(block), Vec::new());
    while !fields.0.is_empty() {
        let (shared, rest) = (fields.u16()?, fields.u16()?);
        key.truncate(shared.into());
        key.extend(fields.bytes(rest.into())?);
        visit(&key, Location::decode(&mut fields)?);
    }
    Ok(())
}
