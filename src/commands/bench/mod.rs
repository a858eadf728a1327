//! `epochring bench`: replays a file into a cluster of its own while a consumer follows it.
//!
//! Each event gets a number as its first field, so that loss, doubles and freshness are measured
//! event by event. `docs/performance.md` gives the method.

mod arrivals;
mod load;
mod processes;
mod report;
mod testbed;

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use epochring_blob::TagFilter;
use epochring_consumer_lib::{Client, Cursor, Error, Fallback, Second};
use epochring_monitoring::cluster::{ClusterClient, Health};
use epochring_protocol::status::{Books, RelocatorStatus};
use epochring_runtime::clock;
use epochring_service::shutdown;
use epochring_substreams::{Definition, Per, Program, Registry};
use futures_util::future::try_join_all;
use tokio::task::block_in_place;

use self::arrivals::Arrivals;
use self::load::Load;
use self::report::{Pipeline, Report, Results};
use self::testbed::Testbed;
use super::substream::files;

/// Each event takes up to twelve bytes of memory.
const EVENTS_MAX: u64 = 200_000_000;

/// How long a second may take to arrive. A consumer waits up to a minute for its results.
const SETTLE_MAX: Duration = Duration::from_secs(90);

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

    /// Also run the jq substreams of this TOML file, as `substream apply` reads it
    #[arg(long, value_name = "FILE|DIR", conflicts_with = "to")]
    definitions: Option<PathBuf>,

    /// Where to put the cluster's temporary folder. It should be on a real disk
    #[arg(long, default_value = ".", conflicts_with = "to")]
    dir: PathBuf,

    /// Measure on a prefix of S3 or Riak that is not in use, and not on a ring. The events stay there
    #[arg(long, value_name = "URL", conflicts_with = "to")]
    store: Option<String>,

    /// Only send, to this address, so that something else can be measured on the same datagrams
    #[arg(long, value_name = "udp://HOST:PORT")]
    to: Option<String>,

    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let total = u64::from(args.rate.get()) * u64::from(args.seconds);
    let fits = total <= EVENTS_MAX;
    ensure!(fits, "a run sends at most {EVENTS_MAX} events; lower --rate or --seconds");
    let load = block_in_place(|| Load::read(&args, total as usize))?;
    let definitions = block_in_place(|| definitions(&args))?;
    let report = match &args.to {
        Some(to) => Report::new(&block_in_place(|| load.send(to, Instant::now()))?, None),
        None => {
            let stop = shutdown::on_signal()?;
            let testbed = Testbed::start(&args.dir, args.store.as_deref()).await?;
            let report = stop.run_until_cancelled(measure(definitions, load, &testbed)).await;
            testbed.stop().await?;
            report.context("interrupted")??
        }
    };
    report.print(args.json)
}

fn definitions(args: &Args) -> anyhow::Result<BTreeMap<String, Definition>> {
    let mut definitions = BTreeMap::new();
    let drafts = args.definitions.clone().map(|path| files::read(&[path])).transpose()?;
    for (name, draft) in drafts.into_iter().flatten() {
        let is_jq = matches!(draft.definition.program, Program::Jq(_));
        ensure!(is_jq, "{name} is a module or a command, and a benchmark runs only jq");
        definitions.insert(name, draft.definition);
    }
    for (index, jq) in args.jq.iter().enumerate() {
        let name = format!("bench-{}", index + 1);
        let definition = Definition::jq(TagFilter::default(), Per::Event, jq);
        Registry::check(&name, &definition)?;
        definitions.insert(name, definition);
    }
    Ok(definitions)
}

async fn measure(
    substreams: BTreeMap<String, Definition>,
    load: Load,
    testbed: &Testbed,
) -> anyhow::Result<Report> {
    let cluster = &testbed.addresses.cluster;
    let (store, mut registry) = (epochring_store::open(cluster)?, Registry::default());
    for (name, definition) in &substreams {
        registry.add(&*store, name, definition.clone()).await?;
    }
    let (client, now) = (Client::new(cluster)?, Cursor::now());
    let results = |name: &String| client.substream(name).fallback(Fallback::Wait);
    let mut followers = Vec::from_iter(substreams.keys().map(|it| results(it).follow(now.clone())));
    let mut events = client.events().follow(now);
    let (cpu_before, start) = (processes::cpu_seconds(testbed.pid()), Instant::now());

    let mut arrivals = Arrivals::new(load.total, start);
    let to = testbed.addresses.udp.clone();
    let sending = tokio::task::spawn_blocking(move || load.send(&to, start));
    let (mut ended, mut held_at) = (None, Vec::new());
    // The run ends a little after the last event that could have come.
    let mut is_over = |second: u64| {
        ended = ended.or_else(|| sending.is_finished().then(clock::second));
        ended.is_some_and(|ended| second > ended + 1)
    };
    while !arrivals.is_complete() {
        let second = if followers.is_empty() {
            let Second { second, batches, .. } = in_time(events.next()).await?;
            arrivals.record(batches, Instant::now())?;
            second
        } else {
            let seconds = in_time(try_join_all(followers.iter_mut().map(|it| it.next()))).await?;
            held_at.push(Instant::now());
            seconds[0].second
        };
        if is_over(second) {
            break;
        }
    }
    let sent = sending.await??;
    let books = settled_books(&testbed.addresses.ingest).await?;
    let cpu = processes::cpu_seconds(testbed.pid()).zip(cpu_before);
    let cpu = cpu.map(|(after, before)| processes::since(after, &before));
    let memory = processes::peak_mebibytes(testbed.pid());

    // With substreams, the events are read only now, so that reading them adds no load to the run.
    for at in held_at {
        arrivals.record(in_time(events.next()).await?.batches, at)?;
    }
    let mut tallies = BTreeMap::new();
    for name in substreams.keys() {
        let (mut batches, mut tally) = (results(name).range(..), Results::default());
        while let Some(batch) = batches.next().await {
            match batch {
                Ok(batch) => {
                    tally.values += batch.len() as u64;
                    tally.errors += batch.errors();
                }
                Err(Error::Gap(_)) => tally.missing += 1,
                Err(error) => return Err(error.into()),
            }
        }
        tallies.insert(name.clone(), tally);
    }
    let pipeline = Pipeline::new(books, arrivals.summarize(&sent), (cpu, memory), tallies);
    Ok(Report::new(&sent, Some(pipeline)))
}

async fn in_time<T>(next: impl Future<Output = Result<T, Error>>) -> anyhow::Result<T> {
    let next = tokio::time::timeout(SETTLE_MAX, next).await;
    Ok(next.context("the cluster has stopped committing")??)
}

/// A consumer can see a commit a moment before its relocator hears that it is stored.
async fn settled_books(relocator: &str) -> anyhow::Result<Books> {
    let (admin, deadline) = (ClusterClient::default(), Instant::now() + SETTLE_MAX);
    loop {
        match admin.status::<RelocatorStatus>(relocator).await {
            Health::Up(status) if status.books.pending == 0 || Instant::now() > deadline => {
                return Ok(status.books);
            }
            Health::Up(_) => tokio::time::sleep(Duration::from_millis(20)).await,
            Health::Down { error } => bail!("the relocator is down: {error}"),
        }
    }
}
