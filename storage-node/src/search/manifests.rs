//! Reads a range of manifests in one pass, where asking for each would take a search apiece.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use epochring_blob::bucket;
use epochring_store::search::{ManifestPage, Manifests};
use epochring_store::{KeyRange, Lookup};
use serde::{Deserialize, Serialize};

use super::{in_pool, vouched};
use crate::coordinator::{Merge, ask_everyone};
use crate::disk::Reader;
use crate::error::NodeError;
use crate::node::Node;
use crate::peers::PeerCall;
use crate::record::{Cutoff, Held, key_of, names_in, records_in};
use crate::replica::{Vouched, held, records_of};
use crate::ring::View;

/// A page ends with the manifest that reaches either.
const PAGE_RECORDS: usize = 1024;
const PAGE_BYTES: usize = 4 << 20;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ReadManifests(KeyRange);

#[derive(Serialize, Deserialize)]
pub(crate) struct Page {
    records: Vec<Held>,
    /// The manifest after which more may follow.
    last: Option<Bytes>,
}

impl PeerCall for ReadManifests {
    const PATH: &'static str = "/v1/replica/manifests";
    const MAY_TAKE_LONG: bool = true;
    type Reply = Vouched<Page>;

    async fn answer(self, node: &Arc<Node>, _: &Arc<View>) -> Result<Self::Reply, NodeError> {
        vouched(node, move |node, cutoff| own_page(node, cutoff, &self.0)).await
    }
}

fn own_page(node: &Node, cutoff: &Cutoff, range: &KeyRange) -> io::Result<Page> {
    let located = node.disk.locate(records_in(bucket::EPOCHS, range), PAGE_RECORDS, cutoff)?;
    let (mut records, mut reader, mut bytes) = (Vec::new(), Reader::default(), 0);
    for (place, (key, (part, at))) in located.into_iter().enumerate() {
        let key = Bytes::from(key);
        bytes += at.length as usize;
        if place + 1 == PAGE_RECORDS || bytes >= PAGE_BYTES {
            let last = key.slice_ref(names_in(&key).1);
            let whole = key.slice(..bucket::EPOCHS.len() + 1 + last.len());
            records.extend(records_of(&node.disk, &whole, cutoff, |_| true)?);
            return Ok(Page { records, last: Some(last) });
        }
        match reader.body(&part, &key, at)?.filter(|_| cutoff.is_live(&at.stamp)) {
            Some(body) => records.push(Held { key, stamp: at.stamp, body: Some(body) }),
            None => records.extend(held(&node.disk, &key, cutoff, |_| true)?),
        }
    }
    Ok(Page { records, last: None })
}

pub(crate) async fn manifests(
    node: Arc<Node>,
    Manifests(range): Manifests,
) -> Result<ManifestPage, NodeError> {
    let pages = ask_everyone(&node, &ReadManifests(range)).await?;
    in_pool(&node, |_, cutoff| Ok(merge(pages, cutoff))).await
}

fn merge(pages: Vec<Page>, cutoff: &Cutoff) -> ManifestPage {
    let last = pages.iter().filter_map(|page| page.last.clone()).min();
    let mut merges = BTreeMap::<Bytes, Merge>::new();
    for held in pages.into_iter().flat_map(|page| page.records) {
        let name = held.key.slice_ref(names_in(&held.key).1);
        if last.as_ref().is_none_or(|last| name <= last) {
            merges.entry(name).or_default().add(held);
        }
    }
    let text = |name: &[u8]| String::from_utf8_lossy(name).into_owned();
    let manifest = |(name, merge): (Bytes, Merge)| {
        let name = text(&name);
        let lookup = Lookup::from(merge.found(&key_of(bucket::EPOCHS, &name), cutoff));
        (!matches!(lookup, Lookup::Missing)).then_some((name, lookup))
    };
    let manifests = merges.into_iter().filter_map(manifest).collect();
    ManifestPage { manifests, last: last.as_deref().map(text) }
}
