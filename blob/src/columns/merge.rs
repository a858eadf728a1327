//! Joins what several chunks have at one path into one column, with one dictionary.

use std::hash::BuildHasher;
use std::io;

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

use super::dictionary::Dictionary;
use super::encode::encode_single;
use crate::msgpack::NIL;
use crate::{CHUNK_UNPACKED_BYTES_MAX, Compressor, Values};

/// Limits the dictionary, since a reader decompresses all of it even for a single row.
const ENTRIES_BYTES_MAX: usize = 2 << 20;

/// Limits the values with their repeats, as they are stored when dictionary codes do not pay.
pub(crate) const MERGED_BYTES_MAX: usize = 2 * CHUNK_UNPACKED_BYTES_MAX;

const UNSEEN: u32 = u32::MAX;

/// Has a value for every event, which is nil where the event lacks the path.
#[derive(Default)]
pub(crate) struct MergedColumn {
    /// The entries back to back, in the order of their first use.
    bytes: Vec<u8>,
    spans: Vec<(u32, u32)>,
    known: HashTable<u32>,
    hasher: RandomState,
    codes: Vec<u32>,
    values_bytes: usize,
}

impl MergedColumn {
    /// Returns false once the column is too large, and must then be dropped.
    pub fn add(&mut self, values: &Values) -> bool {
        let mut merged_codes = vec![(UNSEEN, 0); values.codes_end()];
        self.codes.reserve(values.events());
        for &code in values.codes() {
            let merged = &mut merged_codes[code as usize];
            if merged.0 == UNSEEN {
                let value = values.coded(code as usize).unwrap_or(&[NIL]);
                *merged = (self.code_of(value), value.len() as u32);
            }
            self.codes.push(merged.0);
            self.values_bytes += merged.1 as usize;
        }
        self.bytes.len() <= ENTRIES_BYTES_MAX && self.values_bytes <= MERGED_BYTES_MAX
    }

    #[inline]
    fn code_of(&mut self, value: &[u8]) -> u32 {
        let Self { bytes, spans, known, hasher, .. } = self;
        let entry = |code: &u32| slice(bytes, spans[*code as usize]);
        let rehash = |code: &u32| hasher.hash_one(entry(code));
        match known.entry(hasher.hash_one(value), |code| entry(code) == value, rehash) {
            Entry::Occupied(found) => *found.get(),
            Entry::Vacant(free) => {
                let code = *free.insert(spans.len() as u32).get();
                spans.push((bytes.len() as u32, (bytes.len() + value.len()) as u32));
                bytes.extend_from_slice(value);
                code
            }
        }
    }

    /// Encodes a body that has only this column.
    pub fn encode(self, compressor: &mut Compressor) -> io::Result<Option<Vec<u8>>> {
        let entries = self.spans.iter().map(|&span| slice(&self.bytes, span)).collect();
        encode_single(&Dictionary::of(entries, self.codes), compressor)
    }
}

#[inline]
fn slice(bytes: &[u8], (start, end): (u32, u32)) -> &[u8] {
    &bytes[start as usize..end as usize]
}
