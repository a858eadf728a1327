//! An agent's settings.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use epochring_intake::{
    Decoder, Limits, LineFormat, LineParser, LineSettings, TagFields, TimeReader,
};
use epochring_protocol::credentials::Credentials;
use epochring_protocol::events::{Ack, parse_tag, parse_type};
use epochring_protocol::{client, time};
use epochring_service::gate::{Gate, GateFlags};
use epochring_service::log_flags::LogFlags;
use epochring_service::senders::Senders;

/// The settings of `epochring agent`.
#[derive(Debug, Clone, clap::Args)]
pub struct AgentConfig {
    /// Files to follow, and the type of their events. May be repeated, and may hold * and ?
    #[arg(long, env = "EPOCHRING_AGENT_FILE", value_name = "[TYPE=]PATH", value_parser = parse_pattern)]
    pub(super) file: Vec<FilePattern>,

    /// The format of the lines in the files
    #[arg(long, env = "EPOCHRING_AGENT_FORMAT", value_enum, default_value = "auto")]
    format: Format,

    /// The address that takes datagrams
    #[arg(long, env = "EPOCHRING_AGENT_UDP", default_value = "127.0.0.1:8513")]
    pub(super) udp: SocketAddr,

    /// The address of the status and metrics routes
    #[arg(long, env = "EPOCHRING_AGENT_HTTP", default_value = "127.0.0.1:8516")]
    pub(super) http: SocketAddr,

    /// The folder for the buffer, and for how far each file has been read
    #[arg(long, env = "EPOCHRING_AGENT_DIR", default_value = "epochring-agent")]
    pub(super) dir: PathBuf,

    /// The relocators to pick from [default: those of the cluster]
    #[arg(long, env = "EPOCHRING_AGENT_TO", value_name = "URL[,URL]", value_delimiter = ',')]
    #[arg(value_parser = client::parse_url)]
    pub(super) to: Vec<String>,

    /// The nodes to ask for relocators
    #[arg(long, visible_alias = "store", env = "EPOCHRING_CLUSTER", value_name = "URL[,URL]")]
    #[arg(default_value = epochring_store::DEFAULT_CLUSTER)]
    pub(super) cluster: String,

    /// The name whose hash picks the relocators [default: the host's name]
    #[arg(long, env = "EPOCHRING_AGENT_NAME")]
    pub(super) name: Option<String>,

    /// The DC of all its events, whose relocators it prefers [default: each event's or relocator's own]
    #[arg(long, env = "EPOCHRING_AGENT_DC", value_parser = parse_tag)]
    pub(super) dc: Option<String>,

    /// The type of events that name none [default: the relocator's]
    #[arg(long = "type", env = "EPOCHRING_AGENT_TYPE", value_name = "TYPE", value_parser = parse_type)]
    pub(super) kind: Option<String>,

    /// The top-level field that holds an event's type
    #[arg(long, env = "EPOCHRING_AGENT_TYPE_FIELD", value_name = "FIELD", default_value = "type")]
    type_field: String,

    /// Add each sender's IP address to the events of its datagrams, as this field
    #[arg(long, env = "EPOCHRING_AGENT_SENDER_FIELD", value_name = "FIELD")]
    pub(super) sender_field: Option<String>,

    /// When the agent deletes its copy of a batch: once it is in a relocator's journal (journal),
    /// or in the cluster (stored)
    #[arg(long, env = "EPOCHRING_AGENT_ACK", default_value = "stored", value_parser = parse_ack)]
    pub(super) ack: Ack,

    /// How long to wait for a silent relocator that may have a batch, before sending that batch to
    /// another
    #[arg(long, env = "EPOCHRING_AGENT_FAILOVER_AFTER")]
    #[arg(value_name = "TIME", default_value = "10m")]
    #[arg(value_parser = time::parse_duration)]
    pub(super) failover_after: Duration,

    /// The buffer's largest size. While it is full, files are not read and datagrams are dropped
    #[arg(long, env = "EPOCHRING_AGENT_BUFFER_LIMIT", value_name = "SIZE", default_value = "1GiB")]
    pub(super) buffer_limit: ByteSize,

    /// The socket buffer to ask for
    #[arg(long, env = "EPOCHRING_AGENT_RECEIVE_BUFFER")]
    #[arg(value_name = "SIZE", default_value = "16MiB")]
    pub(super) receive_buffer: ByteSize,

    /// The most rejected events a second to keep, under the type _rejected
    #[arg(long, env = "EPOCHRING_AGENT_REJECTED_RATE", value_name = "N", default_value = "100")]
    pub(super) rejected_rate: u32,

    #[command(flatten)]
    pub(super) log: LogFlags,

    #[command(flatten)]
    pub(super) gate: GateFlags,

    #[command(flatten)]
    pub(super) senders: Senders,
}

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
enum Format {
    /// By --rule, or else whichever of the others each line fits
    Auto,
    Json,
    Syslog,
    Access,
    /// Each line becomes the message of an event
    Text,
}

#[derive(Debug, Clone)]
pub(super) struct FilePattern {
    pub glob: String,
    pub kind: Option<String>,
}

fn parse_pattern(text: &str) -> Result<FilePattern, String> {
    let (kind, path) = match text.split_once('=').filter(|(kind, _)| !kind.contains('/')) {
        Some((kind, path)) => (Some(parse_type(kind)?), path),
        None => (None, text),
    };
    // Positions are kept by path, and must not depend on where the agent is started.
    let here = std::env::current_dir().unwrap_or_default();
    let glob = PathBuf::from(glob::Pattern::escape(&here.to_string_lossy())).join(path);
    let glob = glob.to_string_lossy().into_owned();
    glob::Pattern::new(&glob).map_err(|error| error.msg)?;
    Ok(FilePattern { glob, kind })
}

fn parse_ack(text: &str) -> Result<Ack, &'static str> {
    match text {
        "journal" => Ok(Ack::Journal),
        "stored" => Ok(Ack::Stored),
        _ => Err("an agent waits for journal or for stored"),
    }
}

impl AgentConfig {
    /// Checks that an agent can start with these settings, and loads its tokens and certificate.
    pub fn admit(&self) -> anyhow::Result<Gate> {
        let gate = self.gate.open_as_client()?;
        gate.check_address(self.http, "--http")?;
        if !Credentials::current()?.has_token() {
            gate.check_address(self.udp, "--udp")?;
        }
        self.senders.check_address(self.udp, "--udp", &gate)?;
        Ok(gate)
    }

    pub(super) fn decoder(&self) -> Decoder {
        let time = self.log.time_field.clone().unwrap_or(TagFields::default().time);
        Decoder::new(Limits::default(), TagFields { time, kind: self.type_field.clone() })
    }

    pub(super) fn line_parser(&self) -> LineParser {
        let format = match (&self.log.rule, self.format) {
            (Some(rule), _) => LineFormat::Rule(rule.clone()),
            (None, Format::Auto) => LineFormat::Mixed,
            (None, Format::Json) => LineFormat::Json,
            (None, Format::Syslog) => LineFormat::Syslog,
            (None, Format::Access) => LineFormat::Access,
            (None, Format::Text) => LineFormat::Text,
        };
        let LogFlags { record_start, time_field, .. } = self.log.clone();
        let settings = LineSettings { format, record_start, time_field };
        LineParser::new(settings, self.decoder(), TimeReader::new(self.log.times(), 0))
    }
}
