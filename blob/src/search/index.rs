//! The definition of an index, and the keys that it files events under.
//!
//! A key is the values of the index's fields end to end, each in a form whose bytes sort as the
//! values do. Values that differ may share a key, which only makes a lookup read a chunk in vain.

use std::collections::BTreeSet;
use std::fmt;
use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Condition, Cut, FieldPath, Span};
use crate::block::{BlockName, EventsHead};
use crate::msgpack::{Reader, Token};
use crate::{Chunk, Result, Table, envelope};

const FORMAT: u64 = 1;

const TEXT_BYTES_MAX: usize = 128;

/// Limits the key ranges of one lookup, since each is a separate search.
const SPANS_MAX: usize = 256;

/// The first byte of each value in a key. `BEYOND` sorts after all values, and ends a range.
const OTHER: u8 = 0;
const BOOL: u8 = 1;
const NUMBER: u8 = 2;
const TEXT: u8 = 3;
const BEYOND: u8 = 4;

/// The keys from the start up to, and not including, the end.
pub type KeySpan = Range<Bytes>;

/// The value under `index:<name>` in the registry.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Index {
    /// The type of the events that it covers.
    #[serde(rename = "type")]
    pub kind: String,
    /// The fields, in the order that it sorts by.
    pub fields: Vec<FieldPath>,
    /// It covers what was stored from this second on.
    pub since: u64,
}

impl Index {
    pub fn encode(&self) -> Vec<u8> {
        envelope::to_json(FORMAT, self)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        envelope::from_json(FORMAT, bytes)
    }

    /// The keys of a chunk's events, less those that no lookup can ask for.
    pub fn keys_of(&self, chunk: &Chunk<'_>) -> Result<BTreeSet<Box<[u8]>>> {
        let mut table = Table::open(chunk)?;
        let columns = self.fields.iter().map(|path| table.outline(path));
        let columns = columns.collect::<Result<Vec<_>, _>>()?;
        let (mut keys, mut key) = (BTreeSet::new(), Vec::new());
        for event in 0..table.events() {
            key.clear();
            for values in &columns {
                let value = values.get(event).map(|value| Reader::new(value).token());
                write(value.transpose()?.unwrap_or(Token::Nil), &mut key);
            }
            if key.first().is_some_and(|&first| first != OTHER) && !keys.contains(&key[..]) {
                keys.insert(key[..].into());
            }
        }
        Ok(keys)
    }

    /// The same for a block of events, each key with the index of a row group that has it. A group that
    /// its type shares with others counts whole.
    pub fn keys_of_block(&self, name: BlockName, block: &Bytes) -> Result<Vec<(Box<[u8]>, u32)>> {
        let head = EventsHead::decode(block.get(..name.head_bytes as usize).unwrap_or_default())?;
        let (cut, mut keys) =
            (Cut { paths: self.fields.clone(), conditions: Vec::new() }, Vec::new());
        for group in 0..head.groups.len() {
            if head.series_in(group).any(|series| series.tags.kind == self.kind)
                && let Some(excerpt) = head.excerpt_of(group, &cut, block)?
            {
                let its = self.keys_of(&Chunk::parse_excerpt(&excerpt)?)?;
                keys.extend(its.into_iter().map(|key| (key, group as u32)));
            }
        }
        Ok(keys)
    }

    /// The key ranges of the events that meet all conditions, and how many of the index's fields
    /// were used: the leading ones that must equal something, and then one with a range.
    pub fn spans_for(&self, conditions: &[Condition]) -> Option<(Vec<KeySpan>, usize)> {
        let (mut prefixes, mut best) = (vec![Vec::new()], None);
        for (place, path) in self.fields.iter().enumerate() {
            let is_usable =
                |it: &&Condition| it.path == *path && it.spans.len() * prefixes.len() <= SPANS_MAX;
            let Some(Condition { spans, .. }) = conditions.iter().find(is_usable) else { break };
            let pairs = prefixes.iter().flat_map(|it| spans.iter().map(move |span| (it, span)));
            let found = Vec::from_iter(pairs.map(|(prefix, span)| keys_in(prefix, span)));
            prefixes = found.iter().map(|span| span.start.to_vec()).collect();
            best = Some((found, place + 1));
            if !spans.iter().all(Span::is_point) {
                break;
            }
        }
        best
    }
}

/// Reads as `job by partition, state`.
impl fmt::Display for Index {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let fields = Vec::from_iter(self.fields.iter().map(FieldPath::to_string));
        write!(f, "{} by {}", self.kind, fields.join(", "))
    }
}

fn keys_in(prefix: &[u8], span: &Span) -> KeySpan {
    let (low, high) = match span {
        Span::Numbers(low, high) => (Token::Float(*low), Some(Token::Float(*high))),
        Span::Texts(low, high) => {
            (Token::Str(low.as_bytes()), high.as_ref().map(|it| Token::Str(it.as_bytes())))
        }
        Span::Bool(value) => (Token::Bool(*value), Some(Token::Bool(*value))),
    };
    let (mut start, mut end) = (prefix.to_vec(), prefix.to_vec());
    write(low, &mut start);
    high.into_iter().for_each(|high| write(high, &mut end));
    end.push(BEYOND);
    start.into()..end.into()
}

fn write(value: Token<'_>, key: &mut Vec<u8>) {
    match (value, value.number()) {
        (_, Some(number)) => {
            // Adding zero turns -0.0 into 0.0, so both get one key.
            let bits = (number + 0.0).to_bits();
            key.push(NUMBER);
            key.extend((if bits >> 63 == 0 { bits | 1 << 63 } else { !bits }).to_be_bytes());
        }
        (Token::Str(text), _) => {
            key.push(TEXT);
            key.extend(text.iter().take(TEXT_BYTES_MAX).take_while(|&&byte| byte != 0));
            key.push(0);
        }
        (Token::Bool(value), _) => key.extend([BOOL, value.into()]),
        _ => key.push(OTHER),
    }
}
