//! `@csv`, `@base64` and the other formats.

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::Entry;
use crate::jq::value::write::{to_json, to_text};
use crate::jq::value::{Error, Kind, Result, Value};

const RESERVED_IN_URI: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new()
        .with_decode_allow_trailing_bits(true)
        .with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

type Escapes = &'static [(char, &'static str)];

const CSV: Escapes = &[('"', "\"\"")];
const TSV: Escapes = &[('\t', r"\t"), ('\r', r"\r"), ('\n', r"\n"), ('\\', r"\\")];
const SHELL: Escapes = &[('\'', r"'\''")];
const HTML: Escapes =
    &[('<', "&lt;"), ('>', "&gt;"), ('&', "&amp;"), ('\'', "&apos;"), ('"', "&quot;")];

pub(super) const ALL: &[Entry] = &[
    ("@text", 0, |value, _| to_text(&value).map(Value::Text)),
    ("@json", 0, |value, _| to_json(&value).map(Value::Text)),
    ("@html", 0, |value, _| Ok(escaped(&to_text(&value)?, HTML, "").into())),
    ("@uri", 0, |value, _| {
        Ok(utf8_percent_encode(&to_text(&value)?, RESERVED_IN_URI).to_string().into())
    }),
    ("@urid", 0, |value, _| from_uri(&to_text(&value)?)),
    ("@csv", 0, |cells, _| row(&cells, "csv", ",", |text| escaped(text, CSV, "\""))),
    ("@tsv", 0, |cells, _| row(&cells, "tsv", "\t", |text| escaped(text, TSV, ""))),
    ("@sh", 0, |words, _| shell_words(words.as_array().unwrap_or(std::slice::from_ref(&words)))),
    ("@base64", 0, |value, _| Ok(BASE64.encode(to_text(&value)?.as_bytes()).into())),
    ("@base64d", 0, |value, _| from_base64(&to_text(&value)?)),
    ("format", 1, |value, arguments @ [name, ..]| {
        let name = name.as_text().ok_or_else(|| Error::about(name, "is not a valid format"))?;
        let unknown = || Error::new(format_args!("{name} is not a valid format"));
        super::native(&format!("@{name}"), 0).ok_or_else(unknown)?(value, arguments)
    }),
];

fn escaped(text: &str, escapes: Escapes, quote: &str) -> String {
    let mut out = String::from(quote);
    for letter in text.chars() {
        match escapes.iter().find(|(special, _)| *special == letter) {
            Some((_, escape)) => out.push_str(escape),
            None if letter == '\0' => out.push_str(r"\0"),
            None => out.push(letter),
        }
    }
    out + quote
}

fn row(cells: &Value, format: &str, separator: &str, escape: fn(&str) -> String) -> Result {
    let refusal = || Error::about(cells, &format!("cannot be {format}-formatted, only array"));
    let cells = cells.as_array().ok_or_else(refusal)?.iter().map(|cell| match cell {
        Value::Text(text) => Ok(escape(text)),
        Value::Array(_) | Value::Object(_) => Err(Error::about(cell, "is not valid in a csv row")),
        _ => Ok(to_json(cell)?.trim_start_matches("null").into()),
    });
    Ok(cells.collect::<Result<Vec<_>>>()?.join(separator).into())
}

fn shell_words(words: &[Value]) -> Result {
    let words = words.iter().map(|word| match word {
        Value::Text(text) => Ok(escaped(text, SHELL, "'")),
        _ if word.kind() >= Kind::Array => Err(Error::about(word, "can not be escaped for shell")),
        _ => Ok(to_json(word)?.into()),
    });
    Ok(words.collect::<Result<Vec<_>>>()?.join(" ").into())
}

fn from_uri(text: &str) -> Result {
    let is_escape = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    match percent_decode_str(text).decode_utf8() {
        Ok(decoded) if text.split('%').skip(1).all(is_escape) => Ok(Value::from(&*decoded)),
        _ => Err(Error::about(&text.into(), "is not a valid uri encoding")),
    }
}

fn from_base64(text: &str) -> Result {
    let digits = text.split('=').next().unwrap_or_default();
    let bytes = BASE64.decode(digits).map_err(|_| {
        let is_digit = |byte: u8| byte.is_ascii_alphanumeric() || b"+/".contains(&byte);
        match digits.bytes().all(is_digit) {
            true => Error::about(&text.into(), "trailing base64 byte found"),
            false => Error::about(&text.into(), "is not valid base64 data"),
        }
    })?;
    Ok(repaired(&bytes).into())
}

/// jq puts one U+FFFD for a whole broken sequence, where Rust may put several.
fn repaired(mut bytes: &[u8]) -> String {
    let mut text = String::new();
    while let Some(chunk) = bytes.utf8_chunks().next() {
        text.push_str(chunk.valid());
        let [first, rest @ ..] = &bytes[chunk.valid().len()..] else { break };
        let announced =
            if (0xc2..=0xf4).contains(first) { first.leading_ones() as usize - 1 } else { 0 };
        let found =
            rest.get(..announced).map(|it| it.iter().take_while(|&&it| it & 0xc0 == 0x80).count());
        bytes = &rest[found.unwrap_or(rest.len())..];
        text.push(char::REPLACEMENT_CHARACTER);
    }
    text
}
