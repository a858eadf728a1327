//! What `run` and `substream backfill` share: work on a range, done by the nodes that hold it.

use std::ops::Range;
use std::path::PathBuf;

use anyhow::Context;
use epochring_blob::{ChunkKey, TagFilter};
use epochring_consumer_lib::{Client, Error};
use epochring_monitoring::Source;
use epochring_monitoring::cluster::{ClusterClient, CompanionReport, Health};
use epochring_substreams::job::{Answer, Remote, Work};
use epochring_substreams::{Launch, Output, Priority, Worker};
use futures_util::stream::{BoxStream, StreamExt};

use super::selection::{Errors, Gaps};

/// Bounds the answers that are held in memory at once.
const CHUNKS_PER_ROUND: usize = 128;

pub(super) fn chunk_keys(
    cluster: &str,
    filter: &TagFilter,
    epochs: Range<u64>,
) -> anyhow::Result<BoxStream<'static, Result<ChunkKey, Error>>> {
    let batches =
        Source::new(None, filter.clone()).select(&Client::new(cluster)?).keys_only().range(epochs);
    Ok(batches.map(|batch| Ok(batch?.chunk_key().clone())).boxed())
}

pub(super) fn without_gaps(
    listed: Vec<Result<ChunkKey, Error>>,
    gaps: &mut Gaps,
) -> Result<Vec<ChunkKey>, Error> {
    let mut keys = Vec::new();
    for key in listed {
        match key {
            Err(Error::Gap(gap)) => gaps.add(&gap),
            key => keys.push(key?),
        }
    }
    Ok(keys)
}

/// Hands `visit` each chunk's output in order, or `None` for a result that was stored already.
pub(super) async fn run_on_companions(
    cluster: &str,
    keys: BoxStream<'static, Result<ChunkKey, Error>>,
    work: Work,
    mut visit: impl FnMut(Option<Output>) -> anyhow::Result<()>,
) -> anyhow::Result<(Errors, Gaps)> {
    let companions = ClusterClient::default().companions(cluster).await?;
    anyhow::ensure!(!companions.is_empty(), "no companion follows this store; start one");
    let member = |CompanionReport { member, companion }| match companion {
        Health::Up(_) => (member, None),
        Health::Down { error } => (member, Some(error)),
    };
    let remote = Remote::new(companions.into_iter().map(member).collect(), work);
    let mut rounds = keys.chunks(CHUNKS_PER_ROUND);
    let (mut errors, mut gaps) = (Errors::default(), Gaps::default());
    while let Some(listed) = rounds.next().await {
        let keys = without_gaps(listed, &mut gaps)?;
        for (key, answer) in keys.iter().zip(remote.run(&keys).await?) {
            match answer {
                Answer::Computed(output) => {
                    let sample = output.error_sample.as_ref();
                    errors.add(output.errors, sample.map(|it| (&*it.message, it.event.as_deref())));
                    visit(Some(output))?;
                }
                Answer::Kept => visit(None)?,
                Answer::Unreadable(cause) => {
                    gaps.add_other(format!("cannot read {}: {cause}", key.describe()));
                }
                Answer::Shed(cause) => {
                    gaps.add_other(format!("stopped on {}: {cause}", key.describe()));
                }
            }
        }
    }
    Ok((errors, gaps))
}

/// For a command that runs a program on this machine.
pub(super) fn start_worker(commands: Option<PathBuf>) -> anyhow::Result<Worker> {
    let program = std::env::current_exe().context("cannot find this program, to start a worker")?;
    Ok(Worker::start(Launch { program, commands, priority: Priority::Live })?)
}
