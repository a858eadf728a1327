//! Reads, replaces and deletes the parts of a value.
//!
//! A key is a text, a number, or a slice, which is an object with `start` and `end`.

use std::mem;
use std::ops::Range;
use std::rc::Rc;

use super::{Error, Kind, Map, Result, Value};

/// jq's own limit. The memory limit comes first.
const INDEX_MAX: i64 = (i32::MAX >> 2) as i64;

pub(in crate::jq) fn get(container: &Value, key: &Value) -> Result {
    Ok(match (container, key) {
        (Value::Object(fields), Value::Text(key)) => fields.get(key).cloned().unwrap_or_default(),
        (Value::Array(items), _) if let Some(index) = key.as_float() => {
            position(index, items.len()).and_then(|at| items.get(at)).cloned().unwrap_or_default()
        }
        (Value::Array(items), Value::Object(bounds)) => {
            items[range(bounds, items.len())?].to_vec().into()
        }
        (Value::Text(text), Value::Object(bounds)) => {
            let Range { start, end } = range(bounds, text.chars().count())?;
            let byte = |at| text.char_indices().nth(at).map_or(text.len(), |(byte, _)| byte);
            text[byte(start)..byte(end)].into()
        }
        (Value::Array(items), Value::Array(part)) => (0..items.len())
            .filter(|&at| !part.is_empty() && items[at..].starts_with(part))
            .map(Value::from)
            .collect(),
        (Value::Null, _) if matches!(key.kind(), Kind::String | Kind::Number | Kind::Object) => {
            Value::Null
        }
        _ => {
            let (kind, key) = (container.kind().name(), key.described());
            return Err(Error::new(format_args!("Cannot index {kind} with {key}")));
        }
    })
}

/// None for one before the start. It may lie past the end.
fn position(index: f64, length: usize) -> Option<usize> {
    let whole = Some(index).filter(|index| !index.is_nan())? as i64;
    usize::try_from(if whole < 0 { whole + length as i64 } else { whole }).ok()
}

/// A bound with a fraction widens the slice.
fn range(bounds: &Map, length: usize) -> Result<Range<usize>> {
    let bound = |name: &str, default: f64| {
        let bound = match bounds.get(name) {
            Some(Value::Null) => Some(default),
            other => other.and_then(Value::as_float),
        };
        let bound =
            bound.ok_or_else(|| Error::new("Array/string slice indices must be integers"))?;
        let bound = if bound < 0.0 { bound + length as f64 } else { bound };
        Ok(if bound.is_nan() { default } else { bound.clamp(0.0, length as f64) })
    };
    let start = bound("start", 0.0)? as usize;
    Ok(start..start.max(bound("end", length as f64)?.ceil() as usize))
}

/// Like [`get`], but leaves null behind, so that the part can be changed in place.
fn take(container: &mut Value, key: &Value) -> Result {
    let part = match (&mut *container, key) {
        (Value::Object(fields), Value::Text(key)) => Rc::make_mut(fields).get_mut(key),
        (Value::Array(items), _) if let Some(index) = key.as_float() => {
            position(index, items.len()).and_then(|at| Rc::make_mut(items).get_mut(at))
        }
        _ => return get(container, key),
    };
    Ok(part.map(mem::take).unwrap_or_default())
}

/// For a key that [`get`] takes.
fn set(container: Value, key: &Value, part: Value) -> Result {
    let mut items = match (container, key) {
        (Value::Null, Value::Text(key)) => return Ok(Map::from_iter([(key.clone(), part)]).into()),
        (Value::Object(mut fields), Value::Text(key)) => {
            Rc::make_mut(&mut fields).insert(key.clone(), part);
            return Ok(Value::Object(fields));
        }
        (Value::Array(items), _) => items,
        (Value::Null, _) => Rc::default(),
        _ => return Err(Error::new("Cannot update string slices")),
    };
    let changed = Rc::make_mut(&mut items);
    match (key, key.as_float()) {
        (Value::Object(bounds), _) => {
            let replaced = range(bounds, changed.len())?;
            let more = part.array_or("A slice of an array can only be assigned another array")?;
            changed.splice(replaced, more.iter().cloned());
        }
        (_, Some(index)) if index.is_nan() => {
            return Err(Error::new("Cannot set array element at NaN index"));
        }
        (_, Some(index)) if index as i64 > INDEX_MAX => {
            return Err(Error::new("Array index too large"));
        }
        (_, Some(index)) => {
            let at = position(index, changed.len())
                .ok_or_else(|| Error::new("Out of bounds negative array index"))?;
            changed.resize(changed.len().max(at + 1), Value::Null);
            changed[at] = part;
        }
        _ => return Err(Error::new("Cannot update field at array index of array")),
    }
    Ok(Value::Array(items))
}

pub(in crate::jq) fn keys_of(path: &Value) -> Result<&[Value]> {
    path.array_or("Path must be specified as an array")
}

pub(in crate::jq) fn get_at(value: &Value, path: &[Value]) -> Result {
    path.iter().try_fold(value.clone(), |value, key| get(&value, key))
}

/// Replaces the part at a path, and makes the parents that it lacks.
pub(in crate::jq) fn change_at(
    mut value: Value,
    path: &[Value],
    change: impl FnOnce(Value) -> Result,
) -> Result {
    let Some((key, rest)) = path.split_first() else { return change(value) };
    let part = change_at(take(&mut value, key)?, rest, change)?;
    set(value, key, part)
}

/// Deletes all at once, so that one deletion does not shift the places of the others.
pub(in crate::jq) fn delete_all(value: Value, paths: &[Value]) -> Result {
    let mut sorted = Vec::from_iter(paths);
    sorted.sort_by(|left, right| left.total_order(right));
    let paths = sorted.into_iter().map(|path| {
        let kind = path.kind().name();
        path.as_array()
            .ok_or_else(|| Error::new(format_args!("Path must be specified as array, not {kind}")))
    });
    match &paths.collect::<Result<Vec<_>>>()?[..] {
        [[], ..] => Ok(Value::Null),
        paths => delete_below(value, paths, 0),
    }
}

/// The paths are sorted, and all lead to `value` in their first `depth` keys.
fn delete_below(mut value: Value, paths: &[&[Value]], depth: usize) -> Result {
    let mut keys = Vec::new();
    for alike in paths.chunk_by(|left, right| left[depth] == right[depth]) {
        let key = &alike[0][depth];
        if alike[0].len() == depth + 1 {
            keys.push(key);
            continue;
        }
        match take(&mut value, key)? {
            Value::Null => {}
            part => value = set(value, key, delete_below(part, alike, depth + 1)?)?,
        }
    }
    delete_keys(value, &keys)
}

fn delete_keys(mut value: Value, keys: &[&Value]) -> Result {
    let refusal =
        |key: &Value, part| Error::new(format_args!("Cannot delete {} {part}", key.kind().name()));
    match &mut value {
        _ if keys.is_empty() => {}
        Value::Null => {}
        Value::Object(fields) => {
            let names =
                keys.iter().map(|it| it.as_text().ok_or_else(|| refusal(it, "field of object")));
            let sorted_names = names.collect::<Result<Vec<_>>>()?;
            Rc::make_mut(fields)
                .retain(|key, _| sorted_names.binary_search(&key.as_str()).is_err());
        }
        Value::Array(items) => {
            let mut is_kept = vec![true; items.len()];
            for key in keys {
                let deleted = match (key, key.as_float()) {
                    (Value::Object(bounds), _) => range(bounds, items.len())?,
                    (_, Some(index)) if index < 0.0 && index > -1.0 => 0..0,
                    (_, Some(index)) => position(index, items.len()).map_or(0..0, |at| at..at + 1),
                    _ => return Err(refusal(key, "element of array")),
                };
                is_kept.get_mut(deleted).unwrap_or_default().fill(false);
            }
            let mut is_kept = is_kept.into_iter();
            Rc::make_mut(items).retain(|_| is_kept.next() == Some(true));
        }
        other => {
            let kind = other.kind().name();
            return Err(Error::new(format_args!("Cannot delete fields from {kind}")));
        }
    }
    Ok(value)
}
