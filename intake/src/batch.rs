//! A batch carries events together with the epoch and type that their sender chose for them.
//!
//! A batch is a run of MessagePack values. A map is an event. An array `[epoch, type]` is the
//! label of the events after it, in which nil leaves that tag to the event.

use std::collections::BTreeSet;

use epochring_blob::msgpack::{self, Reader, Token};
use epochring_blob::{EPOCH_END, FormatError, TAG_BYTES_MAX};

use crate::{Decoder, Event, Rejection, Syntax};

/// Every relocator accepts a batch of this size. A full batch plus one more record stays below it.
pub const BYTES_MAX: usize = 16 << 20;

/// Tags that override an event's own.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Label<'a> {
    pub epoch: Option<u64>,
    pub kind: Option<&'a str>,
}

#[derive(Debug, Default)]
pub struct Writer {
    bytes: Vec<u8>,
    events: u64,
    labels: u64,
    epochs: BTreeSet<Option<u64>>,
    epoch: Option<u64>,
    kind: Option<String>,
}

impl Writer {
    /// Adds an event, as a decoder gave it.
    pub fn push(&mut self, label: Label<'_>, event: &[u8]) {
        if label != (Label { epoch: self.epoch, kind: self.kind.as_deref() }) {
            let kind = label.kind.map_or(Token::Nil, |kind| Token::Str(kind.as_bytes()));
            for token in [Token::Array(2), label.epoch.map_or(Token::Nil, Token::Uint), kind] {
                msgpack::write(&mut self.bytes, token);
            }
            (self.epoch, self.kind) = (label.epoch, label.kind.map(String::from));
            self.labels += 1;
            self.epochs.insert(label.epoch);
        }
        self.bytes.extend_from_slice(event);
        self.events += 1;
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn events(&self) -> u64 {
        self.events
    }

    /// Whether the batch should be sent now. Each label or event may become a chunk of its own, and
    /// too many chunks would delay the relocator's seal of that second.
    pub fn is_full(&self) -> bool {
        self.bytes.len() >= BYTES_MAX / 4
            || self.epochs.len() >= 500
            || self.labels >= 8192
            || self.events >= 50_000
    }
}

/// Calls `visit` for each event. The sender is not trusted, so every event is validated again.
pub fn read<E: From<FormatError>>(
    batch: &[u8],
    decoder: &mut Decoder,
    mut visit: impl FnMut(Label<'_>, Result<Event<'_>, Rejection<'_>>) -> Result<(), E>,
) -> Result<(), E> {
    let (mut reader, mut label) = (Reader::new(batch), Label::default());
    while !reader.rest().is_empty() {
        let source = reader.value()?;
        let mut inside = Reader::new(source);
        match inside.token()? {
            Token::Map(_) => {
                let event = decoder.finish(Syntax::MessagePack, source);
                visit(label, event.map_err(|reason| Rejection { reason, source }))?;
            }
            Token::Array(2) if let Some(next) = label_of(inside.token()?, inside.token()?) => {
                label = next
            }
            _ => return Err(FormatError::WrongKind("batch of events").into()),
        }
    }
    Ok(())
}

fn label_of<'a>(epoch: Token<'_>, kind: Token<'a>) -> Option<Label<'a>> {
    let epoch = match epoch {
        Token::Nil => None,
        Token::Uint(second) => Some(second.min(EPOCH_END)),
        _ => return None,
    };
    let kind = match kind {
        Token::Nil => None,
        Token::Str(text) if text.len() <= TAG_BYTES_MAX => Some(str::from_utf8(text).ok()?),
        _ => return None,
    };
    Some(Label { epoch, kind })
}
