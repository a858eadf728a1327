//! Makes a join within a window of time cost as much as its range, and not as its square.
//!
//! Time is cut into slots as wide as the window. A row's window then lies in two slots at most, so
//! one side is doubled, once for each, and the slot becomes a key of the hash join. The join's own
//! filter still decides. A range of time on one side is also passed to the other.

mod window;

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{Column, JoinType, ScalarValue};
use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::functions::math::expr_fn::floor;
use datafusion::logical_expr::{
    Expr, Join, LogicalPlan, LogicalPlanBuilder, build_join_schema, cast, col, lit, try_cast, when,
};

use self::window::{Scale, Window};
use crate::table::{EventTable, Scope, UTC};

const NANOSECONDS: i128 = 1_000_000_000;

pub(super) fn rewrite(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut count = 0;
    plan.transform_up_with_subqueries(|node| match node {
        LogicalPlan::Join(join) if let Some(window) = Window::of(&join) => {
            count += 1;
            with_slots(join, &window, &format!("#slot{count}")).map(Transformed::yes)
        }
        other => Ok(Transformed::no(other)),
    })
    .data()
}

fn with_slots(mut join: Join, window: &Window, name: &str) -> Result<LogicalPlan> {
    use JoinType::*;
    // A side whose rows come out without a match can be neither doubled nor narrowed.
    let may_change_left =
        matches!(join.join_type, Inner | Right | RightSemi | RightAnti | RightMark);
    let may_change_right = matches!(join.join_type, Inner | Left | LeftSemi | LeftAnti | LeftMark);
    if join.null_aware || !(may_change_left || may_change_right) {
        return Ok(LogicalPlan::Join(join));
    }
    let doubles_left =
        !may_change_right || (may_change_left && filters(&join.left) >= filters(&join.right));
    let (mirrored, left, right) = (window.mirrored(), join.left.clone(), join.right.clone());
    if may_change_left {
        join.left = narrowed(&left, &right, window)?;
    }
    if may_change_right {
        join.right = narrowed(&right, &left, &mirrored)?;
    }
    let (side, seen) =
        if doubles_left { (&mut join.left, &mirrored) } else { (&mut join.right, window) };
    let steps = LogicalPlanBuilder::values(vec![vec![lit(0i64)], vec![lit(1i64)]])?;
    let steps = steps.project([col("column1").alias(name)])?;
    *side = Arc::new(steps.cross_join(Arc::unwrap_or_clone(side.clone()))?.build()?);
    let (single, doubled) = slots(seen, Expr::Column(Column::from_name(name)))?;
    join.on.push(if doubles_left { (doubled, single) } else { (single, doubled) });

    let columns = join.schema.columns();
    join.schema =
        build_join_schema(join.left.schema(), join.right.schema(), &join.join_type)?.into();
    LogicalPlanBuilder::from(LogicalPlan::Join(join))
        .project(columns.into_iter().map(Expr::Column))?
        .build()
}

/// The slot of the one side's value, and that of the start of the other's window plus a step.
fn slots(Window { one, other, low, high, scale }: &Window, step: Expr) -> Result<(Expr, Expr)> {
    if *scale == Scale::Floats {
        // Twice as wide, so that rounding cannot carry a value into a third slot.
        let width = (high - low) as f64 / NANOSECONDS as f64;
        let slot = |value: Expr| {
            let slot = try_cast(floor(value / lit(2.0 * width)), DataType::Int64);
            when(slot.clone().is_not_null(), slot).otherwise(lit(0i64))
        };
        let start = other.clone() + lit(*low as f64 / NANOSECONDS as f64 - width / 2.0);
        return Ok((slot(one.clone())?, slot(start)? + step));
    }
    let [low, high] = [low, high].map(|bound| scale.in_own_units(*bound));
    let slot = |value: Expr| value / lit((high - low).max(1));
    let whole = |value: &Expr| match scale {
        Scale::Times => {
            let in_nanoseconds = DataType::Timestamp(TimeUnit::Nanosecond, Some(UTC.into()));
            cast(cast(value.clone(), in_nanoseconds), DataType::Int64)
        }
        _ => value.clone(),
    };
    Ok((slot(whole(one)), slot(whole(other) + lit(low)) + step))
}

/// The more it has, the fewer rows it is taken to give.
fn filters(plan: &LogicalPlan) -> usize {
    let own = match plan {
        LogicalPlan::Filter(_) | LogicalPlan::Aggregate(_) | LogicalPlan::Limit(_) => 1,
        _ => 0,
    };
    own + plan.inputs().into_iter().map(filters).sum::<usize>()
}

/// The side that has `window.one`, limited to the times that can match the other side.
fn narrowed(
    side: &Arc<LogicalPlan>,
    other: &LogicalPlan,
    window: &Window,
) -> Result<Arc<LogicalPlan>> {
    let epochs = window.other.try_as_col().and_then(|column| epochs_of(other, column));
    let (Some(epochs), false) = (epochs, window.scale == Scale::Floats) else {
        return Ok(side.clone());
    };
    let bound = |second: u64, offset: i128| {
        let value = window.scale.in_own_units(i128::from(second) * NANOSECONDS + offset);
        match window.scale {
            Scale::Times => lit(ScalarValue::TimestampNanosecond(Some(value), Some(UTC.into()))),
            _ => lit(value),
        }
    };
    let (one, whole) = (&window.one, Scope::default().epochs);
    let mut narrowed = LogicalPlanBuilder::from(side.clone());
    if one.try_as_col().is_some_and(|column| epochs_of(side, column).is_some()) {
        if epochs.start > whole.start {
            narrowed = narrowed.filter(one.clone().gt_eq(bound(epochs.start, window.low)))?;
        }
        if epochs.end < whole.end {
            narrowed = narrowed.filter(one.clone().lt_eq(bound(epochs.end, window.high)))?;
        }
    }
    Ok(Arc::new(narrowed.build()?))
}

/// The epochs that a column is limited to, if it is a scan's `_time` or `epoch` as it came.
fn epochs_of(plan: &LogicalPlan, column: &Column) -> Option<Range<u64>> {
    let place = plan.schema().maybe_index_of_column(column)?;
    let below =
        |input: &LogicalPlan| epochs_of(input, &input.schema().qualified_field(place).into());
    match plan {
        LogicalPlan::TableScan(scan) if ["_time", "epoch"].contains(&column.name()) => {
            let table = source_as_provider(&scan.source).ok()?;
            Some(table.downcast_ref::<EventTable>()?.scope.clone().narrowed(&scan.filters).epochs)
        }
        LogicalPlan::Filter(filter) => below(&filter.input),
        LogicalPlan::SubqueryAlias(alias) => below(&alias.input),
        LogicalPlan::Projection(projection) => {
            epochs_of(&projection.input, projection.expr[place].clone().unalias().try_as_col()?)
        }
        _ => None,
    }
}
