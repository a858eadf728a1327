//! A [`Store`] in this process's memory, for tests. Nothing expires, and no hook is called.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use epochring_blob::{bucket, manifest};
use epochring_protocol::wire::KEYS_MAX;
use epochring_runtime::clock;
use tokio::sync::watch;

use crate::{
    Capabilities, KeyRange, Lookup, Put, Retention, Retentions, Retired, Store, StoreError, Value,
    Watermark,
};

/// By bucket and key.
type Values = BTreeMap<(String, String), Value>;

#[derive(Debug, Default)]
pub struct MemoryStore {
    values: watch::Sender<Values>,
    is_down: AtomicBool,
}

impl MemoryStore {
    /// While it is down, every call fails with an error that is worth retrying.
    pub fn set_down(&self, is_down: bool) {
        self.is_down.store(is_down, Relaxed);
    }

    fn values(&self) -> Result<&watch::Sender<Values>, StoreError> {
        match self.is_down.load(Relaxed) {
            true => Err(StoreError::Down("the store is down".into())),
            false => Ok(&self.values),
        }
    }
}

#[async_trait]
impl Store for MemoryStore {
    fn capabilities(&self) -> Capabilities {
        Capabilities { long_polls: true, hook: false, indexes: false }
    }

    async fn put_many(&self, puts: Vec<Put>) -> Result<(), StoreError> {
        self.values()?.send_modify(|values| {
            for Put { bucket, key, mut data, .. } in puts {
                let place = (bucket, key);
                if place.0 == bucket::EPOCHS {
                    let before = values.get(&place).map(|it| &*it.data);
                    data = manifest::union(before.into_iter().chain([&*data])).into();
                }
                values.insert(place, Value::new(data, clock::now()));
            }
        });
        Ok(())
    }

    async fn delete_many(&self, bucket: &str, keys: &[String]) -> Result<(), StoreError> {
        let is_kept = |place: &(String, String)| place.0 != bucket || !keys.contains(&place.1);
        self.values()?.send_modify(|values| values.retain(|place, _| is_kept(place)));
        Ok(())
    }

    async fn get_many(&self, bucket: &str, keys: &[String]) -> Result<Vec<Lookup>, StoreError> {
        let values = self.values()?.borrow();
        let get = |key: &String| values.get(&(bucket.into(), key.clone())).cloned();
        Ok(keys.iter().map(|key| get(key).map_or(Lookup::Missing, Lookup::Found)).collect())
    }

    async fn list_page(&self, bucket: &str, range: &KeyRange) -> Result<Vec<String>, StoreError> {
        let values = self.values()?.borrow();
        let places = values.range((bucket.into(), range.start.clone())..).map(|(place, _)| place);
        let inside = places.take_while(|place| place.0 == bucket && range.contains(&place.1));
        Ok(inside.take(KEYS_MAX).map(|place| place.1.clone()).collect())
    }

    async fn wait_for_any(
        &self,
        bucket: &str,
        keys: &[String],
        timeout: Duration,
    ) -> Result<(), StoreError> {
        let has_any =
            |all: &Values| keys.iter().any(|it| all.contains_key(&(bucket.into(), it.clone())));
        let mut changes = self.values()?.subscribe();
        _ = clock::timeout(timeout, changes.wait_for(has_any)).await;
        Ok(())
    }

    async fn watermark(&self) -> Result<Watermark, StoreError> {
        self.values().map(|_| Watermark { now: clock::second(), ..Watermark::default() })
    }

    async fn retire(&self, retired: Vec<Retired>) -> Result<(), StoreError> {
        self.values()?.send_modify(|values| {
            for Retired { bucket, key, written, .. } in retired {
                let place = (bucket, key);
                if values.get(&place).is_some_and(|it| written.is_none_or(|at| it.written <= at)) {
                    values.remove(&place);
                }
            }
        });
        Ok(())
    }

    async fn retentions(&self) -> Result<Retentions, StoreError> {
        self.values().map(|_| Retentions::uniform(clock::second(), Retention::FOREVER))
    }
}
