//! `substream backfill`

use std::time::{Duration, Instant};

use epochring_blob::FUTURE_SECONDS_MAX;
use epochring_consumer_lib::Client;
use epochring_service::output;
use epochring_substreams::Backfill;
use epochring_substreams::job::Work;
use futures_util::StreamExt;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::json;

use super::open;
use crate::commands::{RangeFlags, ReportFlags, past};

/// How often progress is printed when there is no terminal for a bar.
const NOTE_PERIOD: Duration = Duration::from_secs(2);

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The substream
    name: String,

    #[command(flatten)]
    range: RangeFlags,

    #[command(flatten)]
    common: ReportFlags,
}

pub(super) async fn run(Args { name, range, common }: Args) -> anyhow::Result<()> {
    let (cluster, mut epochs) = (&common.cluster.cluster, range.epochs()?);
    let (store, mut registry) = open(&common.cluster).await?;
    // No stored chunk has a later epoch. A fixed end also keeps this from chasing live events.
    epochs.end = epochs.end.min(store.now().await?.as_secs() + FUTURE_SECONDS_MAX + 1);
    let history = registry.history(&name)?;
    let version = history.latest();
    let client = Client::with_store(store.clone());
    let chunks = || past::chunks(&client, &version.definition.filter, epochs.clone());
    let count =
        async |total, round: Vec<Result<_, _>>| total + round.iter().flatten().count() as u64;
    let total = chunks().fold(0, count).await;
    // The first version is in force for all the past anyway.
    if history.versions().len() > 1 && !epochs.is_empty() {
        let backfill = Backfill { version: version.id, from: epochs.start, until: epochs.end };
        registry.backfill(&*store, &name, backfill).await?;
    }

    let style = ProgressStyle::with_template("{wide_bar} {pos} of {len} chunks, {eta} left")?;
    let bar = ProgressBar::new(total).with_style(style).with_finish(ProgressFinish::AndClear);
    let (mut computed, mut kept, mut values, mut noted_at) = (0, 0, 0, Instant::now());
    let work = Work::Backfill(name.clone(), version.id);
    let (mut errors, gaps) =
        past::run_on_companions((cluster, &client), chunks(), work, |outputs, count, more| {
            (computed, kept) = (computed + count, kept + more);
            values += outputs.iter().map(|output| output.values).sum::<u64>();
            bar.inc(count + more);
            if bar.is_hidden() && noted_at.elapsed() > NOTE_PERIOD {
                output::note(format_args!("{} of {total} chunks", bar.position()));
                noted_at = Instant::now();
            }
            Ok(())
        })
        .await?;
    drop(bar);

    let (number, errors) = (version.id.number, errors.report());
    let (chunks, gave) = (output::count(computed, "chunk"), output::count(values, "value"));
    output::note(format_args!(
        "{name} version {number}: computed {chunks} with {gave}; {kept} had their result already"
    ));
    if common.json {
        output::json(&json!({
            "name": name, "version": number, "computed": computed, "kept": kept,
            "values": values, "errors": errors, "gaps": gaps.count,
        }))?;
    }
    gaps.ensure_none("the backfill")?;
    anyhow::ensure!(errors == 0 || values > 0, "it gave errors, and no value");
    Ok(())
}
