//! The ring as a [`Store`] for this node's own use, through which it reads what is in blocks.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use epochring_protocol::wire::{GetRanges, KEYS_MAX, Keys};
use epochring_store::{
    Capabilities, KeyRange, Lookup, Put, Retentions, Retired, Store, StoreError, Watermark,
};

use super::{Coordinator, Mutation, Quorum};
use crate::error::NodeError;

pub(crate) struct LocalStore(pub Arc<Coordinator>);

impl From<NodeError> for StoreError {
    fn from(error: NodeError) -> Self {
        match error {
            NodeError::TooLarge(cause) => Self::TooLarge(cause),
            NodeError::Invalid(cause) => Self::Refused(cause),
            error => Self::Unavailable(error.to_string()),
        }
    }
}

impl From<StoreError> for NodeError {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::TooLarge(cause) => Self::TooLarge(cause),
            StoreError::Refused(cause) => Self::Invalid(cause),
            StoreError::Unavailable(cause) => Self::Unavailable(cause),
            error => Self::Unavailable(error.to_string()),
        }
    }
}

fn not_for_a_node() -> StoreError {
    StoreError::Refused("a node deletes only at a client's request".into())
}

#[async_trait]
impl Store for LocalStore {
    fn capabilities(&self) -> Capabilities {
        Capabilities { long_polls: true, hook: true, indexes: false }
    }

    async fn put_many(&self, puts: Vec<Put>) -> Result<(), StoreError> {
        self.0.put(puts.into_iter().map(Mutation::from).collect(), Quorum::default()).await?;
        Ok(())
    }

    async fn delete_many(&self, _: &str, _: &[String]) -> Result<(), StoreError> {
        Err(not_for_a_node())
    }

    async fn retire(&self, _: Vec<Retired>) -> Result<(), StoreError> {
        Err(not_for_a_node())
    }

    async fn get_many(&self, bucket: &str, keys: &[String]) -> Result<Vec<Lookup>, StoreError> {
        let mut all = Vec::with_capacity(keys.len());
        for keys in keys.chunks(KEYS_MAX) {
            let wanted = Keys { bucket: bucket.into(), keys: keys.to_vec() };
            all.extend(self.0.get(&wanted, Quorum::default()).await?.into_iter().map(Lookup::from));
        }
        Ok(all)
    }

    async fn get_ranges(
        &self,
        bucket: &str,
        wanted: &[(String, Vec<Range<u32>>)],
    ) -> Result<Vec<Lookup<Vec<Bytes>>>, StoreError> {
        let mut all = Vec::with_capacity(wanted.len());
        for wanted in wanted.chunks(KEYS_MAX) {
            all.extend(
                self.0
                    .get_ranges(GetRanges { bucket: bucket.into(), wanted: wanted.to_vec() })
                    .await?,
            );
        }
        Ok(all)
    }

    async fn list_page(&self, bucket: &str, range: &KeyRange) -> Result<Vec<String>, StoreError> {
        Ok(self.0.list(bucket, range.clone()).await?)
    }

    async fn wait_for_any(
        &self,
        bucket: &str,
        keys: &[String],
        timeout: Duration,
    ) -> Result<(), StoreError> {
        Ok(self.0.wait(&Keys { bucket: bucket.into(), keys: keys.to_vec() }, timeout).await?)
    }

    async fn watermark(&self) -> Result<Watermark, StoreError> {
        Ok(self.0.membership.view()?.watermark(self.0.membership.cutoff()))
    }

    async fn retentions(&self) -> Result<Retentions, StoreError> {
        Ok(self.0.membership.view()?.ring.policy.retentions(self.0.membership.clock.second()))
    }
}
