//! An HTTP address outside the cluster, which may hold a secret and so is never shown whole.

use std::sync::Mutex;
use std::time::{Duration, UNIX_EPOCH};

use epochring_protocol::external;
use epochring_runtime::clock::{self, Instant};
use epochring_runtime::lock;
use epochring_runtime::transport::{Answer, Link, NoAnswer};
use reqwest::Url;
use reqwest::header::{CONTENT_TYPE, RETRY_AFTER};

use super::Error;

const TIMEOUT: Duration = Duration::from_secs(15);

/// A receiver that asks for a longer pause is tried after this one.
const RETRY_AFTER_MAX: Duration = Duration::from_secs(3600);

/// Holds Elasticsearch's answer to the largest batch.
const REPLY_BYTES_MAX: usize = 8 << 20;
const EXCERPT_CHARS_MAX: usize = 200;

pub(crate) struct Endpoint {
    url: Url,
    client: reqwest::Client,
    link: Link,
    /// The end of the pause that the receiver asked for with `Retry-After`, and its answer.
    pause: Mutex<Option<(Instant, String)>>,
}

pub(crate) fn parse(url: &str) -> Result<Url, Error> {
    let parsed = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    parsed.ok_or_else(|| Error::Invalid("the URL must start with http:// or https://".into()))
}

/// A URL's scheme, host and port, without anything that may be secret.
pub(crate) fn redacted(url: &str) -> String {
    let Ok(url) = Url::parse(url) else { return "…".into() };
    let has_more = url.path() != "/" || url.query().is_some();
    url.origin().ascii_serialization() + if has_more { "/…" } else { "" }
}

impl Endpoint {
    pub fn new(url: &str) -> Result<Self, Error> {
        let failed = |error| Error::Outside(external::cause(&error));
        let (url, client) = (parse(url)?, external::upload_client(TIMEOUT).map_err(failed)?);
        Ok(Self { url, client, link: Link::default(), pause: Mutex::default() })
    }

    /// `key` is the idempotency key, which must be the same each time that a body is sent again.
    pub async fn post(&self, mime: &str, key: &str, body: Vec<u8>) -> Result<Answer, NoAnswer> {
        if let Some((_, cause)) = lock(&self.pause).clone().filter(|it| Instant::now() < it.0) {
            return Err(NoAnswer { cause, was_sent: false });
        }
        let request = self.client.post(self.url.clone()).header(CONTENT_TYPE, mime);
        let request = request.header("Idempotency-Key", key).body(body);
        let answer = external::exchange(&self.link, request, TIMEOUT, REPLY_BYTES_MAX).await;
        let answer = answer.map_err(|error| {
            let cause = format!("cannot reach {}: {error}", redacted(self.url.as_str()));
            NoAnswer { cause, ..error }
        })?;
        if let Some(pause) = retry_after(&answer).filter(|_| !answer.status.is_success()) {
            let (refusal, seconds) = (self.refusal(&answer), pause.as_secs());
            let cause = format!("{refusal}, and asked for a pause of {seconds} s");
            *lock(&self.pause) = Some((Instant::now() + pause.min(RETRY_AFTER_MAX), cause));
        }
        Ok(answer)
    }

    /// The error for an answer that is not a success.
    pub fn refusal(&self, Answer { status, body, .. }: &Answer) -> Error {
        // Many servers repeat the path in an error, and the path may be secret.
        let is_plain = matches!(self.url.path(), "/" | "/_bulk") && self.url.query().is_none();
        let said = if is_plain { excerpt(&String::from_utf8_lossy(body)) } else { String::new() };
        let url = redacted(self.url.as_str());
        Error::Outside(format!("{url} answered {status} {said}").trim_end().to_owned())
    }
}

/// The header is a number of seconds, or a date.
fn retry_after(answer: &Answer) -> Option<Duration> {
    let text = answer.headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
    let date = || httpdate::parse_http_date(text).ok()?.duration_since(UNIX_EPOCH).ok();
    text.parse().ok().map(Duration::from_secs).or_else(|| date()?.checked_sub(clock::now()))
}

pub(crate) fn excerpt(text: &str) -> String {
    text.trim().chars().take(EXCERPT_CHARS_MAX).collect()
}

/// An id that is the same in every process and release.
pub(crate) fn stable_id(text: &str) -> String {
    format!("{:032x}", siphasher::sip128::SipHasher13::new().hash(text.as_bytes()).as_u128())
}
