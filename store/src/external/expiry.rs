//! Retention on an external store: one setting for all that it holds, and a sweep.
//!
//! Readers work out the watermark from the setting, and pass over manifests from before it. The
//! sweep stays some way behind, so it deletes nothing that a reader still expects.

use std::time::Duration;

use async_trait::async_trait;
use epochring_blob::block::BlockName;
use epochring_blob::{Cell, bucket, envelope, manifest};
use epochring_runtime::clock::{self, Instant};
use serde::{Deserialize, Serialize};

use super::External;
use crate::{ClientExpiry, KeyRange, Lookup, Put, Retention, Store, StoreError};

/// Version 2 has the same fields, and says that the store may hold blocks.
const FORMAT: u64 = 2;
const KEY: &str = "store:settings";

/// How long a client caches the settings.
const SETTINGS_AGE_MAX: Duration = Duration::from_secs(5);

/// An event is never filed further ahead of its write than this, on clocks that nearly agree.
const AHEAD_SECONDS_MAX: u64 = 60;

/// The store's settings. That this record exists marks the store as epochring's.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct Settings {
    created: u64,
    retention: Retention,
    /// When the retention was last changed, and the watermark at that time.
    changed: u64,
    expired_before: u64,
}

impl Settings {
    pub fn of_new_store() -> Self {
        let (created, retention) = (clock::second(), Retention::DEFAULT);
        Self { created, retention, changed: 0, expired_before: 0 }
    }

    pub fn watermark(&self) -> u64 {
        let by_age = clock::second().saturating_sub(self.retention.seconds().into());
        self.expired_before.max(if by_age > self.created { by_age } else { 0 })
    }
}

/// What one sweep deletes.
pub(crate) struct Sweep {
    now: u64,
    retention: Retention,
}

impl Sweep {
    /// Whether a bucket is one of ours whose values expire.
    pub fn covers(name: &str) -> bool {
        bucket::is_keyed_by_chunk(name) || bucket::EXPIRING.contains(&name)
    }

    /// What a bucket had before this second is deleted.
    fn cutoff(&self, name: &str) -> u64 {
        // The slack allows for clock skew. A chunk gets it twice, as it is written before it is
        // listed.
        let slack = u64::from(self.retention.seconds() / 100).clamp(2, 3600);
        let is_listed = bucket::is_keyed_by_chunk(name) || name == bucket::BLOCKS;
        let slack = if is_listed { 2 * slack } else { slack };
        self.now.saturating_sub(u64::from(self.retention.for_bucket(name).seconds()) + slack)
    }

    /// A block is as old as the newest value that it holds.
    pub fn is_old(&self, bucket: &str, key: &str, written: Duration) -> bool {
        key.parse().map_or(written.as_secs(), |name: BlockName| name.written.1)
            < self.cutoff(bucket)
    }

    /// Whether a value stays however old it is, as the record of an open cell does.
    pub fn spares(&self, name: &str, value: &[u8]) -> bool {
        name == bucket::CELLS && !Cell::decode(value).is_ok_and(|cell| cell.last.is_some())
    }

    /// Whether a key has the form that ours have in a bucket. Others may have put things beside
    /// them, such as an archive under `events`.
    pub fn is_ours(name: &str, key: &str) -> bool {
        let is_number = |text: &str| text.parse::<u64>().is_ok();
        !key.contains('/')
            && match name {
                bucket::EPOCHS => manifest::parse_key(key).is_ok(),
                bucket::CELLS => true,
                bucket::BLOCKS | bucket::CATALOG => key.parse::<BlockName>().is_ok(),
                bucket::IMPORTS => key.starts_with("import-"),
                bucket::MEMBERS => key.contains(':') || key == "graphs",
                bucket::FIELDS => is_number(key),
                _ if name.starts_with("graph-") => {
                    key.rsplit_once(':').is_some_and(|it| is_number(it.1))
                }
                _ => key.split_once(':').is_some_and(|it| is_number(it.0)),
            }
    }

    /// Where to look. A key that starts with a recent second cannot be old, and those are most.
    pub fn ranges(&self, name: &str) -> Vec<KeyRange> {
        let (cutoff, all) = (self.cutoff(name), KeyRange::default());
        let starts_with_second = bucket::is_keyed_by_chunk(name)
            || [bucket::EPOCHS, bucket::COMMITS, bucket::CLAIMS].contains(&name);
        let [from, until] = [cutoff, self.now].map(|it| (it + AHEAD_SECONDS_MAX).to_string());
        match cutoff {
            0 => Vec::new(),
            _ if !starts_with_second || from.len() != until.len() => vec![all],
            // Seconds from before September 2001 sort after the present.
            _ => vec![KeyRange { end: Some(from), ..all }, KeyRange { start: until, end: None }],
        }
    }
}

impl External {
    pub(super) async fn read_settings(&self) -> Result<Option<Settings>, StoreError> {
        Ok(self.read_with_format().await?.map(|(_, settings)| settings))
    }

    async fn read_with_format(&self) -> Result<Option<(u64, Settings)>, StoreError> {
        let value = self.backend.get(bucket::REGISTRY, &[KEY.into()]).await?.pop().flatten();
        let lookup = value.map_or(Lookup::Missing, Lookup::Found);
        lookup.decode(bucket::REGISTRY, KEY, |json| envelope::from_json_of(1..=FORMAT, json))
    }

    /// Comes before the first block, which a reader of format 1 would overlook in silence.
    pub(super) async fn refuse_older_releases(&self) -> Result<(), StoreError> {
        match self.read_with_format().await? {
            Some((..FORMAT, settings)) => self.write_settings(settings).await,
            _ => Ok(()),
        }
    }

    pub(super) async fn write_settings(&self, settings: Settings) -> Result<(), StoreError> {
        let put = Put::new(bucket::REGISTRY, KEY, envelope::to_json(FORMAT, &settings));
        self.backend.put(vec![put]).await?;
        *self.settings.lock().await = Some((settings, Instant::now()));
        Ok(())
    }

    /// The settings, from the cache if it is fresh.
    pub(super) async fn settings(&self) -> Result<Settings, StoreError> {
        let known = *self.settings.lock().await;
        match known.filter(|(_, read)| read.elapsed() < SETTINGS_AGE_MAX) {
            Some((settings, _)) => Ok(settings),
            None => self.current_settings().await,
        }
    }

    async fn current_settings(&self) -> Result<Settings, StoreError> {
        let (asked, address) = (Instant::now(), &self.address);
        let settings = self.read_settings().await?.ok_or_else(|| {
            StoreError::Down(format!(
                "epochring has stored nothing at {address}; check the address, or start it there \
                 with `epochring up --store`"
            ))
        })?;
        *self.settings.lock().await = Some((settings, asked));
        Ok(settings)
    }
}

#[async_trait]
impl ClientExpiry for External {
    async fn retention(&self) -> Result<Retention, StoreError> {
        Ok(self.settings().await?.retention)
    }

    async fn set_retention(&self, retention: Retention) -> Result<(), StoreError> {
        self.check().await?;
        let before = self.current_settings().await?;
        if before.retention == retention {
            return Ok(());
        }
        let (changed, expired_before) = (clock::second(), before.watermark());
        self.write_settings(Settings { retention, changed, expired_before, ..before }).await
    }

    async fn sweep(&self) -> Result<u64, StoreError> {
        let Settings { retention, changed, .. } = self.current_settings().await?;
        let now = clock::second();
        // Until then, a reader may still have a longer retention in its cache.
        if now <= changed + SETTINGS_AGE_MAX.as_secs() + 1 {
            return Ok(0);
        }
        self.backend.sweep(&Sweep { now, retention }).await
    }
}
