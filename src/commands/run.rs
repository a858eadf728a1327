//! `epochring run`: maps on the nodes, and reduces here.

use anyhow::{Context, anyhow, bail, ensure};
use epochring_blob::{TagFilter, Tags};
use epochring_consumer_lib::Client;
use epochring_protocol::time;
use epochring_service::output;
use epochring_substreams::job::Work;
use epochring_substreams::{Definition, Input, LINES_BYTES_MAX, Limits, Outcome, Output, Per, Run};
use indicatif::{ProgressBar, ProgressFinish};

use super::{ClusterFlag, FilterFlags, RangeFlags, past, start_worker};

/// The reduce runs on the user's own machine, so these limits only stop a runaway program.
const REDUCE_LIMITS: Limits = Limits {
    cpu_millis: 120_000,
    time_millis: 600_000,
    memory_bytes: 4 << 30,
    result_bytes: u64::MAX,
    ..Limits::CEILING
};

#[derive(Debug, clap::Args)]
#[command(after_help = time::HELP)]
pub struct Args {
    /// The jq program that the nodes run. It also sees $epoch, $dc, $type and $subtype
    #[arg(long, value_name = "PROGRAM", allow_hyphen_values = true)]
    jq: String,

    /// Run it once for each event, or once for each chunk on the array of its events
    #[arg(long, value_name = "event|chunk", default_value = "event")]
    per: Per,

    /// A jq program that runs here, once, on the array of all results
    #[arg(long, value_name = "PROGRAM", allow_hyphen_values = true)]
    reduce: Option<String>,

    #[command(flatten)]
    range: RangeFlags,

    #[command(flatten)]
    filter: FilterFlags,

    #[command(flatten)]
    cluster: ClusterFlag,
}

pub async fn run(Args { jq, per, reduce, range, filter, cluster }: Args) -> anyhow::Result<()> {
    let checked = |per, code: &str| {
        let definition = Definition::jq(TagFilter::default(), per, code);
        definition.check().map(|()| definition).map_err(anyhow::Error::msg)
    };
    checked(per, &jq).context("--jq")?;
    let reduce = reduce.map(|code| checked(Per::Chunk, &code)).transpose().context("--reduce")?;
    let epochs = range.epochs()?;
    let client = Client::new(&cluster.cluster)?;
    let chunks = past::chunks(&client, &filter.into(), epochs.clone());

    let bar = if reduce.is_some() { ProgressBar::new_spinner() } else { ProgressBar::hidden() };
    let (bar, mut results) = (bar.with_finish(ProgressFinish::AndClear), Vec::new());
    let visit = |outputs: Vec<Output>, chunks, _| {
        for output in &outputs {
            results.extend(output.to_json_lines()?);
            if reduce.is_none() && results.len() >= output::BUFFER_BYTES {
                output::bytes(&std::mem::take(&mut results))?;
            } else if results.len() > LINES_BYTES_MAX {
                break;
            }
        }
        if reduce.is_none() {
            return output::bytes(&std::mem::take(&mut results));
        }
        bar.inc(chunks);
        bar.set_message(output::count(bar.position(), "chunk"));
        ensure!(
            results.len() <= LINES_BYTES_MAX,
            "the results are over the {} MiB that --reduce takes; sum them up on the nodes with \
             --per chunk, or leave out --reduce and use a pipe",
            LINES_BYTES_MAX >> 20
        );
        Ok(())
    };
    let work = Work::Run(per, jq);
    let (mut errors, mut gaps) =
        past::run_on_companions((&cluster.cluster, &client), chunks, work, visit).await?;
    drop(bar);
    let errors = errors.report();
    if let Some(reduce) = reduce {
        reduce_all(&reduce, epochs.start, results).await.context("--reduce")?;
    }
    // If part of the requested range has expired, a total would look complete but be too low.
    gaps.count += u64::from(gaps.has_expired && range.from.is_some());
    gaps.ensure_none("the output")?;
    ensure!(
        errors == 0,
        "the output is missing the events that the program failed on; to skip such events, wrap the program in `try (…)`"
    );
    Ok(())
}

async fn reduce_all(reduce: &Definition, epoch: u64, results: Vec<u8>) -> anyhow::Result<()> {
    let (dc, kind, subtype) = Default::default();
    let (tags, input) = (Tags { epoch, dc, kind, subtype }, Input::Lines(results.into()));
    let run = Run::new(reduce, REDUCE_LIMITS, None);
    match start_worker(None)?.run_one(&tags, &input, &run).await?.0 {
        Outcome::Shed(shed) => bail!("{shed}"),
        Outcome::Done(reduced) => {
            output::bytes(&reduced.to_json_lines()?)?;
            reduced.error_sample.map_or(Ok(()), |it| Err(anyhow!(output::printable(&it.message))))
        }
    }
}
