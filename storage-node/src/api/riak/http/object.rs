//! The routes of one key, and the headers that are stored with its value.

use axum::Json;
use axum::http::header::{ACCEPT_RANGES, CONTENT_RANGE, CONTENT_TYPE, LINK, LOCATION};
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use headers::HeaderMapExt;
use serde_json::json;

use super::conditions::{self, VCLOCK};
use super::{Answer, Refusal, Request};
use crate::api::riak::meta::{self, ENCODING, INDEX_PREFIX, META_PREFIX, Meta};
use crate::api::riak::object::{KeyLock, Object, generated_key, vtag};
use crate::coordinator::{Found, Quorum};
use crate::record::{Body, Stamp};

const DELETED: HeaderName = HeaderName::from_static("x-riak-deleted");

pub(super) async fn serve(request: &Request, bucket: &str, key: &str) -> Answer {
    let (object, quorums) = (Object::new(&request.api, bucket, key), request.quorums(bucket)?);
    match request.method {
        Method::DELETE => delete(request, &object, quorums.delete()?).await,
        Method::PUT | Method::POST => store(request, &object, quorums.write()?).await,
        _ => {
            let trusts_misses = request.params.flag("notfound_ok")? == Some(true);
            fetch(request, &object, quorums.read(trusts_misses)?).await
        }
    }
}

/// Stores a value under a key that the node makes up.
pub(super) async fn create(request: &Request, bucket: &str) -> Answer {
    let key = generated_key();
    let object = Object::new(&request.api, bucket, &key);
    let stored = store(request, &object, request.quorums(bucket)?.write()?).await?;
    let location = [(LOCATION, request.path_style.key_path(bucket, object.key))];
    Ok((StatusCode::CREATED, location, stored).into_response())
}

pub(super) fn preflist(request: &Request, bucket: &str, key: &str) -> Answer {
    request.allow("GET, HEAD")?;
    let items = Object::new(&request.api, bucket, key).preflist()?;
    Ok(Json(json!({"preflist": items})).into_response())
}

fn not_found(tombstone: Option<Stamp>) -> Refusal {
    let deleted =
        tombstone.map(|stamp| [(VCLOCK, conditions::vclock(&stamp)), (DELETED, "true".into())]);
    let plain = [(CONTENT_TYPE, "text/plain")];
    Refusal::new((StatusCode::NOT_FOUND, plain, deleted, "not found\n"))
}

/// Reads for a write, and checks the request's conditions against what is there.
async fn lock_and_read(
    request: &Request,
    object: &Object<'_>,
    quorum: Quorum,
) -> Result<KeyLock, Refusal> {
    let key_lock = object.lock_and_read(quorum).await?;
    conditions::check(request, key_lock.found.live_stamp().as_ref())?;
    Ok(key_lock)
}

async fn fetch(request: &Request, object: &Object<'_>, quorum: Quorum) -> Answer {
    let (stamp, body) = object.fetch(quorum).await?.map_err(not_found)?;
    if request.params.get("vtag").is_some_and(|asked| asked != vtag(&stamp)) {
        return Err(not_found(None));
    }
    conditions::check_acceptable(&request.headers, &of_meta(&body.meta))?;
    conditions::check(request, Some(&stamp))?;
    let bytes = body.data.len();
    let Some(range) = conditions::range(&request.headers, &stamp, bytes)? else {
        return Ok(present(request, object, &stamp, body));
    };
    let shown = [(CONTENT_RANGE, format!("bytes {}-{}/{bytes}", range.start, range.end - 1))];
    let part = present(request, object, &stamp, Body { data: body.data.slice(range), ..body });
    Ok((StatusCode::PARTIAL_CONTENT, shown, part).into_response())
}

fn present(request: &Request, object: &Object<'_>, stamp: &Stamp, body: Body) -> Response {
    let mut headers = of_meta(&body.meta);
    headers.typed_insert(conditions::etag(stamp));
    headers.typed_insert(conditions::modified(stamp));
    let up = format!("<{}>; rel=\"up\"", request.path_style.bucket_path(object.bucket));
    let ours = [(VCLOCK, conditions::vclock(stamp)), (LINK, up), (ACCEPT_RANGES, "bytes".into())];
    (headers, ours, body.data).into_response()
}

async fn store(request: &Request, object: &Object<'_>, quorum: Quorum) -> Answer {
    let body = Body { meta: to_meta(&request.headers)?, data: request.body.clone() };
    let key_lock = match conditions::has_any(&request.headers) {
        true => Some(lock_and_read(request, object, Quorum::default()).await?),
        false => None,
    };
    let stamp = object.write(Some(body.clone()), key_lock, quorum).await?;
    if !request.params.is_true("returnbody") {
        let echoed = of_meta(&body.meta).remove(CONTENT_TYPE);
        let echoed = echoed.map(|value| [(CONTENT_TYPE, value)]);
        return Ok((StatusCode::NO_CONTENT, echoed, ()).into_response());
    }
    let (stamp, body) = object.as_written(stamp, body).await?.map_err(not_found)?;
    Ok(present(request, object, &stamp, body))
}

async fn delete(request: &Request, object: &Object<'_>, [read, write]: [Quorum; 2]) -> Answer {
    let key_lock = lock_and_read(request, object, read).await?;
    if let Found::Missing(tombstone) = key_lock.found {
        return Err(not_found(tombstone));
    }
    object.write(None, Some(key_lock), write).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}

fn to_meta(headers: &HeaderMap) -> Result<Bytes, Refusal> {
    let content_type = content_type(headers)?;
    // Clients send back the link to the bucket that a read gave them.
    let is_link =
        |value: &HeaderValue| String::from_utf8_lossy(value.as_bytes()).contains("riaktag");
    if headers.get_all(LINK).iter().any(is_link) {
        return Err(Refusal::unsupported("links"));
    }
    let is_kept = |name: &str| {
        name == ENCODING || name.starts_with(META_PREFIX) || name.starts_with(INDEX_PREFIX)
    };
    let kept = headers.iter().filter(|(name, _)| is_kept(name.as_str()));
    let headers = kept.map(|(name, value)| (name.as_str().as_bytes(), value.as_bytes())).collect();
    Ok(Meta { content_type: &content_type, headers }.encode()?)
}

/// Protocol buffers can store what fits no header, and that is left out.
fn of_meta(meta: &[u8]) -> HeaderMap {
    let Meta { content_type, headers } = Meta::decode(meta);
    let header = |(name, value)| {
        Some((HeaderName::from_bytes(name).ok()?, HeaderValue::from_bytes(value).ok()?))
    };
    let content_type = HeaderValue::from_bytes(content_type);
    let content_type = content_type.unwrap_or(HeaderValue::from_static("application/octet-stream"));
    let others = headers.into_iter().filter_map(header);
    [(CONTENT_TYPE, content_type)].into_iter().chain(others).collect()
}

/// The media type and its charset. Other parameters are dropped.
fn content_type(headers: &HeaderMap) -> Result<Vec<u8>, Refusal> {
    let missing = || Refusal::bad("Missing Content-Type request header");
    let given = headers.get(CONTENT_TYPE).ok_or_else(missing)?;
    let mut parts = given.to_str().unwrap_or_default().split(';').map(str::trim);
    let Some(media_type) = parts.next().filter(|media_type| media_type.contains('/')) else {
        let text = format!("{given:?} is not a valid media type for the Content-type header.\n");
        return Err(Refusal::new((StatusCode::UNSUPPORTED_MEDIA_TYPE, text)));
    };
    let charset =
        parts.filter_map(|part| part.split_once('=')).find(|p| p.0.eq_ignore_ascii_case("charset"));
    Ok(meta::content_type(Some(media_type.as_bytes()), charset.map(|it| it.1.as_bytes())))
}
