//! Lists the chunks of a range of epochs, a page at a time, from the manifests and the blocks.
//!
//! Manifests sort as text, which is time order only among epochs with as many digits. So a range
//! takes one *pass* for each number of digits that its manifests have; from September 2001 on there
//! is one.

use std::cmp::Ordering;
use std::collections::{BTreeSet, HashSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use epochring_blob::block::{BlockKind, BlockName, ChunkId, Entry, Span};
use epochring_blob::{ChunkKey, EPOCH_END, FormatError, Tags, bucket, manifest};
use epochring_protocol::search::Manifests;
use epochring_protocol::wire::KEYS_MAX;

use super::catalog::Loaded;
use super::{ATTEMPTS_MAX, Blocks, ChunkRef, Group, Loose, Stored, blocking, keeps_moving};
use crate::search::GroupHits;
use crate::{KeyRange, Lookup, StoreError, Watermark};

/// A page ends before the block that would take it past either of these.
const PAGE_WEIGHT: u64 = 96 << 20;
pub(super) const PAGE_BLOCKS: usize = 128;

/// Where many blocks overlap, a page covers so few epochs that it has about this many chunks.
const PAGE_CHUNKS: u64 = 200_000;

/// So few are selected from in less time than another thread takes to wake.
const BRIEF_CHUNKS_MAX: u32 = 4096;

pub(super) const LONG_EPOCHS_START: u64 = EPOCH_END / 10;

/// Some chunks of a row group.
#[derive(Debug, Clone)]
pub struct Selected {
    pub group: Group,
    /// Their places among its entries, or `None` for all, whose entries are then not yet unpacked.
    pub places: Option<Vec<u32>>,
}

impl Selected {
    pub fn chunks(&self) -> Result<Vec<ChunkRef>, FormatError> {
        let mut chunks = Vec::with_capacity(self.count());
        self.add_chunks(&mut chunks, |chunk| chunk)?;
        Ok(chunks)
    }

    fn add_chunks<T>(
        &self,
        all: &mut Vec<T>,
        wrap: impl Fn(ChunkRef) -> T,
    ) -> Result<(), FormatError> {
        match &self.places {
            Some(places) => all.extend(self.group.chunks(places.iter().copied())?.map(wrap)),
            None => all.extend(self.group.chunks(0..self.group.meta().chunks)?.map(wrap)),
        }
        Ok(())
    }

    pub fn count(&self) -> usize {
        self.places.as_ref().map_or(self.group.meta().chunks as usize, Vec::len)
    }
}

/// All chunks of some epochs, each once.
#[derive(Debug, Default)]
pub struct Page {
    pub epochs: Range<u64>,
    /// In reading order. Markers of lost seals are among them, whatever the filter.
    pub loose: Vec<Loose>,
    pub groups: Vec<Selected>,
    /// The manifests and blocks that cannot be read, each with its first epoch.
    pub damage: Vec<(u64, StoreError)>,
    /// Some chunks were left out because their events have expired, though their keys have not.
    pub has_expired: bool,
}

impl Page {
    /// Its chunks by epoch, DC, cell and number, with any damage in its place. It takes CPU time.
    pub fn in_order(self) -> Vec<Result<Stored, StoreError>> {
        let Self { loose, groups, mut damage, .. } = self;
        let count = loose.len() + groups.iter().map(Selected::count).sum::<usize>();
        let mut all = Vec::with_capacity(count);
        all.extend(loose.into_iter().map(|chunk| Ok(Stored::Loose(chunk))));
        for selected in &groups {
            if let Err(error) = selected.add_chunks(&mut all, |chunk| Ok(Stored::InBlock(chunk))) {
                damage.push(damage_of(selected.group.block.name, error));
            }
        }
        if !groups.is_empty() {
            all.sort_by(|a, b| match (a, b) {
                (Ok(a), Ok(b)) => a.reading_order(b),
                _ => Ordering::Equal,
            });
        }
        if damage.is_empty() {
            return all;
        }
        damage.sort_by_key(|(epoch, _)| *epoch);
        let (mut damage, mut merged) = (damage.into_iter().peekable(), Vec::new());
        for stored in all.into_iter().flatten() {
            while let Some((_, error)) = damage.next_if(|(epoch, _)| *epoch <= stored.tags().1) {
                merged.push(Err(error));
            }
            merged.push(Ok(stored));
        }
        merged.extend(damage.map(|(_, error)| Err(error)));
        merged
    }
}

pub(super) fn damage_of(name: BlockName, reason: impl ToString) -> (u64, StoreError) {
    let (bucket, key, reason) = (bucket::CATALOG.into(), name.to_string(), reason.to_string());
    (name.seconds.0, StoreError::Damaged { bucket, key, reason })
}

type Filter = Arc<dyn Fn(&Tags) -> bool + Send + Sync>;

pub struct Scan {
    blocks: Arc<Blocks>,
    epochs: Range<u64>,
    /// It is not given the epoch.
    filter: Filter,
    /// Pages come in order of time. Otherwise the first comes sooner.
    pub is_ordered: bool,
    /// It lists a chunk whose events have expired for as long as a manifest would.
    pub keeps_expired: bool,
    /// About how many manifests it reads at a time.
    pub records: usize,
    /// Of these blocks it lists only these row groups, and it reads only the manifests that may
    /// override what it lists. So it lists only some of the loose chunks.
    pub only: Option<Arc<GroupHits>>,
    passes: Option<VecDeque<Pass>>,
    /// The numbers of digits of the epochs that it has seen manifests of.
    lengths: BTreeSet<u32>,
    reported: BTreeSet<BlockName>,
}

struct Pass {
    /// What has yet to be listed.
    epochs: Range<u64>,
    /// The manifests that have yet to be read, if there may be any.
    unread: Option<KeyRange>,
    manifests: VecDeque<(u64, String, Lookup)>,
    /// The last listing of blocks, and the epoch before which it is complete. It serves many pages.
    listing: (Vec<BlockName>, u64),
}

pub(super) fn digits(epoch: u64) -> u32 {
    epoch.max(1).ilog10() + 1
}

/// The keys of the manifests of some epochs that have one number of digits, among others.
pub(super) fn manifest_keys(epochs: &Range<u64>) -> KeyRange {
    // In a key the epoch is followed by `-`, and `.` is the next byte after that.
    KeyRange { start: epochs.start.to_string(), end: Some(format!("{}.", epochs.end - 1)) }
}

/// Splits a range where the number of digits changes.
pub(super) fn by_length(epochs: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let of_length = move |length: u32| {
        let lowest = if length == 1 { 0 } else { 10u64.pow(length - 1) };
        epochs.start.max(lowest)..epochs.end.min(10u64.pow(length))
    };
    (1..=digits(EPOCH_END - 1)).map(of_length).filter(|part| !part.is_empty())
}

impl Blocks {
    pub fn scan(
        self: &Arc<Self>,
        epochs: Range<u64>,
        filter: impl Fn(&Tags) -> bool + Send + Sync + 'static,
    ) -> Scan {
        Scan {
            blocks: self.clone(),
            epochs: epochs.start..epochs.end.min(EPOCH_END),
            filter: Arc::new(filter),
            is_ordered: true,
            keeps_expired: true,
            records: KEYS_MAX,
            only: None,
            passes: None,
            lengths: BTreeSet::new(),
            reported: BTreeSet::new(),
        }
    }
}

impl Scan {
    /// A page may be empty.
    pub async fn next(&mut self) -> Result<Option<Page>, StoreError> {
        let mut passes = match self.passes.take() {
            Some(passes) => passes,
            None => self.first_passes().await?,
        };
        let page = match passes.front_mut() {
            Some(pass) => Some(self.next_of(pass).await?),
            None => None,
        };
        if let Some(ended) = passes.pop_front_if(|pass| pass.epochs.is_empty())
            && !self.is_ordered
            && ended.epochs.end > LONG_EPOCHS_START
        {
            passes.extend(self.short_passes());
        }
        self.passes = Some(passes);
        Ok(page)
    }

    async fn first_passes(&mut self) -> Result<VecDeque<Pass>, StoreError> {
        let Range { start, end } = self.epochs;
        let (long, has_short) =
            (start.max(LONG_EPOCHS_START)..end, start < end.min(LONG_EPOCHS_START));
        if self.only.is_some() {
            self.is_ordered = true;
            return Ok(VecDeque::from([Pass::new(start..end, None)]));
        } else if has_short && !self.is_ordered && !long.is_empty() {
            // This pass meets every manifest, and so finds out which other passes are needed.
            return Ok(VecDeque::from([Pass::new(long, Some(KeyRange::default()))]));
        } else if has_short && digits(start) == digits(end - 1) {
            self.lengths.insert(digits(start));
        } else if has_short {
            // One look at all keys is cheaper than a pass for each length that turns out absent.
            let (mut all, mut has_more) = (KeyRange::default(), true);
            while has_more {
                let keys = self.blocks.store.list_page(bucket::EPOCHS, &all).await?;
                has_more = all.advance(&keys);
                let epochs = keys.iter().filter_map(|key| manifest::parse_key(key).ok());
                self.lengths.extend(epochs.map(|(epoch, _)| digits(epoch)));
            }
        }
        self.is_ordered = true;
        let long = (!long.is_empty()).then(|| Pass::new(long.clone(), Some(manifest_keys(&long))));
        Ok(self.short_passes().into_iter().chain(long).collect())
    }

    /// Lengths that no manifest has share a pass, which lists only blocks.
    fn short_passes(&self) -> Vec<Pass> {
        let mut passes = Vec::<Pass>::new();
        for part in by_length(self.epochs.start..self.epochs.end.min(LONG_EPOCHS_START)) {
            let keys = self.lengths.contains(&digits(part.start)).then(|| manifest_keys(&part));
            match passes.last_mut() {
                Some(last) if last.unread.is_none() && keys.is_none() => last.epochs.end = part.end,
                _ => passes.push(Pass::new(part, keys)),
            }
        }
        passes
    }

    async fn next_of(&mut self, pass: &mut Pass) -> Result<Page, StoreError> {
        let (blocks, from) = (self.blocks.clone(), pass.epochs.start);
        // More manifests of the last epoch may follow.
        let known_until = |pass: &Pass| match &pass.unread {
            Some(_) => pass.manifests.back().map_or(from, |(epoch, ..)| *epoch),
            None => pass.epochs.end,
        };
        while known_until(pass) <= from && pass.unread.is_some() {
            pass.read_more(&blocks, self.records, &mut self.lengths).await?;
        }
        let mut gone = BTreeSet::new();
        for attempt in 0..ATTEMPTS_MAX {
            if attempt > 0 || pass.listing.1 <= from {
                let (kind, range) = (BlockKind::Events, from..known_until(pass));
                pass.listing = blocks.list_classes(kind, kind.classes(), range, true).await?;
            }
            pass.listing.0.retain(|name| name.seconds.1 >= from);
            let (mut names, until) = pass.listing.clone();
            let until = page_end(&mut names, from..until);
            let only = |name: &BlockName| self.only.as_ref()?.get(name);
            names.retain(|name| only(name).is_none_or(|groups| !groups.is_empty()));
            let mut page = Page { epochs: from..until, ..Page::default() };
            let Some(mut groups) = self.groups_of(names, &mut page, &mut gone).await? else {
                continue;
            };
            let only = |group: &Group| self.only.as_ref()?.get(&group.block.name);
            groups.retain(|group| only(group).is_none_or(|groups| groups.contains(&group.index)));
            page.epochs.end = narrowed(&groups, &page.epochs);

            let count = pass.manifests.partition_point(|(epoch, ..)| *epoch < page.epochs.end);
            let mut manifests = Vec::from_iter(pass.manifests.drain(..count));
            if self.only.is_some() {
                let spans = groups.iter().map(|group| group.meta().epochs);
                manifests = blocks.manifests_in(spans.collect(), &page.epochs).await?;
            }
            pass.epochs.start = page.epochs.end;
            self.fill(&mut page, manifests, groups).await?;
            return Ok(page);
        }
        Err(keeps_moving())
    }

    /// The row groups of some blocks that the page may take chunks from. `None` if a block has been
    /// retired since it was listed.
    pub(super) async fn groups_of(
        &mut self,
        names: Vec<BlockName>,
        page: &mut Page,
        gone: &mut BTreeSet<BlockName>,
    ) -> Result<Option<Vec<Group>>, StoreError> {
        let blocks = &self.blocks;
        let Some(Loaded { found, damaged }) =
            blocks.load_each(names, gone, |name| blocks.block(name)).await?
        else {
            return Ok(None);
        };
        let unreported = damaged.into_iter().filter(|&name| self.reported.insert(name));
        page.damage.extend(unreported.map(|name| damage_of(name, "no copy passes its checksum")));
        let groups = found.iter().flat_map(|(_, block)| Group::all_of(block));
        let is_wanted = |group: &Group| {
            group.meta().epochs.touches(&page.epochs)
                && group.series().any(|it| (self.filter)(&it.tags))
        };
        Ok(Some(groups.filter(is_wanted).collect()))
    }

    /// Adds each chunk of the page's epochs once.
    pub(super) async fn fill(
        &self,
        page: &mut Page,
        manifests: Vec<(u64, String, Lookup)>,
        groups: Vec<Group>,
    ) -> Result<(), StoreError> {
        let unlisted = self.add_manifests(page, manifests);
        if groups.is_empty() { Ok(()) } else { self.add_groups(page, groups, unlisted).await }
    }

    /// Returns the chunks in blocks whose manifests have been deleted.
    fn add_manifests(
        &self,
        page: &mut Page,
        manifests: Vec<(u64, String, Lookup)>,
    ) -> HashSet<ChunkId> {
        let mut unlisted = HashSet::new();
        for (epoch, name, lookup) in manifests {
            let listed = lookup.written().unwrap_or_default();
            match lookup.decode(bucket::EPOCHS, &name, |value| manifest::chunk_keys(&name, value)) {
                Ok(keys) => {
                    let mut keys = keys.unwrap_or_default();
                    keys.retain(|key| match manifest::unlisted_by(key) {
                        Some(id) => (unlisted.insert(id), false).1,
                        None => key.stands_for_a_loss() || (self.filter)(key.tags()),
                    });
                    keys.sort_by_cached_key(ChunkKey::reading_order);
                    // A manifest may list the same chunk twice, by a short entry and by its whole key.
                    keys.dedup();
                    page.loose.extend(keys.into_iter().map(|key| Loose { key, listed }));
                }
                Err(error) => page.damage.push((epoch, error)),
            }
        }
        unlisted
    }

    async fn add_groups(
        &self,
        page: &mut Page,
        groups: Vec<Group>,
        mut hidden: HashSet<ChunkId>,
    ) -> Result<(), StoreError> {
        // Few of the loose chunks can also be in a block, and only those are looked at more closely.
        let may_hold = |id: &ChunkId| {
            groups.iter().any(|group| {
                group.meta().epochs.contains(id.epoch)
                    && group.meta().numbers.contains(id.number)
                    && group.series().any(|series| series.has(id))
            })
        };
        let doubtful = page.loose.iter().filter_map(|it| Some((ChunkId::of(&it.key)?, &it.key)));
        let doubtful = Vec::from_iter(doubtful.filter(|(id, _)| may_hold(id)));
        let (loose, mut moved) = self.blocks.split_by_place(&groups, doubtful).await?;
        hidden.retain(|id| !moved.contains(id));
        hidden.extend(loose);
        if !moved.is_empty() {
            page.loose.retain(|it| ChunkId::of(&it.key).is_none_or(|id| !moved.remove(&id)));
        }

        let watermark = self.blocks.watermark().await?;
        let (filter, epochs) = (self.filter.clone(), page.epochs.clone());
        let selector =
            Selector { filter, epochs, watermark, hidden, keeps_expired: self.keeps_expired };
        let is_brief = groups.iter().map(|it| it.meta().chunks).sum::<u32>() < BRIEF_CHUNKS_MAX;
        let selected = match is_brief {
            true => selector.select(groups),
            false => blocking(move || selector.select(groups)).await?,
        };
        (page.groups, page.has_expired) = (selected.groups, selected.has_expired);
        page.damage.extend(selected.damage);
        Ok(())
    }
}

impl Pass {
    fn new(epochs: Range<u64>, unread: Option<KeyRange>) -> Self {
        Self { epochs, unread, manifests: VecDeque::new(), listing: Default::default() }
    }

    async fn read_more(
        &mut self,
        blocks: &Blocks,
        records: usize,
        lengths: &mut BTreeSet<u32>,
    ) -> Result<(), StoreError> {
        let Some(range) = &mut self.unread else { return Ok(()) };
        let page = blocks.store.manifests(Manifests { range: range.clone(), records }).await?;
        match page.last {
            Some(last) => range.resume_after(&last),
            None => self.unread = None,
        }
        for (name, lookup) in page.manifests {
            let Ok((epoch, _)) = manifest::parse_key(&name) else { continue };
            lengths.insert(digits(epoch));
            self.manifests.extend(self.epochs.contains(&epoch).then_some((epoch, name, lookup)));
        }
        Ok(())
    }
}

impl Blocks {
    /// The manifests of those epochs of a range that lie in some spans.
    pub(super) async fn manifests_in(
        &self,
        spans: Vec<Span>,
        epochs: &Range<u64>,
    ) -> Result<Vec<(u64, String, Lookup)>, StoreError> {
        let spans = joined(spans);
        let mut all = Vec::new();
        for part in
            spans.iter().flat_map(|it| by_length(it.0.max(epochs.start)..epochs.end.min(it.1 + 1)))
        {
            let mut pass = Pass::new(part.clone(), Some(manifest_keys(&part)));
            while pass.unread.is_some() {
                pass.read_more(self, KEYS_MAX, &mut BTreeSet::new()).await?;
            }
            all.extend(pass.manifests);
        }
        Ok(all)
    }

    /// Of the chunks that both a manifest and a row group list: those that are still stored loose, as
    /// after a rewrite, and those that have been moved into the block.
    pub(super) async fn split_by_place(
        &self,
        groups: &[Group],
        mut listed: Vec<(ChunkId, &ChunkKey)>,
    ) -> Result<(HashSet<ChunkId>, HashSet<ChunkId>), StoreError> {
        let (mut loose, mut moved) = (HashSet::new(), HashSet::new());
        if listed.is_empty() {
            return Ok((loose, moved));
        }
        let (groups, wanted) =
            (groups.to_vec(), HashSet::<_>::from_iter(listed.iter().map(|it| it.0)));
        let held = blocking(move || {
            let ids = groups.iter().flat_map(|group| {
                group.entries().unwrap_or_default().iter().map(|it| group.series_of(it).id(it))
            });
            HashSet::<_>::from_iter(ids.filter(|id| wanted.contains(id)))
        });
        let held = held.await?;
        listed.retain(|(id, _)| held.contains(id));
        let probes = Vec::from_iter(listed.iter().map(|(_, key)| (key.to_string(), Vec::new())));
        for ((id, _), found) in
            listed.iter().zip(self.store.get_ranges(bucket::EVENTS, &probes).await?)
        {
            if matches!(found, Lookup::Missing) { &mut moved } else { &mut loose }.insert(*id);
        }
        Ok((loose, moved))
    }
}

/// The same numbers as the fewest spans, in order.
fn joined(mut spans: Vec<Span>) -> Vec<Span> {
    spans.sort_unstable();
    spans.dedup_by(|next, kept| (next.0 <= kept.1 + 1).then(|| *kept = kept.with(*next)).is_some());
    spans
}

/// Drops the blocks that would make a page too large, and returns where the page then ends.
fn page_end(names: &mut Vec<BlockName>, epochs: Range<u64>) -> u64 {
    let mut by_start = Vec::from_iter(names.iter().map(|name| (name.seconds.0, name.weight)));
    by_start.sort_unstable();
    let mut weight = 0;
    let beyond = by_start.iter().enumerate().find(|&(count, &(start, its))| {
        weight += its;
        count > 0
            && start > by_start[0].0.max(epochs.start)
            && (weight > PAGE_WEIGHT || count >= PAGE_BLOCKS)
    });
    let end = beyond.map_or(epochs.end, |(_, (start, _))| *start);
    names.retain(|name| name.seconds.0 < end);
    end
}

/// The end of a shorter range, if the groups seem to have too many chunks in this one.
fn narrowed(groups: &[Group], epochs: &Range<u64>) -> u64 {
    let chunks_before = |end: u64| {
        let share = |group: &Group| {
            let Range { start: first, end: after } = group.meta().epochs.range();
            let inside = after.min(end).saturating_sub(first.max(epochs.start));
            u64::from(group.meta().chunks) * inside / (after - first).max(1)
        };
        groups.iter().map(share).sum::<u64>()
    };
    let (mut fitting, mut too_far) = (epochs.start + 1, epochs.end);
    if chunks_before(too_far) <= 2 * PAGE_CHUNKS {
        return too_far;
    }
    while fitting + 1 < too_far {
        let middle = fitting.midpoint(too_far);
        *(if chunks_before(middle) <= PAGE_CHUNKS { &mut fitting } else { &mut too_far }) = middle;
    }
    fitting
}

/// Picks the chunks of a page from its row groups.
struct Selector {
    filter: Filter,
    epochs: Range<u64>,
    watermark: Watermark,
    /// The chunks that a loose value overrides.
    hidden: HashSet<ChunkId>,
    keeps_expired: bool,
}

impl Selector {
    /// The groups must come with the greatest name first.
    fn select(mut self, groups: Vec<Group>) -> Page {
        let (mut page, has_overrides) = (Page::default(), !self.hidden.is_empty());
        for group in &groups {
            let (meta, name) = (group.meta(), group.block.name);
            let rivals = groups.iter().filter(|other| {
                other.meta().epochs.overlaps(meta.epochs)
                    && other.meta().numbers.overlaps(meta.numbers)
                    && other.block.name != name
            });
            // Neighbours often share only the second in which one ends and the other starts.
            let shared = joined(rivals.map(|other| other.meta().epochs).collect());
            let is_past = |written| self.watermark.is_past(written, name.lifetime.data);
            let is_whole = shared.is_empty()
                && !has_overrides
                && !is_past(meta.written.0)
                && self.epochs.contains(&meta.epochs.0)
                && self.epochs.contains(&meta.epochs.1)
                && group.series().all(|series| (self.filter)(&series.tags));
            if is_whole {
                page.groups.push(Selected { group: group.clone(), places: None });
                continue;
            }
            let entries = match group.entries() {
                Ok(entries) => entries,
                Err(error) => {
                    page.damage.push(damage_of(name, error));
                    continue;
                }
            };
            let mut is_wanted = vec![false; group.block.head.series.len()];
            for &at in &meta.series {
                is_wanted[at as usize] = (self.filter)(&group.block.head.series[at as usize].tags);
            }
            let mut takes = |entry: &Entry| {
                if !self.epochs.contains(&entry.epoch) || !is_wanted[entry.series as usize] {
                    return false;
                } else if is_past(entry.written) {
                    let is_listed = !self.watermark.is_past(entry.written, name.lifetime.keys);
                    page.has_expired |= is_listed && !self.keeps_expired;
                    if !(is_listed && self.keeps_expired) {
                        return false;
                    }
                }
                let id = group.series_of(entry).id(entry);
                if shared.iter().any(|span| span.contains(entry.epoch)) {
                    self.hidden.insert(id)
                } else {
                    !(has_overrides && self.hidden.contains(&id))
                }
            };
            let places =
                Vec::from_iter((0..).zip(entries).filter(|(_, it)| takes(it)).map(|it| it.0));
            if !places.is_empty() {
                let places = (places.len() < entries.len()).then_some(places);
                page.groups.push(Selected { group: group.clone(), places });
            }
        }
        page.groups.sort_by_key(|selected| selected.group.meta().epochs);
        page
    }
}
