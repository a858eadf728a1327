//! The common part of jq, run straight on a chunk's columns.
//!
//! Values borrow from the columns or from an arena, so an event costs no allocation and no tree.
//! Only ordinary cases are decided here. For any other, such as an integer beyond 63 bits, the
//! event is run again in the interpreter. So is the first that fails, for the sake of its message.

mod arithmetic;
mod collections;
mod eval;
mod functions;
mod lower;
mod memo;
mod pattern;
mod recipe;
mod value;

use std::ops::Range;

use bumpalo::Bump;
use epochring_blob::Tags;

pub(super) use lower::lower;

use self::eval::{Scope, each};
use self::pattern::Pattern;
use self::recipe::Recipe;
use self::value::{Arena, Stop, Value};
use super::source::Field;
use super::value::operators::{Cmp, Math};
use crate::lines::Lines;

/// Each gives at most one value, unless it is `Each`, `Both` or `Fan`, or ends in one of those.
pub(super) enum Expr {
    Null,
    Bool(bool),
    Int(i64),
    Float(f64),
    Text(String),
    /// Counted from the innermost.
    Variable(usize),
    Key(String),
    Item(i64),
    Slice(Option<i64>, Option<i64>),
    Has(String),
    Matches(Pattern),
    Filter(functions::Filter),
    /// A filter with a value as its argument.
    With(functions::With, Box<Expr>),
    /// Empty for `.`.
    Pipe(Vec<Expr>),
    Select(Box<Expr>),
    Try(Box<Expr>),
    If(Box<[Expr; 3]>),
    Alternative(Box<[Expr; 2]>),
    /// `or` if the flag is set, and else `and`.
    Logic(bool, Box<[Expr; 2]>),
    Compare(Cmp, Box<[Expr; 2]>),
    Calculate(Math, Box<[Expr; 2]>),
    Array(Box<Expr>),
    Object(Vec<[Expr; 2]>),
    GroupBy(Box<Expr>),
    /// `reduce SOURCE as $item ({}; .[KEY] += AMOUNT)`
    Tally(Box<[Expr; 3]>),
    /// `VALUE as $name | BODY`
    Bind(Box<[Expr; 2]>),
    /// `.[]`, or `.[]?` if the flag is set.
    Each(bool),
    Both(Box<[Expr; 2]>),
    /// A pipe in which a side may give several values.
    Fan(Box<[Expr; 2]>),
}

pub(super) struct Runner<'a> {
    program: &'a Expr,
    tags: &'a Tags,
    /// The events of the chunk that it is at.
    rows: Range<usize>,
    event: &'a Field,
    arena: Bump,
    recipe: Option<Recipe<'a>>,
}

impl<'a> Runner<'a> {
    /// With the `rows` that it will run on one by one, it remembers what their values come to.
    pub fn new(
        program: &'a Expr,
        rows: Option<Range<usize>>,
        tags: &'a Tags,
        event: &'a Field,
    ) -> Self {
        let recipe = rows.and_then(|rows| Recipe::new(program, rows, tags, event));
        Self { program, tags, rows: 0..event.values.events(), event, arena: Bump::new(), recipe }
    }

    /// Moves on to another chunk.
    #[inline]
    pub fn enter(&mut self, tags: &'a Tags, rows: Range<usize>) {
        (self.tags, self.rows) = (tags, rows);
    }

    /// Runs on one event, or on the array of all. Returns false, with `lines` as they were, if
    /// that is left to the interpreter.
    #[inline(always)]
    pub fn run(&mut self, event: Option<usize>, lines: &mut Lines) -> bool {
        if let (Some(event), Some(recipe)) = (event, &mut self.recipe) {
            let before = (lines.text.len(), lines.values);
            if recipe.rejects(event)
                || recipe.write(event, &mut lines.text).is_some()
                    && (lines.text.len() == before.0 || lines.end_value().is_ok())
            {
                return true;
            }
            lines.text.truncate(before.0);
            lines.values = before.1;
        }
        self.run_in_full(event, lines)
    }

    #[inline(never)]
    fn run_in_full(&mut self, event: Option<usize>, lines: &mut Lines) -> bool {
        self.arena.reset();
        let (arena, before) = (Arena(&self.arena), (lines.text.len(), lines.values));
        let stored = |at| Value::Stored(self.event, at);
        let all = || Value::Array(self.arena.alloc_slice_fill_iter(self.rows.clone().map(stored)));
        let scope = Scope { arena, tags: self.tags, bound: None };
        let ended = each(self.program, event.map_or_else(all, stored), &scope, &mut |value| {
            value.write(arena, &mut lines.text, 0)?;
            lines.end_value().map_err(|_| Stop::Unsure)
        });
        match ended {
            Ok(()) => true,
            Err(Stop::Fails) if lines.error_sample.is_some() => {
                lines.errors += 1;
                true
            }
            Err(_) => {
                lines.text.truncate(before.0);
                lines.values = before.1;
                false
            }
        }
    }
}
