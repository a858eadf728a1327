//! A stream of JSON or MessagePack, however its values are spread over lines and reads.

use super::FileError;
use super::window::Window;
use crate::lines::timed;
use crate::text::count_lines;
use crate::{Decoder, Input, Item, Place, Reason, Syntax, TimeReader};

/// Finds the end of a JSON value that is too large to buffer, by counting its braces.
#[derive(Default)]
struct Oversized {
    depth: usize,
    in_string: bool,
    is_escaped: bool,
    at_line_start: bool,
}

impl Oversized {
    /// The value's end, if it is within `text`. A broken value ends where a line starts with `{`.
    fn end(&mut self, text: &[u8]) -> Option<usize> {
        for (at, &byte) in text.iter().enumerate() {
            let at_line_start = std::mem::replace(&mut self.at_line_start, byte == b'\n');
            match byte {
                b'{' if at_line_start => return Some(at),
                b'\n' if self.depth == 0 => return Some(at),
                _ if self.is_escaped => self.is_escaped = false,
                b'\\' => self.is_escaped = self.in_string,
                b'"' => self.in_string = !self.in_string,
                b'{' if !self.in_string => self.depth += 1,
                b'}' if !self.in_string && self.depth == 1 => return Some(at + 1),
                b'}' if !self.in_string => self.depth = self.depth.saturating_sub(1),
                _ => {}
            }
        }
        None
    }
}

pub(super) struct Values<'d> {
    decoder: &'d mut Decoder,
    resume: Input<'static>,
    oversized: Option<Oversized>,
    /// The last item was rejected as truncated, so an unclosed array is not reported again.
    was_truncated: bool,
    time_field: Option<String>,
    pub times: TimeReader,
}

impl<'d> Values<'d> {
    pub fn new(
        decoder: &'d mut Decoder,
        syntax: Syntax,
        time_field: Option<String>,
        times: TimeReader,
    ) -> Self {
        let resume = Input::of(syntax, &[]);
        Self { decoder, resume, oversized: None, was_truncated: false, time_field, times }
    }

    /// Visits the items that are complete, and reads on. Returns false at the end.
    pub fn step<E: From<FileError>>(
        &mut self,
        window: &mut Window<'_>,
        visit: &mut impl FnMut(Item<'_>) -> Result<(), E>,
    ) -> Result<bool, E> {
        if let Some(oversized) = &mut self.oversized {
            let end = oversized.end(window.rest());
            window.consume(end.unwrap_or(window.rest().len()));
            self.oversized.take_if(|_| end.is_some());
        }
        let (syntax, bytes_max) = (self.resume.syntax, self.decoder.limits.event_bytes_max);
        loop {
            let (text, mut input) = (window.rest(), self.resume.continued(window.rest()));
            let Some(decoded) = self.decoder.next(&mut input) else {
                self.resume = input.continued(&[]);
                window.consume(text.len());
                // An array that is never closed means that the file was truncated.
                if window.is_end && self.resume.in_json_array && !self.was_truncated {
                    visit(Item::rejected(Reason::Truncated, b"", window.place()))?;
                }
                return Ok(window.fill()?);
            };
            let source = decoded.map_or_else(|rejection| rejection.source, |event| event.source);
            let end = text.len() - input.rest.len();
            let before = &text[..end - source.len()];
            let place = match syntax {
                Syntax::Json => Place::Line(window.line + count_lines(before)),
                Syntax::MessagePack => Place::Byte(window.consumed + before.len() as u64 + 1),
            };
            let may_go_on = |reason| reason == Reason::Truncated || end == text.len();
            if window.is_end || !decoded.is_err_and(|rejection| may_go_on(rejection.reason)) {
                self.was_truncated = decoded.is_err_and(|it| it.reason == Reason::Truncated);
                visit(timed(decoded, place, self.time_field.as_deref(), &mut self.times))?;
                self.resume = input.continued(&[]);
                window.consume(end);
            } else if text.len() - before.len() <= bytes_max {
                return Ok(window.fill()?);
            } else if syntax == Syntax::Json {
                // An array that opened before the value is still open after it.
                let mut input = self.resume.continued(before);
                self.decoder.next(&mut input);
                self.resume = input.continued(&[]);
                let (mut oversized, value) = (Oversized::default(), &text[before.len()..]);
                let end = oversized.end(value);
                let source = &value[..end.unwrap_or(value.len())];
                let is_cut_short = source.len() <= bytes_max;
                let reason = if is_cut_short { Reason::Truncated } else { Reason::TooLarge };
                visit(Item::rejected(reason, source, place))?;
                window.consume(before.len() + source.len());
                self.oversized = end.is_none().then_some(oversized);
                return self.step(window, visit);
            } else if text.len() <= 8 * bytes_max {
                return Ok(window.fill()?);
            } else {
                let message = format!(
                    "the value at {place} is broken or far over {bytes_max} bytes, and nothing \
                     marks where the next one starts"
                );
                return Err(FileError::Unclear(message).into());
            }
        }
    }
}
