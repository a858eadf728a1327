//! A jq program as a tree. Names are slices of the program's text, so they also tell their place.

pub(super) mod literal;
mod parser;
mod scanner;

pub(super) use parser::{parse, parse_definitions};

use super::value::operators::{Cmp, Math};

pub(super) type Child<'s> = Box<Term<'s>>;

#[derive(Debug)]
pub(super) enum Term<'s> {
    Identity,
    Number(&'s str),
    /// With the format that is applied to what it interpolates, such as `@base64`.
    Text(Option<&'s str>, Vec<Piece<'s>>),
    /// With its `$`.
    Variable(&'s str),
    /// Also `..`, a format such as `@csv`, `null`, `true` and `false`.
    Call(&'s str, Vec<Term<'s>>),
    Array(Child<'s>),
    /// A key with no value takes the input's, as in `{a}`.
    Object(Vec<(Term<'s>, Option<Term<'s>>)>),
    /// With a `?` if the flag is set, which covers only this step.
    Step(Child<'s>, Step<'s>, bool),
    Negate(Child<'s>),
    Binary(Child<'s>, Operator, Child<'s>),
    /// `SOURCE as PATTERN | BODY`
    Bind(Child<'s>, Pattern<'s>, Child<'s>),
    Fold(Box<Fold<'s>>),
    If(Box<[Term<'s>; 3]>),
    Try(Child<'s>, Option<Child<'s>>),
    Label(&'s str, Child<'s>),
    Break(&'s str),
    Define(Box<Definition<'s>>, Child<'s>),
}

#[derive(Debug)]
pub(super) enum Piece<'s> {
    Text(String),
    Term(Term<'s>),
}

#[derive(Debug)]
pub(super) enum Step<'s> {
    Index(Child<'s>),
    Slice(Option<Child<'s>>, Option<Child<'s>>),
    Each,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Operator {
    Pipe,
    Comma,
    Alternative,
    Or,
    And,
    Compare(Cmp),
    Math(Math),
    /// `|=`
    Update,
    Assign(Assignment),
}

/// The assignments whose right side runs on the whole input, and not on the part that is replaced.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Assignment {
    /// `=`
    Plain,
    /// `//=`
    Alternative,
    /// `+=` and its like.
    Math(Math),
}

#[derive(Debug)]
pub(super) enum Pattern<'s> {
    Variable(&'s str),
    /// The keys or indexes of an object or an array, and what each part is bound to.
    Parts(Vec<(Key<'s>, Pattern<'s>)>),
}

#[derive(Debug)]
pub(super) enum Key<'s> {
    Index(usize),
    Term(Term<'s>),
}

/// `reduce`, or `foreach` if it has an `extract`.
#[derive(Debug)]
pub(super) struct Fold<'s> {
    pub source: Term<'s>,
    pub pattern: Pattern<'s>,
    pub start: Term<'s>,
    pub update: Term<'s>,
    pub extract: Option<Term<'s>>,
}

#[derive(Debug)]
pub(super) struct Definition<'s> {
    pub name: &'s str,
    /// Those that are values keep their `$`.
    pub parameters: Vec<&'s str>,
    pub body: Term<'s>,
}

/// Why a program does not compile.
#[derive(Debug)]
pub(super) struct Mistake<'s> {
    pub message: String,
    /// A slice of the program that starts where the mistake is.
    pub place: &'s str,
}

impl Term<'_> {
    fn text(text: &str) -> Self {
        Self::Text(None, vec![Piece::Text(text.into())])
    }
}
