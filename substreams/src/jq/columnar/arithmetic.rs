//! `+`, `-`, `*`, `/`, `%` and `add`.

use super::collections::{Fields, to_object};
use super::value::{Arena, Outcome, Stop, Value};
use crate::jq::value::Kind;
use crate::jq::value::number::{EXACT_FLOATS_END, as_whole};
use crate::jq::value::operators::Math;

pub(super) fn calculate<'a>(
    left: Value<'a>,
    operator: Math,
    right: Value<'a>,
    arena: Arena<'a>,
) -> Outcome<'a> {
    match (left.as_float().zip(right.as_float()), operator) {
        (Some(floats), _) => with_numbers((left, right), floats, operator),
        (None, Math::Add) => sum(&[left, right], arena),
        // Texts repeat and split, arrays subtract, and objects merge.
        _ if left.kind().min(right.kind()) > Kind::Boolean => Err(Stop::Unsure),
        _ => Err(Stop::Fails),
    }
}

fn with_numbers<'a>(
    values: (Value<'_>, Value<'_>),
    floats: (f64, f64),
    operator: Math,
) -> Outcome<'a> {
    let apply = |exact: fn(i64, i64) -> Option<i64>, float: f64| match values {
        (Value::Int(left), Value::Int(right)) => {
            exact(left, right).map(Value::Int).ok_or(Stop::Unsure)
        }
        _ => Value::float(float),
    };
    let (left, right) = floats;
    match operator {
        Math::Add => apply(i64::checked_add, left + right),
        Math::Sub => apply(i64::checked_sub, left - right),
        Math::Mul if left * right == 0.0 => narrowed(left * right),
        Math::Mul => apply(i64::checked_mul, left * right),
        Math::Div if right == 0.0 => Err(Stop::Fails),
        Math::Div => match values {
            (Value::Int(dividend), Value::Int(divisor))
                if left.abs() >= EXACT_FLOATS_END && dividend.wrapping_rem(divisor) == 0 =>
            {
                apply(i64::checked_div, left / right)
            }
            _ => narrowed(left / right),
        },
        Math::Rem => {
            let whole = |value, float| if let Value::Int(it) = value { it } else { float as i64 };
            match (whole(values.0, left), whole(values.1, right)) {
                (_, 0) => Err(Stop::Fails),
                (left, right) => Ok(Value::Int(left.wrapping_rem(right))),
            }
        }
    }
}

fn narrowed<'a>(number: f64) -> Outcome<'a> {
    as_whole(number).map_or_else(|| Value::float(number), |whole| Ok(Value::Int(whole)))
}

pub(super) fn rounded(number: Value<'_>, round: fn(f64) -> f64) -> Outcome<'_> {
    match number {
        Value::Int(_) => Ok(number),
        Value::Float(number) => narrowed(round(number)),
        _ => Err(Stop::Fails),
    }
}

/// Adds from the left. Null adds nothing, and all others must be of one kind.
pub(super) fn sum<'a>(values: &[Value<'a>], arena: Arena<'a>) -> Outcome<'a> {
    let mut values = values.iter().copied().filter(|value| value.kind() != Kind::Null).peekable();
    let first = values.next().unwrap_or(Value::Null);
    if values.peek().is_none() {
        return Ok(first);
    }
    if values.clone().any(|value| value.kind() != first.kind()) || first.kind() == Kind::Boolean {
        return Err(Stop::Fails);
    }
    if first.kind() == Kind::Number {
        return values.try_fold(first, |total, value| calculate(total, Math::Add, value, arena));
    }
    let (mut text, mut items, mut fields) = (arena.list(0)?, arena.list(0)?, None::<Fields<'_>>);
    for value in [first].into_iter().chain(values) {
        match value.open(arena)? {
            Value::Text(more) => {
                arena.check(more.len()).map(|()| text.extend_from_slice_copy(more))?
            }
            Value::Array(more) => {
                arena.check(size_of_val(more)).map(|()| items.extend_from_slice_copy(more))?
            }
            Value::Object(more) => fields.get_or_insert_default().extend(more.iter().copied()),
            _ => return Err(Stop::Unsure),
        }
    }
    match fields {
        Some(fields) => to_object(fields, arena),
        None if first.kind() == Kind::Array => Ok(Value::Array(items.into_bump_slice())),
        None => Ok(Value::Text(text.into_bump_slice())),
    }
}
