//! The builtins that are plain functions of their input.

use memchr::memmem;

use super::arithmetic::{rounded, sum};
use super::collections::{Fields, to_object};
use super::value::{Arena, Outcome, Stop, Value};
use crate::jq::builtins::{ENTRY_KEY_NAMES, ENTRY_VALUE_NAMES};
use crate::jq::value::Kind;

pub(in crate::jq) type Filter = for<'a> fn(Value<'a>, Arena<'a>) -> Outcome<'a>;
pub(in crate::jq) type With = for<'a> fn(Value<'a>, Value<'a>, Arena<'a>) -> Outcome<'a>;

pub(super) fn filter(name: &str) -> Option<Filter> {
    Some(match name {
        "empty" => |_, _| Err(Stop::Empty),
        "not" => |value, _| Ok(Value::Bool(!value.is_true())),
        "length" => length,
        "type" => |value, _| Ok(Value::Text(value.kind().name().as_bytes())),
        "tostring" => to_text,
        "ascii_downcase" => |value, arena| recased(value, <[u8]>::make_ascii_lowercase, arena),
        "ascii_upcase" => |value, arena| recased(value, <[u8]>::make_ascii_uppercase, arena),
        "floor" => |value, _| rounded(value, f64::floor),
        "ceil" => |value, _| rounded(value, f64::ceil),
        "round" => |value, _| rounded(value, f64::round),
        "add" => |value, arena| sum(items(value, arena)?, arena),
        "from_entries" => from_entries,
        _ => return None,
    })
}

pub(super) fn with(name: &str) -> Option<With> {
    Some(match name {
        "startswith" => |text, part, _| test_texts(text, part, <[u8]>::starts_with),
        "endswith" => |text, part, _| test_texts(text, part, <[u8]>::ends_with),
        "contains" => contains,
        "ltrimstr" => |text, part, _| Ok(trimmed(text, part, <[u8]>::strip_prefix)),
        "rtrimstr" => |text, part, _| Ok(trimmed(text, part, <[u8]>::strip_suffix)),
        _ => return None,
    })
}

pub(super) fn negate<'a>(value: Value<'a>, _: Arena<'a>) -> Outcome<'a> {
    match value {
        Value::Int(0) => Ok(Value::Float(-0.0)),
        Value::Int(number) => number.checked_neg().map(Value::Int).ok_or(Stop::Unsure),
        Value::Float(number) => Ok(Value::Float(-number)),
        _ => Err(Stop::Fails),
    }
}

fn length<'a>(value: Value<'a>, arena: Arena<'a>) -> Outcome<'a> {
    let count = match value.open(arena)? {
        Value::Null => 0,
        Value::Int(number) => return number.checked_abs().map(Value::Int).ok_or(Stop::Unsure),
        Value::Float(number) => return Ok(Value::Float(number.abs())),
        Value::Text(text) => text.iter().filter(|&&byte| byte & 0xc0 != 0x80).count(),
        Value::Array(items) => items.len(),
        Value::Object(pairs) => pairs.len(),
        _ => return Err(Stop::Fails),
    };
    Ok(Value::Int(count as i64))
}

pub(super) fn to_text<'a>(value: Value<'a>, arena: Arena<'a>) -> Outcome<'a> {
    let copy =
        |text: &[u8]| arena.check(text.len()).map(|()| Value::Text(arena.0.alloc_slice_copy(text)));
    match value {
        Value::Text(_) => Ok(value),
        Value::Int(number) => copy(itoa::Buffer::new().format(number).as_bytes()),
        _ => {
            let mut json = Vec::new();
            value.write(arena, &mut json, 0)?;
            copy(&json)
        }
    }
}

fn recased<'a>(value: Value<'a>, recase: fn(&mut [u8]), arena: Arena<'a>) -> Outcome<'a> {
    let Value::Text(text) = value else { return Err(Stop::Fails) };
    arena.check(text.len())?;
    let text = arena.0.alloc_slice_copy(text);
    recase(text);
    Ok(Value::Text(text))
}

/// What `.[]` would give, unless that is an object's values.
fn items<'a>(value: Value<'a>, arena: Arena<'a>) -> Result<&'a [Value<'a>], Stop> {
    match value.open(arena)? {
        Value::Array(items) => Ok(items),
        Value::Object(_) => Err(Stop::Unsure),
        _ => Err(Stop::Fails),
    }
}

fn from_entries<'a>(entries: Value<'a>, arena: Arena<'a>) -> Outcome<'a> {
    let mut fields = Fields::default();
    for entry in items(entries, arena)? {
        let Value::Object(parts) = entry.open(arena)? else { return Err(Stop::Fails) };
        let part = |name: &&str| parts.iter().find(|it| it.0 == name.as_bytes()).map(|it| it.1);
        let key = ENTRY_KEY_NAMES.iter().filter_map(part).find(|key| key.is_true());
        let key = key.filter(|key| matches!(key.kind(), Kind::String | Kind::Number));
        let Value::Text(key) = to_text(key.ok_or(Stop::Fails)?, arena)? else {
            return Err(Stop::Unsure);
        };
        fields.insert(key, ENTRY_VALUE_NAMES.iter().find_map(part).unwrap_or(Value::Null));
    }
    to_object(fields, arena)
}

fn test_texts<'a>(text: Value<'a>, part: Value<'a>, test: fn(&[u8], &[u8]) -> bool) -> Outcome<'a> {
    match (text, part) {
        (Value::Text(text), Value::Text(part)) => Ok(Value::Bool(test(text, part))),
        _ => Err(Stop::Fails),
    }
}

fn contains<'a>(whole: Value<'a>, part: Value<'a>, arena: Arena<'a>) -> Outcome<'a> {
    match (whole, part) {
        (Value::Text(text), Value::Text(part)) => Ok(Value::Bool(holds(text, part))),
        _ if (whole.kind(), whole.is_true()) != (part.kind(), part.is_true()) => Err(Stop::Fails),
        _ if whole.kind() >= Kind::Array => Err(Stop::Unsure),
        _ => Ok(Value::Bool(whole.compare(part, arena)?.is_eq())),
    }
}

/// For the short texts of events, where setting up a search would cost more than it saves.
pub(super) fn holds(text: &[u8], part: &[u8]) -> bool {
    const SHORT_TEXT_BYTES: usize = 256;
    match part.first() {
        Some(&first) if text.len() <= SHORT_TEXT_BYTES => {
            memchr::memchr_iter(first, text).any(|at| text[at..].starts_with(part))
        }
        _ => memmem::find(text, part).is_some(),
    }
}

type Strip = for<'t> fn(&'t [u8], &[u8]) -> Option<&'t [u8]>;

fn trimmed<'a>(value: Value<'a>, part: Value<'a>, strip: Strip) -> Value<'a> {
    match (value, part) {
        (Value::Text(text), Value::Text(part)) => Value::Text(strip(text, part).unwrap_or(text)),
        _ => value,
    }
}
