//! What a relocator reports.

use std::net::IpAddr;

use epochring_blob::CellId;
use serde::{Deserialize, Serialize};

use super::{Books, Flow, Tally};

/// The route that lists the senders.
pub const SOURCES_PATH: &str = "/v1/sources";

/// How far one cluster is behind.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct ClusterStatus {
    /// `main`, or the name of a mirror.
    pub name: String,
    /// Events that are sealed in the spool and that it lacks.
    pub waiting: u64,
    /// Events that only other clusters got, because the spool was full.
    pub skipped: u64,
    /// Why it is not taking events, if it is not.
    pub error: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RelocatorStatus {
    /// The current cell, once a cluster knows of it.
    pub cell: Option<CellId>,
    /// Where it takes datagrams, and TCP connections.
    pub udp: String,
    /// The URL of its HTTP routes.
    pub http: String,
    /// The field that it takes an event's type from.
    pub type_field: String,
    /// The most bytes in an event.
    pub event_limit: u64,
    /// The deepest nesting of an event.
    pub depth_limit: u16,
    pub flow: Flow,
    /// Why it takes no requests now, if it does not.
    pub refusal: Option<String>,
    /// Requests that were refused whole, by their status. They are not in the books.
    pub refused_requests: Tally,
    /// The buffer that the kernel granted to each socket.
    pub receive_buffer_bytes: u64,
    /// The sockets that take datagrams.
    #[serde(default)]
    pub receive_sockets: usize,
    /// The size of the seals that wait in the spool.
    pub spool_bytes: u64,
    /// The main cluster, and then its mirrors.
    pub clusters: Vec<ClusterStatus>,
    pub books: Books,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SourceRate {
    /// None for the sum of those that pick their own relocator, and of any beyond the limit.
    pub address: Option<IpAddr>,
    /// Its events and rejections.
    pub events_per_second: f64,
    /// Their size as they came, unpacked.
    pub bytes_per_second: f64,
}
