//! The routes of buckets: their properties, lists of buckets and keys, and the `$key` and `$bucket`
//! indexes.
//!
//! Keys always come in order, and are sent a page at a time, so a list of any length takes little
//! memory. If nodes fail after the first page, the connection is cut, so that part of a list
//! cannot pass for the whole.

use axum::Json;
use axum::body::Body;
use axum::http::header::CONTENT_TYPE;
use axum::http::{Method, StatusCode};
use axum::response::IntoResponse;
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};

use super::{Answer, PathStyle, Refusal, Request};
use crate::api::riak::keys::{Lister, Page, Query};
use crate::api::riak::object::generated_key;
use crate::api::riak::props::{self, Props};
use crate::error::NodeError;

const NOT_PROPS: &str =
    "bucket PUT must be a JSON object of the form:\n{\"props\":{...bucket properties...}}";

pub(super) async fn buckets(request: &Request) -> Answer {
    request.allow("GET, HEAD")?;
    if !matches!(request.params.get("buckets"), Some("true" | "stream")) {
        return Err(Refusal::bad("add ?buckets=true or ?buckets=stream\n"));
    }
    Ok(Json(json!({"buckets": crate::api::riak::keys::buckets(&request.api).await?}))
        .into_response())
}

pub(super) async fn keys(request: &Request, bucket: &str) -> Answer {
    request.allow("GET, HEAD, POST")?;
    let is_legacy = request.path_style == PathStyle::Legacy;
    let has_props = is_legacy && request.params.get("props") != Some("false");
    let props = has_props.then(|| props::of_bucket(&request.api, bucket).map(Value::from));
    let form = match (request.params.get("keys"), props.transpose()?) {
        (Some("true"), None) => Form::Whole("{".into()),
        (Some("true"), Some(props)) => Form::Whole(format!("{{\"props\":{props},")),
        (Some("stream"), props) => Form::Objects(props.map(|p| json!({"props": p}).to_string())),
        (_, Some(props)) => return Ok(Json(json!({"props": props})).into_response()),
        (_, None) => return Ok(Json(json!({})).into_response()),
    };
    form.send(Lister::of_bucket(&request.api, bucket)).await
}

pub(super) async fn index(request: &Request, bucket: &str, index: &str, terms: &[&str]) -> Answer {
    request.allow("GET, HEAD")?;
    let params = &request.params;
    let limit = params.get("max_results").map(|text| {
        let invalid =
            || Refusal::bad(format!("Invalid \"max_results\". {text} is not a positive integer"));
        text.parse().ok().filter(|&limit: &usize| limit > 0).ok_or_else(invalid)
    });
    let query = Query {
        index,
        terms,
        has_regex: params.get("term_regex").is_some(),
        limit: limit.transpose()?,
        continuation: params.get("continuation"),
    };
    let form = match params.is_true("stream") {
        true => Form::Parts(generated_key()),
        false => Form::Whole("{".into()),
    };
    form.send(Lister::of_query(&request.api, bucket, query)?).await
}

enum Form {
    /// One JSON object, which starts with this.
    Whole(String),
    /// A JSON object for each page, end to end, after this one.
    Objects(Option<String>),
    /// A MIME part for each page, with this boundary.
    Parts(String),
}

impl Form {
    async fn send(self, mut lister: Lister) -> Answer {
        let content_type = match &self {
            Self::Parts(boundary) => format!("multipart/mixed;boundary={boundary}"),
            _ => "application/json".into(),
        };
        let first = lister.next().await?.unwrap_or_default();
        let is_whole = first.is_last && matches!(self, Self::Whole(_));
        let first = self.render(first, true);
        let rest = stream::try_unfold((self, lister), |(form, mut lister)| async move {
            let page = lister.next().await?;
            Ok::<_, NodeError>(page.map(|page| (form.render(page, false), (form, lister))))
        });
        let body = match is_whole {
            true => Body::from(first),
            false => Body::from_stream(stream::iter([Ok(first)]).chain(rest)),
        };
        Ok(([(CONTENT_TYPE, content_type)], body).into_response())
    }

    fn render(&self, Page { keys, continuation, is_last }: Page, is_first: bool) -> String {
        let mut text = String::new();
        match self {
            Self::Whole(start) => {
                let items = Vec::from_iter(keys.iter().map(|key| json!(key).to_string())).join(",");
                match is_first {
                    true => text += &format!("{start}\"keys\":[{items}"),
                    false if items.is_empty() => {}
                    false => text += &format!(",{items}"),
                }
                match continuation {
                    Some(next) => text += &format!("],\"continuation\":\"{next}\"}}"),
                    None if is_last => text += "]}",
                    None => {}
                }
            }
            Self::Objects(start) => {
                text.extend(start.as_deref().filter(|_| is_first));
                text += &json!({"keys": keys}).to_string();
            }
            Self::Parts(boundary) => {
                let next = continuation.map(|next| json!({"continuation": next}));
                for part in [json!({"keys": keys})].into_iter().chain(next) {
                    text += &format!(
                        "\r\n--{boundary}\r\nContent-Type: application/json\r\n\r\n{part}"
                    );
                }
                text.extend(is_last.then(|| format!("\r\n--{boundary}--\r\n")));
            }
        }
        text
    }
}

pub(super) fn type_props(request: &Request) -> Answer {
    request.allow("GET, HEAD")?;
    Ok(Json(json!({"props": props::defaults()})).into_response())
}

pub(super) async fn serve_props(request: &Request, bucket: &str) -> Answer {
    request.allow("GET, HEAD, PUT, DELETE")?;
    let api = &request.api;
    match request.method {
        Method::PUT => props::change(api, bucket, Some(parse_props(request)?)).await?,
        Method::DELETE => props::change(api, bucket, None).await?,
        _ => return Ok(Json(json!({"props": props::of_bucket(api, bucket)?})).into_response()),
    }
    Ok(StatusCode::NO_CONTENT.into_response())
}

fn parse_props(request: &Request) -> Result<Props, Refusal> {
    let content_type = request.headers.get(CONTENT_TYPE).map(|value| value.as_bytes());
    if !content_type.is_some_and(|value| value.starts_with(b"application/json")) {
        let text = "properties are application/json\n";
        return Err(Refusal::new((StatusCode::UNSUPPORTED_MEDIA_TYPE, text)));
    }
    let body = serde_json::from_slice::<Value>(&request.body).ok();
    let props = body.as_ref().and_then(|body| body.get("props")?.as_object());
    props.cloned().ok_or_else(|| Refusal::bad(NOT_PROPS))
}
