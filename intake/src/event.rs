//! A decoded event.

use std::fmt;

use crate::{Reason, Rejection, TagValues, fields};

/// An event that borrows from its input and its decoder.
#[derive(Debug, Clone, Copy)]
pub struct Event<'a> {
    /// The event as it is stored: a MessagePack map.
    pub bytes: &'a [u8],
    /// The bytes as they came.
    pub source: &'a [u8],
    /// The fields that name its tags.
    pub tags: TagValues<'a>,
}

impl Event<'_> {
    /// The stored bytes with one top-level field set to a text.
    pub fn with_field(&self, name: &str, text: &str) -> Vec<u8> {
        let mut extended = self.bytes.to_vec();
        fields::append(&mut extended, name, text);
        crate::repeats::without_repeats(&extended).expect("an event is valid MessagePack")
    }
}

/// An event or a rejection in a file or a request.
#[derive(Debug, Clone, Copy)]
pub struct Item<'a> {
    /// What it is.
    pub decoded: Result<Event<'a>, Rejection<'a>>,
    /// Where it starts.
    pub place: Place,
    /// The second that the event belongs in, if it says.
    pub second: Option<u64>,
}

impl<'a> Item<'a> {
    /// The bytes as they came.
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
