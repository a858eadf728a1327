//! The batch calls of the ring. Each is a POST of MessagePack, answered with MessagePack.

pub mod payload;

use std::io;
use std::ops::Range;
use std::time::Duration;

use epochring_runtime::transport::{Answer, Body, NoAnswer, Request, StatusCode, Transport};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub use self::payload::{decode, to_body};
use crate::placement::Member;
use crate::{KeyRange, Put, Retentions, Retired, StoreError, Watermark, client, version};

/// Names the cluster that a call is meant for, once the client has learned it.
pub const CLUSTER_HEADER: &str = "x-epochring-cluster";

/// Says that the client was given or has learned the addresses of several nodes.
pub const SEVERAL_NODES_HEADER: &str = "x-epochring-several-nodes";

/// The most keys in one request or one page.
pub const KEYS_MAX: usize = 1024;

/// The most entries that one request adds to manifests, and the most values that it retires.
pub const ENTRIES_MAX: usize = 16_384;

/// The most bytes in one request, and of the values in one answer.
pub const BODY_BYTES_MAX: usize = 64 << 20;

/// The longest that a node holds a [`Wait`].
pub const WAIT_MAX: Duration = Duration::from_secs(2);

/// The route at which a node passes a job to its companion, and the companion takes it.
pub const COMPANION_JOB_PATH: &str = "/v1/companion/job";

/// Covers a job's wait in the queue, and a last chunk that uses its whole time limit.
pub const COMPANION_JOB_TIME_MAX: Duration = Duration::from_secs(120);

/// A request, with the route that takes it and the type of its answer.
pub trait Call: Serialize + DeserializeOwned + Send + Sync + 'static {
    const PATH: &'static str;
    type Reply: Serialize + DeserializeOwned + Send + 'static;
}

/// Stores values. A value in the `epochs` bucket is added to its manifest.
#[derive(Debug, Serialize, Deserialize)]
pub struct PutMany(pub Vec<Put>);

impl Call for PutMany {
    const PATH: &'static str = "/v1/batch/put";
    type Reply = ();
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Keys {
    pub bucket: String,
    pub keys: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct GetMany(pub Keys);

impl Call for GetMany {
    const PATH: &'static str = "/v1/batch/get";
    type Reply = Vec<crate::Lookup>;
}

#[derive(Debug, Serialize, Deserialize)]
pub struct DeleteMany(pub Keys);

impl Call for DeleteMany {
    const PATH: &'static str = "/v1/batch/delete";
    type Reply = ();
}

/// Reads byte ranges of values. Nothing verifies them, so they need checksums of their own.
#[derive(Debug, Serialize, Deserialize)]
pub struct GetRanges {
    pub bucket: String,
    pub wanted: Vec<(String, Vec<Range<u32>>)>,
}

impl Call for GetRanges {
    const PATH: &'static str = "/v1/batch/ranges";
    /// A range is cut short where its value ends.
    type Reply = Vec<crate::Lookup<Vec<payload::Shared>>>;
}

/// Makes every node drop values that blocks have replaced.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Retire(pub Vec<Retired>);

impl Call for Retire {
    const PATH: &'static str = "/v1/batch/retire";
    type Reply = ();
}

/// Makes every node free the disk space of what has been retired.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Reclaim;

impl Call for Reclaim {
    const PATH: &'static str = "/v1/batch/reclaim";
    /// Whether all have done so.
    type Reply = bool;
}

#[derive(Debug, Serialize, Deserialize)]
pub struct GetRetentions;

impl Call for GetRetentions {
    const PATH: &'static str = "/v1/batch/retentions";
    type Reply = Retentions;
}

/// Lists one page of each range.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct List {
    pub bucket: String,
    /// At most [`List::RANGES_MAX`].
    pub ranges: Vec<KeyRange>,
}

impl List {
    pub const RANGES_MAX: usize = 8;
}

impl Call for List {
    const PATH: &'static str = "/v1/batch/list";
    type Reply = Vec<Vec<String>>;
}

/// A long poll for any of some keys.
#[derive(Debug, Serialize, Deserialize)]
pub struct Wait(pub Keys, pub Duration);

impl Call for Wait {
    const PATH: &'static str = "/v1/batch/wait";
    type Reply = ();
}

#[derive(Debug, Serialize, Deserialize)]
pub struct GetWatermark;

impl Call for GetWatermark {
    const PATH: &'static str = "/v1/batch/horizon";
    type Reply = Watermark;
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

/// The bytes of a message in one buffer. One that carries chunks over HTTP uses [`to_body`].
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

/// Builds the request for a call to the process at `url`.
pub fn request(url: &str, path: &str, body: impl Into<Body>) -> Request {
    let request = Request::post(format!("{url}{path}"), body);
    version::of(path).into_iter().fold(request, |it, version| it.header(version::HEADER, version))
}

/// Makes a call, and gives it `time` in all.
pub async fn call<C: Call>(
    transport: &dyn Transport,
    url: &str,
    call: &C,
    time: Duration,
) -> Result<C::Reply, StoreError> {
    reply(C::PATH, request(url, C::PATH, to_body(call)).send(transport, time).await)
}

/// Decodes the answer to a [`request`] of that path.
pub fn reply<R: DeserializeOwned>(
    path: &str,
    answer: Result<Answer, NoAnswer>,
) -> Result<R, StoreError> {
    let Answer { status, headers, body } =
        answer.map_err(|error| StoreError::Unreachable(error.cause))?;
    if let Some(cause) = client::denial(status, &body) {
        return Err(StoreError::Denied(cause));
    }
    version::check(path, &headers).map_err(StoreError::Unavailable)?;
    let text = || String::from_utf8_lossy(&body).trim().to_owned();
    let no_node = || StoreError::Unreachable(format!("it answers {status}, not as a storage node"));
    match status {
        StatusCode::OK => decode(&body).map_err(|_| no_node()),
        StatusCode::SERVICE_UNAVAILABLE => Err(StoreError::Unavailable(text())),
        StatusCode::MISDIRECTED_REQUEST => Err(StoreError::Unreachable(text())),
        StatusCode::PAYLOAD_TOO_LARGE => Err(StoreError::TooLarge(text())),
        StatusCode::UNPROCESSABLE_ENTITY => Err(StoreError::Refused(text())),
        _ => Err(no_node()),
    }
}
