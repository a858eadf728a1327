//! Collects a program's output, for every engine, and stops a program that writes too much.

use epochring_blob::msgpack::DEPTH_MAX;
use epochring_protocol::limits::show_bytes;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::value::RawValue;

use crate::{ErrorSample, LINES_BYTES_MAX, Limits, Shed, ShedReason};

/// A flood must be stopped before it is compressed, or it would meet the CPU limit first.
const UNPACKED_PER_RESULT_BYTE: u64 = 32;

const MESSAGE_CHARS_MAX: usize = 300;
const STDERR_LINES_MAX: usize = 5;
const EVENT_CHARS_MAX: usize = 1000;
const ERROR_LINE_BYTES_MAX: usize = 64 << 10;

#[derive(Debug)]
pub(crate) struct Lines {
    pub text: Vec<u8>,
    pub values: u64,
    pub errors: u64,
    pub error_sample: Option<ErrorSample>,
    bytes_max: usize,
    lines_max: u64,
}

impl Lines {
    pub fn new(limits: &Limits) -> Self {
        let unpacked = limits.result_bytes.saturating_mul(UNPACKED_PER_RESULT_BYTE);
        Self {
            text: Vec::new(),
            values: 0,
            errors: 0,
            error_sample: None,
            bytes_max: unpacked.clamp(1 << 20, LINES_BYTES_MAX as u64) as usize,
            lines_max: limits.result_bytes.max(10_000),
        }
    }

    /// Takes what was appended to `text` as one value.
    #[inline]
    pub fn end_value(&mut self) -> Result<(), Shed> {
        self.text.push(b'\n');
        self.values += 1;
        self.check(0)
    }

    /// Fails if it is a flood, with `pending` more bytes.
    #[inline]
    pub fn check(&self, pending: usize) -> Result<(), Shed> {
        let flood =
            |limit: String| Err(ShedReason::Output.because(format!("it gave over {limit}")));
        if self.text.len() + pending > self.bytes_max {
            flood(format!("{} of JSON", show_bytes(self.bytes_max as u64)))
        } else if self.values + self.errors > self.lines_max {
            flood(format!("{} lines", self.lines_max))
        } else {
            Ok(())
        }
    }

    pub fn count_error(&mut self, sample: impl FnOnce() -> (String, Option<String>)) {
        self.errors += 1;
        self.error_sample.get_or_insert_with(|| {
            let (message, event) = sample();
            let event = event.map(|event| shorten(&event, EVENT_CHARS_MAX));
            ErrorSample { message: shorten(&message, MESSAGE_CHARS_MAX), event }
        });
    }
}

pub(crate) fn shorten(text: &str, chars_max: usize) -> String {
    match text.char_indices().nth(chars_max) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

/// The standard output and error of a module or a command, as they come.
#[derive(Debug)]
pub(crate) struct Streams {
    lines: Lines,
    /// The line that each has begun.
    output: Vec<u8>,
    error: Vec<u8>,
    /// The first line of standard error and the last few tell best why a program failed.
    stderr_lines: Vec<String>,
}

/// A line of standard error that names its event.
#[derive(Deserialize)]
struct ErrorLine<'a> {
    error: String,
    #[serde(borrow)]
    event: Option<&'a RawValue>,
}

impl Streams {
    pub fn new(limits: &Limits) -> Self {
        let (output, error, stderr_lines) = Default::default();
        Self { lines: Lines::new(limits), output, error, stderr_lines }
    }

    pub fn write_output(&mut self, bytes: &[u8]) -> Result<(), Shed> {
        for part in bytes.split_inclusive(|&byte| byte == b'\n') {
            self.lines.check(self.output.len() + part.len())?;
            self.output.extend_from_slice(part);
            if part.ends_with(b"\n") {
                self.end_output_line()?;
            }
        }
        Ok(())
    }

    pub fn write_error(&mut self, bytes: &[u8]) -> Result<(), Shed> {
        for part in bytes.split_inclusive(|&byte| byte == b'\n') {
            self.error.extend(part.iter().take(ERROR_LINE_BYTES_MAX - self.error.len()));
            if part.ends_with(b"\n") {
                self.end_error_line()?;
            }
        }
        Ok(())
    }

    fn end_output_line(&mut self) -> Result<(), Shed> {
        let (line, lines) = (self.output.trim_ascii(), &mut self.lines);
        if !line.is_empty() {
            let start = lines.text.len();
            match compact(line, &mut lines.text) {
                Ok(()) => lines.end_value()?,
                Err(cause) => {
                    lines.text.truncate(start);
                    let line = String::from_utf8_lossy(line);
                    lines.count_error(|| (format!("it printed {cause}: {line}"), None));
                }
            }
        }
        self.output.clear();
        lines.check(0)
    }

    fn end_error_line(&mut self) -> Result<(), Shed> {
        let line = self.error.trim_ascii();
        if !line.is_empty() {
            self.lines.count_error(|| match serde_json::from_slice(line) {
                Ok(ErrorLine { error, event }) => (error, event.map(RawValue::to_string)),
                Err(_) => (String::from_utf8_lossy(line).into_owned(), None),
            });
            if self.stderr_lines.len() == STDERR_LINES_MAX {
                self.stderr_lines.remove(1);
            }
            self.stderr_lines.push(shorten(&String::from_utf8_lossy(line), MESSAGE_CHARS_MAX));
        }
        self.error.clear();
        self.lines.check(0)
    }

    /// The output of a program that ended well.
    pub fn finish(mut self) -> Result<Lines, Shed> {
        self.end_output_line()?;
        self.end_error_line()?;
        Ok(self.lines)
    }

    /// Why a program that `ended` so has no result. Some of its events may not have had their turn.
    pub fn failure(mut self, ended: impl std::fmt::Display) -> Shed {
        if let Err(flood) = self.end_error_line() {
            return flood;
        }
        let said = self.stderr_lines.join(" … ");
        // A runtime ends alike for any failure, and only its words tell them apart.
        let has_any = |phrases: &[&str]| phrases.iter().any(|it| said.to_lowercase().contains(it));
        let reason =
            if has_any(&["out of memory", "memoryerror", "memory allocation", "cannot allocate"]) {
                ShedReason::Memory
            } else if has_any(&["recursionerror", "stack overflow", "overflowed its stack"]) {
                ShedReason::Stack
            } else {
                ShedReason::Crash
            };
        let colon = if said.is_empty() { "" } else { ": " };
        reason.because(format_args!("it ended with {ended}{colon}{said}"))
    }
}

/// Appends a JSON text less its white space. Readers count on it being no deeper than an event.
fn compact(line: &[u8], out: &mut Vec<u8>) -> Result<(), &'static str> {
    let text = simdutf8::basic::from_utf8(line).map_err(|_| "a line that is not UTF-8")?;
    serde_json::from_str::<IgnoredAny>(text).map_err(|_| "a line that is not JSON")?;
    let (mut depth, mut is_in_text, mut is_escaped) = (0, false, false);
    for &byte in line {
        match byte {
            _ if is_escaped => is_escaped = false,
            b'\\' => is_escaped = true,
            b'"' => is_in_text = !is_in_text,
            _ if is_in_text => {}
            b'[' | b'{' if depth > DEPTH_MAX => return Err("a value that is nested too deep"),
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth -= 1,
            _ if byte.is_ascii_whitespace() => continue,
            _ => {}
        }
        out.push(byte);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_json_becomes_a_value_however_it_is_cut() {
        let deep = "[".repeat(300) + &"]".repeat(300);
        let text = format!("{{\"a b\": [1, \"\\\" ]\"]}}\r\n\nhello\n{deep}\n1 2\n1e400");
        for size in [1, 7, text.len()] {
            let mut streams = Streams::new(&Limits::DEFAULT);
            streams.write_error(b"{\"error\":\"no\",\"event\":{\"n\":1}}\n").unwrap();
            text.as_bytes().chunks(size).for_each(|part| streams.write_output(part).unwrap());
            let lines = streams.finish().unwrap();
            assert_eq!(str::from_utf8(&lines.text), Ok("{\"a b\":[1,\"\\\" ]\"]}\n1e400\n"));
            assert_eq!((lines.values, lines.errors), (2, 4));
            assert_eq!(lines.error_sample.unwrap().event.unwrap(), r#"{"n":1}"#);
        }
    }

    #[test]
    fn a_line_without_end_is_a_flood() {
        let mut streams = Streams::new(&Limits::DEFAULT);
        let flood = (0..20).find_map(|_| streams.write_output(&vec![b'1'; 1 << 20]).err());
        assert_eq!(flood.unwrap().reason, ShedReason::Output);
    }
}
