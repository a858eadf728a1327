//! Sends requests to Riak's nodes round-robin, and retries a failed one on the next node.

use std::sync::Mutex;
use std::time::Duration;

use bytes::Bytes;
use epochring_blob::{escape, is_plain_name};
use epochring_protocol::placement::stable_hash;
use epochring_protocol::{client, external};
use epochring_runtime::clock::{self, Instant};
use epochring_runtime::lock;
use epochring_runtime::retry::Backoff;
use epochring_runtime::transport::{Answer, Link};
use reqwest::header::HeaderMap;
use reqwest::{Method, RequestBuilder, StatusCode, Url};
use tokio::sync::Semaphore;

use crate::StoreError;
use crate::address::RIAK_SCHEMES;
use crate::external::REQUESTS_MAX;

const DEFAULT_PORT: u16 = 8098;

/// For a Riak whose security is on.
const USER_VARIABLE: &str = "EPOCHRING_RIAK_USER";
const PASSWORD_VARIABLE: &str = "EPOCHRING_RIAK_PASSWORD";

/// Riak's own timeout is a little shorter, so that its error message reaches us.
const TIMEOUT: Duration = Duration::from_secs(6);
pub(super) const OWN_TIMEOUT: &str = "timeout=5000";

/// A write of a thousand values starts again if one fails for good, so each gets many attempts.
const ATTEMPTS_MAX: u32 = 12;
const ATTEMPTS_TIME_MAX: Duration = Duration::from_secs(15);
const BACKOFF: Backoff = Backoff::new(Duration::from_millis(10), Duration::from_millis(500));

/// How long a node that did not answer is passed over, while there are others.
const AVOIDED_FOR: Duration = Duration::from_secs(10);

/// Sets that share a lock wait for each other, so there are many more than requests at once.
const EDIT_LOCKS: usize = 256;

/// An answer of one node.
pub(super) struct Reply {
    pub url: String,
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Reply {
    fn summary(&self) -> String {
        let text = String::from_utf8_lossy(&self.body[..self.body.len().min(120)]);
        let words = Vec::from_iter(text.split_whitespace()).join(" ");
        format!("{} answers {} {:?}", self.url, self.status.as_u16(), words)
    }

    pub fn unexpected(&self) -> StoreError {
        StoreError::Unusable(match self.status {
            StatusCode::UNAUTHORIZED => format!(
                "{} refuses these keys; check {USER_VARIABLE} and {PASSWORD_VARIABLE}",
                self.url
            ),
            _ => format!("{}, which is not a success reply from Riak KV", self.summary()),
        })
    }

    /// Checks that a 404 is Riak's, since any server can send one.
    pub fn is_not_found(&self) -> bool {
        self.status == StatusCode::NOT_FOUND && self.body.starts_with(b"not found")
    }

    /// A node that is starting answers every path with a page of its web server.
    fn is_of_a_starting_node(&self) -> bool {
        self.status == StatusCode::NOT_FOUND && !self.is_not_found()
    }

    fn lacks_owners(&self) -> bool {
        self.is_transient() && [b"PR-", b"PW-"].iter().any(|it| self.body.starts_with(*it))
    }

    /// Riak says 500 both when it is overloaded and when a value is beyond its limits.
    fn is_transient(&self) -> bool {
        let is_final = self.body.starts_with(b"Error:\n{too_large");
        self.status.is_server_error() && !is_final
            || self.status == StatusCode::TOO_MANY_REQUESTS
            || self.is_of_a_starting_node()
    }
}

pub(super) struct Client {
    http: reqwest::Client,
    link: Link,
    pub urls: Vec<String>,
    /// What the names of our buckets start with.
    prefix: String,
    user: Option<String>,
    password: Option<String>,
    /// The round-robin position, and when each node last failed to answer.
    rotation: Mutex<(usize, Vec<Option<Instant>>)>,
    /// Bounds the connections of all calls together.
    permits: Semaphore,
    edits: [tokio::sync::Mutex<()>; EDIT_LOCKS],
}

impl Client {
    /// Reads `riak://host[:port][,host[:port]...][/prefix]`.
    pub fn new(address: &str) -> Result<Self, StoreError> {
        let split = |(ours, of_urls)| Some((of_urls, address.strip_prefix(ours)?));
        let (scheme, address) = RIAK_SCHEMES.into_iter().find_map(split).unwrap_or_default();
        let (hosts, prefix) = address.split_once('/').unwrap_or((address, ""));
        let url = |host: &str| {
            let url = Url::parse(&format!("riak://{}", host.trim())).ok()?;
            let is_bare = url.username().is_empty() && url.query().is_none();
            let port = url.port().unwrap_or(DEFAULT_PORT);
            client::parse_url(&format!("{scheme}://{}:{port}", url.host_str().filter(|_| is_bare)?))
                .ok()
        };
        let urls = hosts.split(',').map(url).collect::<Option<Vec<_>>>();
        let Some(urls) = urls.filter(|_| prefix.is_empty() || is_plain_name(prefix)) else {
            let form = "an address on Riak is riak://host:8098[,host:8098...][/prefix]";
            return Err(StoreError::Unusable(form.into()));
        };
        Ok(Self {
            http: external::direct_client(),
            user: std::env::var(USER_VARIABLE).ok(),
            password: std::env::var(PASSWORD_VARIABLE).ok(),
            prefix: if prefix.is_empty() { String::new() } else { format!("{prefix}.") },
            rotation: Mutex::new((0, vec![None; urls.len()])),
            permits: Semaphore::new(2 * REQUESTS_MAX),
            link: Link::default(),
            edits: std::array::from_fn(|_| Default::default()),
            urls,
        })
    }

    /// What Riak calls one of our buckets.
    pub fn name_of(&self, bucket: &str) -> String {
        format!("{}{bucket}", self.prefix)
    }

    pub fn bucket_path(&self, bucket: &str) -> String {
        format!("/buckets/{}", escape(&self.name_of(bucket)))
    }

    /// Riak reads `+` in a key as a space, so that is escaped too.
    pub fn key_path(&self, bucket: &str, key: &str) -> String {
        format!("{}/keys/{}", self.bucket_path(bucket), escape(key))
    }

    pub fn next_node(&self) -> usize {
        let (turn, failed) = &mut *lock(&self.rotation);
        *turn = (*turn + 1) % failed.len();
        let is_well = |node: &usize| failed[*node].is_none_or(|at| at.elapsed() > AVOIDED_FOR);
        (*turn..failed.len()).chain(0..*turn).find(is_well).unwrap_or(*turn)
    }

    /// One attempt on one node. The error says why the node did not answer.
    pub async fn ask(
        &self,
        node: usize,
        method: Method,
        path: &str,
        finish: impl Fn(RequestBuilder) -> RequestBuilder,
    ) -> Result<Reply, String> {
        let (_permit, url) = (self.permits.acquire().await, self.urls[node].clone());
        let mut request = self.http.request(method, format!("{url}{path}"));
        if let Some(user) = &self.user {
            request = request.basic_auth(user, self.password.as_ref());
        }
        let reply = match external::exchange(&self.link, finish(request), TIMEOUT, usize::MAX).await
        {
            Ok(Answer { status, headers, body }) => Ok(Reply { url, status, headers, body }),
            Err(cause) => Err(format!("{url} does not answer ({cause})")),
        };
        if reply.as_ref().map_or(true, Reply::is_of_a_starting_node) {
            lock(&self.rotation).1[node] = Some(Instant::now());
        }
        reply
    }

    /// One attempt on the next node. It gives an answer that trying again would not change.
    pub async fn attempt(
        &self,
        method: Method,
        path: &str,
        finish: impl Fn(RequestBuilder) -> RequestBuilder,
    ) -> Result<Reply, StoreError> {
        let cause = match self.ask(self.next_node(), method, path, finish).await {
            Ok(reply) if reply.lacks_owners() => format!(
                "{}; two owners of a key are down, which on a small cluster may be one node",
                reply.summary()
            ),
            Ok(reply) if reply.is_transient() => reply.summary(),
            Ok(reply) => return Ok(reply),
            Err(cause) => cause,
        };
        Err(StoreError::Down(format!("Riak cannot serve this now: {cause}")))
    }

    /// Reads a set and writes it back. Each write with an outdated vclock leaves a sibling, and Riak
    /// refuses the hundredth. So this process edits a set in one task at a time, and a write that
    /// fails begins again with the read.
    pub async fn edit<T, F: Future<Output = Result<T, StoreError>>>(
        &self,
        key: &str,
        read_and_write: impl Fn() -> F,
    ) -> Result<T, StoreError> {
        let _guard = self.edits[stable_hash(key.as_bytes()) as usize % EDIT_LOCKS].lock().await;
        retrying(read_and_write).await
    }

    /// A request that may be repeated.
    pub async fn send(
        &self,
        method: Method,
        path: &str,
        finish: impl Fn(RequestBuilder) -> RequestBuilder,
    ) -> Result<Reply, StoreError> {
        retrying(|| self.attempt(method.clone(), path, &finish)).await
    }
}

pub(super) async fn retrying<T, F: Future<Output = Result<T, StoreError>>>(
    attempt: impl Fn() -> F,
) -> Result<T, StoreError> {
    let (started, mut attempts) = (Instant::now(), 0);
    loop {
        let outcome = attempt().await;
        attempts += 1;
        let is_last = attempts == ATTEMPTS_MAX || started.elapsed() > ATTEMPTS_TIME_MAX;
        if is_last || !outcome.as_ref().is_err_and(StoreError::is_transient) {
            return outcome;
        }
        clock::sleep(BACKOFF.jittered(attempts)).await;
    }
}
