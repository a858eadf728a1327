//! Reads JSON as jq does: with its loose numbers, and its words for a mistake.

use epochring_blob::msgpack::DEPTH_MAX;

use super::{Error, Map, Result, Text, Value, number};

type Step<T = ()> = std::result::Result<T, &'static str>;

const NO_SEPARATOR: &str = "Expected separator between values";
const NOT_PAIRS: &str = "Objects must consist of key:value pairs";

/// Reads a text that is one value.
pub(in crate::jq) fn json(text: &str) -> Result {
    let mut reader = Reader { text, at: 0, is_at_end: false, open: Vec::new(), pending: None };
    let mut next = || reader.value().map_err(|mistake| reader.placed(mistake));
    let only = next().and_then(|first| {
        let first = first.ok_or("Expected JSON value")?;
        next()?.map_or(Ok(first), |_| Err("Unexpected extra JSON values".into()))
    });
    only.map_err(|mistake| Error::new(format_args!("{mistake} (while parsing '{text}')")))
}

enum Open {
    Array(Vec<Value>),
    /// With the key whose value comes next.
    Object(Map, Option<Text>),
}

struct Reader<'t> {
    text: &'t str,
    at: usize,
    is_at_end: bool,
    open: Vec<Open>,
    /// A whole value that waits for the comma, colon or bracket after it.
    pending: Option<Value>,
}

impl Reader<'_> {
    fn placed(&self, mistake: &str) -> String {
        let read = &self.text.as_bytes()[..self.at];
        let line = 1 + memchr::memchr_iter(b'\n', read).count();
        let column = read.len() - memchr::memrchr(b'\n', read).map_or(0, |at| at + 1);
        let end = if self.is_at_end { " at EOF" } else { "" };
        format!("{mistake}{end} at line {line}, column {column}")
    }

    fn value(&mut self) -> Step<Option<Value>> {
        while let Some(&byte) = self.text.as_bytes().get(self.at) {
            match byte {
                _ if is_space(byte) => self.at += 1,
                b'"' => self.string()?,
                _ if is_mark(byte) => self.mark(byte)?,
                _ => self.word()?,
            }
            if self.open.is_empty() && self.pending.is_some() {
                return Ok(self.pending.take());
            }
        }
        self.is_at_end = true;
        if self.open.is_empty() { Ok(None) } else { Err("Unfinished JSON term") }
    }

    fn hold(&mut self, value: Value) -> Step {
        self.pending.replace(value).map_or(Ok(()), |_| Err(NO_SEPARATOR))
    }

    fn word(&mut self) -> Step {
        let rest = &self.text[self.at..];
        let length = rest.bytes().position(|it| is_space(it) || is_mark(it) || it == b'"');
        let word = &rest[..length.unwrap_or(rest.len())];
        self.at += word.len();
        let value = match word {
            "true" | "false" => Ok(Value::Bool(word == "true")),
            "null" => Ok(Value::Null),
            _ if word.starts_with(['t', 'f']) || word.starts_with("nu") => Err("Invalid literal"),
            _ if word.starts_with('\'') => Err("Invalid string literal; expected \", but got '"),
            _ => number::parse(word).ok_or("Invalid numeric literal"),
        };
        // A mistake shows at the byte that ends the word.
        value.and_then(|value| self.hold(value)).inspect_err(|_| match length {
            Some(_) => self.at += 1,
            None => self.is_at_end = true,
        })
    }

    fn string(&mut self) -> Step {
        let (start, mut is_escaped) = (self.at + 1, false);
        let length = self.text[start..].bytes().position(|byte| {
            let is_end = byte == b'"' && !is_escaped;
            is_escaped = byte == b'\\' && !is_escaped;
            is_end
        });
        let Some(length) = length else {
            (self.at, self.is_at_end) = (self.text.len(), true);
            return Err("Unfinished string");
        };
        self.at = start + length + 1;
        let (mut rest, mut text) = (&self.text[start..start + length], Text::new());
        while let Some(at) = rest.bytes().position(|byte| byte == b'\\' || byte < b' ') {
            text.push_str(&rest[..at]);
            rest = rest[at..].strip_prefix('\\').ok_or(
                "Invalid string: control characters from U+0000 through U+001F must be escaped",
            )?;
            text.push(escape(&mut rest)?);
        }
        text.push_str(rest);
        self.hold(Value::Text(text))
    }

    fn mark(&mut self, mark: u8) -> Step {
        self.at += 1;
        let is_full = self.open.len() > DEPTH_MAX;
        match (mark, self.open.last_mut(), self.pending.take()) {
            (b'[' | b'{', ..) if is_full => return Err("Exceeds depth limit for parsing"),
            (b'[' | b'{', _, Some(_)) => return Err(NO_SEPARATOR),
            (b'[', ..) => self.open.push(Open::Array(Vec::new())),
            (b'{', ..) => self.open.push(Open::Object(Map::default(), None)),
            (b':', _, None) => return Err("Expected string key before ':'"),
            (b':', Some(Open::Object(_, key @ None)), Some(name)) => {
                *key = Some(name.as_text().ok_or("Object keys must be strings")?.into());
            }
            (b':', ..) => return Err("':' not as part of an object"),
            (b',', _, None) => return Err("Expected value before ','"),
            (b',' | b']', Some(Open::Array(items)), Some(item)) => items.push(item),
            (b',' | b'}', Some(Open::Object(fields, key)), Some(value)) => {
                fields.insert(key.take().ok_or(NOT_PAIRS)?, value);
            }
            (b']', Some(Open::Array(items)), None) if items.is_empty() => {}
            (b']', Some(Open::Array(_)), None) => return Err("Expected another array element"),
            (b']', ..) => return Err("Unmatched ']'"),
            (b'}', Some(Open::Object(fields, None)), None) if fields.is_empty() => {}
            (b'}', Some(Open::Object(_, None)), None) => {
                return Err("Expected another key-value pair");
            }
            (_, _, Some(_)) => return Err(NOT_PAIRS),
            _ => return Err("Unmatched '}'"),
        }
        if matches!(mark, b']' | b'}') {
            self.pending = self.open.pop().map(|closed| match closed {
                Open::Array(items) => items.into(),
                Open::Object(fields, _) => fields.into(),
            });
        }
        Ok(())
    }
}

fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\r' | b'\n')
}

fn is_mark(byte: u8) -> bool {
    matches!(byte, b'[' | b']' | b'{' | b'}' | b',' | b':')
}

/// Takes what follows a backslash off `rest`.
pub(in crate::jq) fn escape(rest: &mut &str) -> Step<char> {
    let unit = |text: &str| {
        let digits = text.as_bytes().get(..4).ok_or("Invalid \\uXXXX escape")?;
        let unit =
            digits.iter().try_fold(0, |unit, &it| Some(unit << 4 | char::from(it).to_digit(16)?));
        unit.ok_or("Invalid characters in \\uXXXX escape")
    };
    let (letter, length) = match rest.chars().next() {
        Some(same @ ('"' | '\\' | '/')) => (same, 1),
        Some('b') => ('\u{8}', 1),
        Some('f') => ('\u{c}', 1),
        Some('n') => ('\n', 1),
        Some('r') => ('\r', 1),
        Some('t') => ('\t', 1),
        Some('u') => {
            let (code, length) = match unit(&rest[1..])? {
                high @ 0xd800..0xdc00 => match rest[5..].strip_prefix("\\u").map(unit) {
                    Some(Ok(low @ 0xdc00..0xe000)) => {
                        (0x10000 + ((high & 0x3ff) << 10 | low & 0x3ff), 11)
                    }
                    _ => return Err("Invalid \\uXXXX\\uXXXX surrogate pair escape"),
                },
                code => (code, 5),
            };
            (char::from_u32(code).unwrap_or(char::REPLACEMENT_CHARACTER), length)
        }
        _ => return Err("Invalid escape"),
    };
    *rest = &rest[length..];
    Ok(letter)
}
