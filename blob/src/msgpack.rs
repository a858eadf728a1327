//! MessagePack a token at a time, so that no event has to become a tree of values.

use crate::envelope::Fields;
use crate::{FormatError, Result};

/// The deepest nesting that any reader follows, which bounds their recursion.
pub const DEPTH_MAX: usize = 256;

/// The extension type of MessagePack's own timestamps.
pub const EXT_TIMESTAMP: i8 = -1;

/// The extension type that holds the JSON digits of a number too large for 64 bits.
/// It is the last of the reserved types, so no application's own type collides with it.
pub const EXT_DIGITS: i8 = -128;

/// The whole of a null.
pub const NIL: u8 = 0xc0;

/// By marker: the size of a scalar, or of the head of a `str 8`.
const SCALAR_BYTES: [u8; 256] = {
    let (mut sizes, mut marker) = ([0; 256], 0);
    while marker < sizes.len() {
        sizes[marker] = match marker as u8 {
            0x00..=0x7f | 0xc0 | 0xc2 | 0xc3 | 0xe0..=0xff => 1,
            text @ 0xa0..=0xbf => 1 + (text & 0x1f),
            0xcc | 0xd0 | 0xd9 => 2,
            0xcd | 0xd1 => 3,
            0xca | 0xce | 0xd2 => 5,
            0xcb | 0xcf | 0xd3 => 9,
            _ => 0,
        };
        marker += 1;
    }
    sizes
};

/// A scalar, or the head of an array or map.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Token<'a> {
    #[default]
    Nil,
    Bool(bool),
    Uint(u64),
    Int(i64),
    Float(f64),
    /// Meant to be UTF-8, but kept whatever it holds.
    Str(&'a [u8]),
    Bin(&'a [u8]),
    Ext(i8, &'a [u8]),
    Array(u32),
    Map(u32),
}

impl Token<'_> {
    /// An integer or a float as the nearest float. NaN is no number.
    #[inline]
    pub fn number(self) -> Option<f64> {
        match self {
            Self::Uint(number) => Some(number as f64),
            Self::Int(number) => Some(number as f64),
            Self::Float(number) if !number.is_nan() => Some(number),
            _ => None,
        }
    }
}

/// Reads tokens off the front of a slice.
#[derive(Debug)]
pub struct Reader<'a>(Fields<'a>);

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(Fields(bytes))
    }

    /// The bytes not yet read.
    pub fn rest(&self) -> &'a [u8] {
        self.0.0
    }

    #[inline(always)]
    pub fn token(&mut self) -> Result<Token<'a>> {
        let marker = self.0.u8()?;
        Ok(match marker {
            0x00..=0x7f => Token::Uint(marker.into()),
            0x80..=0x8f => Token::Map((marker & 0x0f).into()),
            0x90..=0x9f => Token::Array((marker & 0x0f).into()),
            0xa0..=0xbf => Token::Str(self.0.bytes((marker & 0x1f).into())?),
            0xc0 => Token::Nil,
            0xc1 => return Err(FormatError::WrongKind("MessagePack value")),
            0xc2 => Token::Bool(false),
            0xc3 => Token::Bool(true),
            0xc4..=0xc6 => Token::Bin(self.sized(marker - 0xc4)?),
            0xc7..=0xc9 => {
                let length = self.length(marker - 0xc7)?;
                Token::Ext(self.0.u8()? as i8, self.0.bytes(length as usize)?)
            }
            0xca => Token::Float(f32::from_be_bytes(self.0.array()?).into()),
            0xcb => Token::Float(f64::from_be_bytes(self.0.array()?)),
            0xcc..=0xce => Token::Uint(self.length(marker - 0xcc)?.into()),
            0xcf => Token::Uint(u64::from_be_bytes(self.0.array()?)),
            0xd0 => Token::Int(i8::from_be_bytes(self.0.array()?).into()),
            0xd1 => Token::Int(i16::from_be_bytes(self.0.array()?).into()),
            0xd2 => Token::Int(i32::from_be_bytes(self.0.array()?).into()),
            0xd3 => Token::Int(i64::from_be_bytes(self.0.array()?)),
            0xd4..=0xd8 => Token::Ext(self.0.u8()? as i8, self.0.bytes(1 << (marker - 0xd4))?),
            0xd9..=0xdb => Token::Str(self.sized(marker - 0xd9)?),
            0xdc..=0xdd => Token::Array(self.length(marker - 0xdb)?),
            0xde..=0xdf => Token::Map(self.length(marker - 0xdd)?),
            0xe0..=0xff => Token::Int((marker as i8).into()),
        })
    }

    /// Reads the next token if it is a string of under 32 bytes, as most keys and many values are.
    #[inline(always)]
    pub fn short_text(&mut self) -> Option<&'a [u8]> {
        let [marker @ 0xa0..=0xbf, ref after @ ..] = *self.rest() else { return None };
        let (text, rest) = after.split_at_checked((marker & 0x1f).into())?;
        self.0.0 = rest;
        Some(text)
    }

    /// Reads one whole value, however deep, and returns its bytes.
    #[inline(always)]
    pub fn value(&mut self) -> Result<&'a [u8]> {
        match self.scalar_bytes() {
            0 => self.any_value(),
            length => self.0.bytes(length),
        }
    }

    fn any_value(&mut self) -> Result<&'a [u8]> {
        let start = self.rest();
        let mut tokens_left = 1u64;
        while tokens_left > 0 {
            tokens_left -= 1;
            match self.scalar_bytes() {
                0 => match self.token()? {
                    Token::Array(items) => tokens_left += u64::from(items),
                    Token::Map(pairs) => tokens_left += 2 * u64::from(pairs),
                    _ => {}
                },
                length => _ = self.0.bytes(length)?,
            }
        }
        Ok(&start[..start.len() - self.rest().len()])
    }

    /// The size of the next value if it is a common scalar, and zero otherwise. It is found
    /// without a branch, since the kinds of a field's values are hard to predict.
    #[inline(always)]
    fn scalar_bytes(&self) -> usize {
        let [marker, next, ..] = *self.rest() else { return 0 };
        let text_bytes = next & u8::from(marker == 0xd9).wrapping_neg();
        usize::from(SCALAR_BYTES[usize::from(marker)]) + usize::from(text_bytes)
    }

    /// Reads a big-endian number of `1 << width` bytes.
    #[inline(always)]
    fn length(&mut self, width: u8) -> Result<u32> {
        match width {
            0 => self.0.u8().map(u32::from),
            1 => self.0.array().map(|bytes| u16::from_be_bytes(bytes).into()),
            _ => self.0.array().map(u32::from_be_bytes),
        }
    }

    #[inline(always)]
    fn sized(&mut self, width: u8) -> Result<&'a [u8]> {
        let length = self.length(width)?;
        self.0.bytes(length as usize)
    }
}

/// Appends the shortest encoding of a token. Floats always take 64 bits.
#[inline(always)]
pub fn write(out: &mut Vec<u8>, token: Token<'_>) {
    match token {
        Token::Nil => out.push(0xc0),
        Token::Bool(value) => out.push(0xc2 + u8::from(value)),
        Token::Uint(value) => write_uint(out, value),
        Token::Int(value) => write_int(out, value),
        Token::Float(value) => marked(out, 0xcb, value.to_be_bytes()),
        Token::Str(text) => {
            if text.len() < 32 {
                out.push(0xa0 | text.len() as u8);
            } else {
                write_length(out, 0xd9, text.len() as u32);
            }
            out.extend_from_slice(text);
        }
        Token::Bin(bytes) => {
            write_length(out, 0xc4, bytes.len() as u32);
            out.extend_from_slice(bytes);
        }
        Token::Ext(kind, bytes) => {
            match bytes.len() {
                length @ (1 | 2 | 4 | 8 | 16) => out.push(0xd4 + length.ilog2() as u8),
                length => write_length(out, 0xc7, length as u32),
            }
            out.push(kind as u8);
            out.extend_from_slice(bytes);
        }
        Token::Array(items) => write_count(out, 0x90, 0xdc, items),
        Token::Map(pairs) => write_count(out, 0x80, 0xde, pairs),
    }
}

/// Whether `bytes` start with a map.
#[inline(always)]
pub fn is_map(bytes: &[u8]) -> bool {
    matches!(bytes.first(), Some(0x80..=0x8f | 0xde | 0xdf))
}

/// Decodes the payload of a timestamp extension into seconds and nanoseconds.
pub fn timestamp(payload: &[u8]) -> Option<(i64, u32)> {
    let (seconds, nanoseconds) = match *payload {
        [a, b, c, d] => (u32::from_be_bytes([a, b, c, d]).into(), 0),
        [_, _, _, _, _, _, _, _] => {
            let bits = u64::from_be_bytes(payload.try_into().ok()?);
            ((bits & ((1 << 34) - 1)) as i64, (bits >> 34) as u32)
        }
        [a, b, c, d, ref seconds @ ..] => {
            (i64::from_be_bytes(seconds.try_into().ok()?), u32::from_be_bytes([a, b, c, d]))
        }
        _ => return None,
    };
    (nanoseconds < 1_000_000_000).then_some((seconds, nanoseconds))
}

#[inline]
fn marked<const N: usize>(out: &mut Vec<u8>, marker: u8, bytes: [u8; N]) {
    out.push(marker);
    out.extend_from_slice(&bytes);
}

/// Writes an 8, 16 or 32-bit number under `marker` or one of the two markers after it.
#[inline]
fn write_length(out: &mut Vec<u8>, marker: u8, length: u32) {
    match length {
        0..=0xff => out.extend_from_slice(&[marker, length as u8]),
        0x100..=0xffff => marked(out, marker + 1, (length as u16).to_be_bytes()),
        _ => marked(out, marker + 2, length.to_be_bytes()),
    }
}

#[inline]
fn write_count(out: &mut Vec<u8>, short_marker: u8, long_marker: u8, count: u32) {
    match count {
        0..16 => out.push(short_marker | count as u8),
        16..=0xffff => marked(out, long_marker, (count as u16).to_be_bytes()),
        _ => marked(out, long_marker + 1, count.to_be_bytes()),
    }
}

#[inline]
fn write_uint(out: &mut Vec<u8>, value: u64) {
    match value {
        0..=0x7f => out.push(value as u8),
        0x80..=0xffff_ffff => write_length(out, 0xcc, value as u32),
        _ => marked(out, 0xcf, value.to_be_bytes()),
    }
}

fn write_int(out: &mut Vec<u8>, value: i64) {
    match value {
        0.. => write_uint(out, value as u64),
        -0x20.. => out.push(value as u8),
        -0x80.. => marked(out, 0xd0, (value as i8).to_be_bytes()),
        -0x8000.. => marked(out, 0xd1, (value as i16).to_be_bytes()),
        -0x8000_0000.. => marked(out, 0xd2, (value as i32).to_be_bytes()),
        _ => marked(out, 0xd3, value.to_be_bytes()),
    }
}
