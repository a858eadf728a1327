//! Lists the chunks of a range from the newest on, a page at a time, for a search.
//!
//! A store lists only upward. So this lists a *window* at the end of the range, which is all of it
//! unless that has too many keys, and cuts pages from the window's end. A block that its word filters
//! rule out costs no more than its name.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use epochring_blob::block::{BlockKind, BlockName, Span};
use epochring_blob::query::Query;
use epochring_blob::{EPOCH_END, TagFilter, bucket, manifest};
use epochring_protocol::wire::KEYS_MAX;
use epochring_runtime::clock::{self, Instant};
use futures_util::future::try_join3;

use super::scan::{LONG_EPOCHS_START, PAGE_BLOCKS, digits, manifest_keys};
use super::{ATTEMPTS_MAX, Blocks, Group, Page, RETIREMENT_DELAY, Scan, keeps_moving};
use crate::search::Manifests;
use crate::{KeyRange, Lookup, StoreError};

/// The first page is small, since it often fills the screen.
const FIRST_PAGE_BLOCKS: usize = 16;

type Manifest = (u64, String, Lookup);

pub struct NewestFirst {
    blocks: Arc<Blocks>,
    scan: Scan,
    query: Query,
    /// What has yet to be listed.
    epochs: Range<u64>,
    /// How many seconds the next window reaches back.
    stride: u64,
    window: Option<Window>,
    /// The most blocks that end within the next page.
    page_blocks: usize,
}

/// All that is stored from a second on.
struct Window {
    start: u64,
    /// In order of time.
    manifests: Vec<Manifest>,
    /// With the row groups that may have a hit, unless any may.
    blocks: BTreeMap<BlockName, Option<Vec<u32>>>,
}

impl Window {
    fn candidates(&self) -> impl Iterator<Item = &BlockName> {
        let may_have_hits =
            |groups: &Option<Vec<u32>>| groups.as_ref().is_none_or(|it| !it.is_empty());
        self.blocks.iter().filter(move |(_, groups)| may_have_hits(groups)).map(|(name, _)| name)
    }

    fn is_candidate(&self, group: &Group) -> bool {
        self.blocks[&group.block.name].as_ref().is_none_or(|groups| groups.contains(&group.index))
    }

    /// Where the page starts that ends at a second.
    fn page_start(&self, end: u64, blocks_max: usize) -> u64 {
        let mut ends =
            Vec::from_iter(self.candidates().map(|it| it.seconds.1).filter(|&it| it < end));
        ends.sort_unstable();
        let beyond = ends.len().checked_sub(blocks_max + 1).map(|at| ends[at] + 1);
        beyond.map_or(self.start, |start| start.clamp(self.start, end - 1))
    }

    /// The candidates of a range, and the blocks that may have a later form of one of their chunks.
    /// The greatest name comes first.
    fn names_in(&self, epochs: &Range<u64>) -> Vec<BlockName> {
        let candidates = Vec::from_iter(self.candidates().filter(|it| it.seconds.touches(epochs)));
        let matters = |name: &&BlockName| {
            name.seconds.touches(epochs)
                && candidates.iter().any(|it| it.seconds.overlaps(name.seconds) && it <= name)
        };
        self.blocks.keys().rev().filter(matters).copied().collect()
    }
}

impl Blocks {
    /// Its pages leave out row groups in which nothing can match the query.
    pub fn newest_first(
        self: &Arc<Self>,
        epochs: Range<u64>,
        filter: TagFilter,
        query: Query,
    ) -> NewestFirst {
        let epochs = epochs.start..epochs.end.min(EPOCH_END);
        let scan = self.scan(epochs.clone(), move |tags| filter.matches(tags));
        let (blocks, page_blocks) = (self.clone(), FIRST_PAGE_BLOCKS);
        NewestFirst { blocks, scan, query, epochs, stride: EPOCH_END, window: None, page_blocks }
    }
}

impl NewestFirst {
    /// As [`Scan::keeps_expired`].
    #[must_use]
    pub fn keeping_expired(mut self, keeps_expired: bool) -> Self {
        self.scan.keeps_expired = keeps_expired;
        self
    }

    /// A page may be empty. It ends where the page before started.
    pub async fn next(&mut self, blocks_max: usize) -> Result<Option<Page>, StoreError> {
        let (end, mut gone) = (self.epochs.end, BTreeSet::new());
        if self.epochs.is_empty() {
            return Ok(None);
        }
        for _ in 0..ATTEMPTS_MAX {
            let mut window = match self.window.take() {
                Some(window) => window,
                None => self.list_window().await?,
            };
            let start = window.page_start(end, self.page_blocks.min(blocks_max));
            let mut page = Page { epochs: start..end, ..Page::default() };
            let names = window.names_in(&page.epochs);
            let Some(mut groups) = self.scan.groups_of(names, &mut page, &mut gone).await? else {
                continue;
            };

            let candidates =
                Vec::from_iter(groups.iter().filter(|it| window.is_candidate(it)).cloned());
            let is_rival = |other: &Group, group: &Group| {
                other.block.name > group.block.name
                    && other.meta().epochs.overlaps(group.meta().epochs)
            };
            groups.retain(|it| {
                window.is_candidate(it) || candidates.iter().any(|group| is_rival(it, group))
            });
            let manifests =
                window.manifests.split_off(window.manifests.partition_point(|it| it.0 < start));
            self.scan.fill(&mut page, manifests, groups).await?;
            page.groups.retain(|selected| window.is_candidate(&selected.group));

            (self.epochs.end, self.page_blocks) = (start, (2 * self.page_blocks).min(PAGE_BLOCKS));
            self.window = Some(window).filter(|window| window.start < start);
            return Ok(Some(page));
        }
        Err(keeps_moving())
    }

    async fn list_window(&mut self) -> Result<Window, StoreError> {
        let Range { start: first, end } = self.epochs;
        // An open range ends far in the future, where there is nothing.
        let top = end.min(clock::second().max(first + 1));
        let (start, manifests, names) = loop {
            let mut start = top.saturating_sub(self.stride).max(first);
            if self.stride < EPOCH_END && end > LONG_EPOCHS_START {
                start = start.max(LONG_EPOCHS_START);
            }
            let is_least = start + 1 >= top;
            match self.list(start..end, is_least).await? {
                Some((manifests, names)) => break (start, manifests, names),
                None => self.stride = (top - start).div_ceil(4),
            }
        };
        if manifests.len().max(names.len()) < KEYS_MAX / 2 {
            self.stride = (2 * self.stride).min(EPOCH_END);
        }
        let groups = self.blocks.candidates(&self.query, &names).await?;
        Ok(Window { start, manifests, blocks: names.into_iter().zip(groups).collect() })
    }

    /// The manifests and blocks of a range. Unless it `must` list all, it gives up after a page.
    async fn list(
        &self,
        epochs: Range<u64>,
        must: bool,
    ) -> Result<Option<(Vec<Manifest>, Vec<BlockName>)>, StoreError> {
        let (blocks, kind, asked) = (&self.blocks, BlockKind::Events, Instant::now());
        let names = || blocks.list_classes(kind, kind.classes(), epochs.clone(), !must);
        // The watermark is fetched now so that selecting need not wait for it.
        let (manifests, mut listed, _) =
            try_join3(self.manifests(&epochs, must), names(), blocks.watermark()).await?;
        // A chunk can slip between two listings at once only if they take as long as its move.
        if manifests.is_some() && asked.elapsed() >= RETIREMENT_DELAY {
            listed = names().await?;
        }
        let (names, until) = listed;
        Ok(manifests.filter(|_| until >= epochs.end).map(|manifests| (manifests, names)))
    }

    async fn manifests(
        &self,
        epochs: &Range<u64>,
        must: bool,
    ) -> Result<Option<Vec<Manifest>>, StoreError> {
        let found = if epochs.end <= LONG_EPOCHS_START {
            self.short_manifests(epochs).await?
        } else if must {
            return self
                .blocks
                .manifests_in(vec![Span(epochs.start, epochs.end - 1)], epochs)
                .await
                .map(Some);
        } else {
            let is_in_order = digits(epochs.start) == digits(epochs.end - 1);
            let range = if is_in_order { manifest_keys(epochs) } else { KeyRange::default() };
            let page = self.blocks.store.manifests(Manifests { range, records: KEYS_MAX }).await?;
            if page.last.is_some() {
                return Ok(None);
            }
            page.manifests
        };
        let dated = found
            .into_iter()
            .filter_map(|(key, it)| Some((manifest::parse_key(&key).ok()?.0, key, it)));
        let mut all = Vec::from_iter(dated.filter(|(epoch, ..)| epochs.contains(epoch)));
        all.sort_by_key(|(epoch, ..)| *epoch);
        Ok(Some(all))
    }

    /// The keys of epochs before September 2001 lie among all others.
    async fn short_manifests(
        &self,
        epochs: &Range<u64>,
    ) -> Result<Vec<(String, Lookup)>, StoreError> {
        let (store, mut range, mut all) = (&self.blocks.store, KeyRange::default(), Vec::new());
        loop {
            let mut keys = store.list_page(bucket::EPOCHS, &range).await?;
            let has_more = range.advance(&keys);
            keys.retain(|key| {
                manifest::parse_key(key).is_ok_and(|(epoch, _)| epochs.contains(&epoch))
            });
            let found = store.get_many(bucket::EPOCHS, &keys).await?;
            all.extend(keys.into_iter().zip(found));
            if !has_more {
                return Ok(all);
            }
        }
    }
}
