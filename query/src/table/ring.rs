//! Reads a scan's chunks from the ring, a group at a time, while the next group is on its way.

use std::collections::VecDeque;
use std::sync::Arc;

use epochring_blob::search::{Cut, FieldTree};
use epochring_blob::{Chunk, ChunkKey, FormatError, Table};
use epochring_store::search::Excerpt;
use futures_util::{StreamExt, stream};
use tokio_util::task::AbortOnDropHandle;

use super::listing::{Listed, Lister};
use super::scan::Queues;
use super::{BatchBuilder, Batches, Content, Events, Scan};
use crate::error::Error;

/// A group starts small, for a query that wants few rows, and grows towards this size.
const GROUP_BYTES: usize = 512 << 10;
const GROUP_KEYS_MIN: usize = 8;
const GROUP_KEYS_MAX: usize = 128;

type Task<T> = AbortOnDropHandle<Result<T, Error>>;
type Group = Vec<(ChunkKey, bytes::Bytes)>;

/// The keys that no partition has taken yet.
pub(super) struct Queue {
    keys: VecDeque<Listed>,
    next_page: Option<Task<(Option<Vec<Listed>>, Lister)>>,
}

impl Queue {
    fn new(scan: Arc<Scan>) -> Self {
        Self { keys: VecDeque::new(), next_page: Some(Self::list(Lister::new(scan))) }
    }

    fn list(mut lister: Lister) -> Task<(Option<Vec<Listed>>, Lister)> {
        AbortOnDropHandle::new(tokio::spawn(async { Ok((lister.next_page().await?, lister)) }))
    }

    /// None are left if it gives none.
    async fn take(&mut self, count: usize) -> Result<Vec<Listed>, Error> {
        while self.keys.is_empty()
            && let Some(task) = &mut self.next_page
        {
            let ended = task.await;
            self.next_page = None;
            if let (Some(page), lister) = ended.map_err(Error::other)?? {
                (self.keys, self.next_page) = (page.into(), Some(Self::list(lister)));
            }
        }
        Ok(self.keys.drain(..count.min(self.keys.len())).collect())
    }
}

struct Partition {
    scan: Arc<Scan>,
    queues: Arc<Queues>,
    cut: Arc<Cut>,
    builder: BatchBuilder,
    in_hand: std::vec::IntoIter<(ChunkKey, bytes::Bytes)>,
    /// How many keys were asked for, and what comes of them.
    next_group: Option<(usize, Task<Option<Group>>)>,
    has_started: bool,
}

pub(super) fn batches(scan: Arc<Scan>, queues: Arc<Queues>) -> Batches {
    let partition = Partition {
        cut: Arc::new(scan.cut()),
        builder: scan.builder(),
        in_hand: Vec::new().into_iter(),
        next_group: None,
        has_started: false,
        scan,
        queues,
    };
    stream::try_unfold(partition, async |mut partition| {
        let has_more = partition.fill().await?;
        let batch = (has_more || !partition.builder.is_empty()).then(|| partition.builder.finish());
        Ok(batch.transpose()?.map(|batch| (batch, partition)))
    })
    .boxed()
}

impl Partition {
    /// Reads until a batch is worth passing on, or else to the end.
    async fn fill(&mut self) -> Result<bool, Error> {
        if !std::mem::replace(&mut self.has_started, true) {
            match &self.scan.hits {
                Some((_, hits)) if hits.len() <= GROUP_KEYS_MIN => self.take_all().await?,
                _ => self.ask_for(GROUP_KEYS_MIN),
            }
        }
        loop {
            while let Some((key, excerpt)) = self.in_hand.next() {
                match self.read(&key, &excerpt) {
                    Err(Error::Unreadable(cause)) => self.scan.table.run.gap(cause)?,
                    other => other?,
                }
                // The end of a group too, so that a rare match is not kept waiting.
                let is_last = self.in_hand.len() == 0 && !self.builder.is_empty();
                if self.builder.is_full() || is_last {
                    return Ok(true);
                }
            }
            let Some((asked, task)) = self.next_group.take() else { return Ok(false) };
            let Some(group) = task.await.map_err(Error::other)?? else { return Ok(false) };
            let bytes: usize = group.iter().map(|(_, excerpt)| excerpt.len()).sum();
            let fitting = GROUP_BYTES * group.len().max(1) / bytes.max(1);
            self.ask_for(fitting.min(asked * 4).clamp(GROUP_KEYS_MIN, GROUP_KEYS_MAX));
            self.in_hand = group.into_iter();
            // The request goes out only when this thread has a moment for it.
            tokio::task::yield_now().await;
        }
    }

    /// A few hits are not worth a task, and the first partition to come reads them.
    async fn take_all(&mut self) -> Result<(), Error> {
        let emptied = Queue { keys: VecDeque::new(), next_page: None };
        if self.queues.chunks.lock().await.replace(emptied).is_none() {
            let listed = Lister::new(self.scan.clone()).next_page().await?.unwrap_or_default();
            self.in_hand = fetch(&self.scan, listed, &self.cut).await?.into_iter();
        }
        Ok(())
    }

    fn ask_for(&mut self, count: usize) {
        let (scan, queues, cut) = (self.scan.clone(), self.queues.clone(), self.cut.clone());
        let task = tokio::spawn(async move {
            let mut queue = queues.chunks.lock().await;
            let listed = queue.get_or_insert_with(|| Queue::new(scan.clone())).take(count).await?;
            drop(queue);
            if listed.is_empty() { Ok(None) } else { fetch(&scan, listed, &cut).await.map(Some) }
        });
        self.next_group = Some((count, AbortOnDropHandle::new(task)));
    }

    fn read(&mut self, key: &ChunkKey, excerpt: &[u8]) -> Result<(), Error> {
        let (scan, damaged) = (&self.scan, |error: FormatError| Events::damaged(key, error));
        let chunk = Chunk::parse_excerpt(excerpt).map_err(damaged)?;
        if scan.table.checks_for_new_fields {
            let mut met = FieldTree::default();
            met.add_chunk(&chunk).map_err(damaged)?;
            if !scan.table.schema.fields.covers(&met) {
                return Err(Error::Outdated(Arc::new(met)));
            }
        }
        let wants_raw = scan.columns.iter().any(|column| column.content == Content::Raw);
        let lines = wants_raw.then(|| chunk.to_json_lines()).transpose().map_err(damaged)?;
        let table =
            scan.paths().next().map(|_| Table::open(&chunk)).transpose().map_err(damaged)?;
        let (count, json_lines) = (chunk.header.events as usize, &lines.unwrap_or_default());
        scan.table.run.count(|stats| stats.events_read += count as u64);
        self.builder.add(Events { key, count, table, json_lines }, &scan.conditions)
    }
}

async fn fetch(scan: &Scan, listed: Vec<Listed>, cut: &Cut) -> Result<Group, Error> {
    let (store, run) = (&scan.table.sources.store, &scan.table.run);
    let lacking = listed.iter().filter(|listed| listed.excerpt.is_none());
    let keys = Vec::from_iter(lacking.map(|listed| listed.key.to_string()));
    let fetched = if keys.is_empty() { Vec::new() } else { store.excerpts(&keys, cut).await? };
    let (mut fetched, mut horizon, mut group) = (fetched.into_iter(), None, Vec::new());
    for Listed { key, written, excerpt } in listed {
        match excerpt.or_else(|| fetched.next()).expect("each key gets an answer") {
            Excerpt::Found(bytes) => group.push((key, bytes)),
            Excerpt::Pruned => run.count(|stats| stats.chunks_pruned += 1),
            Excerpt::Damaged(cause) => {
                run.gap(format_args!("cannot read events/{key}: it is damaged: {cause}"))?;
            }
            Excerpt::Missing => {
                let horizon = match horizon {
                    Some(known) => known,
                    None => *horizon.insert(store.horizon().await?),
                };
                match horizon.has_taken(written) {
                    true => run.note_expiry(),
                    false => run.gap(format_args!(
                        "cannot read events/{key}: it is listed, but not stored"
                    ))?,
                }
            }
        }
    }
    run.count(|stats| {
        stats.chunks_read += group.len() as u64;
        stats.bytes_fetched += group.iter().map(|(_, bytes)| bytes.len() as u64).sum::<u64>();
    });
    Ok(group)
}
