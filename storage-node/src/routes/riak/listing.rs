//! Lists of buckets and keys, and the `$key` and `$bucket` indexes.
//!
//! Keys always come in order, and are sent a page at a time, so a list of any length takes little
//! memory. If nodes fail after the first page, the connection is cut, so that part of a list
//! cannot pass for the whole.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use base64::prelude::{BASE64_STANDARD, Engine};
use epochring_store::KeyRange;
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};

use super::{Answer, Refusal, Request, Spelling, meta, props};
use crate::coordinator;
use crate::error::NodeError;
use crate::node::Node;

/// What starts a binary in Erlang's external term format. Its length follows.
const ERLANG_BINARY: [u8; 2] = [0x83, 0x6d];

pub(super) async fn buckets(request: &Request) -> Answer {
    request.allow("GET, HEAD")?;
    if !matches!(request.params.get("buckets"), Some("true" | "stream")) {
        return Err(Refusal::bad("add ?buckets=true or ?buckets=stream\n"));
    }
    Ok(Json(json!({"buckets": coordinator::buckets(&request.node).await?})).into_response())
}

pub(super) async fn keys(request: &Request, bucket: &str) -> Answer {
    request.allow("GET, HEAD, POST")?;
    let props = match request.spelling == Spelling::Legacy
        && request.params.get("props") != Some("false")
    {
        true => Some(Value::from(props::of_bucket(request, bucket)?)),
        false => None,
    };
    let form = match (request.params.get("keys"), props) {
        (Some("true"), None) => Form::Whole("{".into()),
        (Some("true"), Some(props)) => Form::Whole(format!("{{\"props\":{props},")),
        (Some("stream"), props) => Form::Objects(props.map(|p| json!({"props": p}).to_string())),
        (_, Some(props)) => return Ok(Json(json!({"props": props})).into_response()),
        (_, None) => return Ok(Json(json!({})).into_response()),
    };
    Pages::new(request, bucket, KeyRange::default(), None, form).send().await
}

pub(super) async fn index(request: &Request, bucket: &str, index: &str, terms: &[&str]) -> Answer {
    request.allow("GET, HEAD")?;
    let params = &request.params;
    let mut range = match index {
        "$bucket" => KeyRange::default(),
        "$key" => KeyRange {
            start: terms[0].into(),
            end: Some(format!("{}\u{1}", terms[terms.len() - 1])),
        },
        field => {
            let checked =
                terms.iter().try_for_each(|term| meta::check_index(&field.to_lowercase(), term));
            checked
                .map_err(|_| Refusal::bad(format!("Invalid query: {field} with {terms:?}\n")))?;
            return Err(Refusal::lacking("secondary indexes but $key and $bucket"));
        }
    };
    if params.get("term_regex").is_some() {
        return Err(Refusal::lacking("term_regex"));
    }
    let limit = params.get("max_results").map(|text| {
        let invalid =
            || Refusal::bad(format!("Invalid \"max_results\". {text} is not a positive integer"));
        text.parse().ok().filter(|&limit: &usize| limit > 0).ok_or_else(invalid)
    });
    if let Some(continuation) = params.get("continuation") {
        let last = decode_continuation(continuation)
            .ok_or_else(|| Refusal::bad("Invalid \"continuation\"\n"))?;
        if last >= range.start {
            range.resume_after(&last);
        }
    }
    let form = match params.is_true("stream") {
        true => Form::Parts(std::iter::repeat_with(fastrand::alphanumeric).take(27).collect()),
        false => Form::Whole("{".into()),
    };
    Pages::new(request, bucket, range, limit.transpose()?, form).send().await
}

fn encode_continuation(key: &str) -> String {
    BASE64_STANDARD
        .encode([&ERLANG_BINARY[..], &(key.len() as u32).to_be_bytes(), key.as_bytes()].concat())
}

fn decode_continuation(text: &str) -> Option<String> {
    // Sent back unescaped, its plus signs have become spaces.
    let bytes = BASE64_STANDARD.decode(text.replace(' ', "+")).ok()?;
    let (length, key) = bytes.strip_prefix(&ERLANG_BINARY)?.split_first_chunk()?;
    String::from_utf8(key.to_vec())
        .ok()
        .filter(|key| key.len() == u32::from_be_bytes(*length) as usize)
}

enum Form {
    /// One JSON object, which starts with this.
    Whole(String),
    /// A JSON object for each page, end to end, after this one.
    Objects(Option<String>),
    /// A MIME part for each page, with this boundary.
    Parts(String),
}

struct Pages {
    node: Arc<Node>,
    bucket: String,
    /// `None` after the last page.
    range: Option<KeyRange>,
    limit: Option<usize>,
    form: Form,
    listed: usize,
}

impl Pages {
    fn new(
        request: &Request,
        bucket: &str,
        range: KeyRange,
        limit: Option<usize>,
        form: Form,
    ) -> Self {
        Self {
            node: request.node.clone(),
            bucket: bucket.into(),
            range: Some(range),
            limit,
            form,
            listed: 0,
        }
    }

    async fn send(mut self) -> Answer {
        let content_type = match &self.form {
            Form::Parts(boundary) => format!("multipart/mixed;boundary={boundary}"),
            _ => "application/json".into(),
        };
        let first = self.next().await?.unwrap_or_default();
        let body = match (&self.range, &self.form) {
            (None, Form::Whole(_)) => Body::from(first),
            _ => {
                let rest = stream::try_unfold(self, |mut pages| async move {
                    Ok::<_, NodeError>(pages.next().await?.map(|text| (text, pages)))
                });
                Body::from_stream(stream::iter([Ok(first)]).chain(rest))
            }
        };
        Ok(([(CONTENT_TYPE, content_type)], body).into_response())
    }

    async fn next(&mut self) -> Result<Option<String>, NodeError> {
        let Some(mut range) = self.range.take() else { return Ok(None) };
        let mut keys = coordinator::list(&self.node, &self.bucket, range.clone()).await?;
        let (has_more, is_first) = (range.advance(&keys), self.listed == 0);
        keys.truncate(self.limit.map_or(usize::MAX, |limit| limit - self.listed));
        self.listed += keys.len();
        let continuation = keys.last().filter(|_| Some(self.listed) == self.limit);
        let continuation = continuation.map(|last| encode_continuation(last));
        self.range = Some(range).filter(|_| has_more && continuation.is_none());
        Ok(Some(self.spell(&keys, is_first, continuation)))
    }

    fn spell(&self, keys: &[String], is_first: bool, continuation: Option<String>) -> String {
        let (mut text, is_last) = (String::new(), self.range.is_none());
        match &self.form {
            Form::Whole(start) => {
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
            Form::Objects(start) => {
                text.extend(start.as_deref().filter(|_| is_first));
                text += &json!({"keys": keys}).to_string();
            }
            Form::Parts(boundary) => {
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
