//! `substream test`: runs a definition here, in the same worker and under the same limits.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use bytesize::ByteSize;
use epochring_blob::ChunkHeader;
use epochring_protocol::status::CompanionStatus;
use epochring_protocol::time;
use epochring_service::output::{self, count};
use epochring_substreams::{
    Definition, ErrorSample, Input, Limits, Modules, Outcome, Plan, Run, Shed, ShedReason, Usage,
    Worker,
};
use serde::Serialize;
use tokio::sync::mpsc;
use tokio::task::block_in_place;

use super::draft::{DefinitionFlags, Draft};
use super::{files, open, publish, sample};
use crate::commands::file_flags::FileFlags;
use crate::commands::selection::describe_error;
use crate::commands::{ClusterFlag, CommandsFlag, ReportFlags, print, start_worker};

/// After this many sheds a companion would pause the substream, so the test stops.
const SHEDS_MAX: usize = 3;
const ERRORS_SHOWN_MAX: usize = 5;

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("what").required(true).multiple(true)
    .args(["jq", "wasm", "command", "search", "substream", "definitions"]))]
pub struct Args {
    /// Events in any format that `import` reads, or - for standard input [default: the cluster's]
    #[arg(value_name = "FILE")]
    source: Option<PathBuf>,

    /// Test this substream of the cluster, or of --definitions
    #[arg(long, value_name = "NAME")]
    substream: Option<String>,

    /// Take the definition from this TOML file
    #[arg(long, value_name = "FILE|DIR")]
    definitions: Option<PathBuf>,

    #[command(flatten)]
    definition: DefinitionFlags,

    /// The first second of the cluster's events
    #[arg(long, value_name = "T", value_parser = time::parse, default_value = "1m")]
    #[arg(conflicts_with = "source")]
    from: u64,

    /// Stop before this second [default: no end]
    #[arg(long, value_name = "T", value_parser = time::parse, conflicts_with = "source")]
    until: Option<u64>,

    #[command(flatten)]
    commands: CommandsFlag,

    #[command(flatten)]
    common: ReportFlags,

    #[command(flatten, next_help_heading = "Files")]
    file: FileFlags,
}

#[derive(Default, Serialize)]
struct Report {
    chunks: u64,
    events: u64,
    values: u64,
    errors: u64,
    error_samples: Vec<ErrorSample>,
    shed: Vec<Shed>,
    cpu_micros: u64,
    /// The most that any one chunk took.
    chunk_cpu_micros: u64,
    chunk_time_micros: u64,
    chunk_result_bytes: u64,
    limits: Option<Limits>,
    /// For jq.
    plan: Option<Plan>,
}

pub(super) async fn run(args: Args) -> anyhow::Result<()> {
    let Args { source, substream, definitions, definition, from, until, commands, common, file } =
        args;
    let is_registered = substream.is_some() && definitions.is_none();
    let Draft { definition, module } =
        choose(definition, substream, definitions, &common.cluster).await?;
    let cluster = common.cluster.cluster.clone();
    let uses_cluster = source.is_none() || is_registered;
    let limits = limits_of(&definition, uses_cluster.then_some(&common.cluster)).await?;
    let run = match is_registered {
        true => Modules::new(epochring_store::open(&cluster)?).prepare(&definition, limits).await?,
        false => Run::new(&definition, limits, module.map(|module| module.bytes())),
    };

    let plan = block_in_place(|| definition.plan());
    let hint = if source.is_none() { "; give a file, or an earlier --from" } else { "" };
    let ((samples, mut queue), filter) = (mpsc::channel(2), definition.filter);
    let reading = match source {
        Some(path) => {
            tokio::task::spawn_blocking(move || sample::from_file(&path, &file, &filter, &samples))
        }
        None => tokio::spawn(async move {
            sample::from_cluster(&cluster, from..until.unwrap_or(u64::MAX), &filter, &samples).await
        }),
    };
    let mut worker = start_worker(commands.commands)?;
    let mut report = Report { limits: Some(limits), plan, ..Report::default() };
    while report.shed.len() < SHEDS_MAX
        && let Some(sample) = queue.recv().await
    {
        report.run(&mut worker, &run, sample, !common.json).await?;
    }
    let gaps = if report.shed.len() < SHEDS_MAX { reading.await?? } else { Default::default() };
    report.print(limits);
    if common.json {
        output::json(&report)?;
    }
    let shed = count(report.shed.len() as u64, "result");
    ensure!(report.shed.is_empty(), "a companion would shed {shed}");
    ensure!(report.chunks > 0, "there are no events to test it on{hint}");
    ensure!(report.errors == 0 || report.values > 0, "it gave errors, and no value");
    let unread = count(gaps.count, "part");
    ensure!(gaps.count == 0, "{unread} of the input could not be read");
    Ok(())
}

async fn choose(
    flags: DefinitionFlags,
    name: Option<String>,
    definitions: Option<PathBuf>,
    cluster: &ClusterFlag,
) -> anyhow::Result<Draft> {
    if name.is_none() && definitions.is_none() {
        return block_in_place(|| flags.draft());
    }
    let conflict = "--substream and --definitions take the whole definition as it is written";
    ensure!(flags.is_empty(), conflict);
    let Some(path) = definitions else {
        let history = open(cluster).await?.1.history(&name.unwrap_or_default())?;
        return Ok(Draft { definition: history.latest().definition.clone(), module: None });
    };
    let mut drafts = block_in_place(|| files::read(std::slice::from_ref(&path)))?;
    let names = Vec::from_iter(drafts.keys().cloned()).join(", ");
    let chosen = match name {
        Some(name) => drafts.remove(&name),
        None => drafts.pop_first().filter(|_| drafts.is_empty()).map(|(_, only)| only),
    };
    chosen.with_context(|| format!("{} defines {names}; pick one with --substream", path.display()))
}

/// The limits of the cluster's companions, if the test uses a cluster at all.
async fn limits_of(
    definition: &Definition,
    cluster: Option<&ClusterFlag>,
) -> anyhow::Result<Limits> {
    let own = definition.limits.or(Limits::DEFAULT);
    let Some(cluster) = cluster else { return Ok(own) };
    let companions = publish::companions(cluster).await?;
    for companion in &companions {
        definition.limits.check(companion.ceiling).map_err(anyhow::Error::msg)?;
    }
    Ok(CompanionStatus::lowest_limits(&companions, definition.limits).unwrap_or(own))
}

impl Report {
    async fn run(
        &mut self,
        worker: &mut Worker,
        run: &Run,
        (header, input): (ChunkHeader, Input),
        prints_results: bool,
    ) -> anyhow::Result<()> {
        let (outcome, Usage { cpu, time }) = worker.run_one(&header.tags, &input, run).await?;
        self.chunks += 1;
        self.events += u64::from(header.events);
        self.cpu_micros += cpu.as_micros() as u64;
        self.chunk_cpu_micros = self.chunk_cpu_micros.max(cpu.as_micros() as u64);
        self.chunk_time_micros = self.chunk_time_micros.max(time.as_micros() as u64);
        let output = match outcome {
            Outcome::Done(output) => output,
            Outcome::Shed(shed) if shed.reason == ShedReason::Absent => bail!("{shed}"),
            Outcome::Shed(shed) => {
                let (events, second) =
                    (count(header.events.into(), "event"), time::show(header.tags.epoch));
                let (reason, detail) = (shed.reason.name(), output::printable(&shed.detail));
                output::note(format_args!("shed for {reason}, on {events} of {second}: {detail}"));
                self.shed.push(shed);
                return Ok(());
            }
        };
        (self.values, self.errors) = (self.values + output.values, self.errors + output.errors);
        self.chunk_result_bytes = self.chunk_result_bytes.max(output.packed_bytes() as u64);
        if prints_results {
            output::bytes(&output.to_json_lines()?)?;
        }
        if let Some(sample) =
            output.error_sample.filter(|_| self.error_samples.len() < ERRORS_SHOWN_MAX)
        {
            let error = describe_error((&sample.message, sample.event.as_deref()));
            output::note(format_args!("error: {error}"));
            self.error_samples.push(sample);
        }
        Ok(())
    }

    fn print(&self, limits: Limits) {
        if self.chunks == 0 {
            return;
        }
        let (events, chunks) = (count(self.events, "event"), count(self.chunks, "chunk"));
        let (values, errors) = (count(self.values, "value"), count(self.errors, "error"));
        let per_event = self.cpu_micros as f64 / self.events.max(1) as f64;
        output::note(format_args!(
            "{events} in {chunks} gave {values} and {errors}, at {per_event:.2} µs of CPU an event"
        ));
        if let Some(plan) = &self.plan {
            print::note(plan);
        }
        let time = |micros, limit: Duration| {
            let used = Duration::from_micros(micros);
            format!("{used:.1?} of {limit:?} ({:.0}%)", 100.0 * used.div_duration_f64(limit))
        };
        let size = |bytes| ByteSize(bytes).display().si();
        output::note(format_args!(
            "the most on one chunk: CPU {}, time {}, result {} of {}",
            time(self.chunk_cpu_micros, limits.cpu()),
            time(self.chunk_time_micros, limits.time()),
            size(self.chunk_result_bytes),
            size(limits.result_bytes)
        ));
    }
}
