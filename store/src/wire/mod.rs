//! The batch calls of the ring. Each is a POST of MessagePack, answered with MessagePack.

pub mod payload;

use std::io;
use std::time::Duration;

use epochring_service::http::{self, Answer, Link, NoAnswer};
use reqwest::StatusCode;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub use self::payload::{Pieces, decode};
use crate::placement::Member;
use crate::{Horizon, KeyRange, Put, StoreError};

/// Names the cluster that a call is meant for, once the client has learned it.
pub const CLUSTER_HEADER: &str = "x-epochring-cluster";

/// Says that the client was given or has learned the addresses of several nodes.
pub const SEVERAL_NODES_HEADER: &str = "x-epochring-several-nodes";

/// The most keys in one request or one page.
pub const KEYS_MAX: usize = 1024;

/// The most entries that one request adds to manifests.
pub const ENTRIES_MAX: usize = 16_384;

/// The most bytes in one request, and of the values in one answer.
pub const BODY_BYTES_MAX: usize = 64 << 20;

/// The longest that a node holds a [`Wait`].
pub const WAIT_MAX: Duration = Duration::from_secs(2);

/// The route at which a node passes a job to its companion, and the companion takes it.
pub const COMPANION_JOB_PATH: &str = "/v1/companion/job";

/// Covers a job's wait for its turn, and a last chunk that takes all the time it may.
pub const COMPANION_JOB_TIME_MAX: Duration = Duration::from_secs(120);

/// A request, with the route that takes it and the type of its answer.
pub trait Call: Serialize + DeserializeOwned + Send + Sync + 'static {
    /// The route.
    const PATH: &'static str;
    /// The answer.
    type Reply: Serialize + DeserializeOwned + Send + 'static;
}

/// Stores values. A value in the `epochs` bucket is added to its manifest.
#[derive(Debug, Serialize, Deserialize)]
pub struct PutMany(pub Vec<Put>);

impl Call for PutMany {
    const PATH: &'static str = "/v1/batch/put";
    type Reply = ();
}

/// Some keys of one bucket.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Keys {
    /// The bucket.
    pub bucket: String,
    /// The keys.
    pub keys: Vec<String>,
}

/// Looks up keys.
#[derive(Debug, Serialize, Deserialize)]
pub struct GetMany(pub Keys);

impl Call for GetMany {
    const PATH: &'static str = "/v1/batch/get";
    type Reply = Vec<crate::Lookup>;
}

/// Deletes keys.
#[derive(Debug, Serialize, Deserialize)]
pub struct DeleteMany(pub Keys);

impl Call for DeleteMany {
    const PATH: &'static str = "/v1/batch/delete";
    type Reply = ();
}

/// Lists one page of a range.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct List {
    /// The bucket.
    pub bucket: String,
    /// The range.
    pub range: KeyRange,
}

impl Call for List {
    const PATH: &'static str = "/v1/batch/list";
    type Reply = Vec<String>;
}

/// A long poll for any of some keys.
#[derive(Debug, Serialize, Deserialize)]
pub struct Wait(pub Keys, pub Duration);

impl Call for Wait {
    const PATH: &'static str = "/v1/batch/wait";
    type Reply = ();
}

/// Asks how far expiry has come.
#[derive(Debug, Serialize, Deserialize)]
pub struct GetHorizon;

impl Call for GetHorizon {
    const PATH: &'static str = "/v1/batch/horizon";
    type Reply = Horizon;
}

/// Asks a node for its ring.
#[derive(Debug, Serialize, Deserialize)]
pub struct Describe;

impl Call for Describe {
    const PATH: &'static str = "/v1/batch/describe";
    type Reply = Topology;
}

/// What a client needs to reach a key's owner.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Topology {
    /// The cluster's id.
    pub cluster: u64,
    /// Rises whenever the members change.
    pub layout: u64,
    /// The nodes, at their present addresses.
    pub members: Vec<Member>,
    /// The ids of those that fail or lag.
    pub down: Vec<u64>,
    /// The id of the node that was asked.
    pub answered_by: u64,
}

/// The bytes of a message in one buffer. One that carries chunks over HTTP is [`Pieces`].
pub fn encode(message: &impl Serialize) -> Vec<u8> {
    // Measured first, since growing a buffer of megabytes costs more than a second pass.
    let (mut size, infallible) = (ByteCount(0), "messages are plain data");
    rmp_serde::encode::write_named(&mut size, message).expect(infallible);
    let mut bytes = Vec::with_capacity(size.0);
    rmp_serde::encode::write_named(&mut bytes, message).expect(infallible);
    bytes
}

struct ByteCount(usize);

impl io::Write for ByteCount {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0 += bytes.len();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Sends a request that holds an encoded call, and decodes its answer.
pub async fn exchange<R: DeserializeOwned>(
    request: reqwest::RequestBuilder,
) -> Result<R, StoreError> {
    // The request's own timeout covers its answer too.
    let answer = async { Answer::read(request.send().await?, Duration::MAX, usize::MAX).await };
    reply_in(answer.await)
}

/// The same for a call or an answer that may be large, and take long over a slow link. The node may
/// be silent for `wait`.
pub async fn exchange_over<R: DeserializeOwned>(
    link: &Link,
    request: reqwest::RequestBuilder,
    wait: Duration,
) -> Result<R, StoreError> {
    reply_in(link.exchange(request, wait, usize::MAX).await)
}

fn reply_in<R: DeserializeOwned>(answer: Result<Answer, NoAnswer>) -> Result<R, StoreError> {
    let Answer { status, body, .. } =
        answer.map_err(|error| StoreError::Unreachable(error.cause))?;
    let text = || String::from_utf8_lossy(&body).trim().to_owned();
    let stranger =
        || StoreError::Unreachable(format!("it answers {status}, not as a storage node"));
    match status {
        StatusCode::OK => decode(&body).map_err(|_| stranger()),
        StatusCode::SERVICE_UNAVAILABLE => Err(StoreError::Unavailable(text())),
        StatusCode::MISDIRECTED_REQUEST => Err(StoreError::Unreachable(text())),
        StatusCode::PAYLOAD_TOO_LARGE => Err(StoreError::TooLarge(text())),
        StatusCode::UNPROCESSABLE_ENTITY => Err(StoreError::Refused(text())),
        _ => Err(http::denial(status, &body).map_or_else(stranger, StoreError::Denied)),
    }
}
