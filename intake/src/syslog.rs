//! Syslog messages of RFC 5424 and RFC 3164, and the lines that syslog daemons write to files.
//!
//! Senders leave out almost any part of an RFC 3164 header. What does not fit a header is
//! therefore never an error: it stays in the message.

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

/// Beyond this, structured data stays in the message, since repeats are found by searching.
const PARAMETERS_MAX: usize = 1024;

/// An element of structured data: its id, and each parameter with all its values.
type Element<'a> = (&'a str, Vec<(&'a str, Vec<String>)>);

#[derive(Default)]
struct Message<'a> {
    time: Option<Timestamp>,
    host: Option<&'a str>,
    app: Option<&'a str>,
    pid: Option<&'a str>,
    id: Option<&'a str>,
    data: Vec<Element<'a>>,
    text: &'a str,
}

/// The number in a leading `<14>`, and the length of that.
pub(crate) fn priority(bytes: &[u8]) -> Option<(usize, usize)> {
    let rest = bytes.strip_prefix(b"<")?;
    let digits = &rest[..rest.iter().take(4).position(|&byte| byte == b'>')?];
    let number: usize = str::from_utf8(digits).ok()?.parse().ok()?;
    (digits[0] != b'+' && number < 8 * FACILITIES.len()).then_some((number, digits.len() + 2))
}

/// Whether a line of a file is syslog for sure. Many other logs start with a time and a word.
pub(crate) fn is_likely(line: &str, times: &mut TimeReader) -> bool {
    let is_level = |word: &str| {
        let mut levels = SEVERITIES.iter().chain(&["trace", "warn", "error", "fatal", "critical"]);
        levels.any(|level| word.eq_ignore_ascii_case(level))
    };
    priority(line.as_bytes()).is_some()
        || matches!(rfc_3164(line, times), Message { host: Some(host), app: Some(_), .. } if !is_level(host))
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
    let message = rfc_5424(rest, times).unwrap_or_else(|| rfc_3164(rest, times));
    if priority.is_none() && message.time.is_none() {
        return Err(Reason::BadSyslog);
    }
    let body = json_in(message.text);
    // A field of the message keeps its name, and that of the header gives way.
    let name = |name: &'static str| match body.as_ref().and_then(|body| fields::get(body, name)) {
        Some(_) => Cow::from(format!("syslog_{name}")),
        None => Cow::from(name),
    };

    let mut map = MapWriter::new(out);
    if let Some((number, _)) = priority {
        map.text(&name("facility"), FACILITIES[number / 8]);
        map.text(&name("severity"), SEVERITIES[number % 8]);
    }
    message.time.inspect(|time| map.time(&name("time"), *time));
    message.host.inspect(|host| map.text(&name("host"), host));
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

/// The map that a message consists of, if it does.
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

fn rfc_5424<'a>(text: &'a str, times: &mut TimeReader) -> Option<Message<'a>> {
    let mut words = text.strip_prefix("1 ")?.splitn(6, ' ');
    let mut next = || words.next().map(|word| (word != "-").then_some(word));
    let (time, host, app, pid, id) = (next()?, next()?, next()?, next()?, next()?);
    let time = match time {
        Some(time) if time.contains('T') => Some(times.read_usual(time).ok()?),
        Some(_) => return None,
        None => None,
    };
    let rest = words.next().unwrap_or("-");
    let (data, rest) = structured_data(rest).unwrap_or((Vec::new(), rest));
    Some(Message { time, host, app, pid, id, data, text: rest.trim_start_matches('\u{feff}') })
}

/// The elements, and the message after them.
fn structured_data(text: &str) -> Option<(Vec<Element<'_>>, &str)> {
    let (mut elements, mut rest) =
        (Vec::<Element<'_>>::new(), text.strip_prefix('-').unwrap_or(text));
    let mut room = PARAMETERS_MAX;
    while let Some(inside) = rest.strip_prefix('[').filter(|_| !text.starts_with('-')) {
        let id;
        (id, rest) = inside.split_at(inside.find([' ', ']'])?);
        room = room.checked_sub(1)?;
        let parameters = entry(&mut elements, id);
        while let Some((name, quoted)) = rest.strip_prefix(' ').and_then(|it| it.split_once("=\""))
        {
            let value;
            (value, rest) = parameter_value(quoted).filter(|_| !name.contains([' ', ']']))?;
            room = room.checked_sub(1)?;
            entry(parameters, name).push(value);
        }
        rest = rest.strip_prefix(']')?;
    }
    let message = if rest.is_empty() { Some(rest) } else { rest.strip_prefix(' ') };
    Some((elements, message?))
}

fn entry<'l, 'a, T: Default>(list: &'l mut Vec<(&'a str, T)>, name: &'a str) -> &'l mut T {
    let place = list.iter().position(|(known, _)| *known == name).unwrap_or_else(|| {
        list.push((name, T::default()));
        list.len() - 1
    });
    &mut list[place].1
}

/// The value up to its closing quote, and what follows. Other backslashes than the three
/// escapes are text.
fn parameter_value(text: &str) -> Option<(String, &str)> {
    let (mut value, mut chars) = (String::new(), text.chars());
    loop {
        match chars.next()? {
            '"' => return Some((value, chars.as_str())),
            '\\' if chars.as_str().starts_with(['"', '\\', ']']) => value.extend(chars.next()),
            other => value.push(other),
        }
    }
}

fn rfc_3164<'a>(text: &'a str, times: &mut TimeReader) -> Message<'a> {
    let mut message = Message { text, ..Message::default() };
    // Cisco's devices count their messages, and mark a clock that is not in sync.
    let numbered = text.split_once(": ").filter(|(number, _)| number.parse::<u64>().is_ok());
    let timed = numbered.map_or(text, |(_, rest)| rest).trim_start_matches(['*', '.']);
    if let Some((time, rest)) = leading_time(timed, times) {
        (message.time, message.id, message.text) = (Some(time), numbered.map(|(id, _)| id), rest);
        // A program that logs to its own machine leaves out the host.
        let (word, after) = rest.split_once(' ').unwrap_or((rest, ""));
        let is_host_char = |c: char| c.is_alphanumeric() || "-_.:".contains(c);
        if !after.is_empty()
            && !word.is_empty()
            && word.chars().all(is_host_char)
            && !word.ends_with(':')
        {
            (message.host, message.text) = (Some(word), after.trim_start_matches(": "));
        }
    }
    if let Some((tag, rest)) = message.text.split_once(':')
        && let Some(rest) = rest.strip_prefix(' ').or(rest.is_empty().then_some(rest))
    {
        let with_pid = tag.strip_suffix(']').and_then(|tag| tag.split_once('['));
        let (app, pid) = with_pid.map_or((tag, None), |(app, pid)| (app, Some(pid)));
        let is_tag_char = |c: char| c.is_alphanumeric() || "-_./%()[]".contains(c);
        if !app.is_empty() && tag.len() <= 96 && tag.chars().all(is_tag_char) {
            (message.app, message.pid, message.text) = (Some(app), pid, rest);
        }
    }
    message
}

/// `Mar  3 09:00:00`, with a year before the clock as some devices send, or RFC 3339.
fn leading_time<'a>(text: &'a str, times: &mut TimeReader) -> Option<(Timestamp, &'a str)> {
    let from_clock = &text[text.bytes().take(20).position(|byte| byte == b':')?..];
    let rest = &from_clock[from_clock.find(' ').unwrap_or(from_clock.len())..];
    let written = text[..text.len() - rest.len()].trim_end_matches(':');
    // Other spellings at the start of a message are the application's own.
    let is_header = written.matches(':').count() >= 2
        && (text.starts_with(char::is_alphabetic) || text.get(10..11) == Some("T"));
    let time = is_header.then(|| times.read_usual(written).ok())??;
    Some((time, rest.strip_prefix(' ').unwrap_or(rest)))
}
