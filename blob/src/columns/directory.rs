//! The directory at the start of a columns body, which says what each column holds and where.

use std::io;

use bytes::Bytes;
use serde::Serialize;

use super::numbers::Numbers;
use super::pages::{PageSize, Part};
use super::spelling::Spelling;
use super::{COLUMNS_MAX, Summary, malformed};
use crate::envelope::Fields;
use crate::msgpack::{NIL, Reader, Token};
use crate::{Codec, Compressor, FormatError, Result};

/// Enough for the most columns, each with the longest key and the most parts.
const DIRECTORY_BYTES_MAX: usize = COLUMNS_MAX << 10;

#[derive(Debug, Serialize)]
pub(super) struct Directory {
    pub pages: Vec<PageSize>,
    /// A column comes after its parent. Shapes refer to a column's children by their order here.
    pub columns: Vec<ColumnMeta>,
}

#[derive(Debug, Serialize)]
pub(super) struct ColumnMeta {
    pub parent: u16,
    pub key: String,
    pub is_spread: bool,
    pub summary: Summary,
    pub entries: u32,
    /// `None` if each value is the next entry.
    pub codes: Option<Numbers>,
    /// MessagePack values back to back: the entries that are not spelled.
    pub literals: Part,
    pub spelled: Option<Spelled>,
}

/// A number for each entry. Zero means the next literal. Any other, minus one, is an offset from
/// `base`, or if `is_stepped` a zigzag delta from the previous number, starting at `base`.
#[derive(Debug, Serialize)]
pub(super) struct Spelled {
    pub spelling: Spelling,
    pub base: i64,
    pub is_stepped: bool,
    pub numbers: Numbers,
}

impl ColumnMeta {
    pub fn parts(&self) -> impl Iterator<Item = &Part> {
        let numbers = self.codes.iter().chain(self.spelled.iter().map(|it| &it.numbers));
        numbers.flat_map(Numbers::planes).chain([&self.literals])
    }
}

impl Directory {
    /// Writes the compressed size, the uncompressed size and the compressed directory.
    pub fn write(&self, compressor: &mut Compressor, out: &mut Vec<u8>) -> io::Result<()> {
        let unpacked = rmp_serde::to_vec(self).map_err(io::Error::other)?;
        let packed = compressor.compress(&unpacked)?;
        out.extend([packed.len(), unpacked.len()].map(|size| (size as u32).to_le_bytes()).concat());
        out.extend_from_slice(packed);
        Ok(())
    }

    /// Also returns the uncompressed bytes. An excerpt holds those, with a compressed size of zero.
    pub fn read(codec: Codec, body: &mut Fields<'_>) -> Result<(Self, Bytes)> {
        let (packed, unpacked) = (body.u32()? as usize, body.u32()? as usize);
        if unpacked > DIRECTORY_BYTES_MAX {
            return Err(malformed("the directory is too large"));
        }
        let bytes = match packed == 0 {
            true => Bytes::copy_from_slice(body.bytes(unpacked)?),
            false => codec.decompress(body.bytes(packed)?, unpacked)?.into(),
        };
        let mut parser = Parser { bytes: &bytes, reader: Reader::new(&bytes) };
        parser.fields(2)?;
        let pages = parser.list(|it| {
            it.fields(2)?;
            Ok(PageSize { packed: it.number()?, unpacked: it.number()? })
        })?;
        Ok((Self { pages, columns: parser.list(Parser::meta)? }, bytes))
    }
}

#[cold]
fn unexpected() -> FormatError {
    malformed("the directory has a value of the wrong kind")
}

/// Reads a directory's MessagePack by hand. A scan reads each chunk's directory twice, on the node
/// and in the query, and serde's allocations took a tenth of a filter's time.
struct Parser<'a> {
    bytes: &'a Bytes,
    reader: Reader<'a>,
}

impl Parser<'_> {
    #[inline]
    fn take<T>(&mut self, pick: impl FnOnce(Token<'_>) -> Option<T>) -> Result<T> {
        pick(self.reader.token()?).ok_or_else(unexpected)
    }

    fn length(&mut self) -> Result<u32> {
        self.take(|it| if let Token::Array(length) = it { Some(length) } else { None })
    }

    /// Reads the head of a struct, which is an array of `count` fields.
    fn fields(&mut self, count: u32) -> Result<()> {
        if self.length()? == count { Ok(()) } else { Err(unexpected()) }
    }

    fn list<T>(&mut self, item: impl Fn(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let length = self.length()? as usize;
        let mut items = Vec::with_capacity(length.min(COLUMNS_MAX));
        for _ in 0..length {
            items.push(item(self)?);
        }
        Ok(items)
    }

    fn optional<T>(&mut self, some: impl FnOnce(&mut Self) -> Result<T>) -> Result<Option<T>> {
        match self.reader.rest().first() {
            Some(&NIL) => self.reader.token().map(|_| None),
            _ => some(self).map(Some),
        }
    }

    fn pair<T>(&mut self, item: impl Fn(&mut Self) -> Result<T>) -> Result<Option<(T, T)>> {
        self.optional(|it| it.fields(2).and_then(|()| Ok((item(it)?, item(it)?))))
    }

    #[inline]
    fn number<N: TryFrom<i64>>(&mut self) -> Result<N> {
        self.take(|it| match it {
            Token::Uint(number) => i64::try_from(number).ok()?.try_into().ok(),
            Token::Int(number) => number.try_into().ok(),
            _ => None,
        })
    }

    fn flag(&mut self) -> Result<bool> {
        self.take(|it| if let Token::Bool(flag) = it { Some(flag) } else { None })
    }

    fn binary(&mut self) -> Result<Bytes> {
        let all = self.bytes;
        self.take(|it| if let Token::Bin(bytes) = it { Some(all.slice_ref(bytes)) } else { None })
    }

    fn part(&mut self) -> Result<Part> {
        self.fields(3)?;
        Ok(Part { page: self.number()?, start: self.number()?, bytes: self.number()? })
    }

    fn numbers(&mut self) -> Result<Numbers> {
        self.fields(2)?;
        let (bits, planes) = (self.number()?, self.length()?);
        Numbers::new(bits, (0..planes).map(|_| self.part()))
    }

    fn meta(&mut self) -> Result<ColumnMeta> {
        self.fields(8)?;
        Ok(ColumnMeta {
            parent: self.number()?,
            key: self.take(|it| match it {
                Token::Str(key) => String::from_utf8(key.to_vec()).ok(),
                _ => None,
            })?,
            is_spread: self.flag()?,
            summary: self.summary()?,
            entries: self.number()?,
            codes: self.optional(Self::numbers)?,
            literals: self.part()?,
            spelled: self.optional(Self::spelled)?,
        })
    }

    fn summary(&mut self) -> Result<Summary> {
        self.fields(4)?;
        Ok(Summary {
            values: self.number()?,
            kinds: self.number()?,
            numbers: self.pair(|it| it.take(|token| token.number()))?,
            texts: self.pair(Self::binary)?,
        })
    }

    fn spelled(&mut self) -> Result<Spelled> {
        self.fields(4)?;
        let spelling = match self.reader.token()? {
            Token::Str(b"integer") => Spelling::Integer,
            Token::Map(1) => match self.reader.token()? {
                Token::Str(b"decimal") => Spelling::Decimal(self.number()?),
                Token::Str(b"digits") => Spelling::Digits(self.binary()?),
                _ => return Err(unexpected()),
            },
            _ => return Err(unexpected()),
        };
        let (base, is_stepped) = (self.number()?, self.flag()?);
        Ok(Spelled { spelling, base, is_stepped, numbers: self.numbers()? })
    }
}
