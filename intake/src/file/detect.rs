//! Tells a file's format from its first bytes, with its name as a hint.

use epochring_blob::FormatError;
use epochring_blob::msgpack::{Reader, Token};

use super::{Format, Options};
use crate::decoder::has_text_keys;
use crate::{TimeReader, access, csv, syslog, w3c};

const SAMPLE_LINES: usize = 200;

/// Windows-1252 text may start with the same byte as MessagePack, so a whole value is checked.
pub(super) fn is_msgpack(head: &[u8]) -> bool {
    let mut reader = Reader::new(head);
    let start = match reader.token() {
        Ok(Token::Array(_)) => reader.rest(),
        Ok(Token::Map(_)) => head,
        _ => return false,
    };
    match Reader::new(start).value() {
        Ok(value) => {
            has_text_keys(value) || matches!(value, [0x80..=0x8f, ..] if !head.contains(&b'\n'))
        }
        Err(FormatError::Truncated) => {
            start.iter().take(8).any(|byte| matches!(byte, 0xa0..=0xbf | 0xd9)) || start.is_empty()
        }
        Err(_) => false,
    }
}

/// The format of text, if it is clear.
pub(super) fn text_format(head: &[u8], name: &str, options: &Options) -> Option<Format> {
    let text = String::from_utf8_lossy(head);
    // Continuation lines, such as those of a stack trace, say nothing about the format.
    let is_first = |line: &&str| match &options.record_start {
        Some(start) => start.is_at(line.as_bytes()),
        None => !line.starts_with([' ', '\t']) || line.trim_start().starts_with('{'),
    };
    let mut lines =
        Vec::from_iter(text.lines().filter(|line| !line.trim().is_empty()).take(SAMPLE_LINES));
    if lines.iter().any(is_first) {
        lines.retain(is_first);
    }
    let most = |fits: &mut dyn FnMut(&str) -> bool| {
        2 * lines.iter().filter(|line| fits(line)).count() >= lines.len()
    };
    let (mut times, mut out) =
        (TimeReader::new(options.times.clone(), options.written), Vec::new());
    let opens_a_map = |text: &str| {
        let inside = text.trim_start().strip_prefix('{').map(str::trim_start);
        inside.is_some_and(|inside| inside.is_empty() || inside.starts_with(['"', '}']))
    };
    let array = text.trim_start().strip_prefix('[');
    let name = name.to_ascii_lowercase();
    let is_named =
        |extension| name.trim_end_matches(".gz").trim_end_matches(".zst").ends_with(extension);
    let mut directives = lines.iter().take_while(|line| line.starts_with('#'));
    let w3c_names = directives.find_map(|line| line.strip_prefix(w3c::FIELDS_DIRECTIVE));
    if opens_a_map(array.unwrap_or(&text))
        || array.is_some_and(|rest| rest.trim() == "]")
        || most(&mut |line| opens_a_map(line))
    {
        Some(Format::Json)
    } else if most(&mut |line| access::parse(line, &mut times, &mut out).is_ok()) {
        Some(Format::Access)
    } else if options.table.is_described() {
        Some(Format::Csv)
    } else if let Some(names) = w3c_names {
        // Exchange writes the same directives above a CSV table.
        Some(if names.contains(',') { Format::Csv } else { Format::W3c })
    } else if is_named(".csv") || is_named(".tsv") {
        Some(Format::Csv)
    } else if most(&mut |line| syslog::is_likely(line, &times)) {
        Some(Format::Syslog)
    } else if options.record_start.is_none()
        && csv::looks_like_a_table(head, name.contains(".log"), options.time_column())
    {
        Some(Format::Csv)
    } else {
        [".json", ".jsonl", ".ndjson"].into_iter().any(is_named).then_some(Format::Json)
    }
}
