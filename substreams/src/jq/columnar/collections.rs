//! Makes arrays and objects, and takes them apart.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::ops::Range;
use std::ptr;

use super::eval::{Scope, both, each, one};
use super::memo::Memo;
use super::recipe::stages_of;
use super::value::{Arena, Outcome, Stop, Value};
use super::{Expr, arithmetic};
use crate::jq::value::number::EXACT_FLOATS_END;
use crate::jq::value::operators::Math;
use crate::jq::value::{Kind, Map};

/// `container` is open.
pub(super) fn item(container: Value<'_>, index: i64) -> Outcome<'_> {
    match container {
        Value::Array(items) => {
            let at = usize::try_from(if index < 0 { index + items.len() as i64 } else { index });
            Ok(at.ok().and_then(|at| items.get(at)).copied().unwrap_or(Value::Null))
        }
        Value::Null => Ok(Value::Null),
        _ => Err(Stop::Fails),
    }
}

/// `container` is open. A text is cut by its characters.
pub(super) fn slice(container: Value<'_>, from: Option<i64>, until: Option<i64>) -> Outcome<'_> {
    let range = |length: usize| -> Range<usize> {
        let place = |bound: i64| {
            (if bound < 0 { bound + length as i64 } else { bound }).clamp(0, length as i64) as usize
        };
        let start = from.map_or(0, place);
        start..until.map_or(length, place).max(start)
    };
    match container {
        Value::Null => Ok(Value::Null),
        Value::Array(items) => Ok(Value::Array(&items[range(items.len())])),
        Value::Text(text) if text.is_ascii() => Ok(Value::Text(&text[range(text.len())])),
        Value::Text(text) => {
            let starts = || (0..text.len()).filter(|&at| text[at] & 0xc0 != 0x80);
            let Range { start, end } = range(starts().count());
            let [start, end] = [start, end].map(|at| starts().nth(at).unwrap_or(text.len()));
            Ok(Value::Text(&text[start..end]))
        }
        _ => Err(Stop::Fails),
    }
}

pub(super) fn collect<'a>(items: &'a Expr, input: Value<'a>, scope: &Scope<'_, 'a>) -> Outcome<'a> {
    let mut array = scope.arena.list(0)?;
    each(items, input, scope, &mut |item| scope.arena.check(0).map(|()| array.push(item)))?;
    Ok(Value::Array(array.into_bump_slice()))
}

pub(super) fn object<'a>(
    fields: &'a [[Expr; 2]],
    input: Value<'a>,
    scope: &Scope<'_, 'a>,
) -> Outcome<'a> {
    let (mut pairs, mut so_far) = (scope.arena.list(fields.len())?, Ok(()));
    for [key, value] in fields {
        let pair = both(one(key, input, scope), one(value, input, scope));
        so_far = both(so_far, pair).and_then(|((), (key, value))| {
            let Value::Text(key) = key else { return Err(Stop::Unsure) };
            match pairs.iter_mut().find(|(earlier, _)| *earlier == key) {
                Some((_, earlier)) => *earlier = value,
                None => pairs.push((key, value)),
            }
            Ok(())
        });
    }
    so_far.map(|()| Value::Object(pairs.into_bump_slice()))
}

/// An object of any size as it is built. A key keeps the place where it first came.
pub(super) type Fields<'a> = Map<&'a [u8], Value<'a>>;

pub(super) fn to_object<'a>(fields: Fields<'a>, arena: Arena<'a>) -> Outcome<'a> {
    let mut pairs = arena.list(fields.len())?;
    pairs.extend(fields);
    Ok(Value::Object(pairs.into_bump_slice()))
}

/// A value that compares with any other of its sort, in one total order.
struct Key<'a>(Value<'a>, Arena<'a>);

impl<'a> Key<'a> {
    /// Large floats are left out, since one can equal two different integers.
    fn new(value: Value<'a>, arena: Arena<'a>) -> Result<Self, Stop> {
        let is_plain = |value: &Value<'_>| match value {
            Value::Float(number) => number.abs() < EXACT_FLOATS_END,
            other => other.kind() < Kind::Array,
        };
        match value.open(arena)? {
            array @ Value::Array(items) if items.iter().all(is_plain) => Ok(Self(array, arena)),
            scalar if is_plain(&scalar) => Ok(Self(scalar, arena)),
            _ => Err(Stop::Unsure),
        }
    }
}

impl Ord for Key<'_> {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.compare(other.0, self.1).expect("keys are scalars, or open arrays of them")
    }
}

impl PartialOrd for Key<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Key<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Key<'_> {}

/// `array` is open.
pub(super) fn group_by<'a>(key: &'a Expr, array: Value<'a>, scope: &Scope<'_, 'a>) -> Outcome<'a> {
    let (Value::Array(items), arena) = (array, scope.arena) else { return Err(Stop::Fails) };
    let (mut places, mut groups) = (BTreeMap::new(), Vec::<Vec<_>>::new());
    let mut memo = match items.first() {
        Some(Value::Stored(field, _)) => Some((*field, Memo::new(stages_of(key), field))),
        _ => None,
    };
    for &item in items {
        let memo = match (item, &mut memo) {
            (Value::Stored(its, event), Some((field, memo))) if ptr::eq(its, *field) => {
                Some((memo, event))
            }
            _ => None,
        };
        let place = match memo.as_ref().and_then(|(memo, event)| memo.get(*event)) {
            Some(place) => place,
            None => {
                let key = one(key, item, scope)
                    .map_err(|stop| if stop == Stop::Empty { Stop::Unsure } else { stop });
                let place = *places.entry(Key::new(key?, arena)?).or_insert(groups.len());
                groups.resize_with(places.len(), Vec::new);
                memo.into_iter().for_each(|(memo, event)| memo.put(event, || Some(place)));
                place
            }
        };
        groups[place].push(item);
    }
    arena.check(size_of_val(items))?;
    let groups = places.values().map(|&at| Value::Array(arena.0.alloc_slice_copy(&groups[at])));
    Ok(Value::Array(arena.0.alloc_slice_fill_iter(groups)))
}

pub(super) fn tally<'a>(
    [source, key, amount]: &'a [Expr; 3],
    input: Value<'a>,
    scope: &Scope<'_, 'a>,
) -> Outcome<'a> {
    let mut totals = Fields::default();
    let mut count = |item| {
        let [key, amount] = [key, amount].map(|part| one(part, Value::Null, &scope.with(item)));
        let (Ok(Value::Text(key)), Ok(amount)) = (key, amount) else { return Err(Stop::Unsure) };
        let total = totals.entry(key).or_insert(Value::Null);
        arithmetic::calculate(*total, Math::Add, amount, scope.arena).map(|sum| *total = sum)
    };
    each(source, input, scope, &mut count).map_err(|_| Stop::Unsure)?;
    to_object(totals, scope.arena)
}
