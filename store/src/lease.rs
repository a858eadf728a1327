//! Leases, which tell processes which of them is alive and responsible for some work.
//!
//! The stores have no compare-and-swap, so a lease is a key that its holder keeps writing. A
//! [`Lease`] elects one leader. With [`announce`], each member of a group holds a lease of its own
//! and reads those of the others.
//!
//! A candidate that finds a [`Lease`] free writes its id, waits long enough for any rival's write
//! to land, and is the holder if its id is still there. A holder that cannot renew stops working
//! well before another may take over.

use std::slice;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use epochring_blob::bucket;
use epochring_runtime::clock::{Instant, sleep, timeout, timeout_at};
use epochring_runtime::{lock, random};

use crate::{KeyRange, Lookup, Put, Store, StoreError};

/// The timing of a [`Lease`]. Each time must be well above the one before it.
#[derive(Debug, Clone, Copy)]
pub struct Timing {
    /// How long a candidate waits for a rival's write to land.
    pub settling: Duration,
    pub renewal_period: Duration,
    /// How long the holder may act after it began its last successful renewal.
    pub term: Duration,
    /// How long a lease must stay unchanged before another process takes it over.
    pub takeover_after: Duration,
}

/// One process's claim to an exclusive role: [`acquire`](Self::acquire) it, work while
/// [`keep`](Self::keep) runs, and check [`is_held`](Self::is_held) before each write.
pub struct Lease {
    store: Arc<dyn Store>,
    key: String,
    timing: Timing,
    id: String,
    held_until: Mutex<Option<Instant>>,
}

impl Lease {
    /// All candidates must use the same key, in the `members` bucket, and the same timing.
    pub fn new(store: Arc<dyn Store>, key: &str, timing: Timing) -> Self {
        let id = format!("{:016x}", random::u64(..));
        Self { store, key: key.to_owned(), timing, id, held_until: Mutex::default() }
    }

    pub fn is_held(&self) -> bool {
        lock(&self.held_until).is_some_and(|until| Instant::now() < until)
    }

    /// Returns once this process holds the lease.
    pub async fn acquire(&self) -> Result<(), StoreError> {
        let Timing { settling, renewal_period, term, takeover_after } = self.timing;
        let mut unchanged_since = (None, Instant::now());
        loop {
            let asked = Instant::now();
            let rival = self.holder().await?.filter(|(is_ours, _)| !is_ours);
            if rival != unchanged_since.0 {
                unchanged_since = (rival, Instant::now());
            }
            if rival.is_none() || unchanged_since.1.elapsed() >= takeover_after {
                self.write().await?;
                // After a slow write, a rival may have settled already, and must notice first.
                sleep(if asked.elapsed() < settling { settling } else { term }).await;
                if self.renew().await? {
                    return Ok(());
                }
            }
            sleep(renewal_period).await;
        }
    }

    /// Renews the lease periodically, and returns once it is lost.
    pub async fn keep(&self) {
        loop {
            sleep(self.timing.renewal_period).await;
            let until = lock(&self.held_until).unwrap_or_else(Instant::now);
            match timeout_at(until, self.renew()).await {
                Ok(Ok(true)) => {}
                Ok(Err(error)) if self.is_held() => {
                    tracing::warn!("cannot renew the lease: {error}")
                }
                _ => {
                    *lock(&self.held_until) = None;
                    return;
                }
            }
        }
    }

    /// Gives up the lease, so that another process can take over at once.
    pub async fn release(&self) -> Result<(), StoreError> {
        let was_held = self.is_held();
        *lock(&self.held_until) = None;
        let keys = slice::from_ref(&self.key);
        if was_held { self.store.delete_many(bucket::MEMBERS, keys).await } else { Ok(()) }
    }

    /// Fails unless the store can be read and written, which holding the lease requires.
    pub async fn check_store(&self) -> Result<(), StoreError> {
        let slow = |_| StoreError::Unavailable("it does not answer in time".into());
        timeout(self.timing.term, self.store.now()).await.map_err(slow)?.map(drop)
    }

    async fn renew(&self) -> Result<bool, StoreError> {
        let asked = Instant::now();
        let is_ours = self.holder().await?.is_some_and(|(is_ours, _)| is_ours);
        if is_ours {
            self.write().await?;
            *lock(&self.held_until) = Some(asked + self.timing.term);
        }
        Ok(is_ours)
    }

    /// Whether the stored lease is ours, and when it was last written.
    async fn holder(&self) -> Result<Option<(bool, Duration)>, StoreError> {
        Ok(match self.store.get_many(bucket::MEMBERS, slice::from_ref(&self.key)).await?.pop() {
            Some(Lookup::Found(value)) => Some((value.data == self.id, value.written)),
            Some(Lookup::Damaged) => Some((false, Duration::ZERO)),
            _ => None,
        })
    }

    async fn write(&self) -> Result<(), StoreError> {
        self.store.put_many(vec![Put::new(bucket::MEMBERS, &self.key, self.id.clone())]).await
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
