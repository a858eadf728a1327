//! The definitions of graphs, alerts and sinks, as the store's registry keeps them.
//!
//! `<kind>:<name>` holds a definition with its id. Its progress is under `progress:<kind>:<id>`,
//! and its last error under `trouble:<kind>:<id>`. A name that is defined anew gets another id, and
//! so starts afresh.
//!
//! A URL may hold a password, and lets a job reach outside the cluster. So a definition has only
//! the host. The whole URL is under `secret:<kind>:<id>`, which only an admin may read or write.

use std::sync::Arc;
use std::time::Duration;

use epochring_blob::registry::{LAST_ERROR, PROGRESS, SECRET};
use epochring_blob::{FormatError, bucket, envelope, is_plain_name};
use epochring_runtime::{clock, random};
use epochring_store::{KeyRange, Lookup, Put, Store, StoreError};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Error, endpoint, require};

const FORMAT: u64 = 1;

/// Leaves room for the prefix of a graph's substream.
const NAME_BYTES_MAX: usize = 58;

/// The limit for each kind. One process runs a task for every entry.
const ENTRIES_MAX: usize = 256;

/// The result of a read, which fails if the store does or if the record is damaged.
type Loaded<T> = Result<T, StoreError>;

/// A graph, an alert or a sink.
pub trait Kind: Clone + PartialEq + Serialize + DeserializeOwned + Send + Sync + 'static {
    /// The kind's name in keys, commands and messages.
    const WORD: &'static str;
    /// What listings show of its progress.
    type Status: Serialize + Default + Send;

    fn status(progress: &[u8]) -> Result<Self::Status, FormatError>;

    /// Where it posts to, if it does.
    fn url_mut(&mut self) -> Option<&mut String> {
        None
    }

    fn is_listed(&self) -> bool {
        true
    }
}

#[derive(Serialize, Deserialize)]
struct Secret {
    url: String,
    /// The previous URL, which may still have to be told that an alert is resolved.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    former: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Entry<T> {
    pub name: String,
    /// `<name>:<random>`, which tells it from earlier entries of the same name.
    pub id: String,
    /// The second in which it was added.
    pub added: u64,
    /// The second that it starts from.
    pub from: u64,
    pub definition: T,
}

impl<T: Kind> Entry<T> {
    /// `now` is by the store's clock.
    pub(crate) fn new(name: &str, definition: T, from: Option<u64>, now: Duration) -> Self {
        let id = format!("{name}:{:012x}", random::u64(..1 << 48));
        let (added, from) = (now.as_secs(), from.unwrap_or(clock::open_seal_at(now)));
        Self { name: name.to_owned(), id, added, from, definition }
    }

    /// Checks the id too, so that whoever may write one entry cannot use another entry's secret.
    fn decode(name: &str, json: &[u8]) -> Result<Self, FormatError> {
        let entry: Self = from_json(json)?;
        let is_own = entry.name == name && entry.id.split(':').next() == Some(name);
        is_own.then_some(entry).ok_or_else(|| FormatError::invalid("it has another's name or id"))
    }

    pub(crate) fn key(&self, part: &str) -> String {
        format!("{part}:{}:{}", T::WORD, self.id)
    }
}

/// A definition with its status, and without secrets.
#[derive(Debug, Serialize)]
#[serde(bound = "")]
pub struct Listed<T: Kind> {
    #[serde(flatten)]
    pub entry: Entry<T>,
    pub status: T::Status,
    /// Its last error, while it is stuck.
    pub error: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Added {
    New,
    Replaced,
    Unchanged,
}

/// Lists and changes a cluster's graphs, alerts and sinks.
#[derive(Clone)]
pub struct Catalog {
    pub(crate) store: Arc<dyn Store>,
}

impl Catalog {
    /// Opens the catalog of the cluster at `URL[,URL...]`.
    pub fn open(cluster: &str) -> Result<Self, Error> {
        Ok(Self::on(epochring_store::open(cluster)?))
    }

    pub fn on(store: Arc<dyn Store>) -> Self {
        Self { store }
    }

    /// All of one kind, in the order of their names. One that cannot be read is only logged.
    pub async fn list<T: Kind>(&self) -> Result<Vec<Listed<T>>, Error> {
        let warn = |entry: Result<_, _>| entry.inspect_err(|it| tracing::warn!("{it}")).ok();
        let entries = self.entries::<T>().await?.into_iter().filter_map(|(_, entry)| warn(entry));
        self.with_status(entries.filter(|it| it.definition.is_listed()).collect()).await
    }

    pub async fn show<T: Kind>(&self, name: &str) -> Result<Listed<T>, Error> {
        Ok(self.with_status(vec![self.entry(name).await?]).await?.remove(0))
    }

    async fn with_status<T: Kind>(&self, entries: Vec<Entry<T>>) -> Result<Vec<Listed<T>>, Error> {
        let keys = entries.iter().flat_map(|entry| [entry.key(PROGRESS), entry.key(LAST_ERROR)]);
        let found = self.store.get_many(bucket::REGISTRY, &Vec::from_iter(keys)).await?;
        let list = |(entry, found): (Entry<T>, &[Lookup])| {
            let key = entry.key(PROGRESS);
            let status = found[0].clone().decode(bucket::REGISTRY, &key, |it| T::status(it));
            let error = match &found[1] {
                Lookup::Found(text) => Some(String::from_utf8_lossy(&text.data).into_owned()),
                _ => status.as_ref().err().map(StoreError::to_string),
            };
            Listed { entry, status: status.ok().flatten().unwrap_or_default(), error }
        };
        Ok(entries.into_iter().zip(found.chunks(2)).map(list).collect())
    }

    /// Each name of a kind, with its definition or why that cannot be read.
    pub(crate) async fn entries<T: Kind>(&self) -> Loaded<Vec<(String, Loaded<Entry<T>>)>> {
        let keys = self.store.list(bucket::REGISTRY, KeyRange::under(T::WORD)).await?;
        let found = self.store.get_many(bucket::REGISTRY, &keys).await?;
        let read = |(key, lookup): (&String, Lookup)| {
            let name = key.split_once(':')?.1;
            let entry = lookup.decode(bucket::REGISTRY, key, |json| Entry::decode(name, json));
            Some((name.to_owned(), entry.transpose()?))
        };
        Ok(keys.iter().zip(found).filter_map(read).collect())
    }

    pub(crate) async fn entry<T: Kind>(&self, name: &str) -> Result<Entry<T>, Error> {
        let unknown = || Error::Unknown(T::WORD, name.to_owned());
        if !is_plain_name(name) {
            return Err(unknown());
        }
        let entry = self.get(&key_of::<T>(name), |json| Entry::<T>::decode(name, json)).await?;
        entry.filter(|it| it.definition.is_listed()).ok_or_else(unknown)
    }

    pub(crate) async fn get<V>(
        &self,
        key: &str,
        decode: impl FnOnce(&[u8]) -> Result<V, FormatError>,
    ) -> Loaded<Option<V>> {
        let found = self.store.get_many(bucket::REGISTRY, &[key.into()]).await?.pop();
        found.unwrap_or(Lookup::Missing).decode(bucket::REGISTRY, key, |bytes| decode(bytes))
    }

    /// Replaces an entry's redacted URL with the whole one.
    pub(crate) async fn with_secret<T: Kind>(&self, mut entry: Entry<T>) -> Loaded<Entry<T>> {
        let key = entry.key(SECRET);
        if let Some(url) = entry.definition.url_mut() {
            let secret = self.get(&key, from_json::<Secret>).await?;
            let (bucket, reason) = (bucket::REGISTRY.into(), "it is missing; add it again".into());
            *url = secret.ok_or(StoreError::Damaged { bucket, key, reason })?.url;
        }
        Ok(entry)
    }

    /// The URLs that an entry has had last, whether or not it has one now.
    pub(crate) async fn urls_of<T: Kind>(&self, entry: &Entry<T>) -> Loaded<Vec<String>> {
        let secret = match self.get(&entry.key(SECRET), from_json::<Secret>).await {
            Err(StoreError::Damaged { .. }) => None,
            secret => secret?,
        };
        Ok(secret.into_iter().flat_map(|it| [it.url].into_iter().chain(it.former)).collect())
    }

    /// Whether an entry has this definition, down to its whole URL.
    pub(crate) async fn is_same<T: Kind>(&self, entry: &Entry<T>, definition: &T) -> Loaded<bool> {
        if definition.clone().url_mut().is_none() {
            return Ok(entry.definition == *definition);
        }
        match self.with_secret(entry.clone()).await {
            Err(StoreError::Damaged { .. }) => Ok(false),
            whole => Ok(whole?.definition == *definition),
        }
    }

    /// Checks that a name may be defined, and returns its current entry. A damaged entry counts as
    /// absent, since defining the name repairs it.
    pub(crate) async fn check_name<T: Kind>(&self, name: &str) -> Result<Option<Entry<T>>, Error> {
        let rule = format!("1 to {NAME_BYTES_MAX} letters, digits, `-`, `_` or `.`");
        let is_valid = is_plain_name(name) && name.len() <= NAME_BYTES_MAX;
        // A URL cannot hold a name that is all dots.
        let is_valid = is_valid && name.contains(|letter| letter != '.');
        require(is_valid, format!("{name:?} is no name for this {}; use {rule}", T::WORD))?;
        let entries = self.entries::<T>().await?;
        let has_room = entries.len() < ENTRIES_MAX;
        let current = entries.into_iter().find(|(its, _)| its == name);
        let full = format!("a cluster has at most {ENTRIES_MAX} {}s; remove one", T::WORD);
        require(has_room || current.is_some(), full)?;
        Ok(current.and_then(|(_, entry)| entry.ok()))
    }

    /// Stores an entry, and the whole of its URL as its secret.
    pub(crate) async fn define<T: Kind>(&self, entry: &Entry<T>) -> Result<(), Error> {
        let (mut entry, secret_key) = (entry.clone(), entry.key(SECRET));
        if let Some(url) = entry.definition.url_mut() {
            let url = std::mem::replace(url, endpoint::redacted(url));
            let former = self.urls_of(&entry).await?.into_iter().find(|it| *it != url);
            let secret = Put::new(bucket::REGISTRY, secret_key, to_json(&Secret { url, former }));
            self.store.put_many(vec![secret]).await?;
        }
        self.put_entry(&entry).await
    }

    /// Stores an entry whose URL is already redacted.
    pub(crate) async fn put_entry<T: Kind>(&self, entry: &Entry<T>) -> Result<(), Error> {
        let put = Put::new(bucket::REGISTRY, key_of::<T>(&entry.name), to_json(entry));
        Ok(self.store.put_many(vec![put]).await?)
    }

    pub(crate) async fn undefine<T: Kind>(&self, name: &str) -> Result<(), Error> {
        match self.entry::<T>(name).await {
            Ok(_) | Err(Error::Store(StoreError::Damaged { .. })) => self.delete::<T>(name).await,
            Err(error) => Err(error),
        }
    }

    pub(crate) async fn delete<T: Kind>(&self, name: &str) -> Result<(), Error> {
        Ok(self.store.delete_many(bucket::REGISTRY, &[key_of::<T>(name)]).await?)
    }
}

fn key_of<T: Kind>(name: &str) -> String {
    format!("{}:{name}", T::WORD)
}

pub(crate) fn to_json(record: &impl Serialize) -> Vec<u8> {
    envelope::to_json(FORMAT, record)
}

pub(crate) fn from_json<V: DeserializeOwned>(json: &[u8]) -> Result<V, FormatError> {
    envelope::from_json(FORMAT, json)
}
