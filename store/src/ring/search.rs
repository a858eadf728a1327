//! [`Search`] and [`Searcher`] on our own ring.

use async_trait::async_trait;
use epochring_blob::search::{Cut, Index};
use epochring_blob::{ChunkKey, bucket};
use epochring_protocol::placement::stable_hash;
use epochring_protocol::wire::{Call, KEYS_MAX};
use futures_util::future::try_join_all;

use super::{RingStore, group_by_node};
use crate::search::{
    Build, Coverage, Excerpt, Excerpts, Fields, Find, Hits, ListFields, Matches, Part, Probe,
    Search, SearchParts, Searcher,
};
use crate::{Lookup, StoreError};

/// A scan asks one node for the chunks of this many seconds, and then the next node.
const SECONDS_PER_TURN: u64 = 128;

impl RingStore {
    /// Has each item answered by its node. `ask` makes the call for some items, of which the answer
    /// may cover only the first.
    async fn ask_each<T, C: Call<Reply = Vec<T>>>(
        &self,
        order: &[String],
        nodes: &[usize],
        ask: impl Fn(&[usize]) -> C,
    ) -> Result<Vec<T>, StoreError> {
        let ask = &ask;
        let ask_node = |(node, places): (usize, Vec<usize>)| async move {
            let mut found = Vec::new();
            while found.len() < places.len() {
                let some = &places[found.len()..places.len().min(found.len() + KEYS_MAX)];
                let answer = self.call(order, node, ask(some)).await?;
                if !(1..=some.len()).contains(&answer.len()) {
                    return Err(StoreError::Refused("its answer does not fit the request".into()));
                }
                found.extend(answer);
            }
            Ok(places.into_iter().zip(found))
        };
        let shares = group_by_node(nodes, 0..nodes.len());
        let found = try_join_all(Vec::from_iter(shares.into_iter().map(ask_node))).await?;
        let mut all = Vec::from_iter(found.into_iter().flatten());
        all.sort_by_key(|(place, _)| *place);
        Ok(all.into_iter().map(|(_, answer)| answer).collect())
    }
}

#[async_trait]
impl Searcher for RingStore {
    async fn probe(
        &self,
        Probe { query, blocks }: Probe,
    ) -> Result<Vec<Option<Vec<u32>>>, StoreError> {
        let (order, keys) =
            (&self.0.all_in_order().await, Vec::from_iter(blocks.iter().map(ToString::to_string)));
        let nodes = self.0.route(order, keys.iter().map(|key| (bucket::BLOCKS, &**key)));
        let ask = |some: &[usize]| Probe {
            query: query.clone(),
            blocks: some.iter().map(|&at| blocks[at]).collect(),
        };
        self.ask_each(order, &nodes, ask).await
    }

    async fn search(&self, asked: SearchParts) -> Result<Vec<Lookup<Matches>>, StoreError> {
        let (order, SearchParts { query, wanted, parts }) = (&self.0.all_in_order().await, asked);
        let keys = Vec::from_iter(parts.iter().map(|part| match part {
            Part::Loose(key) => (bucket::EVENTS, key.to_string()),
            Part::Group(name, ..) => (bucket::BLOCKS, name.to_string()),
        }));
        let places =
            keys.iter().map(|(bucket, key)| (*bucket, &**key, stable_hash(key.as_bytes())));
        let ask = |some: &[usize]| SearchParts {
            query: query.clone(),
            wanted: wanted.clone(),
            parts: some.iter().map(|&at| parts[at].clone()).collect(),
        };
        self.ask_each(order, &self.0.route_spread(order, places), ask).await
    }
}

#[async_trait]
impl Search for RingStore {
    async fn excerpts(&self, keys: &[&ChunkKey], cut: &Cut) -> Result<Vec<Excerpt>, StoreError> {
        let order = &self.0.all_in_order().await;
        let turn = |key: &ChunkKey| key.tags().epoch / SECONDS_PER_TURN;
        let places = keys.iter().map(|key| (bucket::EVENTS, key.as_str(), turn(key)));
        let ask = |some: &[usize]| Excerpts {
            keys: some.iter().map(|&at| keys[at].to_string()).collect(),
            cut: cut.clone(),
        };
        self.ask_each(order, &self.0.route_spread(order, places), ask).await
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
