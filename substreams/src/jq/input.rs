//! Stored values as jaq's.

use bytes::Bytes;
use epochring_blob::msgpack::{DEPTH_MAX, Reader, Token};
use epochring_blob::{FormatError, json_form};
use jaq_json::{Map, Num, Rc, Val};

/// A count in a chunk is not trusted with more room than this before its items are read.
const RESERVED_ITEMS_MAX: u32 = 256;

/// `packed` lies in `body`. Strings are slices of that, not copies.
pub(super) fn value(packed: &[u8], body: &Bytes) -> Result<Val, FormatError> {
    nested(&mut Reader::new(packed), body, 0)
}

fn nested(reader: &mut Reader<'_>, body: &Bytes, depth: usize) -> Result<Val, FormatError> {
    let start = reader.rest();
    Ok(match reader.token()? {
        Token::Nil => Val::Null,
        Token::Bool(flag) => Val::Bool(flag),
        Token::Uint(number) => Val::Num(Num::from_integral(number)),
        Token::Int(number) => Val::Num(Num::from_integral(number)),
        Token::Float(number) if number.is_finite() => Val::Num(Num::Float(number)),
        Token::Str(text) if is_utf8(text) => Val::utf8_str(body.slice_ref(text)),
        Token::Array(_) | Token::Map(_) if depth == DEPTH_MAX => return Err(json_form::too_deep()),
        Token::Array(count) => {
            let mut items = Vec::with_capacity(count.min(RESERVED_ITEMS_MAX) as usize);
            for _ in 0..count {
                items.push(nested(reader, body, depth + 1)?);
            }
            Val::Arr(Rc::new(items))
        }
        Token::Map(count) => {
            let room = count.min(RESERVED_ITEMS_MAX) as usize;
            let mut fields = Map::with_capacity_and_hasher(room, Default::default());
            for _ in 0..count {
                fields.insert(key(reader, body)?, nested(reader, body, depth + 1)?);
            }
            Val::obj(fields)
        }
        _ => through_json_form(reader, start, json_form::write_value)?,
    })
}

fn key(reader: &mut Reader<'_>, body: &Bytes) -> Result<Val, FormatError> {
    let start = reader.rest();
    match reader.token()? {
        Token::Str(text) if is_utf8(text) => Ok(Val::utf8_str(body.slice_ref(text))),
        _ => through_json_form(reader, start, json_form::write_key),
    }
}

#[inline]
pub(super) fn is_utf8(text: &[u8]) -> bool {
    text.is_ascii() || simdutf8::basic::from_utf8(text).is_ok()
}

/// Reads the value at `start` again, the slow way, so that programs see what `read` prints.
fn through_json_form<'a>(
    reader: &mut Reader<'a>,
    start: &'a [u8],
    write: fn(&mut Reader<'_>, &mut Vec<u8>) -> Result<(), FormatError>,
) -> Result<Val, FormatError> {
    *reader = Reader::new(start);
    let mut json = Vec::new();
    write(reader, &mut json)?;
    jaq_json::read::parse_single(&json).or_else(|error| match Reader::new(start).token()? {
        // Half a surrogate pair, which jaq cannot hold. Its three bytes become one U+FFFD.
        Token::Str(text) | Token::Bin(text) => {
            Ok(String::from_utf8_lossy(text).replace(&"\u{fffd}".repeat(3), "\u{fffd}").into())
        }
        _ => Err(FormatError::invalid(error)),
    })
}
