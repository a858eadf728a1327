//! From the text of a query to a plan that runs.
//!
//! DataFusion wants a schema, and events have none. So the text is read first: `statement` lets
//! through only what reads, `names` makes one name of each path, and `mentions` finds the tables
//! with the types and times that they are limited to. The `catalog` then has the fields of just
//! those events. `mixed` adapts the query to fields of several kinds, `window_join` gives joins
//! in time a key, and `stopping` lets a join be interrupted.

mod catalog;
mod mentions;
mod mistakes;
mod mixed;
mod names;
mod statement;
mod stopping;
mod window_join;

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringViewArray};
use datafusion::arrow::datatypes::Field;
use datafusion::common::DFSchema;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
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
pub use self::statement::QUERY_BYTES_MAX;
use self::statement::Statement;
use crate::error::Error;
use crate::functions;
use crate::run::Run;
use crate::table::{Batches, EVENTS, Sources, type_name};

/// What a query may put on disk, as a multiple of its memory.
const SPILL_PER_MEMORY: u64 = 16;

/// What earlier attempts at a query have shown.
#[derive(Default)]
pub struct Doubts {
    /// It names a field that the hours which it reads lack.
    pub surveys_all_time: bool,
    /// Fields that its events have, though the survey did not say so.
    pub met: Option<FieldTree>,
}

/// DataFusion's rules and functions.
struct Tools {
    session: SessionState,
    optimizer: Optimizer,
}

pub struct Planner {
    sources: Arc<Sources>,
    memory_bytes: u64,
    full: Tools,
    /// For a lookup by an index, which the full set of rules would take longer to plan than to run.
    lean: Tools,
}

impl Planner {
    pub fn new(sources: Sources, memory_bytes: u64) -> Self {
        let mut config = SessionConfig::new();
        let options = config.options_mut();
        options.sql_parser.enable_ident_normalization = false;
        options.sql_parser.collect_spans = true;
        // The smaller side is held whole. Dealing out the larger one costs more than that saves.
        options.optimizer.repartition_joins = false;
        options.optimizer.enable_round_robin_repartition = false;
        let state = |config| {
            let mut state = SessionStateBuilder::new_with_default_features().with_config(config);
            state.scalar_functions().get_or_insert_default().extend(functions::all());
            state
        };
        let lean = Tools {
            session: state(config.clone().with_target_partitions(1))
                .with_physical_optimizer_rules(Vec::new())
                .build(),
            optimizer: Optimizer::with_rules(vec![
                Arc::new(SimplifyExpressions::new()),
                Arc::new(PushDownFilter::new()),
                Arc::new(OptimizeProjections::new()),
            ]),
        };
        let full = Tools { session: state(config).build(), optimizer: Optimizer::new() };
        Self { sources: Arc::new(sources), memory_bytes, full, lean }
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
                let columns = labelled(self.logical(query, run, doubts).await?.0.schema());
                let row = |column: &Field| [column.name().clone(), type_name(column).into()];
                listing(["name", "type"], columns.iter().map(row))
            }
            Statement::Explain(query, is_measured) => {
                let (_, plan, task) = self.physical(query, run, doubts).await?;
                let shown = if is_measured {
                    execute_stream(plan.clone(), task)?.try_for_each(async |_| Ok(())).await?;
                    DisplayableExecutionPlan::with_metrics(&*plan)
                } else {
                    DisplayableExecutionPlan::new(&*plan)
                };
                listing(["plan"], shown.indent(false).to_string().lines().map(|it| [it.into()]))
            }
            Statement::Query(query) => {
                let (columns, plan, task) = self.physical(query, run, doubts).await?;
                Ok((columns, execute_stream(plan, task)?.map_err(Error::from).boxed()))
            }
        }
    }

    async fn logical(
        &self,
        mut query: Box<ast::Query>,
        run: &Arc<Run>,
        doubts: &Doubts,
    ) -> Result<(LogicalPlan, &Tools, OptimizerContext), Error> {
        let written = names::join_paths(&mut query)?;
        let found = mentions::find(&mut query)?;
        let options = self.full.session.config_options().clone();
        // It fixes `now()`, which must be the same for the survey and the scan.
        let context = OptimizerContext::new_with_config_options(options);
        let mut catalog = Catalog::new(&self.full.session);
        let is_lookup =
            catalog.bind(&found, &written, &context, &self.sources, run, doubts).await?;
        names::hide_from_wildcards(&mut query, &catalog);
        mixed::adapt(&mut query, &catalog);

        let explain = |error| mistakes::explain(error, &catalog, &written);
        let plan = catalog.planner().sql_statement_to_plan(ast::Statement::Query(query));
        let plan = plan.map_err(explain)?;
        let read_only = SQLOptions::new().with_allow_ddl(false).with_allow_dml(false);
        read_only.with_allow_statements(false).verify_plan(&plan)?;
        let tools = if is_lookup { &self.lean } else { &self.full };
        let analyzer = tools.session.analyzer();
        let plan = analyzer.execute_and_check(plan, tools.session.config_options(), |_, _| {});
        Ok((plan.map_err(explain)?, tools, context.with_max_passes(if is_lookup { 1 } else { 3 })))
    }

    async fn physical(
        &self,
        query: Box<ast::Query>,
        run: &Arc<Run>,
        doubts: &Doubts,
    ) -> Result<(Vec<Field>, Arc<dyn ExecutionPlan>, Arc<TaskContext>), Error> {
        let (plan, Tools { session, optimizer }, context) =
            self.logical(query, run, doubts).await?;
        let columns = labelled(plan.schema());
        let mut plan = optimizer.optimize(plan, &context, |_, _| {})?;
        let has_joins = stopping::has_joins(&plan)?;
        if has_joins {
            plan = window_join::rewrite(plan)?;
            plan = self.lean.optimizer.optimize(plan, &context, |_, _| {})?;
            plan = stopping::guard_filters(plan, run)?;
        }
        let plan = DefaultPhysicalPlanner::default().create_physical_plan(&plan, session).await?;
        let plan = if has_joins { stopping::make_joins_yield(plan)? } else { plan };

        let runtime = RuntimeEnvBuilder::new()
            .with_memory_limit(self.memory_bytes as usize, 1.0)
            .with_max_temp_directory_size(self.memory_bytes.saturating_mul(SPILL_PER_MEMORY));
        let task = TaskContext::new(
            None,
            String::new(),
            session.config().clone(),
            HashMap::new(),
            HashMap::new(),
            HashMap::new(),
            HashMap::new(),
            runtime.build_arc()?,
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
