//! Parses a query, and refuses all that does not just read.

use datafusion::sql::sqlparser::ast::{self, DescribeAlias};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};

use crate::error::{Error, Place};

pub const QUERY_BYTES_MAX: usize = 128 << 10;

pub(super) enum Statement {
    Query(Box<ast::Query>),
    Describe(Box<ast::Query>),
    /// And whether it is run, to show what each step took.
    Explain(Box<ast::Query>, bool),
    Tables,
}

pub(super) fn parse(text: &str) -> Result<Statement, Error> {
    let refusal = |cause: &str| Err(Error::Mistake(cause.into(), None));
    if text.len() > QUERY_BYTES_MAX {
        return refusal(&format!("a query is at most {} KiB", QUERY_BYTES_MAX >> 10));
    }
    let mut statements =
        Parser::parse_sql(&GenericDialect, text).map_err(|it| mistake(it, text))?;
    let Some(statement) = statements.pop() else { return refusal("the query is empty") };
    if !statements.is_empty() {
        return refusal("give one query at a time");
    }
    match statement {
        ast::Statement::Query(query) => return Ok(Statement::Query(query)),
        ast::Statement::ShowTables { .. } => return Ok(Statement::Tables),
        ast::Statement::ExplainTable { table_name, .. } => {
            if let Statement::Query(query) = parse(&format!("SELECT * FROM {table_name}"))? {
                return Ok(Statement::Describe(query));
            }
        }
        ast::Statement::Explain { describe_alias, analyze, statement, .. } => {
            if let ast::Statement::Query(query) = *statement {
                return Ok(match describe_alias {
                    DescribeAlias::Explain => Statement::Explain(query, analyze),
                    _ => Statement::Describe(query),
                });
            }
        }
        _ => {}
    }
    Err(not_a_read())
}

pub(super) fn not_a_read() -> Error {
    let cause = "SQL here only reads: it takes SELECT, DESCRIBE, EXPLAIN and SHOW TABLES";
    Error::Mistake(cause.into(), None)
}

/// The parser gives a place only as the end of its message, and none for the end of the text.
fn mistake(error: ParserError, text: &str) -> Error {
    let (ParserError::TokenizerError(message) | ParserError::ParserError(message)) = error else {
        return Error::Mistake("the query is nested too deeply".into(), None);
    };
    let placed = message.rsplit_once(" at Line: ").and_then(|(cause, place)| {
        let (line, column) = place.split_once(", Column: ")?;
        Some((cause, Place::new(line.parse().ok()?, column.parse().ok()?)))
    });
    let (cause, place) = placed.unwrap_or_else(|| {
        let (count, last) = (text.trim_end().lines().count(), text.trim_end().lines().last());
        let end = Place::new(count as u64, last.unwrap_or_default().chars().count() as u64 + 1);
        (&message, end.filter(|_| message.ends_with("EOF")))
    });
    let cause = cause.replacen("Expected:", "expected", 1).replace("found: EOF", "found the end");
    Error::Mistake(cause.replace("found:", "found"), place)
}
