//! Makes the cost of a join on a time window linear in its range, and not quadratic.
//!
//! Time is cut into slots as wide as the window. A row's window then lies in two slots at most, so
//! one side is doubled, once for each, and the slot becomes a key of the hash join. The join's own
//! filter still decides. A range of time on one side is also passed to the other.
//!
//! The window may be written as `b.t BETWEEN a.t - 5 AND a.t`, `a.t - b.t <= 5 AND b.t <= a.t`, or
//! `abs(a.t - b.t) < 5`.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{Column, JoinType, ScalarValue};
use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::functions::math::expr_fn::floor;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, Join, LogicalPlan, LogicalPlanBuilder, Operator,
    build_join_schema, cast, col, lit, try_cast, when,
};

use crate::table::{EventTable, Scope, UTC};

const NANOSECONDS: i128 = 1_000_000_000;

/// With times from 1970 on, no sum of a time and a bound overflows.
const BOUND_MAX: i64 = 1 << 60;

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
    let joined = LogicalPlanBuilder::from(LogicalPlan::Join(join));
    joined.project(columns.into_iter().map(Expr::Column))?.build()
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

/// Counts a plan's filters. A side with more of them is assumed to give fewer rows.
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

/// The epochs that a column is limited to, if it is a scan's unchanged `_time` or `epoch`.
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

#[derive(Debug, Clone, Copy, PartialEq)]
enum Scale {
    Times,
    Integers,
    Floats,
}

impl Scale {
    /// Drops any fraction, which cannot matter to a difference of integers.
    fn in_own_units(self, billionths: i128) -> i64 {
        let value = if self == Self::Times { billionths } else { billionths / NANOSECONDS };
        value.clamp(i64::MIN.into(), i64::MAX.into()) as i64
    }
}

/// `one - other` is between `low` and `high`, in nanoseconds or in billionths of a number.
struct Window {
    one: Expr,
    other: Expr,
    low: i128,
    high: i128,
    scale: Scale,
}

/// A sum of values, each with its sign, and a constant.
#[derive(Default)]
struct Sum<'a> {
    terms: Vec<(&'a Expr, bool)>,
    constant: i128,
}

impl Window {
    /// Reads the window from a join's filter. `one` is the left side's value.
    fn of(join: &Join) -> Option<Self> {
        let sums = split_conjunction(join.filter.as_ref()?).into_iter().flat_map(at_most_zero);
        let is_of = |side: &LogicalPlan, value: &Expr| {
            let columns = value.column_refs();
            !columns.is_empty()
                && !value.is_volatile()
                && columns.iter().all(|it| side.schema().has_column(it))
        };
        // Gives the left value, the right value, whether the bound is an upper one, and the bound.
        let bound = |sum: Sum<'_>| {
            let ([(plus, true), (minus, false)] | [(minus, false), (plus, true)]) = sum.terms[..]
            else {
                return None;
            };
            let is_across = |left, right| is_of(&join.left, left) && is_of(&join.right, right);
            if is_across(plus, minus) {
                return Some((plus.clone(), minus.clone(), true, -sum.constant));
            }
            is_across(minus, plus).then(|| (minus.clone(), plus.clone(), false, sum.constant))
        };
        let bounds = Vec::from_iter(sums.filter_map(bound));
        bounds.iter().find_map(|(one, other, ..)| {
            let all = |is_upper| {
                bounds.iter().filter(move |it| (&it.0, &it.1, it.2) == (one, other, is_upper))
            };
            let (low, high) = (all(false).map(|it| it.3).max()?, all(true).map(|it| it.3).min()?);
            let types =
                (one.get_type(join.left.schema()).ok()?, other.get_type(join.right.schema()).ok()?);
            let (scale, slack) = match &types {
                (DataType::Int64, DataType::Int64) => (Scale::Integers, 0),
                (DataType::Float64, DataType::Float64) if low < high => (Scale::Floats, 0),
                (left, right) => (Scale::Times, rounding(left)?.max(rounding(right)?)),
            };
            let is_sane = low <= high && scale.in_own_units(low.abs().max(high.abs())) < BOUND_MAX;
            let (one, other) = (one.clone(), other.clone());
            is_sane.then_some(Self { one, other, low: low - slack, high: high + slack, scale })
        })
    }

    fn mirrored(&self) -> Self {
        let (one, other) = (self.other.clone(), self.one.clone());
        Self { one, other, low: -self.high, high: -self.low, scale: self.scale }
    }
}

/// How much a sum with such a time may be rounded. `None` for a zone whose days vary in length.
fn rounding(time: &DataType) -> Option<i128> {
    let DataType::Timestamp(unit, zone) = time else { return None };
    let is_even = zone.as_deref().is_none_or(|zone| zone == UTC || zone == "UTC");
    is_even.then_some(if *unit == TimeUnit::Nanosecond { 0 } else { 2 * NANOSECONDS })
}

/// Sums that are at most zero wherever a condition holds.
fn at_most_zero(condition: &Expr) -> Vec<Sum<'_>> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = condition else { return Vec::new() };
    let (less, more) = match op {
        Operator::Lt | Operator::LtEq => (&**left, &**right),
        Operator::Gt | Operator::GtEq => (&**right, &**left),
        _ => return Vec::new(),
    };
    let difference = |value, sign| {
        let mut sum = Sum::default();
        sum.add(value, sign).and_then(|()| sum.add(more, false)).map(|()| sum)
    };
    match less {
        Expr::ScalarFunction(call) if let ("abs", [value]) = (call.name(), &call.args[..]) => {
            [true, false].into_iter().filter_map(|sign| difference(value, sign)).collect()
        }
        _ => difference(less, true).into_iter().collect(),
    }
}

impl<'a> Sum<'a> {
    fn add(&mut self, value: &'a Expr, is_positive: bool) -> Option<()> {
        match value {
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if is_sum(value) => {
                self.add(left, is_positive)?;
                self.add(right, is_positive == (*op == Operator::Plus))?;
            }
            // A difference of times becomes an interval to be compared with one.
            Expr::Cast(cast) if matches!(cast.field.data_type(), DataType::Interval(_)) => {
                self.add(&cast.expr, is_positive)?;
            }
            // A time with no zone gets one to be compared with a time in UTC.
            Expr::Cast(cast)
                if rounding(cast.field.data_type()) == Some(0) && is_sum(&cast.expr) =>
            {
                self.add(&cast.expr, is_positive)?;
            }
            Expr::Literal(constant, _) => {
                self.constant += if is_positive { 1 } else { -1 } * billionths(constant)?;
            }
            _ => self.terms.push((value, is_positive)),
        }
        Some(())
    }
}

fn is_sum(expr: &Expr) -> bool {
    matches!(expr, Expr::BinaryExpr(BinaryExpr { op: Operator::Plus | Operator::Minus, .. }))
}

/// Returns `None` for months, which differ in length.
fn billionths(constant: &ScalarValue) -> Option<i128> {
    match *constant {
        ScalarValue::Int64(number) => Some(i128::from(number?) * NANOSECONDS),
        ScalarValue::Float64(number) => {
            let is_exact_enough = |it: &f64| *it == 0.0 || (1e-6..1e12).contains(&it.abs());
            number.filter(is_exact_enough).map(|number| (number * 1e9).round() as i128)
        }
        ScalarValue::DurationNanosecond(length) => length.map(i128::from),
        ScalarValue::IntervalMonthDayNano(Some(length)) if length.months == 0 => {
            Some(i128::from(length.days) * 86_400 * NANOSECONDS + i128::from(length.nanoseconds))
        }
        _ => None,
    }
}
