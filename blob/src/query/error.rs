//! Shows where a query has its mistake.

use std::fmt;

use crate::words::is_unspaced;

/// How much of a long query is shown on each side of a mistake.
const CONTEXT_CHARS: usize = 60;

/// A mistake in a query. It prints as a message, and under that the query with a mark at the place.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct QueryError {
    message: String,
    column: usize,
    marked: String,
}

impl QueryError {
    /// `place` is the query from the mistake on.
    pub(super) fn new(query: &str, place: &str, message: String) -> Self {
        let before = &query[..query.len() - place.len()];
        let column = before.chars().count() + 1;
        let shown = before.chars().skip((column - 1).saturating_sub(CONTEXT_CHARS));
        let line = shown.clone().chain(place.chars().take(CONTEXT_CHARS));
        let line = String::from_iter(line.map(|it| if it.is_control() { ' ' } else { it }));
        // These take two columns of a terminal, and so does the ideographic space.
        let blank = |it| if is_unspaced(it) && it > '\u{3000}' { '\u{3000}' } else { ' ' };
        let marked = format!("  {line}\n  {}^", String::from_iter(shown.map(blank)));
        Self { message, column, marked }
    }

    /// The character at which the mistake is, counted from 1.
    pub fn column(&self) -> usize {
        self.column
    }
}

impl fmt::Display for QueryError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { message, column, marked } = self;
        write!(f, "the query has a mistake at column {column}: {message}\n{marked}")
    }
}

impl std::error::Error for QueryError {}
