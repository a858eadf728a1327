//! Finds a substream's result for each chunk, or else what is needed to compute it.

use std::time::Duration;

use epochring_blob::{Chunk, ChunkKey, bucket};
use epochring_runtime::clock::{self, Instant};
use epochring_store::{Lookup, Store, StoreError};
use epochring_substreams::{ChunkResult, History, Outcome, Output};

use crate::fetch::{Fetched, Listed, fetch_chunks};
use crate::{Error, Fallback, Gap, Selection};

/// How long after a commit the companions have to store its results.
const GRACE: Duration = Duration::from_secs(2);
const GRACE_WHEN_WAITING: Duration = Duration::from_secs(60);

/// Lets results that are stored one by one be read several at a time.
const RECHECK_PAUSE: Duration = Duration::from_millis(10);

/// What the store holds for one chunk.
enum Stored {
    /// With the number of the version that made it.
    Output(Output, u32),
    /// Why there is no result to use, and an outdated one in case no other can be computed.
    Missing(String, Option<(Output, u32)>),
}

/// The substream as the cluster has it now.
async fn history(selection: &Selection, name: &str) -> Result<History, Error> {
    let mut registry = selection.client.registry.lock().await;
    registry.refresh(&*selection.client.store).await.map_err(Error::from_store)?;
    registry.history(name).map_err(Error::from_registry)
}

/// Fails if the selection is of an unknown substream, which a read with no chunks would not notice.
pub(crate) async fn check_exists(selection: &Selection) -> Result<(), Error> {
    let Some(name) = &selection.substream else { return Ok(()) };
    history(selection, name).await.map(drop)
}

pub(crate) async fn fetch(
    selection: &Selection,
    name: &str,
    listed: &[&Listed],
) -> Result<Vec<Result<Fetched, Gap>>, Error> {
    let history = history(selection, name).await?;
    let mut fetched = fetch_within(selection, &history, listed, GRACE).await?;
    // The long wait comes second, so it is never spent on a chunk that the substream skips.
    if selection.fallback == Fallback::Wait {
        let gaps = fetched.iter_mut().zip(listed).filter(|(fetched, _)| fetched.is_err());
        let (gaps, again): (Vec<_>, Vec<&Listed>) = gaps.unzip();
        let refetched = fetch_within(selection, &history, &again, GRACE_WHEN_WAITING).await?;
        gaps.into_iter().zip(refetched).for_each(|(gap, outcome)| *gap = outcome);
    }
    Ok(fetched)
}

async fn fetch_within(
    selection: &Selection,
    history: &History,
    listed: &[&Listed],
    grace: Duration,
) -> Result<Vec<Result<Fetched, Gap>>, Error> {
    let (store, name) = (&*selection.client.store, history.name());
    let stored = await_results(store, history, listed, grace).await.map_err(Error::from_store)?;

    let missing = listed.iter().zip(&stored).filter(|(_, it)| matches!(it, Stored::Missing(..)));
    let missing = Vec::from_iter(missing.map(|(listed, _)| *listed));
    let mut chunks = fetch_chunks(store, &missing).await?.into_iter();
    let resolve = |(Listed { key, .. }, stored): (&Listed, Stored)| {
        let (why, outdated) = match stored {
            Stored::Output(output, version) => return Ok(Fetched::Result(output, version)),
            Stored::Missing(why, outdated) => (why, outdated),
        };
        // The chunk's header tells which version applies, and so whether a result is expected.
        let chunk = chunks.next().expect("each key gets an answer").and_then(|chunk| {
            let damaged = |error| Gap::damaged(bucket::EVENTS, key.as_str(), error);
            Ok((Chunk::parse(&chunk).map_err(damaged)?.header, chunk))
        });
        let (header, chunk) = match (chunk, outdated) {
            (Err(_), Some((output, version))) => return Ok(Fetched::Outdated(output, version)),
            (chunk, _) => chunk?,
        };
        let version = history.in_force(key.tags(), header.sealed);
        match selection.fallback {
            _ if !version.definition.filter.matches(key.tags()) => {
                Ok(Fetched::Result(Output::default(), version.id.number))
            }
            Fallback::Compute => Ok(Fetched::ToCompute(chunk, Box::new(version.clone()))),
            Fallback::Wait | Fallback::Report => {
                Err(Gap::new(&bucket::substream(name), key.as_str(), why))
            }
        }
    };
    Ok(listed.iter().copied().zip(stored).map(resolve).collect())
}

/// Reads the stored results, and waits for those whose companion may still be at work.
async fn await_results(
    store: &dyn Store,
    history: &History,
    listed: &[&Listed],
    grace: Duration,
) -> Result<Vec<Stored>, StoreError> {
    let bucket = bucket::substream(history.name());
    // Deadlines are by our clock, so that a node whose clock is ahead cannot prolong the wait.
    let deadline = |listed: &&Listed| {
        Instant::now() + grace.saturating_sub(clock::now().saturating_sub(listed.committed))
    };
    let deadlines: Vec<_> = listed.iter().map(deadline).collect();
    let keys_at =
        |indexes: &[usize]| Vec::from_iter(indexes.iter().map(|&at| listed[at].key.to_string()));

    let mut stored: Vec<_> = listed.iter().map(|_| Stored::Output(Output::default(), 0)).collect();
    let mut awaited =
        Vec::from_iter((0..listed.len()).filter(|&at| history.may_match(listed[at].key.tags())));
    loop {
        let asked_at = Instant::now();
        let mut lookups = store.get_many(&bucket, &keys_at(&awaited)).await?.into_iter();
        awaited.retain(|&at| {
            let lookup = lookups.next().expect("each key gets an answer");
            let may_come = matches!(lookup, Lookup::Missing) && asked_at < deadlines[at];
            stored[at] = classify(history, &listed[at].key, lookup);
            may_come
        });
        // All results are needed, so wait for the last listed one, which is likely to come last.
        let Some(&last) = awaited.last() else { return Ok(stored) };
        clock::sleep(RECHECK_PAUSE).await;
        let left = deadlines[last].saturating_duration_since(Instant::now());
        store.wait_for_any(&bucket, &keys_at(&[last]), left).await?;
    }
}

fn classify(history: &History, key: &ChunkKey, lookup: Lookup) -> Stored {
    let result = match lookup {
        Lookup::Found(value) => ChunkResult::decode(&value.data).map_err(|error| error.to_string()),
        Lookup::Missing => return Stored::Missing("no companion has stored it".into(), None),
        Lookup::Damaged => Err("no copy passes its checksum".into()),
    };
    match result {
        Err(damage) => Stored::Missing(format!("it is damaged: {damage}"), None),
        Ok(result) if history.is_outdated(key.tags(), &result) => {
            let (number, can_serve) = (result.version.number, history.can_fall_back_on(&result));
            let outdated = match result.outcome {
                Outcome::Done(output) if can_serve => Some((output, number)),
                _ => None,
            };
            Stored::Missing(format!("it is of the outdated version {number}"), outdated)
        }
        Ok(ChunkResult { outcome: Outcome::Shed(shed), .. }) => {
            Stored::Missing(format!("it was shed: {shed}"), None)
        }
        Ok(ChunkResult { outcome: Outcome::Done(output), version, .. }) => {
            Stored::Output(output, version.number)
        }
    }
}
