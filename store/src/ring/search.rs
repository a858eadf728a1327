//! [`Search`] on our own ring.

use async_trait::async_trait;
use epochring_blob::search::{Cut, Index};
use epochring_blob::{ChunkKey, bucket};
use epochring_protocol::wire::KEYS_MAX;
use futures_util::future::try_join_all;

use super::{RingStore, group_by_node};
use crate::StoreError;
use crate::search::{Build, Coverage, Excerpt, Excerpts, Fields, Find, Hits, ListFields, Search};

/// A scan asks one node for the chunks of this many seconds, and then the next node.
const SECONDS_PER_TURN: u64 = 128;

#[async_trait]
impl Search for RingStore {
    async fn excerpts(&self, keys: &[&ChunkKey], cut: &Cut) -> Result<Vec<Excerpt>, StoreError> {
        let order = &self.0.all_in_order().await;
        let turn = |key: &ChunkKey| key.tags().epoch / SECONDS_PER_TURN;
        let places = keys.iter().map(|key| (bucket::EVENTS, key.as_str(), turn(key)));
        let shares = group_by_node(&self.0.route_spread(order, places), 0..keys.len());
        let ask = async |(node, places): (usize, Vec<usize>)| {
            let mut found = Vec::new();
            while found.len() < places.len() {
                let some = places[found.len()..].iter().take(KEYS_MAX);
                let keys = Vec::from_iter(some.map(|&at| keys[at].to_string()));
                let asked = keys.len();
                let answer = self.call(order, node, Excerpts { keys, cut: cut.clone() }).await?;
                if !(1..=asked).contains(&answer.len()) {
                    return Err(StoreError::Refused("its answer does not fit the keys".into()));
                }
                found.extend(answer);
            }
            Ok(places.into_iter().zip(found))
        };
        let found = try_join_all(Vec::from_iter(shares.into_iter().map(ask))).await?;
        let mut excerpts = Vec::from_iter(found.into_iter().flatten());
        excerpts.sort_by_key(|(place, _)| *place);
        Ok(excerpts.into_iter().map(|(_, excerpt)| excerpt).collect())
    }

    async fn list_fields(&self, request: ListFields) -> Result<Fields, StoreError> {
        loop {
            // Each call reads on, and a node has only so many chunks.
            if let Some(fields) = self.call_any(request.clone()).await? {
                return Ok(fields);
            }
        }
    }

    async fn find(&self, find: Find) -> Result<Option<Hits>, StoreError> {
        self.call_any(find).await
    }

    async fn build(&self, index: Index) -> Result<Coverage, StoreError> {
        self.call_any(Build(index)).await
    }
}
