//! Reads a directory's MessagePack.
//!
//! By hand, because a scan reads one for each chunk on the node and again in the query. With serde
//! and its allocations, that was a tenth of a filter's time.

use bytes::Bytes;

use super::blocks::{BlockSize, Part};
use super::directory::{Directory, Listing, Spelled};
use super::numbers::Numbers;
use super::spelling::Spelling;
use super::{COLUMNS_MAX, Summary, malformed};
use crate::FormatError;
use crate::msgpack::{NIL, Reader, Token};

type Parsed<T> = Result<T, FormatError>;

pub(super) fn directory(bytes: &Bytes) -> Parsed<Directory> {
    let mut parser = Parser { bytes, reader: Reader::new(bytes) };
    parser.fields(2)?;
    let blocks = parser.list(|it| {
        it.fields(2)?;
        Ok(BlockSize { packed: it.number()?, unpacked: it.number()? })
    })?;
    Ok(Directory { blocks, columns: parser.list(Parser::listing)? })
}

#[cold]
fn unexpected() -> FormatError {
    malformed("the directory has a value of the wrong kind")
}

struct Parser<'a> {
    bytes: &'a Bytes,
    reader: Reader<'a>,
}

impl Parser<'_> {
    #[inline]
    fn take<T>(&mut self, pick: impl FnOnce(Token<'_>) -> Option<T>) -> Parsed<T> {
        pick(self.reader.token()?).ok_or_else(unexpected)
    }

    fn length(&mut self) -> Parsed<u32> {
        self.take(|it| if let Token::Array(length) = it { Some(length) } else { None })
    }

    /// The head of a struct.
    fn fields(&mut self, count: u32) -> Parsed<()> {
        if self.length()? == count { Ok(()) } else { Err(unexpected()) }
    }

    fn list<T>(&mut self, item: impl Fn(&mut Self) -> Parsed<T>) -> Parsed<Vec<T>> {
        let length = self.length()? as usize;
        let mut items = Vec::with_capacity(length.min(COLUMNS_MAX));
        for _ in 0..length {
            items.push(item(self)?);
        }
        Ok(items)
    }

    fn optional<T>(&mut self, some: impl FnOnce(&mut Self) -> Parsed<T>) -> Parsed<Option<T>> {
        match self.reader.rest().first() {
            Some(&NIL) => self.reader.token().map(|_| None),
            _ => some(self).map(Some),
        }
    }

    fn pair<T>(&mut self, item: impl Fn(&mut Self) -> Parsed<T>) -> Parsed<Option<(T, T)>> {
        self.optional(|it| it.fields(2).and_then(|()| Ok((item(it)?, item(it)?))))
    }

    fn integer(&mut self) -> Parsed<i64> {
        self.take(|it| match it {
            Token::Uint(number) => number.try_into().ok(),
            Token::Int(number) => Some(number),
            _ => None,
        })
    }

    #[inline]
    fn number<N: TryFrom<i64>>(&mut self) -> Parsed<N> {
        self.integer()?.try_into().map_err(|_| unexpected())
    }

    fn flag(&mut self) -> Parsed<bool> {
        self.take(|it| if let Token::Bool(flag) = it { Some(flag) } else { None })
    }

    fn binary(&mut self) -> Parsed<Bytes> {
        let all = self.bytes;
        self.take(|it| if let Token::Bin(bytes) = it { Some(all.slice_ref(bytes)) } else { None })
    }

    fn part(&mut self) -> Parsed<Part> {
        self.fields(3)?;
        Ok(Part { block: self.number()?, start: self.number()?, bytes: self.number()? })
    }

    fn numbers(&mut self) -> Parsed<Numbers> {
        self.fields(2)?;
        let (bits, planes) = (self.number()?, self.length()?);
        Numbers::new(bits, (0..planes).map(|_| self.part()))
    }

    fn listing(&mut self) -> Parsed<Listing> {
        self.fields(8)?;
        Ok(Listing {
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

    fn summary(&mut self) -> Parsed<Summary> {
        self.fields(4)?;
        Ok(Summary {
            values: self.number()?,
            kinds: self.number()?,
            numbers: self.pair(|it| it.take(|token| token.number()))?,
            texts: self.pair(Self::binary)?,
        })
    }

    fn spelled(&mut self) -> Parsed<Spelled> {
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
        let (base, is_stepped) = (self.integer()?, self.flag()?);
        Ok(Spelled { spelling, base, is_stepped, numbers: self.numbers()? })
    }
}
