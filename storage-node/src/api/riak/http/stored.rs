//! The headers that are stored with a value, as a request has them and as a reply does.

use axum::http::header::{CONTENT_TYPE, LINK};
use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use bytes::Bytes;

use super::Refusal;
use crate::api::riak::meta::{self, ENCODING, INDEX_PREFIX, META_PREFIX, Meta};

pub(super) fn to_meta(headers: &HeaderMap) -> Result<Bytes, Refusal> {
    let content_type = content_type(headers)?;
    // Clients send back the link to the bucket that a read gave them.
    let is_link =
        |value: &HeaderValue| String::from_utf8_lossy(value.as_bytes()).contains("riaktag");
    if headers.get_all(LINK).iter().any(is_link) {
        return Err(Refusal::lacking("links"));
    }
    let is_kept = |name: &str| {
        name == ENCODING || name.starts_with(META_PREFIX) || name.starts_with(INDEX_PREFIX)
    };
    let kept = headers.iter().filter(|(name, _)| is_kept(name.as_str()));
    let headers = kept.map(|(name, value)| (name.as_str().as_bytes(), value.as_bytes())).collect();
    Ok(Meta { content_type: &content_type, headers }.encode()?)
}

/// Protocol buffers can store what fits no header, and that is left out.
pub(super) fn of_meta(meta: &[u8]) -> HeaderMap {
    let Meta { content_type, headers } = Meta::decode(meta);
    let header = |(name, value)| {
        Some((HeaderName::from_bytes(name).ok()?, HeaderValue::from_bytes(value).ok()?))
    };
    let content_type = HeaderValue::from_bytes(content_type);
    let content_type = content_type.unwrap_or(HeaderValue::from_static("application/octet-stream"));
    [(CONTENT_TYPE, content_type)]
        .into_iter()
        .chain(headers.into_iter().filter_map(header))
        .collect()
}

/// The media type and its charset. Other parameters are dropped.
fn content_type(headers: &HeaderMap) -> Result<Vec<u8>, Refusal> {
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
    Ok(meta::content_type(Some(media_type.as_bytes()), charset.map(|it| it.1.as_bytes())))
}
