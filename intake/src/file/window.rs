//! The part of a stream that has been read and not yet parsed.

use std::io::{self, Cursor, Read};

use super::FileError;
use super::encoding::{self, Encoding, Normalizer, Repairs};
use crate::Place;
use crate::text::count_lines;

const BLOCK_BYTES: usize = 256 << 10;

pub(crate) struct Window<'a> {
    source: Box<dyn Read + 'a>,
    normalizer: Option<Normalizer>,
    block: Vec<u8>,
    bytes: Vec<u8>,
    start: usize,
    /// Nothing follows [`rest`](Self::rest).
    pub is_end: bool,
    is_skipping_line: bool,
    /// The number of the line that `rest` starts in.
    pub line: u64,
    pub consumed: u64,
}

impl<'a> Window<'a> {
    /// Reads `head_bytes` bytes without converting them, or fewer if the stream ends.
    pub fn open(mut source: Box<dyn Read + 'a>, head_bytes: usize) -> Result<Self, FileError> {
        let mut bytes = Vec::new();
        let read = source.by_ref().take(head_bytes as u64).read_to_end(&mut bytes)?;
        Ok(Self {
            source,
            normalizer: None,
            block: Vec::new(),
            bytes,
            start: 0,
            is_end: read < head_bytes,
            is_skipping_line: false,
            line: 1,
            consumed: 0,
        })
    }

    /// Starts again from the first byte, now converting the text to UTF-8 with line feeds.
    pub fn convert(&mut self, named: Option<Encoding>) -> Result<(), FileError> {
        let head = std::mem::take(&mut self.bytes);
        let (encoding, head_bytes) = (encoding::utf_16(&head).or(named), head.len());
        let mut source = std::mem::replace(&mut self.source, Box::new(io::empty()));
        let is_whole = std::mem::take(&mut self.is_end);
        if is_whole {
            source = Box::new(io::empty());
        }
        self.source = Box::new(encoding::decode(Cursor::new(head).chain(source), encoding));
        self.normalizer = Some(Normalizer::default());
        while (is_whole || self.bytes.len() < head_bytes / 2) && self.fill()? {}
        Ok(())
    }

    pub(super) fn repairs(&self) -> Repairs {
        self.normalizer.as_ref().map(|it| it.repairs.clone()).unwrap_or_default()
    }

    pub fn rest(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    pub fn place(&self) -> Place {
        Place::Line(self.line)
    }

    pub fn consume(&mut self, bytes: usize) {
        self.line += count_lines(&self.rest()[..bytes]);
        self.consumed += bytes as u64;
        self.start += bytes;
    }

    /// Drops all that has been read, and the rest of its last line when that arrives.
    pub fn abandon(&mut self) {
        self.is_skipping_line = !self.rest().ends_with(b"\n");
        self.consume(self.rest().len());
    }

    /// Reads once. Returns false if the end had been reached before.
    pub fn fill(&mut self) -> Result<bool, FileError> {
        if self.is_end {
            return Ok(false);
        }
        self.bytes.drain(..std::mem::take(&mut self.start));
        self.block.resize(BLOCK_BYTES, 0);
        let length = loop {
            match self.source.read(&mut self.block) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                read => break read?,
            }
        };
        self.is_end = length == 0;
        match &mut self.normalizer {
            Some(normalizer) => normalizer.push(&self.block[..length], &mut self.bytes),
            None => self.bytes.extend_from_slice(&self.block[..length]),
        }
        if self.is_skipping_line {
            let end = memchr::memchr(b'\n', self.rest());
            self.is_skipping_line = end.is_none();
            self.consume(end.map_or(self.rest().len(), |end| end + 1));
        }
        Ok(true)
    }
}
