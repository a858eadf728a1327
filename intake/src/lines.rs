//! Parses logs in which a record is one line, or several lines such as a stack trace.

use crate::decoder::BYTE_ORDER_MARK;
use crate::fields::{self, MapWriter};
use crate::time::second_of;
use crate::{
    Decoder, Event, Item, Place, Reason, RecordStart, Rejection, Rule, Tag, TimeReader, W3cFields,
    access, json, syslog, text,
};

/// A run of this many NULs is a hole left by a crash. A shorter one may be part of a message.
const HOLE_BYTES_MIN: usize = 4;

/// What the records of a log are.
#[derive(Debug, Clone)]
pub enum LineFormat {
    Json,
    Syslog,
    Access,
    W3c(W3cFields),
    Rule(Rule),
    /// Each record becomes the `message` field of an event.
    Text,
    /// Each record is tried as syslog, JSON and an access log, and is otherwise text.
    Mixed,
}

/// How to read a log.
#[derive(Debug, Clone)]
pub struct LineSettings {
    pub format: LineFormat,
    /// Matches the first line of a record, if records may have several lines.
    pub record_start: Option<RecordStart>,
    /// The path of the field that holds the time, if not the format's own.
    pub time_field: Option<String>,
}

/// Cuts a log into records, and turns each into an event.
#[derive(Debug)]
pub struct LineParser {
    settings: LineSettings,
    decoder: Decoder,
    pub times: TimeReader,
}

impl LineParser {
    pub fn new(mut settings: LineSettings, decoder: Decoder, times: TimeReader) -> Self {
        let is_own = |field: &mut String| match &mut settings.format {
            LineFormat::Rule(rule) => rule.take_time_from(field),
            LineFormat::Syslog | LineFormat::Access => field == "time",
            LineFormat::W3c(_) => matches!(&**field, "time" | "date,time"),
            _ => false,
        };
        settings.time_field.take_if(is_own);
        Self { settings, decoder, times }
    }

    /// Infers the years of a followed file's existing lines, for times that have no year. `written`
    /// is the file's modification time, and `samples` are blocks of the file in order.
    pub fn infer_years(&mut self, written: u64, samples: impl IntoIterator<Item = Vec<u8>>) {
        self.times = TimeReader::new(self.times.settings.clone(), written);
        self.times.is_followed = true;
        for sample in samples {
            // A sample's first and last lines may be cut, but never so as to give a wrong time.
            for line in sample.split(|&byte| byte == b'\n') {
                self.parse(line, Place::Line(1));
            }
            if self.times.assumed.first_year.is_none() {
                break;
            }
        }
        self.times = self.times.rewound();
    }

    /// The length of the record that `text` starts with, its line end included, once that is
    /// known. At the end of the input it always is, unless `text` is empty.
    pub fn record_length(&self, text: &[u8], is_end: bool) -> Option<usize> {
        let length = self.length_by_lines(text, is_end);
        // A crash may leave a part of a line, a run of NULs, and then the first line after it.
        let record = &text[..length.unwrap_or(text.len())];
        let nuls = |at| record[at..].iter().take_while(|&&byte| byte == 0).count();
        let hole = memchr::memchr(0, record).filter(|&at| nuls(at) >= HOLE_BYTES_MIN);
        hole.map(|at| at + nuls(at)).or(length)
    }

    fn length_by_lines(&self, text: &[u8], is_end: bool) -> Option<usize> {
        let mut ends = memchr::memchr_iter(b'\n', text).map(|at| at + 1);
        let last = (is_end && !text.is_empty()).then_some(text.len());
        let Some(start) = &self.settings.record_start else { return ends.next().or(last) };
        let Some(mut end) = ends.next() else { return last };
        for next in ends.chain(last) {
            if start.is_at(text[end..next].trim_ascii_end()) {
                return Some(end);
            }
            end = next;
        }
        // Ends the record before an oversized line, so that only that line is rejected.
        let is_before_a_long_one =
            text.len() > self.decoder.limits.event_bytes_max && start.is_at(&text[end..]);
        last.or(is_before_a_long_one.then_some(end))
    }

    /// Whether `record` is one record that was cut at `at`, rather than two records with no line
    /// feed between them. Plain text gives no way to tell, and counts as two records.
    pub fn is_split(&mut self, record: &[u8], at: usize) -> bool {
        match &self.settings.record_start {
            Some(start) => !start.is_at(&record[at..]),
            None => self.fits(record) && !self.fits(&record[at..]),
        }
    }

    /// Whether a record parses as something other than plain text.
    fn fits(&mut self, record: &[u8]) -> bool {
        let (line, out) = (text::lenient(record.trim_ascii_end()), &mut Vec::new());
        match self.settings.format {
            LineFormat::Text => false,
            LineFormat::Mixed => {
                syslog::is_likely(&line, &self.times)
                    || json_line(&line, self.decoder.limits.depth_max, out).is_ok()
                    || access::parse(&line, &mut self.times, out).is_ok()
            }
            _ => self.parse(record, Place::Line(1)).is_some_and(|item| item.decoded.is_ok()),
        }
    }

    /// The event of a record, or `None` if it is blank.
    pub fn parse<'a>(&'a mut self, record: &'a [u8], place: Place) -> Option<Item<'a>> {
        let mut record = record.strip_prefix(BYTE_ORDER_MARK).unwrap_or(record);
        while let [0, rest @ ..] | [rest @ .., b'\r' | b'\n' | 0] = record {
            record = rest;
        }
        if record.trim_ascii().is_empty() {
            return None;
        }
        let Self { settings, decoder, times } = self;
        if let (LineFormat::W3c(fields), [b'#', ..]) = (&mut settings.format, record) {
            fields.follow(&text::lenient(record));
            return None;
        }
        let (depth_max, mut rule_second) = (decoder.limits.depth_max, None);
        let decoded = decoder.build(record, |out| {
            let mut line = text::lenient(record);
            if settings.record_start.is_some() {
                line = line.replace("\r\n", "\n").into();
            }
            match &mut settings.format {
                LineFormat::Json => json_line(&line, depth_max, out),
                LineFormat::Syslog => syslog::parse(record, times, out),
                LineFormat::Access => access::parse(&line, times, out).map(Some),
                LineFormat::W3c(fields) => fields.parse(&line, times, out),
                LineFormat::Rule(rule) => {
                    rule.parse(&line, times, out).inspect(|second| rule_second = *second)
                }
                LineFormat::Text => message(&line, out),
                LineFormat::Mixed if syslog::is_likely(&line, times) => {
                    syslog::parse(record, times, out)
                }
                LineFormat::Mixed => json_line(&line, depth_max, out)
                    .or_else(|_| access::parse(&line, times, out).map(Some))
                    .or_else(|_| message(&line, out)),
            }
        });
        Some(match rule_second {
            Some(_) => Item { decoded, place, second: rule_second },
            None => timed(decoded, place, settings.time_field.as_deref(), times),
        })
    }
}

fn json_line(line: &str, depth_max: usize, out: &mut Vec<u8>) -> Result<Option<u64>, Reason> {
    let line = line.trim();
    match json::transcode(line.as_bytes(), depth_max, out)? {
        length if length < line.len() => Err(Reason::BadJson),
        _ if !line.starts_with('{') => Err(Reason::NotAMap),
        _ => Ok(None),
    }
}

fn message(line: &str, out: &mut Vec<u8>) -> Result<Option<u64>, Reason> {
    let mut map = MapWriter::new(out);
    map.text("message", line);
    map.finish();
    Ok(None)
}

/// Finds an event's time. If `time_field` is given, an event without a valid one is rejected.
pub(crate) fn timed<'a>(
    decoded: Result<Event<'a>, Rejection<'a>>,
    place: Place,
    time_field: Option<&str>,
    times: &mut TimeReader,
) -> Item<'a> {
    let Ok(event) = decoded else { return Item { decoded, place, second: None } };
    let mut at = |path| times.read_value(fields::find(event.bytes, path)).map(second_of);
    let second = match (time_field.map(&mut at), event.tags.epoch()) {
        (Some(Err(reason)), _) => return Item::rejected(reason, event.source, place),
        (Some(Ok(second)), _) | (None, Tag::Given(second)) => Some(second),
        (None, Tag::Unusable) => at("epoch").ok(),
        (None, Tag::Missing) => None,
    };
    Item { decoded, place, second }
}
