//! Finds the scalars of a field in a MessagePack value, and reads each as a text or as a number.

use std::cmp::Ordering;

use crate::json_form::{self, number_length, read_key, too_deep};
use crate::msgpack::{DEPTH_MAX, EXT_DIGITS, EXT_TIMESTAMP, Reader, Token};
use crate::{Result, Tags};

/// With this prefix a name means only the event's own field, and not also the tag, as in SQL.
const OWN_FIELD: &str = "_raw.";

pub(super) type Tag = fn(&Tags) -> &str;

/// A field's name. Each of its dots may lie between two keys or inside one.
pub(super) struct Field {
    pub name: String,
    pub tag: Option<Tag>,
}

impl Field {
    pub fn new(name: &str) -> Self {
        let tag: Option<Tag> = match name {
            "dc" => Some(|tags| &tags.dc),
            "type" => Some(|tags| &tags.kind),
            "subtype" => Some(|tags| &tags.subtype),
            _ => None,
        };
        Self { name: name.strip_prefix(OWN_FIELD).unwrap_or(name).to_owned(), tag }
    }
}

/// How far a walk has come towards a field.
#[derive(Clone, Copy)]
pub(super) struct Way<'a> {
    /// What is left of the name, or `None` at the field and below it.
    pub rest: Option<&'a str>,
    /// The members of a map count as values of its field.
    pub enters_maps: bool,
}

impl Way<'_> {
    /// The way on through a map's member, unless that is of no interest.
    #[inline]
    pub fn through(self, key: &[u8]) -> Option<Self> {
        let Some(name) = self.rest else { return self.enters_maps.then_some(self) };
        let rest = match name.as_bytes().strip_prefix(key) {
            Some([]) => None,
            Some([b'.', ..]) => Some(&name[key.len() + 1..]),
            _ if self.enters_maps && key.strip_prefix(name.as_bytes())?.starts_with(b".") => None,
            _ => return None,
        };
        Some(Self { rest, ..self })
    }

    /// Reads a value until `visit` returns true, and says whether it did. It is given each scalar of
    /// the field, and the head of each map and array, with the bytes from there on.
    pub fn any<'v>(
        self,
        value: &'v [u8],
        visit: &mut impl FnMut(Token<'v>, &'v [u8]) -> bool,
    ) -> Result<bool> {
        self.walk(&mut Reader::new(value), 0, visit)
    }

    fn walk<'v>(
        self,
        reader: &mut Reader<'v>,
        depth: usize,
        visit: &mut impl FnMut(Token<'v>, &'v [u8]) -> bool,
    ) -> Result<bool> {
        let (start, token) = (reader.rest(), reader.token()?);
        if self.rest.is_none() && visit(token, start) {
            return Ok(true);
        }
        let (count, is_map) = match token {
            Token::Array(_) | Token::Map(_) if depth > DEPTH_MAX + 1 => return Err(too_deep()),
            Token::Array(items) => (items, false),
            Token::Map(pairs) => (pairs, true),
            _ => return Ok(false),
        };
        for _ in 0..count {
            match if is_map { self.through(&read_key(reader)?) } else { Some(self) } {
                Some(way) if way.walk(reader, depth + 1, visit)? => return Ok(true),
                Some(_) => {}
                None => _ = reader.value()?,
            }
        }
        Ok(false)
    }
}

/// A scalar as `read` prints it, without quotes or escapes. Null and binary data have no text.
#[inline]
pub(super) fn text_of<'a>(token: Token<'a>, buffer: &'a mut Vec<u8>) -> Option<&'a str> {
    if let Token::Str(text) = token
        && let Ok(text) = str::from_utf8(text)
    {
        return Some(text);
    }
    buffer.clear();
    match token {
        // It holds half of a surrogate pair.
        Token::Str(text) if json_form::write_text(text, buffer) => {
            let lossy = String::from_utf8_lossy(text);
            *buffer = lossy.replace(&"\u{fffd}".repeat(3), "\u{fffd}").into_bytes();
        }
        Token::Bool(_)
        | Token::Uint(_)
        | Token::Int(_)
        | Token::Float(_)
        | Token::Ext(EXT_DIGITS | EXT_TIMESTAMP, _) => {
            json_form::write_scalar(token, buffer);
            return str::from_utf8(buffer)
                .ok()
                .filter(|it| !it.starts_with('{'))
                .map(|it| it.trim_matches('"'));
        }
        _ => return None,
    }
    str::from_utf8(buffer).ok()
}

/// Visits every text by which a term could find a scalar of a value.
pub(crate) fn each_text(value: &[u8], mut visit: impl FnMut(&str)) -> Result<()> {
    let (everywhere, mut buffer) = (Way { rest: None, enters_maps: true }, Vec::new());
    let mut each = |token, _| {
        text_of(token, &mut buffer).into_iter().for_each(&mut visit);
        match token {
            Token::Nil => visit("null"),
            Token::Ext(..) => {
                Number::of(token).iter().flat_map(Number::spellings).for_each(|it| visit(&it))
            }
            _ => {}
        }
        false
    };
    everywhere.any(value, &mut each).map(drop)
}

/// Integers are compared exactly, since ids are often beyond what a float tells apart.
#[derive(Debug, Clone, Copy)]
pub(super) enum Number {
    Integer(i128),
    Float(f64),
}

impl Number {
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok().filter(|_| number_length(text) == Some(text.len()))?;
        text.parse().map(Self::Integer).ok().or_else(|| Self::of(Token::Float(text.parse().ok()?)))
    }

    #[inline]
    pub fn of(token: Token<'_>) -> Option<Self> {
        match token {
            Token::Uint(number) => Some(Self::Integer(number.into())),
            Token::Int(number) => Some(Self::Integer(number.into())),
            Token::Float(number) if number.fract() == 0.0 && number.abs() < i128::MAX as f64 => {
                Some(Self::Integer(number as i128))
            }
            Token::Float(number) => number.is_finite().then_some(Self::Float(number)),
            Token::Ext(EXT_DIGITS, digits) => Self::parse(digits),
            _ => None,
        }
    }

    pub fn as_float(self) -> f64 {
        match self {
            Self::Integer(number) => number as f64,
            Self::Float(number) => number,
        }
    }

    /// How an equal integer and an equal float are printed.
    pub fn spellings(&self) -> Vec<String> {
        let float = ryu::Buffer::new().format(self.as_float()).to_owned();
        match self {
            Self::Integer(number) => vec![number.to_string(), float],
            Self::Float(_) => vec![float],
        }
    }
}

impl PartialEq for Number {
    fn eq(&self, other: &Self) -> bool {
        self.partial_cmp(other) == Some(Ordering::Equal)
    }
}

impl PartialOrd for Number {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        match (self, other) {
            (Self::Integer(ours), Self::Integer(theirs)) => Some(ours.cmp(theirs)),
            _ => self.as_float().partial_cmp(&other.as_float()),
        }
    }
}
