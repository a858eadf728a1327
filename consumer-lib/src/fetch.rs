//! From chunk keys to batches, in order and within bounded memory.
//!
//! Keys are fetched a group at a time and stay compressed. Only a few are unpacked ahead of the
//! caller, and never on the async runtime.

use std::future::ready;
use std::time::Duration;

use bytes::Bytes;
use epochring_blob::{Chunk, ChunkKey, FormatError, bucket};
use epochring_store::{Lookup, Store, Watermark};
use epochring_substreams::{Output, Version};
use futures_util::stream::{self, Stream, StreamExt};
use tokio::task::JoinSet;

use crate::{Batch, Batches, Client, Error, Gap, Selection, results};

/// At most 32 MB of chunks to a request.
const GROUP_KEYS_MAX: usize = 64;
const GROUPS_AHEAD: usize = 2;
const BATCHES_AHEAD: usize = 4;

const NOT_STORED: &str = "it was lost, either by the store or on its way there";
const NEVER_SENT: &str =
    "its relocator never sent this second, or was retired before it sent its last ones";

/// A chunk that a manifest or a commit record names.
pub(crate) struct Listed {
    pub key: ChunkKey,
    /// When it was committed, as Unix time. The wait for its results counts from here.
    pub committed: Duration,
}

/// What was fetched for one key.
pub(crate) enum Fetched {
    Chunk(Bytes),
    /// A stored result, with the number of the version that made it.
    Result(Output, u32),
    /// A result from before a backfill, which cannot be computed again because its chunk is gone.
    Outdated(Output, u32),
    /// A chunk, and the version to run on it here.
    ToCompute(Bytes, Box<Version>),
}

/// Fetches the listed chunks that the selection's filter matches, or their results.
pub(crate) fn batches(
    selection: Selection,
    listed: impl Stream<Item = Result<Listed, Error>> + Send + 'static,
) -> Batches {
    let (filter, opener) = (selection.filter.clone(), selection.clone());
    let wanted = listed.filter_map(move |listed| {
        ready(match listed {
            Ok(Listed { key, .. }) if key.stands_for_a_loss() => {
                Some(Err(Gap::new(bucket::EVENTS, key.as_str(), NEVER_SENT).into()))
            }
            Ok(Listed { key, .. }) if !filter.matches(key.tags()) => None,
            other => Some(other),
        })
    });
    if selection.is_keys_only {
        return Batches(wanted.map(|listed| Ok(Batch::empty(listed?.key))).boxed());
    }
    let has_content = |batch: &Batch| !batch.is_empty() || batch.errors() > 0;
    let batches = wanted
        .ready_chunks(GROUP_KEYS_MAX)
        .map(move |group| in_task(fetch_group(selection.clone(), group)))
        .buffered(GROUPS_AHEAD)
        .flat_map(|group| stream::iter(group.unwrap_or_else(|error| vec![Err(error)])))
        .map(move |fetched| in_task(open(opener.clone(), fetched)))
        .buffered(BATCHES_AHEAD)
        .filter(move |batch| ready(batch.as_ref().map_or(true, has_content)));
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

async fn fetch_group(
    selection: Selection,
    group: Vec<Result<Listed, Error>>,
) -> Result<Vec<Result<(ChunkKey, Fetched), Error>>, Error> {
    let listed: Vec<_> = group.iter().flatten().collect();
    let fetched = match &selection.substream {
        Some(name) => results::fetch(&selection, name, &listed).await?,
        None => {
            let chunks = fetch_chunks(&*selection.client.store, &listed).await?;
            chunks.into_iter().map(|chunk| chunk.map(Fetched::Chunk)).collect()
        }
    };
    let mut fetched = fetched.into_iter();
    let pair = |listed: Result<Listed, Error>| {
        let key = listed?.key;
        Ok((key, fetched.next().expect("each key gets an answer")?))
    };
    Ok(group.into_iter().map(pair).collect())
}

/// Each chunk's bytes, not yet verified, or the gap that says why they are missing.
pub(crate) async fn fetch_chunks(
    store: &dyn Store,
    listed: &[&Listed],
) -> Result<Vec<Result<Bytes, Gap>>, Error> {
    let keys: Vec<_> = listed.iter().map(|listed| listed.key.to_string()).collect();
    let lookups = store.get_many(bucket::EVENTS, &keys).await.map_err(Error::from_store)?;
    let watermark = match lookups.iter().any(|lookup| matches!(lookup, Lookup::Missing)) {
        true => store.watermark().await.map_err(Error::from_store)?,
        false => Watermark::default(),
    };
    let chunk = |((key, listed), lookup): ((&String, &&Listed), Lookup)| match lookup {
        Lookup::Found(value) => Ok(value.data),
        Lookup::Missing if watermark.has_expired(listed.committed) => {
            Err(Gap::expired(bucket::EVENTS, key, "it has expired"))
        }
        Lookup::Missing => Err(Gap::new(bucket::EVENTS, key, NOT_STORED)),
        Lookup::Damaged => Err(Gap::damaged(bucket::EVENTS, key, "no copy passes its checksum")),
    };
    Ok(keys.iter().zip(listed).zip(lookups).map(chunk).collect())
}

async fn open(
    selection: Selection,
    fetched: Result<(ChunkKey, Fetched), Error>,
) -> Result<Batch, Error> {
    let (key, mut fetched) = fetched?;
    let computed_here = matches!(fetched, Fetched::ToCompute(..));
    let is_outdated = matches!(fetched, Fetched::Outdated(..));
    let source = selection.substream.as_deref().map_or(bucket::EVENTS.into(), bucket::substream);
    if let Fetched::ToCompute(chunk, version) = fetched {
        let Client { modules, workers, .. } = &selection.client;
        let run = modules.prepare(&version.definition, workers.limits).await;
        let output = workers.run(&source, &key, chunk, &run.map_err(Error::from_store)?).await?;
        fetched = Fetched::Result(output, version.id.number);
    }
    let batch = Batch { computed_here, is_outdated, ..Batch::empty(key.clone()) };
    let unpacked = tokio::task::spawn_blocking(move || unpack(batch, fetched)).await;
    let unpacked = unpacked.map_err(|error| Error::Other(error.to_string()))?;
    Ok(unpacked.map_err(|error| Gap::damaged(&source, key.as_str(), error))?)
}

fn unpack(batch: Batch, fetched: Fetched) -> Result<Batch, FormatError> {
    let (lines, len, version, output) = match fetched {
        Fetched::Chunk(bytes) => {
            let chunk = Chunk::parse(&bytes)?;
            (chunk.to_json_lines()?, chunk.header.events as usize, None, Output::default())
        }
        Fetched::Result(output, version) | Fetched::Outdated(output, version) => {
            (output.to_json_lines()?, output.values as usize, Some(version), output)
        }
        Fetched::ToCompute(..) => unreachable!("it has been computed by now"),
    };
    let Output { errors, error_sample, .. } = output;
    Ok(Batch { lines, len, errors, error_sample, version, ..batch })
}
