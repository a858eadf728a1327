//! A decoded event.

use epochring_blob::msgpack::{self, Reader, Token};

use crate::TagValues;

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
        let mut reader = Reader::new(self.bytes);
        let Ok(Token::Map(pairs)) = reader.token() else { unreachable!("an event is a map") };
        let mut extended = Vec::with_capacity(self.bytes.len() + name.len() + text.len() + 16);
        msgpack::write(&mut extended, Token::Map(pairs + 1));
        extended.extend_from_slice(reader.rest());
        msgpack::write(&mut extended, Token::Str(name.as_bytes()));
        msgpack::write(&mut extended, Token::Str(text.as_bytes()));
        crate::repeats::without_repeats(&extended).expect("an event is valid MessagePack")
    }
}
