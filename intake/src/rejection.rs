//! Input that is no event.

use epochring_blob::msgpack::Token;

use crate::Place;
use crate::fields::MapWriter;

/// So much of a rejection is kept, which fits a chunk however badly it compresses.
const ORIGINAL_BYTES_MAX: usize = 256 << 10;

/// Why input is no event.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Reason {
    /// In no format that is taken here.
    #[error("not in a known format")]
    UnknownFormat,
    /// Starts as JSON and breaks its grammar.
    #[error("malformed JSON")]
    BadJson,
    /// Starts as MessagePack and breaks its grammar.
    #[error("malformed MessagePack")]
    BadMsgpack,
    /// JSON in some other encoding.
    #[error("JSON that is not UTF-8")]
    NotUtf8,
    /// Ends in the middle of a value.
    #[error("cut short")]
    Truncated,
    /// A valid value of another kind.
    #[error("not a map")]
    NotAMap,
    /// Over [`Limits::depth_max`](crate::Limits::depth_max).
    #[error("nested too deep")]
    TooDeep,
    /// Over [`Limits::event_bytes_max`](crate::Limits::event_bytes_max).
    #[error("too large")]
    TooLarge,
    /// Within that limit, and still too much for one chunk.
    #[error("too large for a chunk, even compressed")]
    LargerThanAChunk,
    /// A datagram or a frame with nothing in it.
    #[error("empty")]
    Empty,
    /// A line of a syslog file with no header.
    #[error("not a syslog message")]
    BadSyslog,
    /// A line of an access log that is in neither of its formats.
    #[error("not a line of a common or combined access log")]
    BadAccessLine,
    /// A line that the rule does not describe.
    #[error("the rule does not match")]
    NoMatch,
    /// A group of a rule, or a cell, holds something other than its type.
    #[error("a value is not of its field's type")]
    BadValue,
    /// A row of a table with more or fewer fields than the header.
    #[error("not as many fields as the header")]
    FieldCount,
    /// A row of a table with a quote that is not closed, or with text after one.
    #[error("a quote is not closed, or has text after it")]
    BadQuote,
    /// The header again, as where two files were joined.
    #[error("the header again")]
    RepeatedHeader,
    /// The field that should hold the time is absent or null.
    #[error("its time field is missing or empty")]
    NoTime,
    /// That field holds something else.
    #[error("its time is in no usual spelling, or out of range")]
    BadTime,
    /// A date such as 03/04/2026, where nothing has settled the order.
    #[error("its date can be read in several orders, which --date-order settles")]
    AmbiguousDate,
    /// An abbreviation such as CST, where no zone that has it was named.
    #[error("its zone's abbreviation is unknown or stands for several, which --zone settles")]
    AmbiguousZone,
}

impl Reason {
    /// The name that it is counted under.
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
    /// Why it is no event.
    pub reason: Reason,
    /// The bytes as they came.
    pub source: &'a [u8],
}

impl Rejection<'_> {
    /// The event that keeps it, given the address or the file that it came from.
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
        start
            .chars()
            .map(spell)
            .chain((self.source.len() > BYTES_MAX).then(|| "...".into()))
            .collect()
    }
}
