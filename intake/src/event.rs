//! What every parser gives: an event, or a rejection of input that could not become one.

use std::fmt;

use epochring_blob::msgpack::Token;

use crate::TagValues;
use crate::fields::{self, MapWriter};

/// The most input that a stored rejection keeps. This fits a chunk however badly it compresses.
const ORIGINAL_BYTES_MAX: usize = 256 << 10;

/// An event that borrows from its input and its decoder.
#[derive(Debug, Clone, Copy)]
pub struct Event<'a> {
    /// The event as it is stored: a MessagePack map.
    pub bytes: &'a [u8],
    /// The input as it was received.
    pub source: &'a [u8],
    pub tags: TagValues<'a>,
}

impl Event<'_> {
    /// The stored bytes with one top-level field set to a text.
    pub fn with_field(&self, name: &str, text: &str) -> Vec<u8> {
        let mut extended = self.bytes.to_vec();
        fields::append(&mut extended, name, text);
        crate::inspect::without_repeats(&extended).expect("an event is valid MessagePack")
    }
}

/// An event or a rejection in a file or a request.
#[derive(Debug, Clone, Copy)]
pub struct Item<'a> {
    pub decoded: Result<Event<'a>, Rejection<'a>>,
    pub place: Place,
    /// The event's time in Unix seconds, if it has one.
    pub second: Option<u64>,
}

impl<'a> Item<'a> {
    pub fn source(&self) -> &'a [u8] {
        self.decoded.map_or_else(|rejection| rejection.source, |event| event.source)
    }

    pub(crate) fn rejected(reason: Reason, source: &'a [u8], place: Place) -> Self {
        Self { decoded: Err(Rejection { reason, source }), place, second: None }
    }
}

/// A place in a stream, counted from one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Place {
    /// In text.
    Line(u64),
    /// In MessagePack, or in a file whose earlier lines were never counted.
    Byte(u64),
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Line(number) => write!(f, "line {number}"),
            Self::Byte(number) => write!(f, "byte {number}"),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Reason {
    #[error("not in a known format")]
    UnknownFormat,
    #[error("malformed JSON")]
    BadJson,
    #[error("malformed MessagePack")]
    BadMsgpack,
    #[error("JSON that is not UTF-8")]
    NotUtf8,
    #[error("cut short")]
    Truncated,
    #[error("not a map")]
    NotAMap,
    /// Over [`Limits::depth_max`](crate::Limits::depth_max).
    #[error("nested too deep")]
    TooDeep,
    /// Over [`Limits::event_bytes_max`](crate::Limits::event_bytes_max).
    #[error("too large")]
    TooLarge,
    #[error("too large for a chunk, even compressed")]
    LargerThanAChunk,
    #[error("empty")]
    Empty,
    /// A line of a syslog file with no header.
    #[error("not a syslog message")]
    BadSyslog,
    #[error("not a line of a common or combined access log")]
    BadAccessLine,
    #[error("the rule does not match")]
    NoMatch,
    #[error("a value is not of its field's type")]
    BadValue,
    #[error("not as many fields as the header")]
    FieldCount,
    #[error("a quote is not closed, or has text after it")]
    BadQuote,
    /// A table's header appears again, as when two files were concatenated.
    #[error("the header again")]
    RepeatedHeader,
    #[error("its time field is missing or empty")]
    NoTime,
    #[error("its time is in no usual spelling, or out of range")]
    BadTime,
    /// A date such as 03/04/2026, when the order of day and month is unknown.
    #[error("its date can be read in several orders, which --date-order settles")]
    AmbiguousDate,
    /// An abbreviation such as CST, when the user named no zone that uses it.
    #[error("its zone's abbreviation is unknown or stands for several, which --zone settles")]
    AmbiguousZone,
}

impl Reason {
    /// The name in metrics and in stored rejections.
    pub fn name(self) -> &'static str {
        match self {
            Self::UnknownFormat => "unknown_format",
            Self::BadJson => "bad_json",
            Self::BadMsgpack => "bad_msgpack",
            Self::NotUtf8 => "not_utf8",
            Self::Truncated => "truncated",
            Self::NotAMap => "not_a_map",
            Self::TooDeep => "too_deep",
            Self::TooLarge => "too_large",
            Self::LargerThanAChunk => "larger_than_a_chunk",
            Self::Empty => "empty",
            Self::BadSyslog => "bad_syslog",
            Self::BadAccessLine => "bad_access_line",
            Self::NoMatch => "no_match",
            Self::BadValue => "bad_value",
            Self::FieldCount => "field_count",
            Self::BadQuote => "bad_quote",
            Self::RepeatedHeader => "repeated_header",
            Self::NoTime => "no_time",
            Self::BadTime => "bad_time",
            Self::AmbiguousDate => "ambiguous_date",
            Self::AmbiguousZone => "ambiguous_zone",
        }
    }
}

/// A stretch of input that the decoder stepped over.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rejection<'a> {
    pub reason: Reason,
    /// The input as it was received.
    pub source: &'a [u8],
}

impl Rejection<'_> {
    /// The event that stores this rejection. `origin` is the address or file that it came from.
    pub fn to_event(&self, origin: &str, place: Option<Place>) -> Vec<u8> {
        let original = &self.source[..self.source.len().min(ORIGINAL_BYTES_MAX)];
        let mut event = Vec::new();
        let mut map = MapWriter::new(&mut event);
        map.text("reason", self.reason.name());
        map.text("source", origin);
        match place {
            Some(Place::Line(line)) => map.put("line", Token::Uint(line)),
            Some(Place::Byte(byte)) => map.put("byte", Token::Uint(byte)),
            None => {}
        }
        let is_text = str::from_utf8(original).is_ok();
        map.put("original", if is_text { Token::Str(original) } else { Token::Bin(original) });
        if original.len() < self.source.len() {
            map.put("cut", Token::Bool(true));
        }
        map.finish();
        event
    }

    /// Its first bytes, safe to print.
    pub fn excerpt(&self) -> String {
        const BYTES_MAX: usize = 120;
        let start = String::from_utf8_lossy(&self.source[..self.source.len().min(BYTES_MAX)]);
        let spell =
            |c: char| if c.is_control() { c.escape_default().collect() } else { String::from(c) };
        let ellipsis = if self.source.len() > BYTES_MAX { "..." } else { "" };
        String::from_iter(start.chars().map(spell)) + ellipsis
    }
}
