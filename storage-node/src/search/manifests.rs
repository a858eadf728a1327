//! Reads a range of manifests in one pass, which is cheaper than a lookup for each.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use epochring_blob::bucket;
use epochring_protocol::placement::{OWNERS, stable_hash};
use epochring_store::Lookup;
use epochring_store::search::{ManifestPage, Manifests};
use serde::{Deserialize, Serialize};

use super::Search;
use super::pool::{answer_in_pool, in_pool};
use crate::coordinator::Merge;
use crate::disk::Reader;
use crate::error::Result;
use crate::membership::{PeerCall, View};
use crate::record::{Cutoff, RecordCopy, names_in, records_in};
use crate::replica::{Answer, read_record, records_of};

/// A page ends with the manifest that reaches either limit.
const PAGE_RECORDS_MAX: usize = 4096;
const PAGE_BYTES: usize = 4 << 20;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ReadManifests {
    asked: Manifests,
    /// If a node is named, all others give only their digests.
    reader: Option<u64>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Page {
    records: Option<Vec<RecordCopy>>,
    /// A digest of the records' keys and versions.
    digest: u64,
    /// The manifest after which more may follow.
    last: Option<Bytes>,
}

impl PeerCall for ReadManifests {
    const PATH: &'static str = "/v1/replica/manifests";
    const MAY_TAKE_LONG: bool = true;
    type Server = Search;
    type Reply = Answer<Page>;

    async fn answer(self, search: &Arc<Search>, view: &Arc<View>) -> Result<Self::Reply> {
        let reads = self.reader.is_none_or(|id| id == view.own_peer().id);
        answer_in_pool(search, move |search, cutoff| own_page(search, cutoff, &self.asked, reads))
            .await
    }
}

fn own_page(search: &Search, cutoff: &Cutoff, asked: &Manifests, reads: bool) -> io::Result<Page> {
    let limit = asked.records.clamp(1, PAGE_RECORDS_MAX);
    let located = search.disk.locate(records_in(bucket::EPOCHS, &asked.range), limit, cutoff)?;
    let (mut records, mut reader, mut bytes, mut last) = (Vec::new(), Reader::default(), 0, None);
    for (index, (key, (part, at))) in located.into_iter().enumerate() {
        let key = Bytes::from(key);
        bytes += at.length as usize;
        if index + 1 == limit || bytes >= PAGE_BYTES {
            let name = last.insert(key.slice_ref(names_in(&key).1));
            let whole = key.slice(..bucket::EPOCHS.len() + 1 + name.len());
            records.extend(records_of(&search.disk, &whole, cutoff, |_| reads)?);
            break;
        }
        let body = if reads { reader.body(&part, &key, at)? } else { None };
        match !reads || (body.is_some() && cutoff.is_live(&at.stamp)) {
            true => records.push(RecordCopy { key, stamp: at.stamp, body }),
            false => records.extend(read_record(&search.disk, &key, cutoff, |_| true)?),
        }
    }
    let add = |sum: u64, it: &RecordCopy| {
        sum.rotate_left(1).wrapping_add(stable_hash(&it.key) ^ it.stamp.version)
    };
    Ok(Page { digest: records.iter().fold(0, add), records: reads.then_some(records), last })
}

pub(crate) async fn manifests(search: Arc<Search>, asked: Manifests) -> Result<ManifestPage> {
    // Where each node holds everything they nearly always agree, so one node sends the records and
    // the others only a digest.
    let view = search.replica.membership.view()?;
    let reader = (view.peers.len() <= OWNERS).then(|| view.own_peer().id);
    let mut call = ReadManifests { asked, reader };
    let mut pages = search.coordinator.ask_everyone(&search, &call).await?;
    let is_whole = |records: &Vec<RecordCopy>| records.iter().all(|copy| copy.body.is_some());
    let agree = pages.iter().flat_map(|page| &page.records).any(is_whole)
        && pages.iter().all(|page| page.digest == pages[0].digest);
    if reader.is_some() && !agree {
        call.reader = None;
        pages = search.coordinator.ask_everyone(&search, &call).await?;
    }
    in_pool(&search, |_, cutoff| Ok(merge(pages, cutoff))).await
}

fn merge(pages: Vec<Page>, cutoff: &Cutoff) -> ManifestPage {
    let last = pages.iter().filter_map(|page| page.last.clone()).min();
    let mut records = Vec::from_iter(pages.into_iter().filter_map(|page| page.records).flatten());
    // Each page is in order already.
    records.sort_by(|a, b| a.key.cmp(&b.key));
    let text = |name: &[u8]| String::from_utf8_lossy(name).into_owned();
    let (mut records, mut manifests) = (records.into_iter().peekable(), Vec::new());
    while let Some(key) = records.peek().map(|copy| copy.key.clone()) {
        let (name, mut merge) = (names_in(&key).1, Merge::default());
        if last.as_ref().is_some_and(|last| name > last) {
            break;
        }
        while let Some(copy) = records.next_if(|copy| names_in(&copy.key).1 == name) {
            merge.add(copy);
        }
        match merge.found(&key[..bucket::EPOCHS.len() + 1 + name.len()], cutoff).into() {
            Lookup::Missing => {}
            lookup => manifests.push((text(name), lookup)),
        }
    }
    ManifestPage { manifests, last: last.as_deref().map(text) }
}
