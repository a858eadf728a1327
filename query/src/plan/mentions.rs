//! Finds each mention of a table in a query, with the conditions on its time and type.
//!
//! A mention is renamed to its number, so that two of `events` can have different fields.

use std::ops::ControlFlow::{self, Break, Continue};

use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, Ident, JoinConstraint, JoinOperator, Query, Select, SetExpr, SetOperator,
    SetQuantifier, TableAlias, TableFactor, TableWithJoins, VisitMut, VisitorMut,
    visit_expressions_mut,
};

use super::names::{column_in, place_of};
use crate::error::{Error, Place};

pub(super) struct Mention {
    /// The table's name in the query.
    pub table: String,
    pub place: Option<Place>,
    pub alias: String,
    /// Conditions on `_time`, `epoch` and `type` that every row from it has to meet.
    pub conditions: Vec<Expr>,
    /// The columns that must equal something.
    pub equated: Vec<String>,
}

#[derive(Default)]
struct Finder {
    mentions: Vec<Mention>,
    /// The names that a WITH has defined at this point.
    defined: Vec<String>,
    /// For each enclosing query: how many names were defined outside it, and its WITH's queries.
    open: Vec<(usize, Vec<(*const Query, String)>)>,
}

/// The name under which the catalog has a mention.
pub(super) fn name_of(number: usize) -> String {
    format!("#{number}")
}

pub(super) fn find(query: &mut Query) -> Result<Vec<Mention>, Error> {
    let mut finder = Finder::default();
    query.visit(&mut finder).break_value().map_or(Ok(finder.mentions), Err)
}

/// Each table of a FROM, with how it is joined.
pub(super) fn tables_of(
    from: &mut [TableWithJoins],
) -> Vec<(&mut TableFactor, Option<&JoinOperator>)> {
    let mut all = Vec::new();
    for TableWithJoins { relation, joins } in from {
        let joined = joins.iter_mut().map(|join| (&mut join.relation, Some(&join.join_operator)));
        for (table, how) in [(relation, None)].into_iter().chain(joined) {
            match table {
                TableFactor::NestedJoin { table_with_joins, .. } => {
                    all.extend(tables_of(std::slice::from_mut(table_with_joins)));
                }
                _ => all.push((table, how)),
            }
        }
    }
    all
}

/// Returns `None` for joins that pick among matches or hide one side's columns from WHERE.
pub(super) fn constraint_of(join: &JoinOperator) -> Option<&JoinConstraint> {
    use JoinOperator::*;
    match join {
        Join(on) | Inner(on) | Left(on) | LeftOuter(on) | Right(on) | RightOuter(on)
        | FullOuter(on) | CrossJoin(on) => Some(on),
        _ => None,
    }
}

/// Finds `EXCEPT ALL` and `INTERSECT ALL`, for which DataFusion ignores how often a row occurs.
fn counts_repeats(body: &SetExpr) -> bool {
    let SetExpr::SetOperation { op, set_quantifier, left, right } = body else { return false };
    (*op != SetOperator::Union && *set_quantifier == SetQuantifier::All)
        || counts_repeats(left)
        || counts_repeats(right)
}

impl VisitorMut for Finder {
    type Break = Error;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Error> {
        let own = query.with.iter().flat_map(|with| &with.cte_tables);
        let own = own.map(|it| (&raw const *it.query, it.alias.name.value.clone())).collect();
        self.open.push((self.defined.len(), own));
        let refused = match query.with.as_ref().is_some_and(|with| with.recursive) {
            true => "WITH RECURSIVE is",
            false if counts_repeats(&query.body) => "EXCEPT ALL and INTERSECT ALL are",
            false => return Continue(()),
        };
        Break(Error::Mistake(format!("{refused} not supported"), None))
    }

    fn post_visit_query(&mut self, query: &mut Query) -> ControlFlow<Error> {
        self.defined.truncate(self.open.pop().map_or(0, |(outside, _)| outside));
        let mut around = self.open.last().into_iter().flat_map(|(_, own)| own);
        self.defined.extend(around.find(|(it, _)| std::ptr::eq(*it, query)).map(|it| it.1.clone()));
        Continue(())
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Error> {
        let (tables, filter) = (tables_of(&mut select.from), &select.selection);
        let is_plain =
            tables.iter().all(|(_, how)| how.is_none_or(|it| constraint_of(it).is_some()));
        for (table, how) in tables {
            let TableFactor::Table { name, alias, args, sample, .. } = table else { continue };
            let parts = Vec::from_iter(name.0.iter().filter_map(|part| part.as_ident()));
            let written = Vec::from_iter(parts.iter().map(|part| &*part.value)).join(".");
            let place = parts.first().and_then(|part| place_of(part.span));
            let refuse = |cause| Break(Error::Mistake(cause, place));
            if args.is_some() {
                return refuse(format!("there is no table function {written}"));
            } else if sample.is_some() {
                return refuse("TABLESAMPLE is not supported; use the option --sample".into());
            } else if self.defined.contains(&written) {
                continue;
            }
            let own = Ident::new(parts.last().map_or("", |part| &part.value));
            let own = TableAlias { explicit: true, name: own, columns: Vec::new(), at: None };
            let alias = alias.get_or_insert(own);
            let mut mention = Mention {
                table: written,
                place,
                alias: alias.name.value.clone(),
                conditions: Vec::new(),
                equated: Vec::new(),
            };
            use JoinConstraint::On;
            use JoinOperator::{Inner, Join, Left, LeftOuter};
            let on = match how {
                Some(Join(On(on)) | Inner(On(on)) | Left(On(on)) | LeftOuter(On(on))) => Some(on),
                _ => None,
            };
            if is_plain && alias.columns.is_empty() {
                filter.iter().chain(on).for_each(|condition| mention.learn(condition));
            }
            *name = vec![Ident::new(name_of(self.mentions.len()))].into();
            self.mentions.push(mention);
        }
        Continue(())
    }
}

impl Mention {
    /// An unqualified tag is this table's or else is ambiguous, since every mention has the tags.
    fn own_column<'e>(&self, expr: &'e Expr) -> Option<&'e str> {
        column_in(expr).filter(|(table, _)| table.is_none_or(|it| it == self.alias)).map(|it| it.1)
    }

    fn learn(&mut self, condition: &Expr) {
        match condition {
            Expr::Nested(inner) => return self.learn(inner),
            Expr::BinaryOp { left, op: BinaryOperator::And, right } => {
                return [left, right].into_iter().for_each(|side| self.learn(side));
            }
            Expr::BinaryOp { left: column, op: BinaryOperator::Eq, .. }
            | Expr::InList { expr: column, negated: false, .. } => {
                self.equated.extend(self.own_column(column).map(String::from));
            }
            _ => {}
        }
        let mut bare = condition.clone();
        let unqualified = visit_expressions_mut(&mut bare, |expr| {
            match self.own_column(expr) {
                Some(tag @ ("_time" | "epoch" | "type")) => {
                    *expr = Expr::Identifier(Ident::new(tag))
                }
                _ if column_in(expr).is_some() => return Break(()),
                _ => {}
            }
            Continue(())
        });
        self.conditions.extend(unqualified.is_continue().then_some(bare));
    }
}
