//! Riak KV's HTTP API.

mod conditions;
mod listing;
mod object;
mod params;
mod props;
mod resource;
mod stats;

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::header::{ALLOW, VARY};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use epochring_blob::escape;
use epochring_protocol::placement::OWNERS;
use epochring_service::access::Caller;
use epochring_service::http::Authenticated;
use percent_encoding::percent_decode_str;

use self::params::Params;
use self::resource::{PATHS, Resource};
use super::{RiakError, within};
use crate::api::Api;
use crate::error::NodeError;

/// A request without its path.
struct Request {
    api: Arc<Api>,
    method: Method,
    params: Params,
    headers: HeaderMap,
    body: Bytes,
    path_style: PathStyle,
}

#[derive(Clone, Copy, PartialEq)]
enum PathStyle {
    Plain,
    Typed,
    Legacy,
}

impl PathStyle {
    fn bucket_path(self, bucket: &str) -> String {
        let prefix = match self {
            Self::Plain => "/buckets",
            Self::Typed => "/types/default/buckets",
            Self::Legacy => "/riak",
        };
        format!("{prefix}/{}", escape(bucket))
    }

    fn key_path(self, bucket: &str, key: &str) -> String {
        let keys = if self == Self::Legacy { "" } else { "/keys" };
        format!("{}{keys}/{}", self.bucket_path(bucket), escape(key))
    }
}

/// A response that ends a request early, such as an error.
struct Refusal(Box<Response>);

type Answer = Result<Response, Refusal>;

impl Refusal {
    fn new(status: StatusCode, text: impl Into<String>) -> Self {
        Self::from_response((status, text.into()))
    }

    fn from_response(response: impl IntoResponse) -> Self {
        Self(Box::new(response.into_response()))
    }

    fn bad(text: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, text)
    }

    fn lacking(feature: &str) -> Self {
        Self::new(StatusCode::NOT_IMPLEMENTED, format!("epochring has no {feature}\n"))
    }
}

impl<T: Into<RiakError>> From<T> for Refusal {
    fn from(error: T) -> Self {
        match error.into() {
            RiakError::Bad(text) => Self::bad(text + "\n"),
            RiakError::Lacking(feature) => Self::lacking(feature),
            RiakError::AboveCopies => Self::bad(format!(
                "Specified w/dw/pw/node_confirms values invalid for bucket n value of {OWNERS}\n"
            )),
            // Riak's text. What each node said goes into a header.
            RiakError::Unsatisfied { name, got, needed, explanation } => Self::from_response((
                StatusCode::SERVICE_UNAVAILABLE,
                [("x-epochring-cause", String::from_iter(explanation.escape_default().take(4096)))],
                format!("{name}-value unsatisfied: {got}/{needed}\n"),
            )),
            RiakError::Props(objections) => {
                Self::from_response((StatusCode::BAD_REQUEST, Json(objections)))
            }
            RiakError::Damaged(name) => Self::new(
                StatusCode::INTERNAL_SERVER_ERROR,
                format!("every copy of {name} is damaged\n"),
            ),
            RiakError::Node(error @ NodeError::Invalid(_)) => {
                Self::from_response((StatusCode::BAD_REQUEST, error))
            }
            RiakError::Node(error) => Self::from_response(error),
        }
    }
}

impl Request {
    fn allow(&self, methods: &'static str) -> Result<(), Refusal> {
        match methods.split(", ").any(|method| method == self.method) {
            true => Ok(()),
            false => {
                Err(Refusal::from_response((StatusCode::METHOD_NOT_ALLOWED, [(ALLOW, methods)])))
            }
        }
    }

    fn is_read(&self) -> bool {
        self.method == Method::GET || self.method == Method::HEAD
    }
}

pub(crate) fn paths() -> impl Iterator<Item = &'static str> {
    PATHS.into_iter().map(|(path, _)| path)
}

pub(crate) async fn serve(
    State(api): State<Arc<Api>>,
    caller: Authenticated,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> Response {
    let answer = async {
        let path = uri.path().strip_suffix('/').unwrap_or(uri.path());
        let parts = path.split('/').skip(1).map(unescape).collect::<Result<Vec<_>, _>>()?;
        let parts = Vec::from_iter(parts.iter().map(String::as_str));
        let path_style = match parts.first() {
            Some(&"types") => PathStyle::Typed,
            Some(&"riak") => PathStyle::Legacy,
            _ => PathStyle::Plain,
        };
        let params = Params::parse(uri.query().unwrap_or_default())?;
        let timeout = params.timeout()?;
        let request = Request { api, method, params, headers, body, path_style };
        let timed_out = || Refusal::new(StatusCode::SERVICE_UNAVAILABLE, "request timed out\n");
        within(timeout, route(request, &parts, &caller)).await.ok_or_else(timed_out)?
    };
    let mut response = answer.await.unwrap_or_else(|Refusal(response)| *response);
    response.headers_mut().insert(VARY, HeaderValue::from_static("Accept-Encoding"));
    response
}

async fn route(request: Request, path: &[&str], caller: &Caller) -> Answer {
    if !matches!(
        request.method,
        Method::GET | Method::HEAD | Method::PUT | Method::POST | Method::DELETE
    ) {
        return Err(Refusal::lacking(&format!("method {}", request.method)));
    }
    let path = match path {
        ["types", "default", rest @ ..] if rest.first() == Some(&"buckets") => rest,
        ["types", kind, ..] if *kind != "default" => {
            return Err(Refusal::new(
                StatusCode::NOT_FOUND,
                format!("Unknown bucket type: {kind}"),
            ));
        }
        path => path,
    };
    let unknown = || Refusal::new(StatusCode::NOT_FOUND, "no such route\n");
    let (resource, names) = Resource::at(path, &request).ok_or_else(unknown)?;
    resource.check(&names, &request, caller).map_err(Refusal::from_response)?;
    match (resource, &names[..]) {
        (Resource::Root, _) => stats::resources(&request),
        (Resource::Stats, _) => stats::stats(&request),
        (Resource::TypeProps, _) => props::of_type(&request),
        (Resource::Buckets, _) => listing::buckets(&request).await,
        (Resource::Props | Resource::LegacyBucket, [bucket]) => {
            props::serve(&request, bucket).await
        }
        (Resource::Keys, [bucket]) if request.method == Method::POST => {
            object::create(&request, bucket).await
        }
        (Resource::Keys, [bucket]) => listing::keys(&request, bucket).await,
        (Resource::Object, [bucket, key]) => object::serve(&request, bucket, key).await,
        (Resource::Preflist, [bucket, key]) => object::preflist(&request, bucket, key),
        (Resource::Index, [bucket, index, terms @ ..]) => {
            listing::index(&request, bucket, index, terms).await
        }
        (Resource::Links, _) => {
            request.allow("GET, HEAD, POST")?;
            Err(Refusal::lacking("link walking; a slash in a key is written %2F"))
        }
        (Resource::Lacking(feature), _) => Err(Refusal::lacking(feature)),
        _ => Err(unknown()),
    }
}

/// As Riak reads a name: `+` is a space, and escapes are undone once.
fn unescape(text: &str) -> Result<String, Refusal> {
    let spaced = text.replace('+', " ");
    let name = percent_decode_str(&spaced).decode_utf8().map(String::from);
    name.map_err(|_| Refusal::bad("buckets, keys and parameters must be UTF-8\n"))
}
