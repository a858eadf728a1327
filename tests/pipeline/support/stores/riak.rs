//! A mock for Riak KV 3.2 on Bitcask, with the ways in which that loses or hides data.
//!
//! - Without `allow_mult` the last write wins. With it, a write replaces only the siblings that its
//!   vclock has seen, and the hundredth is refused.
//! - A condition is held against what was there a moment ago, so several writers can meet it.
//! - `+` in a name is a space.
//! - A fresh value is on too few replicas to be found, unless a read says `notfound_ok=false`.
//! - While the owners are down, empty fallback nodes answer, unless a read asks for owners with `pr`.
//! - A value that only one replica has is not found by a quorum, even with `notfound_ok=false`.
//! - A write through a node whose clock is behind is lost, unless its vclock has seen the value.
//! - A node that is starting answers every path with a page that says 404.
//! - On three nodes, one that is down is two owners of some keys.
//! - Indexes are not supported, and keys list in no order.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use axum::Json;
use axum::body::Bytes;
use axum::http::{HeaderMap, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use super::Backing;
use super::front::{Front, Mock, Request};

const SIBLINGS_MAX: usize = 100;
const NOT_FOUND_PAGE: &str = "<HTML><HEAD><TITLE>404 Not Found</TITLE></HEAD></HTML>";
const BOUNDARY: &str = "1Xq5BoundaryOfSiblings7Zk";

/// How long a write takes to reach all replicas, and a tombstone to be reaped.
const SPREADING: Duration = Duration::from_secs(3);

pub struct Sibling {
    /// Nothing for a tombstone.
    data: Option<Bytes>,
    headers: HeaderMap,
    written: SystemTime,
    /// The number of its write. A vclock is the highest that a reader saw.
    dot: u64,
}

#[derive(Default)]
pub struct Riak {
    pub objects: HashMap<(String, String), Vec<Sibling>>,
    /// Where they differ from the defaults.
    pub props: BTreeMap<String, Value>,
    pub backend: &'static str,
    pub owners_are_down: bool,
    pub one_of_three_is_down: bool,
    /// One owner has missed every write, and an empty fallback node answers for another.
    pub has_single_copies: bool,
    pub clock_is_behind: bool,
    pub starts_until: Option<Instant>,
    /// The header that its security asks for, if that is on.
    pub authorization: Option<&'static str>,
    /// The most that any object has had.
    pub siblings_max: usize,
    writes: u64,
}

fn plain(status: u16, text: &'static str) -> Response {
    (StatusCode::from_u16(status).unwrap(), text).into_response()
}

impl Sibling {
    fn is_fresh(&self) -> bool {
        self.written.elapsed().unwrap_or_default() < SPREADING
    }
}

impl Riak {
    pub async fn start() -> (Arc<Mutex<Self>>, Backing) {
        let riak =
            Arc::new(Mutex::new(Self { backend: "riak_kv_bitcask_backend", ..Self::default() }));
        let front = Front::start(riak.clone()).await;
        let address = Some(front.url.replace("http", "riak"));
        (riak, Backing { address, variables: Vec::new(), front: Some(front) })
    }

    /// The keys of a bucket that have a value.
    pub fn keys(&self, bucket: &str) -> Vec<String> {
        let live = self.objects.iter().filter(|(_, all)| all.iter().any(|it| it.data.is_some()));
        live.filter(|(name, _)| name.0 == bucket).map(|(name, _)| name.1.clone()).collect()
    }

    fn props_of(&self, bucket: &str) -> Value {
        let mut props = json!({
            "name": bucket, "n_val": 3, "allow_mult": false, "last_write_wins": false,
            "dvv_enabled": false, "notfound_ok": true, "write_once": false,
        });
        let own = self.props.get(bucket).and_then(Value::as_object).cloned();
        props.as_object_mut().unwrap().extend(own.unwrap_or_default());
        props
    }

    fn read(&self, name: &(String, String), request: &Request) -> Response {
        if self.owners_are_down {
            let refusal = request.param("pr").map(|_| plain(503, "PR-value unsatisfied: 0/2\n"));
            return refusal.unwrap_or(plain(404, "not found\n"));
        }
        // Of 64 partitions, the two where the ring closes have one node twice.
        let is_owned_twice = epochring_protocol::placement::stable_hash(name.1.as_bytes()) % 64 < 2;
        if self.one_of_three_is_down && is_owned_twice && request.param("pr") == Some("quorum") {
            return plain(503, "PR-value unsatisfied: 1/2\n");
        } else if self.has_single_copies && request.param("r") != Some("1") {
            return plain(404, "not found\n");
        }
        let siblings = self.objects.get(name).map_or(&[][..], |all| all);
        let is_hidden =
            request.param("notfound_ok") != Some("false") && siblings.iter().all(Sibling::is_fresh);
        let Some(newest) = siblings.last().filter(|_| !is_hidden) else {
            return plain(404, "not found\n");
        };
        let vclock = [("x-riak-vclock", newest.dot.to_string())];
        if siblings.iter().all(|sibling| sibling.data.is_none()) {
            return (newest.is_fresh().then_some(vclock), plain(404, "not found\n"))
                .into_response();
        } else if let [Sibling { data: Some(data), headers, .. }] = siblings {
            return (vclock, headers.clone(), data.clone()).into_response();
        } else if !request.header("accept").is_some_and(|it| it.contains("multipart/mixed")) {
            return (vclock, plain(300, "Siblings:\n")).into_response();
        }
        let mut body = Vec::new();
        for Sibling { data, headers, .. } in siblings {
            let lines =
                headers.iter().map(|it| format!("{}: {}\r\n", it.0, it.1.to_str().unwrap()));
            body.extend(format!("\r\n--{BOUNDARY}\r\n{}\r\n", String::from_iter(lines)).bytes());
            body.extend(data.iter().flatten());
        }
        body.extend(format!("\r\n--{BOUNDARY}--\r\n").bytes());
        let kind = [("content-type", format!("multipart/mixed; boundary={BOUNDARY}"))];
        (StatusCode::MULTIPLE_CHOICES, vclock, kind, body).into_response()
    }

    fn write(&mut self, name: (String, String), request: &Request) -> Response {
        let props = self.props_of(&name.0);
        let keeps_siblings = props["allow_mult"] == true && props["last_write_wins"] == false;
        let (siblings, is_put) =
            (self.objects.entry(name).or_default(), request.method == Method::PUT);
        let has_value = |sibling: &Sibling| sibling.data.is_some();
        let is_settled = |sibling: &Sibling| has_value(sibling) && !sibling.is_fresh();
        if is_put && request.header("content-type").is_none() {
            return plain(400, "Missing Content-Type request header");
        } else if request.header("if-none-match").is_some() && siblings.iter().any(is_settled) {
            return plain(412, "");
        } else if !is_put && !siblings.iter().any(has_value) {
            return plain(404, "not found\n");
        }
        // A deletion without a vclock reads one for itself.
        let unsaid = if is_put { 0 } else { self.writes };
        let seen = request.header("x-riak-vclock").map_or(unsaid, |vclock| vclock.parse().unwrap());
        if self.clock_is_behind && !keeps_siblings && siblings.iter().any(|it| it.dot > seen) {
            return StatusCode::NO_CONTENT.into_response();
        }
        siblings.retain(|it| keeps_siblings && it.dot > seen && (has_value(it) || it.is_fresh()));
        if siblings.len() + 1 >= SIBLINGS_MAX {
            return plain(500, "Error:\n{too_many_siblings,100}\n");
        }
        let is_kept = |name: &str| name == "content-type" || name.starts_with("x-riak-meta-");
        let kept = request.headers.iter().filter(|(name, _)| is_kept(name.as_str()));
        let mut headers: HeaderMap =
            kept.map(|(name, value)| (name.clone(), value.clone())).collect();
        let written = SystemTime::now();
        headers.insert("last-modified", httpdate::fmt_http_date(written).parse().unwrap());
        if !is_put {
            headers.insert("x-riak-deleted", "true".parse().unwrap());
        }
        self.writes += 1;
        let data = is_put.then(|| request.body.clone());
        siblings.push(Sibling { data, headers, written, dot: self.writes });
        self.siblings_max = self.siblings_max.max(siblings.len());
        StatusCode::NO_CONTENT.into_response()
    }
}

impl Mock for Riak {
    fn answer(&mut self, request: &Request) -> Response {
        if self.starts_until.is_some_and(|until| Instant::now() < until) {
            return plain(404, NOT_FOUND_PAGE);
        } else if self.authorization.is_some_and(|it| request.header("authorization") != Some(it)) {
            return plain(401, "<html><head><title>401 Unauthorized</title></head></html>");
        }
        let unescape = |part: &str| {
            percent_decode_str(&part.replace('+', " ")).decode_utf8_lossy().into_owned()
        };
        let parts = Vec::from_iter(request.path.split('/').skip(1).map(unescape));
        match (&Vec::from_iter(parts.iter().map(String::as_str))[..], &request.method) {
            (["stats"], _) => Json(json!({"storage_backend": self.backend})).into_response(),
            (["buckets", bucket, "props"], &Method::PUT) => {
                let (mut props, given) =
                    (self.props_of(bucket), serde_json::from_slice::<Value>(&request.body));
                props
                    .as_object_mut()
                    .unwrap()
                    .extend(given.unwrap()["props"].as_object().unwrap().clone());
                self.props.insert(bucket.to_string(), props);
                StatusCode::NO_CONTENT.into_response()
            }
            (["buckets", bucket, "props"], _) => {
                Json(json!({"props": self.props_of(bucket)})).into_response()
            }
            (["buckets", bucket, "keys"], _) => {
                Json(json!({"keys": self.keys(bucket)})).into_response()
            }
            (["buckets", _, "index", ..], _) => {
                plain(500, "{error,{indexes_not_supported,riak_kv_bitcask_backend}}")
            }
            (&["buckets", bucket, "keys", key], &Method::GET) => {
                self.read(&(bucket.into(), key.into()), request)
            }
            (&["buckets", bucket, "keys", key], _) => {
                self.write((bucket.into(), key.into()), request)
            }
            _ => plain(404, NOT_FOUND_PAGE),
        }
    }

    fn failure(is_throttling: bool) -> Response {
        if is_throttling {
            plain(500, "Error:\noverload\n")
        } else {
            plain(503, "request timed out\n")
        }
    }
}
