//! Text as people save it, turned into UTF-8 with line feeds.

use std::str::FromStr;

use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};

use crate::decoder::BYTE_ORDER_MARK;
use crate::text::{count_lines, lenient};

/// Western text has its letters beyond ASCII one or two at a time. Other scripts have whole words.
const FOREIGN_RUN_BYTES: usize = 4;

/// Windows-1252 has no letter for these, or one that nobody writes. Shift JIS is full of them.
const FOREIGN_BYTES: [u8; 6] = [0x81, 0x83, 0x8d, 0x8f, 0x90, 0x9d];

/// A character encoding, by any of the names that browsers know.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Encoding(&'static encoding_rs::Encoding);

impl FromStr for Encoding {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let known = encoding_rs::Encoding::for_label_no_replacement(name.as_bytes());
        known.map(Self).ok_or_else(|| {
            format!(
                "{name:?} is not an encoding such as utf-8, utf-16le, windows-1251 or shift_jis"
            )
        })
    }
}

/// UTF-16, by its byte-order mark or by the zeros beside ASCII.
pub(crate) fn utf_16(head: &[u8]) -> Option<Encoding> {
    match head {
        [0xff, 0xfe, ..] | [1..0x80, 0, 1..0x80, 0, ..] => Some(Encoding(UTF_16LE)),
        [0xfe, 0xff, ..] | [0, 1..0x80, 0, 1..0x80, ..] => Some(Encoding(UTF_16BE)),
        _ => None,
    }
}

/// Where the text was not in its encoding.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Repairs {
    /// The first line with a byte that was read as Windows-1252.
    pub guessed: Option<u64>,
    /// The first line on which that looks wrong.
    pub foreign: Option<u64>,
    /// The first line with a character that was replaced by U+FFFD.
    pub replaced: Option<u64>,
}

pub(super) struct Converter {
    /// For all but UTF-8.
    decoder: Option<encoding_rs::Decoder>,
    /// The start of a UTF-8 character that the last block cut.
    partial: Vec<u8>,
    decoded: String,
    /// Whether a carriage return alone ends a line, which the first line ends decide.
    is_cr_alone: Option<bool>,
    held_cr: bool,
    lines: u64,
    pub repairs: Repairs,
}

impl Converter {
    pub fn new(head: &[u8], named: Option<Encoding>) -> Self {
        let encoding = utf_16(head).or(named).filter(|_| !head.starts_with(BYTE_ORDER_MARK));
        Self {
            decoder: encoding.filter(|it| it.0 != UTF_8).map(|it| it.0.new_decoder()),
            partial: Vec::new(),
            decoded: String::new(),
            is_cr_alone: None,
            held_cr: false,
            lines: 0,
            repairs: Repairs::default(),
        }
    }

    /// Appends whole characters to `out`. An empty block is the end.
    pub fn convert(&mut self, block: &[u8], out: &mut Vec<u8>) {
        self.decoded.clear();
        self.decoded.extend(std::mem::take(&mut self.held_cr).then_some('\r'));
        self.decode(block);
        self.held_cr = !block.is_empty() && self.decoded.ends_with('\r');
        let mut text = &self.decoded.as_bytes()[..self.decoded.len() - usize::from(self.held_cr)];
        if self.is_cr_alone.is_none() && memchr::memchr2(b'\r', b'\n', text).is_some() {
            let alone =
                memchr::memchr_iter(b'\r', text).filter(|at| text.get(at + 1) != Some(&b'\n'));
            self.is_cr_alone = Some(2 * alone.count() as u64 > count_lines(text));
        }
        let start = out.len();
        while let Some(at) = memchr::memchr(b'\r', text) {
            out.extend_from_slice(&text[..at]);
            text = &text[at + 1..];
            if !text.starts_with(b"\n") {
                out.push(if self.is_cr_alone == Some(true) { b'\n' } else { b'\r' });
            }
        }
        out.extend_from_slice(text);
        self.lines += count_lines(&out[start..]);
    }

    fn decode(&mut self, block: &[u8]) {
        if let Some(decoder) = &mut self.decoder {
            self.decoded.reserve(decoder.max_utf8_buffer_length(block.len()).unwrap_or(0));
            let (.., has_replaced) =
                decoder.decode_to_string(block, &mut self.decoded, block.is_empty());
            if has_replaced && let Some((before, _)) = self.decoded.split_once('\u{fffd}') {
                self.repairs
                    .replaced
                    .get_or_insert(self.lines + 1 + count_lines(before.as_bytes()));
            }
            return;
        }
        let mut bytes = std::mem::take(&mut self.partial);
        bytes.extend_from_slice(block);
        let is_cut = |at: &usize| {
            str::from_utf8(&bytes[*at..])
                .is_err_and(|e| e.valid_up_to() == 0 && e.error_len().is_none())
        };
        let cut =
            (bytes.len().saturating_sub(3)..bytes.len()).find(is_cut).filter(|_| !block.is_empty());
        let whole = cut.unwrap_or(bytes.len());
        let text = lenient(&bytes[..whole]);
        if text.len() != whole && self.repairs.foreign.is_none() {
            self.note_guesses(&bytes[..whole]);
        }
        self.decoded.push_str(&text);
        bytes.drain(..whole);
        self.partial = bytes;
    }

    fn note_guesses(&mut self, bytes: &[u8]) {
        let is_invalid = |bytes: &[u8]| str::from_utf8(bytes).is_err();
        let lines = bytes.split(|&byte| byte == b'\n').zip(self.lines + 1..);
        for (line, number) in lines.filter(|(line, _)| is_invalid(line)) {
            self.repairs.guessed.get_or_insert(number);
            if line.split(u8::is_ascii).any(is_foreign) {
                self.repairs.foreign.get_or_insert(number);
            }
        }
    }
}

/// Whether a run of bytes beyond ASCII is unlikely to be Windows-1252, or UTF-8 that was cut.
fn is_foreign(run: &[u8]) -> bool {
    let invalid =
        || run.utf8_chunks().map(|chunk| chunk.invalid()).filter(|bytes| !bytes.is_empty());
    run.len() >= FOREIGN_RUN_BYTES && invalid().count() > 1
        || invalid().any(|bytes| FOREIGN_BYTES.contains(&bytes[0]))
}
