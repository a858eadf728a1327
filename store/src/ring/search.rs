//! [`Search`] on our own ring.

use std::collections::BTreeMap;

use async_trait::async_trait;
use epochring_blob::bucket;
use epochring_blob::search::{Cut, FieldTree, Index};
use futures_util::future::try_join_all;

use super::{RingStore, share_out};
use crate::StoreError;
use crate::search::{
    Build, Coverage, Excerpt, Excerpts, Find, Hit, ManifestPage, Manifests, Search, Survey,
};
use crate::wire::KEYS_MAX;

#[async_trait]
impl Search for RingStore {
    async fn manifests(&self, asked: Manifests) -> Result<ManifestPage, StoreError> {
        self.call_any(asked).await
    }

    async fn excerpts(&self, keys: &[String], cut: &Cut) -> Result<Vec<Excerpt>, StoreError> {
        let order = &self.0.in_turn();
        let places = keys.iter().map(|key| (bucket::EVENTS, &**key));
        let nodes = self.0.route(order, places);
        let ask = async |(node, places): (usize, Vec<usize>)| {
            let mut found = Vec::with_capacity(places.len());
            while found.len() < places.len() {
                let left = places[found.len()..].iter().take(KEYS_MAX);
                let call = Excerpts(left.map(|&at| keys[at].clone()).collect(), cut.clone());
                match self.call(order, node, call).await? {
                    none if none.is_empty() => {
                        return Err(StoreError::Refused("its answer skips keys".into()));
                    }
                    some => found.extend(some),
                }
            }
            Ok(places.into_iter().zip(found))
        };
        let shares = Vec::from_iter(share_out(nodes, 0..keys.len()).into_iter().map(ask));
        let mut excerpts = vec![Excerpt::Missing; keys.len()];
        for (place, excerpt) in try_join_all(shares).await?.into_iter().flatten() {
            excerpts[place] = excerpt;
        }
        Ok(excerpts)
    }

    async fn survey(&self, survey: Survey) -> Result<BTreeMap<String, FieldTree>, StoreError> {
        loop {
            // Each call reads on, and a node has only so many chunks.
            if let Some(fields) = self.call_any(survey.clone()).await? {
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
