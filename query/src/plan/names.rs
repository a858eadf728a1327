//! The names in a query. `repo.name` is one column, unless a table in the query is called `repo`.

use std::collections::{BTreeMap, HashSet};
use std::ops::ControlFlow::{self, Break, Continue};

use datafusion::sql::sqlparser::ast::{
    AccessExpr, ExcludeSelectItem, Expr, Function, FunctionArg, FunctionArgumentList,
    FunctionArguments, Ident, JoinConstraint, ObjectName, Query, Select, SelectItem,
    SelectItemQualifiedWildcardKind as WildcardKind, SetExpr, Subscript, TableFactor, Value, Visit,
    VisitMut, Visitor, VisitorMut,
};
use datafusion::sql::sqlparser::tokenizer::Span;

use super::catalog::Catalog;
use super::mentions::{constraint_of, tables_of};
use crate::error::{Error, Place};
use crate::functions::JSON_EXTRACT;

/// Trees are copied and printed by recursion.
const DEPTH_MAX: usize = 400;
const SELECTS_MAX: usize = 256;

/// The names and constructs that occur in a query.
#[derive(Default)]
pub(super) struct Outline {
    /// Each name that may be a column's, and where it first occurs.
    pub names: BTreeMap<String, Option<Place>>,
    /// The same for functions, in lower case.
    pub functions: BTreeMap<String, Option<Place>>,
    /// The names in double quotes, which may have been meant as text.
    pub quoted: HashSet<String>,
    pub has_wildcard: bool,
    pub selects: usize,
    tables: HashSet<String>,
    depth: usize,
}

pub(super) fn place_of(span: Span) -> Option<Place> {
    Place::new(span.start.line, span.start.column)
}

/// The table, if one is named, and the column.
pub(super) fn column_in(expr: &Expr) -> Option<(Option<&str>, &str)> {
    match expr {
        Expr::Identifier(name) => Some((None, &name.value)),
        Expr::CompoundIdentifier(parts) => match &parts[..] {
            [table, name] => Some((Some(&table.value), &name.value)),
            _ => None,
        },
        _ => None,
    }
}

pub(super) fn call(name: &str, arguments: impl IntoIterator<Item = Expr>) -> Expr {
    let args = arguments.into_iter().map(|it| FunctionArg::Unnamed(it.into())).collect();
    let list = FunctionArgumentList { duplicate_treatment: None, args, clauses: Vec::new() };
    Expr::Function(Function {
        name: vec![Ident::new(name)].into(),
        uses_odbc_syntax: false,
        parameters: FunctionArguments::None,
        args: FunctionArguments::List(list),
        within_group: Vec::new(),
        filter: None,
        null_treatment: None,
        over: None,
    })
}

/// Turns each field path into one identifier, and labels the answer's columns as they are written.
pub(super) fn join_paths(query: &mut Query) -> Result<Outline, Error> {
    let mut outline = Outline::default();
    if Visit::visit(&*query, &mut outline).is_break() {
        let limits = format!("{SELECTS_MAX} SELECTs, and {DEPTH_MAX} operators in a row");
        return Err(Error::Mistake(format!("a query has at most {limits}"), None));
    }
    label_columns(outermost(&mut query.body));
    super::search::replace_calls(query)?;
    let Continue(()) = VisitMut::visit(query, &mut outline);
    Ok(outline)
}

/// The SELECT that gives the answer's columns their names.
fn outermost(body: &mut SetExpr) -> Option<&mut Select> {
    match body {
        SetExpr::Select(select) => Some(select),
        SetExpr::Query(query) => outermost(&mut query.body),
        SetExpr::SetOperation { left, .. } => outermost(left),
        _ => None,
    }
}

fn label_columns(select: Option<&mut Select>) {
    let mut labels = HashSet::new();
    for item in select.into_iter().flat_map(|select| &mut select.projection) {
        if let SelectItem::UnnamedExpr(expr) = item
            && !matches!(expr, Expr::Identifier(_) | Expr::CompoundIdentifier(_))
        {
            let mut label = expr.to_string();
            while !labels.insert(label.clone()) {
                label.push('_');
            }
            let (expr, alias) = (expr.clone(), Ident::with_quote('"', label));
            *item = SelectItem::ExprWithAlias { expr, alias };
        }
    }
}

/// Keeps a hidden column that the query names elsewhere out of the answer's `*`.
pub(super) fn hide_from_wildcards(query: &mut Query, catalog: &Catalog<'_>) {
    let Continue(()) = VisitMut::visit(query, &mut Listed(catalog));
    if let SetExpr::Select(select) = &mut *query.body {
        exclude_hidden(select, catalog, |_| true);
    }
}

/// An inner `*` passes hidden columns on, except any that the same SELECT also lists by name.
struct Listed<'a>(&'a Catalog<'a>);

impl VisitorMut for Listed<'_> {
    type Break = std::convert::Infallible;

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Self::Break> {
        let listed = Vec::from_iter(select.projection.iter().filter_map(|item| match item {
            SelectItem::UnnamedExpr(expr) => Some(column_in(expr)?.1.to_owned()),
            _ => None,
        }));
        exclude_hidden(select, self.0, |name| listed.contains(name));
        Continue(())
    }
}

fn exclude_hidden(select: &mut Select, catalog: &Catalog<'_>, is_meant: impl Fn(&String) -> bool) {
    let tables =
        Vec::from_iter(tables_of(&mut select.from).into_iter().filter_map(|(table, _)| {
            let TableFactor::Table { name, alias: Some(alias), .. } = table else { return None };
            Some((alias.name.value.clone(), catalog.hidden_columns(name.0.first()?.as_ident()?)))
        }));
    for item in &mut select.projection {
        let (only, options) = match item {
            SelectItem::Wildcard(options) => (None, options),
            SelectItem::QualifiedWildcard(WildcardKind::ObjectName(name), options) => {
                (name.0.first().and_then(|part| part.as_ident()), options)
            }
            _ => continue,
        };
        let meant = tables.iter().filter(|(alias, _)| only.is_none_or(|only| only.value == *alias));
        let mut names = match options.opt_exclude.take() {
            Some(ExcludeSelectItem::Single(name)) => vec![name],
            Some(ExcludeSelectItem::Multiple(names)) => names,
            None => Vec::new(),
        };
        for hidden in meant.flat_map(|(_, hidden)| hidden).filter(|it| is_meant(it)) {
            let name = ObjectName::from(vec![Ident::new(hidden)]);
            names.extend((!names.contains(&name)).then_some(name));
        }
        options.opt_exclude = (!names.is_empty()).then_some(ExcludeSelectItem::Multiple(names));
    }
}

/// The first pass, which learns the tables' names.
impl Visitor for Outline {
    type Break = ();

    fn pre_visit_table_factor(&mut self, table: &TableFactor) -> ControlFlow<()> {
        let name = match table {
            TableFactor::Table { name, alias: None, .. } => {
                name.0.last().and_then(|it| it.as_ident())
            }
            TableFactor::Table { alias, .. }
            | TableFactor::Derived { alias, .. }
            | TableFactor::NestedJoin { alias, .. }
            | TableFactor::UNNEST { alias, .. } => alias.as_ref().map(|alias| &alias.name),
            _ => None,
        };
        self.tables.extend(name.map(|name| name.value.clone()));
        Continue(())
    }

    fn pre_visit_select(&mut self, _: &Select) -> ControlFlow<()> {
        self.selects += 1;
        if self.selects > SELECTS_MAX { Break(()) } else { Continue(()) }
    }

    fn pre_visit_expr(&mut self, _: &Expr) -> ControlFlow<()> {
        self.depth += 1;
        if self.depth > DEPTH_MAX { Break(()) } else { Continue(()) }
    }

    fn post_visit_expr(&mut self, _: &Expr) -> ControlFlow<()> {
        self.depth -= 1;
        Continue(())
    }
}

impl VisitorMut for Outline {
    type Break = std::convert::Infallible;

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Self::Break> {
        let is_wildcard =
            |item: &_| matches!(item, SelectItem::Wildcard(_) | SelectItem::QualifiedWildcard(..));
        self.has_wildcard |=
            select.projection.is_empty() || select.projection.iter().any(is_wildcard);
        for join in select.from.iter().flat_map(|from| &from.joins) {
            match constraint_of(&join.join_operator) {
                Some(JoinConstraint::Natural) => self.has_wildcard = true,
                Some(JoinConstraint::Using(names)) => {
                    let names = names.iter().filter_map(|it| it.0.last()?.as_ident());
                    names.for_each(|name| self.note(name));
                }
                _ => {}
            }
        }
        Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Self::Break> {
        if let Some(extraction) = as_extraction(expr) {
            *expr = extraction;
        }
        if let Expr::CompoundIdentifier(parts) = expr {
            let table = self.tables.contains(&parts[0].value).then(|| parts.remove(0));
            let name = Vec::from_iter(parts.iter().map(|part| &*part.value)).join(".");
            let span = Span::union_iter(parts.iter().map(|part| part.span));
            let name = Ident::with_quote_and_span('"', span, name);
            self.note(&name);
            *expr = match table {
                Some(table) => Expr::CompoundIdentifier(vec![table, name]),
                None => Expr::Identifier(name),
            };
        } else if let Expr::Identifier(name) = expr {
            self.note(name);
            self.quoted.extend(name.quote_style.map(|_| name.value.clone()));
        } else if let Expr::Function(function) = expr
            && let Some(name) = function.name.0.first().and_then(|part| part.as_ident())
        {
            self.functions.entry(name.value.to_lowercase()).or_insert(place_of(name.span));
        }
        Continue(())
    }
}

impl Outline {
    fn note(&mut self, name: &Ident) {
        self.names.entry(name.value.clone()).or_insert(place_of(name.span));
    }
}

/// `a.b[0].c` is the column `a.b`, and a path into its JSON.
fn as_extraction(expr: &Expr) -> Option<Expr> {
    let Expr::CompoundFieldAccess { root, access_chain } = expr else { return None };
    let mut column = match &**root {
        Expr::Identifier(name) => vec![name.clone()],
        Expr::CompoundIdentifier(parts) => parts.clone(),
        _ => return None,
    };
    let mut path = String::new();
    for step in access_chain {
        match step {
            AccessExpr::Dot(Expr::Identifier(key)) if path.is_empty() => column.push(key.clone()),
            AccessExpr::Dot(Expr::Identifier(key)) => {
                path += &format!(".{}", serde_json::Value::from(&*key.value))
            }
            AccessExpr::Subscript(Subscript::Index { index }) => match index {
                Expr::Value(value) if let Value::SingleQuotedString(key) = &value.value => {
                    path += &format!(".{}", serde_json::Value::from(&**key));
                }
                _ => path += &format!("[{}]", index.to_string().parse::<i64>().ok()?),
            },
            _ => return None,
        }
    }
    let column = match &column[..] {
        [name] => Expr::Identifier(name.clone()),
        _ => Expr::CompoundIdentifier(column),
    };
    Some(call(JSON_EXTRACT, [column, Expr::value(Value::SingleQuotedString(format!("${path}")))]))
}
