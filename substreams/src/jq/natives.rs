//! Filters written in Rust: those where jaq differs from jq, and common ones that jaq defines in
//! jq at many times the cost.

use jaq_core::native::{bome, unary};
use jaq_core::{Ctx, RunPtr, ValT};
use jaq_json::{Error, Map, Num, Val, ValR};

use super::{Data, delete, output, regex};

/// Below this, every whole float is the only integer that it could stand for.
pub(super) const EXACT_FLOATS_END: f64 = 9e15;

pub(super) const ENTRY_KEY_NAMES: [&str; 4] = ["key", "Key", "name", "Name"];
pub(super) const ENTRY_VALUE_NAMES: [&str; 2] = ["value", "Value"];

/// Each with its name and its number of arguments.
pub(super) const ALL: [(&str, usize, RunPtr<Data>); 20] = [
    ("null", 0, |_| bome(Ok(Val::Null))),
    ("true", 0, |_| bome(Ok(Val::Bool(true)))),
    ("false", 0, |_| bome(Ok(Val::Bool(false)))),
    ("type", 0, |(_, value)| bome(Ok(text(type_of(&value))))),
    ("isboolean", 0, |(_, value)| bome(is(&value, "boolean"))),
    ("isnumber", 0, |(_, value)| bome(is(&value, "number"))),
    ("isstring", 0, |(_, value)| bome(is(&value, "string"))),
    ("isarray", 0, |(_, value)| bome(is(&value, "array"))),
    ("isobject", 0, |(_, value)| bome(is(&value, "object"))),
    ("tojson", 0, |(_, value)| bome(to_json(&value))),
    ("tostring", 0, |(_, value)| bome(to_text(value))),
    ("to_entries", 0, |(_, value)| bome(to_entries(value))),
    ("from_entries", 0, |(_, value)| bome(from_entries(value))),
    ("join", 1, |call| unary(call, join)),
    ("@csv", 0, |(_, cells)| bome(row(cells, b",", quote_csv))),
    ("@tsv", 0, |(_, cells)| bome(row(cells, b"\t", escape_tsv))),
    ("_divide", 2, |(context, _)| bome(operate(context, divide))),
    ("_remainder", 2, |(context, _)| bome(operate(context, remainder))),
    ("matches", 2, |(mut context, input)| {
        let flags = context.pop_var();
        bome(regex::matches(&input, &context.pop_var(), &flags))
    }),
    ("_delpath", 1, |call| {
        unary(call, |value, path| {
            delete::without(value, &path.values().collect::<Result<Vec<_>, _>>()?)
        })
    }),
];

fn operate(mut context: Ctx<'_, Data>, operator: fn(Val, Val) -> ValR) -> ValR {
    let right = context.pop_var();
    operator(context.pop_var(), right)
}

fn check_divisor(left: &Val, right: &Val) -> Result<(), Error> {
    match *right == Val::from(0isize) {
        true => Err(Error::str(format_args!("cannot divide {left} by zero"))),
        false => Ok(()),
    }
}

/// A float that an integer can hold becomes one, since only those serve as an index.
fn as_integer(value: Val, round: fn(f64) -> f64) -> Val {
    let is_float = matches!(value, Val::Num(Num::Float(_) | Num::Dec(_)));
    match jaq_std::ValT::as_f64(&value).filter(|_| is_float).map(round) {
        Some(whole) if whole.fract() == 0.0 && whole.abs() < EXACT_FLOATS_END => {
            Val::from(whole as isize)
        }
        _ => value,
    }
}

fn divide(left: Val, right: Val) -> ValR {
    check_divisor(&left, &right)?;
    Ok(as_integer((left / right)?, |exact| exact))
}

fn remainder(left: Val, right: Val) -> ValR {
    let [left, right] = [left, right].map(|operand| as_integer(operand, f64::trunc));
    check_divisor(&left, &right)?;
    left % right
}

fn text(constant: &'static str) -> Val {
    Val::utf8_str(constant)
}

fn type_of(value: &Val) -> &'static str {
    match value {
        Val::Null => "null",
        Val::Bool(_) => "boolean",
        Val::Num(_) => "number",
        Val::TStr(_) | Val::BStr(_) => "string",
        Val::Arr(_) => "array",
        Val::Obj(_) => "object",
    }
}

fn is(value: &Val, kind: &str) -> ValR {
    Ok(Val::Bool(type_of(value) == kind))
}

fn to_json(value: &Val) -> ValR {
    let mut json = Vec::new();
    output::write(value, &mut json)?;
    Ok(Val::utf8_str(json))
}

fn to_text(value: Val) -> ValR {
    match value {
        Val::TStr(text) | Val::BStr(text) => Ok(Val::TStr(text)),
        _ => to_json(&value),
    }
}

fn to_entries(value: Val) -> ValR {
    let entry =
        |(key, value)| Val::obj(Map::from_iter([(text("key"), key), (text("value"), value)]));
    value.key_values().map(|pair| pair.map(entry)).collect()
}

fn from_entries(entries: Val) -> ValR {
    let (key_names, value_names) = (ENTRY_KEY_NAMES.map(text), ENTRY_VALUE_NAMES.map(text));
    let mut fields = Map::default();
    for entry in entries.values() {
        let entry = entry?;
        let Val::Obj(parts) = &entry else { return Err(Error::typ(entry, "entry")) };
        let key = key_names.iter().filter_map(|name| parts.get(name)).find(|key| key.as_bool());
        let key = key.ok_or_else(|| Error::typ(Val::Null, "object key"))?;
        let value = value_names.iter().find_map(|name| parts.get(name));
        fields.insert(to_text(key.clone())?, value.cloned().unwrap_or_default());
    }
    Ok(Val::obj(fields))
}

fn join(items: Val, separator: Val) -> ValR {
    let copy = |text: &[u8], out: &mut Vec<u8>| out.extend_from_slice(text);
    match separator {
        Val::TStr(separator) => row(items, &separator, copy),
        Val::Null => row(items, b"", copy),
        other => Err(Error::typ(other, "separator")),
    }
}

/// Scalars as one text, in which null is empty.
fn row(cells: Val, separator: &[u8], write_text: fn(&[u8], &mut Vec<u8>)) -> ValR {
    let mut out = Vec::new();
    for (index, cell) in cells.values().enumerate() {
        out.extend_from_slice(if index > 0 { separator } else { b"" });
        match cell? {
            Val::Null => {}
            Val::TStr(text) | Val::BStr(text) => write_text(&text, &mut out),
            scalar @ (Val::Bool(_) | Val::Num(_)) => output::write(&scalar, &mut out)?,
            nested => return Err(Error::typ(nested, "part of a text")),
        }
    }
    Ok(Val::utf8_str(out))
}

fn quote_csv(text: &[u8], out: &mut Vec<u8>) {
    out.push(b'"');
    for &byte in text {
        out.extend(std::iter::repeat_n(byte, 1 + usize::from(byte == b'"')));
    }
    out.push(b'"');
}

fn escape_tsv(text: &[u8], out: &mut Vec<u8>) {
    for &byte in text {
        match byte {
            b'\\' => out.extend_from_slice(br"\\"),
            b'\t' => out.extend_from_slice(br"\t"),
            b'\r' => out.extend_from_slice(br"\r"),
            b'\n' => out.extend_from_slice(br"\n"),
            _ => out.push(byte),
        }
    }
}
