//! A node's settings.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use anyhow::ensure;
use bytesize::ByteSize;
use epochring_protocol::client;
use epochring_protocol::policy::SizeCap;
use epochring_protocol::time::parse_duration;
use epochring_service::gate::{Gate, GateFlags};
use epochring_service::listener::Listener;
use epochring_store::Retention;

/// The usual port of a node, which is Riak's.
pub const HTTP_PORT: u16 = 8098;
/// The usual port of Riak's protocol buffers API.
pub const PB_PORT: u16 = 8087;

pub(crate) const WEIGHT_MAX: u8 = 32;
const LABEL_BYTES_MAX: usize = 128;

/// The settings of `epochring node`.
#[derive(Debug, Clone, clap::Args)]
pub struct NodeConfig {
    /// The folder for this node's data
    #[arg(long, env = "EPOCHRING_NODE_DIR", default_value = "epochring-node")]
    pub dir: PathBuf,

    /// The address of the HTTP routes, for clients and other nodes
    #[arg(long, env = "EPOCHRING_NODE_LISTEN", default_value = "127.0.0.1:8098")]
    pub listen: SocketAddr,

    /// The address of Riak's protocol buffers API, or `none` [default: port 8087 if --listen has
    /// port 8098, and otherwise none]
    #[arg(long, env = "EPOCHRING_NODE_PB_LISTEN", value_name = "ADDRESS")]
    pub pb_listen: Option<PbListen>,

    /// Where others reach this node [default: its entry in --ring, or else --listen]
    #[arg(long, env = "EPOCHRING_NODE_ADVERTISE", value_name = "URL", value_parser = client::parse_url)]
    pub advertise: Option<String>,

    /// This node's name in the ring. Names place the keys, so addresses are free to change
    #[arg(long, env = "EPOCHRING_NODE_NAME", default_value = "node-1", value_parser = parse_label)]
    pub name: String,

    /// The nodes that start a new ring together, this one included. Once the ring exists, this only
    /// says where they listen [default: a ring of one]
    #[arg(long, env = "EPOCHRING_NODE_RING", value_name = "NAME=URL,...", value_delimiter = ',')]
    pub ring: Vec<Founder>,

    /// Start no new ring, and wait for `epochring cluster join` or `replace`
    #[arg(long, env = "EPOCHRING_NODE_JOIN")]
    pub join: bool,

    /// The rack or room that this node enters the ring with. Copies go to different zones
    #[arg(long, env = "EPOCHRING_NODE_ZONE", value_parser = parse_label)]
    pub zone: Option<String>,

    /// The weight that this node enters the ring with, which sets its share of the keys
    #[arg(long, env = "EPOCHRING_NODE_WEIGHT", value_name = "N", default_value = "1")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=i64::from(WEIGHT_MAX)))]
    pub weight: u8,

    /// How long the cluster keeps values, or `forever`. It takes effect when this node founds the
    /// ring, or starts with another value than before [default: 10d]
    #[arg(long, env = "EPOCHRING_NODE_RETENTION", value_name = "TIME")]
    pub retention: Option<Retention>,

    /// The most data that a node of weight 1 holds before the cluster drops its oldest values, or
    /// `none`. It takes effect as --retention does [default: none]
    #[arg(long, env = "EPOCHRING_NODE_SIZE_CAP", value_name = "SIZE")]
    pub size_cap: Option<SizeCap>,

    /// The address of this node's companion, which is told of each new chunk that this node owns
    #[arg(long, env = "EPOCHRING_NODE_COMPANION", value_name = "URL", value_parser = client::parse_url)]
    pub companion: Option<String>,

    /// The size at which a segment file is closed, up to 2GiB
    #[arg(long, env = "EPOCHRING_NODE_SEGMENT_SIZE", value_name = "SIZE")]
    #[arg(default_value = "256MiB")]
    pub segment_size: ByteSize,

    /// How much this node sends or rewrites per second for handoff, repair and moves
    #[arg(long, env = "EPOCHRING_NODE_REPAIR_RATE", value_name = "SIZE", default_value = "64MiB")]
    pub repair_rate: ByteSize,

    /// How much the scrub, which checks stored data for damage, reads per second
    #[arg(long, env = "EPOCHRING_NODE_SCRUB_RATE", value_name = "SIZE", default_value = "16MiB")]
    pub scrub_rate: ByteSize,

    /// The time from the start of one scrub to the next
    #[arg(long, env = "EPOCHRING_NODE_SCRUB_INTERVAL", value_name = "TIME", default_value = "1d")]
    #[arg(value_parser = parse_duration)]
    pub scrub_interval: Duration,

    #[command(flatten)]
    pub(crate) gate: GateFlags,
}

/// The value of `--pb-listen`.
#[derive(Debug, Clone, Copy)]
pub struct PbListen(Option<SocketAddr>);

impl FromStr for PbListen {
    type Err = std::net::AddrParseError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        (text != "none").then(|| text.parse()).transpose().map(Self)
    }
}

/// One entry of `--ring`.
#[derive(Debug, Clone)]
pub struct Founder {
    pub(crate) name: String,
    pub(crate) url: String,
}

impl FromStr for Founder {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, url) = text.split_once('=').ok_or("a node is given as NAME=URL")?;
        Ok(Self { name: parse_label(name.trim())?, url: client::parse_url(url.trim())? })
    }
}

impl NodeConfig {
    /// Checks the settings, and returns the gate that applies their tokens and TLS.
    pub fn admit(&self) -> anyhow::Result<Gate> {
        let (mut names, mut urls) = (BTreeSet::new(), BTreeSet::new());
        for Founder { name, url } in &self.ring {
            ensure!(names.insert(name), "--ring names {name} twice");
            ensure!(urls.insert(url), "--ring has the address {url} twice");
        }
        ensure!(
            self.ring.is_empty() || self.join || names.contains(&self.name),
            "--ring does not list this node, {}; say which one it is with --name, or add --join \
             if it is new to a running ring",
            self.name
        );
        ensure!(self.repair_rate >= ByteSize::kb(1), "--repair-rate is at least 1KB");
        ensure!(self.scrub_rate >= ByteSize::kb(1), "--scrub-rate is at least 1KB");
        let gate = self.gate.open()?;
        gate.check_address(self.listen, "--listen")?;
        self.pb_address().iter().try_for_each(|&it| gate.check_address(it, "--pb-listen"))?;
        Ok(gate)
    }

    /// Only a node on the usual HTTP port takes the usual protocol buffers port, so that several
    /// nodes can share a machine.
    pub(crate) fn pb_address(&self) -> Option<SocketAddr> {
        let usual = (self.listen.port() == HTTP_PORT).then(|| (self.listen.ip(), PB_PORT).into());
        self.pb_listen.map_or(usual, |given| given.0)
    }

    /// Where others reach this node. `None` if it listens on all interfaces and no flag says.
    pub(crate) fn own_url(&self, listener: &Listener) -> Option<String> {
        let listed = self.ring.iter().find(|founder| founder.name == self.name);
        let given = self.advertise.clone().or(listed.map(|founder| founder.url.clone()));
        given.or((!listener.address().ip().is_unspecified()).then(|| listener.url()))
    }
}

/// Checks the name of a node or a zone.
pub(crate) fn parse_label(text: &str) -> Result<String, String> {
    let is_odd = |c: char| c.is_control() || c.is_whitespace() || c == ',' || c == '=';
    match (1..=LABEL_BYTES_MAX).contains(&text.len()) && !text.contains(is_odd) {
        true => Ok(text.to_owned()),
        false => Err(format!("a name is 1 to {LABEL_BYTES_MAX} bytes, with no space, `,` or `=`")),
    }
}
