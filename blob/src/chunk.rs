//! A chunk holds events that share their tags. It stands alone, and never changes once sealed.
//!
//! Layout, inside its envelope: layout, codec, epoch, second sealed, event count, unpacked
//! size, three tags, and the body.

use std::str::FromStr;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::columns::{Columns, Dialect, ROOT, assemble};
use crate::envelope::{Envelope, Fields};
use crate::msgpack::{Reader, Token};
use crate::{Codec, FormatError, Result, Summary, TAG_BYTES_MAX, Tags, json_form};

/// Small enough that one replica write never holds up the next.
pub const CHUNK_BYTES_MAX: usize = 500_000;

/// Bounds what a reader allocates for one chunk.
pub const CHUNK_UNPACKED_BYTES_MAX: usize = 16 << 20;

const ENVELOPE: Envelope = Envelope { name: "chunk", magic: *b"ERCK", version: 1 };
/// Sent but never stored. After the header come a count of pages (4) and a byte for each.
const EXCERPT: Envelope = Envelope { name: "excerpt", magic: *b"EREX", version: 1 };
const HEADER_BYTES_MAX: usize = 1 + 1 + 8 + 8 + 4 + 4 + 3 * (1 + TAG_BYTES_MAX);

/// The largest body that fits a chunk whatever its tags.
pub(crate) const BODY_BYTES_MAX: usize =
    CHUNK_BYTES_MAX - HEADER_BYTES_MAX - Envelope::OVERHEAD_BYTES;

/// How a body holds its events. The discriminant is the stored byte.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Layout {
    /// A MessagePack array of them, compressed as one.
    Rows = 1,
    /// A column for each path.
    Columns = 2,
}

impl FromStr for Layout {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        match name {
            "rows" => Ok(Self::Rows),
            "columns" => Ok(Self::Columns),
            _ => Err("the layouts are rows and columns"),
        }
    }
}

/// The metadata of a chunk.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ChunkHeader {
    pub tags: Tags,
    /// The second whose seal it belongs to.
    pub sealed: u64,
    pub events: u32,
    pub layout: Layout,
    pub codec: Codec,
    /// The size of its events as a MessagePack array, whatever the layout.
    pub unpacked_bytes: u32,
}

impl ChunkHeader {
    /// The header of a stored chunk ends within this many bytes.
    pub const END_MAX: usize = Envelope::OVERHEAD_BYTES + HEADER_BYTES_MAX;

    /// Reads the header from the first bytes of a chunk, whose checksum it cannot verify.
    pub fn peek(start: &[u8]) -> Result<Self> {
        let rest = start.strip_prefix(&ENVELOPE.magic).ok_or(FormatError::WrongKind("chunk"))?;
        Self::read(&mut Fields(rest.get(1..).unwrap_or_default()))
    }

    /// Whether the chunk is too small to be worth a key of its own.
    pub fn is_small(&self) -> bool {
        is_small(self.events, self.unpacked_bytes as usize)
    }

    fn read(fields: &mut Fields<'_>) -> Result<Self> {
        let layout = match fields.u8()? {
            1 => Layout::Rows,
            2 => Layout::Columns,
            other => return Err(FormatError::Unknown { what: "layout", found: other.into() }),
        };
        let codec = match fields.u8()? {
            1 => Codec::Zstd,
            2 => Codec::Gzip,
            3 => Codec::None,
            other => return Err(FormatError::Unknown { what: "codec", found: other.into() }),
        };
        let (epoch, sealed) = (fields.u64()?, fields.u64()?);
        let (events, unpacked_bytes) = (fields.u32()?, fields.u32()?);
        if unpacked_bytes as usize > CHUNK_UNPACKED_BYTES_MAX {
            return Err(too_large());
        }
        let mut tag = || -> Result<String> {
            let length = fields.u8()?;
            let tag = fields.text(length.into())?;
            (tag.len() <= TAG_BYTES_MAX).then(|| tag.to_owned()).ok_or_else(too_large)
        };
        let tags = Tags { epoch, dc: tag()?, kind: tag()?, subtype: tag()? };
        Ok(ChunkHeader { tags, sealed, events, layout, codec, unpacked_bytes })
    }

    pub(crate) fn encode_with(&self, body: &[u8]) -> Vec<u8> {
        let chunk = self.encode_in(ENVELOPE, &[body]);
        assert!(chunk.len() <= CHUNK_BYTES_MAX, "the packer splits bodies that are too large");
        chunk
    }

    pub(crate) fn encode_excerpt(&self, head: &[u8], rest: &[&[u8]]) -> Vec<u8> {
        self.encode_in(EXCERPT, &[&[head], rest].concat())
    }

    fn encode_in(&self, envelope: Envelope, pieces: &[&[u8]]) -> Vec<u8> {
        envelope.wrap(HEADER_BYTES_MAX + pieces.iter().map(|it| it.len()).sum::<usize>(), |out| {
            out.extend_from_slice(&[self.layout as u8, self.codec as u8]);
            out.extend_from_slice(&self.tags.epoch.to_le_bytes());
            out.extend_from_slice(&self.sealed.to_le_bytes());
            out.extend_from_slice(&self.events.to_le_bytes());
            out.extend_from_slice(&self.unpacked_bytes.to_le_bytes());
            for tag in [&self.tags.dc, &self.tags.kind, &self.tags.subtype] {
                assert!(tag.len() <= TAG_BYTES_MAX, "intake replaces tags that are too long");
                out.push(tag.len() as u8);
                out.extend_from_slice(tag.as_bytes());
            }
            pieces.iter().for_each(|piece| out.extend_from_slice(piece));
        })
    }
}

/// A chunk whose checksum has been verified.
#[derive(Debug, Clone)]
pub struct Chunk<'a> {
    pub header: ChunkHeader,
    body: &'a [u8],
    /// In an excerpt, a byte for each page, which is zero if the page was left out.
    kept: Option<&'a [u8]>,
}

impl<'a> Chunk<'a> {
    /// Verifies stored bytes and reads their header.
    pub fn parse(bytes: &'a [u8]) -> Result<Self> {
        if bytes.len() > CHUNK_BYTES_MAX {
            ENVELOPE.open(bytes)?;
            return Err(too_large());
        }
        Self::parse_in(ENVELOPE, bytes)
    }

    /// Parses the excerpt that a [`Cut`](crate::search::Cut) made of a chunk. Only the paths that
    /// were asked for can be read.
    pub fn parse_excerpt(bytes: &'a [u8]) -> Result<Self> {
        if !bytes.starts_with(&EXCERPT.magic) {
            return Self::parse(bytes);
        }
        let chunk = Self::parse_in(EXCERPT, bytes)?;
        let mut fields = Fields(chunk.body);
        let pages = fields.u32()?;
        Ok(Self { kept: Some(fields.bytes(pages as usize)?), body: fields.0, ..chunk })
    }

    fn parse_in(envelope: Envelope, bytes: &'a [u8]) -> Result<Self> {
        let mut fields = Fields(envelope.open(bytes)?);
        Ok(Self { header: ChunkHeader::read(&mut fields)?, body: fields.0, kept: None })
    }

    pub fn unpack(&self) -> Result<Rows> {
        let ChunkHeader { layout, codec, unpacked_bytes, events, .. } = self.header;
        if layout == Layout::Columns {
            return Ok(Rows { count: events, bytes: self.assemble(Dialect::MessagePack)?.into() });
        }
        let body = Bytes::from(codec.decompress(self.body, unpacked_bytes as usize)?);
        let mut reader = Reader::new(&body);
        if reader.token()? != Token::Array(events) {
            return Err(FormatError::invalid("its body is not the events that it counts"));
        }
        Ok(Rows { count: events, bytes: body.slice_ref(reader.rest()) })
    }

    /// The events in their JSON form, one to a line.
    pub fn to_json_lines(&self) -> Result<Vec<u8>> {
        if self.header.layout == Layout::Columns {
            return self.assemble(Dialect::JsonLines);
        }
        let mut lines = self.buffer();
        self.unpack()?.read_each(|event| {
            json_form::write_value(event, &mut lines)?;
            lines.push(b'\n');
            Ok(())
        })?;
        Ok(lines)
    }

    /// The paths that have a column, each with what it holds. Rows have none, and neither have
    /// the members of a map that was kept whole.
    pub fn paths(&self) -> Result<Vec<(Vec<String>, Summary)>> {
        match self.header.layout {
            Layout::Rows => Ok(Vec::new()),
            Layout::Columns => Ok(self.columns()?.summaries()),
        }
    }

    pub(crate) fn columns(&self) -> Result<Columns<'a>> {
        let ChunkHeader { codec, events, unpacked_bytes, .. } = self.header;
        Columns::open(codec, (events, unpacked_bytes), self.body, self.kept)
    }

    fn assemble(&self, dialect: Dialect) -> Result<Vec<u8>> {
        let mut out = self.buffer();
        assemble(&mut self.columns()?, ROOT, dialect, &mut out, |_| {})?;
        Ok(out)
    }

    /// Has room for the JSON of most events.
    fn buffer(&self) -> Vec<u8> {
        Vec::with_capacity(self.header.unpacked_bytes as usize / 2 * 3)
    }
}

/// From this size on, a chunk's key, manifest and results cost little beside its events.
pub(crate) fn is_small(events: u32, unpacked_bytes: usize) -> bool {
    events < 1000 && unpacked_bytes < 256 << 10
}

fn too_large() -> FormatError {
    FormatError::invalid("it is larger than a chunk may be")
}

/// The unpacked events of a chunk.
#[derive(Debug, Clone)]
pub struct Rows {
    count: u32,
    bytes: Bytes,
}

impl Rows {
    /// `bytes` holds `count` MessagePack maps back to back, in less than 4 GiB.
    pub fn new(count: u32, bytes: Bytes) -> Self {
        Self { count, bytes }
    }

    /// The events back to back, for a caller that keeps slices of them.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// Calls `read_event` once for each event, which it must read to its end.
    pub fn read_each<'a>(
        &'a self,
        mut read_event: impl FnMut(&mut Reader<'a>) -> Result<()>,
    ) -> Result<()> {
        let mut reader = Reader::new(&self.bytes);
        for _ in 0..self.count {
            if !matches!(Reader::new(reader.rest()).token()?, Token::Map(_)) {
                return Err(FormatError::invalid("one of its events is not a map"));
            }
            read_event(&mut reader)?;
        }
        if !reader.rest().is_empty() {
            return Err(FormatError::invalid("its body goes on after its last event"));
        }
        Ok(())
    }
}
