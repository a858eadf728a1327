//! Substreams as the cluster keeps them: a key for each version, which never changes.
//!
//! The key is `substream:<name>:<number>-<digest>`. A removal is a version without a definition,
//! so numbers never repeat and the results of a removed substream are never taken for new ones.

use std::collections::BTreeMap;

use epochring_blob::{bucket, envelope};
use epochring_service::clock;
use epochring_store::{KeyRange, Put, Store, StoreError};
use serde::{Deserialize, Serialize};

use crate::{Definition, History, Version, VersionId, jq};

const FORMAT: u64 = 1;
const KIND: &str = "substream";
const NAME_BYTES_MAX: usize = 64;

/// Why a substream cannot be read or changed.
#[derive(Debug, thiserror::Error)]
pub enum RegistryError {
    /// The name breaks the rule.
    #[error(
        "{0:?} cannot name a substream; use 1 to {NAME_BYTES_MAX} letters, digits, `-`, `_` or `.`"
    )]
    BadName(String),
    /// The program does not compile. The text marks the place.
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

type Records = BTreeMap<VersionId, Result<Record, StoreError>>;

/// A copy of the cluster's substreams.
#[derive(Debug, Default)]
pub struct Registry {
    substreams: BTreeMap<String, Records>,
}

impl Registry {
    /// Reads all substreams.
    pub async fn read(store: &dyn Store) -> Result<Self, StoreError> {
        let mut registry = Self::default();
        registry.refresh(store).await?;
        Ok(registry)
    }

    /// Reads the versions that are new, and says whether there were any.
    pub async fn refresh(&mut self, store: &dyn Store) -> Result<bool, StoreError> {
        let mut keys = store.list(bucket::REGISTRY, KeyRange::under(KIND)).await?;
        // One that cannot be read is asked for again, since it may be mended.
        let is_read = |name: &str, id| {
            matches!(self.substreams.get(name).and_then(|records| records.get(&id)), Some(Ok(_)))
        };
        keys.retain(|key| parse_key(key).is_some_and(|(name, id)| !is_read(name, id)));
        let lookups = store.get_many(bucket::REGISTRY, &keys).await?;
        for (key, lookup) in keys.iter().zip(lookups) {
            let record =
                lookup.decode(bucket::REGISTRY, key, |json| envelope::from_json(FORMAT, json));
            if let (Some((name, id)), Some(record)) = (parse_key(key), record.transpose()) {
                self.substreams.entry(name.to_owned()).or_default().insert(id, record);
            }
        }
        Ok(!keys.is_empty())
    }

    /// One substream's versions since it was last added.
    pub fn history(&self, name: &str) -> Result<History, RegistryError> {
        let mut versions = Vec::new();
        for (&id, record) in self.substreams.get(name).into_iter().flatten().rev() {
            let Record { from, definition } = record.clone()?;
            let Some(definition) = definition else { break };
            versions.push(Version { id, from, definition });
        }
        versions.reverse();
        History::new(name, versions).ok_or_else(|| RegistryError::Unknown(name.to_owned()))
    }

    /// Every substream. One that cannot be read is an error in its own place only.
    pub fn histories(&self) -> impl Iterator<Item = Result<History, RegistryError>> {
        let all = self.substreams.keys().map(|name| self.history(name));
        all.filter(|history| !matches!(history, Err(RegistryError::Unknown(_))))
    }

    /// Checks a definition without touching the cluster.
    pub fn check(name: &str, definition: &Definition) -> Result<(), RegistryError> {
        if !is_valid_name(name) {
            return Err(RegistryError::BadName(name.to_owned()));
        }
        jq::check(&definition.jq).map_err(RegistryError::BadProgram)
    }

    /// Puts a checked definition in force from this second on, and returns its version's number.
    /// Returns `None` if it is in force already.
    pub async fn add(
        &mut self,
        store: &dyn Store,
        name: &str,
        definition: Definition,
    ) -> Result<Option<u32>, RegistryError> {
        if self.history(name).is_ok_and(|history| history.latest().definition == definition) {
            return Ok(None);
        }
        Ok(Some(self.append(store, name, Some(definition)).await?))
    }

    /// Stops a substream from running and from being read.
    pub async fn remove(&mut self, store: &dyn Store, name: &str) -> Result<(), RegistryError> {
        if let Err(unknown @ RegistryError::Unknown(_)) = self.history(name) {
            return Err(unknown);
        }
        self.append(store, name, None).await?;
        Ok(())
    }

    async fn append(
        &mut self,
        store: &dyn Store,
        name: &str,
        definition: Option<Definition>,
    ) -> Result<u32, StoreError> {
        let last = self.substreams.get(name).and_then(BTreeMap::last_key_value);
        let number = last.map_or(1, |(id, _)| id.number.saturating_add(1));
        let json = envelope::to_json(FORMAT, &Record { from: clock::second(), definition });
        let key = format!("{KIND}:{name}:{number:06}-{:08x}", crc32fast::hash(&json));
        store.put_many(vec![Put::new(bucket::REGISTRY, key, json)]).await?;
        self.refresh(store).await?;
        Ok(number)
    }
}

fn is_valid_name(name: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    (1..=NAME_BYTES_MAX).contains(&name.len()) && name.bytes().all(is_allowed)
}

fn parse_key(key: &str) -> Option<(&str, VersionId)> {
    let (name, id) = key.strip_prefix(KIND)?.strip_prefix(':')?.split_once(':')?;
    let (number, digest) = id.split_once('-')?;
    let id =
        VersionId { number: number.parse().ok()?, digest: u32::from_str_radix(digest, 16).ok()? };
    is_valid_name(name).then_some((name, id))
}
