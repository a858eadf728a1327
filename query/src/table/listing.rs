//! Lists the chunks that a scan reads from the cluster, from the manifests or from an index.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use epochring_blob::{ChunkKey, bucket, manifest};
use epochring_protocol::wire::KEYS_MAX;
use epochring_store::search::{
    Excerpt, Hit, Manifests, STRETCH_KEYS_MAX, Stretch, Stretches, keys_around,
};
use epochring_store::{Lookup, StoreError};
use tokio_util::task::AbortOnDropHandle;

use super::Scan;
use crate::error::Error;

/// Pages are small, so that the first chunks are read early and a long range needs no more memory.
const PAGE_RECORDS: usize = 192;

/// With fewer events per record than this, listing dominates the scan, so it uses the largest
/// pages. That is judged after a few pages, since the listing runs up to two pages ahead of the
/// reading.
const SPARSE_EVENTS_PER_RECORD: u64 = 256;
const PAGES_TO_JUDGE: usize = 4;

pub(super) struct Listed {
    pub key: ChunkKey,
    /// When its manifest was last written.
    pub written: Duration,
    /// The chunk's columns, if the index lookup has already returned them.
    pub excerpt: Option<Excerpt>,
}

pub(super) type Page = Vec<(Listed, Stretch)>;

pub(super) struct Lister {
    scan: Arc<Scan>,
    /// The manifests that remain to be listed. It is `None` if an index is used.
    manifests: Option<Manifests>,
    hits_passed: usize,
    records_listed: usize,
    stretches: Stretches,
}

impl Lister {
    pub fn new(scan: Arc<Scan>) -> Self {
        let range = keys_around(&scan.scope.epochs);
        let manifests = scan.hits.is_none().then_some(Manifests { range, records: PAGE_RECORDS });
        Self { scan, manifests, hits_passed: 0, records_listed: 0, stretches: Stretches::default() }
    }

    /// A page may be empty.
    pub async fn next_page(&mut self) -> Result<Option<Page>, Error> {
        let scan = self.scan.clone();
        let mut page = match (self.manifests.take(), &scan.hits) {
            (Some(asked), _) => self.read_manifests(asked).await?,
            (None, Some((index, hits))) if self.hits_passed < hits.len().max(1) => {
                scan.table.run.count(|stats| _ = stats.indexes.insert(index.clone()));
                let hits = Vec::from_iter(hits.iter().skip(self.hits_passed).take(KEYS_MAX));
                if self.hits_passed == 0 {
                    self.note_if_expired().await?;
                }
                self.hits_passed += KEYS_MAX;
                self.confirm(hits).await?
            }
            (None, _) => return Ok(None),
        };
        if let Some(archive) = &scan.table.archive {
            page.retain(|listed| !archive.holds(&listed.key));
        }
        let with_stretch = |listed: Listed| {
            let epoch = listed.key.tags().epoch;
            match scan.hits {
                Some(_) => (listed, self.stretches.next_alone(epoch)),
                None => (listed, self.stretches.next(epoch)),
            }
        };
        Ok(Some(page.into_iter().map(with_stretch).collect()))
    }

    async fn read_manifests(&mut self, mut asked: Manifests) -> Result<Vec<Listed>, Error> {
        let (scan, mut page) = (self.scan.clone(), Vec::new());
        let found = scan.table.sources.store.manifests(asked.clone()).await?;
        for (name, lookup) in found.manifests {
            let epoch = manifest::parse_key(&name).map(|(epoch, _)| epoch);
            if epoch.is_ok_and(|it| scan.scope.epochs.contains(&it) && scan.table.run.samples(it)) {
                page.extend(self.entries(&name, lookup)?);
            }
        }
        match found.last {
            Some(last) => {
                asked.range.resume_after(&last);
                self.records_listed += asked.records;
                asked.records = if self.is_sparse() { KEYS_MAX } else { PAGE_RECORDS };
                self.manifests = Some(asked);
            }
            None => self.note_if_expired().await?,
        }
        scan.keep_wanted(&mut page, |listed| &listed.key)?;
        Ok(page)
    }

    fn is_sparse(&self) -> bool {
        let events_max = self.records_listed as u64 * SPARSE_EVENTS_PER_RECORD;
        self.records_listed >= PAGES_TO_JUDGE * PAGE_RECORDS
            && self.scan.table.run.events_read() < events_max
    }

    fn entries(&self, name: &str, lookup: Lookup) -> Result<Vec<Listed>, Error> {
        let (run, written) = (&self.scan.table.run, lookup.written().unwrap_or_default());
        let skip = |cause: String| {
            let second = name.split('-').next().unwrap_or_default();
            let cause = format!("cannot read a part of second {second}: {cause}");
            run.skip_gap(Err(Error::Unreadable(cause)))
        };
        let mut keys =
            match lookup.decode(bucket::EPOCHS, name, |it| manifest::chunk_keys(name, it)) {
                Ok(keys) => keys.unwrap_or_default(),
                Err(StoreError::Damaged { reason, .. }) => {
                    return skip(format!("a list of its chunks is damaged: {reason}"))
                        .map(|()| Vec::new());
                }
                Err(error) => return Err(error.into()),
            };
        for _lost in keys.extract_if(.., |key| key.stands_for_a_loss()) {
            skip("its relocator never sent this second".into())?;
        }
        if keys.len() > 1 {
            keys.sort_by_cached_key(ChunkKey::reading_order);
            // A short and a long entry can name one chunk.
            keys.dedup();
        }
        Ok(keys.into_iter().map(|key| Listed { key, written, excerpt: None }).collect())
    }

    /// Warns if part of the range may have expired, unless an archive covers that range.
    async fn note_if_expired(&self) -> Result<(), Error> {
        let Scan { table, scope, hits, .. } = &*self.scan;
        let has_expired = if table.archive.as_ref().is_some_and(|it| it.reaches_back(scope)) {
            false
        } else if scope.epochs.start == 0 {
            // A range with no start asks for all that is retained, which only the size cap cuts short.
            table.sources.is_capped().await?
        } else {
            // A full scan notices by itself the chunks that expire before their manifests.
            let watermark = table.sources.store.watermark().await?;
            scope.epochs.start < if hits.is_some() { watermark.chunks } else { watermark.listings }
        };
        if has_expired {
            table.run.note_expiry();
        }
        Ok(())
    }

    /// Keeps the hits that a manifest lists, since a full scan would see only those.
    async fn confirm(&self, mut hits: Vec<&Hit>) -> Result<Vec<Listed>, Error> {
        self.scan.keep_wanted(&mut hits, |hit| &hit.key)?;
        let unconfirmed = hits.iter().filter(|hit| hit.read.is_none());
        let names =
            Vec::from_iter(BTreeSet::from_iter(unconfirmed.map(|it| manifest::key_for(&it.key))));
        let mut confirmed = HashMap::new();
        if !names.is_empty() {
            let lookups = self.scan.table.sources.store.get_many(bucket::EPOCHS, &names).await?;
            for (name, lookup) in names.iter().zip(lookups) {
                confirmed
                    .extend(self.entries(name, lookup)?.into_iter().map(|it| (it.key, it.written)));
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

/// The chunks that no partition of a scan has taken yet. The next page is listed in the background.
#[derive(Default)]
pub(super) struct Queue {
    keys: VecDeque<(Listed, Stretch)>,
    next_page: Option<Task<(Option<Page>, Lister)>>,
}

impl Queue {
    pub fn new(scan: Arc<Scan>) -> Self {
        Self { keys: VecDeque::new(), next_page: Some(Self::list(Lister::new(scan))) }
    }

    fn list(mut lister: Lister) -> Task<(Option<Page>, Lister)> {
        AbortOnDropHandle::new(tokio::spawn(async { Ok((lister.next_page().await?, lister)) }))
    }

    /// Takes up to `count` keys. With `ends_stretch` it takes only whole stretches (runs of chunks
    /// that one node can serve as a stripe), and at least one. An empty page is the end of the
    /// scan.
    pub async fn take(&mut self, count: usize, ends_stretch: bool) -> Result<Page, Error> {
        let room_to_end = if ends_stretch { STRETCH_KEYS_MAX - 1 } else { 0 };
        let (count, mut taken) = (count.saturating_sub(room_to_end).max(1), Page::new());
        loop {
            while self.keys.is_empty() {
                // With keys already taken it loads just one page, so a rare match is not delayed.
                if !self.load_next_page().await? || !taken.is_empty() {
                    break;
                }
            }
            let before = taken.len();
            while let Some(next) = self.keys.pop_front_if(|(_, stretch)| {
                taken.len() < count || (ends_stretch && taken[taken.len() - 1].1 == *stretch)
            }) {
                taken.push(next);
            }
            let may_go_on = ends_stretch && self.keys.is_empty() && taken.len() > before;
            if !may_go_on {
                return Ok(taken);
            }
        }
    }

    async fn load_next_page(&mut self) -> Result<bool, Error> {
        let Some(task) = &mut self.next_page else { return Ok(false) };
        let ended = task.await;
        self.next_page = None;
        if let (Some(page), lister) = ended.map_err(Error::other)?? {
            (self.keys, self.next_page) = (page.into(), Some(Self::list(lister)));
        }
        Ok(true)
    }
}
