//! Stored values as the interpreter's.

use epochring_blob::msgpack::{DEPTH_MAX, Reader, Token};
use epochring_blob::{FormatError, json_form};

use super::value::{Map, Text, Value, number, read};

/// A count in a chunk is not trusted with more room than this before its items are read.
const RESERVED_ITEMS_MAX: u32 = 256;

pub(super) fn value(packed: &[u8]) -> Result<Value, FormatError> {
    nested(&mut Reader::new(packed), 0)
}

fn nested(reader: &mut Reader<'_>, depth: usize) -> Result<Value, FormatError> {
    let start = reader.rest();
    Ok(match reader.token()? {
        Token::Nil => Value::Null,
        Token::Bool(flag) => Value::Bool(flag),
        Token::Uint(number) => number::unsigned(number),
        Token::Int(number) => Value::Int(number),
        Token::Float(number) if number.is_finite() => Value::Float(number),
        Token::Str(text) if let Ok(text) = simdutf8::basic::from_utf8(text) => text.into(),
        Token::Array(_) | Token::Map(_) if depth == DEPTH_MAX => return Err(json_form::too_deep()),
        Token::Array(count) => {
            let mut items = Vec::with_capacity(count.min(RESERVED_ITEMS_MAX) as usize);
            for _ in 0..count {
                items.push(nested(reader, depth + 1)?);
            }
            items.into()
        }
        Token::Map(count) => {
            let room = count.min(RESERVED_ITEMS_MAX) as usize;
            let mut fields = Map::with_capacity_and_hasher(room, Default::default());
            for _ in 0..count {
                fields.insert(key(reader)?, nested(reader, depth + 1)?);
            }
            fields.into()
        }
        _ => through_json_form(reader, start, json_form::write_value)?,
    })
}

fn key(reader: &mut Reader<'_>) -> Result<Text, FormatError> {
    let start = reader.rest();
    match reader.token()? {
        Token::Str(text) if let Ok(text) = simdutf8::basic::from_utf8(text) => Ok(text.into()),
        _ => match through_json_form(reader, start, json_form::write_key)? {
            Value::Text(key) => Ok(key),
            _ => Err(FormatError::invalid("a key is no text")),
        },
    }
}

#[inline]
pub(super) fn is_utf8(text: &[u8]) -> bool {
    text.is_ascii() || simdutf8::basic::from_utf8(text).is_ok()
}

pub(super) fn json(json: &[u8]) -> Result<Value, FormatError> {
    read::json(&String::from_utf8_lossy(json)).map_err(FormatError::invalid)
}

/// Reads the value at `start` again, the slow way, so that programs see what `read` prints.
fn through_json_form<'a>(
    reader: &mut Reader<'a>,
    start: &'a [u8],
    write: fn(&mut Reader<'_>, &mut Vec<u8>) -> Result<(), FormatError>,
) -> Result<Value, FormatError> {
    *reader = Reader::new(start);
    let mut written = Vec::new();
    write(reader, &mut written)?;
    json(&written).or_else(|error| match Reader::new(start).token()? {
        // Half a surrogate pair, which no text can hold. Its three bytes become one U+FFFD.
        Token::Str(text) | Token::Bin(text) => {
            Ok(String::from_utf8_lossy(text).replace(&"\u{fffd}".repeat(3), "\u{fffd}").into())
        }
        _ => Err(error),
    })
}
