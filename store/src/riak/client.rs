//! Requests to Riak's nodes, which take turns. One that fails is tried on the next.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use bytes::Bytes;
use epochring_blob::escape;
use epochring_service::{http, lock};
use reqwest::header::HeaderMap;
use reqwest::{Method, RequestBuilder, StatusCode, Url};
use tokio::sync::Semaphore;

use crate::StoreError;
use crate::outside::REQUESTS_MAX;

const DEFAULT_PORT: u16 = 8098;

/// For a Riak whose security is on.
const USER_VARIABLE: &str = "EPOCHRING_RIAK_USER";
const PASSWORD_VARIABLE: &str = "EPOCHRING_RIAK_PASSWORD";

/// Riak is told to give up a little sooner, so that it is the one to say why.
const TIMEOUT: Duration = Duration::from_secs(6);
pub(super) const OWN_TIMEOUT: &str = "timeout=5000";

/// A write of a thousand values starts again if one fails for good, so each gets many attempts.
const ATTEMPTS_MAX: u32 = 12;
const ATTEMPTS_TIME_MAX: Duration = Duration::from_secs(15);
const PAUSE_MIN: Duration = Duration::from_millis(10);
const PAUSE_MAX: Duration = Duration::from_millis(500);

/// How long a node that did not answer is passed over, while there are others.
const AVOIDED_FOR: Duration = Duration::from_secs(10);

/// An answer that trying again would not change.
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
        StoreError::Unusable(format!("{}, where Riak KV's consent was expected", self.summary()))
    }

    /// Any server can say 404.
    pub fn is_not_found(&self) -> bool {
        self.status == StatusCode::NOT_FOUND && self.body.starts_with(b"not found")
    }

    /// Riak says 500 both when it is overloaded and when a value is beyond its limits.
    fn is_transient(&self) -> bool {
        let is_final = self.body.starts_with(b"Error:\n{too_large");
        self.status.is_server_error() && !is_final || self.status == StatusCode::TOO_MANY_REQUESTS
    }
}

pub(super) struct Client {
    http: reqwest::Client,
    pub urls: Vec<String>,
    /// What the names of our buckets start with.
    prefix: String,
    user: Option<String>,
    password: Option<String>,
    /// Whose turn it is, and when each last failed to answer.
    rota: Mutex<(usize, Vec<Option<Instant>>)>,
    /// Bounds the connections of all calls together.
    turns: Semaphore,
}

/// The scheme of its URLs, and the rest of the address.
fn without_scheme(address: &str) -> Option<(&'static str, &str)> {
    let schemes = [("riak://", "http"), ("riak+tls://", "https")];
    schemes.into_iter().find_map(|(ours, its)| Some((its, address.strip_prefix(ours)?)))
}

pub(crate) fn is_address(address: &str) -> bool {
    without_scheme(address).is_some()
}

impl Client {
    /// Reads `riak://host[:port][,host[:port]...][/prefix]`.
    pub fn new(address: &str) -> Result<Self, StoreError> {
        let (scheme, address) = without_scheme(address).unwrap_or_default();
        let (hosts, prefix) = address.split_once('/').unwrap_or((address, ""));
        let url = |host: &str| {
            let url = Url::parse(&format!("riak://{}", host.trim())).ok()?;
            let is_bare = url.username().is_empty() && url.query().is_none();
            let port = url.port().unwrap_or(DEFAULT_PORT);
            http::parse_url(&format!("{scheme}://{}:{port}", url.host_str().filter(|_| is_bare)?))
                .ok()
        };
        let urls = hosts.split(',').map(url).collect::<Option<Vec<_>>>();
        let Some(urls) =
            urls.filter(|_| prefix.is_empty() || epochring_blob::is_plain_name(prefix))
        else {
            let form = "an address on Riak is riak://host:8098[,host:8098...][/prefix]";
            return Err(StoreError::Unusable(form.into()));
        };
        Ok(Self {
            http: http::direct_client(TIMEOUT),
            user: std::env::var(USER_VARIABLE).ok(),
            password: std::env::var(PASSWORD_VARIABLE).ok(),
            prefix: if prefix.is_empty() { String::new() } else { format!("{prefix}.") },
            rota: Mutex::new((0, vec![None; urls.len()])),
            turns: Semaphore::new(2 * REQUESTS_MAX),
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

    pub fn key_path(&self, bucket: &str, key: &str) -> String {
        format!("{}/keys/{}", self.bucket_path(bucket), escape(key))
    }

    fn next_node(&self) -> usize {
        let (turn, failed) = &mut *lock(&self.rota);
        *turn = (*turn + 1) % failed.len();
        let is_well = |node: &usize| failed[*node].is_none_or(|at| at.elapsed() > AVOIDED_FOR);
        (*turn..failed.len()).chain(0..*turn).find(is_well).unwrap_or(*turn)
    }

    /// One attempt on one node. The error is the cause of its silence.
    pub async fn ask(
        &self,
        node: usize,
        method: Method,
        path: &str,
        finish: impl Fn(RequestBuilder) -> RequestBuilder,
    ) -> Result<Reply, String> {
        let (_turn, url) = (self.turns.acquire().await, self.urls[node].clone());
        let exchange = async {
            let mut request = self.http.request(method, format!("{url}{path}"));
            if let Some(user) = &self.user {
                request = request.basic_auth(user, self.password.as_ref());
            }
            let response = finish(request).send().await?;
            let (status, headers) = (response.status(), response.headers().clone());
            Ok((status, headers, response.bytes().await?))
        };
        match exchange.await {
            Ok((status, headers, body)) => Ok(Reply { url, status, headers, body }),
            Err(error) => {
                lock(&self.rota).1[node] = Some(Instant::now());
                Err(format!("{url} does not answer ({})", http::cause(&error)))
            }
        }
    }

    /// A request that may be repeated.
    pub async fn send(
        &self,
        method: Method,
        path: &str,
        finish: impl Fn(RequestBuilder) -> RequestBuilder,
    ) -> Result<Reply, StoreError> {
        let (started, mut attempts) = (Instant::now(), 0);
        loop {
            let cause = match self.ask(self.next_node(), method.clone(), path, &finish).await {
                Ok(reply) if reply.is_transient() => reply.summary(),
                Ok(reply) => return Ok(reply),
                Err(cause) => cause,
            };
            attempts += 1;
            if attempts == ATTEMPTS_MAX || started.elapsed() > ATTEMPTS_TIME_MAX {
                return Err(StoreError::Down(format!("Riak cannot serve this now: {cause}")));
            }
            let pause = PAUSE_MAX.min(PAUSE_MIN * (1 << attempts));
            tokio::time::sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
        }
    }
}
