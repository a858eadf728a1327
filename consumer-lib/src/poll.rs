//! Reads one epoch, and tells whether every relocator has reported it.

use std::time::Duration;

use epochring_blob::{Commit, EPOCH_END, SEAL_DELAY, bucket};
use epochring_runtime::clock::{self, Instant};
use epochring_store::{CellDirectory, Lookup, Store, StoreError};

use crate::{Batch, Error, Gap};

/// How soon a wait notices that a cell has started or closed.
pub(crate) fn wait_slice(store: &dyn Store) -> Duration {
    // Without long polls, one slice spans the time between two commits, and so spares a round of requests.
    Duration::from_millis(if store.capabilities().long_polls { 500 } else { 1500 })
}

/// What an epoch held when it was polled.
#[derive(Debug)]
#[non_exhaustive]
pub struct Epoch {
    /// The second.
    pub epoch: u64,
    /// Every relocator has committed this second. Late events may still add to it; a
    /// [`Follower`](crate::Follower) gets those too.
    pub complete: bool,
    /// The cells that have not committed it yet.
    pub waiting_for: Vec<String>,
    /// Its events or results.
    pub batches: Vec<Result<Batch, Gap>>,
}

/// Waits until every cell has committed the epoch, and returns only the gaps that the commit
/// records report. Callers read the chunks afterwards, so that a complete epoch has all of them.
pub(crate) async fn await_commits(
    store: &dyn Store,
    epoch: u64,
    timeout: Duration,
) -> Result<Epoch, StoreError> {
    let (started, mut cells) = (Instant::now(), CellDirectory::default());
    loop {
        cells.refresh(store).await?;
        let alive = cells
            .iter()
            .filter(|(_, cell)| (cell.first..=cell.last.unwrap_or(u64::MAX)).contains(&epoch));
        let (names, keys): (Vec<_>, Vec<_>) =
            alive.map(|(id, _)| (id.to_string(), Commit::key(epoch, id))).unzip();
        let lookups = store.get_many(bucket::COMMITS, &keys).await?;

        // If no running cell has committed the second, only the clock can say that it is over.
        let mut is_over = clock::now() >= Duration::from_secs(epoch.min(EPOCH_END)) + SEAL_DELAY;
        let (mut waiting_for, mut awaited) = (Vec::new(), Vec::new());
        let mut batches = Vec::from_iter(cell_gaps(&cells).map(Err));
        for ((name, key), lookup) in names.into_iter().zip(keys).zip(lookups) {
            match read_commit(&key, lookup) {
                Some((commit, gap)) => {
                    is_over |= !commit.last;
                    batches.extend(gap.map(Err));
                }
                None => {
                    waiting_for.push(name);
                    awaited.push(key);
                }
            }
        }
        // Expired records will never come. Reading the epoch reports them as a gap.
        if !awaited.is_empty()
            && epoch < clock::second()
            && epoch < store.watermark().await?.listings
        {
            (awaited, waiting_for) = Default::default();
        }
        let complete = is_over && awaited.is_empty();
        let left = timeout.saturating_sub(started.elapsed());
        if complete || left.is_zero() {
            return Ok(Epoch { epoch, complete, waiting_for, batches });
        }
        store.wait_for_any(bucket::COMMITS, &awaited, left.min(wait_slice(store))).await?;
    }
}

/// A gap for each cell whose record cannot be read, since nothing tells what it committed.
pub(crate) fn cell_gaps(cells: &CellDirectory) -> impl Iterator<Item = Gap> {
    cells.unreadable().iter().filter_map(|damage| match Error::from_store(damage.clone()) {
        Error::Gap(gap) => Some(gap),
        _ => None,
    })
}

/// A commit record, if it is there, and the gap that it reports or that its damage leaves.
pub(crate) fn read_commit(key: &str, lookup: Lookup) -> Option<(Commit, Option<Gap>)> {
    let commit = lookup.decode(bucket::COMMITS, key, |json| Commit::decode(json));
    let unreadable = |error| {
        let reason = match Error::from_store(error) {
            Error::Gap(gap) => gap.reason().to_owned(),
            error => error.to_string(),
        };
        Commit { gap: Some(reason), ..Commit::default() }
    };
    let commit = commit.transpose()?.unwrap_or_else(unreadable);
    let gap = commit.gap.as_ref().map(|reason| Gap::new(bucket::COMMITS, key, reason));
    Some((commit, gap))
}
