//! Converts text in any encoding, and with any line ends, to UTF-8 with line feeds.

use std::io::Read;
use std::str::FromStr;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::decoder::BYTE_ORDER_MARK;
use crate::text::{count_lines, lenient};

/// This many bytes of the lines that are not UTF-8 are enough to guess their encoding.
const SAMPLE_BYTES_MAX: usize = 16 << 10;

/// A character encoding, by any of the names that browsers know.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Encoding(&'static encoding_rs::Encoding);

impl FromStr for Encoding {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let known = encoding_rs::Encoding::for_label_no_replacement(name.as_bytes());
        let examples = "utf-8, utf-16le, windows-1251 or shift_jis";
        known.map(Self).ok_or_else(|| format!("{name:?} is not an encoding such as {examples}"))
    }
}

/// Detects UTF-16 by its byte-order mark, or by the zero bytes beside ASCII characters.
pub(crate) fn utf_16(head: &[u8]) -> Option<Encoding> {
    match head {
        [0xff, 0xfe, ..] | [1..0x80, 0, 1..0x80, 0, ..] => Some(Encoding(UTF_16LE)),
        [0xfe, 0xff, ..] | [0, 1..0x80, 0, 1..0x80, ..] => Some(Encoding(UTF_16BE)),
        _ => None,
    }
}

/// A byte-order mark overrides `encoding`. UTF-8 is passed through without being validated.
pub(super) fn decode<'a>(source: impl Read + 'a, encoding: Option<Encoding>) -> impl Read + 'a {
    let encoding = encoding.map(|it| it.0).filter(|it| *it != UTF_8);
    let mut decoder = DecodeReaderBytesBuilder::new();
    decoder.encoding(encoding).bom_override(true).utf8_passthru(true).strip_bom(true).build(source)
}

/// Records where the text was not valid in its encoding, so that the user can be told.
#[derive(Debug, Clone, Default)]
pub(super) struct Repairs {
    /// The first line with a byte that was read as Windows-1252.
    pub guessed: Option<u64>,
    /// The first line with U+FFFD, which a decoder puts for what it cannot read.
    pub replaced: Option<u64>,
    sample: Vec<u8>,
    /// Some line with characters beyond ASCII is all UTF-8.
    has_valid_line: bool,
    has_mostly_invalid_line: bool,
}

impl Repairs {
    /// The likely encoding of the bytes that were read as Windows-1252, unless it is a Latin one.
    pub fn other_script(&self) -> Option<&'static str> {
        // The file is UTF-8 with a few truncated characters.
        if self.has_valid_line && !self.has_mostly_invalid_line {
            return None;
        }
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        detector.feed(&self.sample, false);
        let likely = detector.guess(None, Utf8Detection::Deny);
        let text = likely.decode_without_bom_handling(&self.sample).0;
        let is_foreign = |letter: &char| letter.is_alphabetic() && *letter >= '\u{370}';
        // One such letter alone is more likely a sign such as `°` or `µ`.
        let has_word =
            text.chars().zip(text.chars().skip(1)).any(|it| is_foreign(&it.0) && is_foreign(&it.1));
        has_word.then(|| likely.name())
    }
}

/// Makes decoded text valid and ends its lines with line feeds. At the start of a line, it drops the
/// NULs that a crash or a truncation leaves, and the byte-order mark of a file that was appended.
#[derive(Default)]
pub(super) struct Normalizer {
    /// The end of the last block, which was a carriage return or a part of a character.
    held: Vec<u8>,
    /// Whether a lone carriage return ends a line. The first block with a line end decides.
    is_cr_alone: Option<bool>,
    is_in_line: bool,
    lines: u64,
    pub repairs: Repairs,
}

impl Normalizer {
    /// Appends whole characters to `out`. An empty block is the end.
    pub fn push(&mut self, block: &[u8], out: &mut Vec<u8>) {
        let mut bytes = std::mem::take(&mut self.held);
        bytes.extend_from_slice(block);
        let last = bytes[bytes.len().saturating_sub(4)..].utf8_chunks().last();
        let unfinished =
            last.map_or(0, |last| last.invalid().len()) + usize::from(bytes.ends_with(b"\r"));
        self.held = bytes.split_off(bytes.len() - if block.is_empty() { 0 } else { unfinished });
        let text = lenient(&bytes);
        self.note_repairs(&bytes, &text);

        let (mut text, start) = (text.as_bytes(), out.len());
        if self.is_cr_alone.is_none() && memchr::memchr2(b'\r', b'\n', text).is_some() {
            let alone =
                memchr::memchr_iter(b'\r', text).filter(|at| text.get(at + 1) != Some(&b'\n'));
            self.is_cr_alone = Some(2 * alone.count() as u64 > count_lines(text));
        }
        let is_in_line =
            |out: &[u8]| out[start..].last().map_or(self.is_in_line, |it| *it != b'\n');
        while let Some(at) = memchr::memchr3(b'\r', 0, BYTE_ORDER_MARK[0], text) {
            out.extend_from_slice(&text[..at]);
            if text[at..].starts_with(BYTE_ORDER_MARK) && !is_in_line(out) {
                text = &text[at + BYTE_ORDER_MARK.len()..];
                continue;
            }
            match text[at..] {
                [0, ..] => out.extend(is_in_line(out).then_some(0)),
                [byte @ 0x80..=0xff, ..] => out.push(byte),
                [_, b'\n', ..] => {}
                _ => out.push(if self.is_cr_alone == Some(true) { b'\n' } else { b'\r' }),
            }
            text = &text[at + 1..];
        }
        out.extend_from_slice(text);
        self.is_in_line = is_in_line(out);
        self.lines += count_lines(&out[start..]);
    }

    fn note_repairs(&mut self, bytes: &[u8], text: &str) {
        let (repairs, first_line) = (&mut self.repairs, self.lines + 1);
        if let Some(at) = memchr::memmem::find(bytes, "\u{fffd}".as_bytes()) {
            repairs.replaced.get_or_insert(first_line + count_lines(&bytes[..at]));
        }
        let is_valid = |line: &[u8]| !line.is_ascii() && str::from_utf8(line).is_ok();
        if !repairs.has_valid_line && !bytes.is_ascii() {
            repairs.has_valid_line = bytes.split(|&byte| byte == b'\n').any(is_valid);
        }
        if text.len() != bytes.len() && repairs.sample.len() < SAMPLE_BYTES_MAX {
            let lines = bytes.split_inclusive(|&byte| byte == b'\n').zip(first_line..);
            for (line, number) in lines.filter(|(line, _)| str::from_utf8(line).is_err()) {
                repairs.guessed.get_or_insert(number);
                let invalid: usize = line.utf8_chunks().map(|chunk| chunk.invalid().len()).sum();
                let beyond_ascii = line.iter().filter(|byte| !byte.is_ascii()).count();
                repairs.has_mostly_invalid_line |= beyond_ascii < 3 * invalid;
                repairs.sample.extend(line.iter().take(SAMPLE_BYTES_MAX - repairs.sample.len()));
            }
        }
    }
}
