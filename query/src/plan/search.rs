//! `search('query')` becomes a hidden column, which a scan fills with the search engine.

use std::ops::ControlFlow::{Break, Continue};

use datafusion::sql::sqlparser::ast::{
    Expr, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, Query, Value,
    visit_expressions_mut,
};

use super::names::place_of;
use crate::error::Error;
use crate::table::search_column;

const USAGE: &str = "search takes a query in single quotes, as in search('timeout status>=500'), and \
                     in a join the table before it, as in search(e, 'timeout')";

pub(super) fn replace_calls(query: &mut Query) -> Result<(), Error> {
    let ended = visit_expressions_mut(query, |expr| match column_for(expr) {
        Ok(Some(column)) => {
            *expr = column;
            Continue(())
        }
        Ok(None) => Continue(()),
        Err(error) => Break(error),
    });
    ended.break_value().map_or(Ok(()), Err)
}

fn column_for(expr: &Expr) -> Result<Option<Expr>, Error> {
    let Expr::Function(function) = expr else { return Ok(None) };
    let name = function.name.0.first().and_then(|part| part.as_ident());
    let Some(name) = name.filter(|name| name.value.eq_ignore_ascii_case("search")) else {
        return Ok(None);
    };
    let misused = || Error::Mistake(USAGE.into(), place_of(name.span));
    let FunctionArguments::List(list) = &function.args else { return Err(misused()) };
    let arguments = list.args.iter().map(|argument| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => Ok(expr),
        _ => Err(misused()),
    });
    let (table, literal) = match arguments.collect::<Result<Vec<_>, _>>()?[..] {
        [Expr::Value(literal)] => (None, literal),
        [Expr::Identifier(table), Expr::Value(literal)] => (Some(table), literal),
        _ => return Err(misused()),
    };
    let Value::SingleQuotedString(text) = &literal.value else { return Err(misused()) };
    let query = text
        .parse()
        .map_err(|error| Error::Mistake(format!("in search, {error}"), place_of(literal.span)))?;
    let column = Ident::with_span(name.span, search_column(&query));
    Ok(Some(match table {
        Some(table) => Expr::CompoundIdentifier(vec![table.clone(), column]),
        None => Expr::Identifier(column),
    }))
}
