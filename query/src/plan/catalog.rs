//! The tables and functions that one query can name. Nothing here opens a file or a URL.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DFSchema, DFSchemaRef, TableReference, plan_datafusion_err};
use datafusion::config::ConfigOptions;
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::planner::{ContextProvider, ExprPlanner};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{
    AggregateUDF, Expr, HigherOrderUDF, ScalarUDF, TableSource, WindowUDF, ident, lit,
};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::optimizer::{OptimizerConfig, OptimizerContext};
use datafusion::sql::planner::{PlannerContext, SqlToRel};
use datafusion::sql::sqlparser::ast::{self, Ident};
use epochring_blob::search::{FieldPath, Index};

use super::Hints;
use super::mentions::{Mention, name_of};
use super::names::{Outline, column_in};
use super::{mistakes, overflow, times};
use crate::error::Error;
use crate::run::Run;
use crate::table::{Column, EVENTS, EventTable, Scope, Sources, path_named};

/// With this prefix, a name means a substream, even if another table has that name.
const SUBSTREAM_PREFIX: &str = "substream.";

static TAGS: LazyLock<DFSchemaRef> = LazyLock::new(|| {
    DFSchema::try_from(Column::schema_of(&Column::tags())).expect("tags have distinct names").into()
});

pub(super) struct Catalog<'a> {
    pub session: &'a SessionState,
    pub outline: Outline,
    /// Fixes `now()`, which must be the same when the fields are listed and when they are scanned.
    pub context: OptimizerContext,
    /// Each table with its alias, in the order of the mentions.
    tables: Vec<(String, Arc<dyn TableProvider>)>,
}

impl<'a> Catalog<'a> {
    pub fn new(session: &'a SessionState, outline: Outline) -> Self {
        let context = OptimizerContext::new_with_config_options(session.config_options().clone());
        Self { session, outline, context, tables: Vec::new() }
    }

    pub fn planner(&self) -> SqlToRel<'_, Self> {
        SqlToRel::new(self)
    }

    /// Finds the tables and their fields, and says whether the query is a lookup by an index.
    pub async fn bind(
        &mut self,
        mentions: &[Mention],
        sources: &Arc<Sources>,
        run: &Arc<Run>,
        hints: &Hints,
    ) -> Result<bool, Error> {
        let (mut is_lookup, mut bound) = (false, Vec::<(&str, EventTable)>::new());
        for mention in mentions {
            if let Some(file) = sources.files.get(&mention.table) {
                self.tables.push((mention.alias.clone(), file.clone()));
                continue;
            }
            let (scope, outline) = (self.scope_of(mention), &self.outline);
            let mut fields_of = scope.clone();
            if hints.needs_all_time {
                fields_of.epochs = Scope::default().epochs;
            }
            let same = bound.iter().find(|(name, it)| *name == mention.table && it.scope == scope);
            let mut table = if let Some((_, same)) = same {
                same.clone()
            } else if mention.table.eq_ignore_ascii_case(EVENTS) {
                let is_alone = mentions.len() == 1 && outline.selects == 1;
                is_lookup = is_alone && has_index(mention, &scope, &sources.indexes().await?);
                let is_cached = is_lookup && !hints.needs_all_time && hints.new_fields.is_none();
                let table = EventTable::open(sources, run, None, (scope, &fields_of), is_cached);
                let mut table = table.await?;
                table.checks_for_new_fields = is_cached && outline.has_wildcard;
                table
            } else {
                let name = substream_for(mention, sources).await?;
                EventTable::open(sources, run, Some(name), (scope, &fields_of), false).await?
            };
            hints.new_fields.iter().for_each(|found| table.add_fields(found));
            table.offer(outline.names.keys().map(String::as_str), outline.has_wildcard);
            bound.extend((mentions.len() > 1).then(|| (&*mention.table, table.clone())));
            self.tables.push((mention.alias.clone(), Arc::new(table)));
        }
        Ok(is_lookup)
    }

    /// A condition that cannot be planned is ignored here, and reported when the query is planned.
    fn scope_of(&self, mention: &Mention) -> Scope {
        let plan = |condition: &ast::Expr| match condition {
            // The commonest condition, `type = '…'`, does not need the planner.
            ast::Expr::BinaryOp { left, op: ast::BinaryOperator::Eq, right }
                if let (Some((_, "type")), ast::Expr::Value(value)) =
                    (column_in(left), &**right)
                    && let ast::Value::SingleQuotedString(kind) = &value.value =>
            {
                Ok(ident("type").eq(lit(kind)))
            }
            _ => self.condition(condition, &TAGS),
        };
        let conditions = mention.conditions.iter().flat_map(plan);
        Scope::default().narrowed(&Vec::from_iter(conditions))
    }

    /// Plans a condition on its own, and works out its constants.
    pub fn condition(&self, condition: &ast::Expr, schema: &DFSchemaRef) -> Result<Expr> {
        let context = SimplifyContext::builder()
            .with_schema(schema.clone())
            .with_config_options(self.context.options())
            .with_query_execution_start_time(self.context.query_execution_start_time());
        let simplifier = ExprSimplifier::new(context.build());
        let planned =
            self.planner().sql_to_expr(condition.clone(), schema, &mut PlannerContext::new())?;
        let adapt = |expr| {
            times::adapt(expr, schema)?.transform_data(|it| Ok(overflow::checked(it, schema)))
        };
        simplifier.simplify(simplifier.coerce(planned, schema)?.transform_up(adapt)?.data)
    }

    /// The table of a query that has only one, with its alias.
    pub fn only_table(&self) -> Option<(&str, &EventTable)> {
        let [(alias, table)] = &self.tables[..] else { return None };
        Some((alias, table.downcast_ref()?))
    }

    fn table(&self, name: &str) -> Option<&Arc<dyn TableProvider>> {
        let mut numbered = self.tables.iter().enumerate();
        numbered.find(|(number, _)| name_of(*number) == name).map(|(_, (_, table))| table)
    }

    pub fn hidden_columns(&self, mention: &Ident) -> Vec<String> {
        let table = self.table(&mention.value).and_then(|it| it.downcast_ref::<EventTable>());
        let columns = table.into_iter().flat_map(|table| table.columns.iter());
        columns.filter(|column| column.is_hidden).map(|column| column.name.clone()).collect()
    }

    /// The columns that are offered, each with the alias of its table.
    pub fn fields(&self) -> impl Iterator<Item = (&str, FieldRef)> {
        self.tables.iter().flat_map(|(alias, table)| {
            Vec::from_iter(table.schema().fields().iter().map(|field| (&**alias, field.clone())))
        })
    }

    pub fn event_tables(&self) -> impl Iterator<Item = &EventTable> {
        self.tables.iter().filter_map(|(_, table)| table.downcast_ref())
    }
}

fn has_index(mention: &Mention, scope: &Scope, indexes: &[(String, Index)]) -> bool {
    let Some([kind]) = scope.types.as_deref() else { return false };
    let is_equated =
        |path: &FieldPath| mention.equated.iter().any(|name| path_named(name) == *path);
    indexes.iter().any(|(_, it)| it.kind == *kind && it.fields.first().is_some_and(is_equated))
}

async fn substream_for<'m>(mention: &'m Mention, sources: &Sources) -> Result<&'m str, Error> {
    let substreams = sources.substreams().await?;
    let names = [Some(&*mention.table), mention.table.strip_prefix(SUBSTREAM_PREFIX)];
    let name = names.into_iter().flatten().find(|name| substreams.iter().any(|it| it == name));
    name.ok_or_else(|| {
        let all = substreams.iter().chain(sources.files.keys()).map(String::as_str).chain([EVENTS]);
        let advice =
            mistakes::nearest(&mention.table, all).unwrap_or("SHOW TABLES lists them".into());
        Error::Mistake(format!("there is no table {}; {advice}", mention.table), mention.place)
    })
}

impl ContextProvider for Catalog<'_> {
    fn get_table_source(&self, name: TableReference) -> Result<Arc<dyn TableSource>> {
        let table = self.table(name.table()).cloned().map(provider_as_source);
        table.ok_or_else(|| plan_datafusion_err!("there is no table {name}"))
    }

    fn get_expr_planners(&self) -> &[Arc<dyn ExprPlanner>] {
        self.session.expr_planners()
    }

    fn get_function_meta(&self, name: &str) -> Option<Arc<ScalarUDF>> {
        self.session.scalar_functions().get(name).cloned()
    }

    fn get_higher_order_meta(&self, _: &str) -> Option<Arc<HigherOrderUDF>> {
        None
    }

    fn get_aggregate_meta(&self, name: &str) -> Option<Arc<AggregateUDF>> {
        self.session.aggregate_functions().get(name).cloned()
    }

    fn get_window_meta(&self, name: &str) -> Option<Arc<WindowUDF>> {
        self.session.window_functions().get(name).cloned()
    }

    fn get_variable_type(&self, _: &[String]) -> Option<DataType> {
        None
    }

    fn options(&self) -> &ConfigOptions {
        self.session.config_options()
    }

    fn udf_names(&self) -> Vec<String> {
        self.session.scalar_functions().keys().cloned().collect()
    }

    fn higher_order_function_names(&self) -> Vec<String> {
        Vec::new()
    }

    fn udaf_names(&self) -> Vec<String> {
        self.session.aggregate_functions().keys().cloned().collect()
    }

    fn udwf_names(&self) -> Vec<String> {
        self.session.window_functions().keys().cloned().collect()
    }
}
