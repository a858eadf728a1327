//! [`Search`] on our own ring.

use async_trait::async_trait;
use epochring_blob::bucket;
use epochring_blob::search::{Cut, Index};
use epochring_protocol::wire::KEYS_MAX;
use futures_util::future::try_join_all;

use super::{RingStore, group_by_node};
use crate::StoreError;
use crate::search::{
    Build, Coverage, Excerpt, Excerpts, Fields, Find, Hit, ListFields, ManifestPage, Manifests,
    STRETCH_KEYS_MAX, Search, Stretch,
};

#[async_trait]
impl Search for RingStore {
    async fn manifests(&self, asked: Manifests) -> Result<ManifestPage, StoreError> {
        self.call_any(asked).await
    }

    async fn excerpts(
        &self,
        wanted: &[(&str, Stretch)],
        cut: &Cut,
    ) -> Result<Vec<(Vec<usize>, Excerpt)>, StoreError> {
        let order = &self.0.all_in_order().await;
        let keys = wanted.iter().map(|(key, stretch)| (bucket::EVENTS, *key, stretch.turn()));
        let shares = group_by_node(&self.0.route_spread(order, keys), 0..wanted.len());
        let ask = async |(node, places): (usize, Vec<usize>)| {
            let (mut found, mut left) = (Vec::new(), &places[..]);
            while !left.is_empty() {
                let some =
                    left[..left.len().min(KEYS_MAX)].chunk_by(|&a, &b| wanted[a].1 == wanted[b].1);
                let keys =
                    |places: &[usize]| places.iter().map(|&at| wanted[at].0.into()).collect();
                let stretches = some.flat_map(|it| it.chunks(STRETCH_KEYS_MAX)).map(keys).collect();
                let answer =
                    self.call(order, node, Excerpts { stretches, cut: cut.clone() }).await?;
                let unfit = || StoreError::Refused("its answer does not fit the keys".into());
                if answer.is_empty() {
                    return Err(unfit());
                }
                for excerpt in answer {
                    let its = left.split_off(..excerpt.chunks()).filter(|its| !its.is_empty());
                    found.push((its.ok_or_else(unfit)?.to_vec(), excerpt));
                }
            }
            Ok(found)
        };
        let found = try_join_all(Vec::from_iter(shares.into_iter().map(ask))).await?;
        let mut excerpts = Vec::from_iter(found.into_iter().flatten());
        excerpts.sort_by_key(|(places, _)| places[0]);
        Ok(excerpts)
    }

    async fn list_fields(&self, request: ListFields) -> Result<Fields, StoreError> {
        loop {
            // Each call reads on, and a node has only so many chunks.
            if let Some(fields) = self.call_any(request.clone()).await? {
                return Ok(fields);
            }
        }
    }

    async fn find(&self, find: Find) -> Result<Option<Vec<Hit>>, StoreError> {
        self.call_any(find).await
    }

    async fn build(&self, index: Index) -> Result<Coverage, StoreError> {
        self.call_any(Build(index)).await
    }
}
