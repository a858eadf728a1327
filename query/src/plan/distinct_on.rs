//! Works around DataFusion's shortcomings with `DISTINCT ON`.

use std::ops::ControlFlow::{self, Break, Continue};

use datafusion::common::tree_node::Transformed;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{self, LogicalPlan};
use datafusion::optimizer::OptimizerRule;
use datafusion::optimizer::replace_distinct_aggregate::ReplaceDistinctWithAggregate;
use datafusion::sql::sqlparser::ast::{
    Distinct, Expr, Query, Select, SelectItem, Value, VisitMut, VisitorMut,
};

use super::names::place_of;
use crate::error::Error;

/// Replaces positions by columns. DataFusion would read the 1 in `DISTINCT ON (1)` as a constant.
pub(super) fn resolve_positions(query: &mut Query) -> Result<(), Error> {
    query.visit(&mut Positions).break_value().map_or(Ok(()), Err)
}

struct Positions;

impl VisitorMut for Positions {
    type Break = Error;

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Error> {
        let Some(Distinct::On(keys)) = &mut select.distinct else { return Continue(()) };
        for key in keys {
            if let Expr::Value(value) = key
                && let Value::Number(digits, _) = &value.value
            {
                let Some(column) = column_at(digits, &select.projection) else {
                    let cause =
                        format!("no column is listed at position {digits}; name the column");
                    return Break(Error::Mistake(cause, place_of(value.span)));
                };
                *key = column;
            }
        }
        Continue(())
    }
}

/// Positions from a `*` on are not known yet.
fn column_at(position: &str, items: &[SelectItem]) -> Option<Expr> {
    let mut listed = items.iter().map_while(|item| match item {
        SelectItem::UnnamedExpr(expr) => Some(expr.clone()),
        SelectItem::ExprWithAlias { alias, .. } => Some(Expr::Identifier(alias.clone())),
        _ => None,
    });
    listed.nth(position.parse::<usize>().ok()?.checked_sub(1)?)
}

/// Turns `DISTINCT ON` into a grouping. This cannot wait for the optimizer, whose context lacks a
/// function that the rule needs, nor for the analyzer, which refuses a mixed column's sort keys.
pub(super) fn replace(plan: LogicalPlan, session: &SessionState) -> Result<LogicalPlan, Error> {
    let replace = |node| match node {
        LogicalPlan::Distinct(logical_expr::Distinct::On(_)) => {
            ReplaceDistinctWithAggregate::new().rewrite(node, session)
        }
        other => Ok(Transformed::no(other)),
    };
    Ok(plan.transform_up_with_subqueries(replace)?.data)
}
