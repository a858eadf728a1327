//! Reads an event's own tags from its top-level fields.

use std::borrow::Cow;

use epochring_blob::TAG_BYTES_MAX;
use epochring_blob::json_form::number_length;
use epochring_blob::msgpack::{self, EXT_TIMESTAMP, Reader, Token};

use crate::number::number_token;

/// March 1973. A smaller number is taken for a count or a flag, not a time. A thousand times this
/// is the year 5138, so the size of a number tells its unit.
pub(crate) const EPOCH_SECONDS_MIN: u64 = 100_000_000;

/// The names of the fields that hold the tags.
#[derive(Debug, Clone)]
pub struct TagFields {
    pub time: String,
    pub kind: String,
}

impl Default for TagFields {
    fn default() -> Self {
        Self { time: "epoch".into(), kind: "type".into() }
    }
}

/// What an event says of one tag.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Tag<T> {
    /// The field is absent or null.
    Missing,
    /// The field's value has the wrong type or is out of range.
    Unusable,
    Given(T),
}

/// Which of the epoch, the DC, the type and the subtype a top-level key holds, a bit for each.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct TagRoles(u8);

impl TagRoles {
    #[inline(always)]
    pub fn of(fields: &TagFields, key: &[u8]) -> Self {
        // The first byte rules out most keys without a call to compare the rest.
        let is = |name: &str| key.first() == name.as_bytes().first() && key == name.as_bytes();
        let roles = [is(&fields.time), key == b"dc", is(&fields.kind), key == b"subtype"];
        Self(roles.iter().rfold(0, |bits, &role| bits << 1 | u8::from(role)))
    }

    #[inline(always)]
    pub fn is_any(self) -> bool {
        self.0 != 0
    }

    #[inline(always)]
    fn assign<T: Copy>(self, tags: &mut [T; 4], value: T) {
        (0..4).filter(|role| self.0 & 1 << role != 0).for_each(|role| tags[role] = value);
    }
}

/// The offsets of the tags' values from an event's first key. Zero means that a tag is absent.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct TagPlaces([usize; 4]);

impl TagPlaces {
    #[inline]
    pub fn set(&mut self, roles: TagRoles, place: usize) {
        roles.assign(&mut self.0, place);
    }

    #[inline]
    pub fn read(self, event: &[u8]) -> TagValues<'_> {
        let mut values = TagValues::default();
        for (tag, place) in values.tags.iter_mut().zip(self.0).filter(|(_, place)| *place > 0) {
            let pairs = crate::fields::split_head(event).1;
            *tag = Reader::new(&pairs[place..]).token().expect("the transcoder wrote a value");
        }
        values
    }
}

/// The values of an event's tag fields.
#[derive(Debug, Clone, Copy, Default)]
pub struct TagValues<'a> {
    /// In the order of [`TagRoles`].
    tags: [Token<'a>; 4],
    /// The time in a syslog header or a log line. It is used if the event has no epoch field.
    pub(crate) header_second: Option<u64>,
}

impl<'a> TagValues<'a> {
    /// Keeps a top-level field if it is a tag.
    #[inline(always)]
    pub(crate) fn offer(&mut self, fields: &TagFields, key: &[u8], value: Token<'a>) {
        let roles = TagRoles::of(fields, key);
        if roles.is_any() {
            roles.assign(&mut self.tags, value);
        }
    }

    /// The second that the event says it happened in.
    #[inline]
    pub fn epoch(&self) -> Tag<u64> {
        match self.tags[0] {
            Token::Nil => self.header_second.map_or(Tag::Missing, Tag::Given),
            value => second_of(value).map_or(Tag::Unusable, Tag::Given),
        }
    }

    /// The event's DC, type and subtype.
    #[inline]
    pub fn texts(&self) -> [Tag<Cow<'a, str>>; 3] {
        let [_, dc, kind, subtype] = self.tags;
        [text_of(dc), text_of(kind), text_of(subtype)]
    }
}

#[inline]
fn text_of(value: Token<'_>) -> Tag<Cow<'_, str>> {
    match value {
        Token::Nil => Tag::Missing,
        Token::Str(text) | Token::Bin(text) if text.len() <= TAG_BYTES_MAX => {
            str::from_utf8(text).map_or(Tag::Unusable, |text| Tag::Given(text.into()))
        }
        Token::Uint(number) => Tag::Given(number.to_string().into()),
        Token::Int(number) => Tag::Given(number.to_string().into()),
        _ => Tag::Unusable,
    }
}

fn second_of(value: Token<'_>) -> Option<u64> {
    match value {
        Token::Uint(number) => scale_to_seconds(number),
        Token::Int(number) => scale_to_seconds(number.try_into().ok()?),
        Token::Float(number) if number < u64::MAX as f64 => scale_to_seconds(number as u64),
        Token::Str(text) | Token::Bin(text) if number_length(text) == Some(text.len()) => {
            second_of(number_token(text)?)
        }
        Token::Str(text) | Token::Bin(text) => {
            let time: jiff::Timestamp = str::from_utf8(text).ok()?.parse().ok()?;
            time.as_second().try_into().ok()
        }
        Token::Ext(EXT_TIMESTAMP, payload) => msgpack::timestamp(payload)?.0.try_into().ok(),
        _ => None,
    }
}

/// Takes seconds, milliseconds, microseconds or nanoseconds.
fn scale_to_seconds(mut number: u64) -> Option<u64> {
    while number >= EPOCH_SECONDS_MIN * 1000 {
        number /= 1000;
    }
    (number >= EPOCH_SECONDS_MIN).then_some(number)
}
