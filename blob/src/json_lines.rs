//! Reads the JSON that [`json_form`](crate::json_form) or a substream wrote back into MessagePack, so
//! that a search treats it as it treats stored events.

use bytes::Bytes;

use crate::json_form::{number_length, too_deep};
use crate::msgpack::{self, DEPTH_MAX, EXT_DIGITS, Token};
use crate::{FormatError, Result};

const BINARY_START: &[u8] = br#"{"$binary":""#;

/// Appends one value. A line that is no object becomes `{"value": …}`, as it does in SQL.
pub(crate) fn pack_line(mut line: &[u8], out: &mut Vec<u8>) -> Result<()> {
    if !line.trim_ascii_start().starts_with(b"{") || line.starts_with(BINARY_START) {
        msgpack::write(out, Token::Map(1));
        msgpack::write(out, Token::Str(b"value"));
    }
    pack(&mut line, out, 0)
}

fn malformed() -> FormatError {
    FormatError::invalid("one of its lines is not JSON")
}

fn pack(json: &mut &[u8], out: &mut Vec<u8>, depth: usize) -> Result<()> {
    *json = json.trim_ascii_start();
    let (token, length) = match json.first().ok_or_else(malformed)? {
        b'{' if let Some(length) = binary_length(json) => (Token::Bin(&[]), length),
        b'{' | b'[' if depth > DEPTH_MAX => return Err(too_deep()),
        b'{' | b'[' => return pack_items(json, out, depth + 1),
        b'"' => return pack_text(json, out),
        b't' => (Token::Bool(true), 4),
        b'f' => (Token::Bool(false), 5),
        b'n' => (Token::Nil, 4),
        // The digits stay as they are written, since they are what a reader sees and searches for.
        _ => {
            let length = number_length(json).ok_or_else(malformed)?;
            (Token::Ext(EXT_DIGITS, &json[..length]), length)
        }
    };
    msgpack::write(out, token);
    json.split_off(..length).map(drop).ok_or_else(malformed)
}

fn binary_length(json: &[u8]) -> Option<usize> {
    let rest = json.strip_prefix(BINARY_START)?;
    let end = memchr::memchr(b'"', rest)?;
    (rest.get(end + 1) == Some(&b'}')).then_some(BINARY_START.len() + end + 2)
}

fn pack_items(json: &mut &[u8], out: &mut Vec<u8>, depth: usize) -> Result<()> {
    let (is_map, head, mut count) = (json.split_off_first() == Some(&b'{'), out.len(), 0u32);
    // The longest head, since the count is not yet known.
    out.extend([if is_map { 0xdf } else { 0xdd }, 0, 0, 0, 0]);
    loop {
        match json.first().ok_or_else(malformed)? {
            b'}' | b']' => break *json = &json[1..],
            b',' | b':' | b' ' | b'\t' | b'\r' => *json = &json[1..],
            _ => (pack(json, out, depth)?, count += 1).0,
        }
    }
    out[head + 1..head + 5].copy_from_slice(&(count >> u32::from(is_map)).to_be_bytes());
    Ok(())
}

fn pack_text(json: &mut &[u8], out: &mut Vec<u8>) -> Result<()> {
    let end = 1 + memchr::memchr2(b'"', b'\\', &json[1..]).ok_or_else(malformed)?;
    let length = if json[end] == b'"' {
        msgpack::write(out, Token::Str(&json[1..end]));
        end + 1
    } else {
        // As bytes, since a `String` cannot hold half of a surrogate pair.
        let mut texts = serde_json::Deserializer::from_slice(json).into_iter::<Bytes>();
        let text = texts.next().and_then(|text| text.ok()).ok_or_else(malformed)?;
        msgpack::write(out, Token::Str(&text));
        texts.byte_offset()
    };
    *json = &json[length..];
    Ok(())
}
