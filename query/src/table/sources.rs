//! The tables that there are, and the fields that they have.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Context;
use datafusion::catalog::TableProvider;
use epochring_blob::search::{FieldTree, Index};
use epochring_consumer_lib::{Client, WorkerSettings};
use epochring_store::search::{self, FIELDS_PERIOD_SECONDS, ListFields, Search};
use epochring_substreams::Registry;

use super::cache::Cache;
use super::{Schema, Scope, reference};
use crate::archive::Archive;
use crate::error::Error;
use crate::settings::Settings;

pub const EVENTS: &str = "events";

/// The fields of the events in the ring.
pub struct Surveyed {
    pub by_type: BTreeMap<String, FieldTree>,
    pub schema: Arc<Schema>,
}

pub struct Sources {
    pub store: Arc<dyn Search>,
    pub client: Client,
    pub archive: Option<Archive>,
    pub files: BTreeMap<String, Arc<dyn TableProvider>>,
    surveys: Cache<ListFields, Surveyed>,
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
            anyhow::ensure!(
                files.insert(name.clone(), table).is_none(),
                "two tables are named {name}"
            );
        }
        let mut workers = WorkerSettings::default();
        workers.commands.clone_from(&settings.commands);
        let store = search::open(cluster)?;
        Ok(Self {
            client: Client::with_store(store.clone()).workers(workers),
            store,
            archive: settings.archive.as_deref().map(Archive::open).transpose()?,
            files,
            surveys: Cache::default(),
            indexes: Cache::default(),
            is_capped: Cache::default(),
        })
    }

    pub async fn substreams(&self) -> Result<Vec<String>, Error> {
        let registry = Registry::read(&*self.store).await?;
        Ok(registry.histories().flatten().map(|history| history.name().to_owned()).collect())
    }

    /// As they were a moment ago. One that cannot be read is not used.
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
        may_be_old: bool,
    ) -> Result<Arc<Surveyed>, Error> {
        let start = scope.epochs.start / FIELDS_PERIOD_SECONDS * FIELDS_PERIOD_SECONDS;
        let survey = ListFields {
            types: scope.types.clone().unwrap_or_default(),
            epochs: start..scope.epochs.end.next_multiple_of(FIELDS_PERIOD_SECONDS),
        };
        let ask = async {
            let (mut by_type, mut all) =
                (self.store.list_fields(survey.clone()).await?, FieldTree::default());
            by_type.retain(|kind, _| scope.types.is_some() || scope.has_type(kind));
            by_type.values().for_each(|fields| all.merge(fields));
            Ok(Surveyed { by_type, schema: Arc::new(Schema::of_events(all)) })
        };
        match may_be_old {
            true => self.surveys.get(survey.clone(), ask).await,
            false => ask.await.map(Arc::new),
        }
    }
}
