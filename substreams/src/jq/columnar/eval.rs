//! Runs an expression on a value.

use epochring_blob::Tags;

use super::value::{Arena, Outcome, Stop, Value};
use super::{Expr, arithmetic, collections};
use crate::jq::VARIABLES;

pub(super) struct Scope<'s, 'a> {
    pub arena: Arena<'a>,
    pub tags: &'a Tags,
    /// The innermost variable, and the scope around it. The tags are the outermost.
    pub bound: Option<(Value<'a>, &'s Scope<'s, 'a>)>,
}

impl<'a> Scope<'_, 'a> {
    pub fn with<'s>(&'s self, value: Value<'a>) -> Scope<'s, 'a> {
        Scope { arena: self.arena, tags: self.tags, bound: Some((value, self)) }
    }

    fn variable(&self, place: usize) -> Outcome<'a> {
        let Tags { epoch, dc, kind, subtype } = self.tags;
        match (self.bound, place) {
            (Some((value, _)), 0) => Ok(value),
            (Some((_, outer)), _) => outer.variable(place - 1),
            (None, _) => match VARIABLES.len() - 1 - place {
                0 => i64::try_from(*epoch).map(Value::Int).map_err(|_| Stop::Unsure),
                tag => Ok(Value::Text([dc, kind, subtype][tag - 1].as_bytes())),
            },
        }
    }
}

pub(super) type Emit<'e, 'a> = &'e mut dyn FnMut(Value<'a>) -> Result<(), Stop>;

/// Gives each value to `emit`. It never stops with [`Stop::Empty`].
pub(super) fn each<'a>(
    expr: &'a Expr,
    input: Value<'a>,
    scope: &Scope<'_, 'a>,
    emit: Emit<'_, 'a>,
) -> Result<(), Stop> {
    match expr {
        Expr::Each(is_optional) => match input.open(scope.arena)? {
            Value::Array(items) => items.iter().copied().try_for_each(emit),
            Value::Object(pairs) => pairs.iter().map(|pair| pair.1).try_for_each(emit),
            _ => is_optional.then_some(()).ok_or(Stop::Fails),
        },
        Expr::Both(sides) => sides.iter().try_for_each(|side| each(side, input, scope, emit)),
        Expr::Fan(sides) => {
            each(&sides[0], input, scope, &mut |value| each(&sides[1], value, scope, emit))
        }
        Expr::Bind(sides) => each(&sides[0], input, scope, &mut |value| {
            each(&sides[1], input, &scope.with(value), emit)
        }),
        single => match one(single, input, scope) {
            Err(Stop::Empty) => Ok(()),
            outcome => emit(outcome?),
        },
    }
}

/// For an expression that gives at most one value. The commonest kinds take no call.
#[inline(always)]
pub(super) fn one<'a>(expr: &'a Expr, input: Value<'a>, scope: &Scope<'_, 'a>) -> Outcome<'a> {
    match expr {
        Expr::Int(number) => Ok(Value::Int(*number)),
        Expr::Text(text) => Ok(Value::Text(text.as_bytes())),
        Expr::Key(key) => Ok(input.member(key, scope.arena)?.unwrap_or(Value::Null)),
        _ => any_one(expr, input, scope),
    }
}

fn any_one<'a>(expr: &'a Expr, input: Value<'a>, scope: &Scope<'_, 'a>) -> Outcome<'a> {
    let (arena, run) = (scope.arena, |expr: &'a Expr| one(expr, input, scope));
    match expr {
        Expr::Int(_) | Expr::Text(_) | Expr::Key(_) => run(expr),
        Expr::Null => Ok(Value::Null),
        Expr::Bool(flag) => Ok(Value::Bool(*flag)),
        Expr::Float(number) => Ok(Value::Float(*number)),
        Expr::Variable(place) => scope.variable(*place),
        Expr::Has(key) => Ok(Value::Bool(input.member(key, arena)?.is_some())),
        Expr::Item(index) => collections::item(input.open(arena)?, *index),
        Expr::Slice(from, until) => collections::slice(input.open(arena)?, *from, *until),
        Expr::Matches(pattern) => match input {
            Value::Text(text) => pattern.is_in(text, arena).map(Value::Bool),
            _ => Err(Stop::Fails),
        },
        Expr::Filter(filter) => filter(input, arena),
        Expr::With(filter, argument) => filter(input, run(argument)?, arena),
        Expr::Pipe(stages) => {
            stages.iter().try_fold(input, |value, stage| one(stage, value, scope))
        }
        Expr::Select(condition) => run(condition)?.is_true().then_some(input).ok_or(Stop::Empty),
        Expr::Try(body) => {
            run(body).map_err(|stop| if stop == Stop::Fails { Stop::Empty } else { stop })
        }
        Expr::If(parts) => run(&parts[if run(&parts[0])?.is_true() { 1 } else { 2 }]),
        Expr::Alternative(sides) => match run(&sides[0]) {
            Ok(Value::Null | Value::Bool(false)) | Err(Stop::Empty) => run(&sides[1]),
            outcome => outcome,
        },
        Expr::Logic(decisive, sides) => match run(&sides[0])?.is_true() {
            left if left == *decisive => Ok(Value::Bool(left)),
            _ => Ok(Value::Bool(run(&sides[1])?.is_true())),
        },
        Expr::Compare(comparison, sides) => {
            let (left, right) = both(run(&sides[0]), run(&sides[1]))?;
            Ok(Value::Bool(comparison.holds_for(left.compare(right, arena)?)))
        }
        Expr::Calculate(operator, sides) => {
            let (left, right) = both(run(&sides[0]), run(&sides[1]))?;
            arithmetic::calculate(left, *operator, right, arena)
        }
        Expr::Array(items) => collections::collect(items, input, scope),
        Expr::Object(fields) => collections::object(fields, input, scope),
        Expr::GroupBy(key) => collections::group_by(key, input.open(arena)?, scope),
        Expr::Tally(parts) => collections::tally(parts, input, scope),
        Expr::Bind(sides) => one(&sides[1], input, &scope.with(run(&sides[0])?)),
        Expr::Each(_) | Expr::Both(_) | Expr::Fan(_) => Err(Stop::Unsure),
    }
}

/// Two operands. If one fails and the other is empty, the outcome hangs on which runs first.
#[inline]
pub(super) fn both<A, B>(left: Result<A, Stop>, right: Result<B, Stop>) -> Result<(A, B), Stop> {
    match (left, right) {
        (Ok(left), Ok(right)) => Ok((left, right)),
        (Err(left), Err(right)) if left != right => Err(Stop::Unsure),
        (Err(stop), _) | (_, Err(stop)) => Err(stop),
    }
}
