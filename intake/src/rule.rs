//! Parses any other text log with a regex that the user gives.

use std::collections::HashMap;
use std::str::FromStr;

use epochring_blob::msgpack::Token;
use regex::{Captures, Regex, bytes};

use crate::fields::MapWriter;
use crate::time::second_of;
use crate::{Reason, TimeReader};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Kind {
    Text,
    Int,
    Float,
    Bool,
    Time,
}

/// A regex whose named groups become fields, as in `(?<time>\S+) (?<ms:int>\d+) (?<message>.*)`.
///
/// It is anchored at the start of a record, and `.` also matches line breaks.
#[derive(Debug, Clone)]
pub struct Rule {
    regex: Regex,
    /// The place of each named group, with its name and its type.
    groups: Vec<(usize, String, Kind)>,
    /// Among `groups`, the one that decides the epoch.
    time: Option<usize>,
}

impl FromStr for Rule {
    type Err = String;

    fn from_str(pattern: &str) -> Result<Self, String> {
        let typed = Regex::new(r"\(\?P?<(\w+):(\w*)>").map_err(|error| error.to_string())?;
        let mut types = HashMap::new();
        let plain = typed.replace_all(pattern, |group: &Captures<'_>| {
            types.entry(group[1].to_owned()).or_insert_with(|| group[2].to_owned());
            format!("(?<{}>", &group[1])
        });
        // The pattern is compiled alone first, so that an error quotes only what the user wrote.
        let regex = Regex::new(&plain).and_then(|_| Regex::new(&format!(r"\A(?s:{plain})")));
        let regex = regex.map_err(|error| error.to_string())?;
        let mut groups = Vec::new();
        for (place, name) in regex.capture_names().enumerate() {
            let Some(name) = name else { continue };
            let kind = match types.get(name).map(String::as_str) {
                None if name == "time" => Kind::Time,
                None | Some("text") => Kind::Text,
                Some("int") => Kind::Int,
                Some("float") => Kind::Float,
                Some("bool") => Kind::Bool,
                Some("time") => Kind::Time,
                Some(other) => {
                    return Err(format!("{other:?} is none of text, int, float, bool and time"));
                }
            };
            groups.push((place, name.to_owned(), kind));
        }
        if groups.is_empty() {
            return Err(r"it has no named group, such as (?<level>\w+) or (?<ms:int>\d+)".into());
        }
        let time = groups.iter().position(|(.., kind)| *kind == Kind::Time);
        Ok(Self { regex, groups, time })
    }
}

impl Rule {
    /// Makes a group the one that decides the epoch, if there is one of that name.
    pub(crate) fn take_time_from(&mut self, name: &str) -> bool {
        let found = self.groups.iter().position(|(_, known, _)| known == name);
        found.inspect(|&at| (self.groups[at].2, self.time) = (Kind::Time, Some(at))).is_some()
    }

    /// Replaces `out` with the event, and returns its second. Text after the match goes in `rest`.
    pub(crate) fn parse(
        &self,
        record: &str,
        times: &mut TimeReader,
        out: &mut Vec<u8>,
    ) -> Result<Option<u64>, Reason> {
        let captures = self.regex.captures(record).ok_or(Reason::NoMatch)?;
        let (mut map, mut second) = (MapWriter::new(out), None);
        for (index, (place, name, kind)) in self.groups.iter().enumerate() {
            let text = captures.get(*place).map(|found| found.as_str());
            match (kind, text.map(str::trim).filter(|word| !matches!(*word, "" | "-"))) {
                (Kind::Text, _) => {
                    map.put(name, text.map_or(Token::Nil, |text| Token::Str(text.as_bytes())))
                }
                (_, None) if self.time == Some(index) => return Err(Reason::NoTime),
                (_, None) => map.put(name, Token::Nil),
                (Kind::Time, Some(word)) => {
                    let time = times.read(word)?;
                    second = second.or((self.time == Some(index)).then(|| second_of(time)));
                    map.time(name, time);
                }
                (_, Some(word)) => map.put(name, scalar(*kind, word).ok_or(Reason::BadValue)?),
            }
        }
        let rest = record[captures.get_match().end()..].trim();
        if !rest.is_empty() {
            let is_taken = self.groups.iter().any(|(_, name, _)| name == "rest");
            map.text(if is_taken { "_rest" } else { "rest" }, rest);
        }
        map.finish();
        Ok(second)
    }
}

fn scalar(kind: Kind, word: &str) -> Option<Token<'static>> {
    match kind {
        Kind::Int => word.parse().map(Token::Int).or_else(|_| word.parse().map(Token::Uint)).ok(),
        Kind::Float => word.parse().ok().filter(|it: &f64| it.is_finite()).map(Token::Float),
        _ => word.to_ascii_lowercase().parse().ok().map(Token::Bool),
    }
}

/// A regex that matches at the start of a record's first line. Other lines join the one before.
#[derive(Debug, Clone)]
pub struct RecordStart(bytes::Regex);

impl FromStr for RecordStart {
    type Err = String;

    fn from_str(pattern: &str) -> Result<Self, String> {
        let regex = bytes::Regex::new(pattern)
            .and_then(|_| bytes::Regex::new(&format!(r"\A(?:{pattern})")));
        regex.map(Self).map_err(|error| error.to_string())
    }
}

impl RecordStart {
    pub(crate) fn is_at(&self, line: &[u8]) -> bool {
        self.0.is_match(line)
    }
}
