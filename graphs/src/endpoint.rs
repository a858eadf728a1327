//! An HTTP address outside the cluster, which may hold a secret and so is never shown whole.

use std::time::Duration;

use epochring_service::http::{self, Answer, Link, NoAnswer};
use reqwest::Url;
use reqwest::header::CONTENT_TYPE;

use crate::Error;

const TIMEOUT: Duration = Duration::from_secs(15);

/// Holds Elasticsearch's answer to the largest batch.
const REPLY_BYTES_MAX: usize = 8 << 20;
const EXCERPT_CHARS_MAX: usize = 200;

pub(crate) struct Endpoint {
    url: Url,
    client: reqwest::Client,
    link: Link,
}

pub(crate) fn parse(url: &str) -> Result<Url, Error> {
    let parsed = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    parsed.ok_or_else(|| Error::Invalid("the URL must start with http:// or https://".into()))
}

/// Its scheme, host and port.
pub(crate) fn redacted(url: &str) -> String {
    let Ok(url) = Url::parse(url) else { return "…".into() };
    let has_more = url.path() != "/" || url.query().is_some();
    url.origin().ascii_serialization() + if has_more { "/…" } else { "" }
}

impl Endpoint {
    pub fn new(url: Url) -> Result<Self, Error> {
        let client =
            http::posting_client(TIMEOUT).map_err(|it| Error::Outside(http::cause(&it)))?;
        Ok(Self { url, client, link: Link::default() })
    }

    /// `key` is the same each time that a body is sent again.
    pub async fn post(
        &self,
        media_type: &str,
        key: &str,
        body: Vec<u8>,
    ) -> Result<Answer, NoAnswer> {
        let request = self.client.post(self.url.clone()).header(CONTENT_TYPE, media_type);
        let request = request.header("Idempotency-Key", key).body(body);
        self.link.exchange(request, TIMEOUT, REPLY_BYTES_MAX).await.map_err(|error| {
            let cause = format!("cannot reach {}: {error}", redacted(self.url.as_str()));
            NoAnswer { cause, ..error }
        })
    }

    /// Names a reply that is not the one hoped for.
    pub fn refusal(&self, Answer { status, body, .. }: &Answer) -> Error {
        // Many servers repeat the path in an error.
        let is_plain = matches!(self.url.path(), "/" | "/_bulk") && self.url.query().is_none();
        let said = if is_plain { excerpt(&String::from_utf8_lossy(body)) } else { String::new() };
        let url = redacted(self.url.as_str());
        Error::Outside(format!("{url} answered {status} {said}").trim_end().to_owned())
    }
}

pub(crate) fn excerpt(text: &str) -> String {
    text.trim().chars().take(EXCERPT_CHARS_MAX).collect()
}

/// An id that is the same in every process and release.
pub(crate) fn stable_id(text: &str) -> String {
    format!("{:032x}", siphasher::sip128::SipHasher13::new().hash(text.as_bytes()).as_u128())
}
