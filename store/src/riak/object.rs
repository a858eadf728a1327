//! Reads and writes one of Riak's objects, with its siblings and its vclock.

use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use epochring_blob::bucket;
use epochring_runtime::clock;
use memchr::memmem;
use reqwest::header::{ACCEPT, CONTENT_TYPE, HeaderValue};
use reqwest::{Method, RequestBuilder, StatusCode};

use super::client::{Client, OWN_TIMEOUT, Reply, retrying};
use crate::external::{WRITTEN, written_at};
use crate::{StoreError, Value};

const VCLOCK: &str = "x-riak-vclock";

/// What is under one key.
#[derive(Default)]
pub(super) struct Object {
    /// Empty if the value is missing or deleted. There are several if writers have raced.
    pub siblings: Vec<Value>,
    /// A write with this replaces all of them, and nothing that has come since.
    pub vclock: Option<HeaderValue>,
}

impl Object {
    pub fn written(&self) -> Option<Duration> {
        self.siblings.iter().map(|sibling| sibling.written).max()
    }
}

impl Client {
    pub async fn fetch(&self, name: &str, key: &str) -> Result<Object, StoreError> {
        // A fallback node answers "not found" for an owner that is down. Readers wait for or report
        // a missing chunk or commit record, but would take any other value as absent.
        if bucket::is_written_once(name) {
            return self.read(name, key, "r=1").await;
        }
        match self.read(name, key, "r=quorum&pr=quorum").await? {
            // Riak gives up once a quorum is out of reach, which two replicas that lack the value
            // make it. With `r=1` it hears the third too.
            Object { siblings, vclock: None } if siblings.is_empty() => {
                self.read(name, key, "r=1&pr=1").await
            }
            object => Ok(object),
        }
    }

    async fn read(&self, name: &str, key: &str, r: &str) -> Result<Object, StoreError> {
        // By default, replicas that lack a value count as answers, and can outvote its holder.
        let path = self.key_path(name, key);
        let path = format!("{path}?{r}&notfound_ok=false&basic_quorum=false&{OWN_TIMEOUT}");
        let accept = |request: RequestBuilder| request.header(ACCEPT, "multipart/mixed, */*;q=0.5");
        let reply = self.send(Method::GET, &path, accept).await?;
        let header = |name: &str| reply.headers.get(name)?.to_str().ok();
        let siblings = match reply.status {
            StatusCode::OK => value_of(reply.body.clone(), header).map(Vec::from_iter),
            StatusCode::MULTIPLE_CHOICES => {
                header(CONTENT_TYPE.as_str()).and_then(|kind| parts_of(kind, &reply.body))
            }
            _ => reply.is_not_found().then(Vec::new),
        };
        let siblings = siblings.ok_or_else(|| reply.unexpected())?;
        Ok(Object { siblings, vclock: reply.headers.get(VCLOCK).cloned() })
    }

    /// Stores a value in the place of what is there. Without the vclock of that, Riak would pick
    /// between the two by its nodes' clocks.
    pub async fn overwrite(&self, place: (&str, &str), data: Bytes) -> Result<(), StoreError> {
        let read = match place.0 {
            // Every write of such a key has the same value.
            bucket::EVENTS | bucket::COMMITS => Object::default(),
            _ => self.fetch(place.0, place.1).await?,
        };
        self.replace(place, &read, Some(data)).await
    }

    /// Stores `data`, or else deletes. With the object as it was read, it replaces only that.
    pub async fn replace(
        &self,
        place: (&str, &str),
        read: &Object,
        data: Option<Bytes>,
    ) -> Result<(), StoreError> {
        retrying(|| self.replace_once(place, read, data.clone())).await
    }

    /// As [`replace`](Self::replace) with no retry, for an [`edit`](Self::edit).
    pub async fn replace_once(
        &self,
        (bucket, key): (&str, &str),
        read: &Object,
        data: Option<Bytes>,
    ) -> Result<(), StoreError> {
        let pw = if bucket::is_written_once(bucket) { "" } else { "&pw=quorum" };
        let path = format!("{}?w=quorum&dw=quorum{pw}&{OWN_TIMEOUT}", self.key_path(bucket, key));
        let finish = |mut request: RequestBuilder| {
            if let Some(vclock) = &read.vclock {
                request = request.header(VCLOCK, vclock);
            }
            let Some(data) = data.clone() else { return request };
            let request = request.header(CONTENT_TYPE, "application/octet-stream").body(data);
            request.header(format!("x-riak-meta-{WRITTEN}"), clock::now().as_micros().to_string())
        };
        let method = if data.is_some() { Method::PUT } else { Method::DELETE };
        match self.attempt(method, &path, finish).await? {
            Reply { status: StatusCode::NO_CONTENT, .. } => Ok(()),
            reply if data.is_none() && reply.is_not_found() => Ok(()),
            reply => Err(reply.unexpected()),
        }
    }
}

/// Nothing if it is malformed, and no value if it is a tombstone.
fn value_of<'a>(data: Bytes, header: impl Fn(&str) -> Option<&'a str>) -> Option<Option<Value>> {
    let modified = httpdate::parse_http_date(header("last-modified")?).ok()?;
    let by_store = modified.duration_since(UNIX_EPOCH).ok()?;
    let written = written_at(by_store, header(&format!("x-riak-meta-{WRITTEN}")));
    Some(header("x-riak-deleted").is_none().then_some(Value::new(data, written)))
}

/// The siblings in a `multipart/mixed` body, unless it is malformed or cut short.
fn parts_of(content_type: &str, body: &Bytes) -> Option<Vec<Value>> {
    let boundary = content_type.split_once("boundary=")?.1.split(';').next()?.trim_matches('"');
    let (delimiter, mut siblings) = (format!("\r\n--{boundary}"), Vec::new());
    let mut rest = body.strip_prefix(delimiter.as_bytes())?;
    while !rest.starts_with(b"--") {
        let (part, after) = rest.split_at(memmem::find(rest, delimiter.as_bytes())?);
        let (head, data) = part.split_at(memmem::find(part, b"\r\n\r\n")? + 4);
        let head = str::from_utf8(head).ok()?;
        let header = |wanted: &str| {
            let mut fields = head.lines().filter_map(|line| line.split_once(':'));
            Some(fields.find(|(name, _)| name.eq_ignore_ascii_case(wanted))?.1.trim())
        };
        siblings.extend(value_of(body.slice_ref(data), header)?);
        rest = &after[delimiter.len()..];
    }
    Some(siblings)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn siblings_leave_out_tombstones_and_a_body_that_is_cut_short_gives_none() {
        let part = |extra: &str, data: &str| {
            format!("\r\n--B\r\nLast-Modified: Tue, 14 Nov 2023 22:13:20 GMT\r\n{extra}\r\n{data}")
        };
        let body = [part("", "a|b"), part("X-Riak-Deleted: true\r\n", ""), part("", "\r\nc")];
        let body = Bytes::from(body.concat() + "\r\n--B--\r\n");
        let siblings = parts_of("multipart/mixed; boundary=B", &body).unwrap();
        let shown = Vec::from_iter(siblings.iter().map(|it| (&*it.data, it.written.as_secs())));
        assert_eq!(shown, [(&b"a|b"[..], 1_700_000_000), (b"\r\nc", 1_700_000_000)]);
        for end in 0..body.len() - 2 {
            assert!(parts_of("multipart/mixed; boundary=B", &body.slice(..end)).is_none());
        }
    }
}
