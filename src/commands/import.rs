//! `epochring import`

use std::path::PathBuf;

use anyhow::{Context, ensure};
use epochring_intake::file::Plan;
use epochring_protocol::events::{EventsQuery, parse_tag, parse_type};
use epochring_service::output;
use epochring_shipper::import::{self, Source, Target, progress_bar};
use tokio::task::block_in_place;

use super::file_flags::FileFlags;
use super::{ReportFlags, send};

#[derive(Debug, clap::Args)]
#[command(after_help = "Run it again after an interruption, and it continues where it stopped.")]
pub struct Args {
    /// Files or http(s) URLs, plain, gzip or zstd. `-` is standard input
    #[arg(required = true, value_name = "FILE|URL")]
    sources: Vec<PathBuf>,

    /// The type of every event. Required, except with --dry-run
    #[arg(long = "type", value_name = "TYPE", value_parser = parse_type, required_unless_present = "dry_run")]
    kind: Option<String>,

    /// The subtype of every event [default: its own]
    #[arg(long, value_parser = parse_tag)]
    subtype: Option<String>,

    /// The DC of every event [default: its own, or the relocator's]
    #[arg(long, value_parser = parse_tag)]
    dc: Option<String>,

    /// The relocator [default: the cluster's newest]
    #[arg(long, value_name = "http://HOST:PORT")]
    to: Option<String>,

    /// Store nothing, and print the events, or with --json only the report
    #[arg(long)]
    dry_run: bool,

    /// Store all of each file, even if an earlier import stored some or all of it
    #[arg(long)]
    again: bool,

    #[command(flatten)]
    common: ReportFlags,

    #[command(flatten)]
    file: FileFlags,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let mut target = None;
    if !args.dry_run {
        let cluster = &args.common.cluster.cluster;
        let relocators = send::find_relocators(args.to.as_deref(), cluster).await?;
        let store = args.to.is_none().then(|| epochring_store::open(cluster)).transpose()?;
        let (dc, kind, subtype) = (args.dc.clone(), args.kind.clone(), args.subtype.clone());
        let query = EventsQuery { dc, kind, subtype, ..EventsQuery::default() };
        target = Some(Target { relocators, store, query, is_again: args.again });
    }
    block_in_place(|| import_all(&args, target.as_ref()))
}

fn import_all(args: &Args, target: Option<&Target>) -> anyhow::Result<()> {
    // Every file's format is detected first, so that an ambiguous one stops the command before it
    // has stored anything.
    let limits = target.map(|target| target.relocators[0].limits).unwrap_or_default();
    let mut planned = Vec::new();
    for path in &args.sources {
        let mut source = Source::open(path)?;
        let (name, options) = (source.name.clone(), args.file.options(source.written, limits)?);
        let bar = progress_bar("checking", &name, source.bytes);
        let plan = Plan::detect(&name, bar.wrap_read(source.read(false)?), options);
        let plan = plan.with_context(|| format!("nothing was stored, because of {name}"))?;
        planned.push((source, plan));
    }
    let mut reports = Vec::new();
    for (source, plan) in planned {
        let report = import::run(source, &plan, target, target.is_none() && !args.common.json)?;
        report.print(args.dry_run);
        reports.push(report);
    }
    if args.common.json {
        output::json(&serde_json::json!({ "files": reports }))?;
    }
    let rejected: u64 = reports.iter().map(|report| report.rejected).sum();
    let kept = "; to see a sample, run `epochring read --type _rejected`";
    let kept = if args.dry_run { "" } else { kept };
    ensure!(rejected == 0, "{} could not be read{kept}", output::count(rejected, "record"));
    Ok(())
}
