//! Reads a scan's chunks from the ring, a group at a time, while the next group is on its way.

use std::fmt::Display;
use std::sync::Arc;

use epochring_blob::search::{Cut, FieldTree, Stripe};
use epochring_blob::{Chunk, ChunkKey, FormatError, Table};
use epochring_protocol::wire::payload::Shared;
use epochring_store::search::Excerpt;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio_util::task::AbortOnDropHandle;

use super::listing::{Listed, Lister, Page, Queue, Task};
use super::scan::Queues;
use super::{BatchBuilder, Batches, Content, Events, Scan};
use crate::error::Error;

/// The first group is small, in case the query wants few rows, and later ones grow towards this
/// size. It is limited because each connection keeps a buffer as large as its answers.
const GROUP_BYTES: usize = 128 << 10;
const GROUP_KEYS_MIN: usize = 8;
const GROUP_KEYS_MAX: usize = 128;

/// With larger excerpts than this, a whole stretch of chunks is too much to hold in memory.
const STRETCHED_EXCERPT_BYTES_MAX: usize = 64 << 10;

const NOT_STORED: &str = "the store has lost it, or never got it";

struct Partition {
    scan: Arc<Scan>,
    queues: Arc<Queues>,
    cut: Arc<Cut>,
    builder: BatchBuilder,
    received: std::vec::IntoIter<Fetched>,
    /// The request in flight, with the number of keys that it asked for.
    next_group: Option<(usize, Task<Option<Group>>)>,
    has_started: bool,
}

pub(super) fn batches(scan: Arc<Scan>, queues: Arc<Queues>) -> Batches {
    let partition = Partition {
        cut: Arc::new(scan.cut()),
        builder: scan.builder(),
        received: Vec::new().into_iter(),
        next_group: None,
        has_started: false,
        scan,
        queues,
    };
    stream::try_unfold(partition, async |mut partition| {
        let has_more = partition.fill().await? || !partition.builder.is_empty();
        let slices = has_more.then(|| stream::iter(partition.builder.finish_in_slices()));
        Ok::<_, Error>(slices.map(|slices| (slices, partition)))
    })
    .try_flatten()
    .boxed()
}

impl Partition {
    /// Reads until a batch is worth passing on. Returns false at the end of the scan.
    async fn fill(&mut self) -> Result<bool, Error> {
        if !std::mem::replace(&mut self.has_started, true) {
            match &self.scan.hits {
                Some((_, hits)) if hits.len() <= GROUP_KEYS_MIN => self.take_all().await?,
                _ => self.ask_for(0, 0),
            }
        }
        loop {
            while let Some(fetched) = self.received.next() {
                let read = match fetched {
                    Fetched::Chunk(key, excerpt) => self.read(&key, &excerpt.0),
                    Fetched::Stripe(keys, pieces) => self.read_stripe(&keys, &pieces),
                };
                self.scan.table.run.skip_gap(read)?;
                // A batch also ends with its group, so that a rare match is not delayed.
                let is_last = self.received.len() == 0 && !self.builder.is_empty();
                if self.builder.is_full() || is_last {
                    return Ok(true);
                }
            }
            let Some((asked, task)) = self.next_group.take() else { return Ok(false) };
            let Some(group) = task.await.map_err(Error::other)?? else { return Ok(false) };
            self.ask_for(asked, group.bytes / group.chunks.max(1));
            self.received = group.fetched.into_iter();
            // Yielding lets the new request be sent before this thread decodes the group.
            tokio::task::yield_now().await;
        }
    }

    /// A few index hits are not worth a task, so the first partition reads them all.
    async fn take_all(&mut self) -> Result<(), Error> {
        if self.queues.chunks.lock().await.replace(Queue::default()).is_none() {
            let listed = Lister::new(self.scan.clone()).next_page().await?.unwrap_or_default();
            self.received = fetch(&self.scan, listed, &self.cut).await?.fetched.into_iter();
        }
        Ok(())
    }

    /// Requests the next group, sized by the last group's number of keys and bytes per chunk.
    fn ask_for(&mut self, last: usize, excerpt_bytes: usize) {
        let fitting = GROUP_BYTES / excerpt_bytes.max(1);
        let count = fitting.min(last * 4).clamp(GROUP_KEYS_MIN, GROUP_KEYS_MAX);
        // A node can give a stripe only for a whole stretch.
        let ends_stretch = self.scan.hits.is_none()
            && self.cut.suits_stripes()
            && excerpt_bytes <= STRETCHED_EXCERPT_BYTES_MAX;
        let (scan, queues, cut) = (self.scan.clone(), self.queues.clone(), self.cut.clone());
        let task = tokio::spawn(async move {
            let mut queue = queues.chunks.lock().await;
            let keys = queue.get_or_insert_with(|| Queue::new(scan.clone()));
            let listed = keys.take(count, ends_stretch).await?;
            drop(queue);
            if listed.is_empty() { Ok(None) } else { fetch(&scan, listed, &cut).await.map(Some) }
        });
        self.next_group = Some((count, AbortOnDropHandle::new(task)));
    }

    fn read(&mut self, key: &ChunkKey, excerpt: &[u8]) -> Result<(), Error> {
        let (scan, damaged) = (&self.scan, |error: FormatError| Error::damaged(key, error));
        let chunk = Chunk::parse_excerpt(excerpt).map_err(damaged)?;
        if scan.table.checks_for_new_fields {
            let mut found = FieldTree::default();
            found.add_chunk(&chunk).map_err(damaged)?;
            if !scan.table.schema.fields.covers(&found) {
                return Err(Error::Outdated(Arc::new(found)));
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

    fn read_stripe(&mut self, keys: &[ChunkKey], pieces: &[Shared]) -> Result<(), Error> {
        // This fails even a partial query, since skipping would lose more chunks than it reports.
        let damaged = |cause: &dyn Display| {
            let second = keys[0].tags().epoch;
            Error::Other(format!("cannot read the cached columns from second {second} on: {cause}"))
        };
        let stripe = Stripe::open(&self.cut.paths, pieces).map_err(|error| damaged(&error))?;
        if stripe.sizes().len() != keys.len() {
            return Err(damaged(&"they belong to other chunks"));
        }
        let events: u32 = stripe.sizes().iter().sum();
        self.scan.table.run.count(|stats| {
            stats.events_read += u64::from(events);
            stats.chunks_striped += keys.len() as u64;
        });
        match self.builder.add_stripe(keys, stripe, &self.scan.conditions) {
            Err(Error::Unreadable(cause)) => Err(damaged(&cause)),
            added => added,
        }
    }
}

enum Fetched {
    Chunk(ChunkKey, Shared),
    Stripe(Vec<ChunkKey>, Vec<Shared>),
}

#[derive(Default)]
struct Group {
    fetched: Vec<Fetched>,
    /// The number and the total size of the fetched chunks.
    chunks: usize,
    bytes: usize,
}

/// Gets the columns that a scan needs of a group of chunks, and reports any that are missing.
async fn fetch(scan: &Scan, listed: Page, cut: &Cut) -> Result<Group, Error> {
    let (store, run) = (&scan.table.sources.store, &scan.table.run);
    let (prefetched, lacking): (Page, Page) =
        listed.into_iter().partition(|it| it.0.excerpt.is_some());
    let wanted = Vec::from_iter(lacking.iter().map(|(it, stretch)| (it.key.as_str(), *stretch)));
    let answers = if wanted.is_empty() { Vec::new() } else { store.excerpts(&wanted, cut).await? };
    let mut lacking = Vec::from_iter(lacking.into_iter().map(|(listed, _)| Some(listed)));
    let prefetched =
        prefetched.into_iter().filter_map(|(mut it, _)| Some((it.excerpt.take()?, vec![it])));
    let answers = answers.into_iter().map(|(places, excerpt)| {
        (excerpt, Vec::from_iter(places.into_iter().filter_map(|place| lacking[place].take())))
    });
    let (mut watermark, mut group, mut pruned) = (None, Group::default(), 0);
    for (excerpt, mut listed) in Vec::from_iter(prefetched.chain(answers)) {
        let (chunks, bytes) = (listed.len(), excerpt.bytes());
        let Listed { key, written, .. } = listed.first().expect("an answer is for some keys");
        let fetched = match excerpt {
            Excerpt::Found(bytes) => Fetched::Chunk(listed.swap_remove(0).key, bytes),
            Excerpt::Stripe { pieces: Some(pieces), .. } => {
                Fetched::Stripe(listed.into_iter().map(|it| it.key).collect(), pieces)
            }
            Excerpt::Pruned | Excerpt::Stripe { pieces: None, .. } => {
                pruned += chunks as u64;
                continue;
            }
            Excerpt::Damaged(cause) => {
                run.skip_gap(Err(Error::damaged(key, cause)))?;
                continue;
            }
            Excerpt::Missing => {
                let watermark = match watermark {
                    Some(known) => known,
                    None => *watermark.insert(store.watermark().await?),
                };
                match watermark.has_expired(*written) {
                    true => run.note_expiry(),
                    false => run.skip_gap(Err(Error::unreadable(key, NOT_STORED)))?,
                }
                continue;
            }
        };
        group.fetched.push(fetched);
        (group.chunks, group.bytes) = (group.chunks + chunks, group.bytes + bytes);
    }
    run.count(|stats| {
        stats.chunks_read += group.chunks as u64;
        stats.chunks_pruned += pruned;
        stats.bytes_fetched += group.bytes as u64;
    });
    Ok(group)
}
