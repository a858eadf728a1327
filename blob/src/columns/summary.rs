//! Statistics of one path in a chunk, which let a reader skip the chunk without decompressing it.

use bytes::Bytes;
use serde::Serialize;

use crate::msgpack::{Reader, Token};

/// Enough to tell two RFC 3339 times a second apart.
const RANGE_TEXT_BYTES: usize = 20;

/// A kind of value. The discriminant is its bit in the stored set.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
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

impl Kind {
    #[inline]
    pub(crate) fn of(value: Token<'_>) -> Self {
        match value {
            Token::Nil => Self::Null,
            Token::Bool(_) => Self::Bool,
            Token::Uint(_) | Token::Int(_) => Self::Integer,
            Token::Float(_) => Self::Float,
            Token::Str(_) => Self::Text,
            Token::Array(_) => Self::Array,
            Token::Map(_) => Self::Map,
            Token::Bin(_) | Token::Ext(..) => Self::Other,
        }
    }
}

/// The values of one path in one chunk.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Summary {
    /// How many events have the path.
    pub values: u32,
    pub(crate) kinds: u8,
    /// The least and the greatest integer or float, each as the nearest float. NaN is left out.
    pub numbers: Option<(f64, f64)>,
    /// The least and the greatest text in the order of their bytes, each cut to 20 bytes.
    pub texts: Option<(Bytes, Bytes)>,
}

impl Summary {
    pub(super) fn of(entries: &[&[u8]], values: u32) -> Self {
        let (mut kinds, mut numbers, mut texts) = (0, None, None);
        for entry in entries {
            let value = Reader::new(entry).token().unwrap_or(Token::Bin(&[]));
            kinds |= Kind::of(value) as u8;
            match value {
                Token::Str(text) => widen(&mut texts, Self::cut(text)),
                _ => value.number().into_iter().for_each(|number| widen(&mut numbers, number)),
            }
        }
        let copy = Bytes::copy_from_slice;
        Self { values, kinds, numbers, texts: texts.map(|(low, high)| (copy(low), copy(high))) }
    }

    /// Truncates a text to the length that a summary keeps.
    pub(crate) fn cut(text: &[u8]) -> &[u8] {
        &text[..text.len().min(RANGE_TEXT_BYTES)]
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
