//! Functions of arrays and objects, and of values of any kind.

use std::cmp::Ordering;

use super::Entry;
use crate::jq::value::operators::{Math, negate};
use crate::jq::value::{Error, Kind, Map, Result, Value, paths, sorted_keys, write};

pub(in crate::jq) const ENTRY_KEY_NAMES: [&str; 4] = ["key", "Key", "name", "Name"];
pub(in crate::jq) const ENTRY_VALUE_NAMES: [&str; 2] = ["value", "Value"];

pub(super) const ALL: &[Entry] = &[
    ("error", 0, |value, _| Err(Error(value))),
    ("type", 0, |value, _| Ok(value.kind().name().into())),
    ("isboolean", 0, |value, _| Ok((value.kind() == Kind::Boolean).into())),
    ("isnumber", 0, |value, _| Ok((value.kind() == Kind::Number).into())),
    ("isstring", 0, |value, _| Ok((value.kind() == Kind::String).into())),
    ("isarray", 0, |value, _| Ok((value.kind() == Kind::Array).into())),
    ("isobject", 0, |value, _| Ok((value.kind() == Kind::Object).into())),
    ("length", 0, |value, _| length(value)),
    ("keys", 0, |value, _| match &value {
        Value::Object(fields) => {
            Ok(sorted_keys(fields).into_iter().cloned().map(Value::Text).collect())
        }
        _ => keys(&value).map(Value::from),
    }),
    ("keys_unsorted", 0, |value, _| keys(&value).map(Value::from)),
    ("has", 1, |value, [key, ..]| has(&value, key)),
    ("contains", 1, |whole, [part, ..]| match whole.kind() == part.kind() {
        true if whole.is_true() == part.is_true() => Ok(contains(&whole, part).into()),
        _ => Err(Error::about_both(&whole, part, "cannot have their containment checked")),
    }),
    ("add", 0, |items, _| items.items()?.try_fold(Value::Null, |sum, it| Math::Add.apply(sum, it))),
    ("reverse", 0, |items, _| reverse(&items)),
    ("flatten", 0, |items, _| flatten(&items, &Value::Int(-1))),
    ("flatten", 1, |items, [depth, ..]| match depth.compare(&Value::Int(0)) {
        Ordering::Less => Err(Error::new("flatten depth must not be negative")),
        _ => flatten(&items, depth),
    }),
    ("sort", 0, |items, _| Ok(sorted(sortable(&items)?, &items)?.iter().map(item).collect())),
    ("unique", 0, |items, _| grouped(sortable(&items)?, &items, |alike| item(&alike[0]))),
    ("min", 0, |items, _| extreme(&items, &items, Ordering::is_lt)),
    ("max", 0, |items, _| extreme(&items, &items, Ordering::is_ge)),
    ("_sort_by", 1, |items, [keys, ..]| Ok(sorted(&items, keys)?.iter().map(item).collect())),
    ("_group_by", 1, |items, [keys, ..]| {
        grouped(&items, keys, |alike| alike.iter().map(item).collect())
    }),
    ("_unique_by", 1, |items, [keys, ..]| grouped(&items, keys, |alike| item(&alike[0]))),
    ("_min_by", 1, |items, [keys, ..]| extreme(&items, keys, Ordering::is_lt)),
    ("_max_by", 1, |items, [keys, ..]| extreme(&items, keys, Ordering::is_ge)),
    ("bsearch", 1, |items, [wanted, ..]| search(&items, wanted)),
    ("to_entries", 0, |value, _| to_entries(&value)),
    ("from_entries", 0, |entries, _| from_entries(&entries)),
    ("setpath", 2, |value, [path, part, _]| {
        paths::change_at(value, paths::keys_of(path)?, |_| Ok(part.clone()))
    }),
    ("delpaths", 1, |value, [all, ..]| {
        paths::delete_all(value, all.array_or("Paths must be specified as an array")?)
    }),
    ("_stream", 0, |value, _| {
        let mut events = Vec::new();
        stream(&value, &[], &mut events)?;
        Ok(events.into())
    }),
];

fn length(value: Value) -> Result {
    Ok(match &value {
        Value::Null => Value::Int(0),
        Value::Bool(_) => return Err(Error::about(&value, "has no length")),
        Value::Text(text) => text.chars().count().into(),
        Value::Array(items) => items.len().into(),
        Value::Object(fields) => fields.len().into(),
        number if number.as_float().is_some_and(f64::is_sign_negative) => negate(number)?,
        _ => value,
    })
}

fn keys(value: &Value) -> Result<Vec<Value>> {
    match value {
        Value::Array(items) => Ok((0..items.len()).map(Value::from).collect()),
        Value::Object(fields) => Ok(fields.keys().cloned().map(Value::Text).collect()),
        _ => Err(Error::about(value, "has no keys")),
    }
}

fn has(value: &Value, key: &Value) -> Result {
    Ok(Value::Bool(match (value, key) {
        (Value::Null, _) => false,
        (Value::Object(fields), Value::Text(key)) => fields.contains_key(key),
        (Value::Array(items), _) if let Some(index) = key.as_float() => {
            index > -1.0 && index < items.len() as f64 && !items.is_empty()
        }
        _ => {
            let (kind, key) = (value.kind().name(), key.kind().name());
            return Err(Error::new(format_args!("Cannot check whether {kind} has a {key} key")));
        }
    }))
}

fn contains(whole: &Value, part: &Value) -> bool {
    match (whole, part) {
        (Value::Text(text), Value::Text(part)) => text.contains(part.as_str()),
        (Value::Array(items), Value::Array(parts)) => {
            parts.iter().all(|part| items.iter().any(|item| contains(item, part)))
        }
        (Value::Object(fields), Value::Object(parts)) => {
            parts.iter().all(|(key, part)| fields.get(key).is_some_and(|it| contains(it, part)))
        }
        _ => whole == part,
    }
}

/// Whatever has no length reverses to an empty array, and anything else fails as indexing would.
fn reverse(value: &Value) -> Result {
    if let Some(items) = value.as_array() {
        return Ok(items.iter().rev().cloned().collect());
    }
    let length = length(value.clone())?;
    match length == Value::Int(0) {
        true => Ok(Vec::new().into()),
        false => paths::get(value, &Math::Sub.apply(length, &Value::Int(1))?),
    }
}

fn flatten(items: &Value, depth: &Value) -> Result {
    fn gather(items: &Value, depth: &Value, flat: &mut Vec<Value>) -> Result<()> {
        for item in items.items()? {
            match item.kind() == Kind::Array && *depth != Value::Int(0) {
                true => gather(item, &Math::Sub.apply(depth.clone(), &Value::Int(1))?, flat)?,
                false => flat.push(item.clone()),
            }
        }
        Ok(())
    }
    let mut flat = Vec::new();
    gather(items, depth, &mut flat)?;
    Ok(flat.into())
}

/// An item, and the key that it is sorted by.
type Keyed<'v> = (&'v Value, &'v Value);

fn item(keyed: &Keyed<'_>) -> Value {
    keyed.0.clone()
}

fn sortable(items: &Value) -> Result<&Value> {
    let refusal = || Error::about(items, "cannot be sorted, as it is not an array");
    items.as_array().map(|_| items).ok_or_else(refusal)
}

fn keyed<'v>(items: &'v Value, keys: &'v Value, complaint: &str) -> Result<Vec<Keyed<'v>>> {
    let both = items.as_array().zip(keys.as_array());
    let (items, keys) = both.ok_or_else(|| Error::about_both(items, keys, complaint))?;
    Ok(items.iter().zip(keys).collect())
}

fn sorted<'v>(items: &'v Value, keys: &'v Value) -> Result<Vec<Keyed<'v>>> {
    let mut keyed = keyed(items, keys, "cannot be sorted, as they are not both arrays")?;
    keyed.sort_by(|left, right| left.1.total_order(right.1));
    Ok(keyed)
}

fn grouped(items: &Value, keys: &Value, sum_up: fn(&[Keyed<'_>]) -> Value) -> Result {
    Ok(sorted(items, keys)?.chunk_by(|left, right| left.1 == right.1).map(sum_up).collect())
}

fn extreme(items: &Value, keys: &Value, beats: fn(Ordering) -> bool) -> Result {
    let keyed = keyed(items, keys, "cannot be iterated over")?.into_iter();
    let best = keyed.reduce(|best, next| if beats(next.1.compare(best.1)) { next } else { best });
    Ok(best.as_ref().map(item).unwrap_or_default())
}

/// The library's search may pick another of several equal items, or go another way in unsorted ones.
fn search(items: &Value, wanted: &Value) -> Result {
    let items = items.as_array().ok_or_else(|| Error::about(items, "cannot be searched from"))?;
    let mut open = 0..items.len();
    while !open.is_empty() {
        let middle = open.start.midpoint(open.end);
        match wanted.compare(&items[middle]) {
            Ordering::Equal => return Ok(middle.into()),
            Ordering::Less => open.end = middle,
            Ordering::Greater => open.start = middle + 1,
        }
    }
    Ok(Value::Int(-1 - open.start as i64))
}

fn to_entries(value: &Value) -> Result {
    let entry = |(key, value): (_, &Value)| Value::object([("key", key), ("value", value.clone())]);
    Ok(keys(value)?.into_iter().zip(value.items()?).map(entry).collect())
}

fn from_entries(entries: &Value) -> Result {
    let mut fields = Map::default();
    for entry in entries.items()? {
        let mut key = Value::Null;
        for name in ENTRY_KEY_NAMES {
            if !key.is_true() {
                key = paths::get(entry, &name.into())?;
            }
        }
        let (Value::Object(parts), Kind::String | Kind::Number) = (entry, key.kind()) else {
            return Err(Error::new(format_args!("Cannot use {} as object key", key.described())));
        };
        let value = ENTRY_VALUE_NAMES.into_iter().find_map(|name| parts.get(name));
        fields.insert(write::to_text(&key)?, value.cloned().unwrap_or_default());
    }
    Ok(fields.into())
}

/// `[path, leaf]` for each leaf, and `[path]` after the last item of each array or object.
fn stream(value: &Value, path: &[Value], events: &mut Vec<Value>) -> Result<()> {
    let mut last = None;
    for key in if value.kind() >= Kind::Array { keys(value)? } else { Vec::new() } {
        let item = paths::get(value, &key)?;
        stream(&item, last.insert([path, &[key]].concat()), events)?;
    }
    events.push(Value::from(match last {
        Some(last) => vec![last.into()],
        None => vec![path.to_vec().into(), value.clone()],
    }));
    Ok(())
}
