//! The one JSON form of a stored value, which readers print and substreams see.
//!
//! What JSON cannot say has a fixed spelling, listed in `docs/guides/sending.md`.

use std::borrow::Cow;

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::msgpack::{self, DEPTH_MAX, EXT_DIGITS, EXT_TIMESTAMP, Reader, Token};
use crate::{FormatError, Result};

/// Reads one value and appends it as compact JSON.
pub fn write_value(reader: &mut Reader<'_>, out: &mut Vec<u8>) -> Result<()> {
    write_nested(reader, out, 0)
}

fn write_nested(reader: &mut Reader<'_>, out: &mut Vec<u8>, depth: usize) -> Result<()> {
    match reader.token()? {
        Token::Array(_) | Token::Map(_) if depth == DEPTH_MAX => return Err(too_deep()),
        Token::Array(items) => {
            out.push(b'[');
            for index in 0..items {
                if index > 0 {
                    out.push(b',');
                }
                write_nested(reader, out, depth + 1)?;
            }
            out.push(b']');
        }
        Token::Map(pairs) => {
            out.push(b'{');
            for index in 0..pairs {
                if index > 0 {
                    out.push(b',');
                }
                if !write_short_plain_text(reader, out) {
                    write_key(reader, out)?;
                }
                out.push(b':');
                if !write_short_plain_text(reader, out) {
                    write_nested(reader, out, depth + 1)?;
                }
            }
            out.push(b'}');
        }
        scalar => write_scalar(scalar, out),
    }
    Ok(())
}

/// Writes the next value if it is a short string with nothing to escape, which most are.
/// Checking and copying a fixed 32 bytes takes a few vector instructions and no loop.
#[inline(always)]
fn write_short_plain_text(reader: &mut Reader<'_>, out: &mut Vec<u8>) -> bool {
    let Some(&[marker @ 0xa0..=0xbf, ref block @ ..]) = reader.rest().first_chunk::<33>() else {
        return false;
    };
    let length = marker & 0x1f;
    let is_plain = |(at, &byte): (usize, &u8)| (at as u8 >= length) | is_plain_ascii(byte);
    if !block.iter().enumerate().fold(true, |plain, byte| plain & is_plain(byte)) {
        return false;
    }
    let end = out.len() + 1 + usize::from(length);
    out.push(b'"');
    out.extend_from_slice(block);
    out.truncate(end);
    out.push(b'"');
    reader.short_text().is_some()
}

/// The error for a value nested deeper than [`DEPTH_MAX`].
pub fn too_deep() -> FormatError {
    FormatError::invalid(format_args!("a value is nested more than {DEPTH_MAX} deep"))
}

/// Reads one map key and appends it as a JSON string.
#[inline]
pub fn write_key(reader: &mut Reader<'_>, out: &mut Vec<u8>) -> Result<()> {
    let start = reader.rest();
    match reader.token()? {
        Token::Str(text) | Token::Bin(text) if write_text(text, out) => {}
        plain @ (Token::Nil | Token::Bool(_) | Token::Uint(_) | Token::Int(_)) => quote(plain, out),
        Token::Float(number) if number.is_finite() => quote(Token::Float(number), out),
        // Not its JSON: keys within keys would double their escapes at every level.
        _ => {
            *reader = Reader::new(start);
            out.extend_from_slice(b"\"$msgpack:");
            out.extend_from_slice(BASE64_STANDARD.encode(reader.value()?).as_bytes());
            out.push(b'"');
        }
    }
    Ok(())
}

/// Reads one map key, and gives the text that it has in the JSON form.
#[inline]
pub(crate) fn read_key<'a>(reader: &mut Reader<'a>) -> Result<Cow<'a, [u8]>> {
    let packed = reader.value()?;
    match Reader::new(packed).token()? {
        Token::Str(text) if text.is_ascii() => Ok(text.into()),
        _ => {
            let mut json = Vec::new();
            write_key(&mut Reader::new(packed), &mut json)?;
            // Half of a surrogate pair has no text but its escape.
            Ok(serde_json::from_slice(&json).map_or(json, String::into_bytes).into())
        }
    }
}

fn quote(scalar: Token<'_>, out: &mut Vec<u8>) {
    out.push(b'"');
    write_scalar(scalar, out);
    out.push(b'"');
}

#[inline(always)]
pub(crate) fn write_scalar(scalar: Token<'_>, out: &mut Vec<u8>) {
    match scalar {
        Token::Nil => out.extend_from_slice(b"null"),
        Token::Bool(true) => out.extend_from_slice(b"true"),
        Token::Bool(false) => out.extend_from_slice(b"false"),
        Token::Uint(number) => out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes()),
        Token::Int(number) => out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes()),
        Token::Float(number) => write_float(number, out),
        Token::Str(text) if write_text(text, out) => {}
        Token::Str(bytes) | Token::Bin(bytes) => {
            let form = format!(r#"{{"$binary":"{}"}}"#, BASE64_STANDARD.encode(bytes));
            out.extend_from_slice(form.as_bytes());
        }
        Token::Ext(kind, payload) => write_extension(kind, payload, out),
        Token::Array(_) | Token::Map(_) => unreachable!("callers handle containers"),
    }
}

fn write_float(number: f64, out: &mut Vec<u8>) {
    let mut digits = ryu::Buffer::new();
    let form = match number {
        f64::INFINITY => r#""Infinity""#,
        f64::NEG_INFINITY => r#""-Infinity""#,
        _ if number.is_nan() => r#""NaN""#,
        _ => digits.format_finite(number),
    };
    out.extend_from_slice(form.as_bytes());
}

fn write_extension(kind: i8, payload: &[u8], out: &mut Vec<u8>) {
    if kind == EXT_DIGITS && number_length(payload) == Some(payload.len()) {
        return out.extend_from_slice(payload);
    }
    let time = (kind == EXT_TIMESTAMP).then(|| rfc_3339(payload)).flatten();
    let form = time.unwrap_or_else(|| {
        format!(r#"{{"$ext":{kind},"data":"{}"}}"#, BASE64_STANDARD.encode(payload))
    });
    out.extend_from_slice(form.as_bytes());
}

fn rfc_3339(payload: &[u8]) -> Option<String> {
    // Civil time, since `jiff::Timestamp` stops a day short of the end of year 9999.
    let (seconds, nanoseconds) = msgpack::timestamp(payload)?;
    let since_1970 = jiff::SignedDuration::new(seconds, nanoseconds as i32);
    let time = jiff::civil::date(1970, 1, 1).at(0, 0, 0, 0).checked_add(since_1970).ok()?;
    (time.year() >= 0).then(|| format!("\"{time}Z\""))
}

/// The length of the JSON number that `text` starts with.
pub fn number_length(text: &[u8]) -> Option<usize> {
    let digits_end = |from: usize| {
        let count = text.get(from..)?.iter().take_while(|byte| byte.is_ascii_digit()).count();
        (count > 0).then_some(from + count)
    };
    let first = usize::from(text.first() == Some(&b'-'));
    let mut end = digits_end(first)?;
    if text[first] == b'0' && end > first + 1 {
        return None;
    }
    if text.get(end) == Some(&b'.') {
        end = digits_end(end + 1)?;
    }
    if matches!(text.get(end), Some(b'e' | b'E')) {
        end = digits_end(end + 1 + usize::from(matches!(text.get(end + 1), Some(b'+' | b'-'))))?;
    }
    Some(end)
}

/// Appends text as a JSON string. Appends nothing and returns false if it is not text.
///
/// Text is UTF-8, plus the halves of surrogate pairs that JSON can spell as `\ud83d`.
#[inline]
pub fn write_text(text: &[u8], out: &mut Vec<u8>) -> bool {
    let start = out.len();
    out.push(b'"');
    // A fold without an early exit, so that it compiles to vector instructions.
    if text.iter().fold(true, |plain, &byte| plain & is_plain_ascii(byte)) {
        out.extend_from_slice(text);
    } else if !write_escaped(text, out) {
        out.truncate(start);
        return false;
    }
    out.push(b'"');
    true
}

#[inline]
fn is_plain_ascii(byte: u8) -> bool {
    (byte < 0x80) & !needs_escape(byte)
}

#[inline]
fn needs_escape(byte: u8) -> bool {
    (byte < 0x20) | (byte == b'"') | (byte == b'\\') | (byte == 0x7f)
}

fn write_escaped(mut text: &[u8], out: &mut Vec<u8>) -> bool {
    loop {
        let valid_bytes = match simdutf8::compat::from_utf8(text) {
            Ok(_) => text.len(),
            Err(error) => error.valid_up_to(),
        };
        let (mut valid, rest) = text.split_at(valid_bytes);
        while let Some(at) = valid.iter().position(|&byte| needs_escape(byte)) {
            out.extend_from_slice(&valid[..at]);
            write_escape(valid[at].into(), out);
            valid = &valid[at + 1..];
        }
        out.extend_from_slice(valid);
        match *rest {
            [] => return true,
            [0xed, high @ 0xa0..=0xbf, low @ 0x80..=0xbf, ref after @ ..] => {
                write_escape(0xd000 | u16::from(high & 0x3f) << 6 | u16::from(low & 0x3f), out);
                text = after;
            }
            _ => return false,
        }
    }
}

fn write_escape(unit: u16, out: &mut Vec<u8>) {
    let letter = match unit {
        0x08 => b'b',
        0x09 => b't',
        0x0a => b'n',
        0x0c => b'f',
        0x0d => b'r',
        0x22 | 0x5c => unit as u8,
        _ => return out.extend_from_slice(format!("\\u{unit:04x}").as_bytes()),
    };
    out.extend_from_slice(&[b'\\', letter]);
}
