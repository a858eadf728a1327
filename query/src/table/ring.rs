//! Reads a scan's chunks and row groups from the cluster, some at a time, while the next are on their
//! way.

use std::sync::Arc;

use bytes::Bytes;
use epochring_blob::search::{Cut, FIELDS_PERIOD_SECONDS, FieldTree};
use epochring_blob::{Chunk, ChunkKey, FormatError, Table, bucket};
use epochring_store::Lookup;
use epochring_store::blocks::{GroupPart, Selected};
use epochring_store::search::Excerpt;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio_util::task::AbortOnDropHandle;

use super::listing::{Listed, Queue, Task};
use super::scan::Queues;
use super::{BatchBuilder, Batches, Content, Events, Scan};
use crate::error::Error;

/// The first request for loose chunks is small, in case the query wants few rows, and later ones grow
/// towards this size. It is limited because each connection keeps a buffer as large as its answers.
const REQUEST_BYTES: usize = 128 << 10;
const REQUEST_KEYS_MIN: usize = 8;
const REQUEST_KEYS_MAX: usize = 128;

const NOT_STORED: &str = "the store has lost it, or never got it";
const NO_GOOD_COPY: &str = "no copy passes its checksum";

struct Partition {
    scan: Arc<Scan>,
    queues: Arc<Queues>,
    cut: Arc<Cut>,
    builder: BatchBuilder,
    received: std::vec::IntoIter<Fetched>,
    /// The request in flight, with the number of loose chunks that it asked for.
    next_request: Option<(usize, Task<Option<Vec<Fetched>>>)>,
    has_started: bool,
}

/// An excerpt, with what it is of.
enum Fetched {
    Chunk(ChunkKey, Bytes),
    Group(Selected, Bytes),
}

pub(super) fn batches(scan: Arc<Scan>, queues: Arc<Queues>) -> Batches {
    let partition = Partition {
        cut: Arc::new(scan.cut()),
        builder: scan.builder(),
        received: Vec::new().into_iter(),
        next_request: None,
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
            self.ask_for(0, 0);
        }
        loop {
            while let Some(fetched) = self.received.next() {
                let read = match fetched {
                    Fetched::Chunk(key, excerpt) => self.read_chunk(&key, &excerpt),
                    Fetched::Group(selected, excerpt) => self.read_group(&selected, &excerpt),
                };
                self.scan.table.run.skip_gap(read)?;
                // A batch also ends with its request, so that a rare match is not delayed.
                let is_last = self.received.len() == 0 && self.builder.is_awaited();
                if self.builder.is_full() || is_last {
                    return Ok(true);
                }
            }
            let Some((asked, task)) = self.next_request.take() else { return Ok(false) };
            let Some(fetched) = task.await.map_err(Error::other)?? else { return Ok(false) };
            let bytes =
                |it: &Fetched| if let Fetched::Chunk(_, excerpt) = it { excerpt.len() } else { 0 };
            self.ask_for(asked, fetched.iter().map(bytes).sum::<usize>() / fetched.len().max(1));
            self.received = fetched.into_iter();
            // Yielding lets the new request be sent before this thread decodes the last one's answer.
            tokio::task::yield_now().await;
        }
    }

    /// Makes the next request, sized by the last one's number of keys and bytes per chunk.
    fn ask_for(&mut self, last: usize, excerpt_bytes: usize) {
        let fitting = REQUEST_BYTES / excerpt_bytes.max(1);
        let count = fitting.min(last * 4).clamp(REQUEST_KEYS_MIN, REQUEST_KEYS_MAX);
        let (scan, queues, cut) = (self.scan.clone(), self.queues.clone(), self.cut.clone());
        let task = tokio::spawn(async move {
            let mut queue = queues.chunks.lock().await;
            let page = queue.get_or_insert_with(|| Queue::new(scan.clone())).take(count).await?;
            drop(queue);
            if page.is_empty() {
                return Ok(None);
            }
            let groups = fetch_groups(&scan, page.groups.into(), &cut).await?;
            let loose = fetch_loose(&scan, page.loose.into(), &cut).await?;
            Ok(Some(groups.into_iter().chain(loose).collect()))
        });
        self.next_request = Some((count, AbortOnDropHandle::new(task)));
    }

    /// The excerpt's events as a table and as JSON, as far as the query needs either.
    fn open<'a>(&self, chunk: &Chunk<'a>) -> Result<(Option<Table<'a>>, Vec<u8>), FormatError> {
        let wants_raw = self.scan.columns.iter().any(|column| column.content == Content::Raw);
        let lines = wants_raw.then(|| chunk.to_json_lines()).transpose()?;
        Ok((
            self.scan.reads_fields().then(|| Table::open(chunk)).transpose()?,
            lines.unwrap_or_default(),
        ))
    }

    fn check_fields(&self, found: FieldTree) -> Result<(), Error> {
        if self.scan.table.schema.fields.covers(&found) {
            Ok(())
        } else {
            Err(Error::Outdated(Arc::new(found)))
        }
    }

    fn read_chunk(&mut self, key: &ChunkKey, excerpt: &[u8]) -> Result<(), Error> {
        let (scan, damaged) = (&self.scan, |error: FormatError| Error::damaged(key, error));
        let chunk = Chunk::parse_excerpt(excerpt).map_err(damaged)?;
        if scan.table.checks_for_new_fields {
            let mut found = FieldTree::default();
            found.add_chunk(&chunk).map_err(damaged)?;
            self.check_fields(found)?;
        }
        let ((table, lines), count) =
            (self.open(&chunk).map_err(damaged)?, chunk.header.events as usize);
        scan.table.run.count(|stats| {
            stats.chunks_read += 1;
            stats.events_read += count as u64;
            stats.bytes_fetched += excerpt.len() as u64;
        });
        self.builder.add(Events { key, count, table, json_lines: &lines }, &scan.conditions)
    }

    fn read_group(&mut self, selected: &Selected, excerpt: &[u8]) -> Result<(), Error> {
        let (scan, group) = (&self.scan, &selected.group);
        let damaged = |error: FormatError| Error::damaged_block(group.block.name, error);
        if scan.table.checks_for_new_fields {
            let (epochs, mut found) = (&scan.scope.epochs, FieldTree::default());
            let hours =
                epochs.start / FIELDS_PERIOD_SECONDS..epochs.end.div_ceil(FIELDS_PERIOD_SECONDS);
            let all = group.block.head.fields().map_err(damaged)?;
            let ours = all
                .iter()
                .filter(|(kind, its, _)| its.touches(&hours) && scan.scope.has_type(kind));
            ours.for_each(|(.., tree)| found.merge(tree));
            self.check_fields(found)?;
        }
        let (table, lines) =
            Chunk::parse_excerpt(excerpt).and_then(|it| self.open(&it)).map_err(damaged)?;
        let events = match &selected.places {
            None => group.meta().events,
            Some(places) => group
                .entries()
                .map(|all| places.iter().map(|&at| all[at as usize].events).sum())
                .map_err(damaged)?,
        };
        scan.table.run.count(|stats| {
            stats.chunks_read += selected.count() as u64;
            stats.chunks_in_blocks += selected.count() as u64;
            stats.events_read += u64::from(events);
            stats.bytes_fetched += excerpt.len() as u64;
        });
        self.builder.add_group(selected, (table, &lines), &scan.conditions)
    }
}

/// Gets the pages that a scan needs of row groups, or of those that hold their chunks by now.
async fn fetch_groups(
    scan: &Scan,
    listed: Vec<Selected>,
    cut: &Cut,
) -> Result<Vec<Fetched>, Error> {
    let (blocks, run) = (scan.table.sources.client.blocks(), &scan.table.run);
    let (mut wanted, mut parts) = (Vec::new(), Vec::new());
    for mut selected in listed {
        match scan.narrow(&mut selected) {
            Ok(()) => wanted.extend((selected.count() > 0).then_some(selected)),
            Err(error) => run.skip_gap(Err(error))?,
        }
    }
    let found =
        blocks.excerpt_of_each(&Vec::from_iter(wanted.iter().map(|it| &it.group)), cut).await?;
    for (selected, found) in wanted.into_iter().zip(found) {
        if let Lookup::Found(excerpt) = found {
            parts.push((selected, excerpt));
            continue;
        }
        let name = selected.group.block.name;
        let chunks = selected.chunks().map_err(|error| Error::damaged_block(name, error))?;
        for GroupPart { chunks, found, .. } in blocks.excerpts(&chunks, cut).await? {
            let mut places = Vec::from_iter(chunks.iter().map(|chunk| chunk.place));
            places.sort_unstable();
            let written = std::time::Duration::from_secs(
                chunks.iter().map(|it| it.entry.written).max().unwrap_or(0),
            );
            match found {
                Lookup::Found(it) => parts
                    .push((Selected { group: chunks[0].group.clone(), places: Some(places) }, it)),
                Lookup::Damaged => run.skip_gap(Err(Error::damaged_block(name, NO_GOOD_COPY)))?,
                Lookup::Missing if blocks.current_watermark().await?.has_expired(written) => {
                    run.note_expiry()
                }
                Lookup::Missing => run.skip_gap(Err(Error::Unreadable(format!(
                    "cannot read {}: {NOT_STORED}",
                    name.describe()
                ))))?,
            }
        }
    }
    let fetched = |(selected, excerpt): (Selected, Option<Bytes>)| {
        run.count(|stats| {
            stats.chunks_pruned += if excerpt.is_none() { selected.count() as u64 } else { 0 }
        });
        Some(Fetched::Group(selected, excerpt?))
    };
    Ok(parts.into_iter().filter_map(fetched).collect())
}

/// Gets the columns that a scan needs of loose chunks, and reports any that are missing.
async fn fetch_loose(
    scan: &Scan,
    mut listed: Vec<Listed>,
    cut: &Cut,
) -> Result<Vec<Fetched>, Error> {
    let (sources, run) = (&scan.table.sources, &scan.table.run);
    let lacking = Vec::from_iter(listed.iter().filter(|it| it.excerpt.is_none()).map(|it| &it.key));
    let answers =
        if lacking.is_empty() { Vec::new() } else { sources.store.excerpts(&lacking, cut).await? };
    listed
        .iter_mut()
        .filter(|it| it.excerpt.is_none())
        .zip(answers)
        .for_each(|(it, answer)| it.excerpt = Some(answer));
    // Compaction may have moved a chunk into a block since it was listed.
    let missing =
        Vec::from_iter(listed.iter_mut().filter(|it| matches!(it.excerpt, Some(Excerpt::Missing))));
    let keys = Vec::from_iter(missing.iter().map(|it| it.key.to_string()));
    for (listed, found) in
        missing.into_iter().zip(sources.client.blocks().get_many(bucket::EVENTS, &keys).await?)
    {
        listed.excerpt = Some(match found {
            Lookup::Found(value) => Excerpt::of(&value.data, cut),
            Lookup::Missing => Excerpt::Missing,
            Lookup::Damaged => Excerpt::Damaged(NO_GOOD_COPY.into()),
        });
    }
    let (mut watermark, mut fetched) = (None, Vec::new());
    for Listed { key, written, excerpt } in listed {
        match excerpt.unwrap_or(Excerpt::Missing) {
            Excerpt::Found(bytes) => fetched.push(Fetched::Chunk(key, bytes.0)),
            Excerpt::Pruned => run.count(|stats| stats.chunks_pruned += 1),
            Excerpt::Damaged(cause) => run.skip_gap(Err(Error::damaged(&key, cause)))?,
            Excerpt::Missing => {
                let watermark = match watermark {
                    Some(known) => known,
                    None => *watermark.insert(sources.store.watermark().await?),
                };
                match watermark.has_expired(written) {
                    true => run.note_expiry(),
                    false => run.skip_gap(Err(Error::unreadable(&key, NOT_STORED)))?,
                }
            }
        }
    }
    Ok(fetched)
}
