//! The logic that the external stores, S3 and Riak, share.
//!
//! What our nodes do for themselves, the client does here: it polls where they would hold a
//! request, cuts chunks and notes their fields for SQL, and deletes what has expired. A
//! [`Backend`] has only what differs between S3 and Riak.

mod expiry;
mod search;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use epochring_blob::{ChunkKey, EPOCH_END, SEAL_DELAY, bucket, manifest};
use epochring_protocol::wire::KEYS_MAX;
use epochring_runtime::clock::{self, Instant};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::{Mutex, OnceCell};

use self::expiry::Settings;
pub(crate) use self::expiry::Sweep;
use crate::search::Search;
use crate::{
    Capabilities, ClientExpiry, KeyRange, Lookup, Put, Retentions, Retired, Store, StoreError,
    Value, Watermark,
};

/// The requests that one call has open at once.
pub(crate) const REQUESTS_MAX: usize = 32;

/// The name under which a value's metadata has the microsecond of its write.
pub(crate) const WRITTEN: &str = "written";

/// A commit record takes three writes in a row after its seal.
const PUSH_TIME_MIN: Duration = Duration::from_millis(40);

/// The bounds of the pause between two polls of a key.
const PAUSE_MIN: Duration = Duration::from_millis(30);
const PAUSE_MAX: Duration = Duration::from_secs(1);

/// What differs between external stores. Every key has passed [`is_storable`].
#[async_trait]
pub(crate) trait Backend: Send + Sync {
    /// Makes a store that has no settings yet fit for use, unless it holds someone's data.
    async fn claim(&self) -> Result<(), StoreError>;

    /// Fails if the store is set up in a way that would lose data.
    async fn check(&self) -> Result<(), StoreError> {
        Ok(())
    }

    /// Stores values other than manifests.
    async fn put(&self, puts: Vec<Put>) -> Result<(), StoreError>;

    /// Looks up values other than manifests.
    async fn get(&self, bucket: &str, keys: &[String]) -> Result<Vec<Option<Value>>, StoreError>;

    /// As [`Store::get_ranges`].
    async fn get_ranges(
        &self,
        bucket: &str,
        wanted: &[(String, Vec<Range<u32>>)],
    ) -> Result<Vec<Lookup<Vec<Bytes>>>, StoreError> {
        let get = |keys: Vec<String>| async move { Ok(lookups(self.get(bucket, &keys).await?)) };
        crate::ranges_of_whole(wanted, get).await
    }

    /// For each chunk, a text that changes when it is rewritten and added to its manifest again.
    async fn revisions(&self, chunks: &[ChunkKey]) -> Result<Vec<String>, StoreError>;

    /// Deletes those additions to manifests that blocks have replaced.
    async fn retire_manifests(&self, manifests: &[Retired]) -> Result<(), StoreError>;

    /// Adds entries to manifests. What was added before the second `since` has expired.
    async fn add(&self, additions: Vec<Put>, since: u64) -> Result<(), StoreError>;

    /// The union of what has been added to each manifest, less what has expired.
    async fn manifests(
        &self,
        keys: &[String],
        since: u64,
    ) -> Result<Vec<Option<Value>>, StoreError>;

    async fn delete(&self, bucket: &str, keys: &[String]) -> Result<(), StoreError>;

    /// As [`Store::list_page`], for a range that is not empty.
    async fn list(&self, bucket: &str, range: &KeyRange) -> Result<Vec<String>, StoreError>;

    /// Deletes what has expired, and says how many objects that was.
    async fn sweep(&self, sweep: &Sweep) -> Result<u64, StoreError>;
}

/// A [`Store`] on S3 or Riak.
struct External {
    address: String,
    backend: Box<dyn Backend>,
    may_set_up: AtomicBool,
    prepared: OnceCell<()>,
    takes_blocks: OnceCell<()>,
    /// With the time at which they were read.
    settings: Mutex<Option<(Settings, Instant)>>,
}

pub(crate) fn open(address: &str, backend: impl Backend + 'static) -> Arc<dyn Search> {
    let (may_set_up, prepared, takes_blocks, settings) = Default::default();
    let (address, backend) = (address.to_owned(), Box::new(backend));
    Arc::new(External { address, backend, may_set_up, prepared, takes_blocks, settings })
}

/// Whether a name can be part of a URL's path and of a listing in XML.
fn is_storable(name: &str) -> bool {
    !name.contains(char::is_control) && name.split('/').all(|part| !matches!(part, "" | "." | ".."))
}

fn is_loss_marker(put: &Put) -> bool {
    let is_of_a_loss = || put.key.parse().is_ok_and(|key: ChunkKey| key.stands_for_a_loss());
    put.bucket == bucket::EVENTS && put.data.is_empty() && is_of_a_loss()
}

fn check_names<'a>(names: impl IntoIterator<Item = &'a str>) -> Result<(), StoreError> {
    match names.into_iter().find(|name| !is_storable(name)) {
        Some(name) => Err(StoreError::Refused(format!("{name:?} cannot name an object"))),
        None => Ok(()),
    }
}

/// The time of a write. A store reports only the second, so the writer's timestamp is used if the
/// two agree.
pub(crate) fn written_at(by_store: Duration, micros_by_writer: Option<&str>) -> Duration {
    const AGREEMENT: Duration = Duration::from_millis(1500);
    let by_writer = micros_by_writer.and_then(|text| text.parse().ok()).map(Duration::from_micros);
    by_writer.filter(|time| time.abs_diff(by_store) <= AGREEMENT).unwrap_or(by_store)
}

fn lookups(values: Vec<Option<Value>>) -> Vec<Lookup> {
    values.into_iter().map(|value| value.map_or(Lookup::Missing, Lookup::Found)).collect()
}

/// Runs requests a few at a time, and gives their answers in order.
pub(crate) async fn each<T>(
    requests: Vec<impl Future<Output = Result<T, StoreError>>>,
) -> Result<Vec<T>, StoreError> {
    stream::iter(requests).buffered(REQUESTS_MAX).try_collect().await
}

#[async_trait]
impl Store for External {
    async fn put_many(&self, puts: Vec<Put>) -> Result<(), StoreError> {
        check_names(puts.iter().flat_map(|put| [&*put.bucket, &*put.key]))?;
        // Only the indexes of a ring read a sign of loss.
        let kept = puts.into_iter().filter(|put| !is_loss_marker(put));
        let (additions, values): (Vec<_>, Vec<_>) =
            kept.partition(|it| it.bucket == bucket::EPOCHS);
        for Put { key, data, .. } in &additions {
            // A malformed entry would break every reader of the manifest.
            manifest::chunk_keys(key, data).map_err(|it| StoreError::Refused(it.to_string()))?;
        }
        self.check().await?;
        if values.iter().any(|put| put.bucket == bucket::CATALOG) {
            self.takes_blocks.get_or_try_init(|| self.refuse_older_releases()).await?;
        }
        self.backend.put(values).await?;
        if !additions.is_empty() {
            self.backend.add(additions, self.watermark().await?.listings).await?;
        }
        Ok(())
    }

    async fn delete_many(&self, bucket: &str, keys: &[String]) -> Result<(), StoreError> {
        check_names(keys.iter().map(String::as_str).chain([bucket]))?;
        if keys.is_empty() { Ok(()) } else { self.backend.delete(bucket, keys).await }
    }

    async fn get_many(&self, bucket: &str, keys: &[String]) -> Result<Vec<Lookup>, StoreError> {
        check_names(keys.iter().map(String::as_str).chain([bucket]))?;
        let values = match bucket {
            bucket::EPOCHS => {
                self.backend.manifests(keys, self.watermark().await?.listings).await?
            }
            _ => self.backend.get(bucket, keys).await?,
        };
        Ok(lookups(values))
    }

    async fn get_ranges(
        &self,
        bucket: &str,
        wanted: &[(String, Vec<Range<u32>>)],
    ) -> Result<Vec<Lookup<Vec<Bytes>>>, StoreError> {
        check_names(wanted.iter().map(|(key, _)| &**key).chain([bucket]))?;
        self.backend.get_ranges(bucket, wanted).await
    }

    /// These stores cannot delete on a condition, so a rewrite in the moment between the last look
    /// at a value and its deletion is lost.
    async fn retire(&self, values: Vec<Retired>) -> Result<(), StoreError> {
        for alike in values.chunk_by(|a, b| a.bucket == b.bucket) {
            for some in alike.chunks(if alike[0].written.is_some() { 64 } else { KEYS_MAX }) {
                let bucket = &some[0].bucket;
                let mut keys = Vec::from_iter(some.iter().map(|it| it.key.clone()));
                if bucket == bucket::EPOCHS {
                    self.backend.retire_manifests(some).await?;
                    continue;
                } else if some.iter().any(|it| it.written.is_some()) {
                    let mut found = self.backend.get(bucket, &keys).await?.into_iter().zip(some);
                    keys.retain(|_| match found.next() {
                        Some((Some(now), then)) => then.written.is_none_or(|at| now.written <= at),
                        _ => false,
                    });
                }
                self.delete_many(bucket, &keys).await?;
            }
        }
        Ok(())
    }

    async fn retentions(&self) -> Result<Retentions, StoreError> {
        self.check().await?;
        Ok(Retentions::uniform(clock::second(), self.retention().await?))
    }

    async fn list_page(&self, bucket: &str, range: &KeyRange) -> Result<Vec<String>, StoreError> {
        check_names([bucket])?;
        // A misspelt prefix must not pass for a store that is empty.
        self.settings().await?;
        match range.end.as_ref().is_some_and(|end| *end <= range.start) {
            true => Ok(Vec::new()),
            false => self.backend.list(bucket, range).await,
        }
    }

    async fn wait_for_any(
        &self,
        bucket: &str,
        keys: &[String],
        timeout: Duration,
    ) -> Result<(), StoreError> {
        clock::timeout(timeout, poll(self, bucket, keys)).await.unwrap_or(Ok(()))
    }

    async fn watermark(&self) -> Result<Watermark, StoreError> {
        let second = self.settings().await?.watermark();
        let (listings, chunks, dropped_before) = (second, second, second);
        Ok(Watermark { listings, chunks, is_capped: false, now: clock::second(), dropped_before })
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities { long_polls: false, hook: false, indexes: false }
    }

    fn client_expiry(&self) -> Option<&dyn ClientExpiry> {
        Some(self)
    }

    async fn prepare(&self) -> Result<(), StoreError> {
        self.may_set_up.store(true, Relaxed);
        self.check().await
    }

    async fn check(&self) -> Result<(), StoreError> {
        let prepare = async || {
            if !self.may_set_up.load(Relaxed) {
                self.settings().await?;
            } else if self.read_settings().await?.is_none() {
                let claimed = self.backend.claim().await;
                // Another role may have set it up first, and its writes look like foreign data.
                if self.read_settings().await?.is_none() {
                    claimed.and(self.backend.check().await)?;
                    return self.write_settings(Settings::of_new_store()).await;
                }
            }
            self.backend.check().await
        };
        self.prepared.get_or_try_init(prepare).await.copied()
    }
}

/// Polls until a key exists. Each request may cost money, so a key is not polled before it can
/// exist, and one that is long overdue, such as a dead relocator's, is polled seldom.
async fn poll(store: &dyn Store, bucket: &str, keys: &[String]) -> Result<(), StoreError> {
    let due_at = |key: &String| {
        let second = key.split_once(':').and_then(|(second, _)| second.parse::<u64>().ok());
        let sealed = |second: u64| Duration::from_secs(second.min(EPOCH_END)) + SEAL_DELAY;
        let second = second.filter(|_| bucket == bucket::COMMITS);
        second.map_or_else(clock::now, |second| sealed(second) + PUSH_TIME_MIN)
    };
    let due = Vec::from_iter(keys.iter().map(due_at));
    let mut next = due.clone();
    loop {
        let Some(&soonest) = next.iter().min() else { return std::future::pending().await };
        clock::sleep(soonest.saturating_sub(clock::now())).await;
        let now = clock::now().max(soonest);
        let places = Vec::from_iter((0..keys.len()).filter(|&at| next[at] <= now));
        let asked = Vec::from_iter(places.iter().map(|&at| keys[at].clone()));
        if store.get_many(bucket, &asked).await?.iter().any(|it| it.written().is_some()) {
            return Ok(());
        }
        for at in places {
            next[at] = now + (now.saturating_sub(due[at]) / 2).clamp(PAUSE_MIN, PAUSE_MAX);
        }
    }
}
