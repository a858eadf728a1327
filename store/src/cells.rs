//! The cells that a store knows of.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use epochring_blob::{Cell, CellId, bucket};

use crate::{KeyRange, Store, StoreError};

/// A copy of the `cells` bucket.
#[derive(Debug, Clone, Default)]
pub struct CellDirectory {
    cells: Arc<BTreeMap<CellId, Cell>>,
    digest: u64,
    unreadable: Vec<StoreError>,
}

impl CellDirectory {
    pub async fn read(store: &dyn Store) -> Result<Self, StoreError> {
        let mut directory = Self::default();
        directory.refresh(store).await?;
        Ok(directory)
    }

    /// Brings the copy up to date. A closed cell never changes until it expires, so it is not
    /// read again.
    pub async fn refresh(&mut self, store: &dyn Store) -> Result<(), StoreError> {
        let mut keys = store.list(bucket::CELLS, KeyRange::default()).await?;
        let mut cells = BTreeMap::clone(&self.cells);
        cells.retain(|id, _| keys.binary_search_by(|key| (**key).cmp(id.as_str())).is_ok());
        let is_closed = |cell: &Cell| cell.last.is_some();
        keys.retain(|key| !cells.get(&CellId::from_key(key.clone())).is_some_and(is_closed));
        let lookups = store.get_many(bucket::CELLS, &keys).await?;
        self.unreadable.clear();
        for (key, lookup) in keys.into_iter().zip(lookups) {
            match lookup.decode(bucket::CELLS, &key, |json| Cell::decode(json)) {
                Ok(cell) => cells.extend(cell.map(|cell| (CellId::from_key(key), cell))),
                Err(damage) => self.unreadable.push(damage),
            }
        }
        let mut hasher = DefaultHasher::new();
        cells.iter().for_each(|(id, cell)| (id, cell.first, cell.last).hash(&mut hasher));
        (self.cells, self.digest) = (Arc::new(cells), hasher.finish());
        Ok(())
    }

    /// Is the same for two copies that have the same cells with the same seconds.
    pub fn digest(&self) -> u64 {
        self.digest
    }

    /// The records that could not be read, each of which may hide a cell.
    pub fn unreadable(&self) -> &[StoreError] {
        &self.unreadable
    }

    pub fn get(&self, id: &CellId) -> Option<&Cell> {
        self.cells.get(id)
    }

    /// Every cell, open or closed.
    pub fn iter(&self) -> impl Iterator<Item = (&CellId, &Cell)> {
        self.cells.iter()
    }

    /// The cells that have not been closed, though their relocator may have died.
    pub fn open(&self) -> impl Iterator<Item = (&CellId, &Cell)> {
        self.iter().filter(|(_, cell)| cell.last.is_none())
    }
}
