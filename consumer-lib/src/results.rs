//! Finds a substream's result for each chunk, or else computes it.

use std::time::Duration;

use epochring_blob::{Chunk, bucket};
use epochring_runtime::clock::{self, Instant};
use epochring_store::blocks::{Blocks, Stored, StoredResult};
use epochring_store::{Lookup, StoreError};
use epochring_substreams::{ChunkResult, History, Outcome, Output, Version};

use crate::fetch::{Fetched, Origin, fetch_loose, or_gaps};
use crate::{Client, Error, Fallback, Gap, Selection};

/// How long after a commit the companions have to store its results.
const GRACE: Duration = Duration::from_secs(2);
const GRACE_WHEN_WAITING: Duration = Duration::from_secs(60);

/// The bounds of the pause before results are looked for again. It is a quarter of the wait so far.
/// Where each request may cost money, the first is longer.
const PAUSE_MIN: Duration = Duration::from_millis(10);
const PAUSE_MIN_POLLED: Duration = Duration::from_millis(60);
const PAUSE_MAX: Duration = Duration::from_millis(500);

/// A follower that is far behind still hears this soon of a backfill or a removal.
const REGISTRY_AGE_MAX: Duration = Duration::from_secs(1);

/// Why a chunk has no result to use, and an outdated one in case no other can be computed.
struct Lack {
    why: String,
    outdated: Option<Box<Fetched>>,
}

/// The substream as the cluster had it at a moment or later.
async fn history(selection: &Selection, name: &str, since: Instant) -> Result<History, Error> {
    let (registry, asked) = &mut *selection.client.registry.lock().await;
    if asked.is_none_or(|asked| asked <= since || asked.elapsed() > REGISTRY_AGE_MAX) {
        let now = Instant::now();
        registry.refresh(&*selection.client.store).await.map_err(Error::from_store)?;
        *asked = Some(now);
    }
    registry.history(name).map_err(Error::from_registry)
}

/// Fails if the selection is of an unknown substream, which a read with no chunks would not notice.
pub(crate) async fn check_exists(selection: &Selection) -> Result<(), Error> {
    let Some(name) = &selection.substream else { return Ok(()) };
    history(selection, name, Instant::now()).await.map(drop)
}

pub(crate) async fn fetch(
    selection: &Selection,
    name: &str,
    chunks: &[Stored],
    listed_at: Option<Instant>,
) -> Result<Vec<Result<Fetched, Gap>>, Error> {
    let since = listed_at.unwrap_or_else(Instant::now);
    let history = history(selection, name, since).await?;
    let mut fetched = fetch_within(selection, &history, chunks, (GRACE, since)).await?;
    // The long wait comes second, so it is never spent on a chunk that the substream skips.
    if selection.fallback == Fallback::Wait {
        let gaps = fetched.iter_mut().zip(chunks).filter(|(fetched, _)| fetched.is_err());
        let (gaps, again): (Vec<_>, Vec<Stored>) = gaps.map(|(gap, it)| (gap, it.clone())).unzip();
        let refetched =
            fetch_within(selection, &history, &again, (GRACE_WHEN_WAITING, since)).await?;
        gaps.into_iter().zip(refetched).for_each(|(gap, outcome)| *gap = outcome);
    }
    Ok(fetched)
}

fn nothing(version: u32) -> Fetched {
    Fetched::Result(Output::default(), version, Origin::Stored)
}

async fn fetch_within(
    selection: &Selection,
    history: &History,
    chunks: &[Stored],
    wait: (Duration, Instant),
) -> Result<Vec<Result<Fetched, Gap>>, Error> {
    let stored = await_results(&selection.client.blocks, history, chunks, wait).await;
    let (mut all, mut lacks) = (Vec::with_capacity(chunks.len()), Vec::new());
    for (at, stored) in stored.map_err(Error::from_store)?.into_iter().enumerate() {
        all.push(Ok(stored.unwrap_or_else(|lack| (lacks.push((at, lack)), nothing(0)).1)));
    }
    if !lacks.is_empty() {
        let lacking = Vec::from_iter(lacks.iter().map(|(at, _)| &chunks[*at]));
        let made = stand_ins(selection, history, &lacking).await?;
        let made = or_gaps(&selection.client.blocks, lacking.iter().copied(), made).await?;
        for ((at, Lack { why, outdated }), made) in lacks.into_iter().zip(made) {
            all[at] = match made {
                Ok(Some(made)) => made,
                Ok(None) => Err(Gap::new(&selection.bucket(), chunks[at].key().as_str(), why)),
                Err(gap) => outdated.map(|it| *it).ok_or(gap),
            };
        }
    }
    Ok(all)
}

/// For each chunk that can be read, what takes the place of its result, if the selection allows any.
async fn stand_ins(
    selection: &Selection,
    history: &History,
    chunks: &[&Stored],
) -> Result<Vec<Lookup<Option<Result<Fetched, Gap>>>>, Error> {
    let Client { blocks, modules, workers, .. } = &selection.client;
    let loose = Vec::from_iter(chunks.iter().copied().filter(|it| it.in_block().is_none()));
    let mut loose = fetch_loose(blocks, &loose).await?.into_iter();
    let watermark = blocks.watermark().await.map_err(Error::from_store)?;
    let (mut all, mut to_compute) = (Vec::new(), Vec::<(&Version, usize)>::new());
    for (at, chunk) in chunks.iter().enumerate() {
        // The second of its seal tells which version applies, and so whether a result is expected.
        let found = match chunk {
            Stored::InBlock(chunk) if chunk.has_expired(&watermark) => Lookup::Missing,
            Stored::InBlock(chunk) => Lookup::Found((chunk.entry.sealed, None)),
            Stored::Loose(_) => match loose.next().expect("each key gets an answer") {
                Lookup::Found(bytes) => match Chunk::parse(&bytes).map(|it| it.header.sealed) {
                    Ok(sealed) => Lookup::Found((sealed, Some(bytes))),
                    Err(_) => Lookup::Damaged,
                },
                Lookup::Missing => Lookup::Missing,
                Lookup::Damaged => Lookup::Damaged,
            },
        };
        all.push(found.map(|(sealed, bytes)| {
            let version = history.in_force(chunk.tags().1, sealed);
            match bytes {
                _ if !version.definition.filter.matches(chunk.tags().0) => {
                    Some(Ok(nothing(version.id.number)))
                }
                _ if selection.fallback != Fallback::Compute => None,
                Some(bytes) => Some(Ok(Fetched::ToCompute(bytes, Box::new(version.clone())))),
                None => (to_compute.push((version, at)), None).1,
            }
        }));
    }
    to_compute.sort_by_key(|(version, _)| version.id);
    for alike in to_compute.chunk_by(|a, b| a.0.id == b.0.id) {
        let (version, places) = (alike[0].0, alike.iter().map(|(_, at)| *at));
        let run = modules
            .prepare(&version.definition, workers.limits)
            .await
            .map_err(Error::from_store)?;
        let its = Vec::from_iter(places.clone().filter_map(|at| chunks[at].in_block().cloned()));
        let outputs = workers.run_in_blocks(&selection.bucket(), blocks, &its, &run).await?;
        let fetched = |output| Fetched::Result(output, version.id.number, Origin::ComputedHere);
        places
            .zip(outputs)
            .for_each(|(at, it)| all[at] = it.map(|output| Some(output.map(fetched))));
    }
    Ok(all)
}

/// Reads the stored results, and waits for those whose companion may still be at work.
async fn await_results(
    blocks: &Blocks,
    history: &History,
    chunks: &[Stored],
    (grace, mut since): (Duration, Instant),
) -> Result<Vec<Result<Fetched, Lack>>, StoreError> {
    // Deadlines are by our clock, so that a node whose clock is ahead cannot prolong the wait.
    let (began, now) = (Instant::now(), clock::now());
    let deadline =
        |at: usize| began + grace.saturating_sub(now.saturating_sub(chunks[at].listed()));
    let mut is_awaited = Vec::from_iter(chunks.iter().map(|chunk| history.may_match(chunk.tags())));
    let mut stored = Vec::from_iter(chunks.iter().map(|_| Ok(nothing(0))));
    let is_usable = |at: usize, result: &ChunkResult| {
        matches!(result.outcome, Outcome::Done(_))
            && !history.is_outdated(chunks[at].tags().1, result)
    };
    while is_awaited.contains(&true) {
        let asked_at = Instant::now();
        let is_young = grace == GRACE
            && (0..chunks.len()).all(|at| !is_awaited[at] || asked_at < deadline(at));
        let mut finder = blocks.results(chunks, is_young.then_some(since));
        let found = finder.find((history.name(), true), |at| is_awaited[at], is_usable).await?;
        for (at, found) in found.into_iter().enumerate() {
            if is_awaited[at] && (found.is_some() || asked_at >= deadline(at)) {
                (stored[at], is_awaited[at]) =
                    (classify(history, chunks[at].tags().1, found), false);
            }
        }
        // All results are needed, so wait for the last listed one, which is likely to come last.
        let Some(last) = is_awaited.iter().rposition(|&it| it) else { break };
        let left = || deadline(last).saturating_duration_since(Instant::now());
        since = Instant::now();
        if let Stored::Loose(loose) = &chunks[last] {
            // Lets results that are stored one by one be read several at a time.
            clock::sleep(PAUSE_MIN).await;
            let bucket = bucket::substream(history.name());
            blocks.store.wait_for_any(&bucket, &[loose.key.to_string()], left()).await?;
        } else {
            // A block is named by its content, so there is no key to wait for.
            let least =
                if blocks.store.capabilities().long_polls { PAUSE_MIN } else { PAUSE_MIN_POLLED };
            let pause = (began.elapsed() / 4).clamp(least, PAUSE_MAX).min(left());
            clock::sleep(pause).await;
            since += pause / 2;
        }
    }
    Ok(stored)
}

fn classify(history: &History, epoch: u64, found: StoredResult) -> Result<Fetched, Lack> {
    let lack = |why| Err(Lack { why, outdated: None });
    match found {
        None => lack("no companion has stored it".into()),
        Some(Err(damage)) => lack(format!("it is damaged: {damage}")),
        Some(Ok(result)) if history.is_outdated(epoch, &result) => {
            let (number, can_serve) = (result.version.number, history.can_fall_back_on(&result));
            let outdated = match result.outcome {
                Outcome::Done(output) if can_serve => {
                    Some(Fetched::Result(output, number, Origin::Outdated).into())
                }
                _ => None,
            };
            Err(Lack { why: format!("it is of the outdated version {number}"), outdated })
        }
        Some(Ok(ChunkResult { outcome: Outcome::Shed(shed), .. })) => {
            lack(format!("it was shed: {shed}"))
        }
        Some(Ok(ChunkResult { outcome: Outcome::Done(output), version, .. })) => {
            Ok(Fetched::Result(output, version.number, Origin::Stored))
        }
    }
}
