//! A mock for S3, with one bucket. Its listings come in short pages, some of them empty.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use axum::body::Bytes;
use axum::http::{HeaderMap, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use percent_encoding::percent_decode_str;

use super::Backing;
use super::front::{Front, Mock, Request};

const KEY_ID: &str = "right";
const NAME_BYTES_MAX: usize = 1024;

pub struct Object {
    data: Bytes,
    headers: HeaderMap,
    modified: SystemTime,
}

pub struct S3 {
    pub objects: BTreeMap<String, Object>,
    /// Between two slashes of a name. MinIO's is 255.
    pub part_bytes_max: usize,
    /// It takes no name that has this in it.
    pub refused: Option<&'static str>,
    /// It refuses so many more writes of chunks, as while a new key spreads.
    pub denials: usize,
    rng: fastrand::Rng,
}

fn error(status: u16, code: &str) -> Response {
    let xml = format!("<?xml version=\"1.0\"?>\n<Error><Code>{code}</Code>\n</Error>");
    (StatusCode::from_u16(status).unwrap(), xml).into_response()
}

const ESCAPES: [(&str, &str); 5] =
    [("&", "&amp;"), ("<", "&lt;"), (">", "&gt;"), ("\"", "&quot;"), ("'", "&apos;")];

fn escape(text: &str) -> String {
    ESCAPES.iter().fold(text.into(), |text, (plain, escaped)| text.replace(plain, escaped))
}

fn unescape(text: &str) -> String {
    ESCAPES.iter().rfold(text.into(), |text, (plain, escaped)| text.replace(escaped, plain))
}

impl S3 {
    pub async fn start() -> (Arc<Mutex<Self>>, Backing) {
        let s3 = Arc::new(Mutex::new(Self {
            objects: BTreeMap::new(),
            part_bytes_max: 255,
            refused: None,
            denials: 0,
            rng: fastrand::Rng::with_seed(3),
        }));
        let front = Front::start(s3.clone()).await;
        let variables = [
            ("AWS_ENDPOINT", &*front.url),
            ("AWS_ACCESS_KEY_ID", KEY_ID),
            ("AWS_SECRET_ACCESS_KEY", "any"),
        ];
        let variables = variables.map(|(name, value)| (name.into(), value.into())).into();
        (
            s3,
            Backing {
                address: Some("s3://bucket/some/prefix".into()),
                variables,
                front: Some(front),
            },
        )
    }

    pub fn insert(&mut self, name: &str, data: Bytes, mut headers: HeaderMap) {
        let modified = SystemTime::now();
        let tag = epochring_protocol::placement::stable_hash(&data);
        headers.insert("etag", format!("\"{tag:x}\"").parse().unwrap());
        headers.insert("last-modified", httpdate::fmt_http_date(modified).parse().unwrap());
        self.objects.insert(name.into(), Object { data, headers, modified });
    }

    fn list(&mut self, request: &Request) -> Response {
        let (prefix, delimiter) =
            (request.param("prefix").unwrap_or(""), request.param("delimiter"));
        let token = request.param("continuation-token").map(|token| &token[1..]);
        let mut after = token.or(request.param("start-after")).unwrap_or("").to_owned();
        let (mut room, mut xml) =
            (*self.rng.choice(&[0, 1, 7, 1000, 1000]).unwrap(), String::new());
        for (name, object) in self.objects.range(after.clone().max(prefix.into())..) {
            let Some(rest) = name.strip_prefix(prefix) else { break };
            if *name <= after {
                continue;
            } else if room == 0 {
                xml +=
                    &format!("<NextContinuationToken>t{}</NextContinuationToken>", escape(&after));
                break;
            }
            room -= 1;
            if let Some((folder, _)) = delimiter.and_then(|mark| rest.split_once(mark)) {
                xml +=
                    &format!("<CommonPrefixes><Prefix>{prefix}{folder}/</Prefix></CommonPrefixes>");
                after = format!("{prefix}{folder}/\u{ff}");
                continue;
            }
            let millis = jiff::Timestamp::try_from(object.modified).unwrap();
            xml += &format!(
                "<Contents><Key>{}</Key><LastModified>{millis:.3}</LastModified><ETag>{}</ETag>\
                 <Size>{}</Size></Contents>",
                escape(name),
                object.headers["etag"].to_str().unwrap(),
                object.data.len()
            );
            after.clone_from(name);
        }
        format!("<ListBucketResult>{xml}</ListBucketResult>").into_response()
    }

    fn delete(&mut self, request: &Request) -> Response {
        let mut xml = String::new();
        for rest in str::from_utf8(&request.body).unwrap().split("<Key>").skip(1) {
            let name = rest.split_once("</Key>").unwrap().0;
            self.objects.remove(&unescape(name));
            xml += &format!("<Deleted><Key>{name}</Key></Deleted>");
        }
        format!("<DeleteResult>{xml}</DeleteResult>").into_response()
    }
}

impl Mock for S3 {
    fn answer(&mut self, request: &Request) -> Response {
        let path = percent_decode_str(&request.path[1..]).decode_utf8().unwrap();
        let (bucket, name) = path.split_once('/').unwrap_or((&path, ""));
        let signature = request.header("authorization").unwrap_or_default();
        match (&request.method, self.objects.get(name)) {
            _ if !signature.contains(&format!("Credential={KEY_ID}/")) => {
                error(403, "InvalidAccessKeyId")
            }
            _ if bucket != "bucket" => error(404, "NoSuchBucket"),
            _ if name.len() > NAME_BYTES_MAX => error(400, "KeyTooLongError"),
            _ if name.split('/').any(|part| part.len() > self.part_bytes_max) => {
                error(400, "XMinioInvalidObjectName")
            }
            (&Method::PUT, _) if self.denials > 0 && name.contains("/events/") => {
                self.denials -= 1;
                error(403, "AccessDenied")
            }
            _ if self.refused.is_some_and(|word| name.contains(word)) => error(400, "InvalidURI"),
            (&Method::GET, _) if name.is_empty() => self.list(request),
            (&Method::POST, _) if name.is_empty() => self.delete(request),
            (&Method::GET, Some(object)) => {
                (object.headers.clone(), object.data.clone()).into_response()
            }
            (&Method::GET, None) => error(404, "NoSuchKey"),
            (&Method::PUT, _) => {
                let meta =
                    request.headers.iter().filter(|it| it.0.as_str().starts_with("x-amz-meta-"));
                self.insert(
                    name,
                    request.body.clone(),
                    meta.map(|it| (it.0.clone(), it.1.clone())).collect(),
                );
                [("etag", self.objects[name].headers["etag"].clone())].into_response()
            }
            _ => error(501, "NotImplemented"),
        }
    }

    fn failure(is_throttling: bool) -> Response {
        if is_throttling { error(503, "SlowDown") } else { error(500, "InternalError") }
    }
}
