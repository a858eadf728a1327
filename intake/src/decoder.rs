//! Splits input into events and rejections.
//!
//! Input is any run of maps, or of arrays of maps, in one format.

use epochring_blob::msgpack::{DEPTH_MAX, Reader, Token};

use crate::inspect::Inspector;
use crate::shapes::Shapes;
use crate::tags::TagPlaces;
use crate::{Event, Reason, Rejection, TagFields, fields, json, repeats, resync};

pub(crate) const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// What an event may not exceed.
#[derive(Debug, Clone, Copy)]
pub struct Limits {
    /// Its size as it came.
    pub event_bytes_max: usize,
    /// Its nesting, counting the event's own map.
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
    /// Tells the formats apart. No UTF-8 text starts as a MessagePack map or array does,
    /// bar a few scripts that no JSON starts with.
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

/// Noise is full of bytes that read as small maps. This tells a real one from those.
pub(crate) fn has_text_keys(value: &[u8]) -> bool {
    let mut reader = Reader::new(value);
    let Ok(Token::Map(pairs @ 1..)) = reader.token() else { return false };
    (0..pairs).all(|_| {
        matches!(reader.token(), Ok(Token::Str(key)) if str::from_utf8(key).is_ok())
            && reader.value().is_ok()
    })
}

/// A place in a datagram or a stream.
#[derive(Debug, Clone, Copy)]
pub struct Input<'a> {
    rest: &'a [u8],
    syntax: Syntax,
    in_json_array: bool,
    /// In JSON, an event came earlier on this line.
    after_event: bool,
    /// In MessagePack, something was rejected earlier.
    after_noise: bool,
}

impl<'a> Input<'a> {
    /// The start of some input, whose first bytes decide its format.
    pub fn new(bytes: &'a [u8]) -> Self {
        let (rest, syntax) = match bytes.strip_prefix(BYTE_ORDER_MARK) {
            Some(text) => (text, Syntax::Json),
            None => (bytes, Syntax::detect(bytes)),
        };
        Self::of(syntax, rest)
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

    /// The syntax that was detected.
    pub fn syntax(&self) -> Syntax {
        self.syntax
    }

    pub(crate) fn is_in_array(&self) -> bool {
        self.in_json_array
    }

    /// The bytes not yet decoded.
    pub fn rest(&self) -> &'a [u8] {
        self.rest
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
    limits: Limits,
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

    /// Gives each further event a field, in the place of any that it has of that name.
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

    /// The event that `parse` writes for `source`. It returns the second in the source's header.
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

    pub(crate) fn limits(&self) -> Limits {
        self.limits
    }

    /// Checks an event, which for JSON is in `transcoded`.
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
        let found = self.inspector.inspect(bytes)?;
        if found.may_repeat_keys {
            self.deduplicated = repeats::without_repeats(bytes).map_err(|_| Reason::BadMsgpack)?;
            bytes = &self.deduplicated;
        }
        Ok(Event { bytes, source, tags: found.tags })
    }
}

/// A map's text, with its tags if it is of a known shape.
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
        Err(reason) => Err(input.reject(reason, resync::broken_json_length(input.rest))),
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
        match after {
            None | Some(b'\r' | b'\n' | b'{') => return input.reject(Reason::NotAMap, length),
            Some(b',' | b']') if input.in_json_array => {
                return input.reject(Reason::NotAMap, length);
            }
            Some(_) => {}
        }
    }
    if let Some(length) = input.in_json_array.then(|| resync::item_length(input.rest)).flatten() {
        return input.reject(Reason::BadJson, length);
    }
    input.in_json_array = false;
    let between_events = input.after_event.then(|| resync::filler_length(input.rest)).flatten();
    input.reject(
        Reason::UnknownFormat,
        between_events.unwrap_or_else(|| resync::line_length(input.rest)),
    )
}

fn next_msgpack<'a>(input: &mut Input<'a>) -> Option<Result<&'a [u8], Rejection<'a>>> {
    loop {
        input.rest.first()?;
        let mut head = Reader::new(input.rest);
        let first = head.token();
        // The items of an array are read as if they stood alone, so a cut one keeps the rest.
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
