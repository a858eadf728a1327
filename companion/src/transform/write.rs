//! Stores results in batches: those of loose chunks under their keys, and all others as one pack.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use epochring_blob::block::{Lifetime, ResultsWriter, WEIGHT_MAX};
use epochring_blob::result::ChunkResult;
use epochring_blob::{FormatError, bucket};
use epochring_runtime::clock::{Instant, sleep, sleep_until};
use epochring_runtime::lock;
use epochring_runtime::task::block_in_place;
use epochring_store::blocks::{ChunkRef, Draft, Origin, block_bytes_max};
use epochring_store::{Put, Retentions, Store, StoreError};
use tokio::sync::mpsc;

use super::shared::Shared;
use super::target::{Results, for_each_chunk};

pub(super) const RESULTS_QUEUED_MAX: usize = 128;

/// The pauses before each attempt. By the last, consumers have computed the results themselves.
const ATTEMPTS: [Duration; 3] =
    [Duration::ZERO, Duration::from_millis(250), Duration::from_secs(2)];

/// A write costs three nodes an fsync whatever it holds, so results gather for this long after one.
const WRITE_INTERVAL: Duration = Duration::from_millis(60);

/// Results of older events go in a pack of their own, so that the others' packs span few seconds.
const TIMELY_SECONDS: u64 = 60;

pub(crate) async fn run(shared: Arc<Shared>, mut queue: mpsc::Receiver<Vec<Results>>) {
    let (mut results, mut next_write) = (Vec::new(), Instant::now());
    while queue.recv_many(&mut results, RESULTS_QUEUED_MAX).await > 0 {
        let gather = async {
            while let room @ 1.. = RESULTS_QUEUED_MAX - results.len()
                && queue.recv_many(&mut results, room).await > 0
            {}
        };
        tokio::select! {
            () = gather => {}
            () = sleep_until(next_write) => {}
        }
        next_write = Instant::now() + WRITE_INTERVAL;
        let results = Vec::from_iter(results.drain(..).flatten());
        let count: u64 = results.iter().map(Results::count).sum();
        match store(&*shared.store, results, &ATTEMPTS).await {
            Ok(()) => lock(&shared.status).results_stored += count,
            Err(error) => {
                shared.warn(format_args!("cannot store results: {error}"));
                lock(&shared.status).results_unstored += count;
            }
        }
    }
}

/// Makes an attempt after each of the pauses.
pub(super) async fn store(
    store: &dyn Store,
    results: Vec<Results>,
    pauses: &[Duration],
) -> anyhow::Result<()> {
    let (mut puts, mut packed, mut outcome) = (Vec::new(), Vec::new(), Ok(()));
    for results in results {
        match results {
            Results::Loose(put) => puts.push(put),
            Results::Packed(name, chunks, result) => packed.push((name, chunks, result)),
        }
    }
    for &pause in pauses {
        sleep(pause).await;
        let attempt = async {
            if !packed.is_empty() {
                let retentions = store.retentions().await?;
                let made = block_in_place(|| packs_of(std::mem::take(&mut packed), &retentions));
                puts.extend(made.map_err(|error| StoreError::Refused(error.to_string()))?);
            }
            store.put_many(puts.clone()).await
        };
        outcome = attempt.await;
        if matches!(outcome, Ok(()) | Err(StoreError::Refused(_))) {
            break;
        }
    }
    Ok(outcome?)
}

fn packs_of(
    results: Vec<(String, Arc<[ChunkRef]>, ChunkResult)>,
    retentions: &Retentions,
) -> Result<Vec<Put>, FormatError> {
    /// With the last chunks that it was given and their numbers, since all substreams have the same.
    type Pack = (ResultsWriter, Option<(Arc<[ChunkRef]>, Vec<u32>)>);
    let (mut puts, mut packs) = (Vec::new(), BTreeMap::<(Lifetime, bool), Pack>::new());
    let listings = |((lifetime, is_late), (writer, _)): (_, Pack)| {
        let origin = Origin { generation: 0, is_late, lifetime };
        let bytes_max = block_bytes_max(retentions);
        let drafts = Draft::of_results(&writer, origin, (bytes_max, false))?;
        Ok::<_, FormatError>(Vec::from_iter(drafts.iter().map(Draft::listing)))
    };
    for (name, chunks, result) in results {
        let is_late = chunks.iter().any(|it| it.entry.epoch + TIMELY_SECONDS < retentions.now);
        let family = (retentions.lifetime_of(&bucket::substream(&name)), is_late);
        let (writer, last) = packs.entry(family).or_default();
        last.take_if(|(last, _)| !Arc::ptr_eq(last, &chunks));
        let (_, numbers) = last.get_or_insert_with(|| {
            let numbers =
                chunks.iter().map(|it| writer.add_chunk(it.series(), &it.entry, retentions.now));
            (chunks.clone(), numbers.collect())
        });
        writer.add(&name, numbers.iter().copied().zip(for_each_chunk(&chunks, result)?))?;
        if writer.weight() >= WEIGHT_MAX / 2
            && let Some(full) = packs.remove_entry(&family)
        {
            puts.extend(listings(full)?);
        }
    }
    for pack in packs {
        puts.extend(listings(pack)?);
    }
    Ok(puts)
}
