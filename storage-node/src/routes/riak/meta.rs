//! The headers that are stored with a value: its content type, and then a line `name:value` for
//! each of the others.

use axum::http::header::{CONTENT_ENCODING, CONTENT_TYPE, LINK};
use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use bytes::Bytes;

use super::Refusal;

const INDEX_PREFIX: &str = "x-riak-index-";
const META_PREFIX: &str = "x-riak-meta-";

/// Values that came by a batch call have none.
const DEFAULT_TYPE: &str = "application/octet-stream";

pub(super) fn encode(headers: &HeaderMap) -> Result<Bytes, Refusal> {
    let content_type = content_type(headers)?;
    let mut meta = Vec::from(if content_type == DEFAULT_TYPE { "" } else { &content_type });
    for (name, value) in headers {
        let text = String::from_utf8_lossy(value.as_bytes());
        match name.as_str().strip_prefix(INDEX_PREFIX) {
            Some(field) => check_index(field, &text)?,
            None if name == CONTENT_ENCODING || name.as_str().starts_with(META_PREFIX) => {}
            // Clients send back the link to the bucket that a read gave them.
            None if name == LINK && text.contains("riaktag") => {
                return Err(Refusal::lacking("links"));
            }
            None => continue,
        }
        meta.extend([b"\n", name.as_str().as_bytes(), b":", value.as_bytes()].concat());
    }
    Ok(meta.into())
}

pub(super) fn decode(meta: &[u8]) -> HeaderMap {
    let (mut headers, mut lines) = (HeaderMap::new(), meta.split(|&byte| byte == b'\n'));
    let stored = lines.next().filter(|line| !line.is_empty());
    let stored = stored.and_then(|line| HeaderValue::from_bytes(line).ok());
    headers.insert(CONTENT_TYPE, stored.unwrap_or(HeaderValue::from_static(DEFAULT_TYPE)));
    for line in lines {
        let mut halves = line.splitn(2, |&byte| byte == b':');
        let name = HeaderName::from_bytes(halves.next().unwrap_or_default());
        if let (Ok(name), Some(Ok(value))) = (name, halves.next().map(HeaderValue::from_bytes)) {
            headers.append(name, value);
        }
    }
    headers
}

/// The media type and its charset. Other parameters are dropped.
fn content_type(headers: &HeaderMap) -> Result<String, Refusal> {
    let given = headers
        .get(CONTENT_TYPE)
        .ok_or_else(|| Refusal::bad("Missing Content-Type request header"))?;
    let mut parts = given.to_str().unwrap_or_default().split(';').map(str::trim);
    let Some(media_type) = parts.next().filter(|media_type| media_type.contains('/')) else {
        let text = format!("{given:?} is not a valid media type for the Content-type header.\n");
        return Err(Refusal::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, text));
    };
    let charset =
        parts.filter_map(|part| part.split_once('=')).find(|p| p.0.eq_ignore_ascii_case("charset"));
    Ok(match charset {
        Some((_, charset)) => format!("{media_type}; charset={charset}"),
        None => media_type.to_owned(),
    })
}

pub(super) fn check_index(field: &str, values: &str) -> Result<(), Refusal> {
    let is_integer = |text: &&str| text.parse::<i128>().is_ok();
    if !field.ends_with("_int") && !field.ends_with("_bin") {
        return Err(Refusal::bad(format!("Unknown field type for field: '{field}'.\n")));
    }
    match values
        .split(", ")
        .map(str::trim)
        .find(|value| field.ends_with("_int") && !is_integer(value))
    {
        Some(value) => {
            Err(Refusal::bad(format!("Could not parse field '{field}', value '{value}'.\n")))
        }
        None => Ok(()),
    }
}
