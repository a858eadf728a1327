//! Small objects that have been read. A listing tells whether one is still current, and costs
//! less than reading a dozen again.

use std::collections::HashMap;

use object_store::ObjectMeta;
use object_store::path::Path;

use crate::Value;

const VALUE_BYTES_MAX: usize = 64 << 10;
const GENERATION_BYTES_MAX: usize = 16 << 20;

/// What an entry takes beside its name and its value.
const ENTRY_BYTES: usize = 256;

/// When the newer generation is full the older is dropped, so what is in use stays.
#[derive(Default)]
pub(super) struct Cache {
    newer: HashMap<Path, (ObjectMeta, Value)>,
    older: HashMap<Path, (ObjectMeta, Value)>,
    newer_bytes: usize,
}

impl Cache {
    pub fn get(&mut self, listed: &ObjectMeta) -> Option<Value> {
        if let Some((meta, value)) = self.older.remove(&listed.location) {
            self.insert(meta, &value);
        }
        let (meta, value) = self.newer.get(&listed.location)?;
        (meta == listed).then(|| value.clone())
    }

    pub fn insert(&mut self, listed: ObjectMeta, value: &Value) {
        if listed.e_tag.is_none() || value.data.len() > VALUE_BYTES_MAX {
            return;
        }
        if self.newer_bytes > GENERATION_BYTES_MAX {
            (self.older, self.newer_bytes) = (std::mem::take(&mut self.newer), 0);
        }
        self.newer_bytes += ENTRY_BYTES + 2 * listed.location.as_ref().len() + value.data.len();
        self.older.remove(&listed.location);
        // Copied, since a slice would keep its connection's whole buffer.
        let value = Value { data: value.data.to_vec().into(), ..*value };
        self.newer.insert(listed.location.clone(), (listed, value));
    }
}
