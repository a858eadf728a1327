//! Cuts a TCP stream into messages: by a count of bytes or by a line end, as in RFC 6587, or
//! where a JSON or MessagePack value ends. Each message may be framed in its own way.

use epochring_blob::FormatError;
use epochring_blob::msgpack::{DEPTH_MAX, Reader};
use memchr::{memchr, memchr2, memmem};

use crate::decoder::BYTE_ORDER_MARK;
use crate::{Reason, Rejection, json};

const COUNT_DIGITS_MAX: usize = 10;

/// What is left to skip of a message that was too large.
#[derive(Debug, Clone, Copy, Default)]
enum Skipping {
    #[default]
    Nothing,
    Bytes(usize),
    Line,
    /// MessagePack has no delimiter, so the next message cannot be found.
    All,
}

/// The state of one connection.
#[derive(Debug, Default)]
pub struct Frames {
    bytes_max: usize,
    skipping: Skipping,
    /// The sender ends its messages with NUL, as Python's does, so a line feed is text.
    ends_with_nul: bool,
    scratch: Vec<u8>,
}

impl Frames {
    /// A message of over `bytes_max` is rejected without being buffered whole.
    pub fn new(bytes_max: usize) -> Self {
        Self { bytes_max, ..Self::default() }
    }

    /// Whether no further message can be found, so that the connection should be closed.
    pub fn is_lost(&self) -> bool {
        matches!(self.skipping, Skipping::All)
    }

    /// Takes the next message off `input`. After `None`, call again with more bytes appended.
    pub fn next<'a>(
        &mut self,
        input: &mut &'a [u8],
        is_end: bool,
    ) -> Option<Result<&'a [u8], Rejection<'a>>> {
        self.skip(input);
        let between = input.iter().take_while(|byte| byte.is_ascii_whitespace() || **byte == 0);
        *input = &input[between.count()..];
        *input = input.strip_prefix(BYTE_ORDER_MARK).unwrap_or(input);
        let (length, rest_ends_with) = match *input.first()? {
            b'1'..=b'9' if let Some((count, after)) = octet_count(input) => {
                return self.counted(input, count, after, is_end);
            }
            0x80..=0x9f | 0xdc..=0xdf => (msgpack_length(input), Skipping::All),
            b'{' | b'[' => (self.json_length(input), Skipping::Line),
            _ => (self.line_length(input), Skipping::Line),
        };
        if length.is_none() && input.len() > self.bytes_max {
            self.skipping = rest_ends_with;
            let source = std::mem::take(input);
            return Some(Err(Rejection { reason: Reason::TooLarge, source }));
        }
        input.split_off(..length.or(is_end.then_some(input.len()))?).map(Ok)
    }

    fn skip(&mut self, input: &mut &[u8]) {
        let (skipped, left) = match self.skipping {
            Skipping::Nothing => return,
            Skipping::Bytes(count) if count <= input.len() => (count, Skipping::Nothing),
            Skipping::Bytes(count) => (input.len(), Skipping::Bytes(count - input.len())),
            Skipping::Line => match self.line_length(input) {
                Some(end) => (end, Skipping::Nothing),
                None => (input.len(), Skipping::Line),
            },
            Skipping::All => (input.len(), Skipping::All),
        };
        (*input, self.skipping) = (&input[skipped..], left);
    }

    fn counted<'a>(
        &mut self,
        input: &mut &'a [u8],
        count: usize,
        after: &'a [u8],
        is_end: bool,
    ) -> Option<Result<&'a [u8], Rejection<'a>>> {
        let (source, rest) = after.split_at(count.min(after.len()));
        let outcome = if count > self.bytes_max {
            self.skipping = Skipping::Bytes(count - source.len());
            Err(Rejection { reason: Reason::TooLarge, source })
        } else if source.len() < count {
            Err(is_end.then_some(Rejection { reason: Reason::Truncated, source })?)
        } else {
            Ok(source)
        };
        *input = rest;
        Some(outcome)
    }

    fn json_length(&mut self, input: &[u8]) -> Option<usize> {
        match json::transcode(input, DEPTH_MAX, &mut self.scratch) {
            Ok(length) => Some(length),
            Err(Reason::Truncated) => None,
            Err(_) => memchr2(b'\n', 0, input),
        }
    }

    fn line_length(&mut self, input: &[u8]) -> Option<usize> {
        if !self.ends_with_nul && input.starts_with(b"<") {
            let message = &input[..memmem::find(input, b"\n<").unwrap_or(input.len())];
            // A NUL is a terminator only if the input ends there or another message follows.
            let ends_it = |at: usize| matches!(input.get(at + 1), None | Some(b'<'));
            self.ends_with_nul = memchr(0, message).is_some_and(ends_it);
        }
        memchr(if self.ends_with_nul { 0 } else { b'\n' }, input)
    }
}

/// Splits off a leading byte count such as `123 `, if a syslog or JSON message follows it.
fn octet_count(input: &[u8]) -> Option<(usize, &[u8])> {
    let space = input.iter().take(COUNT_DIGITS_MAX + 1).position(|&byte| byte == b' ')?;
    let count = str::from_utf8(&input[..space]).ok()?.parse().ok()?;
    matches!(input.get(space + 1), Some(b'<' | b'{')).then(|| (count, &input[space + 1..]))
}

fn msgpack_length(input: &[u8]) -> Option<usize> {
    match Reader::new(input).value() {
        Ok(value) => Some(value.len()),
        Err(FormatError::Truncated) => None,
        Err(_) => Some(input.len()),
    }
}
