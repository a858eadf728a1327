//! Splits input into events and rejections.
//!
//! Input is any run of maps, or of arrays of maps, in one format. Broken JSON is skipped to its
//! end, so that the events after it are kept and the maps inside it are not taken for events.

use epochring_blob::msgpack::{DEPTH_MAX, Reader, Token};

use crate::inspect::{Inspector, without_repeats};
use crate::shapes::Shapes;
use crate::tags::TagPlaces;
use crate::{Event, Reason, Rejection, TagFields, fields, json};

pub(crate) const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

#[derive(Debug, Clone, Copy)]
pub struct Limits {
    /// The size of an event as it was received.
    pub event_bytes_max: usize,
    /// The nesting of an event, counting its own map.
    pub depth_max: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { event_bytes_max: 1 << 20, depth_max: 128 }
    }
}

/// An encoding of events.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Syntax {
    Json,
    MessagePack,
}

impl Syntax {
    /// The first byte usually decides, since no JSON starts as a MessagePack map or array does.
    fn detect(bytes: &[u8]) -> Self {
        match bytes.first() {
            Some(0x80..=0x9f | 0xdc..=0xdf) => Self::MessagePack,
            Some(b'{' | b'[') | None => Self::Json,
            Some(_) if is_binary_msgpack(bytes) => Self::MessagePack,
            Some(_) => Self::Json,
        }
    }
}

/// Whether input that opens with a stray scalar is MessagePack all the same.
fn is_binary_msgpack(bytes: &[u8]) -> bool {
    if bytes[0].is_ascii_whitespace() || simdutf8::basic::from_utf8(bytes).is_ok() {
        return false;
    }
    let mut reader = Reader::new(bytes);
    let mut holds_event = false;
    while !reader.rest().is_empty() {
        let Ok(value) = reader.value() else { return false };
        holds_event |= has_text_keys(value);
    }
    holds_event
}

/// Tells a real map from random bytes, many of which happen to parse as small maps.
pub(crate) fn has_text_keys(value: &[u8]) -> bool {
    let mut reader = Reader::new(value);
    let Ok(Token::Map(pairs @ 1..)) = reader.token() else { return false };
    (0..pairs).all(|_| {
        matches!(reader.token(), Ok(Token::Str(key)) if str::from_utf8(key).is_ok())
            && reader.value().is_ok()
    })
}

/// A read position in a datagram or a stream.
#[derive(Debug, Clone, Copy)]
pub struct Input<'a> {
    pub(crate) rest: &'a [u8],
    pub(crate) syntax: Syntax,
    pub(crate) in_json_array: bool,
    /// In JSON, an event came earlier on this line.
    after_event: bool,
    /// In MessagePack, something was rejected earlier.
    after_noise: bool,
}

impl<'a> Input<'a> {
    /// The start of some input, whose first bytes decide its format.
    pub fn new(bytes: &'a [u8]) -> Self {
        match bytes.strip_prefix(BYTE_ORDER_MARK) {
            Some(text) => Self::of(Syntax::Json, text),
            None => Self::of(Syntax::detect(bytes), bytes),
        }
    }

    /// The start of input whose syntax is known.
    pub(crate) fn of(syntax: Syntax, rest: &'a [u8]) -> Self {
        Self { rest, syntax, in_json_array: false, after_event: false, after_noise: false }
    }

    /// The same place in a stream, with `rest` as the bytes that follow it.
    pub(crate) fn continued<'b>(&self, rest: &'b [u8]) -> Input<'b> {
        let Self { syntax, in_json_array, after_event, after_noise, .. } = *self;
        Input { rest, syntax, in_json_array, after_event, after_noise }
    }

    fn take(&mut self, bytes: usize) -> &'a [u8] {
        let (taken, rest) = self.rest.split_at(bytes);
        self.rest = rest;
        taken
    }

    fn reject(&mut self, reason: Reason, bytes: usize) -> Rejection<'a> {
        Rejection { reason, source: self.take(bytes) }
    }
}

/// Decodes one event after another, reusing its buffers.
#[derive(Debug)]
pub struct Decoder {
    pub(crate) limits: Limits,
    inspector: Inspector,
    shapes: Shapes,
    transcoded: Vec<u8>,
    deduplicated: Vec<u8>,
    added: Option<(String, String)>,
}

impl Decoder {
    /// A decoder that finds the tags in the given fields.
    pub fn new(mut limits: Limits, tag_fields: TagFields) -> Self {
        limits.depth_max = limits.depth_max.min(DEPTH_MAX);
        let (shapes, (transcoded, deduplicated, added)) =
            (Shapes::new(tag_fields.clone()), Default::default());
        let inspector = Inspector::new(tag_fields, limits.depth_max);
        Self { limits, inspector, shapes, transcoded, deduplicated, added }
    }

    /// Adds a field to every later event, replacing any field of the same name.
    pub fn add_field(&mut self, name: &str, text: String) {
        self.added = Some((name.to_owned(), text));
    }

    /// The next event or rejection, or `None` at the end of the input.
    #[inline]
    pub fn next<'d, 'a: 'd>(
        &'d mut self,
        input: &mut Input<'a>,
    ) -> Option<Result<Event<'d>, Rejection<'a>>> {
        let found = match input.syntax {
            Syntax::Json => {
                next_json(input, self.limits.depth_max, &mut self.shapes, &mut self.transcoded)?
            }
            Syntax::MessagePack => next_msgpack(input)?.map(|source| (source, None)),
        };
        Some(found.and_then(|(source, tags)| match tags {
            Some(tags) if self.added.is_none() && source.len() <= self.limits.event_bytes_max => {
                Ok(Event { bytes: &self.transcoded, source, tags: tags.read(&self.transcoded) })
            }
            _ => self.finish(input.syntax, source).map_err(|reason| Rejection { reason, source }),
        }))
    }

    /// Builds the event for a text record. `parse` writes the map and returns the record's time.
    pub(crate) fn build<'d, 'a: 'd>(
        &'d mut self,
        source: &'a [u8],
        parse: impl FnOnce(&mut Vec<u8>) -> Result<Option<u64>, Reason>,
    ) -> Result<Event<'d>, Rejection<'a>> {
        let reject = |reason| Rejection { reason, source };
        if source.len() > self.limits.event_bytes_max {
            return Err(reject(Reason::TooLarge));
        }
        let header_second = parse(&mut self.transcoded).map_err(reject)?;
        let mut event = self.finish(Syntax::Json, source).map_err(reject)?;
        event.tags.header_second = header_second;
        Ok(event)
    }

    /// Validates an event and finds its tags. A JSON event must already be in `transcoded`.
    pub(crate) fn finish<'d>(
        &'d mut self,
        syntax: Syntax,
        source: &'d [u8],
    ) -> Result<Event<'d>, Reason> {
        if source.len() > self.limits.event_bytes_max {
            return Err(Reason::TooLarge);
        }
        if let Some((name, text)) = &self.added {
            if syntax == Syntax::MessagePack {
                source.clone_into(&mut self.transcoded);
            }
            fields::append(&mut self.transcoded, name, text);
        }
        let is_as_sent = syntax == Syntax::MessagePack && self.added.is_none();
        let mut bytes = if is_as_sent { source } else { &self.transcoded };
        let tags = self.inspector.inspect(bytes)?;
        if self.inspector.may_repeat_keys {
            self.deduplicated = without_repeats(bytes).map_err(|_| Reason::BadMsgpack)?;
            bytes = &self.deduplicated;
        }
        Ok(Event { bytes, source, tags })
    }
}

/// A map's JSON text, and the positions of its tags if its keys were all in [`Shapes`].
type Transcoded<'a> = (&'a [u8], Option<TagPlaces>);

/// Transcodes the next JSON map into `out`.
#[inline]
fn next_json<'a>(
    input: &mut Input<'a>,
    depth_max: usize,
    shapes: &mut Shapes,
    out: &mut Vec<u8>,
) -> Option<Result<Transcoded<'a>, Rejection<'a>>> {
    loop {
        match *input.rest.first()? {
            b'{' => break,
            b'\n' => input.after_event = false,
            // C programs often send the terminator of their string.
            b' ' | b'\t' | b'\r' | b',' | 0 => {}
            b'[' if !input.in_json_array => input.in_json_array = true,
            b']' if input.in_json_array => input.in_json_array = false,
            _ => return Some(Err(skip_other_json(input, depth_max, out))),
        }
        input.take(1);
    }
    Some(match json::transcode_event(input.rest, depth_max, shapes, out) {
        Ok((length, tags)) if simdutf8::basic::from_utf8(&input.rest[..length]).is_ok() => {
            input.after_event = true;
            Ok((input.take(length), tags))
        }
        Ok((length, _)) => Err(input.reject(Reason::NotUtf8, length)),
        Err(reason) => Err(input.reject(reason, broken_json_length(input.rest))),
    })
}

/// Steps over a value that is no map, a broken item of an array, or else the rest of the line.
fn skip_other_json<'a>(
    input: &mut Input<'a>,
    depth_max: usize,
    out: &mut Vec<u8>,
) -> Rejection<'a> {
    if let Ok(length) = json::transcode(input.rest, depth_max, out) {
        let after = input.rest[length..].iter().find(|byte| !matches!(byte, b' ' | b'\t'));
        let ends_item = input.in_json_array && matches!(after, Some(b',' | b']'));
        if ends_item || matches!(after, None | Some(b'\r' | b'\n' | b'{')) {
            return input.reject(Reason::NotAMap, length);
        }
    }
    let text = input.rest;
    let first_of = |stops: &[u8]| text.iter().position(|byte| stops.contains(byte));
    // A bare word in an array, such as `None`, ends at its comma.
    if input.in_json_array
        && let Some(comma) = first_of(b",\n\"[]{}").filter(|&at| text[at] == b',')
    {
        return input.reject(Reason::BadJson, comma);
    }
    input.in_json_array = false;
    // Junk after an event ends at the next map, unless that map seems to be inside broken JSON.
    let next_map = input.after_event.then(|| first_of(b"{\n\":[")).flatten();
    let end = next_map.filter(|&at| text[at] == b'{').or_else(|| memchr::memchr(b'\n', text));
    input.reject(Reason::UnknownFormat, end.unwrap_or(text.len()))
}

/// The length of the broken map that `text` starts with: up to where its braces balance, and
/// at most to the end of its line. A pretty-printed map may run until the next one opens.
fn broken_json_length(text: &[u8]) -> usize {
    let is_pretty = text[1..].starts_with(b"\n") || text[1..].starts_with(b"\r\n");
    let (mut depth, mut in_string, mut escaped) = (0usize, false, false);
    for (at, &byte) in text.iter().enumerate() {
        match byte {
            b'\n' if !is_pretty || text.get(at + 1) == Some(&b'{') => return at,
            b'\n' => (in_string, escaped) = (false, false),
            _ if escaped => escaped = false,
            b'\\' if in_string => escaped = true,
            b'"' => in_string = !in_string,
            b'{' if !in_string => depth += 1,
            b'}' if !in_string && depth <= 1 => return at + 1,
            b'}' if !in_string => depth -= 1,
            _ => {}
        }
    }
    text.len()
}

fn next_msgpack<'a>(input: &mut Input<'a>) -> Option<Result<&'a [u8], Rejection<'a>>> {
    loop {
        input.rest.first()?;
        let mut head = Reader::new(input.rest);
        let first = head.token();
        // An array's head is skipped, so a truncated array still gives its complete items.
        if let Ok(Token::Array(items)) = first
            && (items == 0 || !head.rest().is_empty())
        {
            input.rest = head.rest();
            continue;
        }
        let (reason, length) = match Reader::new(input.rest).value() {
            Ok(value) if !matches!(first, Ok(Token::Map(_))) => (Reason::NotAMap, value.len()),
            Ok(value) if input.after_noise && !has_text_keys(value) => {
                (Reason::BadMsgpack, value.len())
            }
            Ok(value) => return Some(Ok(input.take(value.len()))),
            Err(epochring_blob::FormatError::Truncated) => {
                return Some(Err(input.reject(Reason::Truncated, input.rest.len())));
            }
            Err(_) if first.is_err() => (Reason::BadMsgpack, 1),
            // Nothing marks where a broken map ends, and its inner maps are no events.
            Err(_) => (Reason::BadMsgpack, input.rest.len()),
        };
        input.after_noise = true;
        return Some(Err(input.reject(reason, length)));
    }
}
