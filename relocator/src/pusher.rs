//! Writes the spool to one cluster: chunks, then claims, then manifests, then commit records.
//!
//! Every step can be repeated, so a batch that fails anywhere is simply sent again.

use std::slice;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use epochring_blob::{COMMITS_PER_WRITE_MAX, Cell, CellId, ChunkKey, Commit, bucket};
use epochring_runtime::clock;
use epochring_store::{Lookup, Put, Store, StoreError};
use tokio::task::block_in_place;
use tokio_util::sync::CancellationToken;

use crate::books::Ledger;
use crate::chunk_writer::ChunkWriter;
use crate::claims::Claims;
use crate::spool::{Contents, Seal, Spool, SpooledCell, Work};

const RETRY_MIN: Duration = Duration::from_millis(50);
const RETRY_MAX: Duration = Duration::from_secs(1);

/// At shutdown, how long a store may fail, and how long a backlog may take in all. What is left
/// stays in the spool for the next run.
const SHUTDOWN_RETRY: Duration = Duration::from_secs(2);
const SHUTDOWN_WAIT: Duration = Duration::from_secs(15);

/// A cell that is less far behind cannot have been retired.
const LAG_SECONDS_MAX: u64 = 5;

pub(crate) struct Pusher {
    /// Its place in the spool and the ledger.
    pub cluster: usize,
    pub name: String,
    pub store: Arc<dyn Store>,
    pub spool: Arc<Spool>,
    pub ledger: Arc<Ledger>,
    /// The sealer has ended.
    pub done: CancellationToken,
    /// The last cell that this cluster was found not to have as open, and whether it has it at all.
    pub disowned: Option<(CellId, bool)>,
    pub writer: ChunkWriter,
}

impl Pusher {
    /// Pushes until the sealer is done and the cluster has it all.
    pub async fn run(mut self) {
        let done = self.done.clone();
        tokio::select! {
            () = self.push_all() => {}
            () = async { done.cancelled().await; tokio::time::sleep(SHUTDOWN_WAIT).await } => {}
        }
    }

    async fn push_all(&mut self) {
        let (mut pause, mut failing_at_shutdown) = (RETRY_MIN, None);
        let mut grown = self.spool.grown.subscribe();
        loop {
            let is_done = self.done.is_cancelled();
            let outcome = match self.spool.work_for(self.cluster, self.writer.step_bytes) {
                Some(Work::Announce(cell)) => self.announce(&cell).await,
                Some(Work::Gaps(cell, epochs)) => self.add_gaps(&cell, &epochs).await,
                Some(Work::Push(batch)) => self.push(&batch, pause > RETRY_MIN).await,
                None if is_done => return,
                None => {
                    self.done.run_until_cancelled(grown.changed()).await;
                    continue;
                }
            };
            let (name, error) = (&self.name, outcome.err().map(describe));
            match (self.ledger.set_error(self.cluster, error.clone()), &error) {
                (None, Some(error)) => {
                    tracing::warn!("events for {name} wait in the spool: {error}")
                }
                (Some(_), None) => tracing::info!("{name} takes events again"),
                _ => {}
            }
            if error.is_none() {
                (pause, failing_at_shutdown) = (RETRY_MIN, None);
                continue;
            }
            if is_done
                && failing_at_shutdown.get_or_insert_with(Instant::now).elapsed() > SHUTDOWN_RETRY
            {
                return;
            }
            tokio::time::sleep(pause).await;
            pause = RETRY_MAX.min(pause * 2);
        }
    }

    async fn announce(&self, cell: &Arc<SpooledCell>) -> anyhow::Result<()> {
        self.put_cell(cell, None).await?;
        self.spool.finish_announcing(self.cluster, cell);
        if !cell.is_recovered {
            self.ledger.set_cell(cell.id.clone());
        }
        Ok(())
    }

    async fn add_gaps(&self, cell: &Arc<SpooledCell>, epochs: &[u64]) -> anyhow::Result<()> {
        let key = |epoch: &u64| ChunkKey::for_lost_seal(*epoch, &cell.record.dc, &cell.id);
        let keys = Vec::from_iter(epochs.iter().map(key));
        self.store
            .put_many(keys.iter().map(|it| Put::sign_of_loss(it, &cell.id)).collect())
            .await?;
        self.store.add_to_manifests(&keys).await?;
        self.spool.finish_gaps(self.cluster, cell);
        Ok(())
    }

    async fn stored_cell(&self, cell: &SpooledCell) -> anyhow::Result<Option<Cell>> {
        let key = cell.id.to_string();
        let stored = self.store.get_many(bucket::CELLS, slice::from_ref(&key)).await?.pop();
        // A damaged record is as good as none: ours takes its place.
        Ok(stored.and_then(|stored| {
            stored.decode(bucket::CELLS, &key, |json| Cell::decode(json)).ok()?
        }))
    }

    async fn put_cell(&self, cell: &SpooledCell, last: Option<u64>) -> anyhow::Result<()> {
        // The spool's copy may have been pieced together from what was left of it.
        let stored = if cell.is_recovered { self.stored_cell(cell).await? } else { None };
        let mut record = stored.unwrap_or_else(|| cell.record.clone());
        record.last = last.or(record.last);
        let put = Put::new(bucket::CELLS, cell.id.as_str(), record.encode());
        Ok(self.store.put_many(vec![put]).await?)
    }

    /// Whether the cluster has closed this cell, as `cluster retire` does. The question is also a
    /// cheap way to find a cluster still down, before a batch is read for it.
    async fn is_retired(&mut self, oldest: &Seal, has_failed: bool) -> anyhow::Result<bool> {
        let (cell, name) = (&oldest.cell, &self.name);
        let is_behind = has_failed || oldest.seconds.start() + LAG_SECONDS_MAX < clock::second();
        if let Some((_, is_closed)) = self.disowned.as_ref().filter(|(id, _)| *id == cell.id) {
            return Ok(*is_closed);
        }
        if !is_behind && !cell.is_recovered {
            return Ok(false);
        }
        let is_closed = match self.stored_cell(cell).await? {
            Some(Cell { last: None, .. }) => return Ok(false),
            Some(_) => {
                tracing::warn!("{name} has closed {}; no follower will see its rest", cell.id);
                true
            }
            // It was retired long ago, or the cluster is new. Followers find it once it is closed.
            None => false,
        };
        self.disowned = Some((cell.id.clone(), is_closed));
        self.writer.forget();
        if !cell.is_recovered {
            self.ledger.ask_for_new_cell();
        }
        Ok(is_closed)
    }

    async fn push(&mut self, batch: &[Seal], has_failed: bool) -> anyhow::Result<()> {
        let is_retired = self.is_retired(&batch[0], has_failed).await?;
        let contents =
            block_in_place(|| batch.iter().map(Seal::read).collect::<Result<Vec<_>, _>>());
        let mut contents = contents.context("cannot read the spool")?;
        // Events that another relocator has stored count too, since the cluster has them.
        let events_in = |it: &Contents| it.chunks.iter().map(|chunk| u64::from(chunk.events)).sum();
        let events: Vec<u64> = contents.iter().map(events_in).collect();

        let claims = Claims::strip(&*self.store, batch, &mut contents).await?;
        let chunks = contents.iter().flat_map(|contents| &contents.chunks);
        self.writer.write(&*self.store, &batch[0].cell, chunks.clone().collect()).await?;
        claims.write(&contents, &self.writer).await?;

        let (mut puts, mut listed, mut commits) = (Vec::new(), Vec::new(), Vec::new());
        for (seal, contents) in batch.iter().zip(&contents) {
            listed.extend(contents.chunks.iter().map(|chunk| self.writer.key_of(chunk)));
            // What is lost is listed too, so that a reader of its epoch meets a gap.
            let first_lost = listed.len();
            listed.extend(contents.lost.iter().cloned());
            for (second, commit) in self.commits(seal, contents).await? {
                let cell = &seal.cell;
                if commit.gap.is_some() && contents.is_unknown() {
                    listed.push(ChunkKey::for_lost_seal(second, &cell.record.dc, &cell.id));
                }
                commits.push(Put::new(
                    bucket::COMMITS,
                    Commit::key(second, &cell.id),
                    commit.encode(),
                ));
            }
            puts.extend(listed[first_lost..].iter().map(|it| Put::sign_of_loss(it, &seal.cell.id)));
        }
        self.store.put_many(puts).await?;
        self.store.add_to_manifests(&listed).await?;
        if !is_retired {
            for commits in commits.chunks(COMMITS_PER_WRITE_MAX) {
                self.store.put_many(commits.to_vec()).await?;
            }
            if let Some(seal) = batch.last().filter(|seal| seal.last) {
                self.put_cell(&seal.cell, Some(*seal.seconds.end())).await?;
            }
        }

        let unstored_from = block_in_place(|| self.spool.finish(self.cluster, batch));
        for chunk in chunks.filter(|chunk| self.writer.key_of(chunk) != chunk.key) {
            self.ledger.note_refused_name(&self.name, chunk);
        }
        self.writer.forget();
        for ((seal, contents), stored) in batch.iter().zip(&contents).zip(events) {
            if *seal.seconds.end() >= unstored_from {
                self.ledger.store(seal.events.min(stored));
                self.ledger.lose(seal.events.saturating_sub(stored), "spool_damaged");
                let is_whole = contents.damage.is_none();
                self.spool.stored.send_modify(|stored| stored.advance(seal.journal, is_whole));
            }
        }
        Ok(())
    }

    /// The commit record of each second that a seal covers.
    async fn commits(
        &self,
        seal: &Seal,
        contents: &Contents,
    ) -> anyhow::Result<Vec<(u64, Commit)>> {
        let (cell, end) = (&seal.cell.id, *seal.seconds.end());
        let commit = |second| {
            let mut commit = Commit::default();
            if second == end {
                commit.chunks = contents.chunks.iter().map(|it| self.writer.key_of(it)).collect();
                commit.last = seal.last;
            }
            commit.gap = contents.gap().filter(|_| second == end || contents.is_unknown());
            (second, commit)
        };
        let commits: Vec<_> = seal.seconds.clone().map(commit).collect();
        let Some(damage) = contents.gap() else { return Ok(commits) };
        tracing::error!("{} gets a gap for {cell} up to second {end}: {damage}", self.name);
        // It may have been pushed before it was damaged, and a commit record never changes.
        let keys: Vec<_> = seal.seconds.clone().map(|second| Commit::key(second, cell)).collect();
        let stored = self.store.get_many(bucket::COMMITS, &keys).await?;
        let missing =
            commits.into_iter().zip(stored).filter(|(_, stored)| matches!(stored, Lookup::Missing));
        Ok(missing.map(|(commit, _)| commit).collect())
    }
}

/// Without the advice that a command gives, which does not fit a mirror.
fn describe(error: anyhow::Error) -> String {
    match error.downcast_ref() {
        Some(StoreError::Unreachable(nodes)) => format!("no node answers at {nodes}"),
        _ => format!("{error:#}"),
    }
}
