//! Passes a large value from one message to the next without copying it.
//!
//! For a field with `#[serde(with = "payload")]`, [`decode`] gives a slice of the message, and
//! [`to_body`] sends the value's own buffer. The bytes on the wire are plain MessagePack. serde
//! hands a field no context, so the current buffer goes through a thread-local.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::{fmt, io};

use bytes::Bytes;
use epochring_runtime::transport::Body;
use serde::de::{DeserializeOwned, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A smaller value is cheaper to copy, and should not keep a whole message in memory.
const SHARED_BYTES_MIN: usize = 16 << 10;

thread_local! {
    static CURRENT_BUFFER: RefCell<Bytes> = const { RefCell::new(Bytes::new()) };
}

fn with_current_buffer<T>(buffer: &Bytes, work: impl FnOnce() -> T) -> T {
    let before = CURRENT_BUFFER.replace(buffer.clone());
    let outcome = work();
    CURRENT_BUFFER.set(before);
    outcome
}

/// Returns `bytes` as a slice of the current buffer, if they lie in it and are large enough.
fn shared(bytes: &[u8], bytes_min: usize) -> Option<Bytes> {
    CURRENT_BUFFER.with_borrow(|buffer| {
        let (outer, inner) = (buffer.as_ptr_range(), bytes.as_ptr_range());
        let is_inside = outer.start <= inner.start && inner.end <= outer.end;
        (bytes.len() >= bytes_min && is_inside).then(|| buffer.slice_ref(bytes))
    })
}

pub fn serialize<S: Serializer>(value: &Bytes, serializer: S) -> Result<S::Ok, S::Error> {
    with_current_buffer(value, || serializer.serialize_bytes(value))
}

pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Bytes, D::Error> {
    deserializer.deserialize_bytes(SharedFrom(SHARED_BYTES_MIN))
}

/// One of several values that are dropped together, of which even a small one is not copied.
#[derive(Debug, Clone, Serialize)]
#[serde(transparent)]
pub struct Shared(#[serde(serialize_with = "serialize")] pub Bytes);

impl From<Bytes> for Shared {
    fn from(bytes: Bytes) -> Self {
        Self(bytes)
    }
}

impl AsRef<[u8]> for Shared {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl<'de> Deserialize<'de> for Shared {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_bytes(SharedFrom(0)).map(Self)
    }
}

struct SharedFrom(usize);

impl Visitor<'_> for SharedFrom {
    type Value = Bytes;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("bytes")
    }

    fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Bytes, E> {
        Ok(shared(bytes, self.0).unwrap_or_else(|| Bytes::copy_from_slice(bytes)))
    }
}

/// Reads a request or an answer.
pub fn decode<T: DeserializeOwned>(message: &Bytes) -> Result<T, rmp_serde::decode::Error> {
    with_current_buffer(message, || rmp_serde::from_slice(message))
}

/// Encodes a request or an answer, as the body of an HTTP message.
pub fn to_body(message: &impl Serialize) -> Body {
    let mut writer = PieceWriter::default();
    rmp_serde::encode::write_named(&mut writer, message).expect("messages are plain data");
    writer.end_piece();
    Body(writer.pieces)
}

#[derive(Default)]
struct PieceWriter {
    pieces: VecDeque<Bytes>,
    begun: Vec<u8>,
}

impl PieceWriter {
    fn end_piece(&mut self) {
        if !self.begun.is_empty() {
            self.pieces.push_back(std::mem::take(&mut self.begun).into());
        }
    }
}

impl io::Write for PieceWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match shared(bytes, SHARED_BYTES_MIN) {
            Some(value) => {
                self.end_piece();
                self.pieces.push_back(value);
            }
            None => self.begun.extend_from_slice(bytes),
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Put;
    use crate::wire::{PutMany, encode};

    #[test]
    fn a_large_value_passes_through_uncopied_in_the_same_bytes() {
        let put = |bytes| Put::new("events", "key", vec![7; bytes]);
        let received = Bytes::from(encode(&PutMany(vec![put(10), put(SHARED_BYTES_MIN), put(0)])));
        let sent = Vec::from(to_body(&decode::<PutMany>(&received).unwrap()).0);
        assert_eq!(sent.concat(), received);
        let is_shared = |piece: &Bytes| received.as_ptr_range().contains(&piece.as_ptr());
        assert_eq!(Vec::from_iter(sent.iter().map(is_shared)), [false, true, false]);
    }
}
