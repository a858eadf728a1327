//! What queries ask beyond [`Store`]. SQL asks for the fields of chunks, some of their columns, and
//! indexes; apart from indexes, all of that is for chunks that have keys of their own. A search runs
//! on a [`Searcher`].

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
pub use epochring_blob::search::FIELDS_PERIOD_SECONDS;
use epochring_blob::search::{Cut, FieldTree, Index};
use epochring_blob::{ChunkKey, bucket, registry};
pub use epochring_protocol::search::*;

use crate::{KeyRange, Lookup, Store, StoreError};

/// The fields of each type of event.
pub type Fields = BTreeMap<String, FieldTree>;

/// Runs a search where the data is: on a ring's nodes, or else in this process.
#[async_trait]
pub trait Searcher: Send + Sync {
    /// For the first blocks, and at least one: the row groups that may have a hit, or `None` if any may.
    async fn probe(&self, probe: Probe) -> Result<Vec<Option<Vec<u32>>>, StoreError>;

    /// What matches in the first parts, and in at least one.
    async fn search(&self, asked: SearchParts) -> Result<Vec<Lookup<Matches>>, StoreError>;
}

#[async_trait]
pub trait Search: Store {
    /// The parts of some chunks that a query needs.
    async fn excerpts(&self, keys: &[&ChunkKey], cut: &Cut) -> Result<Vec<Excerpt>, StoreError>;

    /// The fields of each type. It waits for nodes that have chunks to read first.
    async fn list_fields(&self, request: ListFields) -> Result<Fields, StoreError>;

    /// The chunks that may hold some keys of an index, unless a scan would do as well.
    async fn find(&self, find: Find) -> Result<Option<Hits>, StoreError>;

    /// Builds a little more of an index, and says how far that is.
    async fn build(&self, index: Index) -> Result<Coverage, StoreError>;

    /// Each index by its name, or why its definition cannot be read.
    async fn indexes(&self) -> Result<BTreeMap<String, Result<Index, StoreError>>, StoreError> {
        let keys = self.list(bucket::REGISTRY, KeyRange::under(registry::INDEX)).await?;
        let found = self.get_many(bucket::REGISTRY, &keys).await?;
        let read = |(key, lookup): (&String, Lookup)| {
            let index = lookup.decode(bucket::REGISTRY, key, |it| Index::decode(it)).transpose()?;
            Some((key.split_once(':')?.1.to_owned(), index))
        };
        Ok(keys.iter().zip(found).filter_map(read).collect())
    }
}

/// As [`crate::open`].
pub fn open(address: &str) -> Result<Arc<dyn Search>, StoreError> {
    crate::open_with(address, &crate::variables())
}

/// The keys that start with an epoch of the range, among others if its ends differ in length.
pub fn keys_around(epochs: &Range<u64>) -> KeyRange {
    let (first, last) = (epochs.start.to_string(), epochs.end.saturating_sub(1).to_string());
    match first.len() == last.len() {
        // What follows the epoch in a key sorts before this.
        true => KeyRange { start: first, end: Some(last + ";") },
        false => KeyRange::default(),
    }
}
