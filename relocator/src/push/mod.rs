//! Writes the spool to the clusters. Each has its own [`Pusher`], which writes chunks and packs,
//! then claims, then the manifests and the catalog that list them, and then commit records.
//!
//! Every write can be repeated safely, so a push that fails anywhere simply starts again.

mod chunk_writer;
mod claims;
pub(crate) mod known_ring;
mod packs;

use std::slice;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use epochring_blob::{COMMITS_PER_WRITE_MAX, Cell, CellId, ChunkKey, Commit, bucket};
use epochring_protocol::status::ClusterStatus;
use epochring_runtime::clock::{self, Instant};
use epochring_runtime::retry::Backoff;
use epochring_runtime::task;
use epochring_store::blocks::Blocks;
use epochring_store::sweep::keep_swept;
use epochring_store::{Lookup, Put, Store, StoreError};
use tokio::task::{JoinSet, block_in_place};
use tokio_util::sync::CancellationToken;

use self::chunk_writer::ChunkWriter;
use self::claims::Claims;
pub(crate) use self::packs::Form;
use self::packs::Packs;
use crate::books::Ledger;
use crate::spool::{Contents, Seal, Spool, SpooledCell, Work};

const RETRY: Backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(1));

/// At shutdown, how long a store may fail, and how long a backlog may take in all. What is left
/// stays in the spool for the next run.
const SHUTDOWN_RETRY: Duration = Duration::from_secs(2);
const SHUTDOWN_WAIT: Duration = Duration::from_secs(15);

/// A cell with less lag than this cannot have been retired, so the cluster is not asked.
const LAG_SECONDS_MAX: u64 = 5;

/// A relocator deletes what has expired once this many sweeps are overdue, as when no companion runs.
const SWEEP_PATIENCE: u32 = 2;

/// Runs a pusher for each cluster until the sealer is `done` and they have drained or given up.
pub(crate) async fn run(
    stores: Vec<Arc<dyn Store>>,
    form: Form,
    spool: &Arc<Spool>,
    ledger: &Arc<Ledger>,
    done: &CancellationToken,
) {
    let start = |(cluster, store): (usize, Arc<dyn Store>)| {
        let (pusher, done) = (
            Pusher::new(cluster, store.clone(), form, spool.clone(), ledger.clone()),
            done.clone(),
        );
        task::vital("a pusher", async move {
            tokio::select! {
                () = pusher.run(&done) => {}
                never = keep_swept(&*store, || Some(SWEEP_PATIENCE), drop) => match never {},
                () = async { done.cancelled().await; clock::sleep(SHUTDOWN_WAIT).await } => {}
            }
        })
    };
    JoinSet::from_iter(stores.into_iter().enumerate().map(start)).join_all().await;
    for ClusterStatus { name, waiting, .. } in ledger.status().clusters {
        if waiting > 0 {
            tracing::warn!("{waiting} events for {name} stay in the spool until the next start");
        }
    }
}

/// The outcome of [`Pusher::step`].
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// The cluster has all that is in the spool.
    Idle,
    Progress,
    RetryAfter(Duration),
}

pub(crate) struct Pusher {
    /// The cluster's index in the spool and the ledger.
    cluster: usize,
    name: String,
    store: Arc<dyn Store>,
    form: Form,
    spool: Arc<Spool>,
    ledger: Arc<Ledger>,
    /// The last cell that the cluster did not have as open, and whether it had it as closed.
    not_open: Option<(CellId, bool)>,
    writer: ChunkWriter,
    /// Steps that have failed in a row.
    failures: u32,
}

impl Pusher {
    pub fn new(
        cluster: usize,
        store: Arc<dyn Store>,
        form: Form,
        spool: Arc<Spool>,
        ledger: Arc<Ledger>,
    ) -> Self {
        let (name, writer) = (spool.clusters[cluster].clone(), ChunkWriter::new());
        Self { cluster, name, store, form, spool, ledger, not_open: None, writer, failures: 0 }
    }

    async fn run(mut self, done: &CancellationToken) {
        let (mut grown, mut failing_at_shutdown) = (self.spool.grown.subscribe(), None);
        loop {
            let is_done = done.is_cancelled();
            match self.step(clock::now()).await {
                Step::Idle if is_done => return,
                Step::Idle => _ = done.run_until_cancelled(grown.changed()).await,
                Step::Progress => failing_at_shutdown = None,
                Step::RetryAfter(pause) => {
                    let since =
                        is_done.then(|| *failing_at_shutdown.get_or_insert_with(Instant::now));
                    if since.is_some_and(|since| since.elapsed() > SHUTDOWN_RETRY) {
                        return;
                    }
                    clock::sleep(pause).await;
                }
            }
        }
    }

    /// Makes one attempt at what the cluster needs next, which is usually one seal.
    pub async fn step(&mut self, now: Duration) -> Step {
        let outcome = match self.spool.work_for(self.cluster, self.writer.step_bytes) {
            Some(Work::Register(cell)) => self.register(&cell).await,
            Some(Work::Gaps(cell, epochs)) => self.add_gaps(&cell, &epochs).await,
            Some(Work::Push(batch)) => self.push(&batch, now).await,
            None => return Step::Idle,
        };
        let (name, error) = (&self.name, outcome.err().map(describe));
        match (self.ledger.set_error(self.cluster, error.clone()), &error) {
            (None, Some(error)) => tracing::warn!("events for {name} wait in the spool: {error}"),
            (Some(_), None) => tracing::info!("{name} takes events again"),
            _ => {}
        }
        let pause = RETRY.pause(self.failures);
        self.failures = if error.is_some() { self.failures.saturating_add(1) } else { 0 };
        if error.is_some() { Step::RetryAfter(pause) } else { Step::Progress }
    }

    async fn register(&self, cell: &Arc<SpooledCell>) -> anyhow::Result<()> {
        self.put_cell(cell, None).await?;
        self.spool.finish_registering(self.cluster, cell);
        if !cell.is_recovered {
            self.ledger.set_cell(cell.id.clone());
        }
        Ok(())
    }

    async fn add_gaps(&self, cell: &Arc<SpooledCell>, epochs: &[u64]) -> anyhow::Result<()> {
        let key = |epoch: &u64| ChunkKey::for_lost_seal(*epoch, &cell.record.dc, &cell.id);
        let keys = Vec::from_iter(epochs.iter().map(key));
        let markers = keys.iter().map(|it| Put::loss_marker(it, &cell.id));
        self.store.put_many(markers.collect()).await?;
        self.store.add_to_manifests(&keys).await?;
        self.spool.finish_gaps(self.cluster, cell);
        Ok(())
    }

    async fn stored_cell(&self, cell: &SpooledCell) -> anyhow::Result<Option<Cell>> {
        let key = cell.id.to_string();
        let stored = self.store.get_many(bucket::CELLS, slice::from_ref(&key)).await?.pop();
        // A damaged record counts as missing, so ours replaces it.
        Ok(stored.and_then(|it| it.decode(bucket::CELLS, &key, |json| Cell::decode(json)).ok()?))
    }

    async fn put_cell(&self, cell: &SpooledCell, last: Option<u64>) -> anyhow::Result<()> {
        // The spool's copy may have been rebuilt after damage, so the stored record is preferred.
        let stored = if cell.is_recovered { self.stored_cell(cell).await? } else { None };
        let mut record = stored.unwrap_or_else(|| cell.record.clone());
        record.last = last.or(record.last);
        let put = Put::new(bucket::CELLS, cell.id.as_str(), record.encode());
        Ok(self.store.put_many(vec![put]).await?)
    }

    /// Whether the cluster has closed this cell, as `cluster retire` does. Asking also finds out
    /// cheaply that a cluster is still down, before seals are read from disk for it.
    async fn is_retired(&mut self, oldest: &Seal, now: Duration) -> anyhow::Result<bool> {
        let (cell, name) = (&oldest.cell, &self.name);
        let is_behind =
            self.failures > 0 || oldest.seconds.start() + LAG_SECONDS_MAX < now.as_secs();
        if let Some((_, is_closed)) = self.not_open.as_ref().filter(|(id, _)| *id == cell.id) {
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
        self.not_open = Some((cell.id.clone(), is_closed));
        self.writer.reset();
        if !cell.is_recovered {
            self.ledger.ask_for_new_cell();
        }
        Ok(is_closed)
    }

    async fn push(&mut self, batch: &[Seal], now: Duration) -> anyhow::Result<()> {
        let is_retired = self.is_retired(&batch[0], now).await?;
        let contents =
            block_in_place(|| batch.iter().map(Seal::read).collect::<Result<Vec<_>, _>>());
        let mut contents = contents.context("cannot read the spool")?;
        // Events that another relocator has stored count too, since the cluster has them.
        let events_in = |it: &Contents| it.chunks.iter().map(|chunk| u64::from(chunk.events)).sum();
        let events: Vec<u64> = contents.iter().map(events_in).collect();

        let claims = Claims::strip(&*self.store, batch, &mut contents, self.form.codec).await?;
        let mut packs = Packs::default();
        if contents.iter().any(|it| !it.chunks.is_empty()) {
            let (retentions, bytes_max) =
                (self.writer.retentions(&*self.store).await?, self.writer.step_bytes);
            packs = block_in_place(|| {
                Packs::new((batch, &contents), self.form, &retentions, bytes_max as usize)
            })?;
        }
        let chunks = contents.iter().enumerate().flat_map(|(at, it)| packs.loose(at, &it.chunks));
        self.writer.write(&*self.store, &batch[0].cell, chunks.clone().collect()).await?;
        self.writer.write_packs(&*self.store, &packs.drafts).await?;
        claims.write(&contents, &packs, &self.writer).await?;

        let (mut puts, mut listed, mut commits) = (packs.listings(), Vec::new(), Vec::new());
        for (at, (seal, contents)) in batch.iter().zip(&contents).enumerate() {
            let keys =
                Vec::from_iter(packs.loose(at, &contents.chunks).map(|it| self.writer.key_of(it)));
            listed.extend(keys.iter().cloned());
            let (packs, last) = (packs.refs(*seal.seconds.end()), seal.last);
            let own = Commit { chunks: keys, packs, last, gap: contents.gap() };
            // Lost chunks are listed too, so that a reader of their epoch is told of a gap.
            let first_lost = listed.len();
            listed.extend(contents.lost.iter().cloned());
            for (second, commit) in self.commits(seal, contents, own).await? {
                let cell = &seal.cell;
                if commit.gap.is_some() && contents.is_unknown() {
                    listed.push(ChunkKey::for_lost_seal(second, &cell.record.dc, &cell.id));
                }
                let key = Commit::key(second, &cell.id);
                commits.push(Put::new(bucket::COMMITS, key, commit.encode()));
            }
            puts.extend(listed[first_lost..].iter().map(|it| Put::loss_marker(it, &seal.cell.id)));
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
            self.ledger.count_renamed_chunk(&self.name, chunk);
        }
        self.writer.reset();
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

    /// The commit record of each second that a seal covers, given that of its `own` second.
    async fn commits(
        &self,
        seal: &Seal,
        contents: &Contents,
        own: Commit,
    ) -> anyhow::Result<Vec<(u64, Commit)>> {
        let (cell, end) = (&seal.cell.id, *seal.seconds.end());
        let empty =
            Commit { gap: contents.gap().filter(|_| contents.is_unknown()), ..Commit::default() };
        let commit = |second| (second, if second == end { &own } else { &empty }.clone());
        let commits: Vec<_> = seal.seconds.clone().map(commit).collect();
        let Some(damage) = contents.gap() else { return Ok(commits) };
        tracing::error!("{} gets a gap for {cell} up to second {end}: {damage}", self.name);
        // It may have been pushed before it was damaged, and a commit record must never change.
        let keys: Vec<_> = seal.seconds.clone().map(|second| Commit::key(second, cell)).collect();
        let stored = Blocks::new(self.store.clone()).commits(&keys, true).await?;
        let missing =
            commits.into_iter().zip(stored).filter(|(_, stored)| matches!(stored, Lookup::Missing));
        Ok(missing.map(|(commit, _)| commit).collect())
    }
}

/// Leaves out the advice in the error of an unreachable store, which would be wrong for a mirror.
fn describe(error: anyhow::Error) -> String {
    match error.downcast_ref() {
        Some(StoreError::Unreachable(nodes)) => format!("no node answers at {nodes}"),
        _ => format!("{error:#}"),
    }
}
