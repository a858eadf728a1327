//! The commands, and the flags that several of them share.

pub mod bench;
pub mod cluster;
pub mod daemon;
pub mod import;
pub mod read;
mod selection;
pub mod send;
pub mod substream;
pub mod tail;
pub mod up;

#[derive(Debug, clap::Args)]
struct ClusterFlag {
    /// The cluster's nodes. One is enough, and more ride out a failure
    #[arg(long, env = "EPOCHRING_CLUSTER", value_name = "URL[,URL]", display_order = 999)]
    #[arg(default_value = epochring_store::DEFAULT_CLUSTER)]
    cluster: String,
}

#[derive(Debug, clap::Args)]
struct FilterFlags {
    /// Only events of this type. May be repeated
    #[arg(long = "type", value_name = "TYPE")]
    types: Vec<String>,

    /// Only events of this subtype. May be repeated
    #[arg(long = "subtype", value_name = "SUBTYPE")]
    subtypes: Vec<String>,

    /// Only events of this DC. May be repeated
    #[arg(long = "dc", value_name = "DC")]
    dcs: Vec<String>,
}

#[derive(Debug, clap::Args)]
pub struct ReportFlags {
    /// Print the report as JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    cluster: ClusterFlag,
}
