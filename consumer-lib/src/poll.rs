//! Reads one epoch, and tells whether every relocator has reported it.

use std::time::Duration;

use epochring_blob::{Cell, Commit, EPOCH_END, SEAL_DELAY, bucket};
use epochring_runtime::clock::{self, Instant};
use epochring_store::blocks::Blocks;
use epochring_store::{CellDirectory, Lookup, Store, StoreError};

use crate::{Batch, Gap};

/// The longest wait for a commit before the cells are listed again, to see which started or closed.
pub(crate) fn wait_slice(store: &dyn Store) -> Duration {
    // Without long polls, a wait spans the time between two commits, which saves requests.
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
    blocks: &Blocks,
    epoch: u64,
    timeout: Duration,
) -> Result<Epoch, StoreError> {
    let store = &*blocks.store;
    let (started, mut cells) = (Instant::now(), CellDirectory::default());
    loop {
        cells.refresh(store).await?;
        let covers = |cell: &Cell| (cell.first..=cell.last.unwrap_or(u64::MAX)).contains(&epoch);
        let ids = Vec::from_iter(cells.iter().filter(|(_, cell)| covers(cell)).map(|(id, _)| id));
        let keys = Vec::from_iter(ids.iter().map(|id| Commit::key(epoch, id)));
        let lookups = blocks.commits(&keys, false).await?;

        // If no running cell has committed the second, only the clock can say that it is over.
        let mut is_over = clock::now() >= Duration::from_secs(epoch.min(EPOCH_END)) + SEAL_DELAY;
        let (mut waiting_for, mut awaited) = (Vec::new(), Vec::new());
        let mut batches = Vec::from_iter(cell_gaps(&cells).map(Err));
        for ((id, key), lookup) in ids.into_iter().zip(keys).zip(lookups) {
            if let Some((commit, gap)) = read_commit(&key, lookup) {
                is_over |= !commit.last;
                batches.extend(gap.map(Err));
            } else {
                waiting_for.push(id.to_string());
                awaited.push(key);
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
    cells.unreadable().iter().cloned().filter_map(Gap::of_damage)
}

/// A commit record, if it is there, and the gap that it reports or that its damage leaves.
pub(crate) fn read_commit(key: &str, lookup: Lookup) -> Option<(Commit, Option<Gap>)> {
    let commit = match lookup.decode(bucket::COMMITS, key, |json| Commit::decode(json)) {
        Ok(commit) => commit?,
        Err(damage) => return Some((Commit::default(), Gap::of_damage(damage))),
    };
    let gap = commit.gap.as_ref().map(|reason| Gap::new(bucket::COMMITS, key, reason));
    Some((commit, gap))
}
