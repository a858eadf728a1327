//! Riak KV's HTTP API. This file maps each path to a resource, checks the caller's role, and
//! dispatches the request.

mod bucket;
mod conditions;
mod object;
mod params;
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
use epochring_service::access::{Caller, Denied, Role};
use epochring_service::http::Authenticated;
use percent_encoding::percent_decode_str;

use self::params::Params;
use super::{RiakError, within};
use crate::api::Api;
use crate::api::access::{self, Action};
use crate::error::{NodeError, Shortfall};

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
    fn new(response: impl IntoResponse) -> Self {
        Self(Box::new(response.into_response()))
    }

    fn bad(text: impl Into<String>) -> Self {
        Self::new((StatusCode::BAD_REQUEST, text.into()))
    }

    fn unsupported(feature: &str) -> Self {
        Self::new((StatusCode::NOT_IMPLEMENTED, format!("epochring has no {feature}\n")))
    }
}

impl<T: Into<RiakError>> From<T> for Refusal {
    fn from(error: T) -> Self {
        match error.into() {
            RiakError::Bad(text) => Self::bad(text + "\n"),
            RiakError::Unsupported(feature) => Self::unsupported(feature),
            RiakError::AboveCopies => Self::bad(format!(
                "Specified w/dw/pw/node_confirms values invalid for bucket n value of {OWNERS}\n"
            )),
            // Riak's text. What each node said goes into a header.
            RiakError::Unsatisfied(name, Shortfall { got, needed, explanation, .. }) => {
                let cause = String::from_iter(explanation.escape_default().take(4096));
                let text = format!("{name}-value unsatisfied: {got}/{needed}\n");
                Self::new((StatusCode::SERVICE_UNAVAILABLE, [("x-epochring-cause", cause)], text))
            }
            RiakError::Props(objections) => Self::new((StatusCode::BAD_REQUEST, Json(objections))),
            RiakError::Damaged(name) => Self::new((
                StatusCode::INTERNAL_SERVER_ERROR,
                format!("every copy of {name} is damaged\n"),
            )),
            RiakError::Node(error @ NodeError::Invalid(_)) => {
                Self::new((StatusCode::BAD_REQUEST, error))
            }
            RiakError::Node(error) => Self::new(error),
        }
    }
}

impl Request {
    fn allow(&self, methods: &'static str) -> Result<(), Refusal> {
        match methods.split(", ").any(|method| method == self.method) {
            true => Ok(()),
            false => Err(Refusal::new((StatusCode::METHOD_NOT_ALLOWED, [(ALLOW, methods)]))),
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
        let timed_out = || Refusal::new((StatusCode::SERVICE_UNAVAILABLE, "request timed out\n"));
        within(timeout, route(request, &parts, &caller)).await.ok_or_else(timed_out)?
    };
    let mut response = answer.await.unwrap_or_else(|Refusal(response)| *response);
    response.headers_mut().insert(VARY, HeaderValue::from_static("Accept-Encoding"));
    response
}

async fn route(request: Request, path: &[&str], caller: &Caller) -> Answer {
    let methods = [Method::GET, Method::HEAD, Method::PUT, Method::POST, Method::DELETE];
    if !methods.contains(&request.method) {
        return Err(Refusal::unsupported(&format!("method {}", request.method)));
    }
    let path = match path {
        ["types", "default", rest @ ..] if rest.first() == Some(&"buckets") => rest,
        ["types", kind, ..] if *kind != "default" => {
            let text = format!("Unknown bucket type: {kind}");
            return Err(Refusal::new((StatusCode::NOT_FOUND, text)));
        }
        path => path,
    };
    let unknown = || Refusal::new((StatusCode::NOT_FOUND, "no such route\n"));
    let (resource, names) = Resource::at(path, &request).ok_or_else(unknown)?;
    resource.check(&names, &request, caller).map_err(Refusal::new)?;
    match (resource, &names[..]) {
        (Resource::Root, _) => stats::resources(&request),
        (Resource::Stats, _) => stats::stats(&request),
        (Resource::TypeProps, _) => bucket::type_props(&request),
        (Resource::Buckets, _) => bucket::buckets(&request).await,
        (Resource::Props | Resource::LegacyBucket, [bucket]) => {
            bucket::serve_props(&request, bucket).await
        }
        (Resource::Keys, [bucket]) if request.method == Method::POST => {
            object::create(&request, bucket).await
        }
        (Resource::Keys, [bucket]) => bucket::keys(&request, bucket).await,
        (Resource::Object, [bucket, key]) => object::serve(&request, bucket, key).await,
        (Resource::Preflist, [bucket, key]) => object::preflist(&request, bucket, key),
        (Resource::Index, [bucket, index, terms @ ..]) => {
            bucket::index(&request, bucket, index, terms).await
        }
        (Resource::Links, _) => {
            request.allow("GET, HEAD, POST")?;
            Err(Refusal::unsupported("link walking; a slash in a key is written %2F"))
        }
        (Resource::Unsupported(feature), _) => Err(Refusal::unsupported(feature)),
        _ => Err(unknown()),
    }
}

/// As Riak reads a name: `+` is a space, and escapes are undone once.
fn unescape(text: &str) -> Result<String, Refusal> {
    let spaced = text.replace('+', " ");
    let name = percent_decode_str(&spaced).decode_utf8().map(String::from);
    name.map_err(|_| Refusal::bad("buckets, keys and parameters must be UTF-8\n"))
}

/// What a path of the API names.
#[derive(Clone, Copy)]
enum Resource {
    Root,
    Stats,
    TypeProps,
    Buckets,
    Props,
    Keys,
    /// A bucket as the oldest clients name it, whose method tells its properties from its keys.
    LegacyBucket,
    Object,
    Preflist,
    Index,
    Links,
    /// Something that Riak has and we do not.
    Unsupported(&'static str),
}

/// The first that fits counts. Those under `/buckets` are also under `/types/default`.
const PATHS: [(&str, Resource); 20] = [
    ("/", Resource::Root),
    ("/stats", Resource::Stats),
    ("/types/default/props", Resource::TypeProps),
    ("/buckets", Resource::Buckets),
    ("/buckets/{bucket}/props", Resource::Props),
    ("/buckets/{bucket}/keys", Resource::Keys),
    ("/buckets/{bucket}/keys/{key}", Resource::Object),
    ("/buckets/{bucket}/keys/{key}/preflist", Resource::Preflist),
    ("/buckets/{bucket}/keys/{key}/{*walk}", Resource::Links),
    ("/buckets/{bucket}/index/{index}/{term}", Resource::Index),
    ("/buckets/{bucket}/index/{index}/{first}/{last}", Resource::Index),
    ("/buckets/{bucket}/counters/{*rest}", Resource::Unsupported("CRDTs")),
    ("/buckets/{bucket}/datatypes/{*rest}", Resource::Unsupported("CRDTs")),
    ("/riak", Resource::Buckets),
    ("/riak/{bucket}", Resource::LegacyBucket),
    ("/riak/{bucket}/{key}", Resource::Object),
    ("/riak/{bucket}/{key}/{*walk}", Resource::Links),
    ("/search/{*rest}", Resource::Unsupported("search")),
    ("/solr/{*rest}", Resource::Unsupported("search")),
    ("/mapred/{*rest}", Resource::Unsupported("MapReduce; substreams take its place")),
];

/// The parts of a path that stand where its pattern has a name.
fn names_in<'a>(pattern: &str, path: &[&'a str]) -> Option<Vec<&'a str>> {
    let (mut parts, mut names) = (path.iter(), Vec::new());
    for expected in pattern.split('/').filter(|part| !part.is_empty()) {
        match expected.strip_prefix('{') {
            Some(name) if name.starts_with('*') => return Some(names),
            Some(_) => names.push(*parts.next()?),
            None => _ = parts.next().filter(|part| **part == expected)?,
        }
    }
    parts.next().is_none().then_some(names)
}

impl Resource {
    /// With the bucket, and then the key or the index and its terms, as far as it has those.
    fn at<'a>(path: &[&'a str], request: &Request) -> Option<(Self, Vec<&'a str>)> {
        let fitting = |&(pattern, resource)| Some((resource, names_in(pattern, path)?));
        Some(match PATHS.iter().find_map(fitting)? {
            (Self::LegacyBucket, names) if request.is_read() || request.method == Method::POST => {
                (Self::Keys, names)
            }
            found => found,
        })
    }

    fn check(self, names: &[&str], request: &Request, caller: &Caller) -> Result<(), Denied> {
        let action = match request.method {
            Method::GET | Method::HEAD => Action::Read,
            Method::DELETE => Action::Delete,
            _ => Action::Write,
        };
        match (self, action, names) {
            (Self::Object, _, [bucket, key]) => access::check(caller, action, bucket, key),
            (Self::Keys | Self::Index, Action::Read, [bucket, ..]) => {
                access::check_listing(caller, bucket)
            }
            (_, Action::Read, _) => caller.require(Role::Read, "this request"),
            _ => caller.require(Role::Admin, "this request"),
        }
    }
}
