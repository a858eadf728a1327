//! The client of epochring's own ring. Any node can coordinate a call, but a key's owner saves a
//! hop.

mod nodes;
mod search;

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use epochring_blob::bucket;
use epochring_protocol::search::{ManifestPage, Manifests};
use epochring_protocol::wire::{
    self, Call, DeleteMany, GetMany, GetRanges, GetWatermark, KEYS_MAX, Keys, List, PutMany, Wait,
};
use epochring_runtime::clock;
use epochring_runtime::transport::{Request, Transport};
use futures_util::StreamExt;
use futures_util::future::{join, select_ok, try_join_all};
use futures_util::stream::FuturesUnordered;

use self::nodes::Nodes;
use crate::search::Searcher;
use crate::{
    Capabilities, KeyRange, Lookup, Put, Retentions, Retired, Store, StoreError, Watermark,
    parse_cluster,
};

/// Covers a coordinator's own wait for a slow replica.
const CALL_TIMEOUT: Duration = Duration::from_secs(10);

/// A node that takes long over a call is pinged. If it is as slow over that, it counts as hung.
/// With a coordinator's own wait for a hung replica, these stay under two seconds.
const PING_AFTER: Duration = Duration::from_millis(350);
const PING_TIMEOUT: Duration = Duration::from_millis(500);
const PING_OTHERS_AFTER: Duration = Duration::from_millis(50);

/// One node may be cut off from the others. If this many cannot serve a call, none can.
const REFUSALS_MAX: usize = 3;

/// Small enough that one batch never holds up the next for long.
const PUT_BATCH_BYTES: usize = 8 << 20;

/// Splitting a smaller batch by owner costs more in calls than it saves in bytes.
const SPLIT_BYTES_MIN: usize = 256 << 10;

/// A [`Store`] on a ring of storage nodes.
pub(crate) struct RingStore(Arc<Nodes>);

impl RingStore {
    /// A client of the ring that the nodes at `URL[,URL...]` belong to.
    pub fn new(cluster: &str, transport: Arc<dyn Transport>) -> Result<Self, StoreError> {
        Ok(Self(Nodes::new(parse_cluster(cluster)?, transport)))
    }

    /// Tries each node once, starting with the one at `first`. A call to a node that seems hung
    /// stays open while the next is tried, since the node may only be slow.
    async fn call<C: Call>(
        &self,
        order: &[String],
        first: usize,
        call: C,
    ) -> Result<C::Reply, StoreError> {
        let body = wire::to_body(&call);
        let attempt = |url| {
            let request = self.0.request(url, C::PATH, body.clone());
            let answer = request.send_over(&*self.0.transport, &self.0.link, CALL_TIMEOUT);
            async move { (url, wire::reply(C::PATH, answer.await)) }
        };
        let mut untried = VecDeque::from_iter(order.iter().map(String::as_str));
        let mut next = untried.remove(first);
        let (mut running, mut watched) = (FuturesUnordered::new(), None);
        let (mut silent, mut refusals) = (Vec::new(), Vec::new());
        loop {
            if watched.is_none() && refusals.len() < REFUSALS_MAX {
                watched = next.take().or_else(|| untried.pop_front());
                running.extend(watched.map(attempt));
            }
            let (url, outcome) = tokio::select! {
                ended = running.next() => match ended {
                    Some(ended) => ended,
                    None => break,
                },
                () = self.hangs(watched.unwrap_or_default(), &untried), if watched.is_some() && !untried.is_empty() => {
                    self.0.avoid(watched.take().unwrap_or_default());
                    continue;
                }
            };
            match outcome {
                Err(StoreError::Unreachable(cause)) => silent.push(format!("{url} ({cause})")),
                Err(error @ StoreError::Unavailable(_)) => refusals.push(error),
                answer => return answer,
            }
            self.0.avoid(url);
            watched.take_if(|watched| *watched == url);
        }
        Err(refusals.pop().unwrap_or_else(|| StoreError::Unreachable(silent.join(", "))))
    }

    /// Returns once a node fails a ping that one of the others answers. If all fail, our own link
    /// is full, and a second copy of the call would only crowd it more.
    async fn hangs(&self, url: &str, others: &VecDeque<&str>) {
        let ping =
            |url: &str| Request::get(format!("{url}/ping")).send(&*self.0.transport, PING_TIMEOUT);
        loop {
            clock::sleep(PING_AFTER).await;
            let mut own = std::pin::pin!(ping(url));
            let early = clock::timeout(PING_OTHERS_AFTER, &mut own).await;
            let theirs = others.iter().take(REFUSALS_MAX).map(|other| Box::pin(ping(other)));
            let is_hung = match early {
                Ok(answer) => answer.is_err(),
                Err(_) => matches!(join(own, select_ok(theirs)).await, (Err(_), Ok(_))),
            };
            if is_hung {
                return;
            }
        }
    }

    async fn call_any<C: Call>(&self, call: C) -> Result<C::Reply, StoreError> {
        self.call(&self.0.in_order(), 0, call).await
    }

    async fn put_batch(&self, puts: Vec<Put>, bytes: usize) -> Result<(), StoreError> {
        let order = self.0.in_order();
        let routed = if bytes < SPLIT_BYTES_MIN { 1 } else { puts.len() };
        let places = puts.iter().take(routed).map(|put| (&*put.bucket, &*put.key));
        let nodes = self.0.route(&order, places);
        let shares = group_by_node(&nodes, puts.into_iter());
        let calls = shares.into_iter().map(|(node, puts)| self.call(&order, node, PutMany(puts)));
        try_join_all(calls).await.map(drop)
    }

    async fn get_from(
        &self,
        order: &[String],
        node: usize,
        bucket: &str,
        keys: &[&String],
    ) -> Result<Vec<Lookup>, StoreError> {
        let mut lookups = Vec::with_capacity(keys.len());
        let mut batch_keys = KEYS_MAX;
        while lookups.len() < keys.len() {
            let batch =
                Vec::from_iter(keys[lookups.len()..].iter().take(batch_keys).copied().cloned());
            let batch = Keys { bucket: bucket.to_owned(), keys: batch };
            let asked = batch.keys.len();
            match self.call(order, node, GetMany(batch)).await {
                Ok(answers) if answers.len() == asked => lookups.extend(answers),
                Ok(_) => return Err(StoreError::Refused("its answer skips keys".into())),
                Err(StoreError::TooLarge(_)) if asked > 1 => batch_keys = asked / 2,
                Err(error) => return Err(error),
            }
        }
        Ok(lookups)
    }
}

/// Groups items by their nodes. Items beyond the end of `nodes` go with the first.
fn group_by_node<T>(nodes: &[usize], items: impl Iterator<Item = T>) -> BTreeMap<usize, Vec<T>> {
    let mut shares = BTreeMap::<_, Vec<_>>::new();
    for (place, item) in items.enumerate() {
        shares.entry(*nodes.get(place).unwrap_or(&nodes[0])).or_default().push(item);
    }
    shares
}

#[async_trait]
impl Store for RingStore {
    fn capabilities(&self) -> Capabilities {
        Capabilities { long_polls: true, hook: true, indexes: true }
    }

    fn searcher(&self) -> Option<&dyn Searcher> {
        Some(self)
    }

    fn has_several_nodes(&self) -> bool {
        self.0.are_several()
    }

    fn expect_several_nodes(&self) {
        self.0.expect_several();
    }

    async fn put_many(&self, puts: Vec<Put>) -> Result<(), StoreError> {
        let (mut batch, mut batch_bytes) = (Vec::new(), 0);
        let mut puts = puts.into_iter().peekable();
        while let Some(put) = puts.next() {
            batch_bytes += put.data.len();
            batch.push(put);
            let next_fits = |next: &Put| batch_bytes + next.data.len() <= PUT_BATCH_BYTES;
            if batch.len() == KEYS_MAX || !puts.peek().is_some_and(next_fits) {
                self.put_batch(std::mem::take(&mut batch), std::mem::take(&mut batch_bytes))
                    .await?;
            }
        }
        Ok(())
    }

    async fn delete_many(&self, bucket: &str, keys: &[String]) -> Result<(), StoreError> {
        for keys in keys.chunks(KEYS_MAX) {
            self.call_any(DeleteMany(Keys { bucket: bucket.to_owned(), keys: keys.to_vec() }))
                .await?;
        }
        Ok(())
    }

    async fn get_many(&self, bucket: &str, keys: &[String]) -> Result<Vec<Lookup>, StoreError> {
        let order = &self.0.in_order();
        // Only chunks and blocks are large enough to be worth a call to each owner.
        let routed =
            if [bucket::EVENTS, bucket::BLOCKS].contains(&bucket) { keys.len() } else { 1 };
        let places = keys.iter().take(routed).map(|key| (bucket, &**key));
        let nodes = self.0.route(order, places);
        let mut gets = Vec::new();
        for (node, share) in group_by_node(&nodes, keys.iter().enumerate()) {
            let (places, keys): (Vec<_>, Vec<_>) = share.into_iter().unzip();
            gets.push(async move {
                self.get_from(order, node, bucket, &keys).await.map(|found| (places, found))
            });
        }
        let mut lookups = vec![Lookup::Missing; keys.len()];
        for (places, found) in try_join_all(gets).await? {
            places.into_iter().zip(found).for_each(|(place, lookup)| lookups[place] = lookup);
        }
        Ok(lookups)
    }

    async fn get_ranges(
        &self,
        bucket: &str,
        wanted: &[(String, Vec<Range<u32>>)],
    ) -> Result<Vec<Lookup<Vec<Bytes>>>, StoreError> {
        let order = &self.0.in_order();
        let nodes = self.0.route(order, wanted.iter().map(|(key, _)| (bucket, &**key)));
        let ask = async |(node, places): (usize, Vec<usize>)| {
            let mut found = Vec::new();
            for places in places.chunks(KEYS_MAX) {
                let wanted = places.iter().map(|&at| wanted[at].clone()).collect();
                let call = GetRanges { bucket: bucket.to_owned(), wanted };
                found.extend(self.call(order, node, call).await?);
            }
            let skips = || StoreError::Refused("its answer skips keys".into());
            (found.len() == places.len()).then(|| places.into_iter().zip(found)).ok_or_else(skips)
        };
        let asked = Vec::from_iter(group_by_node(&nodes, 0..wanted.len()).into_iter().map(ask));
        let mut lookups = vec![Lookup::Missing; wanted.len()];
        for (place, lookup) in try_join_all(asked).await?.into_iter().flatten() {
            lookups[place] = lookup.map(|ranges| ranges.into_iter().map(|it| it.0).collect());
        }
        Ok(lookups)
    }

    async fn manifests(&self, asked: Manifests) -> Result<ManifestPage, StoreError> {
        self.call_any(asked).await
    }

    async fn retire(&self, values: Vec<Retired>) -> Result<(), StoreError> {
        for values in values.chunks(wire::ENTRIES_MAX) {
            self.call_any(wire::Retire(values.to_vec())).await?;
        }
        Ok(())
    }

    async fn reclaim(&self) -> Result<bool, StoreError> {
        self.call_any(wire::Reclaim).await
    }

    async fn retentions(&self) -> Result<Retentions, StoreError> {
        self.call_any(wire::GetRetentions).await
    }

    async fn list_page(&self, bucket: &str, range: &KeyRange) -> Result<Vec<String>, StoreError> {
        Ok(self.list_pages(bucket, std::slice::from_ref(range)).await?.pop().unwrap_or_default())
    }

    async fn list_pages(
        &self,
        bucket: &str,
        ranges: &[KeyRange],
    ) -> Result<Vec<Vec<String>>, StoreError> {
        let call = List { bucket: bucket.to_owned(), ranges: ranges.to_vec() };
        let pages = Some(self.call_any(call).await?).filter(|it| it.len() == ranges.len());
        pages.ok_or_else(|| StoreError::Refused("its answer skips ranges".into()))
    }

    async fn wait_for_any(
        &self,
        bucket: &str,
        keys: &[String],
        timeout: Duration,
    ) -> Result<(), StoreError> {
        let keys = keys.iter().take(KEYS_MAX).cloned().collect();
        self.call_any(Wait(Keys { bucket: bucket.to_owned(), keys }, timeout)).await
    }

    async fn watermark(&self) -> Result<Watermark, StoreError> {
        self.call_any(GetWatermark).await
    }
}
