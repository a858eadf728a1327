//! Syslog messages of RFC 5424 and RFC 3164, and the lines that syslog daemons write to files.
//!
//! Senders leave out almost any part of an RFC 3164 header. What does not fit a header is
//! therefore never an error: it stays in the message.

mod rfc_3164;
mod rfc_5424;

use std::borrow::Cow;

use epochring_blob::msgpack::{self, DEPTH_MAX, Token};
use jiff::Timestamp;

use crate::fields::{self, MapWriter};
use crate::time::second_of;
use crate::{Reason, TimeReader, json, text};

const FACILITIES: [&str; 24] = [
    "kern", "user", "mail", "daemon", "auth", "syslog", "lpr", "news", "uucp", "cron", "authpriv",
    "ftp", "ntp", "audit", "alert", "clock", "local0", "local1", "local2", "local3", "local4",
    "local5", "local6", "local7",
];
const SEVERITIES: [&str; 8] =
    ["emerg", "alert", "crit", "err", "warning", "notice", "info", "debug"];

/// An element of structured data: its id, and each parameter with all its values.
type Element<'a> = (&'a str, Vec<(&'a str, Vec<String>)>);

#[derive(Default)]
struct Message<'a> {
    priority: Option<usize>,
    /// A severity that was written as a word, with no facility.
    severity: Option<&'a str>,
    time: Option<Timestamp>,
    written_time: Option<&'a str>,
    /// A time that is kept as text, because its zone is unclear or another time takes precedence.
    local_time: Option<&'a str>,
    has_unclear_zone: bool,
    host: Option<&'a str>,
    /// A relay's name for the host, if the host gave itself another.
    relay_host: Option<&'a str>,
    /// A router's line card, such as `RP/0/RSP0/CPU0`.
    location: Option<&'a str>,
    app: Option<&'a str>,
    pid: Option<&'a str>,
    id: Option<&'a str>,
    data: Vec<Element<'a>>,
    text: &'a str,
}

impl<'a> Message<'a> {
    fn parse(text: &'a str, priority: Option<usize>, times: &mut TimeReader) -> Self {
        rfc_5424::parse(text, times).unwrap_or_else(|| rfc_3164::parse(text, priority, times))
    }

    fn has_time(&self) -> bool {
        self.time.is_some() || self.has_unclear_zone
    }
}

/// The number in a leading `<14>`, and the length of that prefix.
pub(crate) fn priority(bytes: &[u8]) -> Option<(usize, usize)> {
    let rest = bytes.strip_prefix(b"<")?;
    let digits = &rest[..rest.iter().take(4).position(|&byte| byte == b'>')?];
    let number: usize = str::from_utf8(digits).ok()?.parse().ok()?;
    (digits[0] != b'+' && number < 8 * FACILITIES.len()).then_some((number, digits.len() + 2))
}

/// Whether a line of a file is syslog for sure. Many other logs start with a time and a word.
pub(crate) fn is_likely(line: &str, times: &TimeReader) -> bool {
    let is_level = |word: &str| {
        let mut levels = SEVERITIES.iter().chain(&["trace", "warn", "error", "fatal", "critical"]);
        levels.any(|level| word.eq_ignore_ascii_case(level))
    };
    priority(line.as_bytes()).is_some() || {
        // Reading a time updates the reader's state, so this test uses a copy.
        let message = Message::parse(line, None, &mut times.clone());
        let has_source = message.host.is_some_and(|host| !is_level(host))
            || message.priority.is_some()
            || message.id.is_some();
        message.has_time() && has_source && message.app.is_some()
    }
}

/// Replaces `out` with the event, and returns the second in its header.
pub(crate) fn parse(
    bytes: &[u8],
    times: &mut TimeReader,
    out: &mut Vec<u8>,
) -> Result<Option<u64>, Reason> {
    let priority = priority(bytes);
    let decoded = text::lenient(&bytes[priority.map_or(0, |(_, length)| length)..]);
    let rest = decoded.trim_end_matches(['\0', '\r', '\n']);
    let priority = priority.map(|(number, _)| number);
    let message = Message::parse(rest, priority, times);
    if priority.is_none() && !message.has_time() {
        return Err(Reason::BadSyslog);
    }
    // An import can be run again with `--zone`. A live message cannot, so it is kept.
    if message.has_unclear_zone && !times.is_followed {
        return Err(Reason::AmbiguousZone);
    }
    let body = json_in(message.text);
    // If the JSON body has a field of the same name, the header's field gets a prefix.
    let name = |name: &'static str| match body.as_ref().and_then(|body| fields::get(body, name)) {
        Some(_) => Cow::from(format!("syslog_{name}")),
        None => Cow::from(name),
    };

    let mut map = MapWriter::new(out);
    if let Some(number) = priority.or(message.priority) {
        map.text(&name("facility"), FACILITIES[number / 8]);
        map.text(&name("severity"), SEVERITIES[number % 8]);
    } else if let Some(severity) = message.severity {
        map.text(&name("severity"), severity);
    }
    message.time.inspect(|time| map.time(&name("time"), *time));
    message.local_time.inspect(|time| map.text(&name("local_time"), time));
    message.host.inspect(|host| map.text(&name("host"), host));
    message.relay_host.inspect(|host| map.text(&name("relay_host"), host));
    message.location.inspect(|location| map.text(&name("location"), location));
    message.app.inspect(|app| map.text(&name("app"), app));
    if let Some(pid) = message.pid {
        let number = pid.parse().ok().filter(|number: &u64| number.to_string() == pid);
        map.put(&name("pid"), number.map_or(Token::Str(pid.as_bytes()), Token::Uint));
    }
    message.id.inspect(|id| map.text(&name("msgid"), id));
    if !message.data.is_empty() {
        write_data(&message.data, map.key(&name("data")));
    }
    match &body {
        Some(body) => map.extend(body),
        None => map.text("message", message.text),
    }
    if matches!(decoded, Cow::Owned(_)) {
        map.text(&name("encoding"), "windows-1252");
    }
    map.finish();
    Ok(message.time.map(second_of))
}

/// The message as a MessagePack map, if all of it is one JSON object.
fn json_in(message: &str) -> Option<Vec<u8>> {
    let text = message.trim();
    let text = text.strip_prefix("@cee:").map_or(text, str::trim_start);
    let mut map = Vec::new();
    let is_whole = text.starts_with('{')
        && json::transcode(text.as_bytes(), DEPTH_MAX, &mut map) == Ok(text.len());
    is_whole.then_some(map)
}

fn write_data(elements: &[Element<'_>], out: &mut Vec<u8>) {
    let mut data = MapWriter::at_end(out);
    for (id, parameters) in elements {
        let mut element = MapWriter::at_end(data.key(id));
        for (name, values) in parameters {
            let out = element.key(name);
            if values.len() > 1 {
                msgpack::write(out, Token::Array(values.len() as u32));
            }
            values.iter().for_each(|value| msgpack::write(out, Token::Str(value.as_bytes())));
        }
        element.finish();
    }
    data.finish();
}
