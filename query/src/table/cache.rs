//! Keeps what is costly to ask for, so that a stream of lookups asks about once a second.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use epochring_runtime::lock;

use crate::error::Error;

const ENTRIES_MAX: usize = 64;
const LIFE_MIN: Duration = Duration::from_secs(1);
const LIFE_MAX: Duration = Duration::from_secs(30);

/// An answer lasts this many times as long as it took to get.
const LIFE_PER_COST: u32 = 20;

/// A value, and when it runs out.
type Slot<V> = Arc<tokio::sync::Mutex<Option<(Arc<V>, Instant)>>>;

pub(super) struct Cache<K, V>(Mutex<HashMap<K, Slot<V>>>);

impl<K, V> Default for Cache<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Eq + Hash, V> Cache<K, V> {
    /// Those who come while one asks wait for its answer.
    pub async fn get(
        &self,
        key: K,
        ask: impl Future<Output = Result<V, Error>>,
    ) -> Result<Arc<V>, Error> {
        let slot = {
            let mut slots = lock(&self.0);
            if slots.len() > ENTRIES_MAX {
                slots.clear();
            }
            slots.entry(key).or_default().clone()
        };
        let (mut slot, started) = (slot.lock().await, Instant::now());
        if let Some((value, _)) = slot.as_ref().filter(|(_, until)| started < *until) {
            return Ok(value.clone());
        }
        let value = Arc::new(ask.await?);
        let life = (started.elapsed() * LIFE_PER_COST).clamp(LIFE_MIN, LIFE_MAX);
        *slot = Some((value.clone(), Instant::now() + life));
        Ok(value)
    }
}
