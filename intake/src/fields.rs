//! Writes the fields of an event, and finds one.

use epochring_blob::msgpack::{self, Reader, Token};
use jiff::Timestamp;

/// Writes a map whose size is not known at first.
pub(crate) struct MapWriter<'a> {
    out: &'a mut Vec<u8>,
    start: usize,
    pairs: u32,
}

impl<'a> MapWriter<'a> {
    /// Replaces what `out` holds.
    pub fn new(out: &'a mut Vec<u8>) -> Self {
        out.clear();
        Self::at_end(out)
    }

    /// Appends to `out`, for a nested map.
    pub fn at_end(out: &'a mut Vec<u8>) -> Self {
        out.push(0x80);
        Self { start: out.len() - 1, out, pairs: 0 }
    }

    /// Writes a key. The caller appends exactly one value.
    pub fn key(&mut self, name: &str) -> &mut Vec<u8> {
        self.pairs += 1;
        msgpack::write(self.out, Token::Str(name.as_bytes()));
        self.out
    }

    pub fn put(&mut self, name: &str, value: Token<'_>) {
        msgpack::write(self.key(name), value);
    }

    pub fn text(&mut self, name: &str, text: &str) {
        self.put(name, Token::Str(text.as_bytes()));
    }

    /// Writes RFC 3339 in UTC.
    pub fn time(&mut self, name: &str, time: Timestamp) {
        self.text(name, &time.to_string());
    }

    /// Appends the pairs of another map.
    pub fn extend(&mut self, map: &[u8]) {
        let (pairs, body) = split_head(map);
        self.pairs += pairs;
        self.out.extend_from_slice(body);
    }

    pub fn finish(self) {
        match self.pairs {
            pairs @ ..16 => self.out[self.start] |= pairs as u8,
            pairs => replace_head(self.out, self.start..self.start + 1, pairs),
        }
    }
}

pub(crate) fn split_head(map: &[u8]) -> (u32, &[u8]) {
    let mut reader = Reader::new(map);
    let Ok(Token::Map(pairs)) = reader.token() else { unreachable!("an event is a map") };
    (pairs, reader.rest())
}

fn replace_head(out: &mut Vec<u8>, old: std::ops::Range<usize>, pairs: u32) {
    let mut head = Vec::with_capacity(5);
    msgpack::write(&mut head, Token::Map(pairs));
    out.splice(old, head);
}

/// Adds a field to the end of a map, which may have that key already.
pub(crate) fn append(map: &mut Vec<u8>, name: &str, text: &str) {
    let (pairs, body) = split_head(map);
    let head = 0..map.len() - body.len();
    replace_head(map, head, pairs + 1);
    msgpack::write(map, Token::Str(name.as_bytes()));
    msgpack::write(map, Token::Str(text.as_bytes()));
}

/// The value of a top-level key.
pub(crate) fn get<'a>(map: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let mut reader = Reader::new(map);
    let Ok(Token::Map(pairs)) = reader.token() else { return None };
    for _ in 0..pairs {
        let (key, value) = (reader.value().ok()?, reader.value().ok()?);
        if let Ok(Token::Str(key) | Token::Bin(key)) = Reader::new(key).token()
            && key == name.as_bytes()
        {
            return Some(value);
        }
    }
    None
}

/// The value at a path such as `properties.time`. A key may hold dots itself.
pub(crate) fn find<'a>(map: &'a [u8], path: &str) -> Option<Token<'a>> {
    if let Some(value) = get(map, path) {
        return Reader::new(value).token().ok();
    }
    path.match_indices('.').find_map(|(dot, _)| find(get(map, &path[..dot])?, &path[dot + 1..]))
}
