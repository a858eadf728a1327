//! Wraps each mixed column in the syntax tree in the [`View`] that its context needs.

use std::convert::Infallible;
use std::ops::ControlFlow::{self, Continue};

use datafusion::logical_expr::ScalarUDFImpl;
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Distinct, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments,
    GroupByExpr, OrderBy, OrderByExpr, OrderByKind, Query, Select, SelectItem, UnaryOperator,
    Value, VisitMut, VisitorMut,
};

use crate::functions::{JSON_EXTRACT, View};
use crate::plan::catalog::Catalog;
use crate::plan::names::{call, column_in};
use crate::table::mixed;

const NUMERIC_FUNCTIONS: &str = "abs approx_median approx_percentile_cont avg corr exp ln log \
    log10 log2 max median min percentile_cont pow power quantile_cont round sqrt stddev sum trunc \
    var var_pop";

/// These functions need numbers if any of their arguments is a number.
const CHOOSING_FUNCTIONS: &str = "coalesce greatest ifnull least nullif nvl";

struct Adapter<'a> {
    /// Each mixed column's table, its name, and whether it has numbers.
    columns: Vec<(&'a str, String, bool)>,
    has_found_any: bool,
}

/// Collects the aliases of mixed columns.
struct Renames<'a, 'b>(&'b mut Adapter<'a>);

/// Returns whether the query uses any mixed column.
pub(in crate::plan) fn adapt_text(query: &mut Query, catalog: &Catalog<'_>) -> bool {
    let marked = catalog.fields().filter(|(_, field)| mixed::is_marked(field));
    let columns = marked.map(|(table, it)| (table, it.name().clone(), mixed::has_numbers(&it)));
    let mut adapter = Adapter { columns: columns.collect(), has_found_any: false };
    let Continue(()) = query.visit(&mut Renames(&mut adapter));
    let Continue(()) = query.visit(&mut adapter);
    adapter.has_found_any
}

fn is_call(expr: &Expr, names: &str) -> bool {
    let Expr::Function(function) = expr else { return false };
    let name = function.name.to_string();
    names.split(' ').any(|it| it.eq_ignore_ascii_case(&name))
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
    is_call(expr, View::Text.name()).then(|| arguments(expr).next())?
}

fn keep_kinds(expr: &mut Expr) {
    if let Some(value) = under_text(expr) {
        *expr = value.clone();
    }
}

/// Turns a sort key back into the text of its value.
fn unsort(key: &mut Expr) {
    if [View::Ascending, View::Descending].iter().any(|view| is_call(key, view.name())) {
        *key = call(View::Text.name(), Vec::from_iter(arguments(key).map(|value| value.clone())));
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
    /// For a mixed column, whether it has numbers. A false match by name is harmless.
    fn mixed(&self, expr: &Expr) -> Option<bool> {
        let Some((table, name)) = column_in(expr) else {
            return is_call(expr, JSON_EXTRACT).then_some(true);
        };
        let is_stored = |table| self.columns.iter().any(|(alias, ..)| *alias == table);
        let is_meant = |alias| table.is_none_or(|of| of == alias || !is_stored(of));
        let meant = self.columns.iter().filter(|it| it.1 == name && is_meant(it.0));
        meant.map(|(.., has_numbers)| *has_numbers).max()
    }

    fn make_number(&self, expr: &mut Expr) {
        if let Some(value) = under_text(expr).filter(|value| self.mixed(value) == Some(true)) {
            *expr = call(View::Number.name(), [value.clone()]);
        }
    }

    /// Compares with number literals as a number, or as text if a float would lose their digits.
    fn compare<'e>(
        &self,
        value: &mut Expr,
        others: impl IntoIterator<Item = &'e mut Expr>,
        is_equality: bool,
    ) {
        const EXACT_DIGITS_MAX: usize = 15;
        let is_long = |it: &str| it.len() > EXACT_DIGITS_MAX && !it.contains(['.', 'e', 'E']);
        let others = Vec::from_iter(others);
        if others.iter().all(|it| digits(it).is_some_and(|it| !(is_equality && is_long(it)))) {
            self.make_number(value);
        }
        if under_text(value).is_some() && is_equality {
            let numbers = others.into_iter().filter(|other| digits(other).is_some());
            numbers.for_each(|it| *it = Expr::value(Value::SingleQuotedString(it.to_string())));
        }
    }
}

impl VisitorMut for Renames<'_, '_> {
    type Break = Infallible;

    fn post_visit_select(&mut self, select: &mut Select) -> ControlFlow<Infallible> {
        for item in &select.projection {
            if let SelectItem::ExprWithAlias { expr, alias } = item
                && let Some(has_numbers) = self.0.mixed(expr)
            {
                self.0.columns.push(("", alias.value.clone(), has_numbers));
            }
        }
        Continue(())
    }
}

impl VisitorMut for Adapter<'_> {
    type Break = Infallible;

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Self::Break> {
        use BinaryOperator::*;
        let wants_numbers = is_call(expr, NUMERIC_FUNCTIONS)
            || (is_call(expr, CHOOSING_FUNCTIONS)
                && arguments(expr).any(|it| digits(it).is_some()));
        match expr {
            _ if self.mixed(expr).is_some() => {
                (*expr, self.has_found_any) = (call(View::Text.name(), [expr.clone()]), true)
            }
            Expr::Nested(inner) if is_call(inner, View::Text.name()) => *expr = (**inner).clone(),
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
                for order in &mut function.within_group {
                    unsort(&mut order.expr);
                    self.make_number(&mut order.expr);
                }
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

    fn post_visit_order_by_expr(&mut self, key: &mut OrderByExpr) -> ControlFlow<Self::Break> {
        let is_descending = key.options.to_string().contains("DESC");
        let view = if is_descending { View::Descending } else { View::Ascending };
        if let Some(value) = under_text(&mut key.expr) {
            key.expr = call(view.name(), [value.clone()]);
        }
        Continue(())
    }

    /// With DISTINCT, only selected columns can be sorted by, so the view is added after planning.
    fn post_visit_order_by(&mut self, order: &mut OrderBy) -> ControlFlow<Self::Break> {
        if let OrderByKind::Expressions(keys) = &mut order.kind {
            for key in keys {
                unsort(&mut key.expr);
                keep_kinds(&mut key.expr);
            }
        }
        Continue(())
    }
}
