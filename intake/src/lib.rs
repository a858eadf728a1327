//! Turns bytes into events, which are MessagePack maps without repeated keys.
//!
//! JSON is transcoded in one pass and MessagePack is taken as it is; neither becomes a tree.
//! Bad input costs only itself: the decoder steps over it and goes on.

mod decoder;
mod event;
mod inspect;
mod json;
mod rejection;
mod repeats;
mod resync;
mod tags;

pub use decoder::{Decoder, Format, Input, Limits};
pub use event::Event;
pub use rejection::{Reason, Rejection};
pub use tags::{Tag, TagFields, TagValues};
