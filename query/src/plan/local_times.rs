//! Keeps the local times that `AT TIME ZONE` gives from being taken for times in UTC.

use std::collections::HashSet;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan};
use jiff::fmt::temporal::Pieces;

use super::{rewriting, times::text_of};

/// Whether a time without a zone may be a local one, and not in UTC.
pub(super) fn are_in(plan: &LogicalPlan) -> Result<bool> {
    let has_conversion = |expr: &Expr| expr.exists(|part| Ok(converts(part))).unwrap_or(false);
    rewriting::any_node(plan, |node| node.expressions().iter().any(has_conversion))
}

/// Fails if a local time is compared or combined with a time that has a zone, since the engine
/// would then read it as UTC.
pub(super) fn refuse_mixing(plan: &LogicalPlan) -> Result<()> {
    let mut local_columns = HashSet::new();
    plan.clone().transform_up_with_subqueries(|node| {
        let schema = merge_schema(&node.inputs());
        node.apply_expressions(|expr| {
            expr.apply(|part| check(part, &schema, &local_columns))?;
            if is_local(expr, &schema, &local_columns) {
                local_columns.insert(expr.qualified_name().1);
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
        Ok(Transformed::no(node))
    })?;
    Ok(())
}

fn is_local(expr: &Expr, schema: &DFSchema, local_columns: &HashSet<String>) -> bool {
    let is_source = |part: &Expr| {
        Ok(converts(part) && !names_utc(part)
            || part.try_as_col().is_some_and(|it| local_columns.contains(&it.name)))
    };
    matches!(expr.get_type(schema), Ok(DataType::Timestamp(_, None)))
        && expr.exists(is_source).unwrap_or(false)
}

fn check(
    expr: &Expr,
    schema: &DFSchema,
    local_columns: &HashSet<String>,
) -> Result<TreeNodeRecursion> {
    let (mut has_local, mut has_zoned) = (false, false);
    expr.apply_children(|operand| {
        has_local |= is_local(operand, schema, local_columns);
        has_zoned |= is_constant_with_offset(operand);
        Ok(TreeNodeRecursion::Continue)
    })?;
    has_zoned |= matches!(expr, Expr::Cast(cast)
            if matches!(cast.field.data_type(), DataType::Timestamp(_, Some(_))));
    if has_local && has_zoned {
        return plan_err!(
            "AT TIME ZONE gives a local time, which cannot be compared or combined with a time \
             that has a zone; leave out AT TIME ZONE, or write the other as a local time too"
        );
    }
    Ok(TreeNodeRecursion::Continue)
}

fn converts(expr: &Expr) -> bool {
    matches!(expr, Expr::ScalarFunction(call) if matches!(call.name(), "timezone" | "to_local_time"))
}

/// A local time in UTC is rightly read as UTC.
fn names_utc(call: &Expr) -> bool {
    let is_utc = |zone: &str| {
        ["UTC", "Etc/UTC", "GMT", "Z", "+00:00"].iter().any(|name| zone.eq_ignore_ascii_case(name))
    };
    matches!(call, Expr::ScalarFunction(call) if call.args.iter().filter_map(text_of).any(is_utc))
}

/// As `'2026-07-01T13:30:00+02:00'` is, once it has been cast to a timestamp.
fn is_constant_with_offset(expr: &Expr) -> bool {
    match expr {
        Expr::Cast(cast) => is_constant_with_offset(&cast.expr),
        _ => text_of(expr)
            .is_some_and(|text| Pieces::parse(text).is_ok_and(|time| time.offset().is_some())),
    }
}
