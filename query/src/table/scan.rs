//! A scan, as a node of DataFusion's plan. Its partitions take their work from shared queues.

use std::any::Any;
use std::collections::BTreeSet;
use std::fmt;
use std::sync::{Arc, atomic::AtomicUsize};

use datafusion::arrow::array::{BooleanArray, RecordBatch};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::cast::as_boolean_array;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DFSchema, Statistics};
use datafusion::config::ConfigOptions;
use datafusion::datasource::source::{DataSource, OpenArgs};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, expr_rewriter::unnormalize_col};
use datafusion::physical_expr::projection::ProjectionExprs;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr, create_physical_expr};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayFormatType, Partitioning};
use epochring_blob::block::Entry;
use epochring_blob::query::Query;
use epochring_blob::search::{Condition, Cut, FieldPath};
use epochring_protocol::time;
use epochring_store::blocks::Selected;
use epochring_store::search::Hits;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use tokio::sync::Mutex;

use super::batch::Tagged;
use super::listing::Queue;
use super::provider::Origin;
use super::{BatchBuilder, Column, Content, EVENTS, EventTable, Scope, results, ring};
use crate::error::Error;

/// Row counts are not known in advance. A guess is enough to pick the join side to hold in memory.
const GUESSED_ROWS_PER_SECOND: f64 = 1000.0;
const GUESSED_SECONDS_MAX: u64 = 864_000;
const GUESSED_SHARE_PER_CONDITION: f64 = 0.1;

pub type Batches = BoxStream<'static, Result<RecordBatch, Error>>;
type Filter = Arc<dyn PhysicalExpr>;

pub struct Scan {
    pub table: EventTable,
    pub columns: Vec<Column>,
    pub schema: SchemaRef,
    pub scope: Scope,
    /// The filter on tags and the tags that it uses. DataFusion does not apply this filter again.
    pub tag_filter: Option<(Filter, Vec<Column>)>,
    pub conditions: Vec<Condition>,
    /// The search queries that every row must match.
    pub searches: Vec<Query>,
    /// The name of an index, and the only chunks that are worth reading.
    pub hits: Option<(String, Hits)>,
}

impl Scan {
    /// The fields that are read or tested.
    fn paths(&self) -> impl Iterator<Item = &FieldPath> {
        let read = self.columns.iter().filter_map(|column| match &column.content {
            Content::Field(path, _) => Some(path),
            _ => None,
        });
        read.chain(self.conditions.iter().map(|condition| &condition.path))
    }

    /// Whether it looks inside events, and not only at their tags and their JSON.
    pub(super) fn reads_fields(&self) -> bool {
        self.paths().next().is_some()
            || self.columns.iter().any(|it| matches!(it.content, Content::Search(_)))
    }

    pub(super) fn cut(&self) -> Cut {
        let is_whole =
            |column: &Column| matches!(column.content, Content::Raw | Content::Search(_));
        let paths = match self.table.checks_for_new_fields || self.columns.iter().any(is_whole) {
            true => vec![FieldPath(Vec::new())],
            false => Vec::from_iter(BTreeSet::from_iter(self.paths().cloned())),
        };
        Cut { paths, conditions: self.conditions.clone() }
    }

    /// The rows of one partition. The partitions of one execution share `queues`.
    pub fn batches(self: Arc<Self>, queues: Arc<Queues>) -> Batches {
        let scan = self.clone();
        match (&self.table.origin, self.table.archive.clone()) {
            _ if scan.scope.is_empty() => stream::empty().boxed(),
            (Origin::Substream(name), _) => results::batches(scan, name.clone(), queues),
            (_, None) => ring::batches(scan, queues),
            (_, Some(archive)) => {
                let archived = archive.batches(scan.clone(), queues.next_file.clone());
                archived.chain(ring::batches(scan, queues)).boxed()
            }
        }
    }

    pub(super) fn builder(&self) -> BatchBuilder {
        BatchBuilder::new(&self.columns, self.schema.clone()).requiring(self.searches.clone())
    }

    /// Prepares a filter for [`Self::test`].
    pub fn compile(session: &dyn Session, filter: Expr, schema: SchemaRef) -> Result<Filter> {
        let (filter, schema) = (unnormalize_col(filter), DFSchema::try_from(schema)?);
        create_physical_expr(&filter, &schema, session.execution_props(), &Default::default())
    }

    /// Which rows pass a filter.
    pub fn test(filter: &dyn PhysicalExpr, rows: &RecordBatch) -> Result<BooleanArray, Error> {
        Ok(as_boolean_array(&filter.evaluate(rows)?.into_array(rows.num_rows())?)?.clone())
    }

    /// Keeps the chunks of a row group that the query wants, and that no archive gives it.
    pub(super) fn narrow(&self, Selected { group, places }: &mut Selected) -> Result<(), Error> {
        let is_of_series =
            |it: &Column| matches!(it.content, Content::Dc | Content::Type | Content::Subtype);
        let are_alike = self.tag_filter.iter().flat_map(|(_, tags)| tags).all(is_of_series)
            && self.table.run.request.sample.is_none()
            && self.table.archive.is_none();
        if are_alike {
            let first = Entry {
                epoch: group.meta().epochs.0.max(self.scope.epochs.start),
                ..Entry::default()
            };
            let mut series =
                Vec::from_iter(group.series().map(|series| Tagged::Entry(series, &first)));
            self.keep_wanted(&mut series, |series| *series)?;
            if series.len() == group.meta().series.len() {
                return Ok(());
            }
        }
        let entries =
            group.entries().map_err(|error| Error::damaged_block(group.block.name, error))?;
        let all = places.take().unwrap_or_else(|| (0..entries.len() as u32).collect());
        let tagged = |place: u32| {
            (
                place,
                Tagged::Entry(group.series_of(&entries[place as usize]), &entries[place as usize]),
            )
        };
        let mut chunks = Vec::from_iter(all.into_iter().map(tagged));
        self.keep_wanted(&mut chunks, |(_, chunk)| *chunk)?;
        if let Some(archive) = &self.table.archive {
            chunks.retain(|(_, chunk)| !archive.holds(&chunk.key()));
        }
        *places = (chunks.len() < entries.len())
            .then(|| chunks.iter().map(|(place, _)| *place).collect());
        Ok(())
    }

    /// Keeps the items whose chunks the query wants.
    pub(super) fn keep_wanted<T>(
        &self,
        items: &mut Vec<T>,
        key_of: impl Fn(&T) -> Tagged<'_>,
    ) -> Result<(), Error> {
        items.retain(|item| {
            let (tags, epoch) = key_of(item).tags();
            self.scope.epochs.contains(&epoch)
                && self.scope.has_type(&tags.kind)
                && self.table.run.samples(epoch)
        });
        if let Some((filter, tags)) = self.tag_filter.as_ref().filter(|_| !items.is_empty()) {
            let mut keys = BatchBuilder::new(tags, Column::schema_of(tags));
            items.iter().for_each(|item| keys.add_key(key_of(item)));
            let passed = Self::test(&**filter, &keys.finish()?)?;
            let mut passed = passed.iter();
            items.retain(|_| passed.next() == Some(Some(true)));
        }
        Ok(())
    }
}

/// What the partitions of one execution share.
#[derive(Default)]
pub struct Queues {
    pub(super) chunks: Mutex<Option<Queue>>,
    pub(super) results: Mutex<Option<epochring_consumer_lib::Batches>>,
    next_file: Arc<AtomicUsize>,
}

pub(super) struct ScanSource {
    pub scan: Arc<Scan>,
    pub partitions: usize,
}

impl fmt::Debug for ScanSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DataSource for ScanSource {
    fn open(&self, _: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        Err(Error::other("a scan was opened without its queues").into())
    }

    fn create_sibling_state(&self, _: &ConfigOptions) -> Option<Arc<dyn Any + Send + Sync>> {
        Some(Arc::new(Queues::default()))
    }

    fn open_with_args(&self, args: OpenArgs) -> Result<SendableRecordBatchStream> {
        let Some(queues) = args.sibling_state.and_then(|state| state.downcast().ok()) else {
            return self.open(args.partition, args.context);
        };
        let batches = self.scan.clone().batches(queues).map_err(Into::into);
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.scan.schema.clone(), batches)))
    }

    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Scan { table, columns, scope, conditions, searches, hits, .. } = &*self.scan;
        let name = if let Origin::Substream(name) = &table.origin { name } else { EVENTS };
        let columns = Vec::from_iter(columns.iter().map(|column| &*column.name));
        write!(f, "{name}, columns=[{}]", columns.join(", "))?;
        if scope.epochs != Scope::default().epochs {
            let (from, until) = (time::show(scope.epochs.start), time::show(scope.epochs.end));
            write!(f, ", from={from}, until={until}")?;
        }
        scope.types.iter().try_for_each(|types| write!(f, ", types=[{}]", types.join(", ")))?;
        conditions.iter().try_for_each(|condition| write!(f, ", prunes by {}", condition.path))?;
        searches.iter().try_for_each(|query| write!(f, ", prunes by the words of {query}"))?;
        hits.iter()
            .try_for_each(|(name, hits)| write!(f, ", index={name}, chunks={}", hits.chunks.len()))
    }

    fn output_partitioning(&self) -> Partitioning {
        Partitioning::UnknownPartitioning(self.partitions)
    }

    fn eq_properties(&self) -> EquivalenceProperties {
        EquivalenceProperties::new(self.scan.schema.clone())
    }

    fn partition_statistics(&self, _: Option<usize>) -> Result<Arc<Statistics>> {
        let Scan { schema, scope, conditions, .. } = &*self.scan;
        let seconds = (scope.epochs.end - scope.epochs.start).clamp(3600, GUESSED_SECONDS_MAX);
        let share = GUESSED_SHARE_PER_CONDITION.powi(conditions.len() as i32);
        let rows = (seconds as f64 * GUESSED_ROWS_PER_SECOND * share) as usize;
        Ok(Arc::new(Statistics::new_unknown(schema).with_num_rows(Precision::Inexact(rows))))
    }

    fn with_fetch(&self, _: Option<usize>) -> Option<Arc<dyn DataSource>> {
        None
    }

    fn fetch(&self) -> Option<usize> {
        None
    }

    fn try_swapping_with_projection(
        &self,
        _: &ProjectionExprs,
    ) -> Result<Option<Arc<dyn DataSource>>> {
        Ok(None)
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }
}
