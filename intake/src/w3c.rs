//! The W3C extended log format, as IIS and CloudFront write it.
//!
//! A `#Fields:` line names the fields of the lines after it, and may come again with others.

use epochring_blob::msgpack::Token;
use jiff::{SignedDuration, Timestamp};

use crate::fields::MapWriter;
use crate::time::second_of;
use crate::{Reason, TimeReader};

pub(crate) const FIELDS_DIRECTIVE: &str = "#Fields:";

/// Fields whose names have these endings hold numbers. Others stay text, so each has one type.
const NUMERIC_ENDINGS: [&str; 9] =
    ["status", "bytes", "port", "time-taken", "-byte", "-len", "-start", "-end", "size"];

/// A time of day that goes back by more than this is taken to be on the next day. The margin allows
/// for lines that are out of order, and for the end of daylight saving time.
const DISORDER_MAX: SignedDuration = SignedDuration::from_hours(2);
const DAY: SignedDuration = SignedDuration::from_hours(24);

/// What the directives of a W3C log have said so far.
#[derive(Debug, Clone, Default)]
pub struct W3cFields {
    names: Vec<String>,
    /// For lines that have only a time of day.
    date: String,
    /// The time of the last line without a date, since the last `#Date:` directive.
    previous: Option<Timestamp>,
    /// The format's times are in UTC, but the Windows firewall says that its own are local.
    is_local: bool,
}

impl W3cFields {
    /// Applies a line that starts with `#`.
    pub(crate) fn follow(&mut self, directive: &str) {
        if let Some(names) = directive.strip_prefix(FIELDS_DIRECTIVE) {
            self.names = names.split_whitespace().map(str::to_lowercase).collect();
        } else if let Some(date) = directive.strip_prefix("#Date:") {
            self.date = date.split_whitespace().next().unwrap_or_default().into();
            self.previous = None;
        } else if let Some(format) = directive.strip_prefix("#Time Format:") {
            self.is_local = format.trim().eq_ignore_ascii_case("local");
        }
    }

    /// Replaces `out` with the event, and returns its second.
    pub(crate) fn parse(
        &mut self,
        line: &str,
        times: &mut TimeReader,
        out: &mut Vec<u8>,
    ) -> Result<Option<u64>, Reason> {
        let values = split(line).ok_or(Reason::BadQuote)?;
        if values.len() != self.names.len() {
            return Err(Reason::FieldCount);
        }
        let fields = || self.names.iter().zip(&values);
        let value = |wanted| fields().find(|(name, _)| *name == wanted).map(|(_, value)| *value);
        let written =
            value("time").map(|time| format!("{} {time}", value("date").unwrap_or(&self.date)));
        let zone = if self.is_local { "" } else { "Z" };
        let mut time = written.map(|written| times.read_usual(&(written + zone))).transpose()?;
        if let (Some(time), None) = (&mut time, value("date")) {
            let behind = self.previous.map_or(SignedDuration::ZERO, |it| it.duration_since(*time));
            let days = (behind - DISORDER_MAX + DAY).as_secs().max(0) / DAY.as_secs();
            *time = time.checked_add(DAY * days as i32).map_err(|_| Reason::BadTime)?;
            self.previous = Some(*time);
            times.assumed.has_passed_midnight |= days > 0;
        }
        let mut map = MapWriter::new(out);
        for (name, &value) in fields() {
            let is_numeric = NUMERIC_ENDINGS.iter().any(|ending| name.ends_with(ending));
            let integer = || value.parse().map(Token::Uint);
            let number = || integer().or_else(|_| value.parse().map(Token::Float));
            match (time, value) {
                (Some(time), _) if name == "time" => map.time(name, time),
                (_, "-") => map.put(name, Token::Nil),
                _ if is_numeric && let Ok(number) = number() => map.put(name, number),
                _ => map.text(name, &value.replace("\"\"", "\"")),
            }
        }
        map.finish();
        Ok(time.map(second_of))
    }
}

/// Splits at tabs if there are any, and otherwise at spaces that are outside quotes.
fn split(line: &str) -> Option<Vec<&str>> {
    if line.contains('\t') {
        return Some(line.split('\t').collect());
    }
    let (mut values, mut rest) = (Vec::new(), line.trim_ascii());
    while !rest.is_empty() {
        let (value, after) = match rest.strip_prefix('"') {
            Some(inside) => inside.split_once("\" ").or(inside.strip_suffix('"').zip(Some("")))?,
            None => rest.split_once(' ').unwrap_or((rest, "")),
        };
        values.push(value);
        rest = after.trim_ascii_start();
    }
    Some(values)
}
