//! Lists the loose chunks and the row groups that a scan reads from the cluster.

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use epochring_blob::block::ChunkId;
use epochring_blob::{ChunkKey, bucket, manifest};
use epochring_protocol::wire::KEYS_MAX;
use epochring_store::StoreError;
use epochring_store::blocks::{self, Loose, Selected};
use epochring_store::search::{Excerpt, Hit};
use tokio_util::task::AbortOnDropHandle;

use super::Scan;
use super::batch::Tagged;
use crate::error::Error;

/// The first page is small, so that the first chunks are read early.
const FIRST_PAGE_RECORDS: usize = 192;

/// Row groups are taken together, up to this many or this many events, since a request costs about
/// as much as a column of one.
const GROUPS_TAKEN_MAX: usize = 16;
const EVENTS_TAKEN: u32 = 160_000;

pub(super) struct Listed {
    pub key: ChunkKey,
    /// When its manifest was last written.
    pub written: Duration,
    /// The chunk's columns, if the index lookup has already returned them.
    pub excerpt: Option<Excerpt>,
}

#[derive(Default)]
pub(super) struct Page {
    pub loose: VecDeque<Listed>,
    pub groups: VecDeque<Selected>,
}

impl Page {
    pub fn is_empty(&self) -> bool {
        self.loose.is_empty() && self.groups.is_empty()
    }
}

struct Lister {
    scan: Arc<Scan>,
    pages: blocks::Scan,
    hits_passed: usize,
    /// The hits that have been listed. Compaction may since have moved them into a block.
    listed_hits: HashSet<ChunkId>,
}

impl Lister {
    fn new(scan: Arc<Scan>) -> Self {
        let scope = scan.scope.clone();
        let mut pages = scan
            .table
            .sources
            .client
            .blocks()
            .scan(scope.epochs.clone(), move |it| scope.has_type(&it.kind));
        (pages.is_ordered, pages.keeps_expired, pages.records) = (false, false, FIRST_PAGE_RECORDS);
        if let Some((index, hits)) = &scan.hits {
            scan.table.run.count(|stats| _ = stats.indexes.insert(index.clone()));
            pages.only = Some(Arc::new(hits.groups.clone()));
        }
        Self { scan, pages, hits_passed: 0, listed_hits: HashSet::new() }
    }

    /// A page may be empty. With an index, the loose chunks are its hits, and come first.
    async fn next_page(&mut self) -> Result<Option<Page>, Error> {
        let (scan, mut page) = (self.scan.clone(), Page::default());
        let hits = scan
            .hits
            .as_ref()
            .and_then(|(_, hits)| hits.chunks.get(self.hits_passed..))
            .unwrap_or_default();
        let mut loose = if !hits.is_empty() {
            self.hits_passed += KEYS_MAX;
            let confirmed = self.confirm(hits.iter().take(KEYS_MAX).collect()).await?;
            self.listed_hits.extend(confirmed.iter().filter_map(|it| ChunkId::of(&it.key)));
            confirmed
        } else if let Some(found) = self.pages.next().await? {
            self.pages.records = KEYS_MAX;
            found
                .damage
                .into_iter()
                .try_for_each(|(second, damage)| self.skip_damage(second, damage))?;
            if found.has_expired {
                scan.table.run.note_expiry();
            }
            page.groups = found.groups.into_iter().map(|it| self.without_hits(it)).collect();
            self.prune_by_words(&mut page.groups).await?;
            let mut loose = self.listed(found.loose.into_iter().filter(|_| scan.hits.is_none()))?;
            scan.keep_wanted(&mut loose, |listed| Tagged::Key(&listed.key))?;
            loose
        } else {
            return self.note_if_expired().await.map(|()| None);
        };
        if let Some(archive) = &scan.table.archive {
            loose.retain(|listed| !archive.holds(&listed.key));
        }
        page.loose = loose.into();
        Ok(Some(page))
    }

    async fn prune_by_words(&self, groups: &mut VecDeque<Selected>) -> Result<(), Error> {
        let (blocks, run) = (self.scan.table.sources.client.blocks(), &self.scan.table.run);
        for query in &self.scan.searches {
            let names = Vec::from_iter(groups.iter().map(|it| it.group.block.name));
            let mut candidates = blocks.candidates(query, &names).await?.into_iter();
            groups.retain(|selected| {
                let may_match =
                    candidates.next().flatten().is_none_or(|it| it.contains(&selected.group.index));
                run.count(|stats| {
                    stats.chunks_pruned += if may_match { 0 } else { selected.count() as u64 }
                });
                may_match
            });
        }
        Ok(())
    }

    fn without_hits(&self, mut selected: Selected) -> Selected {
        // Its reader reports a row group whose chunks cannot be listed.
        if !self.listed_hits.is_empty()
            && let Ok(chunks) = selected.chunks()
        {
            let others = chunks.iter().filter(|chunk| !self.listed_hits.contains(&chunk.id()));
            selected.places = Some(others.map(|chunk| chunk.place).collect());
        }
        selected
    }

    fn skip(&self, second: u64, cause: &str) -> Result<(), Error> {
        let cause = format!("cannot read a part of second {second}: {cause}");
        self.scan.table.run.skip_gap(Err(Error::Unreadable(cause)))
    }

    fn skip_damage(&self, second: u64, damage: StoreError) -> Result<(), Error> {
        match damage {
            StoreError::Damaged { key, reason, .. } if let Ok(name) = key.parse() => {
                self.scan.table.run.skip_gap(Err(Error::damaged_block(name, reason)))
            }
            StoreError::Damaged { .. } if !self.scan.table.run.samples(second) => Ok(()),
            StoreError::Damaged { reason, .. } => {
                self.skip(second, &format!("a list of its chunks is damaged: {reason}"))
            }
            error => Err(error.into()),
        }
    }

    fn listed(&self, chunks: impl Iterator<Item = Loose>) -> Result<Vec<Listed>, Error> {
        let mut all = Vec::new();
        for Loose { key, listed } in
            chunks.filter(|it| self.scan.table.run.samples(it.key.tags().epoch))
        {
            match key.stands_for_a_loss() {
                true => self.skip(key.tags().epoch, "its relocator never sent this second")?,
                false => all.push(Listed { key, written: listed, excerpt: None }),
            }
        }
        Ok(all)
    }

    /// Warns if part of the range may have expired, unless an archive covers that range.
    async fn note_if_expired(&self) -> Result<(), Error> {
        let Scan { table, scope, .. } = &*self.scan;
        let has_expired = if table.archive.as_ref().is_some_and(|it| it.reaches_back(scope)) {
            false
        } else if scope.epochs.start == 0 {
            // A range with no start asks for all that is retained, which only the size cap cuts short.
            table.sources.is_capped().await?
        } else {
            scope.epochs.start < table.sources.client.blocks().watermark().await?.chunks
        };
        if has_expired {
            table.run.note_expiry();
        }
        Ok(())
    }

    /// Keeps the hits that a manifest lists, since a full scan would see only those.
    async fn confirm(&self, mut hits: Vec<&Hit>) -> Result<Vec<Listed>, Error> {
        self.scan.keep_wanted(&mut hits, |hit| Tagged::Key(&hit.key))?;
        let unconfirmed = hits.iter().filter(|hit| hit.read.is_none());
        let names = BTreeSet::from_iter(
            unconfirmed.map(|it| (it.key.tags().epoch, manifest::key_for(&it.key))),
        );
        let (seconds, names): (Vec<_>, Vec<_>) = names.into_iter().unzip();
        let (lookups, mut confirmed) =
            (self.scan.table.sources.store.get_many(bucket::EPOCHS, &names).await?, HashMap::new());
        for ((second, name), lookup) in seconds.into_iter().zip(&names).zip(lookups) {
            let listed = lookup.written().unwrap_or_default();
            match lookup.decode(bucket::EPOCHS, name, |it| manifest::chunk_keys(name, it)) {
                Ok(keys) => {
                    let chunks =
                        self.listed(keys.into_iter().flatten().map(|key| Loose { key, listed }))?;
                    confirmed.extend(chunks.into_iter().map(|it| (it.key, it.written)));
                }
                Err(damage) => self.skip_damage(second, damage)?,
            }
        }
        let list = |hit: &Hit| {
            let (written, excerpt) = hit.read.clone().unzip();
            let written = written.or_else(|| confirmed.get(&hit.key).copied())?;
            Some(Listed { key: hit.key.clone(), written, excerpt })
        };
        Ok(hits.into_iter().filter_map(list).collect())
    }
}

pub(super) type Task<T> = AbortOnDropHandle<Result<T, Error>>;

/// What no partition of a scan has taken yet. The next page is listed in the background.
pub(super) struct Queue {
    page: Page,
    next_page: Option<Task<(Option<Page>, Lister)>>,
}

impl Queue {
    pub fn new(scan: Arc<Scan>) -> Self {
        Self { page: Page::default(), next_page: Some(Self::list(Lister::new(scan))) }
    }

    fn list(mut lister: Lister) -> Task<(Option<Page>, Lister)> {
        AbortOnDropHandle::new(tokio::spawn(async { Ok((lister.next_page().await?, lister)) }))
    }

    /// Takes some row groups, or else up to `count` loose chunks. Nothing is the end of the scan.
    pub async fn take(&mut self, count: usize) -> Result<Page, Error> {
        while self.page.is_empty()
            && let Some(task) = &mut self.next_page
        {
            let ended = task.await;
            self.next_page = None;
            if let (Some(page), lister) = ended.map_err(Error::other)?? {
                (self.page, self.next_page) = (page, Some(Self::list(lister)));
            }
        }
        let (Page { loose, groups }, mut events) = (&mut self.page, 0);
        let fits = |it: &&Selected| (events < EVENTS_TAKEN, events += it.group.meta().events).0;
        let taken = groups.iter().take(GROUPS_TAKEN_MAX).take_while(fits).count();
        let count = if taken == 0 { count.min(loose.len()) } else { 0 };
        Ok(Page { groups: groups.drain(..taken).collect(), loose: loose.drain(..count).collect() })
    }
}
