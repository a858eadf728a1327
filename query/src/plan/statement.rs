//! Parses a query, and refuses every statement that does more than read.

use datafusion::sql::sqlparser::ast::{self, DescribeAlias};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::keywords::{ALL_KEYWORDS, Keyword};
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

use crate::error::{Error, Place};

pub const QUERY_BYTES_MAX: usize = 128 << 10;

pub(super) enum Statement {
    Query(Box<ast::Query>, Mode),
    Tables,
}

#[derive(PartialEq)]
pub(super) enum Mode {
    Run,
    Describe,
    Explain,
    Analyze,
}

/// `mode` applies if the text is a plain query.
pub(super) fn parse(text: &str, mode: Mode) -> Result<Statement, Error> {
    let refusal = |cause: &str| Err(Error::Mistake(cause.into(), None));
    if text.len() > QUERY_BYTES_MAX {
        return refusal(&format!("a query is at most {} KiB", QUERY_BYTES_MAX >> 10));
    }
    let mut parser = Parser::new(&GenericDialect).with_tokens_with_locations(tokens(text)?);
    while parser.consume_token(&Token::SemiColon) {}
    if parser.peek_token() == Token::EOF {
        return refusal("the query is empty");
    }
    let statement = parser.parse_statement().map_err(|error| mistake(error, text))?;
    let is_closed = parser.consume_token(&Token::SemiColon);
    match parser.peek_token() {
        rest if rest == Token::EOF => {}
        _ if is_closed => return refusal("give one query at a time"),
        rest => return parser.expected("the end", rest).map_err(|error| mistake(error, text)),
    }
    let (statement, mode) = match statement {
        ast::Statement::ShowTables { .. } => return Ok(Statement::Tables),
        ast::Statement::ExplainTable { table_name, .. } => {
            return parse(&format!("SELECT * FROM {table_name}"), Mode::Describe);
        }
        ast::Statement::Explain { describe_alias, analyze, statement, .. } => {
            match describe_alias {
                DescribeAlias::Explain if analyze => (*statement, Mode::Analyze),
                DescribeAlias::Explain => (*statement, Mode::Explain),
                _ => (*statement, Mode::Describe),
            }
        }
        statement => (statement, mode),
    };
    let ast::Statement::Query(query) = statement else { return Err(not_a_read()) };
    Ok(Statement::Query(query, mode))
}

pub(super) fn not_a_read() -> Error {
    let cause = "SQL here only reads: it takes SELECT, DESCRIBE, EXPLAIN and SHOW TABLES";
    Error::Mistake(cause.into(), None)
}

/// Treats a keyword inside a path as a name. So is `user`, which is a common field.
fn tokens(text: &str) -> Result<Vec<TokenWithSpan>, Error> {
    let tokens = Tokenizer::new(&GenericDialect, text).tokenize_with_location();
    let mut tokens = tokens.map_err(|error| mistake(error.into(), text))?;
    for place in 0..tokens.len() {
        let beside = [place.wrapping_sub(1), place + 1];
        let is_in_path =
            beside.iter().any(|&at| tokens.get(at).is_some_and(|it| *it == Token::Period));
        if let Token::Word(word) = &mut tokens[place].token
            && (is_in_path || word.keyword == Keyword::USER)
        {
            word.keyword = Keyword::NoKeyword;
        }
    }
    Ok(tokens)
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
    let found = cause.rsplit_once("found: ").map_or("", |(_, word)| word).to_owned();
    let advice = match ALL_KEYWORDS.contains(&&*found.to_uppercase()) {
        true => format!("; a field of that name is written \"{found}\""),
        false => String::new(),
    };
    Error::Mistake(cause.replace("found:", "found") + &advice, place)
}
