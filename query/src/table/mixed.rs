//! A mixed column has values of several types, or arrays or maps. It is held losslessly as text.
//!
//! Each value is its JSON, except that a string has no quotes unless it would then parse as JSON.
//! So the number 5 is `5`, the string "5" is `"5"`, and "slow" is `slow`. Metadata marks the
//! column.

use std::borrow::Cow;
use std::collections::HashMap;

use datafusion::arrow::datatypes::{DataType, Field};
use epochring_blob::json_form;
use serde::de::IgnoredAny;

const MARK: &str = "epochring.mixed";
const NUMBERS_MARK: &str = "epochring.numbers";

pub fn field(name: &str, has_numbers: bool) -> Field {
    let marks = [Some(MARK), has_numbers.then_some(NUMBERS_MARK)].into_iter().flatten();
    let marks = marks.map(|mark| (mark.to_owned(), String::new()));
    Field::new(name, DataType::Utf8View, true).with_metadata(HashMap::from_iter(marks))
}

pub fn is_marked(field: &Field) -> bool {
    field.metadata().contains_key(MARK)
}

pub fn has_numbers(field: &Field) -> bool {
    field.metadata().contains_key(NUMBERS_MARK)
}

fn is_json(text: &str) -> bool {
    serde_json::from_str::<IgnoredAny>(text).is_ok()
}

/// Converts JSON to the form that a mixed column holds.
pub fn of_json(json: &str) -> Cow<'_, str> {
    match plain_text(json) {
        Cow::Owned(text) if !is_json(&text) => text.into(),
        _ => json.into(),
    }
}

/// A string without its quotes, and any other value as it is.
pub fn plain_text(value: &str) -> Cow<'_, str> {
    let unquoted = value.starts_with('"').then(|| serde_json::from_str(value).ok());
    unquoted.flatten().map_or(value.into(), Cow::Owned)
}

pub fn write_json(value: &str, out: &mut Vec<u8>) {
    // JSON from a text field may have line breaks, which only lie between its tokens.
    match is_json(value) {
        true => out.extend(value.bytes().filter(|byte| !b"\r\n".contains(byte))),
        false => _ = json_form::write_text(value.as_bytes(), out),
    }
}
