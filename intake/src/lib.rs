//! Turns bytes into events, which are MessagePack maps without repeated keys.
//!
//! | input | entry |
//! |---|---|
//! | a datagram, or a frame of a TCP stream ([`Frames`]) | [`Messages`] |
//! | a whole file, or the body of a request | [`file`](mod@file) |
//! | a line of a file that is followed | [`LineParser`] |
//! | events whose sender has chosen their tags | [`batch`] |
//!
//! No event is built as a tree of values. Every parser skips bad input and carries on after it.

mod access;
pub mod batch;
mod csv;
mod decoder;
mod event;
mod fields;
pub mod file;
mod frames;
mod inspect;
mod json;
mod lines;
mod message;
mod number;
mod rule;
mod shapes;
mod syslog;
mod tags;
mod text;
mod time;
mod w3c;

pub use decoder::{Decoder, Input, Limits, Syntax};
pub use event::{Event, Item, Place, Reason, Rejection};
pub use frames::Frames;
pub use lines::{LineFormat, LineParser, LineSettings};
pub use message::Messages;
pub use rule::{RecordStart, Rule};
pub use tags::{Tag, TagFields, TagValues};
pub use time::{DateOrder, TimeReader, TimeSettings, parse_time, parse_zone};
pub use w3c::W3cFields;
