//! The flags that a query on the command line and the server share.

use std::path::PathBuf;

use bytesize::ByteSize;
use epochring_service::flags::ClusterFlag;

#[derive(Debug, clap::Args)]
pub struct Settings {
    /// A table to join with, from a file of CSV, JSON or Parquet. May be repeated
    #[arg(long = "table", env = "EPOCHRING_QUERY_TABLE", value_name = "NAME=FILE")]
    #[arg(value_parser = parse_table)]
    pub tables: Vec<(String, PathBuf)>,

    /// Read this archive and the ring as one
    #[arg(long, env = "EPOCHRING_QUERY_ARCHIVE", value_name = "DIR|s3://BUCKET/PREFIX")]
    pub archive: Option<String>,

    /// What one query may hold. Sorts and groupings go to disk at half of it, and joins fail beyond it
    #[arg(long, env = "EPOCHRING_QUERY_MEMORY", value_name = "SIZE", default_value = "1GiB")]
    pub memory: ByteSize,

    /// The folder of the programs that substreams run, for results that are missing
    #[arg(long, env = "EPOCHRING_COMMANDS", value_name = "DIR")]
    pub commands: Option<PathBuf>,

    #[command(flatten)]
    pub cluster: ClusterFlag,
}

fn parse_table(text: &str) -> Result<(String, PathBuf), &'static str> {
    match text.split_once('=') {
        Some(("events", _)) => Err("the name events is taken"),
        Some((name, file)) if !name.is_empty() && !file.is_empty() => {
            Ok((name.into(), file.into()))
        }
        _ => Err("give a name and a file, as in users=users.csv"),
    }
}
