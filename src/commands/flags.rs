//! The flags that several commands share.

use std::ops::Range;
use std::path::PathBuf;

use anyhow::ensure;
use epochring_blob::TagFilter;
use epochring_consumer_lib::Cursor;
use epochring_protocol::time;
use epochring_runtime::files;
use epochring_service::flags::ClusterFlag;

#[derive(Debug, Clone, clap::Args)]
pub(super) struct FilterFlags {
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

impl From<FilterFlags> for TagFilter {
    fn from(FilterFlags { types, subtypes, dcs }: FilterFlags) -> Self {
        Self { dcs, types, subtypes }
    }
}

#[derive(Debug, clap::Args)]
pub(super) struct RangeFlags {
    /// The first second [default: the oldest that is stored]
    #[arg(long, value_name = "T", value_parser = time::parse)]
    pub from: Option<u64>,

    /// Stop before this second [default: no end]
    #[arg(long, value_name = "T", value_parser = time::parse)]
    pub until: Option<u64>,
}

impl RangeFlags {
    pub fn epochs(&self) -> anyhow::Result<Range<u64>> {
        let (from, until) = (self.from.unwrap_or(0), self.until.unwrap_or(u64::MAX));
        let (start, end) = (time::show(from), time::show(until));
        ensure!(from <= until, "--from {start} is after --until {end}");
        Ok(from..until)
    }
}

#[derive(Debug, clap::Args)]
pub(super) struct CommandsFlag {
    /// The folder of the programs that a substream may run here
    #[arg(long, env = "EPOCHRING_COMMANDS", value_name = "DIR")]
    pub commands: Option<PathBuf>,
}

/// A URL, or `@FILE` for one that holds a password and must not show among the arguments.
pub(super) fn parse_secret_url(text: &str) -> Result<String, String> {
    let Some(path) = text.strip_prefix('@') else { return Ok(text.to_owned()) };
    let read = files::read_text(path.as_ref()).map_err(|error| format!("{error:#}"))?;
    Ok(read.trim().to_owned())
}

/// The graph, cursor or other named thing that a command acts on.
#[derive(Debug, clap::Args)]
#[command(about = None, long_about = None)]
pub struct Target {
    /// Its name
    pub name: String,

    #[command(flatten)]
    pub cluster: ClusterFlag,
}

#[derive(Debug, clap::Args)]
pub struct ReportFlags {
    /// Print the report as JSON
    #[arg(long)]
    pub json: bool,

    #[command(flatten)]
    pub cluster: ClusterFlag,
}

/// A time to follow from. `now` is the cluster's, even if this machine's clock is wrong.
pub(super) fn parse_start(text: &str) -> Result<Cursor, String> {
    if text == "now" { Ok(Cursor::now()) } else { time::parse(text).map(Cursor::at) }
}
