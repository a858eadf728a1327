//! JSON to MessagePack in one pass, with no allocation once the output has grown.
//!
//! The caller checks that the text is UTF-8, since doing that once per event is far cheaper
//! than once per string.

use epochring_blob::json_form::number_length;
use epochring_blob::msgpack::{self, EXT_DIGITS, Token};
use wide::u8x16;

use crate::Reason;
use crate::number::{number_token, short_number};
use crate::shapes::{NO_STEP, Shapes, StepId};
use crate::tags::TagPlaces;

/// Replaces `out` with the value that `text` starts with, and returns that value's length.
pub(crate) fn transcode(text: &[u8], depth_max: usize, out: &mut Vec<u8>) -> Result<usize, Reason> {
    out.clear();
    let shapes = &mut Shapes::default();
    let mut transcoder = Transcoder { rest: text, out, shapes, tags: None };
    transcoder.value(depth_max, NO_STEP)?;
    Ok(text.len() - transcoder.rest.len())
}

/// As [`transcode`], for an event. If `shapes` knows all its keys, then no key repeats, and the
/// positions of the tags are returned too.
#[inline]
pub(crate) fn transcode_event(
    text: &[u8],
    depth_max: usize,
    shapes: &mut Shapes,
    out: &mut Vec<u8>,
) -> Result<(usize, Option<TagPlaces>), Reason> {
    out.clear();
    let start = shapes.start();
    let mut transcoder = Transcoder { rest: text, out, shapes, tags: Some(TagPlaces::default()) };
    transcoder.map(depth_max.checked_sub(1).ok_or(Reason::TooDeep)?, start)?;
    Ok((text.len() - transcoder.rest.len(), transcoder.tags))
}

struct Transcoder<'a> {
    rest: &'a [u8],
    out: &'a mut Vec<u8>,
    shapes: &'a mut Shapes,
    /// `None` once a key was not found in `shapes`.
    tags: Option<TagPlaces>,
}

/// The bytes that are reserved in the output for a container's head.
type Gap = std::ops::Range<usize>;

impl<'a> Transcoder<'a> {
    /// `key` is the step of the key that this value belongs to.
    #[inline(always)]
    fn value(&mut self, depth_left: usize, key: StepId) -> Result<(), Reason> {
        match self.peek()? {
            b'"' => self.string(),
            b'{' => {
                let start = self.shapes.inner(key);
                self.map(depth_left.checked_sub(1).ok_or(Reason::TooDeep)?, start)
            }
            b'[' => self.array(depth_left.checked_sub(1).ok_or(Reason::TooDeep)?, key),
            b'n' => self.literal(b"null", Token::Nil),
            b't' => self.literal(b"true", Token::Bool(true)),
            b'f' => self.literal(b"false", Token::Bool(false)),
            b'-' | b'0'..=b'9' => self.number(),
            // These are not valid JSON, but Python and others write them by default.
            b'N' => self.literal(b"NaN", Token::Float(f64::NAN)),
            b'I' => self.literal(b"Infinity", Token::Float(f64::INFINITY)),
            _ => Err(Reason::BadJson),
        }
    }

    fn map(&mut self, depth_left: usize, start: StepId) -> Result<(), Reason> {
        let was_wide = start != NO_STEP && self.shapes.step(start).is_wide;
        let gap = self.open(was_wide);
        let (mut pairs, mut step) = (0, start);
        let mut more = !self.eat(b'}')?;
        while more {
            if self.peek()? != b'"' {
                return Err(Reason::BadJson);
            }
            step = self.shapes.follow(step, self.rest);
            if step == NO_STEP {
                self.unknown_key()?;
            } else {
                self.known_key(step, gap.end);
            }
            self.value(depth_left, step)?;
            pairs += 1;
            more = self.comma_or(b'}')?;
        }
        if start != NO_STEP {
            self.shapes.step(start).is_wide = pairs >= 16;
        }
        self.close(gap, Token::Map(pairs));
        Ok(())
    }

    #[inline(always)]
    fn known_key(&mut self, step: StepId, body_start: usize) {
        let step = self.shapes.step(step);
        let (start, key_bytes) = (self.out.len(), step.length - 3);
        self.out.extend_from_slice(&step.text);
        self.out[start] = 0xa0 | key_bytes;
        self.out.truncate(start + 1 + usize::from(key_bytes));
        self.rest = &self.rest[step.length.into()..];
        if step.roles.is_any()
            && let Some(tags) = &mut self.tags
        {
            tags.set(step.roles, self.out.len() - body_start);
        }
    }

    #[inline(never)]
    fn unknown_key(&mut self) -> Result<(), Reason> {
        self.tags = None;
        self.string()?;
        self.eat(b':')?.then_some(()).ok_or(Reason::BadJson)
    }

    fn array(&mut self, depth_left: usize, key: StepId) -> Result<(), Reason> {
        let gap = self.open(false);
        let mut items = 0;
        let mut more = !self.eat(b']')?;
        while more {
            self.value(depth_left, key)?;
            items += 1;
            more = self.comma_or(b']')?;
        }
        self.close(gap, Token::Array(items));
        Ok(())
    }

    /// Steps into a container. Its size is not yet known, so the room for its head is a guess.
    #[inline(always)]
    fn open(&mut self, is_wide: bool) -> Gap {
        self.advance(1);
        let start = self.out.len();
        self.out.extend_from_slice(&[0; 3]);
        self.out.truncate(start + if is_wide { 3 } else { 1 });
        start..self.out.len()
    }

    #[inline(always)]
    fn close(&mut self, gap: Gap, head: Token<'_>) {
        let end = self.out.len();
        msgpack::write(self.out, head);
        match self.out[end..] {
            [marker] if gap.len() == 1 => self.out[gap.start] = marker,
            [a, b, c] if gap.len() == 3 => self.out[gap].copy_from_slice(&[a, b, c]),
            _ => return self.close_wrong_gap(gap, end),
        }
        self.out.truncate(end);
    }

    /// Moves the head, which is at `end`, into a gap that is not of its size.
    #[inline(never)]
    fn close_wrong_gap(&mut self, gap: Gap, end: usize) {
        let (mut head, length) = ([0; 5], self.out.len() - end);
        head[..length].copy_from_slice(&self.out[end..]);
        self.out.copy_within(gap.end..end, gap.start + length);
        self.out[gap.start..][..length].copy_from_slice(&head[..length]);
        self.out.truncate(end + length - gap.len());
    }

    #[inline(always)]
    fn string(&mut self) -> Result<(), Reason> {
        self.advance(1);
        let length = plain_length(self.rest);
        if self.rest.get(length) != Some(&b'"') {
            return self.escaped_string();
        }
        match self.rest.first_chunk::<32>() {
            // A copy of fixed size is a few instructions, where one of any size is a call.
            Some(block) if length < 32 => {
                let end = self.out.len() + 1 + length;
                self.out.push(0xa0 | length as u8);
                self.out.extend_from_slice(block);
                self.out.truncate(end);
            }
            _ => msgpack::write(self.out, Token::Str(&self.rest[..length])),
        }
        self.advance(length + 1);
        Ok(())
    }

    /// Reserves room for the longest head, unescapes after it, and then removes the unused room.
    #[inline(never)]
    fn escaped_string(&mut self) -> Result<(), Reason> {
        let start = self.out.len();
        self.out.extend_from_slice(&[0; 5]);
        loop {
            let plain = self.advance(plain_length(self.rest));
            self.out.extend_from_slice(plain);
            match self.byte()? {
                b'"' => break,
                b'\\' => self.escape()?,
                _ => return Err(Reason::BadJson),
            }
        }
        let length = self.out.len() - start - 5;
        let [a, b, c, d] = (length as u32).to_be_bytes();
        let head: &[u8] = match length {
            0..32 => &[0xa0 | d],
            32..=0xff => &[0xd9, d],
            0x100..=0xffff => &[0xda, c, d],
            _ => &[0xdb, a, b, c, d],
        };
        self.out[start..start + head.len()].copy_from_slice(head);
        self.out.drain(start + head.len()..start + 5);
        Ok(())
    }

    fn escape(&mut self) -> Result<(), Reason> {
        let byte = match self.byte()? {
            same @ (b'"' | b'\\' | b'/') => same,
            b'b' => 0x08,
            b'f' => 0x0c,
            b'n' => b'\n',
            b'r' => b'\r',
            b't' => b'\t',
            b'u' => return self.unicode_escape(),
            _ => return Err(Reason::BadJson),
        };
        self.out.push(byte);
        Ok(())
    }

    fn unicode_escape(&mut self) -> Result<(), Reason> {
        let mut code = hex_unit(self.rest)?;
        self.advance(4);
        if (0xd800..0xdc00).contains(&code)
            && let Some(Ok(low @ 0xdc00..0xe000)) = self.rest.strip_prefix(b"\\u").map(hex_unit)
        {
            self.advance(6);
            code = 0x1_0000 + ((code - 0xd800) << 10) + (low - 0xdc00);
        }
        match char::from_u32(code) {
            Some(char) => self.out.extend_from_slice(char.encode_utf8(&mut [0; 4]).as_bytes()),
            // Half of a surrogate pair, left by a sender that cut a string. It is kept as WTF-8.
            None => self.out.extend_from_slice(&[
                0xed,
                0x80 | (code >> 6 & 0x3f) as u8,
                0x80 | (code & 0x3f) as u8,
            ]),
        }
        Ok(())
    }

    #[inline(always)]
    fn number(&mut self) -> Result<(), Reason> {
        let Some((token, length)) = short_number(self.rest) else { return self.any_number() };
        self.advance(length);
        msgpack::write(self.out, token);
        Ok(())
    }

    fn any_number(&mut self) -> Result<(), Reason> {
        if self.rest.starts_with(b"-I") {
            return self.literal(b"-Infinity", Token::Float(f64::NEG_INFINITY));
        }
        let Some(length) = number_length(self.rest) else {
            let runs_to_the_end = self.rest.iter().all(|byte| b"+-.eE0123456789".contains(byte));
            return Err(if runs_to_the_end { Reason::Truncated } else { Reason::BadJson });
        };
        let text = self.advance(length);
        msgpack::write(self.out, number_token(text).unwrap_or(Token::Ext(EXT_DIGITS, text)));
        Ok(())
    }

    #[inline(always)]
    fn literal(&mut self, word: &[u8], token: Token<'_>) -> Result<(), Reason> {
        let Some(rest) = self.rest.strip_prefix(word) else {
            let is_cut = word.starts_with(self.rest);
            return Err(if is_cut { Reason::Truncated } else { Reason::BadJson });
        };
        self.rest = rest;
        msgpack::write(self.out, token);
        Ok(())
    }

    /// Whether another item follows, rather than the container's end.
    #[inline(always)]
    fn comma_or(&mut self, end: u8) -> Result<bool, Reason> {
        let next = self.peek()?;
        self.advance(1);
        if next == b',' || next == end { Ok(next == b',') } else { Err(Reason::BadJson) }
    }

    #[inline(always)]
    fn eat(&mut self, wanted: u8) -> Result<bool, Reason> {
        let found = self.peek()? == wanted;
        if found {
            self.advance(1);
        }
        Ok(found)
    }

    /// Skips white space and returns the byte after it.
    #[inline(always)]
    fn peek(&mut self) -> Result<u8, Reason> {
        loop {
            match *self.rest {
                [b' ' | b'\t' | b'\r' | b'\n', ref rest @ ..] => self.rest = rest,
                [byte, ..] => return Ok(byte),
                [] => return Err(Reason::Truncated),
            }
        }
    }

    fn byte(&mut self) -> Result<u8, Reason> {
        self.rest.split_off_first().copied().ok_or(Reason::Truncated)
    }

    #[inline(always)]
    fn advance(&mut self, bytes: usize) -> &'a [u8] {
        let (taken, rest) = self.rest.split_at(bytes);
        self.rest = rest;
        taken
    }
}

/// The distance to the first quote, backslash or control character, sixteen bytes at a time.
#[inline(always)]
pub(crate) fn plain_length(text: &[u8]) -> usize {
    let specials = |block: &[u8; 16]| {
        let block = u8x16::from_array(*block);
        let is = |byte| block.simd_eq(u8x16::splat(byte));
        let is_control = block.min(u8x16::splat(0x1f)).simd_eq(block);
        (is(b'"') | is(b'\\') | is_control).to_bitmask()
    };
    let (blocks, tail) = text.as_chunks();
    for (index, block) in blocks.iter().enumerate() {
        if let found @ 1.. = specials(block) {
            return index * 16 + found.trailing_zeros() as usize;
        }
    }
    // The last sixteen bytes overlap some that are known to be plain.
    if let Some(block) = text.last_chunk() {
        return text.len() - 16 + (specials(block) | 1 << 16).trailing_zeros() as usize;
    }
    tail.iter().take_while(|byte| !matches!(**byte, b'"' | b'\\' | ..0x20)).count()
}

fn hex_unit(text: &[u8]) -> Result<u32, Reason> {
    let digits = text.first_chunk::<4>().ok_or(Reason::Truncated)?;
    digits.iter().try_fold(0, |unit, &digit| {
        Ok(unit << 4 | char::from(digit).to_digit(16).ok_or(Reason::BadJson)?)
    })
}
