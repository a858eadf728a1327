//! From listed chunks to batches, in order and within bounded memory.
//!
//! Chunks are fetched a *window* at a time. Loose ones stay compressed, and only a few are unpacked
//! ahead of the caller. Those in blocks are unpacked a row group at a time. None is unpacked on the
//! async runtime.

use std::future::ready;
use std::sync::Arc;

use bytes::Bytes;
use epochring_blob::{Chunk, FormatError, bucket};
use epochring_runtime::clock::Instant;
use epochring_store::blocks::{Blocks, Stored, windows};
use epochring_store::{Lookup, Watermark};
use epochring_substreams::{Output, Version};
use futures_util::future::Either;
use futures_util::stream::{self, Stream, StreamExt};
use tokio::task::JoinSet;

use crate::{Batch, Batches, Client, Error, Gap, Selection, results};

/// At most 32 MB of loose chunks to a request.
pub(crate) const WINDOW: (usize, usize) = (64, 8 << 20);
const WINDOWS_AHEAD: usize = 3;
const BATCHES_AHEAD: usize = 4;

pub(crate) const NOT_STORED: &str = "it was lost, either by the store or on its way there";
pub(crate) const NEVER_SENT: &str =
    "its relocator never sent this second, or was retired before it sent its last ones";

/// Chunks in the order that they are delivered in, with gaps among them.
pub(crate) struct Listing {
    pub chunks: Vec<Result<Stored, Error>>,
    /// When a follower read their commit records. What was asked of the store since is new enough.
    pub listed_at: Option<Instant>,
}

impl Listing {
    /// Only the chunks that a selection wants, and a gap for each marker of a loss.
    pub fn selected(self, selection: &Selection) -> Vec<Result<Stored, Error>> {
        let select = |chunk| match chunk {
            Ok(Stored::Loose(loose)) if loose.key.stands_for_a_loss() => {
                Some(Err(Gap::new(bucket::EVENTS, loose.key.as_str(), NEVER_SENT).into()))
            }
            Ok(chunk) if !selection.filter.matches(Stored::tags(&chunk).0) => None,
            other => Some(other),
        };
        self.chunks.into_iter().filter_map(select).collect()
    }
}

/// What was fetched for one chunk.
pub(crate) enum Fetched {
    Chunk(Bytes),
    /// The events of a chunk in a block, as JSON.
    Lines(Bytes),
    /// A result, with the number of the version that made it.
    Result(Output, u32, Origin),
    /// A loose chunk, and the version to run on it here.
    ToCompute(Bytes, Box<Version>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    Stored,
    ComputedHere,
    /// From before a backfill. It cannot be computed again, because its chunk is gone.
    Outdated,
}

/// The next batches of a window.
enum Piece {
    Ready(Vec<Result<Batch, Error>>),
    /// It takes long enough to deserve a task.
    ToOpen(Box<(Stored, Fetched)>),
}

/// Fetches the listed chunks that the selection's filter matches, or their results.
pub(crate) fn batches(
    selection: Selection,
    listed: impl Stream<Item = Result<Listing, Error>> + Send + 'static,
) -> Batches {
    let (selecting, opener) = (selection.clone(), selection.clone());
    let windows = listed.flat_map(move |listing| {
        let listing =
            listing.unwrap_or_else(|error| Listing { chunks: vec![Err(error)], listed_at: None });
        let listed_at = listing.listed_at;
        stream::iter(windows(listing.selected(&selecting), WINDOW).map(move |it| (it, listed_at)))
    });
    if selection.is_keys_only {
        let chunks = windows.flat_map(|(chunks, _)| stream::iter(chunks));
        let batch =
            |chunk: Stored| Batch { stored: Some(chunk.clone()), ..Batch::empty(chunk.key()) };
        return Batches(chunks.map(move |chunk| chunk.map(batch)).boxed());
    }
    let open = move |piece| match piece {
        Piece::Ready(batches) => Either::Left(ready(batches)),
        Piece::ToOpen(both) => {
            let (chunk, fetched) = *both;
            let opening = in_task(open(opener.clone(), chunk, fetched));
            Either::Right(async { Vec::from_iter(opening.await.transpose()) })
        }
    };
    let batches = windows
        .map(move |(window, listed_at)| in_task(fetch_window(selection.clone(), window, listed_at)))
        .buffered(WINDOWS_AHEAD)
        .flat_map(|pieces| {
            stream::iter(pieces.unwrap_or_else(|error| vec![Piece::Ready(vec![Err(error)])]))
        })
        .map(open)
        .buffered(BATCHES_AHEAD)
        .flat_map(stream::iter);
    Batches(batches.boxed())
}

/// Runs work in a task, so that it goes on while the caller is busy and does not time out.
pub(crate) async fn in_task<T: Send + 'static>(
    work: impl Future<Output = Result<T, Error>> + Send + 'static,
) -> Result<T, Error> {
    // A set aborts its task when the caller drops it.
    let mut task = JoinSet::from_iter([work]);
    let joined = task.join_next().await.expect("it has a task");
    joined.map_err(|error| Error::Other(error.to_string()))?
}

pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Error> {
    tokio::task::spawn_blocking(work).await.map_err(|error| Error::Other(error.to_string()))
}

async fn fetch_window(
    selection: Selection,
    window: Vec<Result<Stored, Error>>,
    listed_at: Option<Instant>,
) -> Result<Vec<Piece>, Error> {
    let (mut chunks, mut errors) = (Vec::with_capacity(window.len()), Vec::new());
    for listed in window {
        match listed {
            Ok(chunk) => chunks.push(chunk),
            Err(error) => errors.push((chunks.len(), error)),
        }
    }
    let fetched = match &selection.substream {
        _ if chunks.is_empty() => Vec::new(),
        Some(name) => results::fetch(&selection, name, &chunks, listed_at).await?,
        None => fetch_events(&selection.client.blocks, &chunks, listed_at.is_none()).await?,
    };
    blocking(move || {
        let (mut pieces, mut batches) = (Vec::new(), Vec::new());
        let mut errors = errors.into_iter().peekable();
        for (at, (chunk, fetched)) in chunks.into_iter().zip(fetched).enumerate() {
            batches
                .extend(std::iter::from_fn(|| errors.next_if(|it| it.0 == at)).map(|it| Err(it.1)));
            match fetched {
                Err(gap) => batches.push(Err(gap.into())),
                Ok(fetched) if fetched.is_ready() => {
                    batches.extend(unpack(&selection, &chunk, fetched).transpose())
                }
                Ok(fetched) => {
                    pieces.extend(
                        (!batches.is_empty()).then(|| Piece::Ready(std::mem::take(&mut batches))),
                    );
                    pieces.push(Piece::ToOpen(Box::new((chunk, fetched))));
                }
            }
        }
        batches.extend(errors.map(|(_, error)| Err(error)));
        pieces.push(Piece::Ready(batches));
        pieces
    })
    .await
}

impl Fetched {
    fn is_ready(&self) -> bool {
        match self {
            Self::Lines(_) => true,
            Self::Result(output, ..) => output.is_plain || output.lines_bytes == 0,
            Self::Chunk(_) | Self::ToCompute(..) => false,
        }
    }
}

async fn fetch_events(
    blocks: &Arc<Blocks>,
    chunks: &[Stored],
    is_by_time: bool,
) -> Result<Vec<Result<Fetched, Gap>>, Error> {
    let in_blocks = Vec::from_iter(chunks.iter().filter_map(Stored::in_block).cloned());
    let loose = Vec::from_iter(chunks.iter().filter(|it| it.in_block().is_none()));
    let lines =
        async { blocks.json_lines(&in_blocks, is_by_time).await.map_err(Error::from_store) };
    let (lines, loose) = tokio::try_join!(lines, fetch_loose(blocks, &loose))?;
    let (mut lines, mut loose) = (lines.into_iter(), loose.into_iter());
    let lookup = |chunk: &Stored| match chunk {
        Stored::InBlock(_) => Some(lines.next()?.map(Fetched::Lines)),
        Stored::Loose(_) => Some(loose.next()?.map(Fetched::Chunk)),
    };
    let lookups = Vec::from_iter(chunks.iter().map_while(lookup));
    or_gaps(blocks, chunks.iter(), lookups).await
}

/// The bytes of each loose chunk, not yet verified. One may have moved into a block by now.
pub(crate) async fn fetch_loose(
    blocks: &Arc<Blocks>,
    chunks: &[&Stored],
) -> Result<Vec<Lookup<Bytes>>, Error> {
    let keys = Vec::from_iter(chunks.iter().map(|chunk| chunk.key().into()));
    let lookups = blocks.get_many(bucket::EVENTS, &keys).await.map_err(Error::from_store)?;
    Ok(lookups.into_iter().map(|lookup| lookup.map(|value| value.data)).collect())
}

/// What was found of each chunk's events, or the gap that says why they are missing.
pub(crate) async fn or_gaps<'a, T>(
    blocks: &Blocks,
    chunks: impl Iterator<Item = &'a Stored>,
    lookups: Vec<Lookup<T>>,
) -> Result<Vec<Result<T, Gap>>, Error> {
    let watermark = match lookups.iter().any(|lookup| matches!(lookup, Lookup::Missing)) {
        true => blocks.current_watermark().await.map_err(Error::from_store)?,
        false => Watermark::default(),
    };
    let or_gap = |(chunk, lookup): (&Stored, _)| match lookup {
        Lookup::Found(value) => Ok(value),
        Lookup::Missing if watermark.has_expired(chunk.listed()) => {
            Err(Gap::expired(bucket::EVENTS, chunk.key().as_str(), "it has expired"))
        }
        Lookup::Missing => Err(Gap::new(bucket::EVENTS, chunk.key().as_str(), NOT_STORED)),
        Lookup::Damaged => {
            Err(Gap::damaged(bucket::EVENTS, chunk.key().as_str(), "no copy passes its checksum"))
        }
    };
    Ok(chunks.zip(lookups).map(or_gap).collect())
}

async fn open(
    selection: Selection,
    chunk: Stored,
    mut fetched: Fetched,
) -> Result<Option<Batch>, Error> {
    if let Fetched::ToCompute(bytes, version) = fetched {
        let Client { modules, workers, .. } = &selection.client;
        let run = modules.prepare(&version.definition, workers.limits).await;
        let output = workers
            .run(&selection.bucket(), &chunk.key(), bytes, &run.map_err(Error::from_store)?)
            .await?;
        fetched = Fetched::Result(output, version.id.number, Origin::ComputedHere);
    }
    blocking(move || unpack(&selection, &chunk, fetched)).await?
}

/// `None` for a result that has neither values nor errors.
fn unpack(selection: &Selection, chunk: &Stored, fetched: Fetched) -> Result<Option<Batch>, Error> {
    let batch = |lines, len| Batch { lines, len, ..Batch::empty(chunk.key()) };
    let unpacked = || -> Result<_, FormatError> {
        let batch = match fetched {
            // Testing columns costs far less than printing every event and reading it back.
            Fetched::Chunk(bytes) if !selection.query.matches_everything() => {
                let matching = selection.query.matching_events(&Chunk::parse(&bytes)?)?;
                return Ok(Some(batch(Vec::new(), 0).with_only(matching)));
            }
            Fetched::Chunk(bytes) => {
                let chunk = Chunk::parse(&bytes)?;
                Some(batch(chunk.to_json_lines()?, chunk.header.events as usize))
            }
            Fetched::Lines(lines) => Some(batch(
                lines.to_vec(),
                chunk.in_block().map_or(0, |it| it.entry.events as usize),
            )),
            Fetched::Result(Output { values: 0, errors: 0, .. }, ..) => None,
            Fetched::Result(output, version, origin) => {
                let batch = batch(output.to_json_lines()?, output.values as usize);
                Some(Batch {
                    errors: output.errors,
                    error_sample: output.error_sample,
                    version: Some(version),
                    computed_here: origin == Origin::ComputedHere,
                    is_outdated: origin == Origin::Outdated,
                    ..batch
                })
            }
            Fetched::ToCompute(..) => unreachable!("it has been computed by now"),
        };
        Ok(match batch {
            Some(batch) if !selection.query.matches_everything() => {
                let matching = selection.query.matching_lines(&batch.lines, chunk.tags().0)?;
                Some(batch.with_only(matching))
            }
            all => all,
        })
    };
    let batch = unpacked()
        .map_err(|error| Gap::damaged(&selection.bucket(), chunk.key().as_str(), error))?;
    Ok(batch.filter(|batch| !batch.is_empty() || batch.errors() > 0))
}
