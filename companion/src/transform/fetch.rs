//! Reads announced chunks from the node, as far as some substream wants them.

use std::sync::Arc;

use epochring_blob::ChunkKey;
use epochring_blob::block::BlockName;
use epochring_blob::search::Cut;
use epochring_runtime::clock::Instant;
use epochring_runtime::lock;
use epochring_store::blocks::{ChunkRef, Group, GroupPart, by_group};
use epochring_store::{Lookup, StoreError};
use epochring_substreams::{GroupInput, Input, slices};
use tokio::sync::mpsc;

use super::shared::Shared;
use super::target::{Announced, Target};

const CHUNKS_PER_READ_MAX: usize = 16;

/// A loose chunk or a slice of a row group, ready for a worker.
pub(crate) struct Task {
    pub target: Target,
    pub input: Input,
    pub announced: Instant,
}

struct Fetcher {
    shared: Arc<Shared>,
    tasks: mpsc::Sender<Task>,
}

pub(crate) async fn run(
    shared: Arc<Shared>,
    mut queue: mpsc::Receiver<(Announced, Instant)>,
    tasks: mpsc::Sender<Task>,
) {
    let (fetcher, mut announced) = (Fetcher { shared, tasks }, Vec::new());
    while !fetcher.tasks.is_closed()
        && queue.recv_many(&mut announced, CHUNKS_PER_READ_MAX).await > 0
    {
        fetcher.shared.refresh_if_stale().await;
        let mut loose = Vec::new();
        for (news, at) in announced.drain(..) {
            match news {
                Announced::Chunk(key) => loose.push((key, at)),
                Announced::Pack(name) => fetcher.pack(name, at).await,
                Announced::InBlocks(chunks) => fetcher.in_blocks(chunks, at).await,
            }
        }
        fetcher.loose(loose).await;
    }
}

impl Fetcher {
    async fn send(&self, target: Target, input: Input, announced: Instant) {
        lock(&self.shared.status).chunks_read += target.chunks() as u64;
        // The queue closes only when the companion stops.
        _ = self.tasks.send(Task { target, input, announced }).await;
    }

    async fn loose(&self, mut announced: Vec<(ChunkKey, Instant)>) {
        let substreams = self.shared.substreams();
        announced.retain(|(key, _)| {
            substreams.iter().any(|it| it.may_match((key.tags(), key.tags().epoch)))
        });
        let (keys, times): (Vec<_>, Vec<_>) = announced.into_iter().unzip();
        let all_failed = |error: StoreError| keys.iter().map(|_| Err(error.to_string())).collect();
        let chunks = self.shared.fetch(&keys).await.unwrap_or_else(all_failed);
        for ((key, at), chunk) in keys.into_iter().zip(times).zip(chunks) {
            match chunk {
                Ok(chunk) => {
                    self.send(Target::Loose(key, Some(chunk.header)), Input::Chunk(chunk.bytes), at)
                        .await
                }
                Err(cause) => self.shared.fail(&Target::Loose(key, None), &cause),
            }
        }
    }

    /// A pack that has been merged meanwhile is left to the search for missing results.
    async fn pack(&self, name: BlockName, announced: Instant) {
        let substreams = self.shared.substreams();
        if substreams.is_empty() {
            return;
        }
        let block = match self.shared.blocks.block(name).await {
            Ok(Lookup::Found(block)) => block,
            Ok(_) => {
                return self.shared.warn(format_args!("{} is gone or damaged", name.describe()));
            }
            Err(error) => {
                return self.shared.warn(format_args!("cannot read {}: {error}", name.describe()));
            }
        };
        for group in Group::all_of(&block) {
            match group.chunks(0..group.meta().chunks).map(Vec::from_iter) {
                Ok(chunks) => self.in_blocks(chunks, announced).await,
                Err(error) => {
                    self.shared.warn(format_args!("{} is damaged: {error}", name.describe()))
                }
            }
        }
    }

    async fn in_blocks(&self, mut chunks: Vec<ChunkRef>, announced: Instant) {
        let substreams = self.shared.substreams();
        chunks.retain(|chunk| {
            substreams.iter().any(|it| it.may_match((&chunk.series().tags, chunk.entry.epoch)))
        });
        for indexes in by_group(chunks.iter().enumerate()) {
            let chunks = Vec::from_iter(indexes.into_iter().map(|at| chunks[at].clone()));
            let parts = match self.shared.blocks.excerpts(&chunks, &Cut::everything()).await {
                Ok(parts) => parts,
                Err(error) => {
                    self.shared.fail(&Target::Slice(chunks.into()), &error);
                    continue;
                }
            };
            for GroupPart { chunks, found, .. } in parts {
                let Lookup::Found(Some(excerpt)) = found else {
                    self.shared.fail(
                        &Target::Slice(chunks.into()),
                        &"it is not in the store, or is damaged",
                    );
                    continue;
                };
                for slice in slices(&chunks) {
                    let input =
                        Input::Group(GroupInput::new(excerpt.clone(), &chunks[slice.clone()]));
                    self.send(Target::Slice(chunks[slice].into()), input, announced).await;
                }
            }
        }
    }
}
