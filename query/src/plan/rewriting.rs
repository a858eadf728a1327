//! Ways to change the parts of a plan that leave its columns their names.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, DFSchema};
use datafusion::error::Result;
use datafusion::logical_expr::expr::{WindowFunction, WindowFunctionDefinition};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Aggregate, Expr, ExprSchemable, LogicalPlan, Projection, Window};

/// Changes each expression of a plan, and each part of one, from the inside out.
pub(super) fn expressions(
    plan: LogicalPlan,
    change: impl Fn(Expr, &Place<'_>) -> Result<Transformed<Expr>>,
) -> Result<LogicalPlan> {
    plan.transform_up_with_subqueries(|node| {
        let schema = match &node {
            LogicalPlan::TableScan(scan) => {
                DFSchema::try_from_qualified_schema(scan.table_name.clone(), &scan.source.schema())?
            }
            _ => merge_schema(&node.inputs()),
        };
        let is_condition = matches!(node, LogicalPlan::Filter(_) | LogicalPlan::Join(_));
        let (place, names) = (Place { schema: &schema, is_condition }, NamePreserver::new(&node));
        node.map_expressions(|expr| {
            let name = names.save(&expr);
            Ok(expr.transform_up(|expr| change(expr, &place))?.update_data(|it| name.restore(it)))
        })
    })
    .data()
}

/// Where an expression stands.
pub(super) struct Place<'a> {
    pub schema: &'a DFSchema,
    pub is_condition: bool,
}

/// Another argument for an aggregate, and what turns the result into that of the first one.
pub(super) type Detour = (Expr, Box<dyn Fn(Expr) -> Expr>);

/// Sends aggregates of one argument on a detour, in groupings and in windows. `detour`
/// gets the name of each, its argument, the columns, and the type of its result.
pub(super) fn aggregates(
    plan: LogicalPlan,
    detour: impl Fn(&str, &Expr, &DFSchema, DataType) -> Option<Detour>,
) -> Result<LogicalPlan> {
    plan.transform_up_with_subqueries(|node| {
        let (mut calls, input) = match &node {
            LogicalPlan::Aggregate(it) => (it.aggr_expr.clone(), it.input.clone()),
            LogicalPlan::Window(it) => (it.window_expr.clone(), it.input.clone()),
            _ => return Ok(Transformed::no(node)),
        };
        let divert = |call: &mut Expr| {
            let (named, result) = (call.qualified_name(), call.get_type(input.schema()).ok()?);
            let (name, argument) = argument_of(call)?;
            let (other, way_back) = detour(&name, argument, input.schema(), result)?;
            *argument = other;
            *call = std::mem::take(call).unalias().alias_qualified(named.0, named.1);
            Some(way_back)
        };
        let ways_back = Vec::from_iter(calls.iter_mut().map(divert));
        if ways_back.iter().all(Option::is_none) {
            return Ok(Transformed::no(node));
        }
        let diverted = match &node {
            LogicalPlan::Aggregate(it) => {
                LogicalPlan::Aggregate(Aggregate::try_new(input, it.group_expr.clone(), calls)?)
            }
            _ => LogicalPlan::Window(Window::try_new(calls, input)?),
        };
        let first_call = node.schema().fields().len() - ways_back.len();
        let restore = |(place, column): (usize, Column)| match place
            .checked_sub(first_call)
            .and_then(|call| ways_back[call].as_ref())
        {
            Some(way_back) => {
                way_back(column.clone().into()).alias_qualified(column.relation, column.name)
            }
            None => column.into(),
        };
        let columns = node.schema().columns().into_iter().enumerate().map(restore).collect();
        Ok(Transformed::yes(LogicalPlan::Projection(Projection::try_new(
            columns,
            Arc::new(diverted),
        )?)))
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
