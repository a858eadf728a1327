//! Leases, on stores that have no compare-and-swap.
//!
//! Each is a key that its holder keeps writing. [`announce`] is the one step of a lease that several
//! hold side by side, and a [`Lease`] has one holder at a time.
//!
//! A candidate that finds the lease free writes its id, waits long enough for any rival's write to
//! land, and holds the lease if its id is still there. It stops writing well before another may
//! take over.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use epochring_blob::bucket;
use epochring_runtime::clock::{Instant, sleep, timeout, timeout_at};
use epochring_runtime::lock;

use crate::{KeyRange, Lookup, Put, Store, StoreError};

const KEY: &str = "graphs";

const SETTLING: Duration = Duration::from_millis(400);
const RENEWAL_PERIOD: Duration = Duration::from_millis(1500);
const TERM: Duration = Duration::from_secs(6);
const TAKEOVER_AFTER: Duration = Duration::from_secs(9);

pub struct Lease {
    store: Arc<dyn Store>,
    id: String,
    held_until: Mutex<Option<Instant>>,
}

impl Lease {
    pub fn new(store: Arc<dyn Store>) -> Self {
        Self {
            store,
            id: format!("{:016x}", epochring_runtime::random::u64(..)),
            held_until: Mutex::default(),
        }
    }

    pub fn is_held(&self) -> bool {
        lock(&self.held_until).is_some_and(|until| Instant::now() < until)
    }

    /// Returns once this process holds it.
    pub async fn acquire(&self) -> Result<(), StoreError> {
        let mut unchanged_since = (None, Instant::now());
        loop {
            let asked = Instant::now();
            let rival = self.holder().await?.filter(|(is_ours, _)| !is_ours);
            if rival != unchanged_since.0 {
                unchanged_since = (rival, Instant::now());
            }
            if rival.is_none() || unchanged_since.1.elapsed() >= TAKEOVER_AFTER {
                self.write().await?;
                // After a slow write, a rival may have settled already, and must notice first.
                sleep(if asked.elapsed() < SETTLING { SETTLING } else { TERM }).await;
                if self.renew().await? {
                    return Ok(());
                }
            }
            sleep(RENEWAL_PERIOD).await;
        }
    }

    /// Returns once it is lost.
    pub async fn keep(&self) {
        loop {
            sleep(RENEWAL_PERIOD).await;
            let until = lock(&self.held_until).unwrap_or_else(Instant::now);
            match timeout_at(until, self.renew()).await {
                Ok(Ok(true)) => {}
                Ok(Err(error)) if self.is_held() => {
                    tracing::warn!("cannot renew the lease: {error}")
                }
                _ => return *lock(&self.held_until) = None,
            }
        }
    }

    /// Lets another take over at once.
    pub async fn release(&self) -> Result<(), StoreError> {
        let was_held = self.is_held();
        *lock(&self.held_until) = None;
        if was_held { self.store.delete_many(bucket::MEMBERS, &[KEY.into()]).await } else { Ok(()) }
    }

    /// Fails unless the store can be read and written, as holding the lease takes.
    pub async fn check_store(&self) -> Result<(), StoreError> {
        let slow = |_| StoreError::Unavailable("it does not answer in time".into());
        timeout(TERM, self.store.now()).await.map_err(slow)?.map(drop)
    }

    async fn renew(&self) -> Result<bool, StoreError> {
        let asked = Instant::now();
        let is_ours = self.holder().await?.is_some_and(|(is_ours, _)| is_ours);
        if is_ours {
            self.write().await?;
            *lock(&self.held_until) = Some(asked + TERM);
        }
        Ok(is_ours)
    }

    /// Whether it is ours, and when it was last written.
    async fn holder(&self) -> Result<Option<(bool, Duration)>, StoreError> {
        Ok(match self.store.get_many(bucket::MEMBERS, &[KEY.into()]).await?.pop() {
            Some(Lookup::Found(value)) => Some((value.data == self.id, value.written)),
            Some(Lookup::Damaged) => Some((false, Duration::ZERO)),
            _ => None,
        })
    }

    async fn write(&self) -> Result<(), StoreError> {
        self.store.put_many(vec![Put::new(bucket::MEMBERS, KEY, self.id.clone())]).await
    }
}

/// Another holder's lease.
#[derive(Debug)]
pub struct Announced {
    pub key: String,
    pub lookup: Lookup,
    /// By the store's clock, so a holder's own may be wrong.
    pub age: Duration,
}

/// Writes the lease `<group>:<holder>`, and then reads the group's other leases. Of two holders that
/// want the same thing, at least one therefore sees the other.
pub async fn announce(
    store: &dyn Store,
    group: &str,
    holder: &str,
    value: Vec<u8>,
) -> Result<Vec<Announced>, StoreError> {
    let own = format!("{group}:{holder}");
    store.put_many(vec![Put::new(bucket::MEMBERS, &own, value)]).await?;
    let mut keys = store.list(bucket::MEMBERS, KeyRange::under(group)).await?;
    keys.retain(|key| *key != own);
    keys.push(own);
    let mut lookups = store.get_many(bucket::MEMBERS, &keys).await?;
    let missing = || StoreError::Unavailable("a lease that was just written is missing".into());
    let now = lookups.pop().and_then(|own| own.written()).ok_or_else(missing)?;
    let other = |(key, lookup): (String, Lookup)| {
        let age = now.saturating_sub(lookup.written().unwrap_or_default());
        Announced { key, lookup, age }
    };
    Ok(keys.into_iter().zip(lookups).map(other).collect())
}
