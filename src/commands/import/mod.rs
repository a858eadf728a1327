//! `epochring import`

mod fingerprint;
mod flags;
mod report;
mod runs;
mod source;
mod target;
mod transfer;
mod window;

use std::path::PathBuf;

use anyhow::{Context, ensure};
use epochring_intake::file::{FileError, Plan};
use epochring_protocol::events::{EventsQuery, parse_tag, parse_type};
use tokio::task::block_in_place;

use self::fingerprint::Fingerprint;
pub(super) use self::flags::FileFlags;
use self::report::{Report, progress_bar};
pub(super) use self::source::Source;
use self::target::Target;
use self::transfer::Transfer;
use super::ReportFlags;
use crate::destination::Destination;
use crate::{event_file, output};

#[derive(Debug, clap::Args)]
#[command(after_help = "Run it again after an interruption, and it goes on where it ended.")]
pub struct Args {
    /// Files or http(s) URLs, plain, gzip or zstd. `-` is standard input
    #[arg(required = true, value_name = "FILE|URL")]
    sources: Vec<PathBuf>,

    /// The type of every event. Only --dry-run goes without it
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
        let relocators = Destination::find(args.to.as_deref(), cluster).await?;
        let store = args.to.is_none().then(|| epochring_store::open(cluster)).transpose()?;
        let query = EventsQuery {
            dc: args.dc.clone(),
            kind: args.kind.clone(),
            subtype: args.subtype.clone(),
            ..EventsQuery::default()
        };
        target = Some(Target { relocators, store, query, is_again: args.again });
    }
    block_in_place(|| import_all(&args, target.as_ref()))
}

fn import_all(args: &Args, target: Option<&Target>) -> anyhow::Result<()> {
    // All are surveyed first, so that a doubt about the last leaves nothing half done.
    let limits = target.map(|target| target.relocators[0].limits).unwrap_or_default();
    let mut planned = Vec::new();
    for path in &args.sources {
        let mut source = Source::open(path)?;
        let (name, options) = (source.name.clone(), args.file.options(source.written, limits)?);
        let bar = progress_bar("checking", &name, source.bytes);
        let plan = Plan::detect(&name, bar.wrap_read(source.read(false)?), options);
        planned.push((
            source,
            plan.with_context(|| format!("nothing was stored, because of {name}"))?,
        ));
    }
    let mut reports = Vec::new();
    for (source, plan) in planned {
        let report = import(source, &plan, target, target.is_none() && !args.common.json)?;
        report.print(args.dry_run);
        reports.push(report);
    }
    if args.common.json {
        output::json(&serde_json::json!({ "files": reports }))?;
    }
    let rejected: u64 = reports.iter().map(|report| report.rejected).sum();
    let kept = if args.dry_run {
        ""
    } else {
        "; `epochring read --type _rejected` has their text, up to its rate limit"
    };
    ensure!(rejected == 0, "{} could not be read{kept}", output::count(rejected, "record"));
    Ok(())
}

fn import(
    mut source: Source,
    plan: &Plan,
    target: Option<&Target>,
    prints_events: bool,
) -> anyhow::Result<Report> {
    let (name, identity) = (source.name.clone(), source.identity.clone());
    let mut fingerprint = Fingerprint::new(&plan.columns());
    if target.is_some() && identity.is_some() {
        // It ends in an error once it has enough. The import meets any break in the file itself.
        _ = plan.read(source.read(false)?, |item| {
            fingerprint.add(&item);
            ensure!(!fingerprint.is_complete(), "the fingerprint is complete");
            Ok(())
        });
    }
    let bar = if prints_events {
        indicatif::ProgressBar::hidden()
    } else {
        progress_bar("importing", &name, source.bytes)
    };
    let (mut report, mut transfer) = (Report::new(name.clone(), plan.format(), bar.clone()), None);
    let read = plan.read(bar.wrap_read(source.read(true)?), |item| {
        report.count(&item);
        match (target, item.decoded) {
            (Some(target), _) => match &mut transfer {
                Some(transfer) => transfer,
                None => {
                    if fingerprint.is_empty() {
                        fingerprint.add(&item);
                    }
                    transfer.insert(Transfer::begin(target, identity.as_deref(), &fingerprint)?)
                }
            }
            .add(&item, &mut report),
            (None, Ok(event)) if prints_events => {
                output::bytes(&[event_file::to_json(event.bytes)?, b"\n".into()].concat())
            }
            (None, _) => Ok(()),
        }
    });
    // What came before a break in the file is as good as ever.
    if let Some(transfer) = transfer
        .filter(|_| read.as_ref().err().is_none_or(|error: &anyhow::Error| error.is::<FileError>()))
    {
        bar.set_message("waiting for the cluster");
        transfer.finish(read.is_ok(), &mut report)?;
    }
    bar.finish_and_clear();
    let notes = read.map_err(|error| {
        event_file::blame(
            error,
            &format!("{name} beyond {}", output::count(report.events, "event")),
        )
    })?;
    report.notes.extend(notes);
    Ok(report)
}
