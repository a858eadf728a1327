//! What `run` and `substream backfill` share: work on a range, done by the nodes that hold it.

use std::ops::Range;

use epochring_blob::{ChunkKey, TagFilter};
use epochring_consumer_lib::{Client, Error};
use epochring_monitoring::Source;
use epochring_monitoring::cluster::{ClusterClient, CompanionReport, Health};
use epochring_substreams::Output;
use epochring_substreams::job::{Answer, Remote, Work};
use futures_util::stream::{BoxStream, StreamExt};

use super::selection::{Errors, Gaps};

/// The answers to so many are held at once.
const CHUNKS_PER_ROUND: usize = 128;

pub(super) fn chunk_keys(
    cluster: &str,
    filter: &TagFilter,
    epochs: Range<u64>,
) -> anyhow::Result<BoxStream<'static, Result<ChunkKey, Error>>> {
    Ok(Source::new(None, filter.clone()).select(&Client::new(cluster)?).chunk_keys(epochs))
}

pub(super) fn without_gaps(
    listed: Vec<Result<ChunkKey, Error>>,
    gaps: &mut Gaps,
) -> Result<Vec<ChunkKey>, Error> {
    let sift = |key| match key {
        Err(Error::Gap(gap)) => {
            gaps.add(&gap);
            None
        }
        other => Some(other),
    };
    listed.into_iter().filter_map(sift).collect()
}

/// What went wrong on the way.
#[derive(Default)]
pub(super) struct Troubles {
    pub errors: Errors,
    pub gaps: Gaps,
}

/// Hands `visit` each chunk's output in order, or `None` for a result that was stored already.
pub(super) async fn work_through(
    cluster: &str,
    keys: BoxStream<'static, Result<ChunkKey, Error>>,
    work: Work,
    mut visit: impl FnMut(Option<Output>) -> anyhow::Result<()>,
) -> anyhow::Result<Troubles> {
    let companions = ClusterClient::default().companions(cluster).await?;
    anyhow::ensure!(!companions.is_empty(), "no companion follows this store; start one");
    let member = |CompanionReport { member, companion }| match companion {
        Health::Up(_) => (member, None),
        Health::Down { error } => (member, Some(error)),
    };
    let remote = Remote::new(companions.into_iter().map(member).collect(), work);
    let (mut rounds, mut troubles) = (keys.chunks(CHUNKS_PER_ROUND), Troubles::default());
    while let Some(listed) = rounds.next().await {
        let keys = without_gaps(listed, &mut troubles.gaps)?;
        for (key, answer) in keys.iter().zip(remote.run(&keys).await?) {
            match answer {
                Answer::Computed(output) => {
                    troubles.errors.add_those_of(&output);
                    visit(Some(output))?;
                }
                Answer::Kept => visit(None)?,
                Answer::Unreadable(cause) => {
                    troubles.gaps.add_other(format!("cannot read {key}: {cause}"))
                }
                Answer::Shed(cause) => {
                    troubles.gaps.add_other(format!("stopped on {key}: {cause}"))
                }
            }
        }
    }
    Ok(troubles)
}
