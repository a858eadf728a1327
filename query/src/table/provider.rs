//! DataFusion's table for one mention of `events` or of a substream in a query.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::source::DataSourceExec;
use datafusion::error::Result;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use epochring_blob::search::FieldTree;
use epochring_store::search::{Find, Hits};

use super::scan::ScanSource;
use super::sources::RingFields;
use super::{Column, Content, REPEATS, Scan, Schema, Scope, Sources, filters, results};
use crate::archive::Snapshot;
use crate::error::Error;
use crate::run::Run;

#[derive(Clone)]
pub enum Origin {
    Events(Arc<RingFields>),
    Substream(String),
}

#[derive(Clone)]
pub struct EventTable {
    pub sources: Arc<Sources>,
    pub run: Arc<Run>,
    pub origin: Origin,
    pub archive: Option<Arc<Snapshot>>,
    /// The times and types that the query's text restricts the table to.
    pub scope: Scope,
    pub schema: Arc<Schema>,
    /// Set if the schema came from the cache, and the query selects every field.
    pub checks_for_new_fields: bool,
    pub columns: Arc<[Column]>,
    arrow_schema: SchemaRef,
}

impl EventTable {
    /// Opens a substream, or else `events`, with the fields that the events in `fields_of` have.
    pub async fn open(
        sources: &Arc<Sources>,
        run: &Arc<Run>,
        substream: Option<&str>,
        (scope, fields_of): (Scope, &Scope),
        may_use_cache: bool,
    ) -> Result<Self, Error> {
        let (mut schema, origin) = if let Some(name) = substream {
            let fields = results::fields(sources, name, fields_of).await?;
            (Arc::new(Schema::of_events(fields)), Origin::Substream(name.into()))
        } else {
            let in_ring = sources.list_fields(fields_of, may_use_cache).await?;
            (in_ring.schema.clone(), Origin::Events(in_ring))
        };
        let mut archive = None;
        if let (Some(opened), None) = (&sources.archive, substream) {
            let snapshot = Snapshot::take(opened, fields_of, run).await?;
            let mut fields = snapshot.fields().await?;
            fields.merge(&schema.fields);
            (schema, archive) = (Arc::new(Schema::of_events(fields)), Some(Arc::new(snapshot)));
        }
        Ok(Self {
            sources: sources.clone(),
            run: run.clone(),
            origin,
            archive,
            scope,
            schema,
            checks_for_new_fields: false,
            columns: Arc::default(),
            arrow_schema: Column::schema_of(&[]),
        })
    }

    pub fn add_fields(&mut self, found: &FieldTree) {
        let mut fields = self.schema.fields.clone();
        fields.merge(found);
        self.schema = Arc::new(Schema::of_events(fields));
    }

    /// Exposes only the columns that the query can refer to, since each one costs planning time.
    pub fn offer<'a>(&mut self, names: impl Iterator<Item = &'a str>, has_wildcard: bool) {
        let shown = self.schema.columns.iter().filter(|it| has_wildcard && !it.is_hidden);
        let named = names.filter_map(|name| self.schema.column(name));
        let named = named.filter(|column| !has_wildcard || column.is_hidden);
        let mut columns = Vec::from_iter(shown.cloned().chain(named));
        // A table with no columns cannot be planned.
        columns.extend(self.schema.column("_time").filter(|_| columns.is_empty()));
        self.columns = columns.into();
        self.arrow_schema = Column::schema_of(&self.columns);
    }

    /// Adds a last column that counts equal rows. Returns `None` if a field has that column's name.
    pub fn with_repeats(&self) -> Option<Self> {
        let repeats = Column { name: REPEATS.into(), content: Content::Repeats, is_hidden: true };
        self.columns.iter().all(|column| column.name != REPEATS).then(|| {
            let columns: Arc<[_]> = self.columns.iter().cloned().chain([repeats]).collect();
            Self { arrow_schema: Column::schema_of(&columns), columns, ..self.clone() }
        })
    }

    /// Whether a filter uses only tags, and so can be applied to the chunks' keys.
    pub fn is_on_tags(&self, filter: &Expr) -> bool {
        let is_tag = |name: &str| self.columns.iter().any(|it| it.name == name && it.is_tag());
        filter.column_refs().iter().all(|column| is_tag(column.name()))
            && !filter.is_volatile()
            && !filter.contains_outer()
            && !filter.contains_scalar_subquery()
    }

    /// Only the filters on tags are applied exactly.
    pub async fn plan_scan(
        &self,
        session: &dyn Session,
        projection: Option<&[usize]>,
        filters: &[Expr],
    ) -> Result<Scan> {
        let places = projection.map_or_else(|| (0..self.columns.len()).collect(), <[_]>::to_vec);
        let on_tags = conjunction(filters.iter().filter(|it| self.is_on_tags(it)).cloned());
        let mut tags = Column::tags();
        tags.retain(|tag| on_tags.iter().flat_map(Expr::column_refs).any(|it| it.name == tag.name));
        let compile = |filter| Scan::compile(session, filter, Column::schema_of(&tags));
        let scan = Scan {
            table: self.clone(),
            columns: places.iter().map(|&place| self.columns[place].clone()).collect(),
            schema: Arc::new(self.arrow_schema.project(&places)?),
            scope: self.scope.clone().narrowed(filters),
            tag_filter: on_tags.map(compile).transpose()?.map(|filter| (filter, tags)),
            conditions: filters::conditions(filters, &self.columns),
            searches: filters::searches(filters, &self.columns),
            hits: None,
        };
        Ok(Scan { hits: self.look_up(&scan).await?, ..scan })
    }

    /// The index that narrows the search the most, with its hits.
    async fn look_up(&self, scan: &Scan) -> Result<Option<(String, Hits)>, Error> {
        let Scan { scope, conditions, .. } = scan;
        let Origin::Events(in_ring) = &self.origin else { return Ok(None) };
        if conditions.is_empty() || scope.is_empty() {
            return Ok(None);
        }
        // Only a type that has all the fields can meet the conditions.
        let has_all =
            |fields: &FieldTree| conditions.iter().all(|it| fields.kinds_at(&it.path).is_some());
        let types = in_ring.by_type.iter().filter(|(kind, it)| scope.has_type(kind) && has_all(it));
        let [(kind, _)] = Vec::from_iter(types)[..] else { return Ok(None) };
        let indexes = self.sources.indexes().await?;
        let usable = indexes.iter().filter(|(_, index)| index.kind == *kind);
        let usable =
            usable.filter_map(|(name, index)| Some((name, index, index.spans_for(conditions)?)));
        let best =
            usable.max_by_key(|(_, index, (_, fields))| (*fields, *fields == index.fields.len()));
        let Some((name, index, (spans, _))) = best else { return Ok(None) };
        let find =
            Find { index: index.clone(), spans, epochs: scope.epochs.clone(), cut: scan.cut() };
        Ok(self.sources.store.find(find).await?.map(|hits| (name.clone(), hits)))
    }
}

impl fmt::Debug for EventTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EventTable").field("scope", &self.scope).finish_non_exhaustive()
    }
}

#[async_trait]
impl TableProvider for EventTable {
    fn schema(&self) -> SchemaRef {
        self.arrow_schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        let support = |filter: &&Expr| match self.is_on_tags(filter) {
            true => TableProviderFilterPushDown::Exact,
            false => TableProviderFilterPushDown::Inexact,
        };
        Ok(filters.iter().map(support).collect())
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&[usize]>,
        filters: &[Expr],
        _limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let scan = Arc::new(self.plan_scan(session, projection, filters).await?);
        let partitions = session.config().target_partitions();
        Ok(DataSourceExec::from_data_source(ScanSource { scan, partitions }))
    }
}
