//! `epochring send`

use std::io;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use epochring_blob::TAG_BYTES_MAX;
use epochring_consumer_lib::Sender;
use epochring_intake::{Format, TagFields};

use super::ClusterFlag;
use crate::event_file::{self, Item};
use crate::output;
use crate::pace::Pace;
use crate::survey::Survey;

/// UDP has no flow control. These leave a relocator with a small buffer time to keep up.
const DEFAULT_EVENTS_PER_SECOND: f64 = 20_000.0;
const DEFAULT_BYTES_PER_SECOND: f64 = 10e6;
const BURST_MAX: Duration = Duration::from_millis(2);

const FAILURES_NAMED_MAX: u64 = 20;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// JSON lines, a JSON array or MessagePack. `-` is standard input
    #[arg(default_value = "-")]
    file: PathBuf,

    /// The relocator [default: the newest of the cluster]
    #[arg(long, value_name = "udp://HOST:PORT")]
    to: Option<String>,

    /// Set the type of every event, in its own type field
    #[arg(long = "type", value_name = "TYPE")]
    kind: Option<String>,

    /// Events a second [default: 20000, and at most 10 MB]
    #[arg(long, value_name = "N")]
    rate: Option<NonZeroU32>,

    #[command(flatten)]
    cluster: ClusterFlag,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let is_too_long = args.kind.as_ref().is_some_and(|kind| kind.len() > TAG_BYTES_MAX);
    ensure!(!is_too_long, "a --type is at most {TAG_BYTES_MAX} bytes");
    let (to, type_field) = match &args.to {
        Some(to) => (to.clone(), TagFields::default().kind),
        None => find_relocator(&args.cluster.cluster).await?,
    };
    tokio::task::block_in_place(|| send_file(&args, &to, &type_field))
}

/// The address and the type field of the newest relocator that answers.
async fn find_relocator(cluster: &str) -> anyhow::Result<(String, String)> {
    let relocators = Survey::new().relocators(&*epochring_store::open(cluster)?).await?;
    let running = relocators.iter().find_map(|report| report.relocator.up());
    let found =
        running.context("no relocator of this cluster answers; start one, or name it with --to")?;
    Ok((format!("udp://{}", found.udp), found.type_field.clone()))
}

pub(super) fn connect(to: &str) -> anyhow::Result<Sender> {
    ensure!(to.starts_with("udp://") || !to.contains("://"), "--to takes udp://HOST:PORT");
    Sender::new(to).with_context(|| format!("cannot send to {to}"))
}

/// One line for a failed send.
pub(super) fn explain(error: io::Error, to: &str) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::ConnectionRefused => anyhow::anyhow!(
            "no relocator listens at {to}; start one with `epochring up`, or name yours with --to"
        ),
        _ => anyhow::Error::new(error).context(format!("cannot send to {to}")),
    }
}

fn send_file(args: &Args, to: &str, type_field: &str) -> anyhow::Result<()> {
    let (sender, mut pace) = (connect(to)?, Pace::new(BURST_MAX));
    let (name, mut sent, mut failed) = (event_file::name(&args.file), 0, 0);
    let mut fail = |item: &Item<'_>, reason: &dyn std::fmt::Display| {
        failed += 1;
        if failed <= FAILURES_NAMED_MAX {
            output::note(format_args!("{name}, {}: {reason}", item.place()));
        }
        Ok(())
    };
    event_file::read(&args.file, |item| {
        let datagram = match (item.decoded, &args.kind, item.format) {
            (Err(rejection), ..) => return fail(&item, &rejection.reason),
            (Ok(event), None, _) => event.source.to_vec(),
            (Ok(event), Some(kind), Format::MessagePack) => event.with_field(type_field, kind),
            (Ok(event), Some(kind), Format::Json) => {
                event_file::to_json(&event.with_field(type_field, kind))?
            }
        };
        pace.take(match args.rate {
            Some(rate) => 1.0 / f64::from(rate.get()),
            None => (1.0 / DEFAULT_EVENTS_PER_SECOND)
                .max(datagram.len() as f64 / DEFAULT_BYTES_PER_SECOND),
        });
        match sender.send_encoded(&datagram) {
            Ok(()) => sent += 1,
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
                return fail(&item, &error);
            }
            Err(error) => return Err(explain(error, to)),
        }
        Ok(())
    })?;
    sender.check().map_err(|error| explain(error, to))?;
    let summary = format!("sent {} to {to}", output::count(sent, "event"));
    if failed > 0 {
        bail!("{summary}, and skipped {failed}");
    }
    output::note(summary);
    Ok(())
}
