//! What has lately been unpacked of blocks. A block never changes, so nothing here goes stale.

use std::any::Any;
use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use epochring_blob::block::BlockName;
use epochring_runtime::clock::Instant;
use epochring_runtime::lock;
use tokio::sync::OnceCell;

use crate::{Lookup, StoreError};

/// What a slot takes beside its value.
const SLOT_BYTES: usize = 512;

const SWEEP_PERIOD: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) enum Part {
    Head,
    WordFilters,
    /// All its bytes.
    Whole,
    /// A row group's events, as JSON if the flag is set.
    Rows(u32, bool),
    /// A substream's results, with their lines if the flag is set.
    Results(String, bool),
}

type Key = (BlockName, Part);

pub(super) struct Cache(Mutex<Slots>);

#[derive(Default)]
struct Slots {
    bytes_max: usize,
    idle_max: Duration,
    all: HashMap<Key, Slot>,
    bytes: usize,
    swept: Option<Instant>,
}

struct Slot {
    value: Arc<OnceCell<Arc<dyn Any + Send + Sync>>>,
    used: Instant,
    bytes: usize,
}

impl Cache {
    /// Holds all row groups of a block as JSON, with room for those of the next. A follower is done
    /// with each pack within a moment, and should not fill it with them.
    pub fn for_reading() -> Self {
        Self::new(160 << 20, Duration::from_secs(5))
    }

    /// Every search reads the filters of its whole range, and a person comes back with the next word.
    pub fn for_word_filters() -> Self {
        Self::new(128 << 20, Duration::from_secs(3600))
    }

    fn new(bytes_max: usize, idle_max: Duration) -> Self {
        Self(Mutex::new(Slots { bytes_max, idle_max, ..Slots::default() }))
    }

    /// Callers that come while a value is being loaded wait for it. `load` also gives its size.
    pub async fn get<T: Send + Sync + 'static>(
        &self,
        key: Key,
        load: impl Future<Output = Result<Lookup<(T, usize)>, StoreError>>,
    ) -> Result<Lookup<Arc<T>>, StoreError> {
        let cell = lock(&self.0).slot(key.clone());
        let fill = async || match load.await {
            Ok(Lookup::Found((value, bytes))) => {
                lock(&self.0).charge(&key, bytes);
                Ok(Arc::new(value) as Arc<dyn Any + Send + Sync>)
            }
            Ok(Lookup::Missing) => Err(Ok(Lookup::Missing)),
            Ok(Lookup::Damaged) => Err(Ok(Lookup::Damaged)),
            Err(error) => Err(Err(error)),
        };
        match cell.get_or_try_init(fill).await {
            Ok(value) => Ok(Lookup::Found(value.clone().downcast().expect("a part has one type"))),
            Err(outcome) => outcome,
        }
    }

    /// The value if it is there already.
    pub fn peek<T: Send + Sync + 'static>(&self, key: &Key) -> Option<Arc<T>> {
        let slots = &mut *lock(&self.0);
        let slot = slots.all.get_mut(key)?;
        slot.used = Instant::now();
        slot.value.get()?.clone().downcast().ok()
    }

    pub fn has(&self, key: &Key) -> bool {
        lock(&self.0).all.get(key).is_some_and(|slot| slot.value.initialized())
    }

    pub fn forget(&self, key: &Key) {
        let slots = &mut *lock(&self.0);
        slots.bytes -= slots.all.remove(key).map_or(0, |slot| slot.bytes);
    }
}

impl Slots {
    fn slot(&mut self, key: Key) -> Arc<OnceCell<Arc<dyn Any + Send + Sync>>> {
        let now = Instant::now();
        if self.swept.is_none_or(|at| now - at > SWEEP_PERIOD) {
            self.swept = Some(now);
            let idle_max = self.idle_max;
            self.evict(|slot| now - slot.used > idle_max);
        }
        let slot = self.all.entry(key).or_insert_with(|| {
            self.bytes += SLOT_BYTES;
            Slot { value: Arc::default(), used: now, bytes: SLOT_BYTES }
        });
        slot.used = now;
        slot.value.clone()
    }

    fn charge(&mut self, key: &Key, bytes: usize) {
        if let Some(slot) = self.all.get_mut(key) {
            (slot.bytes, slot.used) = (slot.bytes + bytes, Instant::now());
            self.bytes += bytes;
        }
        if self.bytes > self.bytes_max {
            let mut ages = Vec::from_iter(self.all.values().map(|slot| (slot.used, slot.bytes)));
            ages.sort_unstable();
            let mut left = self.bytes;
            let first_kept = ages.iter().find(|(_, bytes)| {
                let fits = left <= self.bytes_max / 8 * 7;
                left -= bytes;
                fits
            });
            self.evict(|slot| first_kept.is_none_or(|(used, _)| slot.used < *used));
        }
    }

    fn evict(&mut self, is_due: impl Fn(&Slot) -> bool) {
        let evicted = self.all.extract_if(|_, slot| is_due(slot));
        self.bytes -= evicted.map(|(_, slot)| slot.bytes).sum::<usize>();
    }
}
