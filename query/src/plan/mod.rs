//! From the text of a query to a plan that runs.
//!
//! DataFusion wants a schema, and events have none. So the text is read first: `statement` lets
//! through only what reads, `names` makes one name of each path, and `mentions` finds the tables
//! with the types and times that they are limited to. The `catalog` then has the fields of just
//! those events. `mixed` adapts the query to fields of several kinds, `window_join` gives joins
//! in time a key, and `stopping` lets a join be interrupted. `counting` spares a grouping the rows
//! that repeat, and a plain `lookup` takes a short way. `memory` and `sorting` keep a large sort
//! within the query's limit. `times` compares times that are text, and `overflow` checks integers.

mod catalog;
mod counting;
mod distinct_on;
mod local_times;
mod lookup;
mod memory;
mod mentions;
mod mistakes;
mod mixed;
mod names;
mod overflow;
mod rewriting;
mod sorting;
mod statement;
mod stopping;
mod times;
mod window_join;

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringViewArray};
use datafusion::arrow::datatypes::Field;
use datafusion::common::DFSchema;
use datafusion::execution::{SessionState, SessionStateBuilder, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::optimize_projections::OptimizeProjections;
use datafusion::optimizer::push_down_filter::PushDownFilter;
use datafusion::optimizer::simplify_expressions::SimplifyExpressions;
use datafusion::optimizer::{Optimizer, OptimizerContext};
use datafusion::physical_plan::display::DisplayableExecutionPlan;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use datafusion::prelude::{SQLOptions, SessionConfig};
use datafusion::sql::sqlparser::ast;
use epochring_blob::search::FieldTree;
use futures_util::{StreamExt, TryStreamExt, stream};

use self::catalog::Catalog;
use self::memory::Allowances;
use self::names::Written;
pub use self::statement::QUERY_BYTES_MAX;
use self::statement::Statement;
use crate::error::Error;
use crate::run::Run;
use crate::table::{self, Batches, EVENTS, Sources, UTC, type_name};
use crate::{functions, render};

/// What earlier attempts at a query have shown.
#[derive(Default)]
pub struct Doubts {
    /// It names a field that the hours which it reads lack.
    pub surveys_all_time: bool,
    /// Fields that its events have, though the survey did not say so.
    pub met: Option<FieldTree>,
}

pub struct Planner {
    sources: Arc<Sources>,
    pub allowances: Allowances,
    session: SessionState,
    optimizer: Optimizer,
    /// Takes the filters that `window_join` has added down to the scans.
    pushdown: Optimizer,
}

/// A query with its tables found.
struct Bound<'a> {
    query: Box<ast::Query>,
    written: Written,
    catalog: Catalog<'a>,
    /// It fixes `now()`, which must be the same for the survey and the scan.
    context: OptimizerContext,
    /// An index may serve it, and it names no mixed column.
    is_lookup: bool,
}

impl Planner {
    pub fn new(sources: Sources, memory_bytes: u64) -> Self {
        let mut config = SessionConfig::new()
            .set_str("datafusion.execution.time_zone", UTC)
            .set_str("datafusion.sql_parser.default_null_ordering", "nulls_last");
        let options = config.options_mut();
        options.sql_parser.enable_ident_normalization = false;
        options.sql_parser.collect_spans = true;
        // The smaller side is held whole. Dealing out the larger one costs more than that saves.
        options.optimizer.repartition_joins = false;
        options.optimizer.enable_round_robin_repartition = false;
        memory::fit(&mut options.execution, memory_bytes);
        let mut session = SessionStateBuilder::new_with_default_features().with_config(config);
        session.scalar_functions().get_or_insert_default().extend(functions::all());
        let pushdown = Optimizer::with_rules(vec![
            Arc::new(SimplifyExpressions::new()),
            Arc::new(PushDownFilter::new()),
            Arc::new(OptimizeProjections::new()),
        ]);
        let (sources, session) = (Arc::new(sources), session.build());
        let allowances = Allowances::new(memory_bytes);
        Self { sources, allowances, session, optimizer: Optimizer::new(), pushdown }
    }

    /// The columns of the answer, and its rows.
    pub async fn start(
        &self,
        run: &Arc<Run>,
        doubts: &Doubts,
    ) -> Result<(Vec<Field>, Batches), Error> {
        match statement::parse(&run.request.query)? {
            Statement::Tables => {
                let files = self.sources.files.keys().map(|name| [name.clone(), "file".into()]);
                let substreams = self.sources.substreams().await?.into_iter();
                let all = [[EVENTS.into(), EVENTS.into()]].into_iter().chain(files);
                listing(["name", "kind"], all.chain(substreams.map(|it| [it, "substream".into()])))
            }
            Statement::Describe(query) => {
                let columns =
                    labelled(self.logical(self.bind(query, run, doubts).await?)?.0.schema());
                let row = |column: &Field| [column.name().clone(), type_name(column).into()];
                listing(["name", "type"], columns.iter().map(row))
            }
            Statement::Explain(query, is_measured) => {
                let (_, plan, task) =
                    self.physical(self.bind(query, run, doubts).await?, run).await?;
                let shown = if is_measured {
                    execute_stream(plan.clone(), task)?.try_for_each(async |_| Ok(())).await?;
                    DisplayableExecutionPlan::with_metrics(&*plan)
                } else {
                    DisplayableExecutionPlan::new(&*plan)
                };
                listing(["plan"], shown.indent(false).to_string().lines().map(|it| [it.into()]))
            }
            Statement::Query(query) => {
                let bound = self.bind(query, run, doubts).await?;
                let Bound { query, written, catalog, context, .. } = &bound;
                if bound.is_lookup
                    && let Some(answer) =
                        lookup::start(query, written, catalog, &self.session, context).await?
                {
                    return Ok(answer);
                }
                let (columns, plan, task) = self.physical(bound, run).await?;
                Ok((columns, execute_stream(plan, task)?.map_err(Error::from).boxed()))
            }
        }
    }

    async fn bind(
        &self,
        mut query: Box<ast::Query>,
        run: &Arc<Run>,
        doubts: &Doubts,
    ) -> Result<Bound<'_>, Error> {
        let written = names::join_paths(&mut query)?;
        distinct_on::resolve_positions(&mut query)?;
        let found = mentions::find(&mut query)?;
        let context =
            OptimizerContext::new_with_config_options(self.session.config_options().clone());
        let mut catalog = Catalog::new(&self.session);
        let is_lookup =
            catalog.bind(&found, &written, &context, &self.sources, run, doubts).await?;
        let is_mixed = mixed::adapt_text(&mut query, &catalog);
        Ok(Bound { query, written, catalog, context, is_lookup: is_lookup && !is_mixed })
    }

    fn logical(&self, bound: Bound<'_>) -> Result<(LogicalPlan, OptimizerContext), Error> {
        let Bound { mut query, written, catalog, context, .. } = bound;
        let has_mixed = written.functions.contains_key(functions::JSON_EXTRACT)
            || catalog.fields().any(|(_, it)| table::mixed::is_marked(&it));
        names::hide_from_wildcards(&mut query, &catalog);
        let explain = |error| mistakes::explain(error, &catalog, &written);
        let plan = catalog.planner().sql_statement_to_plan(ast::Statement::Query(query));
        let plan = plan.map_err(explain)?;
        let read_only = SQLOptions::new().with_allow_ddl(false).with_allow_dml(false);
        read_only
            .with_allow_statements(false)
            .verify_plan(&plan)
            .map_err(|_| statement::not_a_read())?;
        let plan = if has_mixed { mixed::adapt_plan(plan)? } else { plan };
        let plan = distinct_on::replace(plan, &self.session)?;
        let (analyzer, options) = (self.session.analyzer(), self.session.config_options());
        Ok((analyzer.execute_and_check(plan, options, |_, _| {}).map_err(explain)?, context))
    }

    async fn physical(
        &self,
        bound: Bound<'_>,
        run: &Run,
    ) -> Result<(Vec<Field>, Arc<dyn ExecutionPlan>, Arc<TaskContext>), Error> {
        let ((plan, context), session) = (self.logical(bound)?, &self.session);
        let mut columns = labelled(plan.schema());
        if local_times::are_in(&plan)? {
            local_times::refuse_mixing(&plan)?;
            columns.iter_mut().for_each(render::mark_as_local);
        }
        let plan = overflow::check_early(times::adapt_plan(plan)?)?;
        let mut plan = self.optimizer.optimize(plan, &context, |_, _| {})?;
        let has_joins = stopping::has_joins(&plan)?;
        if has_joins {
            plan = window_join::rewrite(plan)?;
            plan = self.pushdown.optimize(plan, &context, |_, _| {})?;
            plan = stopping::guard_filters(plan, run)?;
        }
        let plan = counting::rewrite(overflow::check_the_rest(plan)?)?;
        let plan = DefaultPhysicalPlanner::default().create_physical_plan(&plan, session).await?;
        let plan = if has_joins { stopping::make_joins_yield(plan)? } else { plan };
        let plan = sorting::detach_batches(plan)?;
        let task = TaskContext::new(
            None,
            String::new(),
            session.config().clone(),
            HashMap::new(),
            HashMap::new(),
            HashMap::new(),
            HashMap::new(),
            self.allowances.runtime()?,
        );
        Ok((columns, plan, Arc::new(task)))
    }
}

/// Columns that share a name are told apart by their tables.
fn labelled(schema: &DFSchema) -> Vec<Field> {
    let mut uses = HashMap::<&str, usize>::new();
    schema.fields().iter().for_each(|field| *uses.entry(field.name()).or_default() += 1);
    let label = |(table, field): (Option<_>, &Arc<Field>)| match table {
        Some(table) if uses[&**field.name()] > 1 => {
            Field::clone(field).with_name(format!("{table}.{}", field.name()))
        }
        _ => Field::clone(field),
    };
    schema.iter().map(label).collect()
}

/// An answer that is only texts.
fn listing<const N: usize>(
    names: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> Result<(Vec<Field>, Batches), Error> {
    let rows = Vec::from_iter(rows);
    let column = |(place, name): (usize, _)| {
        let texts = StringViewArray::from_iter_values(rows.iter().map(|row| &row[place]));
        (name, Arc::new(texts) as ArrayRef)
    };
    let batch = RecordBatch::try_from_iter(names.into_iter().enumerate().map(column))?;
    let columns = batch.schema().fields().iter().map(|field| Field::clone(field)).collect();
    Ok((columns, stream::iter([Ok(batch)]).boxed()))
}
