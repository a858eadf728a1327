//! A companion's settings.

use std::net::SocketAddr;
use std::num::{NonZeroU32, NonZeroUsize};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::ensure;
use bytesize::ByteSize;
use epochring_protocol::client;
use epochring_protocol::time::parse_duration;
use epochring_runtime::files;
use epochring_service::gate::{Gate, GateFlags};
use epochring_substreams::{LimitOverrides, Limits};

/// The settings of `epochring companion`.
#[derive(Debug, Clone, clap::Args)]
pub struct CompanionConfig {
    /// The address that the node posts chunk keys to, and that serves status and metrics
    #[arg(long, env = "EPOCHRING_COMPANION_LISTEN", default_value = "127.0.0.1:5000")]
    pub listen: SocketAddr,

    /// The node that this companion reads chunks from, or an s3:// or riak:// store to follow
    #[arg(long, visible_alias = "store", env = "EPOCHRING_COMPANION_NODE", value_name = "URL")]
    #[arg(default_value = epochring_store::DEFAULT_CLUSTER)]
    pub node: String,

    /// This companion's URL for consoles and commands, on S3 or Riak [default: --listen]
    #[arg(long, env = "EPOCHRING_COMPANION_ADVERTISE", value_name = "URL")]
    #[arg(value_parser = client::parse_url)]
    pub advertise: Option<String>,

    /// The folder of the programs that substreams may run with --command
    #[arg(long, env = "EPOCHRING_COMMANDS", value_name = "DIR")]
    pub commands: Option<PathBuf>,

    /// Worker processes for cheap substreams. Backfills and `epochring run` get this many more
    #[arg(long, env = "EPOCHRING_COMPANION_WORKERS", value_name = "N", default_value = "2")]
    pub workers: NonZeroUsize,

    /// The most worker processes for isolated substreams: commands, and slow or failing ones
    #[arg(long, env = "EPOCHRING_COMPANION_WORKERS_APART", value_name = "N", default_value = "8")]
    pub workers_apart: NonZeroUsize,

    /// The queue length in chunks: for all cheap substreams together, and for each isolated one
    #[arg(long, env = "EPOCHRING_COMPANION_QUEUE", value_name = "N", default_value = "16384")]
    pub queue: NonZeroU32,

    /// Processor time for one substream on one chunk [default: 1s]
    #[arg(long, env = "EPOCHRING_COMPANION_CPU_LIMIT", value_name = "TIME")]
    #[arg(value_parser = parse_duration)]
    pub cpu_limit: Option<Duration>,

    /// Wall-clock time for one substream on one chunk [default: 4s]
    #[arg(long, env = "EPOCHRING_COMPANION_TIME_LIMIT", value_name = "TIME")]
    #[arg(value_parser = parse_duration)]
    pub time_limit: Option<Duration>,

    /// The memory of one substream on one chunk [default: 512MiB]
    #[arg(long, env = "EPOCHRING_COMPANION_MEMORY_LIMIT", value_name = "SIZE")]
    pub memory_limit: Option<ByteSize>,

    /// The stack of a jq program or a module [default: 64MiB]
    #[arg(long, env = "EPOCHRING_COMPANION_STACK_LIMIT", value_name = "SIZE")]
    pub stack_limit: Option<ByteSize>,

    /// The stored size of one result [default: 500KB]
    #[arg(long, env = "EPOCHRING_COMPANION_RESULT_LIMIT", value_name = "SIZE")]
    pub result_limit: Option<ByteSize>,

    /// The highest cpu limit that a substream may ask for [default: 5s]
    #[arg(long, env = "EPOCHRING_COMPANION_CPU_CEILING", value_name = "TIME")]
    #[arg(value_parser = parse_duration)]
    pub cpu_ceiling: Option<Duration>,

    /// The highest time limit that a substream may ask for [default: 20s]
    #[arg(long, env = "EPOCHRING_COMPANION_TIME_CEILING", value_name = "TIME")]
    #[arg(value_parser = parse_duration)]
    pub time_ceiling: Option<Duration>,

    /// The highest memory limit that a substream may ask for [default: 1GiB]
    #[arg(long, env = "EPOCHRING_COMPANION_MEMORY_CEILING", value_name = "SIZE")]
    pub memory_ceiling: Option<ByteSize>,

    /// The highest stack limit that a substream may ask for [default: 256MiB]
    #[arg(long, env = "EPOCHRING_COMPANION_STACK_CEILING", value_name = "SIZE")]
    pub stack_ceiling: Option<ByteSize>,

    /// The highest result limit that a substream may ask for [default: 4MB]
    #[arg(long, env = "EPOCHRING_COMPANION_RESULT_CEILING", value_name = "SIZE")]
    pub result_ceiling: Option<ByteSize>,

    /// The highest queue limit that a substream may ask for [default: 65536]
    #[arg(long, env = "EPOCHRING_COMPANION_QUEUE_CEILING", value_name = "N")]
    pub queue_ceiling: Option<u64>,

    #[command(flatten)]
    pub(crate) gate: GateFlags,
}

/// The limits of a substream that sets none, and the highest that one may set.
pub(crate) struct LimitSettings {
    pub defaults: Limits,
    pub ceiling: Limits,
}

impl CompanionConfig {
    /// Checks the settings, and returns the gate that authenticates requests.
    pub fn admit(&self) -> anyhow::Result<Gate> {
        if let Some(folder) = &self.commands {
            let is_folder = files::metadata(folder).is_ok_and(|it| it.is_dir());
            ensure!(is_folder, "--commands {} is no folder", folder.display());
        }
        self.gate.open_for(self.listen)
    }

    /// An unset ceiling is at least the default limit.
    pub(crate) fn limits(&self) -> LimitSettings {
        let defaults = LimitOverrides::new(
            [self.cpu_limit, self.time_limit],
            [self.memory_limit, self.stack_limit, self.result_limit],
            Some(self.queue.get().into()),
        );
        let ceiling = LimitOverrides::new(
            [self.cpu_ceiling, self.time_ceiling],
            [self.memory_ceiling, self.stack_ceiling, self.result_ceiling],
            self.queue_ceiling,
        );
        let defaults = defaults.or(Limits::DEFAULT);
        let ceiling = ceiling.or(Limits::CEILING.at_least(defaults));
        let defaults = defaults.at_most(ceiling);
        LimitSettings { defaults, ceiling: ceiling.at_least(Limits::FLOOR) }
    }
}
