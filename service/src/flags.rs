//! The flags by which any command or daemon finds its cluster, and signs in to it.

use std::path::PathBuf;

use epochring_protocol::credentials::{CA_VARIABLE, Credentials, TOKEN_FILE_VARIABLE};

/// The flag by which a command finds its store.
#[derive(Debug, clap::Args)]
#[command(about = None, long_about = None)]
pub struct ClusterFlag {
    /// The cluster's nodes, of which one is enough, or s3://BUCKET/PREFIX, or riak://HOST:PORT
    #[arg(long, visible_alias = "store", env = "EPOCHRING_CLUSTER", value_name = "URL[,URL]")]
    #[arg(default_value = epochring_store::DEFAULT_CLUSTER, display_order = 999)]
    pub cluster: String,
}

/// The flags that every command has.
#[derive(Debug, Clone, clap::Args)]
#[command(about = None, long_about = None, next_help_heading = "Security")]
pub struct ClientFlags {
    /// A file that holds your token. EPOCHRING_TOKEN may hold it instead
    #[arg(long, global = true, env = TOKEN_FILE_VARIABLE, value_name = "FILE")]
    pub token_file: Option<PathBuf>,

    /// The authority that signs the cluster's certificates, in PEM [default: the system's]
    #[arg(long, global = true, env = CA_VARIABLE, value_name = "FILE")]
    pub tls_ca: Option<PathBuf>,
}

impl ClientFlags {
    /// Reads the files that they name.
    pub fn load(&self) -> anyhow::Result<Credentials> {
        Credentials::read(self.token_file.as_deref(), self.tls_ca.as_deref())
    }
}
