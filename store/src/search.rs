//! What SQL asks beyond [`Store`]: the fields of chunks, some of their columns, and indexes.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use epochring_blob::search::{Cut, FieldTree, Index};
use epochring_blob::{bucket, registry};
pub use epochring_protocol::search::*;

use crate::{KeyRange, Lookup, Store, StoreError};

/// Fields are recorded by the hour, so a listing covers each whole hour that its range touches.
pub const FIELDS_PERIOD_SECONDS: u64 = 3600;

/// Stretches restart this often, so a late chunk or a different range shifts only one window.
const WINDOW_SECONDS: u64 = 128;

pub const STRETCH_KEYS_MAX: usize = 32;

/// This many consecutive stretches go to one node.
const STRETCHES_PER_TURN: u64 = 4;

/// The fields of each type of event.
pub type Fields = BTreeMap<String, FieldTree>;

#[async_trait]
pub trait Search: Store {
    /// The first manifests of a range.
    async fn manifests(&self, asked: Manifests) -> Result<ManifestPage, StoreError>;

    /// The parts of some chunks that a query needs, each with the indexes of the keys that it
    /// covers.
    async fn excerpts(
        &self,
        wanted: &[(&str, Stretch)],
        cut: &Cut,
    ) -> Result<Vec<(Vec<usize>, Excerpt)>, StoreError>;

    /// The fields of each type. It waits for nodes that have chunks to read first.
    async fn list_fields(&self, request: ListFields) -> Result<Fields, StoreError>;

    /// The chunks that may hold some keys of an index, unless a scan would do as well.
    async fn find(&self, find: Find) -> Result<Option<Vec<Hit>>, StoreError>;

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

/// Identifies a *stretch*: a run of a scan's chunks that are requested together.
///
/// The grouping is repeatable, so the next scan asks the same nodes for the same groups, and a node
/// can answer from its stripe cache.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Stretch {
    window: u64,
    /// The position of its first chunk in the window.
    first: u64,
}

impl Stretch {
    /// The offset that picks its node.
    pub(crate) fn turn(self) -> u64 {
        self.window + self.first / (STRETCH_KEYS_MAX as u64 * STRETCHES_PER_TURN)
    }
}

/// Assigns a scan's chunks to stretches. It must see the chunks in order.
#[derive(Debug, Default)]
pub struct Stretches {
    window: u64,
    keys: u64,
}

impl Stretches {
    pub fn next(&mut self, epoch: u64) -> Stretch {
        let Stretch { window, first } = self.next_alone(epoch);
        Stretch { window, first: first - first % STRETCH_KEYS_MAX as u64 }
    }

    /// As [`next`](Self::next), for chunks that few scans pick and that are not worth a stripe.
    pub fn next_alone(&mut self, epoch: u64) -> Stretch {
        let window = epoch / WINDOW_SECONDS;
        let first = if window == self.window { self.keys } else { 0 };
        *self = Self { window, keys: first + 1 };
        Stretch { window, first }
    }
}
