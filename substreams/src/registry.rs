//! Substreams as the cluster keeps them: a key for each version, which never changes.
//!
//! The key is `substream:<name>:<number>-<digest>`. A removal is a version without a definition,
//! so numbers never repeat and the results of a removed substream are never taken for new ones.
//! A backfill is `substream:<name>:backfill-<digest>`.

use std::collections::BTreeMap;
use std::time::Duration;

use epochring_blob::{NAME_RULE, SEAL_DELAY, bucket, envelope, is_plain_name};
use epochring_store::{KeyRange, Lookup, Put, Store, StoreError};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep_until};

use crate::{Backfill, CommandFile, Definition, History, Version, VersionId};

const FORMAT: u64 = 1;
/// A reader that knows nothing of searches must refuse such a version, and not run it on all events.
const FORMAT_WITH_SEARCH: u64 = 2;
const KIND: &str = epochring_blob::registry::SUBSTREAM;
const BACKFILL: &str = "backfill";

/// A busy relocator seals a little after the time.
const SEAL_LEEWAY: Duration = Duration::from_millis(100);

/// Why a substream cannot be read or changed.
#[derive(Debug, thiserror::Error)]
pub enum RegistryError {
    #[error("{0:?} cannot name a substream; use {NAME_RULE}")]
    BadName(String),
    /// Only the graph may change it.
    #[error("names such as {0:?} are kept for graphs; see `epochring graph --help`")]
    OfGraph(String),
    #[error("{0}")]
    BadProgram(String),
    /// It was never added, or has been removed.
    #[error("there is no substream {0:?}; `epochring substream list` shows those there are")]
    Unknown(String),
    /// The store failed, or holds a version that cannot be read.
    #[error(transparent)]
    Store(#[from] StoreError),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
struct Record {
    from: u64,
    definition: Option<Definition>,
}

/// What is stored of one substream.
#[derive(Debug, Default)]
struct Records {
    versions: BTreeMap<VersionId, Result<Record, StoreError>>,
    backfills: BTreeMap<u32, Result<Backfill, StoreError>>,
}

#[derive(Clone, Copy)]
enum Entry {
    Version(VersionId),
    Backfill(u32),
}

/// A copy of the cluster's substreams.
#[derive(Debug, Default)]
pub struct Registry {
    substreams: BTreeMap<String, Records>,
}

impl Registry {
    pub async fn read(store: &dyn Store) -> Result<Self, StoreError> {
        let mut registry = Self::default();
        registry.refresh(store).await?;
        Ok(registry)
    }

    /// Reads the versions that are new, and says whether there were any.
    pub async fn refresh(&mut self, store: &dyn Store) -> Result<bool, StoreError> {
        let mut keys = store.list(bucket::REGISTRY, KeyRange::under(KIND)).await?;
        // An unreadable record is fetched again, since it may have been repaired.
        let is_read = |(name, entry): (&str, Entry)| {
            self.substreams.get(name).is_some_and(|records| match entry {
                Entry::Version(id) => matches!(records.versions.get(&id), Some(Ok(_))),
                Entry::Backfill(id) => matches!(records.backfills.get(&id), Some(Ok(_))),
            })
        };
        keys.retain(|key| parse_key(key).is_some_and(|parsed| !is_read(parsed)));
        let lookups = store.get_many(bucket::REGISTRY, &keys).await?;
        for (key, lookup) in keys.iter().zip(lookups) {
            let Some((name, entry)) = parse_key(key) else { continue };
            let records = self.substreams.entry(name.to_owned()).or_default();
            match entry {
                Entry::Version(id) => records.versions.extend(read(key, lookup).map(|it| (id, it))),
                Entry::Backfill(id) => {
                    records.backfills.extend(read(key, lookup).map(|it| (id, it)))
                }
            }
        }
        Ok(!keys.is_empty())
    }

    /// One substream's versions since it was last added.
    pub fn history(&self, name: &str) -> Result<History, RegistryError> {
        let unknown = || RegistryError::Unknown(name.to_owned());
        let (records, mut versions) = (self.substreams.get(name).ok_or_else(unknown)?, Vec::new());
        for (&id, record) in records.versions.iter().rev() {
            let Record { from, definition } = record.clone()?;
            let Some(definition) = definition else { break };
            versions.push(Version { id, from, definition });
        }
        versions.reverse();
        let backfills = records.backfills.values().cloned().collect::<Result<_, _>>()?;
        History::new(name, versions, backfills).ok_or_else(unknown)
    }

    /// Every substream. One that cannot be read is an error in its own place only.
    pub fn histories(&self) -> impl Iterator<Item = Result<History, RegistryError>> {
        let all = self.substreams.keys().map(|name| self.history(name));
        all.filter(|history| !matches!(history, Err(RegistryError::Unknown(_))))
    }

    pub const GRAPH_PREFIX: &str = "graph.";

    /// Checks that a user may add or remove a substream of this name.
    pub fn check_name(name: &str) -> Result<(), RegistryError> {
        match is_plain_name(name) {
            true if name.starts_with(Self::GRAPH_PREFIX) => {
                Err(RegistryError::OfGraph(name.into()))
            }
            true => Ok(()),
            false => Err(RegistryError::BadName(name.into())),
        }
    }

    /// Checks a definition without touching the cluster.
    #[cfg(feature = "engines")]
    pub fn check(name: &str, definition: &Definition) -> Result<(), RegistryError> {
        Self::check_name(name)?;
        definition.check().map_err(RegistryError::BadProgram)
    }

    /// Puts a checked definition in force from this second of the store's clock on, and returns its
    /// version's number. Returns `None` if it is in force already.
    pub async fn add(
        &mut self,
        store: &dyn Store,
        name: &str,
        definition: Definition,
    ) -> Result<Option<u32>, RegistryError> {
        if self.history(name).is_ok_and(|history| history.latest().definition == definition) {
            return Ok(None);
        }
        let (now, asked) = (store.now().await?, Instant::now());
        let record = Record { from: now.as_secs(), definition: Some(definition) };
        let number = self.append(store, name, record).await?;
        // Until the second before is sealed, a late event would still get the version before.
        let sealed = Duration::from_secs(now.as_secs().saturating_sub(1)) + SEAL_DELAY;
        sleep_until(asked + (sealed + SEAL_LEEWAY).saturating_sub(now)).await;
        Ok(Some(number))
    }

    /// Adds a version of a command whose file has changed. Companions that see one change make the
    /// same record of it.
    pub async fn add_changed_command(
        &mut self,
        store: &dyn Store,
        history: &History,
        file: &CommandFile,
    ) -> Result<u32, StoreError> {
        let Version { from, definition, .. } = history.latest().clone();
        let definition = Definition { command_sha256: Some(file.sha256.clone()), ..definition };
        let record = Record { from: from.max(file.changed + 1), definition: Some(definition) };
        self.append(store, history.name(), record).await
    }

    /// Stops a substream from running and from being read.
    pub async fn remove(&mut self, store: &dyn Store, name: &str) -> Result<(), RegistryError> {
        if let Err(unknown @ RegistryError::Unknown(_)) = self.history(name) {
            return Err(unknown);
        }
        // No version follows it, so its second decides nothing.
        self.append(store, name, Record { from: 0, definition: None }).await?;
        Ok(())
    }

    async fn append(
        &mut self,
        store: &dyn Store,
        name: &str,
        record: Record,
    ) -> Result<u32, StoreError> {
        let last = self.substreams.get(name).and_then(|records| records.versions.last_key_value());
        let number = last.map_or(1, |(id, _)| id.number.saturating_add(1));
        let has_search =
            record.definition.as_ref().is_some_and(|it| !it.search.matches_everything());
        let json = envelope::to_json(if has_search { FORMAT_WITH_SEARCH } else { FORMAT }, &record);
        self.put(store, name, &format!("{number:06}"), json).await?;
        Ok(number)
    }

    /// Puts a version in force for a past range. From then on, older results there are computed again.
    pub async fn backfill(
        &mut self,
        store: &dyn Store,
        name: &str,
        backfill: Backfill,
    ) -> Result<(), StoreError> {
        self.put(store, name, BACKFILL, envelope::to_json(FORMAT, &backfill)).await
    }

    async fn put(
        &mut self,
        store: &dyn Store,
        name: &str,
        label: &str,
        json: Vec<u8>,
    ) -> Result<(), StoreError> {
        let key = format!("{KIND}:{name}:{label}-{:08x}", crc32fast::hash(&json));
        store.put_many(vec![Put::new(bucket::REGISTRY, key, json)]).await?;
        self.refresh(store).await.map(drop)
    }
}

fn read<T: DeserializeOwned>(key: &str, lookup: Lookup) -> Option<Result<T, StoreError>> {
    lookup
        .decode(bucket::REGISTRY, key, |json| {
            Ok(envelope::from_json_of(FORMAT..=FORMAT_WITH_SEARCH, json)?.1)
        })
        .transpose()
}

fn parse_key(key: &str) -> Option<(&str, Entry)> {
    let (name, id) = key.strip_prefix(KIND)?.strip_prefix(':')?.split_once(':')?;
    let (number, digest) = id.split_once('-')?;
    let digest = u32::from_str_radix(digest, 16).ok()?;
    let entry = match number {
        BACKFILL => Entry::Backfill(digest),
        _ => Entry::Version(VersionId { number: number.parse().ok()?, digest }),
    };
    is_plain_name(name).then_some((name, entry))
}
