//! Turns the text of a query into a plan that DataFusion runs.
//!
//! DataFusion needs a schema, and events have none, so the syntax tree is examined first.
//! `statement` accepts only reads, `names` turns each field path into one column name, `search`
//! does the same for a search, and `mentions` finds the tables with their conditions on type and time. The `catalog` then lists the
//! fields of just those events. A simple `lookup` by index skips the rest of the planning.
//!
//! The other modules rewrite the plan. `mixed` handles fields of several types, `times` compares
//! times that are stored as text, `overflow` checks integers, and `zeros` equates 0.0 and -0.0.
//! `window_join` and `counting` speed up joins and counts, `stopping` makes joins cancellable, and
//! `memory` and `sorting` let a large sort spill to disk.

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
mod search;
mod sorting;
mod statement;
mod stopping;
mod times;
mod window_join;
mod zeros;

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringViewArray};
use datafusion::arrow::datatypes::Field;
use datafusion::common::DFSchema;
use datafusion::execution::{SessionState, SessionStateBuilder, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::Optimizer;
use datafusion::optimizer::optimize_projections::OptimizeProjections;
use datafusion::optimizer::push_down_filter::PushDownFilter;
use datafusion::optimizer::simplify_expressions::SimplifyExpressions;
use datafusion::physical_plan::display::DisplayableExecutionPlan;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use datafusion::prelude::{SQLOptions, SessionConfig};
use datafusion::sql::sqlparser::ast::{self, Query};
use epochring_blob::search::FieldTree;
use futures_util::{StreamExt, TryStreamExt, stream};

use self::catalog::Catalog;
use self::memory::Runtimes;
pub use self::statement::QUERY_BYTES_MAX;
use self::statement::{Mode, Statement};
use crate::error::Error;
use crate::run::Run;
use crate::table::{self, Batches, EVENTS, Sources, UTC, type_name};
use crate::{functions, render};

/// What earlier attempts at a query have shown.
#[derive(Default)]
pub struct Hints {
    /// The query names a field that its range lacks, so fields are listed for all time.
    pub needs_all_time: bool,
    /// Fields that a scan found, though the listing of fields did not have them.
    pub new_fields: Option<FieldTree>,
}

pub struct Planner {
    sources: Arc<Sources>,
    pub runtimes: Runtimes,
    session: SessionState,
    optimizer: Optimizer,
    /// Pushes the filters that `window_join` has added down to the scans.
    pushdown: Optimizer,
}

impl Planner {
    pub fn new(sources: Sources, memory_bytes: u64) -> Self {
        let mut config = SessionConfig::new()
            .set_str("datafusion.execution.time_zone", UTC)
            .set_str("datafusion.sql_parser.default_null_ordering", "nulls_last");
        let options = config.options_mut();
        options.sql_parser.enable_ident_normalization = false;
        options.sql_parser.collect_spans = true;
        // A join holds its smaller side whole. Repartitioning the larger one does not pay.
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
        let runtimes = Runtimes::new(memory_bytes);
        Self { sources, runtimes, session, optimizer: Optimizer::new(), pushdown }
    }

    /// The columns of the answer, and its rows.
    pub async fn start(
        &self,
        run: &Arc<Run>,
        hints: &Hints,
    ) -> Result<(Vec<Field>, Batches), Error> {
        let Statement::Query(mut query, mode) = statement::parse(&run.request.query, Mode::Run)?
        else {
            let files = self.sources.files.keys().map(|name| [name.clone(), "file".into()]);
            let substreams = self.sources.substreams().await?.into_iter();
            let all = [[EVENTS.into(), EVENTS.into()]].into_iter().chain(files);
            return listing(
                ["name", "kind"],
                all.chain(substreams.map(|it| [it, "substream".into()])),
            );
        };
        let mut catalog = Catalog::new(&self.session, names::join_paths(&mut query)?);
        distinct_on::resolve_positions(&mut query)?;
        let mentions = mentions::find(&mut query)?;
        let is_lookup = catalog.bind(&mentions, &self.sources, run, hints).await?;
        let is_mixed = mixed::adapt_text(&mut query, &catalog);
        if is_lookup
            && !is_mixed
            && mode == Mode::Run
            && let Some(answer) = lookup::start(&query, &catalog).await?
        {
            return Ok(answer);
        }

        let plan = self.logical(query, &catalog)?;
        let mut columns = labelled(plan.schema());
        if mode == Mode::Describe {
            let row = |column: &Field| [column.name().clone(), type_name(column).into()];
            return listing(["name", "type"], columns.iter().map(row));
        }
        if local_times::are_in(&plan)? {
            local_times::refuse_mixing(&plan)?;
            columns.iter_mut().for_each(render::mark_as_local);
        }
        let plan = self.physical(plan, &catalog, run).await?;
        let task = TaskContext::default().with_session_config(self.session.config().clone());
        let task = Arc::new(task.with_runtime(self.runtimes.create()?));
        let shown = match mode {
            Mode::Explain => DisplayableExecutionPlan::new(&*plan),
            Mode::Analyze => {
                execute_stream(plan.clone(), task)?.try_for_each(async |_| Ok(())).await?;
                DisplayableExecutionPlan::with_metrics(&*plan)
            }
            _ => return Ok((columns, execute_stream(plan, task)?.map_err(Error::from).boxed())),
        };
        listing(["plan"], shown.indent(false).to_string().lines().map(|it| [it.into()]))
    }

    fn logical(&self, mut query: Box<Query>, catalog: &Catalog<'_>) -> Result<LogicalPlan, Error> {
        let has_mixed = catalog.outline.functions.contains_key(functions::JSON_EXTRACT)
            || catalog.fields().any(|(_, it)| table::mixed::is_marked(&it));
        names::hide_from_wildcards(&mut query, catalog);
        let explain = |error| mistakes::explain(error, catalog);
        let plan = catalog.planner().sql_statement_to_plan(ast::Statement::Query(query));
        let plan = plan.map_err(explain)?;
        let read_only = SQLOptions::new().with_allow_ddl(false).with_allow_dml(false);
        let verified = read_only.with_allow_statements(false).verify_plan(&plan);
        verified.map_err(|_| statement::not_a_read())?;
        let plan = if has_mixed { mixed::adapt_plan(plan)? } else { plan };
        let plan = distinct_on::replace(plan, &self.session)?;
        let (analyzer, options) = (self.session.analyzer(), self.session.config_options());
        analyzer.execute_and_check(plan, options, |_, _| {}).map_err(explain)
    }

    async fn physical(
        &self,
        plan: LogicalPlan,
        Catalog { session, context, .. }: &Catalog<'_>,
        run: &Run,
    ) -> Result<Arc<dyn ExecutionPlan>, Error> {
        let plan = overflow::check_early(times::adapt_plan(plan)?)?;
        let mut plan = self.optimizer.optimize(plan, context, |_, _| {})?;
        let has_joins = rewriting::any_node(&plan, |node| matches!(node, LogicalPlan::Join(_)))?;
        if has_joins {
            plan = window_join::rewrite(plan)?;
            plan = self.pushdown.optimize(plan, context, |_, _| {})?;
            plan = stopping::guard_filters(plan, run)?;
        }
        let plan = counting::rewrite(zeros::unify(overflow::check_the_rest(plan)?)?)?;
        let plan = DefaultPhysicalPlanner::default().create_physical_plan(&plan, *session).await?;
        let plan = if has_joins { stopping::make_joins_yield(plan)? } else { plan };
        Ok(sorting::detach_batches(plan)?)
    }
}

/// The answer's columns. Those that share a name get their table's name as a prefix.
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

/// Makes an answer whose columns are all text.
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
