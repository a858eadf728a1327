//! Speeds up a grouping that only counts and adds integers: the scan merges equal rows, and gives their number.
//!
//! A chunk has a code for each value, so the scan finds equal rows without looking at a text.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::error::Result;
use datafusion::functions_aggregate::sum::sum;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{
    Aggregate, Expr, ExprFunctionExt, ExprSchemable, Filter, LogicalPlan, Projection,
    SubqueryAlias, TableScan, TableScanBuilder, cast, ident, lit, when,
};

use super::overflow::WIDE;
use crate::table::{EventTable, REPEATS};

pub(super) fn rewrite(plan: LogicalPlan) -> Result<LogicalPlan> {
    plan.transform_up_with_subqueries(|node| match &node {
        LogicalPlan::Aggregate(grouping) if let Some(counted) = by_repeats(grouping, &node)? => {
            Ok(Transformed::yes(counted))
        }
        _ => Ok(Transformed::no(node)),
    })
    .data()
}

fn by_repeats(grouping: &Aggregate, node: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let calls: Option<Vec<_>> = grouping.aggr_expr.iter().map(call_in).collect();
    // Without groups, adding each row costs less than finding the equal ones.
    let has_groups = !grouping.group_expr.is_empty();
    let is_exact_sum = |call: &AggregateFunction| {
        let is_wide =
            |value: &Expr| value.get_type(grouping.input.schema()).is_ok_and(|it| it == WIDE);
        call.func.name() == "sum" && !call.params.distinct && call.params.args.iter().all(is_wide)
    };
    let is_fit = |call: &&AggregateFunction| {
        is_count(call) || ignores_repeats(call) || (has_groups && is_exact_sum(call))
    };
    let Some(calls) = calls.filter(|calls| calls.iter().all(is_fit) && !is_volatile(node)) else {
        return Ok(None);
    };
    let Some(input) = with_repeats(&grouping.input)? else { return Ok(None) };

    let adapt = |(place, call): (usize, &&AggregateFunction)| {
        let call = match is_count(call) {
            true => sum_of_repeats(call)?,
            false if is_exact_sum(call) => times_repeats(AggregateFunction::clone(call)),
            false => Expr::AggregateFunction(AggregateFunction::clone(call)),
        };
        Ok(call.alias(format!("{REPEATS}{place}")))
    };
    let adapted = calls.iter().enumerate().map(adapt).collect::<Result<_>>()?;
    let summed = Aggregate::try_new(input, grouping.group_expr.clone(), adapted)?;

    let keys = grouping.schema.fields().len() - calls.len();
    let restore = |(place, (new, old)): (usize, (Column, Column))| {
        let mut value = Expr::Column(new);
        // The sum of no rows is null, and their count is zero.
        if place >= keys && is_count(calls[place - keys]) {
            value = when(value.clone().is_not_null(), value).otherwise(lit(0i64))?;
        }
        Ok(value.alias_qualified(old.relation, old.name))
    };
    let columns = summed.schema.columns().into_iter().zip(grouping.schema.columns());
    let columns = columns.enumerate().map(restore).collect::<Result<_>>()?;
    let summed = Arc::new(LogicalPlan::Aggregate(summed));
    Ok(Some(LogicalPlan::Projection(Projection::try_new(columns, summed)?)))
}

fn call_in(expr: &Expr) -> Option<&AggregateFunction> {
    match expr {
        Expr::Alias(alias) => call_in(&alias.expr),
        Expr::AggregateFunction(call) => Some(call),
        _ => None,
    }
}

fn is_count(call: &AggregateFunction) -> bool {
    call.func.name() == "count" && !call.params.distinct
}

fn ignores_repeats(call: &AggregateFunction) -> bool {
    matches!((call.func.name(), call.params.distinct), ("min" | "max", _) | ("count", true))
}

fn sum_of_repeats(count: &AggregateFunction) -> Result<Expr> {
    let is_constant = |arg: &&Expr| arg.as_literal().is_some_and(|it| !it.is_null());
    let values = count.params.args.iter().filter(|arg| !is_constant(arg));
    let tests = values.map(|value| value.clone().is_not_null());
    match tests.chain(count.params.filter.as_deref().cloned()).reduce(Expr::and) {
        Some(test) => sum(ident(REPEATS)).filter(test).build(),
        None => Ok(sum(ident(REPEATS))),
    }
}

/// A row stands for under a billion events, so the product has the digits that the sum had.
fn times_repeats(mut sum: AggregateFunction) -> Expr {
    let repeats = cast(ident(REPEATS), DataType::Decimal128(9, 0));
    sum.params.args.iter_mut().for_each(|value| *value = value.clone() * repeats.clone());
    Expr::AggregateFunction(sum)
}

/// With a function such as `random()`, equal rows give different results.
fn is_volatile(node: &LogicalPlan) -> bool {
    node.expressions().iter().any(Expr::is_volatile)
}

/// Adds the column of repeat counts to a plan, if the plan handles each row on its own.
fn with_repeats(plan: &LogicalPlan) -> Result<Option<Arc<LogicalPlan>>> {
    use LogicalPlan as Plan;
    if is_volatile(plan) || plan.schema().has_column_with_unqualified_name(REPEATS) {
        return Ok(None);
    }
    let changed = match plan {
        Plan::TableScan(scan) => scan_with_repeats(scan)?.map(|it| Ok(Plan::TableScan(it))),
        Plan::Filter(filter) => with_repeats(&filter.input)?
            .map(|input| Filter::try_new(filter.predicate.clone(), input).map(Plan::Filter)),
        Plan::SubqueryAlias(it) => with_repeats(&it.input)?
            .map(|input| SubqueryAlias::try_new(input, it.alias.clone()).map(Plan::SubqueryAlias)),
        Plan::Projection(it) => with_repeats(&it.input)?.map(|input| {
            let repeats = input.schema().columns().pop().map(Expr::Column);
            let columns = it.expr.iter().cloned().chain(repeats).collect();
            Projection::try_new(columns, input).map(Plan::Projection)
        }),
        _ => None,
    };
    Ok(changed.transpose()?.map(Arc::new))
}

fn scan_with_repeats(scan: &TableScan) -> Result<Option<TableScan>> {
    let table = source_as_provider(&scan.source)?;
    let table = table.downcast_ref::<EventTable>();
    let Some(table) = table.filter(|_| scan.fetch.is_none() && scan.skip.is_none()) else {
        return Ok(None);
    };
    let Some(counting) = table.with_repeats() else { return Ok(None) };
    let last = table.columns.len();
    let mut places = scan.projection.clone().unwrap_or_else(|| (0..last).collect());
    places.push(last);
    let scan = TableScan { source: provider_as_source(Arc::new(counting)), ..scan.clone() };
    TableScanBuilder::from(scan).with_projection(Some(places)).build().map(Some)
}
