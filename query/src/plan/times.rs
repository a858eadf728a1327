//! Compares and sorts texts that hold times in time order, since JSON has no type for times.

use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::expr::{InList, Sort};
use datafusion::logical_expr::utils::{conjunction, disjunction};
use datafusion::logical_expr::{
    Between, BinaryExpr, Case, Expr, ExprSchemable, LogicalPlan, Operator, binary_expr, lit, not,
};
use jiff::ToSpan;

use super::rewriting::{self, Replacement};
use crate::functions::time_text::{
    DATE_BYTES, TimeText, is_nonstandard_time, starts_like_a_time, time_in,
};

/// For a longer list of times, the extra range conditions would cost more than they save.
const NEAR_MAX: usize = 64;

pub(super) fn adapt_plan(plan: LogicalPlan) -> Result<LogicalPlan> {
    let plan = rewriting::expressions(plan, |expr, schema, _| adapt(expr, schema))?;
    let plan = plan.transform_up_with_subqueries(|mut node| {
        let LogicalPlan::Sort(sort) = &mut node else { return Ok(Transformed::no(node)) };
        sort_by_keys(&mut sort.expr, sort.input.schema());
        Ok(Transformed::yes(node))
    });
    rewriting::aggregates(plan.data()?, |name, value, schema, _| {
        let key = || TimeText::ReversibleKey.call(value.clone());
        (matches!(name, "min" | "max") && is_text(value, schema))
            .then(|| -> Replacement { (key(), Box::new(|key| TimeText::Reversed.call(key))) })
    })
}

pub(super) fn adapt(mut expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    use Operator::{Eq, Gt, GtEq, IsDistinctFrom, IsNotDistinctFrom, Lt, LtEq, NotEq};
    let negated_if = |is_negated: bool, test: Expr| if is_negated { not(test) } else { test };
    let compare = |left: &Expr, op, right: &Expr| compared(left, op, right, schema);
    // In a list, a constant that is not a time at all simply equals no time.
    let key_among = |item: &Expr, values: &Expr| match has_time_of_day(item) {
        true => key_of(item, values),
        false => TimeText::Key.call(item.clone()),
    };
    let adapted = match &mut expr {
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: op @ (Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom),
            right,
        }) => compare(left, *op, right),
        Expr::Between(Between { expr, negated, low, high }) => {
            let (from, until) = (compare(expr, GtEq, low), compare(expr, LtEq, high));
            (from.is_some() || until.is_some()).then(|| {
                let from = from.unwrap_or_else(|| expr.clone().gt_eq(*low.clone()));
                let until = until.unwrap_or_else(|| expr.clone().lt_eq(*high.clone()));
                negated_if(*negated, from.and(until))
            })
        }
        Expr::InList(InList { expr, list, negated })
            if is_text(expr, schema) && list.iter().any(has_time_of_day) =>
        {
            let keys = list.iter().map(|item| key_among(item, expr)).collect();
            let found = TimeText::Key.call(*expr.clone()).in_list(keys, false);
            let near = list.iter().map(|item| near(expr, Eq, text_of(item)?, schema));
            let near = near.collect::<Option<Vec<_>>>().filter(|all| all.len() <= NEAR_MAX);
            let found = near.and_then(disjunction).into_iter().fold(found, Expr::and);
            Some(negated_if(*negated, found))
        }
        Expr::Case(Case { expr: Some(value), when_then_expr: branches, .. })
            if is_text(value, schema) && branches.iter().any(|it| has_time_of_day(&it.0)) =>
        {
            branches.iter_mut().for_each(|(item, _)| **item = key_among(item, value));
            **value = TimeText::Key.call(std::mem::take(value));
            return Ok(Transformed::yes(expr));
        }
        Expr::ScalarFunction(call)
            if matches!(call.name(), "greatest" | "least")
                && call.args.iter().all(|it| is_text(it, schema)) =>
        {
            let keys = call.args.iter().map(|it| TimeText::ReversibleKey.call(it.clone()));
            Some(TimeText::Reversed.call(call.func.call(keys.collect())))
        }
        Expr::WindowFunction(call) => {
            sort_by_keys(&mut call.params.order_by, schema);
            return Ok(Transformed::yes(expr));
        }
        // Distinct values must be sorted by themselves.
        Expr::AggregateFunction(call) if !call.params.distinct => {
            sort_by_keys(&mut call.params.order_by, schema);
            return Ok(Transformed::yes(expr));
        }
        _ => None,
    };
    Ok(adapted.map_or(Transformed::no(expr), Transformed::yes))
}

fn compared(left: &Expr, op: Operator, right: &Expr, schema: &DFSchema) -> Option<Expr> {
    if text_of(left).is_some() && text_of(right).is_none() {
        return compared(right, op.swap()?, left, schema);
    }
    // Equality of two columns is left alone, for joins. A bare date may be a partition's name.
    let is_timed = match op {
        Operator::Eq | Operator::NotEq | Operator::IsDistinctFrom | Operator::IsNotDistinctFrom => {
            has_time_of_day(right)
        }
        _ => text_of(right).is_none_or(|it| starts_like_a_time(it) || is_nonstandard_time(it)),
    };
    (is_timed && is_text(left, schema) && is_text(right, schema)).then(|| {
        // A placeholder such as `n/a` is neither before a time nor after it.
        let is_order = matches!(op, Operator::Lt | Operator::LtEq | Operator::Gt | Operator::GtEq);
        let key = match is_order && text_of(right).and_then(time_in).is_some() {
            true => TimeText::KeyOrNull,
            false => TimeText::Key,
        };
        let exact = binary_expr(key.call(left.clone()), op, key_of(right, left));
        let near = text_of(right).and_then(|text| near(left, op, text, schema));
        near.into_iter().fold(exact, Expr::and)
    })
}

/// The key of an operand that is compared with `values`.
fn key_of(operand: &Expr, values: &Expr) -> Expr {
    match text_of(operand).filter(|text| is_nonstandard_time(text)) {
        Some(text) => TimeText::KeyOfConstant(text.into()).call(values.clone()),
        None => TimeText::Key.call(operand.clone()),
    }
}

/// A looser condition on the raw text, which chunk headers and indexes can use. It is safe because
/// an offset moves a time by less than a day.
fn near(column: &Expr, op: Operator, literal: &str, schema: &DFSchema) -> Option<Expr> {
    use Operator::{Eq, Gt, GtEq, Lt, LtEq};
    let time = time_in(literal).or_else(|| time_in(&format!("{literal}-01")))?;
    column.try_as_col().filter(|_| !is_nonstandard_time(literal))?;
    let day = |offset: i64| {
        let date = time.date().checked_add(offset.days()).ok().filter(|it| it.year() >= 0)?;
        ScalarValue::try_from_string(date.to_string(), &column.get_type(schema).ok()?).ok().map(lit)
    };
    let low = day(-1).filter(|_| matches!(op, Eq | Gt | GtEq)).map(|it| column.clone().gt_eq(it));
    let high = day(2).filter(|_| matches!(op, Eq | Lt | LtEq)).map(|it| column.clone().lt(it));
    conjunction(low.into_iter().chain(high))
}

fn sort_by_keys(keys: &mut [Sort], schema: &DFSchema) {
    for key in keys.iter_mut().filter(|it| is_text(&it.expr, schema) && it.expr.any_column_refs()) {
        key.expr = TimeText::Key.call(std::mem::take(&mut key.expr));
    }
}

fn is_text(expr: &Expr, schema: &DFSchema) -> bool {
    expr.get_type(schema).is_ok_and(|it| it.is_string())
}

/// A literal, which may have been cast to the other side's type of text.
pub(super) fn text_of(expr: &Expr) -> Option<&str> {
    match expr {
        Expr::Cast(cast) if cast.field.data_type().is_string() => text_of(&cast.expr),
        _ => expr.as_literal()?.try_as_str()?,
    }
}

fn has_time_of_day(expr: &Expr) -> bool {
    text_of(expr).is_some_and(|text| match time_in(text) {
        Some(_) => text.len() > DATE_BYTES,
        None => text.contains(':') && epochring_intake::parse_time(text).is_some(),
    })
}
