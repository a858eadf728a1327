//! What `run` and `substream backfill` share: work on a range, done by the nodes that hold it.

use std::ops::Range;
use std::path::PathBuf;

use anyhow::Context;
use epochring_blob::TagFilter;
use epochring_consumer_lib::{Client, Error};
use epochring_monitoring::Source;
use epochring_monitoring::cluster::{ClusterClient, CompanionReport, Health};
use epochring_store::blocks::{Stored, windows};
use epochring_substreams::job::{Answer, Remote, Work};
use epochring_substreams::{Launch, Output, Priority, Worker};
use futures_util::stream::{BoxStream, StreamExt};

use super::selection::{Errors, Gaps};

/// Bounds the answers that are held in memory at once: so many loose chunks, and bytes of events.
const ROUND: (usize, usize) = (128, 128 << 20);

/// Chunks a round at a time, with gaps among them.
pub(super) type Rounds = BoxStream<'static, Vec<Result<Stored, Error>>>;

pub(super) fn chunks(client: &Client, filter: &TagFilter, epochs: Range<u64>) -> Rounds {
    let pages = Source::new(None, filter.clone()).select(client).stored(epochs);
    pages.flat_map(|page| futures_util::stream::iter(windows(page, ROUND))).boxed()
}

pub(super) fn without_gaps(
    listed: Vec<Result<Stored, Error>>,
    gaps: &mut Gaps,
) -> Result<Vec<Stored>, Error> {
    let mut chunks = Vec::with_capacity(listed.len());
    for chunk in listed {
        match chunk {
            Err(Error::Gap(gap)) => gaps.add(&gap),
            chunk => chunks.push(chunk?),
        }
    }
    Ok(chunks)
}

/// Hands `visit` the outputs of each round in order, the number of chunks that gave them, and how many
/// more had their result stored already.
pub(super) async fn run_on_companions(
    (cluster, client): (&str, &Client),
    mut rounds: Rounds,
    work: Work,
    mut visit: impl FnMut(Vec<Output>, u64, u64) -> anyhow::Result<()>,
) -> anyhow::Result<(Errors, Gaps)> {
    let companions = ClusterClient::default().companions(cluster).await?;
    anyhow::ensure!(!companions.is_empty(), "no companion follows this store; start one");
    let member = |CompanionReport { member, companion }| match companion {
        Health::Up(_) => (member, None),
        Health::Down { error } => (member, Some(error)),
    };
    let remote =
        Remote::new(client.blocks().clone(), companions.into_iter().map(member).collect(), work);
    let (mut errors, mut gaps) = (Errors::default(), Gaps::default());
    while let Some(listed) = rounds.next().await {
        let (mut chunks, mut outputs) = (without_gaps(listed, &mut gaps)?, Vec::new());
        let (mut computed, mut kept) = (0, 0);
        for (at, answer) in remote.run(&mut chunks).await? {
            let chunk = &chunks[at];
            match answer {
                Answer::Computed(output, count) => {
                    computed += count as u64;
                    let sample = output.error_sample.as_ref();
                    errors.add(output.errors, sample.map(|it| (&*it.message, it.event.as_deref())));
                    outputs.push(output);
                }
                Answer::Kept(count) => kept += count as u64,
                Answer::Unreadable(cause) => {
                    gaps.add_other(format!("cannot read {}: {cause}", chunk.key().describe()))
                }
                Answer::Shed(cause) => {
                    gaps.add_other(format!("stopped on {}: {cause}", chunk.key().describe()))
                }
                Answer::Moved => anyhow::bail!("a companion's answer does not fit its job"),
            }
        }
        visit(outputs, computed, kept)?;
    }
    Ok((errors, gaps))
}

/// For a command that runs a program on this machine.
pub(super) fn start_worker(commands: Option<PathBuf>) -> anyhow::Result<Worker> {
    let program = std::env::current_exe().context("cannot find this program, to start a worker")?;
    Ok(Worker::start(Launch { program, commands, priority: Priority::Live })?)
}
