//! A JSON value that borrows what it holds, with jq's order and spelling.

use std::cmp::Ordering;

use bumpalo::Bump;
use bumpalo::collections::Vec as ArenaVec;
use epochring_blob::msgpack::{self, Reader, Token};

use crate::LINES_BYTES_MAX;
use crate::jq::input;
use crate::jq::source::Field;
use crate::jq::value::number::EXACT_FLOATS_END;
use crate::jq::value::{Kind, write};

/// An arena frees nothing during a run, so a program that makes more than this is left to the interpreter.
const ARENA_BYTES_MAX: usize = 32 << 20;

/// Under the interpreter's limit on what it reads and prints.
const DEPTH_MAX: usize = msgpack::DEPTH_MAX / 2;

/// Why an expression has no value.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::jq) enum Stop {
    /// It gives none, as `empty` does.
    Empty,
    /// jq would raise an error.
    Fails,
    /// Only the interpreter can tell.
    Unsure,
}

pub(in crate::jq) type Outcome<'a> = Result<Value<'a>, Stop>;
pub(in crate::jq) type Pair<'a> = (&'a [u8], Value<'a>);

/// With a tag of a whole word, a copy reads just the words that were written, and does not stall.
#[derive(Clone, Copy)]
#[repr(u64)]
pub(in crate::jq) enum Value<'a> {
    Null,
    Bool(bool),
    Int(i64),
    /// Always finite.
    Float(f64),
    /// Always UTF-8.
    Text(&'a [u8]),
    Array(&'a [Value<'a>]),
    Object(&'a [Pair<'a>]),
    /// An array or a map as MessagePack.
    Packed(&'a [u8]),
    /// The map that one event has at a field.
    Stored(&'a Field, usize),
}

#[derive(Clone, Copy)]
pub(in crate::jq) struct Arena<'a>(pub &'a Bump);

impl<'a> Arena<'a> {
    pub fn list<T>(self, items: usize) -> Result<ArenaVec<'a, T>, Stop> {
        self.check(items.saturating_mul(size_of::<T>()))?;
        Ok(ArenaVec::with_capacity_in(items, self.0))
    }

    #[inline]
    pub fn check(self, more_bytes: usize) -> Result<(), Stop> {
        let fits = self.0.allocated_bytes().saturating_add(more_bytes) <= ARENA_BYTES_MAX;
        fits.then_some(()).ok_or(Stop::Unsure)
    }
}

impl<'a> Value<'a> {
    #[inline(always)]
    fn read(packed: &'a [u8]) -> Outcome<'a> {
        match Reader::new(packed).token() {
            Ok(Token::Nil) => Ok(Self::Null),
            Ok(Token::Bool(flag)) => Ok(Self::Bool(flag)),
            Ok(Token::Uint(number)) => number.try_into().map(Self::Int).map_err(|_| Stop::Unsure),
            Ok(Token::Int(number)) => Ok(Self::Int(number)),
            Ok(Token::Float(number)) => Self::float(number),
            Ok(Token::Str(text)) if input::is_utf8(text) => Ok(Self::Text(text)),
            Ok(Token::Array(_) | Token::Map(_)) => Ok(Self::Packed(packed)),
            _ => Err(Stop::Unsure),
        }
    }

    #[inline]
    pub fn float(number: f64) -> Outcome<'a> {
        number.is_finite().then_some(Self::Float(number)).ok_or(Stop::Unsure)
    }

    #[inline]
    pub fn is_true(self) -> bool {
        !matches!(self, Self::Null | Self::Bool(false))
    }

    #[inline]
    pub(super) fn kind(self) -> Kind {
        match self {
            Self::Null => Kind::Null,
            Self::Bool(_) => Kind::Boolean,
            Self::Int(_) | Self::Float(_) => Kind::Number,
            Self::Text(_) => Kind::String,
            Self::Object(_) | Self::Stored(..) => Kind::Object,
            Self::Packed(packed) if msgpack::is_map(packed) => Kind::Object,
            Self::Array(_) | Self::Packed(_) => Kind::Array,
        }
    }

    #[inline]
    pub fn as_float(self) -> Option<f64> {
        match self {
            Self::Int(number) => Some(number as f64),
            Self::Float(number) => Some(number),
            _ => None,
        }
    }

    /// Turns what is packed or stored into an `Array` or an `Object`, one level deep.
    #[inline]
    pub fn open(self, arena: Arena<'a>) -> Outcome<'a> {
        match self {
            Self::Packed(packed) => Self::unpack(packed, arena),
            Self::Stored(field, event) => {
                let packed = field.values.get(event).filter(|_| field.is_whole);
                Self::unpack(packed.ok_or(Stop::Unsure)?, arena)
            }
            other => Ok(other),
        }
    }

    fn unpack(packed: &'a [u8], arena: Arena<'a>) -> Outcome<'a> {
        let mut reader = Reader::new(packed);
        let head = reader.token();
        let mut next = || Self::read(reader.value().map_err(|_| Stop::Unsure)?);
        match head {
            Ok(Token::Array(count)) => {
                let mut items = arena.list(count as usize)?;
                (0..count).try_for_each(|_| next().map(|item| items.push(item)))?;
                Ok(Self::Array(items.into_bump_slice()))
            }
            Ok(Token::Map(count)) => {
                let mut pairs = arena.list(count as usize)?;
                for _ in 0..count {
                    let Self::Text(key) = next()? else { return Err(Stop::Unsure) };
                    pairs.push((key, next()?));
                }
                Ok(Self::Object(pairs.into_bump_slice()))
            }
            _ => Err(Stop::Unsure),
        }
    }

    /// The value under a key, as `has` sees it.
    #[inline(always)]
    pub fn member(self, key: &str, arena: Arena<'a>) -> Result<Option<Self>, Stop> {
        if let Self::Stored(field, event) = self
            && let Some(member) = field.member(key)
        {
            return match member.values.get(event) {
                None => Ok(None),
                Some(packed) if msgpack::is_map(packed) => Ok(Some(Self::Stored(member, event))),
                Some(packed) => Self::read(packed).map(Some),
            };
        }
        self.member_once_open(key, arena)
    }

    fn member_once_open(self, key: &str, arena: Arena<'a>) -> Result<Option<Self>, Stop> {
        match self.open(arena)? {
            Self::Null => Ok(None),
            Self::Object(pairs) => {
                Ok(pairs.iter().find(|(name, _)| *name == key.as_bytes()).map(|pair| pair.1))
            }
            _ => Err(Stop::Fails),
        }
    }

    #[inline]
    pub fn compare(self, other: Self, arena: Arena<'a>) -> Result<Ordering, Stop> {
        match (self, other) {
            (Self::Int(left), Self::Int(right)) => Ok(left.cmp(&right)),
            (Self::Text(left), Self::Text(right)) => Ok(left.cmp(right)),
            _ => self.compare_any(other, arena, 0),
        }
    }

    fn compare_any(self, other: Self, arena: Arena<'a>, depth: usize) -> Result<Ordering, Stop> {
        if self.kind() != other.kind() {
            return Ok(self.kind().cmp(&other.kind()));
        }
        match (self.open(arena)?, other.open(arena)?) {
            (Self::Null, _) => Ok(Ordering::Equal),
            (Self::Bool(left), Self::Bool(right)) => Ok(left.cmp(&right)),
            (Self::Int(left), Self::Int(right)) => Ok(left.cmp(&right)),
            (Self::Text(left), Self::Text(right)) => Ok(left.cmp(right)),
            (Self::Array(left), Self::Array(right)) if depth < DEPTH_MAX => {
                for (left, right) in left.iter().zip(right) {
                    match left.compare_any(*right, arena, depth + 1)? {
                        Ordering::Equal => {}
                        unequal => return Ok(unequal),
                    }
                }
                Ok(left.len().cmp(&right.len()))
            }
            (left, right) => {
                // A large integer may differ from the float that it rounds to.
                let is_sure =
                    |&(left, right): &(f64, f64)| left != right || left.abs() < EXACT_FLOATS_END;
                let numbers = left.as_float().zip(right.as_float()).filter(is_sure);
                numbers.and_then(|(left, right)| left.partial_cmp(&right)).ok_or(Stop::Unsure)
            }
        }
    }

    pub fn write(self, arena: Arena<'a>, out: &mut Vec<u8>, depth: usize) -> Result<(), Stop> {
        if depth > DEPTH_MAX || out.len() > LINES_BYTES_MAX {
            return Err(Stop::Unsure);
        }
        match self {
            Self::Null => out.extend_from_slice(b"null"),
            Self::Bool(flag) => out.extend_from_slice(if flag { b"true" } else { b"false" }),
            Self::Int(number) => {
                out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes())
            }
            Self::Float(number) => write::float(number, out),
            Self::Text(text) => write::text(text, out),
            Self::Array(items) => {
                out.push(b'[');
                for (index, item) in items.iter().enumerate() {
                    out.extend((index > 0).then_some(b','));
                    item.write(arena, out, depth + 1)?;
                }
                out.push(b']');
            }
            Self::Object(pairs) => {
                out.push(b'{');
                for (index, (key, value)) in pairs.iter().enumerate() {
                    out.extend((index > 0).then_some(b','));
                    write::text(key, out);
                    out.push(b':');
                    value.write(arena, out, depth + 1)?;
                }
                out.push(b'}');
            }
            Self::Packed(_) | Self::Stored(..) => self.open(arena)?.write(arena, out, depth)?,
        }
        Ok(())
    }
}
