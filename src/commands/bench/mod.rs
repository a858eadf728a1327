//! `epochring bench`: replays a file into a cluster of its own while a consumer follows it.
//!
//! Each event gets a number as its first field, so that loss, doubles and freshness are measured
//! event by event. `docs/performance.md` gives the method.

mod arrivals;
mod cpu;
mod load;
mod report;
mod testbed;

use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use epochring_blob::TagFilter;
use epochring_consumer_lib::{Client, Cursor, Error, Fallback};
use epochring_relocator::{Books, RelocatorStatus};
use epochring_service::{clock, shutdown};
use epochring_substreams::{Definition, Per, Registry};

use self::arrivals::Arrivals;
use self::load::Load;
use self::report::{Pipeline, Report};
use self::testbed::Testbed;
use crate::survey::{Health, Survey};

/// Each takes eight bytes of memory.
const EVENTS_MAX: u64 = 200_000_000;

/// How long after the last send an event may still arrive.
const SETTLE_MAX: Duration = Duration::from_secs(30);

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The events to replay, in a loop
    file: PathBuf,

    /// Events a second
    #[arg(long, value_name = "N", default_value = "100000")]
    rate: NonZeroU32,

    /// How long to send
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..=3600))]
    seconds: u32,

    /// Events to a datagram, as far as they fit
    #[arg(long, value_name = "N", default_value = "1")]
    per_datagram: NonZeroU32,

    /// Also run this jq program on each event, as a substream. May be repeated
    #[arg(long, value_name = "PROGRAM", conflicts_with = "to")]
    jq: Vec<String>,

    /// Where to put the cluster's temporary folder. It should be on a real disk
    #[arg(long, default_value = ".", conflicts_with = "to")]
    dir: PathBuf,

    /// Only send, to this address, so that something else can be measured on the same datagrams
    #[arg(long, value_name = "udp://HOST:PORT")]
    to: Option<String>,

    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let total = u64::from(args.rate.get()) * u64::from(args.seconds);
    ensure!(
        total <= EVENTS_MAX,
        "a run sends at most {EVENTS_MAX} events; lower --rate or --seconds"
    );
    let load = tokio::task::block_in_place(|| Load::read(&args, total as usize))?;
    let report = match &args.to {
        Some(to) => {
            let sent = tokio::task::block_in_place(|| load.send(to, Instant::now()))?;
            Report::new(&sent, None)
        }
        None => {
            let stop = shutdown::on_signal()?;
            let testbed = Testbed::start(&args.dir).await?;
            let report = stop.run_until_cancelled(measure(&args, load, &testbed)).await;
            testbed.stop().await?;
            report.context("interrupted")??
        }
    };
    report.print(args.json)
}

async fn measure(args: &Args, load: Load, testbed: &Testbed) -> anyhow::Result<Report> {
    let client = Client::new(&testbed.addresses.cluster)?;
    let substreams = add_substreams(&testbed.addresses.cluster, &args.jq).await?;
    let mut follower = client.events().follow(Cursor::now());
    let (cpu_before, start) = (cpu::by_role(testbed.pid()), Instant::now());

    let mut arrivals = Arrivals::new(load.total, start);
    let to = testbed.addresses.udp.clone();
    let sending = tokio::task::spawn_blocking(move || load.send(&to, start));
    let mut ended = None;
    while !arrivals.is_complete() {
        let second = tokio::time::timeout(SETTLE_MAX, follower.next()).await;
        let second = second.context("the cluster has stopped committing")??;
        arrivals.record(second.batches)?;
        if ended.is_none() && sending.is_finished() {
            ended = Some(clock::second());
        }
        // With events lost, the run ends a little after the last that could have come.
        if ended.is_some_and(|ended| second.second > ended + 1) {
            break;
        }
    }
    let sent = sending.await??;

    let mut results_missing = 0;
    for name in &substreams {
        let mut batches = client.substream(name).fallback(Fallback::Wait).range(..);
        while let Some(batch) = batches.next().await {
            match batch {
                Err(Error::Gap(_)) => results_missing += 1,
                other => drop(other?),
            }
        }
    }
    let books = settled_books(&testbed.addresses.ingest).await?;
    let cpu = cpu::by_role(testbed.pid())
        .zip(cpu_before)
        .map(|(after, before)| cpu::since(after, &before));
    let pipeline =
        Pipeline::new(books, arrivals.summarize(&sent), cpu, substreams.len(), results_missing);
    Ok(Report::new(&sent, Some(pipeline)))
}

async fn add_substreams(cluster: &str, programs: &[String]) -> anyhow::Result<Vec<String>> {
    let (store, mut registry, mut names) =
        (epochring_store::open(cluster)?, Registry::default(), Vec::new());
    for jq in programs {
        let name = format!("bench-{}", names.len() + 1);
        let definition = Definition::jq(TagFilter::default(), Per::Event, jq);
        Registry::check(&name, &definition)?;
        registry.add(&*store, &name, definition).await?;
        names.push(name);
    }
    Ok(names)
}

/// A consumer can see a commit a moment before its relocator hears that it is stored.
async fn settled_books(relocator: &str) -> anyhow::Result<Books> {
    let (survey, deadline) = (Survey::new(), Instant::now() + SETTLE_MAX);
    loop {
        match survey.status::<RelocatorStatus>(relocator).await {
            Health::Up(status) if status.books.pending == 0 || Instant::now() > deadline => {
                return Ok(status.books);
            }
            Health::Up(_) => tokio::time::sleep(Duration::from_millis(20)).await,
            Health::Down { error } => bail!("the relocator is down: {error}"),
        }
    }
}
