//! Sorts a mixed column by its numbers, and compares it as a number with one.

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::error::Result;
use datafusion::logical_expr::expr::InSubquery;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    BinaryExpr, Distinct, DistinctOn, Expr, ExprSchemable, LogicalPlan, Operator, ScalarUDFImpl,
    Sort, cast,
};

use crate::functions::View;
use crate::plan::rewriting;
use crate::table::mixed;

pub fn adapt_plan(plan: LogicalPlan) -> Result<LogicalPlan> {
    let plan = plan.transform_up_with_subqueries(|mut node| {
        let schema = merge_schema(&node.inputs());
        match &mut node {
            LogicalPlan::Sort(Sort { expr: keys, .. })
            | LogicalPlan::Distinct(Distinct::On(DistinctOn { sort_expr: Some(keys), .. })) => {
                for key in keys.iter_mut().filter(|it| mixed_in(&it.expr, &schema).is_some()) {
                    let view = if key.asc { View::Ascending } else { View::Descending };
                    key.expr = view.call(key.expr.clone());
                }
            }
            LogicalPlan::Join(join) => {
                join.on.iter_mut().for_each(|(left, right)| compare(left, right, false, &schema));
            }
            _ => {}
        }
        Ok(Transformed::yes(node))
    });
    rewriting::expressions(plan.data()?, |expr, schema, _| {
        Ok(Transformed::yes(adapt(expr, schema)))
    })
}

fn adapt(mut expr: Expr, schema: &DFSchema) -> Expr {
    use Operator::*;
    match &mut expr {
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: op @ (Eq | NotEq | Lt | LtEq | Gt | GtEq),
            right,
        }) => {
            compare(left, right, !matches!(op, Eq | NotEq), schema);
        }
        Expr::Between(between) if is_numeric(&between.low, schema) => {
            as_number(&mut between.expr, schema)
        }
        Expr::InSubquery(InSubquery { expr, subquery, .. }) => {
            let selected = subquery.subquery.schema().fields().first();
            if selected.is_some_and(|field| field.data_type().is_numeric()) {
                as_number(expr, schema);
            }
        }
        _ => {}
    }
    expr
}

/// The mixed value that an expression is, or is the text of.
fn mixed_in<'e>(expr: &'e Expr, schema: &DFSchema) -> Option<(&'e Expr, FieldRef)> {
    let value = match expr {
        Expr::ScalarFunction(call) if call.name() == View::Text.name() => call.args.first()?,
        _ => expr,
    };
    Some((value, value.to_field(schema).ok()?.1)).filter(|(_, field)| mixed::is_marked(field))
}

fn is_numeric(expr: &Expr, schema: &DFSchema) -> bool {
    expr.get_type(schema).is_ok_and(|it| it.is_numeric())
}

fn as_number(expr: &mut Expr, schema: &DFSchema) {
    if let Some((value, _)) = mixed_in(expr, schema) {
        *expr = View::Number.call(value.clone());
    }
}

fn compare(left: &mut Expr, right: &mut Expr, is_order: bool, schema: &DFSchema) {
    let has_numbers = |side: &Expr| mixed_in(side, schema).map(|(_, it)| mixed::has_numbers(&it));
    let (mixed, other) = match (has_numbers(left), has_numbers(right)) {
        (Some(true), Some(true)) if is_order => {
            return [left, right].into_iter().for_each(|side| as_number(side, schema));
        }
        (Some(_), None) => (left, right),
        (None, Some(_)) => (right, left),
        _ => return,
    };
    if is_numeric(other, schema) {
        as_number(mixed, schema);
    } else if other.get_type(schema).is_ok_and(|it| it == DataType::Boolean) {
        *other = cast(other.clone(), DataType::Utf8View);
    }
}
