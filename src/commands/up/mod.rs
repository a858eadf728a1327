//! `epochring up`: a whole cluster as child processes of this one.

mod child;
mod cluster_file;
mod demo;
mod layout;
mod ports;
pub mod query;
mod store;
mod supervisor;

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use epochring_intake::parse_zone;
use epochring_monitoring::cluster::ClusterClient;
use epochring_protocol::policy::{Change, SizeCap};
use epochring_runtime::files;
use epochring_service::daemon::CommonFlags;
use epochring_service::gate::{Gate, GateFlags};
use epochring_service::output;
use epochring_service::senders::Senders;
use epochring_store::Retention;
use tokio::task::block_in_place;
use tokio_util::sync::CancellationToken;
use tracing::Level;

pub use self::cluster_file::ClusterFile;
use self::layout::Layout;
use self::supervisor::Supervisor;
use super::token;

/// The secret of a cluster that has tokens, unless another is named.
const SECRET_FILE: &str = "secret";

#[derive(Debug, clap::Args)]
#[command(
    after_help = "The roles also read their own EPOCHRING_* variables; see `epochring relocator --help`."
)]
pub struct Args {
    /// The folder for all data
    #[arg(long, env = "EPOCHRING_DIR", default_value = "epochring-data")]
    dir: PathBuf,

    /// Storage nodes [default: as many as the folder has, or 3]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=i64::from(layout::NODES_MAX)))]
    nodes: Option<u8>,

    /// Start no nodes, and keep events in s3://BUCKET/PREFIX, in riak://HOST:PORT, or in the ring
    /// at these URLs [default: as before]
    #[arg(long, env = "EPOCHRING_STORE", value_name = "URL", conflicts_with_all = ["nodes", "size_cap"])]
    store: Option<String>,

    /// Take free ports for everything, and write them to cluster.json in the folder
    #[arg(long)]
    free_ports: bool,

    /// How long events are kept, such as 36h or forever [default: as before, or 10d]
    #[arg(long, value_name = "TIME")]
    retention: Option<Retention>,

    /// The most that a node holds before the oldest events go, or none [default: as before, or none]
    #[arg(long, value_name = "SIZE")]
    size_cap: Option<SizeCap>,

    /// Add generated web traffic with example substreams and graphs
    #[arg(long)]
    demo: bool,

    /// The folder of the programs that substreams may run with --command
    #[arg(long, env = "EPOCHRING_COMMANDS", value_name = "DIR")]
    commands: Option<PathBuf>,

    /// Leave a process down when it dies
    #[arg(long)]
    no_restart: bool,

    /// How chunks are compressed [default: zstd]
    #[arg(long, value_parser = ["zstd", "gzip"])]
    codec: Option<String>,

    /// The top-level field that holds an event's time [default: epoch]
    #[arg(long, value_name = "FIELD")]
    time_field: Option<String>,

    /// The top-level field that holds an event's type [default: type]
    #[arg(long, value_name = "FIELD")]
    type_field: Option<String>,

    /// The zone of syslog times that name none, such as Asia/Tokyo [default: UTC]
    #[arg(long, allow_hyphen_values = true)]
    #[arg(value_parser = |text: &str| parse_zone(text).map(|_| text.to_owned()))]
    zone: Option<String>,

    /// Add each sender's IP address to its events, as this field
    #[arg(long, value_name = "FIELD")]
    sender_field: Option<String>,

    /// The address to listen on. Any but loopback needs tokens, or --insecure
    #[arg(long, env = "EPOCHRING_BIND", value_name = "IP", default_value = "127.0.0.1")]
    bind: IpAddr,

    /// The name by which this machine and others reach it [default: --bind, or the host's name]
    #[arg(long, env = "EPOCHRING_ADVERTISE", value_name = "HOST")]
    advertise: Option<String>,

    #[command(flatten)]
    gate: GateFlags,

    #[command(flatten)]
    senders: Senders,
}

pub async fn run(
    mut args: Args,
    common: &CommonFlags,
    stop: CancellationToken,
) -> anyhow::Result<()> {
    let _lock = block_in_place(|| files::lock_folder(&args.dir))?;
    block_in_place(|| ClusterFile::remove(&args.dir))?;
    block_in_place(|| secure(&mut args))?;
    let resolved = stop.run_until_cancelled(store::resolve(&args)).await;
    let Some(store) = resolved else { return Ok(()) };
    args.store = store?;
    let layout = block_in_place(|| Layout::plan(&args, common))?;
    let mut supervisor = Supervisor { layout, restarts: !args.no_restart };
    let outcome = stop.run_until_cancelled(serve(&args, common, &mut supervisor)).await;
    let removed = ClusterFile::remove(&args.dir);
    supervisor.stop().await;
    outcome.unwrap_or(Ok(())).and(removed)
}

/// Checks the security settings before any role starts, so that a mistake is reported only once.
fn secure(args: &mut Args) -> anyhow::Result<()> {
    if args.gate.lacks_secret() {
        let path = args.gate.secret_file.insert(args.dir.join(SECRET_FILE));
        if !path.exists() {
            token::write_secret(path)?;
        }
    }
    // Its own processes call each other by that name.
    args.gate.allow_host.extend(args.advertise.clone());
    args.admit().map(drop)
}

impl Args {
    /// Refuses what a cluster cannot start with. A secret may be lacking, since `up` makes one.
    pub fn admit(&self) -> anyhow::Result<Gate> {
        let (gate, address) = (self.gate.open_as_client()?, SocketAddr::new(self.bind, 0));
        gate.check_address(address, "--bind")?;
        self.senders.check_address(address, "--bind", &gate)?;
        Ok(gate)
    }
}

async fn serve(
    args: &Args,
    common: &CommonFlags,
    supervisor: &mut Supervisor,
) -> anyhow::Result<()> {
    let addresses = supervisor.start().await?;
    let is_ring = epochring_store::is_ring(&addresses.cluster);
    if is_ring && (args.retention.is_some() || args.size_cap.is_some()) {
        let change = Change::Retain { retention: args.retention, size_cap: args.size_cap };
        ClusterClient::default().order(&addresses.cluster, &change).await?;
    }
    if args.demo {
        demo::prepare(&addresses).await?;
    }
    addresses.write(&args.dir)?;
    if tracing::enabled!(Level::INFO) {
        output::note(welcome(args, common, &addresses));
    }
    tokio::select! {
        outcome = supervisor.watch(&args.dir) => outcome,
        outcome = demo::send_traffic(&addresses.udp), if args.demo => outcome,
    }
}

fn welcome(args: &Args, common: &CommonFlags, addresses: &ClusterFile) -> String {
    let program = shell_word(&std::env::args_os().next().unwrap_or_default().to_string_lossy());
    let first_node = addresses.cluster.split(',').next().unwrap_or_default();
    let is_default = first_node == epochring_store::DEFAULT_CLUSTER
        && std::env::var_os("EPOCHRING_CLUSTER").is_none();
    let mut flag = match &args.store {
        Some(store) => format!(" --store {}", shell_word(store)),
        None if is_default => String::new(),
        None => format!(" --cluster {first_node}"),
    };
    if let Some(authority) = &common.client.tls_ca {
        flag += &format!(" --tls-ca {}", shell_word(&authority.to_string_lossy()));
    }
    let (traffic, commands) = if args.demo {
        let traffic = "\nGenerated web traffic is flowing. Open the console in a browser to see its graphs.\n";
        let add = format!("{program} substream add slow --jq 'select(.ms > 500) | {{path, ms}}'");
        (traffic, [format!("{program} tail --substream errors"), add])
    } else {
        let send = format!(r#"echo '{{"type":"hello","n":1}}' | {program} send"#);
        ("", [send, format!("{program} read --from 5m")])
    };
    let needs = match args.gate.secret_file.is_some() || args.gate.tokens_file.is_some() {
        true => " with your token in EPOCHRING_TOKEN",
        false => "",
    };
    let commands = commands.into_iter().chain([format!("{program} cluster status")]);
    let commands = String::from_iter(commands.map(|command| format!("  {command}{flag}\n")));
    let (ClusterFile { udp, ingest, cluster, console, .. }, dir) = (addresses, args.dir.display());
    format!(
        "epochring is up. Ctrl-C stops it.\n\n  events   udp://{udp}, or TCP there, or {ingest}/v1/events\n  \
         cluster  {cluster}\n  console  {console}\n  data     {dir}\n\
         {traffic}\nTry, in another terminal{needs}:\n\n{commands}"
    )
}

/// Quotes a word that a shell would otherwise split or expand.
fn shell_word(word: &str) -> String {
    match word.chars().all(|c| c.is_alphanumeric() || "/._-:,".contains(c)) {
        true => word.to_owned(),
        false => format!("'{}'", word.replace('\'', r"'\''")),
    }
}
