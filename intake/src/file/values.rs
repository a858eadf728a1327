//! A stream of JSON or MessagePack, however its values are spread over lines and reads.

use super::FileError;
use super::window::Window;
use crate::lines::timed;
use crate::text::count_lines;
use crate::{Decoder, Input, Item, Place, Reason, Syntax, TimeReader};

/// Follows the braces of a JSON value that is too large to hold.
#[derive(Default)]
struct Oversized {
    depth: usize,
    in_string: bool,
    is_escaped: bool,
    at_line_start: bool,
}

impl Oversized {
    /// Where it ends, if that is within `text`. A broken one ends where a line starts another.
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
    /// The last item was cut short itself.
    has_told_of_cut: bool,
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
        Self {
            decoder,
            resume: Input::of(syntax, &[]),
            oversized: None,
            has_told_of_cut: false,
            time_field,
            times,
        }
    }

    /// Visits the items that are complete.
    pub fn drain<E: From<FileError>>(
        &mut self,
        window: &mut Window<'_>,
        visit: &mut impl FnMut(Item<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        if let Some(oversized) = &mut self.oversized {
            let end = oversized.end(window.rest());
            window.consume(end.unwrap_or(window.rest().len()));
            self.oversized.take_if(|_| end.is_some());
        }
        let (syntax, bytes_max) = (self.resume.syntax(), self.decoder.limits().event_bytes_max);
        loop {
            let (text, mut input) = (window.rest(), self.resume.continued(window.rest()));
            let Some(decoded) = self.decoder.next(&mut input) else {
                self.resume = input.continued(&[]);
                window.consume(text.len());
                // An array that is never closed has lost its further items.
                if window.is_end && self.resume.is_in_array() && !self.has_told_of_cut {
                    visit(Item::rejected(Reason::Truncated, b"", window.place()))?;
                }
                return Ok(());
            };
            let source = decoded.map_or_else(|rejection| rejection.source, |event| event.source);
            let end = text.len() - input.rest().len();
            let before = &text[..end - source.len()];
            let place = match syntax {
                Syntax::Json => Place::Line(window.line + count_lines(before)),
                Syntax::MessagePack => Place::Byte(window.consumed + before.len() as u64 + 1),
            };
            let may_go_on = |reason| reason == Reason::Truncated || end == text.len();
            if window.is_end || !decoded.is_err_and(|rejection| may_go_on(rejection.reason)) {
                self.has_told_of_cut = decoded.is_err_and(|it| it.reason == Reason::Truncated);
                visit(timed(decoded, place, self.time_field.as_deref(), &mut self.times))?;
                self.resume = input.continued(&[]);
                window.consume(end);
            } else if text.len() - before.len() <= bytes_max {
                return Ok(());
            } else if syntax == Syntax::Json {
                return self.skip_oversized(window, before.len(), place, visit);
            } else if text.len() <= 8 * bytes_max {
                return Ok(());
            } else {
                return Err(FileError::Unclear(format!(
                    "the value at {place} is broken or far over {bytes_max} bytes, and nothing \
                     marks where the next one starts"
                ))
                .into());
            }
        }
    }

    fn skip_oversized<E: From<FileError>>(
        &mut self,
        window: &mut Window<'_>,
        start: usize,
        place: Place,
        visit: &mut impl FnMut(Item<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        let (before, text) = window.rest().split_at(start);
        // The brackets of an array that opened on the way still count.
        let mut input = self.resume.continued(before);
        self.decoder.next(&mut input);
        self.resume = input.continued(&[]);
        let mut oversized = Oversized::default();
        let end = oversized.end(text);
        let source = &text[..end.unwrap_or(text.len())];
        let is_cut_short = source.len() <= self.decoder.limits().event_bytes_max;
        let reason = if is_cut_short { Reason::Truncated } else { Reason::TooLarge };
        visit(Item::rejected(reason, source, place))?;
        window.consume(start + source.len());
        self.oversized = end.is_none().then_some(oversized);
        self.drain(window, visit)
    }
}
