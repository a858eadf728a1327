//! Finds the tables that a query can read, and their fields.

use std::collections::{BTreeMap, HashMap};
use std::hash::Hash;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use bytesize::ByteSize;
use datafusion::catalog::TableProvider;
use epochring_blob::search::{FieldTree, Index};
use epochring_consumer_lib::{Client, WorkerSettings};
use epochring_runtime::lock;
use epochring_service::flags::ClusterFlag;
use epochring_store::search::{self, FIELDS_PERIOD_SECONDS, ListFields, Search};
use epochring_substreams::Registry;

use super::{Schema, Scope, reference};
use crate::archive::Archive;
use crate::error::Error;

pub const EVENTS: &str = "events";

const CACHE_ENTRIES_MAX: usize = 64;
const TTL_MIN: Duration = Duration::from_secs(1);
const TTL_MAX: Duration = Duration::from_secs(30);

/// A cached answer lasts this many times as long as it took to get.
const TTL_PER_COST: u32 = 20;

// The flags that `sql` and `serve` share. A doc comment here would become their help text.
#[derive(Debug, clap::Args)]
pub struct Settings {
    /// A table to join with, from a file of CSV, JSON or Parquet. May be repeated
    #[arg(long = "table", env = "EPOCHRING_QUERY_TABLE", value_name = "NAME=FILE")]
    #[arg(value_parser = parse_table)]
    pub tables: Vec<(String, PathBuf)>,

    /// Read this archive and the ring as one
    #[arg(long, env = "EPOCHRING_QUERY_ARCHIVE", value_name = "DIR|s3://BUCKET/PREFIX")]
    pub archive: Option<String>,

    /// What one query may hold. Sorts and groupings go to disk at half of it, and joins fail beyond it
    #[arg(long, env = "EPOCHRING_QUERY_MEMORY", value_name = "SIZE", default_value = "1GiB")]
    pub memory: ByteSize,

    /// The folder of the programs that substreams run, for results that are missing
    #[arg(long, env = "EPOCHRING_COMMANDS", value_name = "DIR")]
    pub commands: Option<PathBuf>,

    #[command(flatten)]
    pub cluster: ClusterFlag,
}

fn parse_table(text: &str) -> Result<(String, PathBuf), &'static str> {
    match text.split_once('=') {
        Some(("events", _)) => Err("the name events is taken; choose another"),
        Some((name, file)) if !name.is_empty() && !file.is_empty() => {
            Ok((name.into(), file.into()))
        }
        _ => Err("give a name and a file, as in users=users.csv"),
    }
}

/// The fields of the events in the ring.
pub struct RingFields {
    pub by_type: BTreeMap<String, FieldTree>,
    pub schema: Arc<Schema>,
}

pub struct Sources {
    pub store: Arc<dyn Search>,
    pub client: Client,
    pub archive: Option<Archive>,
    pub files: BTreeMap<String, Arc<dyn TableProvider>>,
    fields: Cache<ListFields, RingFields>,
    indexes: Cache<(), Vec<(String, Index)>>,
    is_capped: Cache<(), bool>,
}

impl Sources {
    /// Blocks while it reads the files.
    pub fn open(settings: &Settings) -> anyhow::Result<Self> {
        let (cluster, mut files) = (&settings.cluster.cluster, BTreeMap::new());
        for (name, path) in &settings.tables {
            let table = reference::load(path, settings.memory);
            let table = table.with_context(|| format!("cannot read {}", path.display()))?;
            ensure!(files.insert(name.clone(), table).is_none(), "two tables are named {name}");
        }
        let mut workers = WorkerSettings::default();
        workers.commands.clone_from(&settings.commands);
        let store = search::open(cluster)?;
        Ok(Self {
            client: Client::with_store(store.clone()).workers(workers),
            store,
            archive: settings.archive.as_deref().map(Archive::open).transpose()?,
            files,
            fields: Cache(Mutex::default()),
            indexes: Cache(Mutex::default()),
            is_capped: Cache(Mutex::default()),
        })
    }

    pub async fn substreams(&self) -> Result<Vec<String>, Error> {
        let registry = Registry::read(&*self.store).await?;
        Ok(registry.histories().flatten().map(|history| history.name().to_owned()).collect())
    }

    /// The cached definitions of the indexes. An unreadable one is left out.
    pub async fn indexes(&self) -> Result<Arc<Vec<(String, Index)>>, Error> {
        let ask = async {
            let all = self.store.indexes().await?.into_iter();
            Ok(all.filter_map(|(name, index)| Some((name, index.ok()?))).collect())
        };
        self.indexes.get((), ask).await
    }

    /// Whether the size cap was removing events before their time, a moment ago.
    pub async fn is_capped(&self) -> Result<bool, Error> {
        Ok(*self.is_capped.get((), async { Ok(self.store.watermark().await?.is_capped) }).await?)
    }

    pub async fn list_fields(
        &self,
        scope: &Scope,
        may_use_cache: bool,
    ) -> Result<Arc<RingFields>, Error> {
        let start = scope.epochs.start / FIELDS_PERIOD_SECONDS * FIELDS_PERIOD_SECONDS;
        let request = ListFields {
            types: scope.types.clone().unwrap_or_default(),
            epochs: start..scope.epochs.end.next_multiple_of(FIELDS_PERIOD_SECONDS),
        };
        let ask = async {
            let mut by_type = self.client.blocks().fields(&*self.store, request.clone()).await?;
            let mut all = FieldTree::default();
            by_type.retain(|kind, _| scope.types.is_some() || scope.has_type(kind));
            by_type.values().for_each(|fields| all.merge(fields));
            Ok(RingFields { by_type, schema: Arc::new(Schema::of_events(all)) })
        };
        match may_use_cache {
            true => self.fields.get(request.clone(), ask).await,
            false => ask.await.map(Arc::new),
        }
    }
}

/// A cached value and its expiry time.
type Slot<V> = Arc<tokio::sync::Mutex<Option<(Arc<V>, Instant)>>>;

/// Keeps answers that are costly to get, so that a stream of lookups asks about once a second.
struct Cache<K, V>(Mutex<HashMap<K, Slot<V>>>);

impl<K: Eq + Hash, V> Cache<K, V> {
    /// Concurrent callers with the same key wait for the first one's answer.
    async fn get(
        &self,
        key: K,
        ask: impl Future<Output = Result<V, Error>>,
    ) -> Result<Arc<V>, Error> {
        let slot = {
            let mut slots = lock(&self.0);
            if slots.len() > CACHE_ENTRIES_MAX {
                slots.clear();
            }
            slots.entry(key).or_default().clone()
        };
        let (mut slot, started) = (slot.lock().await, Instant::now());
        if let Some((value, _)) = slot.as_ref().filter(|(_, until)| started < *until) {
            return Ok(value.clone());
        }
        let value = Arc::new(ask.await?);
        let ttl = (started.elapsed() * TTL_PER_COST).clamp(TTL_MIN, TTL_MAX);
        *slot = Some((value.clone(), Instant::now() + ttl));
        Ok(value)
    }
}
