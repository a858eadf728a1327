//! The part of a stream that has been read and not yet parsed.

use std::io::{self, Read};

use super::encoding::{Converter, Encoding, Repairs};
use crate::Place;
use crate::decoder::BYTE_ORDER_MARK;
use crate::text::count_lines;

const BLOCK_BYTES: usize = 256 << 10;

pub(crate) struct Window<'a> {
    source: Box<dyn Read + 'a>,
    converter: Option<Converter>,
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
    /// Waits for `head_bytes`, or for the end. They are as they came.
    pub fn open(source: Box<dyn Read + 'a>, head_bytes: usize) -> io::Result<Self> {
        let mut window = Self {
            source,
            converter: None,
            block: Vec::new(),
            bytes: Vec::new(),
            start: 0,
            is_end: false,
            is_skipping_line: false,
            line: 1,
            consumed: 0,
        };
        let read = window.source.by_ref().take(head_bytes as u64).read_to_end(&mut window.bytes)?;
        window.is_end = read < head_bytes;
        Ok(window)
    }

    /// From the start on, the stream is text that becomes UTF-8 with line feeds.
    pub fn convert(&mut self, encoding: Option<Encoding>) {
        let head = std::mem::take(&mut self.bytes);
        let converter = self.converter.insert(Converter::new(&head, encoding));
        let head = head.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&head);
        if !head.is_empty() {
            converter.convert(head, &mut self.bytes);
        }
        if self.is_end {
            converter.convert(&[], &mut self.bytes);
        }
    }

    pub(super) fn repairs(&self) -> Repairs {
        self.converter.as_ref().map(|converter| converter.repairs).unwrap_or_default()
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

    /// Drops all that has been read, and the rest of its last line as that comes.
    pub fn abandon(&mut self) {
        self.is_skipping_line = !self.rest().ends_with(b"\n");
        self.consume(self.rest().len());
    }

    /// Reads once. Returns false if the end had been reached before.
    pub fn fill(&mut self) -> io::Result<bool> {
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
        match &mut self.converter {
            Some(converter) => converter.convert(&self.block[..length], &mut self.bytes),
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
