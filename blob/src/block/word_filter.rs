//! A row group's word filter: Bloom filters of all words in its values and tags. It may say that a
//! word is there when it is not, but never the reverse.
//!
//! Numbers have a filter of their own, which gets the space that the other words leave. A counter
//! takes next to no space in its column, and would otherwise crowd out every name.

use bytes::Bytes;
use foldhash::HashSet;
use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher13;

use super::section;
use crate::Result;
use crate::query::each_text;
use crate::words::{filter_keys, fold};

/// One row group in two thousand is then read in vain.
const BITS_PER_KEY_MAX: usize = 16;
/// With fewer, a filter would pass too much to be worth its space.
const BITS_PER_KEY_MIN: usize = 3;

/// The most that the two filters add to the size of a row group's pages, in percent.
const WORDS_PERCENT_MAX: usize = 30;
const BOTH_PERCENT_MAX: usize = 35;
const BUDGET_BYTES_MIN: usize = 256;

/// A word, or one of the [sequences](filter_keys) that filters hold too.
#[derive(Debug, Clone, Copy)]
pub(crate) struct FilterKey {
    hash: u64,
    is_number: bool,
    is_ascii: bool,
}

impl FilterKey {
    pub fn of(folded: &str) -> Self {
        Self {
            hash: SipHasher13::new().hash(folded.as_bytes()),
            is_number: folded.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.'),
            is_ascii: folded.is_ascii(),
        }
    }
}

/// With no probes, it passes everything.
#[derive(Debug, Default, Serialize, Deserialize)]
struct Bloom {
    probes: u8,
    bits: Bytes,
}

impl Bloom {
    fn of(hashes: &HashSet<u64>, bytes_max: usize) -> Self {
        let keys = hashes.len().max(1);
        // A filter of a few keys would have too few bits to tell its probes apart.
        let bytes = (keys * BITS_PER_KEY_MAX / 8).max(32).min(bytes_max);
        if 8 * bytes < keys * BITS_PER_KEY_MIN {
            return Self::default();
        }
        let per_key = (8.0 * bytes as f64 / keys as f64).min(BITS_PER_KEY_MAX as f64);
        let (probes, mut bits) = ((per_key * std::f64::consts::LN_2).round() as u8, vec![0; bytes]);
        for place in hashes.iter().flat_map(|&hash| places(hash, probes, bytes)) {
            bits[place / 8] |= 1 << (place % 8);
        }
        Self { probes, bits: bits.into() }
    }

    fn may_have(&self, hash: u64) -> bool {
        let is_set =
            |place: usize| self.bits.get(place / 8).is_none_or(|byte| byte >> (place % 8) & 1 == 1);
        places(hash, self.probes, self.bits.len()).all(is_set)
    }
}

fn places(hash: u64, probes: u8, bytes: usize) -> impl Iterator<Item = usize> {
    let mixed = move |probe: u8| hash.wrapping_add(hash.rotate_left(32).wrapping_mul(probe.into()));
    (0..probes).map(move |probe| ((u128::from(mixed(probe)) * (8 * bytes as u128)) >> 64) as usize)
}

#[derive(Debug, Serialize, Deserialize)]
pub struct WordFilter {
    /// A later Unicode has more letters, and may split or fold a text in another way.
    unicode_version: u8,
    words: Bloom,
    numbers: Bloom,
}

impl WordFilter {
    /// The filter of each row group, from the range of a block that its head names.
    pub fn decode_all(section: &[u8]) -> Result<Vec<Self>> {
        section::unpack_value(section)
    }

    pub(crate) fn may_have(&self, key: &FilterKey) -> bool {
        let is_comparable = key.is_ascii || self.unicode_version == char::UNICODE_VERSION.0;
        !is_comparable || if key.is_number { &self.numbers } else { &self.words }.may_have(key.hash)
    }
}

#[derive(Default)]
pub(super) struct WordFilterWriter {
    words: HashSet<u64>,
    numbers: HashSet<u64>,
    folded: String,
}

impl WordFilterWriter {
    pub fn add_value(&mut self, value: &[u8]) -> Result<()> {
        each_text(value, |text| self.add_text(text))
    }

    pub fn add_text(&mut self, text: &str) {
        fold(text, &mut self.folded);
        filter_keys(&self.folded, |key| {
            let FilterKey { hash, is_number, .. } = FilterKey::of(&self.folded[key]);
            if is_number { &mut self.numbers } else { &mut self.words }.insert(hash);
        });
    }

    pub fn finish(self, page_bytes: usize) -> WordFilter {
        let budget = |percent: usize| BUDGET_BYTES_MIN + page_bytes * percent / 100;
        let words = Bloom::of(&self.words, budget(WORDS_PERCENT_MAX));
        let numbers = Bloom::of(&self.numbers, budget(BOTH_PERCENT_MAX) - words.bits.len());
        WordFilter { unicode_version: char::UNICODE_VERSION.0, words, numbers }
    }
}
