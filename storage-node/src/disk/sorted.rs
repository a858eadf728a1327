//! A sorted table with a sparse index. A segment's key table and an index's runs are both one.
//!
//! The entries are in blocks, each in its own envelope. An entry is the length that its key shares
//! with the key before (2), the length of the rest (2), that rest, and a value. Only the bounds of
//! each block stay in memory. The file's owner stores them in a summary of its own.

use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use bytes::Bytes;
use epochring_blob::FormatError;
use epochring_blob::envelope::{Envelope, Fields};
use epochring_runtime::files::File;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// What a table holds for each key.
pub(crate) trait TableValue: Sized {
    const BLOCK: Envelope;
    fn encode(&self, out: &mut Vec<u8>);
    fn decode(fields: &mut Fields<'_>) -> Result<Self, FormatError>;
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Block {
    /// Ranges of [`SortedTable::bounds`]. No key of the block is outside these two.
    pub first: Range<u32>,
    pub last: Range<u32>,
    /// A range of the source.
    pub bytes: Range<u32>,
}

pub(crate) enum Source {
    File(PathBuf),
    /// The blocks stay in memory until they are saved, which a full disk can delay.
    Memory(Bytes),
}

pub(crate) struct SortedTable {
    pub source: Source,
    /// The keys that bound the blocks, end to end.
    pub bounds: Bytes,
    pub blocks: Vec<Block>,
}

impl SortedTable {
    /// Builds a table in memory from sorted entries, cut into blocks of which none is empty. Also
    /// returns the encoded blocks.
    pub fn build<'a, K: AsRef<[u8]> + 'a, V: TableValue + 'a>(
        groups: impl Iterator<Item = &'a [(K, V)]>,
    ) -> (Self, Bytes) {
        let (mut body, mut bounds, mut blocks) = (Vec::new(), Vec::new(), Vec::new());
        for entries in groups {
            let [first, last] =
                [0, entries.len() - 1].map(|at| append(&mut bounds, entries[at].0.as_ref()));
            let bytes = append(&mut body, &V::BLOCK.wrap(0, |out| encode_block(entries, out)));
            blocks.push(Block { first, last, bytes });
        }
        blocks.shrink_to_fit();
        let (body, bounds) = (Bytes::from(body), Bytes::copy_from_slice(&bounds));
        (Self { source: Source::Memory(body.clone()), bounds, blocks }, body)
    }

    pub fn bound(&self, range: &Range<u32>) -> &[u8] {
        &self.bounds[range.start as usize..range.end as usize]
    }

    /// Visits the entries from `start` on, until a key `is_past` the end or `visit` returns false.
    pub fn scan<V: TableValue>(
        &self,
        start: &[u8],
        is_past: impl Fn(&[u8]) -> bool,
        mut visit: impl FnMut(&[u8], V) -> bool,
    ) -> io::Result<()> {
        let skipped = self.blocks.partition_point(|block| self.bound(&block.last) < start);
        let (mut file, mut buffer) = (None, Vec::new());
        for block in self.blocks[skipped..].iter().take_while(|it| !is_past(self.bound(&it.first)))
        {
            let (offset, length) = (block.bytes.start, block.bytes.len());
            let bytes = match &self.source {
                Source::Memory(body) => &body[offset as usize..][..length],
                Source::File(path) => {
                    buffer.resize(length, 0);
                    super::open_once(&mut file, path)?.read_exact_at(&mut buffer, offset.into())?;
                    &buffer
                }
            };
            let visit = |key: &[u8], value| key < start || (!is_past(key) && visit(key, value));
            let goes_on = V::BLOCK.open(bytes).and_then(|block| decode_block(block, visit));
            if !goes_on.map_err(io::Error::other)? {
                break;
            }
        }
        Ok(())
    }
}

/// Returns where the bytes went.
pub(crate) fn append(to: &mut Vec<u8>, bytes: &[u8]) -> Range<u32> {
    to.extend_from_slice(bytes);
    (to.len() - bytes.len()) as u32..to.len() as u32
}

/// Returns the summary in its envelope, and the length of that as it is stored.
pub(crate) fn encode_summary(envelope: &Envelope, summary: &impl Serialize) -> (Vec<u8>, [u8; 4]) {
    let encoded = rmp_serde::to_vec(summary).expect("a summary is plain data");
    let encoded = envelope.wrap(encoded.len(), |out| out.extend(encoded));
    let length = (encoded.len() as u32).to_le_bytes();
    (encoded, length)
}

/// Reads a summary whose length is stored at `length_at`, and also returns that length.
/// `start_of` turns the length into the summary's offset, unless it does not fit the file.
pub(crate) fn read_summary<S: DeserializeOwned>(
    envelope: &Envelope,
    file: &File,
    length_at: u64,
    start_of: impl FnOnce(u64) -> Option<u64>,
) -> io::Result<(S, u32)> {
    let mut length = [0; 4];
    file.read_exact_at(&mut length, length_at)?;
    let length = u32::from_le_bytes(length);
    let start = start_of(length.into()).ok_or_else(|| io::Error::other(FormatError::Truncated))?;
    let mut bytes = vec![0; length as usize];
    file.read_exact_at(&mut bytes, start)?;
    let payload = envelope.open(&bytes).map_err(io::Error::other)?;
    Ok((rmp_serde::from_slice(payload).map_err(io::Error::other)?, length))
}

fn encode_block(entries: &[(impl AsRef<[u8]>, impl TableValue)], out: &mut Vec<u8>) {
    let mut previous: &[u8] = &[];
    for (key, value) in entries {
        let key = key.as_ref();
        let shared = previous.iter().zip(key).take_while(|(a, b)| a == b).count();
        out.extend((shared as u16).to_le_bytes());
        out.extend(((key.len() - shared) as u16).to_le_bytes());
        out.extend(&key[shared..]);
        value.encode(out);
        previous = key;
    }
}

/// Returns false as soon as `visit` does.
fn decode_block<V: TableValue>(
    block: &[u8],
    mut visit: impl FnMut(&[u8], V) -> bool,
) -> Result<bool, FormatError> {
    let (mut fields, mut key) = (Fields(block), Vec::new());
    while !fields.0.is_empty() {
        let (shared, rest) = (fields.u16()?, fields.u16()?);
        key.truncate(shared.into());
        key.extend(fields.bytes(rest.into())?);
        if !visit(&key, V::decode(&mut fields)?) {
            return Ok(false);
        }
    }
    Ok(true)
}
