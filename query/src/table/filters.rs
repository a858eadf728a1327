//! Derives from a query's filters which events a scan can skip. When in doubt, it keeps them.

use std::ops::Range;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::expr::InList;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Between, BinaryExpr, Expr, Operator};
use epochring_blob::query::Query;
use epochring_blob::search::{Condition, Span};
use epochring_blob::{EPOCH_END, REJECTED_TYPE};

use super::{Column, Content};

const DAY_SECONDS: f64 = 86_400.0;

/// Each span is tried on each value, so a longer list is left to DataFusion's hash set.
const SPANS_MAX: usize = 64;

/// The epochs and the types that a table is read for.
#[derive(Debug, Clone, PartialEq)]
pub struct Scope {
    pub epochs: Range<u64>,
    /// `None` means all types except that of rejected input.
    pub types: Option<Vec<String>>,
}

impl Default for Scope {
    fn default() -> Self {
        Self { epochs: 0..EPOCH_END, types: None }
    }
}

impl Scope {
    pub fn narrowed(mut self, filters: &[Expr]) -> Self {
        for (name, spans) in all_spans(filters) {
            if name == "type" && spans.iter().all(Span::is_point) {
                let text = |span| if let Span::Texts(text, _) = span { Some(text) } else { None };
                let mut named = Vec::from_iter(spans.into_iter().filter_map(text));
                named.retain(|it| self.types.as_ref().is_none_or(|types| types.contains(it)));
                named.sort();
                named.dedup();
                self.types = Some(named);
            } else if name == "_time" || name == "epoch" {
                let (mut start, mut end) = (EPOCH_END, 0);
                for span in spans {
                    let Span::Numbers(low, high) = span else { continue };
                    (start, end) = (start.min(low as u64), end.max((high + 1.0) as u64));
                }
                let start = self.epochs.start.max(start);
                self.epochs = start..self.epochs.end.min(end).max(start);
            }
        }
        self
    }

    pub fn is_empty(&self) -> bool {
        self.epochs.is_empty() || self.types.as_ref().is_some_and(Vec::is_empty)
    }

    pub fn overlaps(&self, epochs: &Range<u64>) -> bool {
        self.epochs.start.max(epochs.start) < self.epochs.end.min(epochs.end)
    }

    pub fn has_type(&self, kind: &str) -> bool {
        self.types.as_ref().map_or(kind != REJECTED_TYPE, |types| types.iter().any(|it| it == kind))
    }
}

/// The conditions by which chunks can be pruned: at most one per field, and none for a mixed field.
pub(super) fn conditions(filters: &[Expr], columns: &[Column]) -> Vec<Condition> {
    let mut all = Vec::<Condition>::new();
    for (name, spans) in all_spans(filters) {
        let content = columns.iter().find(|column| column.name == name).map(|it| &it.content);
        let Some(Content::Field(path, value_type)) = content else { continue };
        match all.iter_mut().find(|condition| condition.path == *path) {
            _ if value_type.is_mixed() || spans.len() > SPANS_MAX => {}
            Some(known) => known.spans = common(&known.spans, &spans),
            None => all.push(Condition { path: path.clone(), spans }),
        }
    }
    all
}

/// The search queries that every row must match.
pub(super) fn searches(filters: &[Expr], columns: &[Column]) -> Vec<Query> {
    let is_required = |column: &&Column| {
        let mut all = filters.iter().flat_map(split_conjunction);
        all.any(|filter| filter.try_as_col().is_some_and(|it| it.name() == column.name))
    };
    let query = |column: &Column| {
        if let Content::Search(query) = &column.content { Some(query.clone()) } else { None }
    };
    columns.iter().filter(is_required).filter_map(query).collect()
}

fn all_spans(filters: &[Expr]) -> impl Iterator<Item = (&str, Vec<Span>)> {
    filters.iter().flat_map(split_conjunction).filter_map(spans)
}

fn common(ours: &[Span], theirs: &[Span]) -> Vec<Span> {
    let pairs = ours.iter().flat_map(|one| theirs.iter().filter_map(|other| one.within(other)));
    let all = Vec::from_iter(pairs.take(SPANS_MAX + 1));
    if all.len() > SPANS_MAX { ours.to_vec() } else { all }
}

/// A column, and the spans that its value lies in wherever the filter is true.
fn spans(filter: &Expr) -> Option<(&str, Vec<Span>)> {
    let single = |name, span| Some((name, vec![span]));
    match filter {
        Expr::Column(column) => single(column.name(), Span::Bool(true)),
        Expr::Not(inner) => single(inner.try_as_col()?.name(), Span::Bool(false)),
        Expr::InList(InList { expr, list, negated: false }) => {
            let points = list.iter().map(|item| compared(Operator::Eq, item));
            Some((column_in(expr)?, points.collect::<Option<_>>()?))
        }
        Expr::Between(Between { expr, negated: false, low, high }) => {
            let (low, high) = (compared(Operator::GtEq, low)?, compared(Operator::LtEq, high)?);
            Some((column_in(expr)?, low.within(&high).into_iter().collect()))
        }
        Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::And | Operator::Or), right }) => {
            let ((name, ours), (other, theirs)) = (spans(left)?, spans(right)?);
            let both =
                if *op == Operator::Or { [ours, theirs].concat() } else { common(&ours, &theirs) };
            (name == other).then_some((name, both))
        }
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match column_in(left) {
            Some(name) => single(name, compared(*op, right)?),
            None => single(column_in(right)?, compared(op.swap()?, left)?),
        },
        _ => None,
    }
}

/// Looks through the casts that keep a value's order and meaning.
fn column_in(expr: &Expr) -> Option<&str> {
    match expr {
        Expr::Column(column) => Some(column.name()),
        Expr::Cast(cast) => match (cast.expr.try_as_col()?.name(), cast.field.data_type()) {
            (name @ "_time", DataType::Date32) | (name @ "epoch", DataType::Float64) => Some(name),
            _ => None,
        },
        _ => None,
    }
}

/// The values for which `value op literal` is true. Times count as Unix seconds.
fn compared(op: Operator, literal: &Expr) -> Option<Span> {
    let (has_low, has_high) = match op {
        Operator::Eq => (true, true),
        Operator::Gt | Operator::GtEq => (true, false),
        Operator::Lt | Operator::LtEq => (false, true),
        _ => return None,
    };
    let Expr::Literal(value, _) = literal else { return None };
    // A strict bound on whole numbers leaves the literal out.
    let step = i64::from(op == Operator::Gt) - i64::from(op == Operator::Lt);
    let (low, high) = match *value {
        ScalarValue::Boolean(Some(value)) if op == Operator::Eq => return Some(Span::Bool(value)),
        ScalarValue::Int64(Some(number)) => [number.saturating_add(step) as f64; 2].into(),
        ScalarValue::Float64(Some(number)) if !number.is_nan() => (number, number),
        ScalarValue::Date32(Some(day)) => {
            (f64::from(day) * DAY_SECONDS, (f64::from(day) + 1.0) * DAY_SECONDS - 1.0)
        }
        ScalarValue::TimestampNanosecond(Some(time), _) => {
            [time.saturating_add(step).div_euclid(1_000_000_000) as f64; 2].into()
        }
        _ => {
            let text = value.try_as_str()??;
            let low = if has_low { text } else { "" };
            return Some(Span::Texts(low.into(), has_high.then(|| text.into())));
        }
    };
    let low = if has_low { low } else { f64::NEG_INFINITY };
    Some(Span::Numbers(low, if has_high { high } else { f64::INFINITY }))
}
