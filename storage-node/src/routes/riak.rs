//! Riak's object routes: GET, HEAD, PUT and POST on `/buckets/B/keys/K`.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::header::{CONTENT_TYPE, ETAG};
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use bytes::Bytes;
use epochring_store::wire::Keys;
use epochring_store::{Lookup, Put};
use percent_encoding::percent_decode_str;

use super::Node;
use crate::coordinator::Coordinator;
use crate::error::NodeError;

pub(super) fn routes() -> Router<Arc<Coordinator>> {
    Router::new().route("/buckets/{bucket}/keys/{key}", get(fetch).put(store).post(store))
}

/// Riak answers 400 to any request that it cannot accept.
struct RiakError(NodeError);

impl From<NodeError> for RiakError {
    fn from(error: NodeError) -> Self {
        Self(error)
    }
}

impl IntoResponse for RiakError {
    fn into_response(self) -> Response {
        match self.0 {
            error @ NodeError::Invalid(_) => (StatusCode::BAD_REQUEST, error).into_response(),
            error => error.into_response(),
        }
    }
}

/// The bucket and key of a path, read as Riak does: `+` is a space, and escapes are undone once.
fn names(uri: &Uri) -> Result<(String, String), NodeError> {
    let name = |place| {
        let escaped = uri.path().split('/').nth(place).unwrap_or_default().replace('+', " ");
        let name = percent_decode_str(&escaped).decode_utf8().map(String::from);
        name.map_err(|_| NodeError::Invalid("buckets and keys must be UTF-8".into()))
    };
    Ok((name(2)?, name(4)?))
}

async fn fetch(State(node): Node, uri: Uri) -> Result<Response, RiakError> {
    let (bucket, key) = names(&uri)?;
    let wanted = Keys { bucket, keys: vec![key] };
    Ok(match node.get(&wanted).await?.pop() {
        Some(Lookup::Found(object)) => {
            let content_type = match object.content_type.as_str() {
                "" => "application/octet-stream".to_owned(),
                _ => object.content_type,
            };
            let headers =
                [(CONTENT_TYPE, content_type), (ETAG, format!("\"{:x}\"", object.version))];
            (headers, object.data).into_response()
        }
        Some(Lookup::Damaged) => {
            let message = format!("{}/{} is damaged\n", wanted.bucket, wanted.keys[0]);
            (StatusCode::INTERNAL_SERVER_ERROR, message).into_response()
        }
        Some(Lookup::Missing) | None => (StatusCode::NOT_FOUND, "not found\n").into_response(),
    })
}

async fn store(
    State(node): Node,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> Result<Response, RiakError> {
    let (bucket, key) = names(&uri)?;
    let Some(content_type) = headers.get(CONTENT_TYPE) else {
        return Ok((StatusCode::BAD_REQUEST, "Missing Content-Type request header").into_response());
    };
    let Some(media_type) = content_type.to_str().ok().filter(|text| text.contains('/')) else {
        let message =
            format!("{content_type:?} is not a valid media type for the Content-type header.\n");
        return Ok((StatusCode::UNSUPPORTED_MEDIA_TYPE, message).into_response());
    };
    node.put(vec![Put::new(bucket, key, body)], media_type).await?;
    Ok((StatusCode::NO_CONTENT, [(CONTENT_TYPE, content_type.clone())]).into_response())
}
