//! Rules out a row group without reading its events: by its word filter, or by the kinds and ranges
//! in its directory. When in doubt, the row group is read.

use std::ops::Bound::{self, Excluded, Included, Unbounded};

use super::scalar::{Field, Number, Way};
use super::term::{Term, Test};
use super::{Node, Query};
use crate::block::WordFilter;
use crate::columns::{Columns, ROOT};
use crate::search::{Cut, FieldPath};
use crate::{Kind, Summary};

impl Node {
    fn may_match(&self, may_match: &impl Fn(&Term) -> bool) -> bool {
        match self {
            Self::Term(term) => may_match(term),
            Self::Not(_) => true,
            Self::And(nodes) => nodes.iter().all(|node| node.may_match(may_match)),
            Self::Or(nodes) => nodes.iter().any(|node| node.may_match(may_match)),
        }
    }
}

impl Query {
    /// Whether any word filter could rule it out.
    pub fn uses_word_filters(&self) -> bool {
        !self.0.root.may_match(&|term| term.keys.iter().any(Vec::is_empty))
    }

    /// Whether the events that a word filter was made of may hold a match.
    pub fn passes(&self, filter: &WordFilter) -> bool {
        let has_all = |keys: &Vec<_>| keys.iter().all(|key| filter.may_have(key));
        self.0.root.may_match(&|term| term.keys.iter().any(has_all))
    }

    /// What it reads of some columns, with one more field if that is given. `None` if none of
    /// their events can match.
    pub(crate) fn cut_of(&self, columns: &Columns<'_>, also: Option<&str>) -> Option<Cut> {
        let may_match = |term: &Term| {
            term.tag().is_some()
                || term.applies_to(columns) && term.may_be_below(columns, ROOT, term.way())
        };
        if !self.0.root.may_match(&may_match) {
            return None;
        }
        let (terms, also) = (self.terms(), also.map(Field::new));
        let also = also.iter().map(|field| Way { rest: Some(&field.name), enters_maps: false });
        let ways = Vec::from_iter(
            terms
                .iter()
                .filter(|(term, _)| term.applies_to(columns))
                .map(|(term, _)| term.way())
                .chain(also),
        );
        let keys = columns.members(ROOT).iter().map(|&id| columns.key(id));
        let read = keys.filter(|key| ways.iter().any(|way| way.through(key.as_bytes()).is_some()));
        // Any path brings the events' shapes along, and a table needs those.
        let paths = read.chain([""]).map(|key| FieldPath(vec![key.to_owned()])).collect();
        Some(Cut { paths, conditions: Vec::new() })
    }
}

/// Whether each value of a column has a field that is not null. When in doubt, it says no.
fn is_in_all(columns: &Columns<'_>, id: usize, way: Way<'_>) -> bool {
    let summary = columns.summary(id);
    let is_in_member = |&member: &usize| {
        let way = way.through(columns.key(member).as_bytes());
        columns.summary(member).values == summary.values
            && way.is_some_and(|way| is_in_all(columns, member, way))
    };
    if way.rest.is_none() {
        !summary.has(Kind::Null)
    } else {
        columns.members(id).iter().any(is_in_member)
    }
}

impl Term {
    pub(super) fn applies_to(&self, columns: &Columns<'_>) -> bool {
        self.unless.as_ref().is_none_or(|field| !is_in_all(columns, ROOT, field.way()))
    }

    fn may_be_below(&self, columns: &Columns<'_>, id: usize, way: Way<'_>) -> bool {
        let may_be_in_member = |&member: &usize| {
            let way = way.through(columns.key(member).as_bytes());
            way.is_some_and(|way| self.may_be_below(columns, member, way))
        };
        self.may_be_in(columns.summary(id), columns.is_spread(id), way)
            || columns.members(id).iter().any(may_be_in_member)
    }

    /// Whether it may match in a column's own entries, which its members' columns are no part of.
    pub(super) fn may_be_in(&self, summary: &Summary, is_spread: bool, way: Way<'_>) -> bool {
        let has = |kind| summary.has(kind);
        if has(Kind::Array) || has(Kind::Map) && !is_spread {
            return true;
        } else if way.rest.is_some() {
            return false;
        } else if has(Kind::Text) || has(Kind::Other) || has(Kind::Null) && self.finds_null {
            return true;
        }
        let overlaps = |low: f64, high: f64| {
            summary.numbers.is_some_and(|(least, most)| low <= most && least <= high)
        };
        let end = |bound: &Bound<Number>, open: f64| match bound {
            Included(number) | Excluded(number) => number.as_float(),
            Unbounded => open,
        };
        match (&self.test, self.number.map(Number::as_float)) {
            (Test::Exists, _) => summary.kinds != Kind::Null as u8,
            (Test::Numbers((low, high)), _) => {
                overlaps(end(low, f64::NEG_INFINITY), end(high, f64::INFINITY))
            }
            (_, Some(number)) => overlaps(number, number),
            _ if self.needs_text => false,
            _ if has(Kind::Bool) || has(Kind::Float) => true,
            (Test::Words(phrase), _) => {
                summary.numbers.is_some_and(|range| phrase.may_be_in_integers(range))
            }
            _ => has(Kind::Integer),
        }
    }
}
