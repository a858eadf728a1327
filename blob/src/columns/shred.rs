//! Splits the values of events into columns, in one pass.

use bumpalo::Bump;
use foldhash::HashMap;

use super::dictionary::Dictionary;
use super::{COLUMNS_MAX, ROOT, SPREAD_DEPTH_MAX};
use crate::Result;
use crate::msgpack::{self, Reader, Token};

/// If the maps at a path add more keys than this to the first one's, the keys are data such as ids,
/// and the maps are stored whole.
const LATE_KEYS_MAX: usize = 96;

/// A longer key is data too.
const KEY_BYTES_MAX: usize = 255;

/// This limit also counts the columns that were abandoned.
const DRAFTS_MAX: usize = 8 * COLUMNS_MAX;

/// Means "no column" in a list of members, since the root is never a member.
const NONE: usize = ROOT;

#[derive(Default)]
pub(super) struct Draft<'a> {
    pub key: &'a str,
    pub values: Dictionary<'a>,
    /// The columns of its maps' members. A shape names each by its place here.
    pub members: Vec<usize>,
    pub is_whole: bool,
    packed_key: &'a [u8],
    /// Its place among its parent's members.
    place: usize,
    by_key: HashMap<&'a [u8], usize>,
    late_keys: usize,
    /// The original maps, in case the column has to store them whole after all.
    maps: Vec<&'a [u8]>,
    /// The last map's shape and size. Its members are a linked list: `first`, and then each `next`.
    shape: (&'a [u8], u32),
    first: usize,
    next: usize,
    /// The number of the parent's map that last gave it a value, which detects a repeated key.
    turn: usize,
}

impl Draft<'_> {
    pub fn is_spread(&self) -> bool {
        !self.maps.is_empty()
    }
}

/// The columns of `count` events, or `None` if their top-level keys cannot name columns. A column
/// that cannot be reached through `members` was abandoned.
pub(super) fn shred<'a>(
    events: &'a [u8],
    count: u32,
    shapes: &'a Bump,
) -> Result<Option<Vec<Draft<'a>>>> {
    let mut shredder =
        Shredder { drafts: vec![Draft::default()], abandoned: 0, shapes, scratch: Vec::new() };
    let mut reader = Reader::new(events);
    for _ in 0..count {
        shredder.value(&mut reader, ROOT, 0)?;
        if shredder.drafts[ROOT].is_whole {
            return Ok(None);
        }
    }
    Ok(Some(shredder.drafts))
}

struct Shredder<'a> {
    drafts: Vec<Draft<'a>>,
    abandoned: usize,
    shapes: &'a Bump,
    scratch: Vec<u8>,
}

impl<'a> Shredder<'a> {
    #[inline(always)]
    fn value(&mut self, reader: &mut Reader<'a>, column: usize, depth: usize) -> Result<()> {
        let start = reader.rest();
        if msgpack::is_map(start) && !self.drafts[column].is_whole {
            if self.spread(reader, column, depth)? {
                return Ok(());
            }
            self.keep_whole(column);
            *reader = Reader::new(start);
        }
        let length = reader.value()?.len();
        self.drafts[column].values.push(start, length);
        Ok(())
    }

    /// Returns false, at any point in the map, if this column cannot be spread after all.
    fn spread(&mut self, outer: &mut Reader<'a>, column: usize, depth: usize) -> Result<bool> {
        let (start, mut reader) = (outer.rest(), Reader::new(outer.rest()));
        let Token::Map(pairs) = reader.token()? else { return Ok(false) };
        // Readers write the shortest head, so a map with a longer one would come back changed.
        if depth == SPREAD_DEPTH_MAX || (pairs < 16 && start[0] > 0x8f) || start[0] == 0xdf {
            return Ok(false);
        }
        let draft = &self.drafts[column];
        let (turn, mut before, mut member) = (draft.maps.len() + 1, NONE, draft.first);
        let mut is_as_before = turn > 1 && pairs == draft.shape.1;
        for _ in 0..pairs {
            match after_prefix(reader.rest(), self.drafts[member].packed_key) {
                Some(rest) if member != NONE => reader = Reader::new(rest),
                _ => {
                    let Some(found) = self.member(column, reader.value()?) else {
                        return Ok(false);
                    };
                    (member, is_as_before) = (found, false);
                    match before {
                        NONE => self.drafts[column].first = member,
                        _ => self.drafts[before].next = member,
                    }
                }
            }
            if std::mem::replace(&mut self.drafts[member].turn, turn) == turn {
                return Ok(false);
            }
            self.value(&mut reader, member, depth + 1)?;
            (before, member) = (member, self.drafts[member].next);
        }
        if !is_as_before {
            self.drafts[column].shape = (self.shape(column, pairs), pairs);
        }
        let draft = &mut self.drafts[column];
        draft.values.push(draft.shape.0, draft.shape.0.len());
        draft.maps.push(&start[..start.len() - reader.rest().len()]);
        *outer = reader;
        Ok(true)
    }

    /// Finds or adds the column of a key. `None` if a limit or the key's form does not allow one.
    #[inline(never)]
    fn member(&mut self, column: usize, packed_key: &'a [u8]) -> Option<usize> {
        let (id, parent) = (self.drafts.len(), &mut self.drafts[column]);
        if let Some(&known) = parent.by_key.get(packed_key) {
            return Some(known);
        }
        let Ok(Token::Str(key)) = Reader::new(packed_key).token() else { return None };
        let is_shortest = packed_key.len() == key.len() + 1 + usize::from(key.len() >= 32);
        parent.late_keys += usize::from(parent.is_spread() && column != ROOT);
        let has_room = id - self.abandoned < COLUMNS_MAX
            && id < DRAFTS_MAX
            && parent.late_keys <= LATE_KEYS_MAX;
        let is_fit = is_shortest && key.len() <= KEY_BYTES_MAX && has_room;
        let (key, place) = (str::from_utf8(key).ok().filter(|_| is_fit)?, parent.members.len());
        parent.members.push(id);
        parent.by_key.insert(packed_key, id);
        self.drafts.push(Draft { key, packed_key, place, ..Draft::default() });
        Some(id)
    }

    /// The shape of the map that has just been spread: a map from each member's place to nil.
    fn shape(&mut self, column: usize, pairs: u32) -> &'a [u8] {
        self.scratch.clear();
        msgpack::write(&mut self.scratch, Token::Map(pairs));
        let mut member = self.drafts[column].first;
        for _ in 0..pairs {
            msgpack::write(&mut self.scratch, Token::Uint(self.drafts[member].place as u64));
            msgpack::write(&mut self.scratch, Token::Nil);
            member = self.drafts[member].next;
        }
        self.shapes.alloc_slice_copy(&self.scratch)
    }

    fn columns_below(&self, column: usize) -> usize {
        self.drafts[column].members.iter().map(|&member| 1 + self.columns_below(member)).sum()
    }

    /// Stops spreading a column, and replaces its shapes with the original maps.
    #[cold]
    fn keep_whole(&mut self, column: usize) {
        self.abandoned += self.columns_below(column);
        let draft = &mut self.drafts[column];
        let (shapes, mut maps) = (std::mem::take(&mut draft.values), draft.maps.drain(..));
        for value in shapes.values() {
            let value = if msgpack::is_map(value) { maps.next().unwrap_or(value) } else { value };
            draft.values.push(value, value.len());
        }
        draft.members.clear();
        draft.is_whole = true;
    }
}

/// As `strip_prefix`, but avoids a call to `memcmp` for a short prefix.
#[inline(always)]
fn after_prefix<'a>(bytes: &'a [u8], prefix: &[u8]) -> Option<&'a [u8]> {
    fn ends<const N: usize>(bytes: &[u8]) -> (Option<&[u8; N]>, Option<&[u8; N]>) {
        (bytes.first_chunk(), bytes.last_chunk())
    }
    let (head, rest) = bytes.split_at_checked(prefix.len())?;
    let is_same = match prefix.len() {
        4..8 => ends::<4>(head) == ends(prefix),
        8..=16 => ends::<8>(head) == ends(prefix),
        _ => head == prefix,
    };
    is_same.then_some(rest)
}
