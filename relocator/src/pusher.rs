//! Writes the spool to the store: chunks, then manifests, then commit records.
//!
//! Every step can be repeated, so a batch that fails anywhere is simply sent again.

use std::slice;
use std::time::{Duration, Instant};

use anyhow::Context;
use epochring_blob::{Cell, Commit, bucket};
use epochring_store::{Lookup, Put, Store};
use tokio::task::block_in_place;
use tokio_util::sync::CancellationToken;

use crate::books::Ledger;
use crate::spool::{Contents, Seal, Spool, SpooledCell, Work};

const RETRY_MIN: Duration = Duration::from_millis(50);
const RETRY_MAX: Duration = Duration::from_secs(1);

/// At shutdown, how long a store may fail, and how long a backlog may take in all. What is left
/// stays in the spool for the next run.
const SHUTDOWN_RETRY: Duration = Duration::from_secs(2);
const SHUTDOWN_WAIT: Duration = Duration::from_secs(15);

/// Pushes until the sealer is `done` and the spool is empty.
pub(crate) async fn run(
    store: &dyn Store,
    spool: &Spool,
    ledger: &Ledger,
    done: &CancellationToken,
) {
    let pusher = Pusher { store, spool, ledger, done };
    tokio::select! {
        () = pusher.push_all() => {}
        () = async { done.cancelled().await; tokio::time::sleep(SHUTDOWN_WAIT).await } => {}
    }
}

struct Pusher<'a> {
    store: &'a dyn Store,
    spool: &'a Spool,
    ledger: &'a Ledger,
    done: &'a CancellationToken,
}

impl Pusher<'_> {
    async fn push_all(&self) {
        loop {
            let is_done = self.done.is_cancelled();
            match self.spool.take() {
                Some(work) if self.persevere(&work).await => {}
                Some(_) => return,
                None if is_done => return,
                None => _ = self.done.run_until_cancelled(self.spool.grown.notified()).await,
            }
        }
    }

    /// Tries until the work is done, or gives up at shutdown.
    async fn persevere(&self, work: &Work) -> bool {
        let (mut pause, mut failing_at_shutdown) = (RETRY_MIN, None);
        loop {
            let outcome = match work {
                Work::Announce(cell) => self.announce(cell).await,
                Work::Push(batch) => self.push(batch).await,
            };
            let error = outcome.err().map(|error| format!("{error:#}"));
            match (self.ledger.set_store_error(error.clone()), &error) {
                (None, Some(error)) => tracing::warn!("events wait in the spool: {error}"),
                (Some(_), None) => tracing::info!("the store takes events again"),
                _ => {}
            }
            if error.is_none() {
                return true;
            }
            if self.done.is_cancelled()
                && failing_at_shutdown.get_or_insert_with(Instant::now).elapsed() > SHUTDOWN_RETRY
            {
                return false;
            }
            tokio::time::sleep(pause).await;
            pause = RETRY_MAX.min(pause * 2);
        }
    }

    async fn announce(&self, cell: &SpooledCell) -> anyhow::Result<()> {
        self.put_cell(cell, None).await?;
        if !cell.is_recovered {
            self.ledger.set_cell(cell.id.clone());
        }
        Ok(())
    }

    async fn put_cell(&self, cell: &SpooledCell, last: Option<u64>) -> anyhow::Result<()> {
        let (key, mut record) = (cell.id.to_string(), cell.record.clone());
        // The spool's copy may have been pieced together from what was left of it.
        if cell.is_recovered
            && let Some(stored) =
                self.store.get_many(bucket::CELLS, slice::from_ref(&key)).await?.pop()
            && let Ok(Some(stored)) = stored.decode(bucket::CELLS, &key, |json| Cell::decode(json))
        {
            record = stored;
        }
        record.last = last.or(record.last);
        Ok(self.store.put_many(vec![Put::new(bucket::CELLS, key, record.encode())]).await?)
    }

    async fn push(&self, batch: &[Seal]) -> anyhow::Result<()> {
        let contents =
            block_in_place(|| batch.iter().map(Seal::read).collect::<Result<Vec<_>, _>>());
        let contents = contents.context("cannot read the spool")?;
        let chunks = || contents.iter().flat_map(|contents| &contents.chunks);

        let puts =
            chunks().map(|chunk| Put::new(bucket::EVENTS, chunk.key.as_str(), chunk.bytes.clone()));
        self.store.put_many(puts.collect()).await?;
        // A lost chunk is listed too, so that a reader of its epoch meets a gap.
        let lost = contents.iter().flat_map(|contents| &contents.lost);
        let listed: Vec<_> = chunks().map(|chunk| &chunk.key).chain(lost).cloned().collect();
        self.store.add_to_manifests(&listed).await?;
        let mut commits = Vec::new();
        for (seal, contents) in batch.iter().zip(&contents) {
            commits.extend(self.commits(seal, contents).await?);
        }
        self.store.put_many(commits).await?;
        if let Some(seal) = batch.last().filter(|seal| seal.last) {
            self.put_cell(&seal.cell, Some(*seal.seconds.end())).await?;
        }

        let stored = chunks().map(|chunk| u64::from(chunk.events)).sum();
        let sealed: u64 = batch.iter().map(|seal| seal.events).sum();
        if let Err(error) = block_in_place(|| self.spool.finish(batch)) {
            tracing::warn!("cannot clear what was sent from the spool: {error}");
        }
        self.ledger.store(stored);
        self.ledger.lose(sealed.saturating_sub(stored), "spool_damaged");
        Ok(())
    }

    /// The commit record of each second that a seal covers.
    async fn commits(&self, seal: &Seal, contents: &Contents) -> anyhow::Result<Vec<Put>> {
        let commit = |second| {
            let mut commit = Commit::default();
            if second == *seal.seconds.end() {
                commit.chunks = contents.chunks.iter().map(|chunk| chunk.key.clone()).collect();
                (commit.last, commit.gap) = (seal.last, contents.damage.clone());
            }
            Put::new(bucket::COMMITS, Commit::key(second, &seal.cell.id), commit.encode())
        };
        let commits: Vec<_> = seal.seconds.clone().map(commit).collect();
        let Some(damage) = &contents.damage else { return Ok(commits) };
        tracing::error!("second {} of {}: {damage}", seal.seconds.end(), seal.cell.id);
        // It may have been pushed before it was damaged, and a commit record never changes.
        let keys: Vec<_> = commits.iter().map(|commit| commit.key.clone()).collect();
        let stored = self.store.get_many(bucket::COMMITS, &keys).await?;
        let missing =
            commits.into_iter().zip(stored).filter(|(_, stored)| matches!(stored, Lookup::Missing));
        Ok(missing.map(|(commit, _)| commit).collect())
    }
}
