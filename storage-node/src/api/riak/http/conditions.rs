//! What a request's headers ask of the value that is there: conditions, types and ranges.

use std::ops::{Bound, Range};
use std::time::{Duration, UNIX_EPOCH};

use axum::http::header::{
    ACCEPT, ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_RANGE, CONTENT_TYPE, IF_MATCH,
    IF_NONE_MATCH, IF_UNMODIFIED_SINCE,
};
use axum::http::{HeaderMap, HeaderName, StatusCode};
use base64::prelude::{BASE64_STANDARD, Engine};
use headers::{
    ETag, HeaderMapExt, IfMatch, IfModifiedSince, IfNoneMatch, IfRange, IfUnmodifiedSince,
    LastModified,
};

use super::{Refusal, Request};
use crate::api::riak::object;
use crate::record::Stamp;

pub(super) const VCLOCK: HeaderName = HeaderName::from_static("x-riak-vclock");
const IF_NOT_MODIFIED: HeaderName = HeaderName::from_static("x-riak-if-not-modified");

pub(super) fn etag(stamp: &Stamp) -> ETag {
    format!("\"{}\"", object::vtag(stamp)).parse().expect("hex digits make an ETag")
}

pub(super) fn vclock(stamp: &Stamp) -> String {
    BASE64_STANDARD.encode(object::vclock(stamp))
}

pub(super) fn modified(stamp: &Stamp) -> LastModified {
    (UNIX_EPOCH + Duration::from_secs(stamp.written().as_secs())).into()
}

/// Whether a write has to read first.
pub(super) fn has_any(headers: &HeaderMap) -> bool {
    let names = [IF_MATCH, IF_NONE_MATCH, IF_UNMODIFIED_SINCE, IF_NOT_MODIFIED];
    names.iter().any(|name| headers.contains_key(name))
}

/// Checks a request's conditions against the current value, if there is one.
pub(super) fn check(request: &Request, current: Option<&Stamp>) -> Result<(), Refusal> {
    let headers = &request.headers;
    let fails = |status: StatusCode| {
        let mut validators = HeaderMap::new();
        current.inspect(|stamp| validators.typed_insert(etag(stamp)));
        Err(Refusal::new((status, validators)))
    };
    let is_expected = match current {
        None => !headers.contains_key(IF_MATCH),
        // A condition that cannot be read is not met.
        Some(stamp) if headers.contains_key(IF_MATCH) => {
            headers.typed_get().is_some_and(|m: IfMatch| m.precondition_passes(&etag(stamp)))
        }
        Some(stamp) => headers
            .typed_get()
            .is_none_or(|s: IfUnmodifiedSince| s.precondition_passes(modified(stamp).into())),
    };
    if !is_expected {
        return fails(StatusCode::PRECONDITION_FAILED);
    }
    let is_known = current.is_some_and(|stamp| match headers.typed_get::<IfNoneMatch>() {
        Some(none) => !none.precondition_passes(&etag(stamp)),
        None if !request.is_read() => false,
        None => headers
            .typed_get()
            .is_some_and(|s: IfModifiedSince| !s.is_modified(modified(stamp).into())),
    });
    match headers.get(IF_NOT_MODIFIED) {
        _ if is_known && request.is_read() => fails(StatusCode::NOT_MODIFIED),
        _ if is_known => fails(StatusCode::PRECONDITION_FAILED),
        Some(expected) if !request.is_read() && current.is_none_or(|s| *expected != vclock(s)) => {
            fails(StatusCode::CONFLICT)
        }
        _ => Ok(()),
    }
}

/// A value is only ever served as it was stored.
pub(super) fn check_acceptable(asked: &HeaderMap, stored: &HeaderMap) -> Result<(), Refusal> {
    let text = |name| stored.get(name).and_then(|value| value.to_str().ok()).map(str::to_lowercase);
    let content_type = text(CONTENT_TYPE).unwrap_or_default();
    let media_type = content_type.split(';').next().unwrap_or_default();
    let family = format!("{}/*", media_type.split('/').next().unwrap_or_default());
    let is_acceptable = allows(asked, ACCEPT, &[media_type, &family, "*/*"])
        && text(CONTENT_ENCODING).is_none_or(|coding| {
            coding == "identity" || allows(asked, ACCEPT_ENCODING, &[&coding, "*"])
        });
    let refusal = (StatusCode::NOT_ACCEPTABLE, "the value is stored in another form\n");
    if is_acceptable { Ok(()) } else { Err(Refusal::new(refusal)) }
}

/// Whether a header is absent, or gives weight to the first of `names` that it lists.
fn allows(headers: &HeaderMap, header: HeaderName, names: &[&str]) -> bool {
    let lists =
        Vec::from_iter(headers.get_all(header).iter().filter_map(|list| list.to_str().ok()));
    let weight = |name: &&str| {
        let items = lists.iter().flat_map(|list| list.split(','));
        let mut items = items.map(|item| item.split(';').map(str::trim));
        let mut item =
            items.find(|item| item.clone().next().is_some_and(|n| n.eq_ignore_ascii_case(name)))?;
        Some(item.find_map(|part| part.strip_prefix("q=")?.parse().ok()).unwrap_or(1.0))
    };
    lists.is_empty() || names.iter().find_map(weight).is_some_and(|weight: f32| weight > 0.0)
}

/// The one range of bytes that is asked for. Several get the whole value, as HTTP allows.
pub(super) fn range(
    headers: &HeaderMap,
    stamp: &Stamp,
    bytes: usize,
) -> Result<Option<Range<usize>>, Refusal> {
    let validators = (etag(stamp), modified(stamp));
    let is_outdated = |known: IfRange| known.is_modified(Some(&validators.0), Some(&validators.1));
    let is_current = !headers.typed_get().is_some_and(is_outdated);
    let asked = headers.typed_get::<headers::Range>().filter(|_| is_current);
    let Some(asked) = asked else { return Ok(None) };
    let clamp = |offset: u64| offset.min(bytes as u64) as usize;
    let range = match Vec::from_iter(asked.satisfiable_ranges(bytes as u64))[..] {
        [(Bound::Included(first), Bound::Included(last))] => {
            clamp(first)..clamp(last.saturating_add(1))
        }
        [(Bound::Included(first), Bound::Unbounded)] => clamp(first)..bytes,
        _ => return Ok(None),
    };
    if range.is_empty() {
        let size = [(CONTENT_RANGE, format!("bytes */{bytes}"))];
        return Err(Refusal::new((StatusCode::RANGE_NOT_SATISFIABLE, size)));
    }
    Ok(Some(range))
}
