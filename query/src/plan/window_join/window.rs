//! Reads a window out of a join's filter, however it is written: `b.t BETWEEN a.t - 5 AND a.t`,
//! `a.t - b.t <= 5 AND b.t <= a.t`, or `abs(a.t - b.t) < 5`.

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Join, LogicalPlan, Operator};

use super::NANOSECONDS;
use crate::table::UTC;

/// With times from 1970 on, no sum of a time and a bound overflows.
const BOUND_MAX: i64 = 1 << 60;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Scale {
    Times,
    Integers,
    Floats,
}

impl Scale {
    /// Cuts off a fraction, which a whole difference that is within the bound cannot have.
    pub fn in_own_units(self, billionths: i128) -> i64 {
        let value = if self == Self::Times { billionths } else { billionths / NANOSECONDS };
        value.clamp(i64::MIN.into(), i64::MAX.into()) as i64
    }
}

/// `one` less `other` is from `low` to `high`, in nanoseconds or in billionths of a number.
pub(super) struct Window {
    pub one: Expr,
    pub other: Expr,
    pub low: i128,
    pub high: i128,
    pub scale: Scale,
}

/// A sum of values, each with its sign, and a constant.
#[derive(Default, Clone)]
struct Sum<'a> {
    terms: Vec<(&'a Expr, bool)>,
    constant: i128,
}

impl Window {
    /// `one` is of the left side.
    pub fn of(join: &Join) -> Option<Self> {
        let sums = Vec::from_iter(
            split_conjunction(join.filter.as_ref()?).into_iter().flat_map(at_most_zero),
        );
        let is_of = |side: &LogicalPlan, value: &Expr| {
            let columns = value.column_refs();
            !columns.is_empty()
                && !value.is_volatile()
                && columns.iter().all(|it| side.schema().has_column(it))
        };
        // As the left value, the right one, whether it is an upper bound, and the bound.
        let bound = |sum: &Sum<'_>| {
            let ([(plus, true), (minus, false)] | [(minus, false), (plus, true)]) = sum.terms[..]
            else {
                return None;
            };
            let is_across = |left, right| is_of(&join.left, left) && is_of(&join.right, right);
            let upper =
                is_across(plus, minus).then(|| (plus.clone(), minus.clone(), true, -sum.constant));
            upper.or_else(|| {
                is_across(minus, plus).then(|| (minus.clone(), plus.clone(), false, sum.constant))
            })
        };
        let bounds = Vec::from_iter(sums.iter().filter_map(bound));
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

    pub fn mirrored(&self) -> Self {
        let (one, other) = (self.other.clone(), self.one.clone());
        Self { one, other, low: -self.high, high: -self.low, scale: self.scale }
    }
}

/// By how much a sum with such a time may be rounded. Nothing in a zone whose days differ.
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
            Expr::BinaryExpr(BinaryExpr {
                left,
                op: op @ (Operator::Plus | Operator::Minus),
                right,
            }) => {
                self.add(left, is_positive)?;
                self.add(right, is_positive == (*op == Operator::Plus))?;
            }
            // A difference of times becomes an interval to be compared with one.
            Expr::Cast(cast) if matches!(cast.field.data_type(), DataType::Interval(_)) => {
                self.add(&cast.expr, is_positive)?;
            }
            // A time with no zone gets one to be compared with a time in UTC.
            Expr::Cast(cast)
                if rounding(cast.field.data_type()) == Some(0)
                    && matches!(
                        *cast.expr,
                        Expr::BinaryExpr(BinaryExpr { op: Operator::Plus | Operator::Minus, .. })
                    ) =>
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

/// Nothing for months, which differ in length.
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
