//! Functions of texts, and conversions between texts and other values.

use super::Entry;
use crate::jq::value::operators::{self, Math};
use crate::jq::value::{Error, Kind, Result, Text, Value, number, read, write};

pub(super) const ALL: &[Entry] = &[
    ("tostring", 0, |value, _| write::to_text(&value).map(Value::Text)),
    ("tojson", 0, |value, _| write::to_json(&value).map(Value::Text)),
    ("fromjson", 0, |json, _| {
        read::json(json.as_text().ok_or_else(|| Error::about(&json, "only strings can be parsed"))?)
    }),
    ("tonumber", 0, |value, _| match &value {
        Value::Text(text) if let Some(number) = number::parse(text.trim_ascii()) => Ok(number),
        _ if value.kind() == Kind::Number => Ok(value),
        _ => Err(Error::about(&value, "cannot be parsed as a number")),
    }),
    ("toboolean", 0, |value, _| match &value {
        Value::Text(text) if let Ok(flag) = text.parse() => Ok(Value::Bool(flag)),
        Value::Bool(_) => Ok(value),
        _ => Err(Error::about(&value, "cannot be parsed as a boolean")),
    }),
    ("utf8bytelength", 0, |text, _| {
        let refusal = || Error::about(&text, "only strings have UTF-8 byte length");
        Ok(text.as_text().ok_or_else(refusal)?.len().into())
    }),
    ("explode", 0, |text, _| {
        Ok(explodable(&text)?.chars().map(|letter| Value::Int(u32::from(letter).into())).collect())
    }),
    ("implode", 0, |codes, _| implode(&codes)),
    ("ascii_downcase", 0, |text, _| Ok(explodable(&text)?.to_ascii_lowercase().into())),
    ("ascii_upcase", 0, |text, _| Ok(explodable(&text)?.to_ascii_uppercase().into())),
    ("startswith", 1, |text, [part, ..]| {
        let (text, part) = both(&text, part, "startswith() requires string inputs")?;
        Ok(text.starts_with(part).into())
    }),
    ("endswith", 1, |text, [part, ..]| {
        let (text, part) = both(&text, part, "endswith() requires string inputs")?;
        Ok(text.ends_with(part).into())
    }),
    ("ltrimstr", 1, |text, [part, ..]| {
        Ok(without(text, part, |text, part| text.strip_prefix(part)))
    }),
    ("rtrimstr", 1, |text, [part, ..]| {
        Ok(without(text, part, |text, part| text.strip_suffix(part)))
    }),
    ("trim", 0, |text, _| trimmed(&text, str::trim)),
    ("ltrim", 0, |text, _| trimmed(&text, str::trim_start)),
    ("rtrim", 0, |text, _| trimmed(&text, str::trim_end)),
    ("split", 1, |text, [separator, ..]| {
        let (text, separator) =
            both(&text, separator, "split input and separator must be strings")?;
        Ok(operators::split(text, separator))
    }),
    // The places may overlap, and count characters.
    ("_indices", 1, |text, [part, ..]| {
        let (text, part) = both(&text, part, "indices requires string inputs")?;
        let rests = text.char_indices().map(|(byte, _)| &text[byte..]).enumerate();
        let found = rests.filter(|(_, rest)| !part.is_empty() && rest.starts_with(part));
        Ok(found.map(|(at, _)| at.into()).collect())
    }),
    ("join", 1, |items, [separator, ..]| join(&items, separator)),
];

fn both<'v>(left: &'v Value, right: &'v Value, complaint: &str) -> Result<(&'v str, &'v str)> {
    left.as_text().zip(right.as_text()).ok_or_else(|| Error::new(complaint))
}

fn explodable(text: &Value) -> Result<&str> {
    text.text_or("explode input must be a string")
}

fn trimmed(text: &Value, trim: fn(&str) -> &str) -> Result {
    Ok(trim(text.text_or("trim input must be a string")?).into())
}

/// As in jq 1.6, what is no text passes, so that a missing field costs no event.
fn without(
    text: Value,
    part: &Value,
    strip: for<'t> fn(&'t str, &str) -> Option<&'t str>,
) -> Value {
    let rest = text.as_text().zip(part.as_text()).and_then(|(text, part)| strip(text, part));
    rest.map(Value::from).unwrap_or(text)
}

fn implode(codes: &Value) -> Result {
    let codes = codes.array_or("implode input must be an array")?;
    let letter = |code: &Value| match code.as_float().filter(|code| !code.is_nan()) {
        Some(code) => {
            let letter = u32::try_from(code as i64).ok().and_then(char::from_u32);
            Ok(letter.unwrap_or(char::REPLACEMENT_CHARACTER))
        }
        None => Err(Error::about(code, "can't be imploded, unicode codepoint needs to be numeric")),
    };
    codes.iter().map(letter).collect::<Result<Text>>().map(Value::Text)
}

fn join(items: &Value, separator: &Value) -> Result {
    let mut joined = Value::from("");
    for (at, item) in items.items()?.enumerate() {
        let piece = match item.kind() {
            Kind::Boolean | Kind::Number => Value::Text(write::to_text(item)?),
            _ => item.clone(),
        };
        joined = Math::Add.apply(joined, if at > 0 { separator } else { &Value::Null })?;
        joined = Math::Add.apply(joined, &piece)?;
    }
    Ok(joined)
}
