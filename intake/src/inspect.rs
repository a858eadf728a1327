//! One walk over a MessagePack event, which checks its depth, finds its tags and notices
//! repeated keys.

use epochring_blob::msgpack::{Reader, Token};

use crate::{Reason, TagFields, TagValues};

/// Up to this many keys, a small Bloom filter beats sorting.
const FILTERED_KEYS_MAX: usize = 64;

/// What the walk found.
pub(crate) struct Findings<'a> {
    pub tags: TagValues<'a>,
    /// Never false if a key repeats, and seldom true otherwise.
    pub may_repeat_keys: bool,
}

#[derive(Debug)]
pub(crate) struct Inspector {
    tag_fields: TagFields,
    depth_max: usize,
    /// The fingerprints of the keys of every map that the walk is inside.
    keys: Vec<u64>,
    may_repeat_keys: bool,
}

impl Inspector {
    pub fn new(tag_fields: TagFields, depth_max: usize) -> Self {
        Self { tag_fields, depth_max, keys: Vec::new(), may_repeat_keys: false }
    }

    pub fn inspect<'a>(&mut self, event: &'a [u8]) -> Result<Findings<'a>, Reason> {
        self.keys.clear();
        self.may_repeat_keys = false;
        let mut reader = Reader::new(event);
        let Token::Map(pairs) = token(&mut reader)? else { return Err(Reason::NotAMap) };
        let mut tags = TagValues::default();
        self.map(&mut reader, pairs, 1, Some(&mut tags))?;
        Ok(Findings { tags, may_repeat_keys: self.may_repeat_keys })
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
                    // Such keys are rare, and the thorough pass knows how they read.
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

    /// Walks what is inside `head`, which stands in a container at `depth`.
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
