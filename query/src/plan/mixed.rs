//! Adapts a query to fields of mixed kinds, so that one odd value does not break it.
//!
//! Such a field keeps its kinds where it is only selected or grouped by. In any expression it is
//! its text. Where that expression wants a number and the field has some, it is those numbers.

use std::ops::ControlFlow::{self, Continue};

use datafusion::sql::sqlparser::ast::{
    BinaryOperator, CastKind, DataType, Distinct, ExactNumberInfo, Expr, Function, FunctionArg,
    FunctionArgExpr, FunctionArguments, GroupByExpr, OrderByExpr, OrderByKind, Query, Select,
    SelectItem, UnaryOperator, Value, VisitMut, VisitorMut,
};

use super::catalog::Catalog;
use super::names::{call, column_in};
use crate::functions::{JSON_EXTRACT, PLAIN_TEXT};
use crate::table::mixed;

const NUMERIC_FUNCTIONS: [&str; 24] = [
    "abs",
    "approx_median",
    "approx_percentile_cont",
    "avg",
    "corr",
    "exp",
    "ln",
    "log",
    "log10",
    "log2",
    "max",
    "median",
    "min",
    "percentile_cont",
    "pow",
    "power",
    "quantile_cont",
    "round",
    "sqrt",
    "stddev",
    "sum",
    "trunc",
    "var",
    "var_pop",
];

/// Each mixed column's table, its name, and whether it has numbers.
struct Adapter<'a>(Vec<(&'a str, String, bool)>);

pub(super) fn adapt(query: &mut Query, catalog: &Catalog<'_>) {
    let marked = catalog.fields().filter(|(_, field)| mixed::is_marked(field));
    let columns = marked.map(|(table, it)| (table, it.name().clone(), mixed::has_numbers(&it)));
    let Continue(()) = query.visit(&mut Adapter(columns.collect()));
}

fn is_call(expr: &Expr, name: &str) -> bool {
    matches!(expr, Expr::Function(function) if function.name.to_string().eq_ignore_ascii_case(name))
}

fn arguments(expr: &mut Expr) -> impl Iterator<Item = &mut Expr> {
    let arguments = match expr {
        Expr::Function(Function { args: FunctionArguments::List(list), .. }) => &mut list.args[..],
        _ => &mut [],
    };
    arguments.iter_mut().filter_map(|argument| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => Some(expr),
        _ => None,
    })
}

/// The mixed value that an expression is the text of.
fn under_text(expr: &mut Expr) -> Option<&mut Expr> {
    is_call(expr, PLAIN_TEXT).then(|| arguments(expr).next())?
}

fn keep_kinds(expr: &mut Expr) {
    if let Some(value) = under_text(expr) {
        *expr = value.clone();
    }
}

/// The digits of a number that is written out.
fn digits(expr: &Expr) -> Option<&str> {
    match expr {
        Expr::UnaryOp { op: UnaryOperator::Minus | UnaryOperator::Plus, expr } => digits(expr),
        Expr::Value(value) if let Value::Number(digits, _) = &value.value => Some(digits),
        _ => None,
    }
}

impl Adapter<'_> {
    /// Whether it has numbers, if it is mixed. A name that merely is the same does no harm.
    fn mixed(&self, expr: &Expr) -> Option<bool> {
        let Some((table, name)) = column_in(expr) else {
            return is_call(expr, JSON_EXTRACT).then_some(true);
        };
        let is_stored = |table| self.0.iter().any(|(alias, ..)| *alias == table);
        let meant = self
            .0
            .iter()
            .filter(|it| it.1 == name && table.is_none_or(|of| of == it.0 || !is_stored(of)));
        meant.map(|(.., has_numbers)| *has_numbers).max()
    }

    fn make_number(&self, expr: &mut Expr) {
        if under_text(expr).is_some_and(|value| self.mixed(value) == Some(true)) {
            let data_type = DataType::Double(ExactNumberInfo::None);
            *expr = Expr::Cast {
                kind: CastKind::TryCast,
                expr: expr.clone().into(),
                data_type,
                format: None,
            };
        }
    }

    /// With numbers it compares as a number, or as text where a float would lose their digits.
    fn compare<'e>(
        &self,
        value: &mut Expr,
        others: impl IntoIterator<Item = &'e mut Expr>,
        is_equality: bool,
    ) {
        const EXACT_DIGITS_MAX: usize = 15;
        let others = Vec::from_iter(others);
        if under_text(value).is_none() || !others.iter().all(|other| digits(other).is_some()) {
            return;
        }
        let is_long =
            |digits: &str| digits.len() > EXACT_DIGITS_MAX && !digits.contains(['.', 'e', 'E']);
        if !(is_equality && others.iter().filter_map(|other| digits(other)).any(is_long)) {
            self.make_number(value);
        }
        if under_text(value).is_some() && is_equality {
            others
                .into_iter()
                .for_each(|it| *it = Expr::value(Value::SingleQuotedString(it.to_string())));
        }
    }
}

impl VisitorMut for Adapter<'_> {
    type Break = std::convert::Infallible;

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Self::Break> {
        use BinaryOperator::*;
        let wants_numbers = NUMERIC_FUNCTIONS.iter().any(|name| is_call(expr, name));
        match expr {
            _ if self.mixed(expr).is_some() => *expr = call(PLAIN_TEXT, [expr.clone()]),
            Expr::Nested(inner) if is_call(inner, PLAIN_TEXT) => *expr = (**inner).clone(),
            Expr::BinaryOp { left, op: Plus | Minus | Multiply | Divide | Modulo, right } => {
                [left, right].into_iter().for_each(|side| self.make_number(side));
            }
            Expr::BinaryOp { left, op: op @ (Eq | NotEq | Lt | LtEq | Gt | GtEq), right } => {
                self.compare(left, [&mut **right], matches!(op, Eq | NotEq));
                self.compare(right, [&mut **left], matches!(op, Eq | NotEq));
            }
            Expr::Between { expr, low, high, .. } => {
                self.compare(expr, [&mut **low, &mut **high], false)
            }
            Expr::InList { expr, list, .. } => self.compare(expr, list, true),
            Expr::UnaryOp { op: UnaryOperator::Minus, expr }
            | Expr::Floor { expr, .. }
            | Expr::Ceil { expr, .. } => {
                self.make_number(expr);
            }
            Expr::Function(function) if wants_numbers => {
                function
                    .within_group
                    .iter_mut()
                    .for_each(|order| self.make_number(&mut order.expr));
                arguments(expr).for_each(|argument| self.make_number(argument));
            }
            _ => {}
        }
        Continue(())
    }

    fn post_visit_select(&mut self, select: &mut Select) -> ControlFlow<Self::Break> {
        for item in &mut select.projection {
            if let SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } = item {
                keep_kinds(expr);
            }
        }
        if let GroupByExpr::Expressions(keys, _) = &mut select.group_by {
            for key in keys {
                match key {
                    Expr::Rollup(sets) | Expr::Cube(sets) | Expr::GroupingSets(sets) => {
                        sets.iter_mut().flatten().for_each(keep_kinds);
                    }
                    _ => keep_kinds(key),
                }
            }
        }
        if let Some(Distinct::On(keys)) = &mut select.distinct {
            keys.iter_mut().for_each(keep_kinds);
        }
        Continue(())
    }

    /// Numbers sort as numbers, and the rest after them.
    fn post_visit_query(&mut self, query: &mut Query) -> ControlFlow<Self::Break> {
        let Some(OrderByKind::Expressions(keys)) = query.order_by.as_mut().map(|it| &mut it.kind)
        else {
            return Continue(());
        };
        // With DISTINCT, only what is selected can be sorted by.
        let select = query.body.as_select().filter(|select| select.distinct.is_none());
        for mut key in std::mem::take(keys) {
            let position =
                digits(&key.expr).and_then(|it| it.parse::<usize>().ok()?.checked_sub(1));
            let mut number = match position.and_then(|at| select?.projection.get(at)) {
                Some(SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. }) => {
                    call(PLAIN_TEXT, [expr.clone()])
                }
                _ => key.expr.clone(),
            };
            if select.is_some()
                && under_text(&mut number).is_some_and(|it| self.mixed(it) == Some(true))
            {
                self.make_number(&mut number);
                let mut options = key.options.clone();
                options.nulls_first.get_or_insert(false);
                keys.push(OrderByExpr { expr: number, options, with_fill: None });
            }
            keep_kinds(&mut key.expr);
            keys.push(key);
        }
        Continue(())
    }
}
