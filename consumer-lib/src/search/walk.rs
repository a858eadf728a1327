//! Goes through the range of a search, a *round* of a few chunks and row groups at a time.
//!
//! Row groups overlap in time. So a round's hits wait until no part that is left can have one that
//! comes before them.

use std::cmp::Ordering;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use bytes::Bytes;
use epochring_blob::msgpack::Reader;
use epochring_blob::{FormatError, Table, bucket, json_form};
use epochring_protocol::time;
use epochring_runtime::clock::{Instant, timeout};
use epochring_runtime::task::block_in_place;
use epochring_store::Lookup;
use epochring_store::blocks::{
    NewestFirst, Page, Scan, SearchPart, Selected, Stored, matches_in, windows,
};
use epochring_store::search::{Matches, Wanted};
use futures_util::stream;

use super::{Hit, HitId, Search};
use crate::fetch::{self, Listing, NEVER_SENT, WINDOW, blocking, or_gaps};
use crate::{Batch, Error, Gap, Query, results};

/// A round's size is counted in loose chunks, of which a row group holds about this many.
const GROUP_SIZE: usize = 8;
const ROUND_SIZE_MIN: usize = 2 * GROUP_SIZE;
const ROUND_SIZE_MAX: usize = 16 * GROUP_SIZE;

/// Rounds grow until one passes either of these.
const ROUND_TIME: Duration = Duration::from_millis(500);
const ROUND_BYTES: usize = 8 << 20;

/// So little is turned into JSON in less time than another thread takes to wake.
const BRIEF_BYTES_MAX: usize = 32 << 10;

/// Results are listed chunk by chunk, so their pages are small.
const RESULT_PAGE_BLOCKS: usize = 4;

/// What one round has found.
#[derive(Default)]
pub(super) struct Round {
    /// In order, after those of the round before.
    pub hits: Vec<Hit>,
    /// Unless hits were wanted.
    pub tallies: Vec<Matches>,
    pub gaps: Vec<Gap>,
}

enum Pages {
    NewestFirst(NewestFirst),
    OldestFirst(Scan),
}

pub(super) struct Walk {
    search: Search,
    pages: Pages,
    /// What is left of the current page, in order: its parts, or for a substream its chunks.
    parts: VecDeque<SearchPart>,
    windows: VecDeque<Vec<Result<Stored, Error>>>,
    page_start: u64,
    /// The hits of each chunk that have to wait.
    waiting: Vec<(Stored, Vec<Hit>)>,
    round_size: usize,
    has_begun: bool,
    has_expired: bool,
    has_ended: bool,
    time_left: Duration,
    /// Newest first, all hits from this second on have been given.
    pub searched_from: u64,
}

impl Walk {
    pub fn new(search: Search) -> Self {
        let Search { selection, query, epochs, .. } = &search;
        let (blocks, filter, is_of_results) =
            (&selection.client.blocks, selection.filter.clone(), selection.substream.is_some());
        let pages = if search.is_oldest_first {
            let mut scan = blocks.scan(epochs.clone(), move |tags| filter.matches(tags));
            scan.keeps_expired = is_of_results;
            Pages::OldestFirst(scan)
        } else {
            // The words of events say nothing of what a substream made of them.
            let query = if is_of_results { Query::default() } else { query.clone() };
            Pages::NewestFirst(
                blocks.newest_first(epochs.clone(), filter, query).keeping_expired(is_of_results),
            )
        };
        let (parts, windows, waiting, has_begun, has_expired, has_ended) = Default::default();
        let (page_start, searched_from, time_left) = (epochs.end, epochs.end, search.timeout);
        let round_size = ROUND_SIZE_MIN;
        Self {
            search,
            pages,
            parts,
            windows,
            page_start,
            waiting,
            round_size,
            has_begun,
            has_expired,
            has_ended,
            time_left,
            searched_from,
        }
    }

    /// `None` at the end of the range, and after an error.
    pub async fn next(&mut self, wanted: &Wanted) -> Result<Option<Round>, Error> {
        // A round that fails or is dropped has lost parts, so no other may follow it.
        if std::mem::replace(&mut self.has_ended, true) {
            return Ok(None);
        }
        let (began, mut round) = (Instant::now(), Round::default());
        let Ok(has_more) = timeout(self.time_left, self.fill(wanted, &mut round)).await else {
            let limit = self.search.timeout;
            return Err(Error::Limit(format!(
                "the search was stopped at its limit of {limit:?}; give it a shorter range or a type"
            )));
        };
        (self.has_ended, self.time_left) =
            (!has_more?, self.time_left.saturating_sub(began.elapsed()));
        Ok(Some(round))
    }

    /// Says whether more may follow.
    async fn fill(&mut self, wanted: &Wanted, round: &mut Round) -> Result<bool, Error> {
        if !std::mem::replace(&mut self.has_begun, true) {
            results::check_exists(&self.search.selection).await?;
        }
        if self.parts.is_empty() && self.windows.is_empty() {
            let is_of_results = self.search.selection.substream.is_some();
            let page = match &mut self.pages {
                Pages::NewestFirst(pages) => {
                    pages.next(if is_of_results { RESULT_PAGE_BLOCKS } else { usize::MAX }).await
                }
                Pages::OldestFirst(pages) => pages.next().await,
            };
            let Some(page) = page.map_err(Error::from_store)? else {
                round.gaps.extend(self.expired_part().await?);
                self.searched_from = self.search.epochs.start;
                return Ok(false);
            };
            (self.page_start, self.has_expired) =
                (page.epochs.start, self.has_expired || page.has_expired);
            match is_of_results {
                true => self.add_windows(page).await?,
                false => self.add_parts(page, wanted, round).await?,
            }
        }
        if let Some(window) = self.windows.pop_front() {
            self.search_results(window, wanted, round).await?;
        } else {
            let mut size = 0;
            let fits = |part: &&SearchPart| {
                (
                    size < self.round_size,
                    size += if let SearchPart::Group(_) = part { GROUP_SIZE } else { 1 },
                )
                    .0
            };
            let count = self.parts.iter().take_while(fits).count();
            let parts = Vec::from_iter(self.parts.drain(..count));
            self.search_parts(parts, wanted, round).await?;
        }
        self.release(round);
        Ok(true)
    }

    /// The order in which the search gives things.
    fn directed(&self, by_age: Ordering) -> Ordering {
        if self.search.is_oldest_first { by_age } else { by_age.reverse() }
    }

    /// How a chunk lies to that of the hit which the search starts from.
    fn against_start(&self, chunk: &Stored) -> Ordering {
        let start = self.search.start.as_ref().filter(|it| it.epoch() == chunk.tags().1);
        start.map_or(Ordering::Greater, |it| self.directed(chunk.reading_order(&it.chunk())))
    }

    /// The first second, in the order of the search, that a part may have a hit in.
    fn first_second(&self, part: &SearchPart) -> u64 {
        match part {
            SearchPart::Loose(loose) => loose.key.tags().epoch,
            SearchPart::Group(it) if self.search.is_oldest_first => it.group.meta().epochs.0,
            SearchPart::Group(it) => it.group.meta().epochs.1,
        }
    }

    async fn add_parts(
        &mut self,
        page: Page,
        wanted: &Wanted,
        round: &mut Round,
    ) -> Result<(), Error> {
        let Page { mut loose, groups, damage, .. } = page;
        round.gaps.extend(damage.into_iter().filter_map(|(_, error)| Gap::of_damage(error)));
        let losses = loose.extract_if(.., |it| it.key.stands_for_a_loss());
        round.gaps.extend(losses.map(|it| Gap::new(bucket::EVENTS, it.key.as_str(), NEVER_SENT)));
        if !self.search.is_oldest_first {
            loose.reverse();
        }
        let (mut parts, mut at_start) = (Vec::new(), Vec::new());
        for part in groups
            .into_iter()
            .map(SearchPart::Group)
            .chain(loose.into_iter().map(SearchPart::Loose))
        {
            let [equal, beyond] = self.split_at_start(part);
            at_start.extend(equal);
            parts.extend(beyond);
        }
        // The sort is stable, so within a second the row groups come first.
        parts.sort_by(|a, b| self.directed(self.first_second(a).cmp(&self.first_second(b))));
        // Where word filters have left this little, the hits are few, and one round does for all.
        if self.search.query.uses_word_filters() && parts.len() * GROUP_SIZE <= ROUND_SIZE_MAX {
            self.round_size = ROUND_SIZE_MAX;
        }
        self.parts = parts.into();
        // Hits that were given before must not use up the limit.
        let unlimited = match wanted {
            Wanted::Newest(_) => Wanted::Newest(u64::MAX),
            Wanted::Oldest(_) => Wanted::Oldest(u64::MAX),
            other => other.clone(),
        };
        self.search_parts(at_start, &unlimited, round).await
    }

    /// Of a part: the chunk that the search starts in, and the chunks beyond that.
    fn split_at_start(&self, part: SearchPart) -> [Option<SearchPart>; 2] {
        let (sides, start) = ([Ordering::Equal, Ordering::Greater], self.search.start.as_ref());
        match &part {
            SearchPart::Loose(loose) if start.is_some() => {
                let side = self.against_start(&Stored::Loose(loose.clone()));
                sides.map(|it| (it == side).then(|| part.clone()))
            }
            SearchPart::Group(selected)
                if start.is_some_and(|it| selected.group.meta().epochs.contains(it.epoch()))
                    && let Ok(chunks) = selected.chunks() =>
            {
                sides.map(|side| {
                    let its = chunks
                        .iter()
                        .filter(|&it| self.against_start(&Stored::InBlock(it.clone())) == side);
                    let places =
                        Some(Vec::from_iter(its.map(|it| it.place))).filter(|it| !it.is_empty());
                    places.is_some().then(|| {
                        SearchPart::Group(Selected { group: selected.group.clone(), places })
                    })
                })
            }
            _ => [None, Some(part)],
        }
    }

    async fn search_parts(
        &mut self,
        parts: Vec<SearchPart>,
        wanted: &Wanted,
        round: &mut Round,
    ) -> Result<(), Error> {
        if parts.is_empty() {
            return Ok(());
        }
        let (blocks, began) = (self.search.selection.client.blocks.clone(), Instant::now());
        let (mut found, mut bytes) = (Vec::new(), 0);
        for (part, lookup) in blocks
            .find_matches((&self.search.query, wanted), parts)
            .await
            .map_err(Error::from_store)?
        {
            match (lookup, &part) {
                (Lookup::Found(matches), _) => {
                    bytes +=
                        matches.events.len() + matches.values.len() * size_of::<(Bytes, u64)>();
                    found.push((part, matches));
                }
                (lookup, SearchPart::Loose(loose)) => {
                    let gaps =
                        or_gaps(&blocks, [&Stored::Loose(loose.clone())].into_iter(), vec![lookup])
                            .await?;
                    round.gaps.extend(gaps.into_iter().filter_map(Result::err));
                }
                (lookup, SearchPart::Group(selected)) => {
                    round.gaps.push(self.gap_of(selected, &lookup).await?)
                }
            }
        }
        self.round_size = match bytes > ROUND_BYTES || began.elapsed() > ROUND_TIME {
            true => ROUND_SIZE_MIN.max(self.round_size / 2),
            false => ROUND_SIZE_MAX.min(self.round_size * 2),
        };
        if !matches!(wanted, Wanted::Newest(_) | Wanted::Oldest(_)) {
            round.tallies.extend(found.into_iter().map(|(_, matches)| matches));
            return Ok(());
        }
        let render = move || {
            found
                .iter()
                .map(|(part, matches)| hits_of(part, matches))
                .collect::<Result<Vec<_>, _>>()
        };
        let hits = if bytes < BRIEF_BYTES_MAX { render() } else { blocking(render).await? };
        let unfit = |error| Error::Other(format!("the answer to a search cannot be read: {error}"));
        self.waiting.extend(hits.map_err(unfit)?.into_iter().flatten());
        Ok(())
    }

    async fn gap_of(
        &self,
        Selected { group, .. }: &Selected,
        lookup: &Lookup<Matches>,
    ) -> Result<Gap, Error> {
        let (blocks, meta) = (&self.search.selection.client.blocks, group.meta());
        let seconds = format!("{}..{}", meta.epochs.0, meta.epochs.1 + 1);
        let watermark = blocks.current_watermark().await.map_err(Error::from_store)?;
        Ok(match lookup {
            Lookup::Damaged => {
                Gap::damaged(bucket::EVENTS, &seconds, "no copy passes its checksum")
            }
            _ if watermark.has_expired(Duration::from_secs(meta.written.1)) => {
                Gap::expired(bucket::EVENTS, &seconds, "it has expired")
            }
            _ => Gap::new(bucket::EVENTS, &seconds, fetch::NOT_STORED),
        })
    }

    async fn add_windows(&mut self, page: Page) -> Result<(), Error> {
        let listed = blocking(|| page.in_order()).await?.into_iter();
        let wanted =
            listed.filter(|it| it.as_ref().map_or(true, |it| self.against_start(it).is_ge()));
        self.windows =
            windows(wanted.map(|it| it.map_err(Error::from_store)).collect(), WINDOW).collect();
        if !self.search.is_oldest_first {
            self.windows.make_contiguous().reverse();
        }
        Ok(())
    }

    /// Results are small and may have to be computed, so they are searched here.
    async fn search_results(
        &mut self,
        chunks: Vec<Result<Stored, Error>>,
        wanted: &Wanted,
        round: &mut Round,
    ) -> Result<(), Error> {
        let selection = self.search.selection.clone().matching(self.search.query.clone());
        let (bucket, mut batches) = (selection.bucket(), Vec::new());
        let listing = stream::iter([Ok(Listing { chunks, listed_at: None })]);
        for batch in fetch::batches(selection, listing).read_all().await? {
            match batch {
                Ok(batch) => batches.push(batch),
                Err(gap) => round.gaps.push(gap),
            }
        }
        block_in_place(|| {
            for batch in batches {
                if let Wanted::Newest(_) | Wanted::Oldest(_) = wanted {
                    let mut hits = batch.into_hits();
                    if !self.search.is_oldest_first {
                        hits.reverse();
                    }
                    self.waiting
                        .extend(hits.first().map(|it| it.id().chunk()).map(|chunk| (chunk, hits)));
                } else {
                    match tally_of(&batch, wanted) {
                        Ok(tally) => round.tallies.push(tally),
                        Err(error) => round.gaps.push(Gap::damaged(&bucket, batch.key(), error)),
                    }
                }
            }
        });
        Ok(())
    }

    /// Gives the hits that nothing can come before any more.
    fn release(&mut self, round: &mut Round) {
        let mut waiting = std::mem::take(&mut self.waiting);
        waiting.sort_by(|a, b| self.directed(a.0.reading_order(&b.0)));
        let next = self.parts.front();
        let is_sure = |(chunk, _): &(Stored, _)| match next {
            None => true,
            Some(SearchPart::Loose(next)) => {
                self.directed(chunk.reading_order(&Stored::Loose(next.clone()))).is_lt()
            }
            Some(next) => self.directed(chunk.tags().1.cmp(&self.first_second(next))).is_lt(),
        };
        let rest = waiting.split_off(waiting.partition_point(is_sure));
        for (chunk, mut hits) in waiting {
            if let Some(start) =
                self.search.start.as_ref().filter(|_| self.against_start(&chunk).is_eq())
            {
                hits.retain(|hit| self.directed(hit.id().row.cmp(&start.row)).is_gt());
            }
            round.hits.append(&mut hits);
        }
        let of_results =
            self.windows.front().and_then(|it| Some(it.iter().flatten().next_back()?.tags().1));
        let left = next.map(|it| self.first_second(it)).or(of_results);
        let reached = left.map_or(self.page_start, |second| second + 1);
        (self.waiting, self.searched_from) = (rest, self.searched_from.min(reached));
    }

    /// A gap for the part of the range that has expired. A range with no start asks for whatever is
    /// stored, which only the size cap cuts short.
    async fn expired_part(&self) -> Result<Option<Gap>, Error> {
        let (epochs, blocks) = (&self.search.epochs, &self.search.selection.client.blocks);
        let watermark = blocks.watermark().await.map_err(Error::from_store)?;
        if epochs.is_empty() || epochs.start == 0 && !watermark.is_capped {
            return Ok(None);
        } else if watermark.listings > epochs.start {
            return Ok(Some(Gap::beyond(
                &watermark,
                bucket::EPOCHS,
                epochs.start,
                watermark.listings.min(epochs.end),
            )));
        }
        let (until, what) =
            (watermark.chunks.clamp(epochs.start + 1, epochs.end), "what was stored before");
        let reason = format_args!("{what} {} has expired", time::show(watermark.chunks));
        Ok(self
            .has_expired
            .then(|| Gap::expired(bucket::EVENTS, &format!("{}..{until}", epochs.start), reason)))
    }
}

/// The hits of each chunk of a part.
fn hits_of(part: &SearchPart, matches: &Matches) -> Result<Vec<(Stored, Vec<Hit>)>, FormatError> {
    let (mut events, mut all) = (Reader::new(&matches.events), Vec::new());
    let (mut json, mut bounds) = (Vec::with_capacity(matches.events.len() / 2 * 3), vec![0]);
    for _ in &matches.rows {
        json_form::write_value(&mut events, &mut json)?;
        bounds.push(json.len());
    }
    let (json, mut bounds) = (Bytes::from(json), bounds.windows(2));
    for rows in matches.rows.chunk_by(|a, b| a.0 == b.0) {
        let chunk = part.chunk(rows[0].0)?;
        let key = Arc::new(chunk.key());
        let hit = |(&(_, row), bounds): (_, &[usize])| {
            Hit::new(HitId { key: key.clone(), row }, json.slice(bounds[0]..bounds[1]))
        };
        all.push((chunk, rows.iter().zip(&mut bounds).map(hit).collect()));
    }
    Ok(all)
}

/// Of a batch that holds only hits.
fn tally_of(batch: &Batch, wanted: &Wanted) -> Result<Matches, FormatError> {
    let (is_read, tags) = (matches!(wanted, Wanted::Values(_)), batch.chunk_key().tags());
    let table = is_read.then(|| Table::of_lines(batch.json_lines())).transpose()?;
    matches_in(
        (&Query::default(), wanted),
        table,
        &[(0, tags.epoch, (tags, 0..batch.len()))],
        &AtomicBool::new(false),
    )
}
