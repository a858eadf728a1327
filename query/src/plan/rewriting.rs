//! Helpers that rewrite parts of a plan and keep the names of its columns.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::expr::{WindowFunction, WindowFunctionDefinition};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Aggregate, Expr, ExprSchemable, LogicalPlan, Projection, Window};

/// Whether any node of a plan or of its subqueries passes a test.
pub(super) fn any_node(plan: &LogicalPlan, test: impl Fn(&LogicalPlan) -> bool) -> Result<bool> {
    let mut found = false;
    plan.apply_with_subqueries(|node| {
        found |= test(node);
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(found)
}

/// Rewrites each expression of a plan, from the inside out. `change` also gets the input's schema,
/// and whether the expression is in a filter or a join.
pub(super) fn expressions(
    plan: LogicalPlan,
    change: impl Fn(Expr, &DFSchema, bool) -> Result<Transformed<Expr>>,
) -> Result<LogicalPlan> {
    plan.transform_up_with_subqueries(|node| {
        let schema = match &node {
            LogicalPlan::TableScan(scan) => {
                DFSchema::try_from_qualified_schema(scan.table_name.clone(), &scan.source.schema())?
            }
            _ => merge_schema(&node.inputs()),
        };
        let is_condition = matches!(node, LogicalPlan::Filter(_) | LogicalPlan::Join(_));
        let names = NamePreserver::new(&node);
        node.map_expressions(|expr| {
            let name = names.save(&expr);
            let changed = expr.transform_up(|expr| change(expr, &schema, is_condition))?;
            Ok(changed.update_data(|it| name.restore(it)))
        })
    })
    .data()
}

/// A new argument for an aggregate, and a function that converts the new result back.
pub(super) type Replacement = (Expr, Box<dyn Fn(Expr) -> Expr>);

/// Replaces the argument of one-argument aggregates, in groupings and in windows. `replace` gets
/// the name of each, its argument, the input's schema, and the type of its result.
pub(super) fn aggregates(
    plan: LogicalPlan,
    replace: impl Fn(&str, &Expr, &DFSchema, DataType) -> Option<Replacement>,
) -> Result<LogicalPlan> {
    plan.transform_up_with_subqueries(|node| {
        let (mut calls, input) = match &node {
            LogicalPlan::Aggregate(it) => (it.aggr_expr.clone(), it.input.clone()),
            LogicalPlan::Window(it) => (it.window_expr.clone(), it.input.clone()),
            _ => return Ok(Transformed::no(node)),
        };
        let replace_argument = |call: &mut Expr| {
            let (named, result) = (call.qualified_name(), call.get_type(input.schema()).ok()?);
            let (name, argument) = argument_of(call)?;
            let (other, convert) = replace(&name, argument, input.schema(), result)?;
            *argument = other;
            *call = std::mem::take(call).unalias().alias_qualified(named.0, named.1);
            Some(convert)
        };
        let conversions = Vec::from_iter(calls.iter_mut().map(replace_argument));
        if conversions.iter().all(Option::is_none) {
            return Ok(Transformed::no(node));
        }
        let replaced = match &node {
            LogicalPlan::Aggregate(it) => {
                LogicalPlan::Aggregate(Aggregate::try_new(input, it.group_expr.clone(), calls)?)
            }
            _ => LogicalPlan::Window(Window::try_new(calls, input)?),
        };
        let first_call = node.schema().fields().len() - conversions.len();
        let mut columns = Vec::from_iter(node.schema().columns().into_iter().map(Expr::Column));
        for (column, convert) in columns[first_call..].iter_mut().zip(conversions) {
            if let (Expr::Column(named), Some(convert)) = (column.clone(), convert) {
                *column = convert(column.clone()).alias_qualified(named.relation, named.name);
            }
        }
        let projection = Projection::try_new(columns, Arc::new(replaced))?;
        Ok(Transformed::yes(LogicalPlan::Projection(projection)))
    })
    .data()
}

fn argument_of(call: &mut Expr) -> Option<(String, &mut Expr)> {
    let (function, args) = match call {
        Expr::Alias(alias) => return argument_of(&mut alias.expr),
        Expr::AggregateFunction(call) => (&call.func, &mut call.params.args),
        Expr::WindowFunction(call) => match &mut **call {
            WindowFunction { fun: WindowFunctionDefinition::AggregateUDF(it), params } => {
                (&*it, &mut params.args)
            }
            _ => return None,
        },
        _ => return None,
    };
    let [argument] = &mut args[..] else { return None };
    Some((function.name().into(), argument))
}
