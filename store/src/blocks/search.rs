//! Runs a query on chunks and row groups.
//!
//! A client asks the store's own [`Searcher`] if it has one. A node, and a client of any other store,
//! does the work here, on threads that give way to all others.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use epochring_blob::block::{BlockName, WordFilter};
use epochring_blob::query::{Query, TaggedRows};
use epochring_blob::search::Cut;
use epochring_blob::{Chunk, ChunkKey, FormatError, Table, bucket};
use epochring_runtime::clock::Instant;
use epochring_runtime::cores;
use epochring_runtime::pool::{Pool, PoolError};
use futures_util::{StreamExt, TryStreamExt, stream};

use super::cache::Part as Cached;
use super::catalog::{READS_MAX, decoded};
use super::scan::PAGE_BLOCKS;
use super::{
    ATTEMPTS_MAX, Blocks, Group, Loose, Selected, Stored, by_group, keeps_moving, matches_in,
    ranges_of,
};
use crate::search::{Matches, Part, Probe, SearchParts, Searcher, Wanted};
use crate::{Lookup, StoreError};

/// One call keeps each core busy. With more threads than that, a costly query leaves others a turn.
static POOL: LazyLock<Pool> = LazyLock::new(|| Pool::new(4 * parts_at_once()));

/// Together they stay below the time that a client gives a node.
const PART_TIME_MAX: Duration = Duration::from_secs(6);
const ANSWER_TIME: Duration = Duration::from_secs(2);

/// An answer ends with the part that takes it past this.
const ANSWER_BYTES: usize = 8 << 20;

fn parts_at_once() -> usize {
    cores().clamp(2, 8)
}

/// A loose chunk, or some chunks of a row group.
#[derive(Debug, Clone)]
pub enum SearchPart {
    Loose(Loose),
    Group(Selected),
}

impl SearchPart {
    fn to_wire(&self) -> Part {
        match self {
            Self::Loose(loose) => Part::Loose(loose.key.clone()),
            Self::Group(Selected { group, places }) => Part::Group(
                group.block.name,
                group.index,
                places.as_ref().map(|it| ranges_of(it.iter().copied())),
            ),
        }
    }

    /// The chunk at a place that [`Matches`] names.
    pub fn chunk(&self, place: u32) -> Result<Stored, FormatError> {
        match self {
            Self::Loose(loose) => Ok(Stored::Loose(loose.clone())),
            Self::Group(selected) => {
                let chunk = selected.group.chunks([place])?.next().map(Stored::InBlock);
                chunk.ok_or_else(|| FormatError::invalid("a hit is in none of its chunks"))
            }
        }
    }
}

/// The client's side.
impl Blocks {
    fn searcher(self: &Arc<Self>) -> &dyn Searcher {
        self.store.searcher().unwrap_or(self)
    }

    /// For each block the row groups whose word filters a query passes, or `None` for all.
    pub async fn candidates(
        self: &Arc<Self>,
        query: &Query,
        names: &[BlockName],
    ) -> Result<Vec<Option<Vec<u32>>>, StoreError> {
        let mut all = if query.uses_word_filters() { Vec::new() } else { vec![None; names.len()] };
        while all.len() < names.len() {
            let probe = Probe { query: query.clone(), blocks: names[all.len()..].to_vec() };
            all.extend(self.searcher().probe(probe).await?);
        }
        Ok(all)
    }

    /// What matches in some parts, in any order. The chunks of a row group that has been merged, or
    /// is damaged, come as parts of the other blocks that have them.
    pub async fn find_matches(
        self: &Arc<Self>,
        (query, wanted): (&Query, &Wanted),
        mut left: Vec<SearchPart>,
    ) -> Result<Vec<(SearchPart, Lookup<Matches>)>, StoreError> {
        let (mut all, mut failed) = (Vec::new(), BTreeSet::new());
        for _ in 0..ATTEMPTS_MAX {
            let mut found = Vec::new();
            while found.len() < left.len() {
                let parts = left[found.len()..]
                    .iter()
                    .take(SearchParts::PARTS_MAX)
                    .map(SearchPart::to_wire);
                let asked = SearchParts {
                    query: query.clone(),
                    wanted: wanted.clone(),
                    parts: parts.collect(),
                };
                found.extend(self.searcher().search(asked).await?);
            }
            for (part, found) in std::mem::take(&mut left).into_iter().zip(found) {
                match (&part, &found) {
                    (SearchPart::Group(selected), Lookup::Missing | Lookup::Damaged) => {
                        failed.insert(selected.group.block.name);
                        let (moved, rest) = self.follow_chunks(selected, &failed).await?;
                        left.extend(moved.into_iter().map(SearchPart::Group));
                        all.extend(rest.map(|rest| (SearchPart::Group(rest), found)));
                    }
                    _ => all.push((part, found)),
                }
            }
            if left.is_empty() {
                return Ok(all);
            }
        }
        Err(keeps_moving())
    }

    /// Where other blocks have some chunks, and those that none has.
    async fn follow_chunks(
        &self,
        selected: &Selected,
        failed: &BTreeSet<BlockName>,
    ) -> Result<(Vec<Selected>, Option<Selected>), StoreError> {
        let Ok(chunks) = selected.chunks() else { return Ok((Vec::new(), Some(selected.clone()))) };
        let ids = Vec::from_iter(chunks.iter().map(|chunk| chunk.id()));
        let (mut moved, mut lost) = (Vec::new(), Vec::new());
        for (chunk, found) in
            chunks.iter().zip(self.locate_where(&ids, |name| !failed.contains(name)).await?)
        {
            match found {
                Lookup::Found(found) => moved.push(found),
                _ => lost.push(chunk.place),
            }
        }
        let select = |indexes: Vec<usize>| {
            let mut places = Vec::from_iter(indexes.iter().map(|&at| moved[at].place));
            places.sort_unstable();
            Selected { group: moved[indexes[0]].group.clone(), places: Some(places) }
        };
        let rest = (!lost.is_empty())
            .then(|| Selected { group: selected.group.clone(), places: Some(lost) });
        Ok((by_group(moved.iter().enumerate()).into_iter().map(select).collect(), rest))
    }
}

#[async_trait]
impl Searcher for Arc<Blocks> {
    async fn probe(
        &self,
        Probe { query, blocks }: Probe,
    ) -> Result<Vec<Option<Vec<u32>>>, StoreError> {
        let (mut all, until) = (Vec::with_capacity(blocks.len()), Instant::now() + ANSWER_TIME);
        for names in blocks.chunks(PAGE_BLOCKS) {
            // A block whose filters cannot be read is searched, which finds out what is wrong.
            all.extend(self.word_filters_of(names).await?.into_iter().map(|filters| {
                let filters = filters.filter(|it| !it.is_empty())?;
                Some(
                    (0..)
                        .zip(&*filters)
                        .filter(|(_, it)| query.passes(it))
                        .map(|it| it.0)
                        .collect(),
                )
            }));
            if Instant::now() > until {
                break;
            }
        }
        Ok(all)
    }

    async fn search(&self, asked: SearchParts) -> Result<Vec<Lookup<Matches>>, StoreError> {
        let SearchParts { query, wanted, parts } = asked;
        let (task, until) = ((query, wanted), Instant::now() + ANSWER_TIME);
        let searches = parts
            .into_iter()
            .take(SearchParts::PARTS_MAX)
            .map(|part| self.search_part(task.clone(), part));
        // Half of them are on their way from the store while the others are worked on.
        let mut searches = stream::iter(Vec::from_iter(searches)).buffered(2 * parts_at_once());
        let (mut all, mut bytes) = (Vec::new(), 0);
        while let Some(found) = searches.try_next().await? {
            if let Lookup::Found(Matches { events, values, .. }) = &found {
                bytes += events.len() + values.iter().map(|(json, _)| json.len()).sum::<usize>();
            }
            all.push(found);
            if bytes > ANSWER_BYTES || Instant::now() > until {
                break;
            }
        }
        Ok(all)
    }
}

/// The side that does the work.
impl Blocks {
    async fn word_filters_of(
        &self,
        names: &[BlockName],
    ) -> Result<Vec<Option<Arc<Vec<WordFilter>>>>, StoreError> {
        let mut all = Vec::from_iter(
            names.iter().map(|&it| self.word_filters.peek(&(it, Cached::WordFilters))),
        );
        let absent = Vec::from_iter((0..names.len()).filter(|&at| all[at].is_none()));
        self.fetch_heads(&Vec::from_iter(absent.iter().map(|&at| names[at]))).await?;
        let loads = Vec::from_iter(absent.iter().map(|&at| self.word_filters(names[at])));
        let loaded: Vec<_> = stream::iter(loads).buffered(READS_MAX).try_collect().await?;
        for (at, filters) in absent.into_iter().zip(loaded) {
            if let Lookup::Found(filters) = filters {
                all[at] = Some(filters);
            }
        }
        Ok(all)
    }

    async fn word_filters(
        &self,
        name: BlockName,
    ) -> Result<Lookup<Arc<Vec<WordFilter>>>, StoreError> {
        let load = async {
            let Lookup::Found(block) = self.block(name).await? else { return Ok(Lookup::Missing) };
            let bytes = block.head.word_filter_bytes;
            if bytes == 0 {
                return Ok(Lookup::Found((Vec::new(), 0)));
            }
            let wanted = [(
                name.to_string(),
                Vec::from_iter(Some(name.bytes.saturating_sub(bytes)..name.bytes)),
            )];
            let found = self
                .store
                .get_ranges(bucket::BLOCKS, &wanted)
                .await?
                .pop()
                .unwrap_or(Lookup::Missing);
            let decode =
                move |section: Bytes| Ok((WordFilter::decode_all(&section)?, bytes as usize));
            decoded(found.map(|mut ranges| ranges.pop().unwrap_or_default()), decode).await
        };
        self.word_filters.get((name, Cached::WordFilters), load).await
    }

    async fn search_part(
        self: &Arc<Self>,
        task: (Query, Wanted),
        part: Part,
    ) -> Result<Lookup<Matches>, StoreError> {
        let (name, index, places) = match part {
            Part::Loose(key) => return self.search_chunk(task, key).await,
            Part::Group(name, index, places) => (name, index, places),
        };
        let block = match self.block(name).await? {
            Lookup::Found(block) if (index as usize) < block.head.groups.len() => block,
            Lookup::Missing => return Ok(Lookup::Missing),
            _ => return Ok(Lookup::Damaged),
        };
        let (query, wanted) = &task;
        let also = if let Wanted::Values(field) = wanted { Some(&**field) } else { None };
        let cut = match (block.head.cut_for(index as usize, query, also), wanted) {
            (Err(_), _) => return Ok(Lookup::Damaged),
            (Ok(None), _) => return Ok(Lookup::Found(Matches::default())),
            (_, Wanted::Newest(_) | Wanted::Oldest(_)) => Cut::everything(),
            (_, Wanted::Counts(_)) if query.matches_everything() => Cut::default(),
            (Ok(Some(cut)), _) => cut,
        };
        let group = Group { block, index };
        let excerpt = match self.excerpt(&group, &cut).await? {
            Lookup::Found(excerpt) => excerpt.filter(|_| !cut.paths.is_empty()),
            other => return Ok(other.map(|_| Matches::default())),
        };
        in_pool(move |stop| {
            let chunks = in_reading_order(&group, places)?;
            let table =
                excerpt.as_deref().map(|excerpt| Table::open(&Chunk::parse_excerpt(excerpt)?));
            matches_in((&task.0, &task.1), table.transpose()?, &chunks, stop)
        })
        .await
    }

    async fn search_chunk(
        self: &Arc<Self>,
        task: (Query, Wanted),
        key: ChunkKey,
    ) -> Result<Lookup<Matches>, StoreError> {
        let stored = match self.get_many(bucket::EVENTS, &[key.to_string()]).await?.pop() {
            Some(Lookup::Found(value)) => value.data,
            other => return Ok(other.map_or(Lookup::Missing, |it| it.map(|_| Matches::default()))),
        };
        in_pool(move |stop| {
            let (chunk, (query, wanted)) = (Chunk::parse(&stored)?, &task);
            let is_read = !(query.matches_everything() && matches!(wanted, Wanted::Counts(_)));
            let table = is_read.then(|| Table::open(&chunk)).transpose()?;
            let whole = (0, key.tags().epoch, (key.tags(), 0..chunk.header.events as usize));
            matches_in((query, wanted), table, &[whole], stop)
        })
        .await
    }
}

/// Some chunks of a row group, or all, as [`matches_in`] takes them.
fn in_reading_order(
    group: &Group,
    places: Option<Vec<Range<u32>>>,
) -> Result<Vec<(u32, u64, TaggedRows<'_>)>, FormatError> {
    let entries = group.entries()?;
    let places = places.unwrap_or_else(|| Vec::from_iter(Some(0..entries.len() as u32)));
    let mut places = Vec::from_iter(
        places
            .into_iter()
            .flatten()
            .take(entries.len())
            .filter(|&it| (it as usize) < entries.len()),
    );
    // The chunks of one series are stored in that order.
    if group.meta().series.len() > 1 {
        let mut chunks = Vec::from_iter(group.chunks(places)?.map(Stored::InBlock));
        chunks.sort_by(Stored::reading_order);
        places = chunks.iter().filter_map(Stored::in_block).map(|it| it.place).collect();
    }
    let chunk = |place: u32| {
        let entry = &entries[place as usize];
        (place, entry.epoch, (&group.series_of(entry).tags, entry.rows()))
    };
    Ok(places.into_iter().map(chunk).collect())
}

async fn in_pool(
    work: impl FnOnce(&AtomicBool) -> Result<Matches, FormatError> + Send + 'static,
) -> Result<Lookup<Matches>, StoreError> {
    match POOL.run(PART_TIME_MAX, work).await {
        Ok(found) => Ok(found.map_or(Lookup::Damaged, Lookup::Found)),
        Err(error @ PoolError::TooSlow(_)) => {
            Err(StoreError::Refused(format!("{error}; make its regexes simpler")))
        }
        Err(error) => Err(StoreError::Unavailable(error.to_string())),
    }
}
