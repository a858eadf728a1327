//! A *spelling* lets a column store its values as integers. A value is the integer itself, a
//! decimal fraction, or the digits in a text with a fixed pattern, such as a time or an id.
//!
//! A value is stored as a number only if spelling that number gives back its exact bytes.

use bytes::Bytes;
use serde::Serialize;

use crate::msgpack::{self, Reader, Token};

/// Keeps the difference between any two numbers within 63 bits.
const MAGNITUDE_END: u64 = 1 << 62;

const DIGITS_MIN: usize = 6;
const DIGITS_MAX: usize = 18;
const POWERS_OF_TEN: [f64; 10] = [1.0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9];

/// Has room for a time with nanoseconds and an offset.
const PATTERN_BYTES_MAX: usize = 40;

/// How many of a column's entries decide its spelling.
const SAMPLED_ENTRIES: usize = 16;

#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Spelling {
    Integer,
    /// A float with this many decimal places.
    Decimal(u8),
    /// A text, in which the number takes the place of the last digits.
    Digits(Bytes),
}

/// A spelling, prepared for converting many values.
pub(super) enum Speller {
    Integer,
    Decimal(f64),
    Digits {
        /// The text as MessagePack.
        pattern: Vec<u8>,
        /// Where the digits are, the highest first.
        places: Vec<usize>,
        /// A mask that is 0xff where a value must have the pattern's byte.
        fixed: Vec<u8>,
    },
}

impl Spelling {
    /// The spelling that suits most of a sample of `entries`, if any does.
    pub fn of(entries: &[&[u8]]) -> Option<(Self, Speller)> {
        let step = Some(entries.len() / SAMPLED_ENTRIES).filter(|&step| step > 0)?;
        let sample = || entries.iter().skip(step / 2).step_by(step).take(SAMPLED_ENTRIES);
        let tokens = || sample().filter_map(|entry| Reader::new(entry).token().ok());
        let places = tokens().filter_map(|token| match token {
            Token::Float(number) => {
                POWERS_OF_TEN.iter().position(|&it| scaled(number, it).is_some())
            }
            _ => None,
        });
        let patterns = tokens().skip(SAMPLED_ENTRIES / 2).take(2).filter_map(|token| match token {
            Token::Str(text) if text.len() <= PATTERN_BYTES_MAX => {
                Some(Bytes::copy_from_slice(text))
            }
            _ => None,
        });
        let decimal = places.max().map(|places| Self::Decimal(places as u8));
        let candidates =
            [Self::Integer].into_iter().chain(decimal).chain(patterns.map(Self::Digits));
        let suits = |(_, speller): &(Self, Speller)| {
            let suited = sample().filter(|entry| speller.number(entry).is_some()).count();
            suited >= SAMPLED_ENTRIES * 3 / 4
        };
        candidates.filter_map(|it| it.speller().map(|speller| (it, speller))).find(suits)
    }

    /// `None` if the spelling is invalid.
    pub fn speller(&self) -> Option<Speller> {
        match self {
            Self::Integer => Some(Speller::Integer),
            Self::Decimal(places) => Some(Speller::Decimal(*POWERS_OF_TEN.get(*places as usize)?)),
            Self::Digits(text) if text.len() > PATTERN_BYTES_MAX => None,
            Self::Digits(text) => {
                let mut pattern = Vec::new();
                msgpack::write(&mut pattern, Token::Str(text));
                let digits = (pattern.len() - text.len()..pattern.len()).rev();
                let digits = digits.filter(|&at| pattern[at].is_ascii_digit()).take(DIGITS_MAX);
                let (mut places, mut fixed) = (Vec::from_iter(digits), vec![0xff; pattern.len()]);
                places.reverse();
                places.iter().for_each(|&at| fixed[at] = 0);
                (places.len() >= DIGITS_MIN).then_some(Speller::Digits { pattern, places, fixed })
            }
        }
    }
}

impl Speller {
    #[inline]
    pub fn number(&self, value: &[u8]) -> Option<i64> {
        let number = match self {
            Self::Integer => shortest_integer(value)?,
            Self::Decimal(scale) => {
                let bits = value.strip_prefix(&[0xcb])?.try_into().ok()?;
                scaled(f64::from_be_bytes(bits), *scale)?
            }
            Self::Digits { pattern, .. } if pattern.len() != value.len() => return None,
            Self::Digits { pattern, places, fixed } => {
                let bytes = value.iter().zip(pattern).zip(fixed);
                let mut is_alike = bytes.fold(0, |odd, ((a, b), fixed)| odd | (a ^ b) & fixed) == 0;
                let number = places.iter().fold(0i64, |number, &at| {
                    is_alike &= value[at].is_ascii_digit();
                    number * 10 + i64::from(value[at] & 0x0f)
                });
                is_alike.then_some(number)?
            }
        };
        (number.unsigned_abs() < MAGNITUDE_END).then_some(number)
    }

    #[inline]
    pub fn write(&self, number: i64, out: &mut Vec<u8>) {
        match self {
            Self::Integer if (0..=u32::MAX.into()).contains(&number) => {
                write_u32(number as u32, out)
            }
            Self::Integer => msgpack::write(out, Token::Int(number)),
            Self::Decimal(scale) => msgpack::write(out, Token::Float(number as f64 / scale)),
            Self::Digits { pattern, places, .. } => {
                let (start, mut rest) = (out.len(), number as u64);
                out.extend_from_slice(pattern);
                let text = &mut out[start..];
                for &at in places.iter().rev() {
                    (text[at], rest) = (b'0' + (rest % 10) as u8, rest / 10);
                }
            }
        }
    }
}

/// As [`msgpack::write`] would, with no branch: the sizes of a column's numbers are hard to predict.
#[inline]
fn write_u32(number: u32, out: &mut Vec<u8>) {
    let size = [0x7f, 0xff, 0xffff].iter().map(|&max| usize::from(number > max)).sum::<usize>();
    let (marker, length) = [(0, 1), (0xcc, 2), (0xcd, 3), (0xce, 5)][size];
    let end = out.len() + length;
    out.extend_from_slice(&(marker << 56 | u64::from(number) << (64 - 8 * length)).to_be_bytes());
    out.truncate(end);
}

fn scaled(number: f64, scale: f64) -> Option<i64> {
    let whole = (number * scale + 0.5f64.copysign(number)) as i64;
    ((whole as f64 / scale).to_bits() == number.to_bits()).then_some(whole)
}

/// An integer that is written as [`msgpack::write`] would write it.
#[inline]
fn shortest_integer(value: &[u8]) -> Option<i64> {
    let number = match Reader::new(value).token().ok()? {
        Token::Uint(number) => number.try_into().ok()?,
        Token::Int(number) if number < 0 => number,
        _ => return None,
    };
    let length = match number {
        -0x20..=0x7f => 1,
        -0x80..=0xff => 2,
        -0x8000..=0xffff => 3,
        -0x8000_0000..=0xffff_ffff => 5,
        _ => 9,
    };
    (value.len() == length).then_some(number)
}
