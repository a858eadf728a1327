//! JSON to MessagePack in one pass, with no allocation once the output has grown.
//!
//! The caller checks that the text is UTF-8, since doing that once per event is far cheaper
//! than once per string.

use epochring_blob::json_form::number_length;
use epochring_blob::msgpack::{self, EXT_DIGITS, Token};

use crate::Reason;

/// Replaces `out` with the value that `text` starts with, and returns that value's length.
pub(crate) fn transcode(text: &[u8], depth_max: usize, out: &mut Vec<u8>) -> Result<usize, Reason> {
    out.clear();
    let mut transcoder = Transcoder { rest: text, out };
    transcoder.value(depth_max)?;
    Ok(text.len() - transcoder.rest.len())
}

struct Transcoder<'a> {
    rest: &'a [u8],
    out: &'a mut Vec<u8>,
}

impl<'a> Transcoder<'a> {
    #[inline(always)]
    fn value(&mut self, depth_left: usize) -> Result<(), Reason> {
        match self.peek()? {
            b'"' => self.string(),
            b'{' => self.map(depth_left.checked_sub(1).ok_or(Reason::TooDeep)?),
            b'[' => self.array(depth_left.checked_sub(1).ok_or(Reason::TooDeep)?),
            b'n' => self.literal(b"null", Token::Nil),
            b't' => self.literal(b"true", Token::Bool(true)),
            b'f' => self.literal(b"false", Token::Bool(false)),
            b'-' | b'0'..=b'9' => self.number(),
            _ => Err(Reason::BadJson),
        }
    }

    fn map(&mut self, depth_left: usize) -> Result<(), Reason> {
        let head = self.open();
        let mut pairs = 0;
        let mut more = !self.eat(b'}')?;
        while more {
            if self.peek()? != b'"' {
                return Err(Reason::BadJson);
            }
            self.string()?;
            if !self.eat(b':')? {
                return Err(Reason::BadJson);
            }
            self.value(depth_left)?;
            pairs += 1;
            more = self.comma_or(b'}')?;
        }
        self.close(head, Token::Map(pairs));
        Ok(())
    }

    fn array(&mut self, depth_left: usize) -> Result<(), Reason> {
        let head = self.open();
        let mut items = 0;
        let mut more = !self.eat(b']')?;
        while more {
            self.value(depth_left)?;
            items += 1;
            more = self.comma_or(b']')?;
        }
        self.close(head, Token::Array(items));
        Ok(())
    }

    /// Steps into a container. Its size is not yet known, so one byte stands in for its head.
    fn open(&mut self) -> usize {
        self.advance(1);
        self.out.push(0);
        self.out.len() - 1
    }

    /// Puts the real head in the place of the byte that stood in for it.
    #[inline(always)]
    fn close(&mut self, at: usize, head: Token<'_>) {
        let end = self.out.len();
        msgpack::write(self.out, head);
        let mut encoded = [0; 5];
        let length = self.out.len() - end;
        if length == 1 {
            self.out[at] = self.out[end];
        } else {
            encoded[..length].copy_from_slice(&self.out[end..]);
            self.out.copy_within(at + 1..end, at + length);
            self.out[at..at + length].copy_from_slice(&encoded[..length]);
        }
        self.out.pop();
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

    /// Unescapes behind room for the longest head, then closes the gap that the real one leaves.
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
            // Half a pair, as left by a sender that cut a string. WTF-8 keeps it.
            None => self.out.extend_from_slice(&[
                0xed,
                0x80 | (code >> 6 & 0x3f) as u8,
                0x80 | (code & 0x3f) as u8,
            ]),
        }
        Ok(())
    }

    fn number(&mut self) -> Result<(), Reason> {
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
            return Err(if word.starts_with(self.rest) {
                Reason::Truncated
            } else {
                Reason::BadJson
            });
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

/// The distance to the first quote, backslash or control character, eight bytes at a time.
#[inline(always)]
fn plain_length(text: &[u8]) -> usize {
    const ONES: u64 = u64::MAX / 0xff;
    let (words, tail) = text.as_chunks::<8>();
    for (index, word) in words.iter().enumerate() {
        let word = u64::from_le_bytes(*word);
        let below = |word: u64, limit: u64| word.wrapping_sub(ONES * limit) & !word;
        let quote = below(word ^ (ONES * u64::from(b'"')), 1);
        let backslash = below(word ^ (ONES * u64::from(b'\\')), 1);
        let found = (quote | backslash | below(word, 0x20)) & (ONES * 0x80);
        if found != 0 {
            return index * 8 + found.trailing_zeros() as usize / 8;
        }
    }
    let is_plain = |byte: &&u8| !matches!(**byte, b'"' | b'\\' | ..0x20);
    words.len() * 8 + tail.iter().take_while(is_plain).count()
}

fn hex_unit(text: &[u8]) -> Result<u32, Reason> {
    let digits = text.first_chunk::<4>().ok_or(Reason::Truncated)?;
    digits.iter().try_fold(0, |unit, &digit| {
        Ok(unit << 4 | char::from(digit).to_digit(16).ok_or(Reason::BadJson)?)
    })
}

/// The integer or float that a JSON number is, or `None` if it is out of their range.
#[inline(always)]
pub(crate) fn number_token(text: &[u8]) -> Option<Token<'static>> {
    let digits = text.strip_prefix(b"-").unwrap_or(text);
    if !digits.iter().all(u8::is_ascii_digit) || text == b"-0" {
        return float_token(text);
    }
    let magnitude = digits
        .iter()
        .try_fold(0u64, |sum, digit| sum.checked_mul(10)?.checked_add((digit - b'0').into()))?;
    if digits.len() == text.len() {
        Some(Token::Uint(magnitude))
    } else {
        0i64.checked_sub_unsigned(magnitude).map(Token::Int)
    }
}

fn float_token(text: &[u8]) -> Option<Token<'static>> {
    let number: f64 = str::from_utf8(text).ok()?.parse().ok()?;
    let mut mantissa = text.iter().take_while(|byte| !matches!(byte, b'e' | b'E'));
    let underflowed = number == 0.0 && mantissa.any(|byte| matches!(byte, b'1'..=b'9'));
    (number.is_finite() && !underflowed).then_some(Token::Float(number))
}
