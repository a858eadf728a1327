//! Builds a column's dictionary: each distinct value once, and a code for each event.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

/// If nearly all of this many first values are distinct, later ones are not searched for repeats.
const PROBED_VALUES: usize = 512;

/// No MessagePack value starts with this byte, so a long value's hash never equals a short value.
const NO_MARKER: u64 = 0xc1;

#[derive(Default)]
pub(super) struct Dictionary<'a> {
    /// In the order of their first use.
    pub entries: Vec<&'a [u8]>,
    /// For each value, its place in `entries`.
    pub codes: Vec<u32>,
    /// The fingerprint and the code of each entry.
    known: HashTable<(u64, u32)>,
    hasher: RandomState,
    is_unique: bool,
}

impl<'a> Dictionary<'a> {
    /// Adds the value of `length` bytes that `bytes` start with.
    #[inline(always)]
    pub fn push(&mut self, bytes: &'a [u8], length: usize) {
        let (value, next) = (&bytes[..length], self.entries.len() as u32);
        let code = if self.is_unique { next } else { self.find_or_add(bytes, value, next) };
        if code == next {
            self.entries.push(value);
            self.is_unique |= self.entries.len() == PROBED_VALUES
                && self.codes.len() < PROBED_VALUES + PROBED_VALUES / 16;
        }
        self.codes.push(code);
    }

    #[inline(always)]
    fn find_or_add(&mut self, bytes: &[u8], value: &[u8], next: u32) -> u32 {
        // No value is a prefix of another, so a short one padded with zeros is its own fingerprint.
        let is_short = value.len() <= 8;
        let key = match bytes.first_chunk() {
            _ if !is_short => self.hasher.hash_one(value) << 8 | NO_MARKER,
            Some(word) => u64::from_le_bytes(*word) & u64::MAX >> (64 - 8 * value.len()),
            None => value.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)),
        };
        let hash = self.hasher.hash_one(key);
        let is_same = |&(other, code): &(u64, u32)| {
            other == key && (is_short || self.entries[code as usize] == value)
        };
        if let Some(&(_, code)) = self.known.find(hash, is_same) {
            return code;
        }
        self.known.insert_unique(hash, (key, next), |(key, _)| self.hasher.hash_one(key));
        next
    }

    /// The value of each event in turn.
    pub fn values(&self) -> impl Iterator<Item = &'a [u8]> {
        self.codes.iter().map(|&code| self.entries[code as usize])
    }
}
