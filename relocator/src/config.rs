//! A relocator's settings.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::ensure;
use bytesize::ByteSize;
use epochring_blob::msgpack::DEPTH_MAX;
use epochring_blob::{Codec, Layout, Packer};
use epochring_intake::{
    Decoder, Event, Limits, Messages, Reason, Rejection, TagFields, batch, parse_zone,
};
use epochring_protocol::events::{parse_tag, parse_type};
use epochring_service::gate::{Gate, GateFlags};
use epochring_service::listener;
use epochring_service::senders::Senders;
use jiff::tz::TimeZone;

/// The settings of `epochring relocator`.
#[derive(Debug, Clone, clap::Args)]
pub struct RelocatorConfig {
    /// The folder for the spool and the journal
    #[arg(long, env = "EPOCHRING_RELOCATOR_DIR", default_value = "epochring-relocator")]
    pub dir: PathBuf,

    /// The address that takes events over UDP and over TCP
    #[arg(long, env = "EPOCHRING_RELOCATOR_UDP", default_value = "127.0.0.1:8514")]
    pub udp: SocketAddr,

    /// The address that takes events over HTTP, and serves status and metrics
    #[arg(long, env = "EPOCHRING_RELOCATOR_HTTP", default_value = "127.0.0.1:8515")]
    pub http: SocketAddr,

    /// The nodes to write to, or s3://BUCKET/PREFIX, or riak://HOST:PORT
    #[arg(long, visible_alias = "store", env = "EPOCHRING_CLUSTER", value_name = "URL[,URL]")]
    #[arg(default_value = epochring_store::DEFAULT_CLUSTER)]
    pub cluster: String,

    /// Another cluster or store that also gets every event. May be repeated
    #[arg(long, env = "EPOCHRING_RELOCATOR_MIRROR", value_name = "NAME=URL[,URL]")]
    #[arg(value_delimiter = ' ', value_parser = parse_mirror)]
    pub mirror: Vec<(String, String)>,

    /// The name that this relocator's cells start with [default: the host's name]
    #[arg(long, env = "EPOCHRING_RELOCATOR_NAME", value_parser = parse_tag)]
    pub name: Option<String>,

    /// The host that clients should use, when listening on all addresses [default: the host's name]
    #[arg(long, env = "EPOCHRING_RELOCATOR_ADVERTISE", value_name = "HOST")]
    pub advertise: Option<String>,

    /// The DC of events that name none
    #[arg(long, env = "EPOCHRING_RELOCATOR_DC", default_value = "1", value_parser = parse_tag)]
    pub dc: String,

    /// The type of events that name none
    #[arg(long = "type", env = "EPOCHRING_RELOCATOR_TYPE", value_name = "TYPE")]
    #[arg(default_value = "event", value_parser = parse_type)]
    pub kind: String,

    /// The top-level field that holds an event's time
    #[arg(long, env = "EPOCHRING_RELOCATOR_TIME_FIELD")]
    #[arg(value_name = "FIELD", default_value = "epoch")]
    pub time_field: String,

    /// The top-level field that holds an event's type
    #[arg(long, env = "EPOCHRING_RELOCATOR_TYPE_FIELD")]
    #[arg(value_name = "FIELD", default_value = "type")]
    pub type_field: String,

    /// The zone of syslog times that name none, such as Asia/Tokyo [default: UTC]
    #[arg(long, env = "EPOCHRING_RELOCATOR_ZONE", allow_hyphen_values = true, value_parser = parse_zone)]
    pub zone: Option<TimeZone>,

    /// Add each sender's IP address to its events, as this field
    #[arg(long, env = "EPOCHRING_RELOCATOR_SENDER_FIELD", value_name = "FIELD")]
    pub sender_field: Option<String>,

    /// How chunks are compressed: zstd or gzip
    #[arg(long, env = "EPOCHRING_RELOCATOR_CODEC", default_value = "zstd")]
    pub codec: Codec,

    /// How chunks hold their events: rows or columns [default: whichever is smaller]
    #[arg(long, env = "EPOCHRING_RELOCATOR_LAYOUT")]
    pub layout: Option<Layout>,

    /// Threads that read datagrams, on Linux. Each sender stays with one [default: one for every
    /// four cores, up to four]
    #[arg(long, env = "EPOCHRING_RELOCATOR_RECEIVE_THREADS", value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=64))]
    pub receive_threads: Option<u8>,

    /// The UDP socket buffer to ask for. If the kernel grants under 2MiB, more sockets are opened
    #[arg(long, env = "EPOCHRING_RELOCATOR_RECEIVE_BUFFER")]
    #[arg(value_name = "SIZE", default_value = "64MiB")]
    pub receive_buffer: ByteSize,

    /// The spool's largest size. A full spool first drops events that at least one cluster has, and
    /// then new events
    #[arg(long, env = "EPOCHRING_RELOCATOR_SPOOL_LIMIT")]
    #[arg(value_name = "SIZE", default_value = "4GiB")]
    pub spool_limit: ByteSize,

    /// The largest event
    #[arg(long, env = "EPOCHRING_RELOCATOR_EVENT_LIMIT")]
    #[arg(value_name = "SIZE", default_value = "1MiB")]
    pub event_limit: ByteSize,

    /// The deepest nesting of an event
    #[arg(long, env = "EPOCHRING_RELOCATOR_DEPTH_LIMIT", value_name = "N", default_value = "128")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=DEPTH_MAX as i64))]
    pub depth_limit: u16,

    /// The most pairs of type and subtype in one second. Events of further new pairs get the type
    /// _overflow
    #[arg(long, env = "EPOCHRING_RELOCATOR_TYPE_LIMIT", value_name = "N", default_value = "2000")]
    pub type_limit: usize,

    /// The largest request, once it is unpacked
    #[arg(long, env = "EPOCHRING_RELOCATOR_REQUEST_LIMIT")]
    #[arg(value_name = "SIZE", default_value = "64MiB")]
    pub request_limit: ByteSize,

    /// The most idempotency keys to remember. Beyond that, requests with new keys get 429
    #[arg(long, env = "EPOCHRING_RELOCATOR_KEY_LIMIT")]
    #[arg(value_name = "N", default_value = "2000000")]
    pub key_limit: usize,

    /// The most rejected events a second to keep, under the type _rejected
    #[arg(long, env = "EPOCHRING_RELOCATOR_REJECTED_RATE")]
    #[arg(value_name = "N", default_value = "100")]
    pub rejected_rate: u32,

    #[command(flatten)]
    pub(crate) gate: GateFlags,

    #[command(flatten)]
    pub(crate) senders: Senders,

    /// Use no TLS on the TCP side of --udp even with a certificate, for devices that lack TLS
    #[arg(long, env = "EPOCHRING_RELOCATOR_PLAIN_TCP")]
    pub plain_tcp: bool,
}

/// The name becomes part of file names in the spool, where it identifies the cluster across
/// restarts.
fn parse_mirror(text: &str) -> Result<(String, String), String> {
    let is_name = |name: &str| {
        (1..=64).contains(&name.len())
            && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b))
    };
    match text.split_once('=').filter(|(name, _)| is_name(name)) {
        Some((name, cluster)) => Ok((name.to_owned(), cluster.to_owned())),
        None => Err("a mirror is NAME=URL[,URL], with a name of letters, digits, - and _".into()),
    }
}

impl RelocatorConfig {
    /// Checks that a relocator can start with these settings, and loads its tokens and certificate.
    pub fn admit(&self) -> anyhow::Result<Gate> {
        let gate = self.gate.open()?;
        gate.check_address(self.udp, "--udp")?;
        gate.check_address(self.http, "--http")?;
        self.senders.check_address(self.udp, "--udp", &gate)?;
        self.clusters()?;
        Ok(gate)
    }

    /// The name and the address of each cluster to write to.
    pub(crate) fn clusters(&self) -> anyhow::Result<Vec<(String, String)>> {
        let mut clusters = vec![("main".to_owned(), self.cluster.clone())];
        for (name, address) in &self.mirror {
            let is_new = clusters.iter().all(|(other, _)| other != name);
            ensure!(is_new, "--mirror: another cluster is called {name}; pick another name");
            let is_distinct = clusters.iter().all(|(_, other)| other != address);
            ensure!(is_distinct, "--mirror: {address} is written to already");
            clusters.push((name.clone(), address.clone()));
        }
        Ok(clusters)
    }

    pub(crate) fn receive_threads(&self) -> usize {
        let cores = epochring_runtime::cores();
        self.receive_threads.map_or((cores / 4).clamp(1, 4), usize::from)
    }

    pub(crate) fn request_bytes_max(&self, is_batch: bool) -> usize {
        (self.request_limit.as_u64() as usize).max(if is_batch { batch::BYTES_MAX } else { 0 })
    }

    pub(crate) fn decoder(&self) -> Decoder {
        let event_bytes_max = self.event_limit.as_u64() as usize;
        let fields = TagFields { time: self.time_field.clone(), kind: self.type_field.clone() };
        Decoder::new(Limits { event_bytes_max, depth_max: self.depth_limit.into() }, fields)
    }

    /// Rejects an event that is too large for any chunk, while its sender can still be told.
    #[inline]
    pub(crate) fn reject_oversized<'a>(
        &self,
        decoded: Result<Event<'a>, Rejection<'a>>,
    ) -> Result<Event<'a>, Rejection<'a>> {
        let event = decoded?;
        let too_large = Rejection { reason: Reason::LargerThanAChunk, source: event.source };
        Packer::fits(self.codec, event.bytes).then_some(event).ok_or(too_large)
    }

    pub(crate) fn messages(&self) -> Messages {
        Messages::new(self.decoder(), self.zone.clone(), self.sender_field.clone())
    }

    pub(crate) fn cell_name(&self) -> String {
        self.name.clone().unwrap_or_else(listener::host_name)
    }

    /// The `host:port` by which clients reach a socket of ours.
    pub(crate) fn advertised(&self, bound: SocketAddr) -> String {
        match &self.advertise {
            Some(host) => format!("{host}:{}", bound.port()),
            None => listener::reachable(bound),
        }
    }
}
