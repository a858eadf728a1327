//! What a chunk's header says of one path, so that a reader can pass over a chunk unopened.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::msgpack::{Reader, Token};

/// Enough to tell two RFC 3339 times a second apart.
const RANGE_TEXT_BYTES: usize = 20;

/// A kind of value. The discriminant is its bit in the stored set.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs, reason = "the variants are MessagePack's own types")]
pub enum Kind {
    Null = 1,
    Bool = 2,
    Integer = 4,
    Float = 8,
    Text = 16,
    Array = 32,
    Map = 64,
    /// Binary, or an extension, such as a number too large for 64 bits. No range covers these.
    Other = 128,
}

/// The values of one path in one chunk.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    /// How many events have the path.
    pub values: u32,
    kinds: u8,
    /// The least and the greatest integer or float, each as the nearest float. NaN is left out.
    pub numbers: Option<(f64, f64)>,
    /// The least and the greatest text in the order of their bytes, each cut to 20 bytes.
    pub texts: Option<(Bytes, Bytes)>,
}

impl Summary {
    pub(super) fn of(entries: &[&[u8]], values: u32) -> Self {
        let (mut kinds, mut numbers, mut texts) = (0, None, None);
        for entry in entries {
            let (kind, number) = match Reader::new(entry).token() {
                Ok(Token::Nil) => (Kind::Null, None),
                Ok(Token::Bool(_)) => (Kind::Bool, None),
                Ok(Token::Uint(number)) => (Kind::Integer, Some(number as f64)),
                Ok(Token::Int(number)) => (Kind::Integer, Some(number as f64)),
                Ok(Token::Float(number)) => (Kind::Float, Some(number).filter(|it| !it.is_nan())),
                Ok(Token::Str(text)) => {
                    widen(&mut texts, &text[..text.len().min(RANGE_TEXT_BYTES)]);
                    (Kind::Text, None)
                }
                Ok(Token::Array(_)) => (Kind::Array, None),
                Ok(Token::Map(_)) => (Kind::Map, None),
                _ => (Kind::Other, None),
            };
            kinds |= kind as u8;
            number.into_iter().for_each(|number| widen(&mut numbers, number));
        }
        let copy = Bytes::copy_from_slice;
        Self { values, kinds, numbers, texts: texts.map(|(low, high)| (copy(low), copy(high))) }
    }

    /// Whether any of the values is of this kind.
    pub fn has(&self, kind: Kind) -> bool {
        self.kinds & kind as u8 != 0
    }
}

#[inline]
fn widen<T: Copy + PartialOrd>(range: &mut Option<(T, T)>, value: T) {
    match range.get_or_insert((value, value)) {
        (_, high) if value > *high => *high = value,
        (low, _) if value < *low => *low = value,
        _ => {}
    }
}
