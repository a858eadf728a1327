//! A companion's settings.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::time::Duration;

use bytesize::ByteSize;
use epochring_service::http;
use epochring_service::settings::parse_duration;
use epochring_substreams::Limits;

/// The settings of `epochring companion`.
#[derive(Debug, Clone, clap::Args)]
pub struct CompanionConfig {
    /// The address that the node posts chunk keys to
    #[arg(long, env = "EPOCHRING_COMPANION_LISTEN", default_value = "127.0.0.1:5000")]
    pub listen: SocketAddr,

    /// The node that this companion reads chunks from
    #[arg(long, env = "EPOCHRING_COMPANION_NODE", value_name = "URL", value_parser = http::parse_url)]
    #[arg(default_value = epochring_store::DEFAULT_CLUSTER)]
    pub node: String,

    /// Worker processes for ordinary substreams. Heavy ones get as many again
    #[arg(long, env = "EPOCHRING_COMPANION_WORKERS", value_name = "N", default_value = "2")]
    pub workers: NonZeroUsize,

    /// Chunks that may wait for a worker before further ones are shed
    #[arg(long, env = "EPOCHRING_COMPANION_QUEUE", value_name = "N", default_value = "16384")]
    pub queue: NonZeroUsize,

    /// Processor time for one substream on one chunk
    #[arg(long, env = "EPOCHRING_COMPANION_CPU_LIMIT", value_name = "TIME", default_value = "1s")]
    #[arg(value_parser = parse_duration)]
    pub cpu_limit: Duration,

    /// Time in all for one substream on one chunk
    #[arg(long, env = "EPOCHRING_COMPANION_TIME_LIMIT", value_name = "TIME", default_value = "4s")]
    #[arg(value_parser = parse_duration)]
    pub time_limit: Duration,

    /// The memory of one worker
    #[arg(
        long,
        env = "EPOCHRING_COMPANION_MEMORY_LIMIT",
        value_name = "SIZE",
        default_value = "512MiB"
    )]
    pub memory_limit: ByteSize,

    /// The stored size of one result
    #[arg(
        long,
        env = "EPOCHRING_COMPANION_RESULT_LIMIT",
        value_name = "SIZE",
        default_value = "500KB"
    )]
    pub result_limit: ByteSize,
}

impl CompanionConfig {
    pub(crate) fn limits(&self) -> Limits {
        Limits {
            cpu: self.cpu_limit,
            time: self.time_limit,
            memory_bytes: self.memory_limit.as_u64(),
            result_bytes: self.result_limit.as_u64(),
        }
    }
}
