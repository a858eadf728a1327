//! The search language, and the one engine that runs it. `docs/guides/search.md` is its manual.
//!
//! `parse` turns `tokens` into a tree of terms. A `term` tests one `scalar`, for words by way of a
//! `phrase`. `scan` runs the tree on a table, and tests each distinct value of a column once. `prune`
//! rules out row groups without reading them, `count` tallies a field, and `marks` says where a hit is.

mod count;
mod dates;
mod error;
mod marks;
mod parse;
mod phrase;
mod prune;
mod scalar;
mod scan;
mod term;
mod tokens;

use std::fmt;
use std::ops::Range;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use self::count::count_values;
pub use self::error::QueryError;
pub use self::marks::Mark;
pub(crate) use self::scalar::each_text;
use self::term::Term;
pub use self::tokens::quote;
use crate::Tags;

/// A chunk of a table: its tags, of which the epoch is not read, and its rows.
pub type TaggedRows<'a> = (&'a Tags, Range<usize>);

/// A search query, such as `timeout status>=500 -path:/health`. The default matches every event.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Query(Arc<Parsed>);

#[derive(Default)]
struct Parsed {
    text: String,
    root: Node,
}

enum Node {
    Term(Box<Term>),
    Not(Box<Node>),
    /// With no members, it matches every event.
    And(Vec<Node>),
    Or(Vec<Node>),
}

impl Default for Node {
    fn default() -> Self {
        Self::And(Vec::new())
    }
}

impl Node {
    fn add_terms<'a>(&'a self, is_wanted: bool, all: &mut Vec<(&'a Term, bool)>) {
        match self {
            Self::Term(term) => all.push((term, is_wanted)),
            Self::Not(inner) => inner.add_terms(!is_wanted, all),
            Self::And(nodes) | Self::Or(nodes) => {
                nodes.iter().for_each(|node| node.add_terms(is_wanted, all));
            }
        }
    }
}

impl Query {
    /// The query as it was written.
    pub fn as_str(&self) -> &str {
        &self.0.text
    }

    /// Whether it is empty or `*`.
    pub fn matches_everything(&self) -> bool {
        matches!(&self.0.root, Node::And(nodes) if nodes.is_empty())
    }

    /// The names that it takes for those of fields.
    pub fn fields(&self) -> Vec<&str> {
        self.terms().into_iter().filter_map(|(term, _)| Some(&*term.field.as_ref()?.name)).collect()
    }

    /// Whether it needs to be told the tags of the rows that it runs on.
    pub fn reads_tags(&self) -> bool {
        self.terms().iter().any(|(term, _)| term.tag().is_some())
    }

    /// Each term, and whether a match of it speaks for an event and not against it.
    fn terms(&self) -> Vec<(&Term, bool)> {
        let mut all = Vec::new();
        self.0.root.add_terms(true, &mut all);
        all
    }
}

impl FromStr for Query {
    type Err = QueryError;

    fn from_str(text: &str) -> Result<Self, QueryError> {
        Ok(Self(Arc::new(Parsed { root: parse::parse(text)?, text: text.to_owned() })))
    }
}

impl TryFrom<String> for Query {
    type Error = QueryError;

    fn try_from(text: String) -> Result<Self, QueryError> {
        text.parse()
    }
}

impl From<Query> for String {
    fn from(query: Query) -> Self {
        query.as_str().to_owned()
    }
}

impl PartialEq for Query {
    fn eq(&self, other: &Self) -> bool {
        self.as_str() == other.as_str()
    }
}

impl Eq for Query {}

impl fmt::Debug for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_str().fmt(f)
    }
}

impl fmt::Display for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}
