//! What an expression came to for each distinct value of the one field that it reads.
//!
//! A column has far fewer distinct values than events, so most events cost one lookup.

use std::ptr;

use epochring_blob::msgpack;

use super::Expr;
use crate::jq::source::Field;

pub(super) struct Memo<'a, T> {
    field: Option<&'a Field>,
    /// Only a map's own member is known to be merely absent: a value above it might be no map.
    is_member: bool,
    /// By code.
    known: Vec<Option<T>>,
}

impl<'a, T: Copy> Memo<'a, T> {
    /// For a pipe whose input is the map that an event has at `map`. It may remember nothing.
    pub fn new(stages: &[Expr], map: &'a Field) -> Self {
        let repeats = |field: &&Field| field.values.codes_end() < field.values.events() / 8 * 7;
        let field = read_by_pipe(stages, map).flatten().filter(repeats);
        let is_member = field.is_some_and(|field| map.members.iter().any(|it| ptr::eq(field, it)));
        let known = vec![None; field.map_or(0, |field| field.values.codes_end())];
        Self { field, is_member, known }
    }

    #[inline(always)]
    pub fn get(&self, event: usize) -> Option<T> {
        self.known[self.field?.values.code(event)]
    }

    /// Calls `outcome` only if it can stand for other events.
    #[inline]
    pub fn put(&mut self, event: usize, outcome: impl FnOnce() -> Option<T>) {
        // The code of a map tells only its keys.
        if let Some(Field { values, .. }) = self.field
            && values.get(event).map_or(self.is_member, |value| !msgpack::is_map(value))
        {
            self.known[values.code(event)] = outcome();
        }
    }
}

/// The field that leading keys lead to, and the stages after them.
pub(super) fn follow_keys<'a, 'e>(
    mut stages: &'e [Expr],
    mut field: &'a Field,
) -> (&'a Field, &'e [Expr]) {
    while let [Expr::Key(key), rest @ ..] = stages
        && let Some(member) = field.member(key)
    {
        (field, stages) = (member, rest);
    }
    (field, stages)
}

/// No field or one, or `None` if it may read more.
type Read<'a> = Option<Option<&'a Field>>;

fn read_by_pipe<'a>(stages: &[Expr], map: &'a Field) -> Read<'a> {
    match follow_keys(stages, map) {
        (field, rest) if rest.len() < stages.len() => Some(Some(field)),
        _ => read_by(stages.first()?, map),
    }
}

fn read_by<'a>(expr: &Expr, map: &'a Field) -> Read<'a> {
    let read_by_all = |parts: &[Expr]| {
        parts.iter().try_fold(None, |so_far: Option<&Field>, part| {
            match (so_far, read_by(part, map)?) {
                (Some(one), Some(other)) if !ptr::eq(one, other) => None,
                (one, other) => Some(one.or(other)),
            }
        })
    };
    match expr {
        Expr::Null | Expr::Bool(_) | Expr::Int(_) | Expr::Float(_) | Expr::Text(_) => Some(None),
        Expr::Key(key) | Expr::Has(key) => map.member(key).map(Some),
        Expr::Pipe(stages) => read_by_pipe(stages, map),
        Expr::Try(inner) | Expr::Array(inner) => read_by(inner, map),
        Expr::If(parts) => read_by_all(&parts[..]),
        Expr::Alternative(sides)
        | Expr::Logic(_, sides)
        | Expr::Compare(_, sides)
        | Expr::Calculate(_, sides) => read_by_all(&sides[..]),
        _ => None,
    }
}
