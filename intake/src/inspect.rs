//! Walks a MessagePack event once, to check its depth, find its tags and notice repeated keys.
//!
//! Repeats are removed at intake so that all readers agree. The last value wins and takes the first
//! one's place, as in jq and Python. Two keys are equal if their JSON forms are.

use std::collections::HashMap;

use epochring_blob::msgpack::{self, Reader, Token};
use epochring_blob::{FormatError, json_form};

use crate::{Reason, TagFields, TagValues};

/// Up to this many keys, a small Bloom filter beats sorting.
const FILTERED_KEYS_MAX: usize = 64;

#[derive(Debug)]
pub(crate) struct Inspector {
    tag_fields: TagFields,
    depth_max: usize,
    /// The fingerprints of the keys of every map that the walk is inside.
    keys: Vec<u64>,
    /// After a walk: always true if a key repeats, and seldom true otherwise.
    pub may_repeat_keys: bool,
}

impl Inspector {
    pub fn new(tag_fields: TagFields, depth_max: usize) -> Self {
        Self { tag_fields, depth_max, keys: Vec::new(), may_repeat_keys: false }
    }

    pub fn inspect<'a>(&mut self, event: &'a [u8]) -> Result<TagValues<'a>, Reason> {
        self.keys.clear();
        self.may_repeat_keys = false;
        let mut reader = Reader::new(event);
        let Token::Map(pairs) = token(&mut reader)? else { return Err(Reason::NotAMap) };
        let mut tags = TagValues::default();
        self.map(&mut reader, pairs, 1, Some(&mut tags))?;
        Ok(tags)
    }

    fn map<'a>(
        &mut self,
        reader: &mut Reader<'a>,
        pairs: u32,
        depth: usize,
        mut tags: Option<&mut TagValues<'a>>,
    ) -> Result<(), Reason> {
        let first_key = self.keys.len();
        for _ in 0..pairs {
            let key = match token(reader)? {
                Token::Str(text) | Token::Bin(text) => Some(text),
                other => {
                    // Keys that are not text are rare, so `without_repeats` compares them.
                    self.may_repeat_keys = true;
                    self.descend(reader, other, depth)?;
                    None
                }
            };
            let value = token(reader)?;
            if let Some(key) = key {
                self.keys.push(fingerprint(key));
                if let Some(tags) = &mut tags {
                    tags.offer(&self.tag_fields, key, value);
                }
            }
            if matches!(value, Token::Array(_) | Token::Map(_)) {
                self.descend(reader, value, depth)?;
            }
        }
        self.may_repeat_keys |= has_repeat(&mut self.keys[first_key..]);
        self.keys.truncate(first_key);
        Ok(())
    }

    /// Walks the contents of `head`, which is an item of a container at `depth`.
    fn descend(
        &mut self,
        reader: &mut Reader<'_>,
        head: Token<'_>,
        depth: usize,
    ) -> Result<(), Reason> {
        match head {
            Token::Array(_) | Token::Map(_) if depth >= self.depth_max => Err(Reason::TooDeep),
            Token::Map(pairs) => self.map(reader, pairs, depth + 1, None),
            Token::Array(items) => (0..items).try_for_each(|_| {
                let item = token(reader)?;
                self.descend(reader, item, depth + 1)
            }),
            _ => Ok(()),
        }
    }
}

#[inline(always)]
fn token<'a>(reader: &mut Reader<'a>) -> Result<Token<'a>, Reason> {
    match reader.short_text() {
        Some(text) => Ok(Token::Str(text)),
        None => reader.token().map_err(|_| Reason::BadMsgpack),
    }
}

/// Mixes a key's length with its two ends, which is where real keys differ.
#[inline(always)]
fn fingerprint(key: &[u8]) -> u64 {
    let ends = if let (Some(head), Some(tail)) = (key.first_chunk(), key.last_chunk()) {
        u64::from_le_bytes(*head) ^ u64::from_le_bytes(*tail).rotate_left(29)
    } else if let (Some(head), Some(tail)) = (key.first_chunk(), key.last_chunk()) {
        u64::from(u32::from_le_bytes(*head)) << 32 | u64::from(u32::from_le_bytes(*tail))
    } else {
        key.iter().fold(0, |ends, &byte| ends << 8 | u64::from(byte))
    };
    (ends ^ (key.len() as u64) << 56).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

fn has_repeat(fingerprints: &mut [u64]) -> bool {
    if fingerprints.len() > FILTERED_KEYS_MAX {
        fingerprints.sort_unstable();
        return fingerprints.windows(2).any(|pair| pair[0] == pair[1]);
    }
    let mut seen = [0u64; 8];
    fingerprints.iter().enumerate().any(|(index, fingerprint)| {
        let (word, bit) = ((fingerprint >> 61) as usize, 1 << (fingerprint >> 55 & 63));
        let is_suspect = seen[word] & bit != 0;
        seen[word] |= bit;
        is_suspect && fingerprints[..index].contains(fingerprint)
    })
}

/// Copies a value without its repeated keys. The caller has checked its depth.
pub(crate) fn without_repeats(value: &[u8]) -> Result<Vec<u8>, FormatError> {
    let mut out = Vec::with_capacity(value.len());
    copy(&mut Reader::new(value), &mut out)?;
    Ok(out)
}

fn copy(reader: &mut Reader<'_>, out: &mut Vec<u8>) -> Result<(), FormatError> {
    let start = reader.rest();
    let head = reader.token()?;
    if let Token::Map(pairs) = head {
        return copy_map(reader, pairs, out);
    }
    out.extend_from_slice(&start[..start.len() - reader.rest().len()]);
    if let Token::Array(items) = head {
        (0..items).try_for_each(|_| copy(reader, out))?;
    }
    Ok(())
}

fn copy_map(reader: &mut Reader<'_>, pairs: u32, out: &mut Vec<u8>) -> Result<(), FormatError> {
    let mut kept: Vec<(&[u8], &[u8])> = Vec::new();
    let mut places = HashMap::new();
    for _ in 0..pairs {
        let (key, value) = (reader.value()?, reader.value()?);
        let mut name = Vec::new();
        json_form::write_key(&mut Reader::new(key), &mut name)?;
        let place = *places.entry(name).or_insert(kept.len());
        match kept.get_mut(place) {
            Some((_, earlier)) => *earlier = value,
            None => kept.push((key, value)),
        }
    }
    msgpack::write(out, Token::Map(kept.len() as u32));
    kept.into_iter().try_for_each(|(key, value)| {
        out.extend_from_slice(key);
        copy(&mut Reader::new(value), out)
    })
}
