//! The fields that some events have, each with the kinds of its values.

use serde::{Deserialize, Serialize};

use super::FieldPath;
use crate::columns::{Columns, ROOT};
use crate::msgpack::{Reader, Token};
use crate::{Chunk, Kind, Layout, Result, Rows, json_form};

/// Fields are recorded by the hour, so a listing covers each whole hour that its range touches.
pub const FIELDS_PERIOD_SECONDS: u64 = 3600;

/// Past any of these limits, a map's keys are taken for data, and new ones are not listed.
const FIELDS_MAX: usize = 20_000;
const TOP_MEMBERS_MAX: usize = 2000;
const MEMBERS_MAX: usize = 500;
const DEPTH_MAX: usize = 16;
const KEY_BYTES_MAX: usize = 255;

/// Up to here a float holds every integer.
const EXACT_INTEGER_MAX: u64 = 1 << 53;

/// A set of [`Kind`]s, which also knows how large its integers get.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Kinds(u16);

impl Kinds {
    /// The kinds of a field about which nothing is known.
    pub const ANY: Self = Self(0x3ff);
    const BEYOND_FLOATS: u16 = 0x100;
    const BEYOND_SIGNED: u16 = 0x200;

    #[inline]
    pub fn of(value: Token<'_>) -> Self {
        let size = match value {
            Token::Uint(number) => number,
            Token::Int(number) => number.unsigned_abs().min(i64::MAX as u64),
            _ => 0,
        };
        let flag = |is_set: bool, bit: u16| u16::from(is_set) * bit;
        let sizes = flag(size > EXACT_INTEGER_MAX, Self::BEYOND_FLOATS)
            | flag(size > i64::MAX as u64, Self::BEYOND_SIGNED);
        Self(Kind::of(value) as u16 | sizes)
    }

    pub fn has(self, kind: Kind) -> bool {
        self.0 & kind as u16 != 0
    }

    /// Whether every value is null or of one of these kinds.
    pub fn are_only(self, kinds: &[Kind]) -> bool {
        let allowed = kinds.iter().fold(Kind::Null as u8, |all, &kind| all | kind as u8);
        self.0 as u8 & !allowed == 0
    }

    /// Whether a float holds each of its integers exactly.
    pub fn fit_floats(self) -> bool {
        self.0 & Self::BEYOND_FLOATS == 0
    }

    /// Whether 64 bits with a sign hold each of its integers.
    pub fn fit_signed(self) -> bool {
        self.0 & Self::BEYOND_SIGNED == 0
    }
}

/// A field and those inside it, in the order they were first seen. The root is the events.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FieldTree {
    kinds: Kinds,
    /// It has more members than are listed.
    is_open: bool,
    members: Vec<(String, FieldTree)>,
}

/// Where a walk is, and how many more fields the whole tree may take.
struct Walk {
    depth: usize,
    room: usize,
}

impl FieldTree {
    /// Adds the fields of a chunk's events. For columns, the directory is usually enough.
    pub fn add_chunk(&mut self, chunk: &Chunk<'_>) -> Result<()> {
        match chunk.header.layout {
            Layout::Rows => self.add_rows(&chunk.unpack()?),
            Layout::Columns => self.add_column(&mut chunk.columns()?, ROOT, &mut self.walk()),
        }
    }

    pub fn add_rows(&mut self, rows: &Rows) -> Result<()> {
        let mut walk = self.walk();
        rows.read_each(|event| self.add_value(event, &mut walk))
    }

    /// Adds one field, even if the tree is at its limits.
    pub fn add_field(&mut self, path: &[String], kinds: Kinds) {
        let Some((key, below)) = path.split_first() else { return self.kinds.0 |= kinds.0 };
        self.kinds.0 |= Kind::Map as u16;
        let place = self.place_of(key.as_bytes(), 0).unwrap_or_else(|| self.push(key));
        self.members[place].1.add_field(below, kinds);
    }

    pub fn merge(&mut self, other: &Self) {
        self.add_tree(other, &mut self.walk());
    }

    /// Whether merging the other would add nothing.
    pub fn covers(&self, other: &Self) -> bool {
        let is_covered = |(hint, (key, theirs)): (usize, &(String, Self))| {
            self.place_of(key.as_bytes(), hint).is_some_and(|at| self.members[at].1.covers(theirs))
        };
        other.kinds.0 & !self.kinds.0 == 0
            && (self.is_open || other.members.iter().enumerate().all(is_covered))
    }

    /// What a field holds, unless no event has it.
    pub fn kinds_at(&self, path: &[String]) -> Option<Kinds> {
        let mut field = self;
        for (depth, key) in path.iter().enumerate() {
            let place = field.place_of(key.as_bytes(), 0);
            if field.is_open && (depth > 0 || place.is_none()) {
                return Some(Kinds::ANY);
            }
            field = &field.members[place?].1;
        }
        Some(field.kinds)
    }

    /// Each field with its kinds, and whether it holds only maps whose members are all listed.
    pub fn list(&self) -> Vec<(FieldPath, Kinds, bool)> {
        let mut all = Vec::new();
        self.list_into(&[], &mut all);
        all
    }

    fn list_into(&self, above: &[String], all: &mut Vec<(FieldPath, Kinds, bool)>) {
        for (key, field) in &self.members {
            let path = [above, std::slice::from_ref(key)].concat();
            let has_members = !field.is_open && !field.members.is_empty();
            let is_told = has_members && field.kinds.are_only(&[Kind::Map]);
            all.push((FieldPath(path.clone()), field.kinds, is_told));
            if has_members {
                field.list_into(&path, all);
            }
        }
    }

    fn count(&self) -> usize {
        self.members.iter().map(|(_, field)| 1 + field.count()).sum()
    }

    fn walk(&self) -> Walk {
        Walk { depth: 0, room: FIELDS_MAX.saturating_sub(self.count()) }
    }

    /// Events mostly repeat their order, so the search starts at `hint`.
    #[inline]
    fn place_of(&self, key: &[u8], hint: usize) -> Option<usize> {
        let hint = hint.min(self.members.len());
        (hint..self.members.len()).chain(0..hint).find(|&at| self.members[at].0.as_bytes() == key)
    }

    fn push(&mut self, key: &str) -> usize {
        self.members.push((key.to_owned(), Self::default()));
        self.members.len() - 1
    }

    /// Visits a member, and adds it first if it is new. `None` if the limits leave it out.
    #[inline]
    fn enter<T>(
        &mut self,
        key: &[u8],
        hint: &mut usize,
        walk: &mut Walk,
        visit: impl FnOnce(&mut Self, &mut Walk) -> T,
    ) -> Option<T> {
        if self.is_open && walk.depth > 0 {
            return None;
        }
        let place = self.place_of(key, *hint).or_else(|| {
            let members_max = if walk.depth == 0 { TOP_MEMBERS_MAX } else { MEMBERS_MAX };
            let has_room = self.members.len() < members_max && walk.room > 0;
            let fits = has_room && walk.depth < DEPTH_MAX && key.len() <= KEY_BYTES_MAX;
            let key = str::from_utf8(key).ok().filter(|_| fits);
            self.is_open |= key.is_none();
            walk.room -= usize::from(key.is_some());
            Some(self.push(key?))
        })?;
        (*hint, walk.depth) = (place + 1, walk.depth + 1);
        let outcome = visit(&mut self.members[place].1, walk);
        walk.depth -= 1;
        Some(outcome)
    }

    fn add_tree(&mut self, other: &Self, walk: &mut Walk) {
        let mut hint = 0;
        for (key, theirs) in &other.members {
            self.enter(key.as_bytes(), &mut hint, walk, |ours, walk| ours.add_tree(theirs, walk));
        }
        self.kinds.0 |= other.kinds.0;
        self.is_open |= other.is_open;
    }

    fn add_value(&mut self, reader: &mut Reader<'_>, walk: &mut Walk) -> Result<()> {
        let token = reader.token()?;
        self.kinds.0 |= Kinds::of(token).0;
        let pairs = match token {
            Token::Array(items) => return (0..items).try_for_each(|_| reader.value().map(drop)),
            Token::Map(pairs) => pairs,
            _ => return Ok(()),
        };
        let mut hint = 0;
        for _ in 0..pairs {
            let key = json_form::read_key(reader)?;
            let visit = |field: &mut Self, walk: &mut Walk| field.add_value(reader, walk);
            let visited = self.enter(&key, &mut hint, walk, visit);
            visited.unwrap_or_else(|| reader.value().map(drop))?;
        }
        Ok(())
    }

    fn add_column(&mut self, columns: &mut Columns<'_>, id: usize, walk: &mut Walk) -> Result<()> {
        let (summary, exact) = (columns.summary(id), EXACT_INTEGER_MAX as f64);
        self.kinds.0 |= u16::from(summary.kinds);
        let is_large = |(least, most): (f64, f64)| least <= -exact || most >= exact;
        if (summary.has(Kind::Integer) && summary.numbers.is_some_and(is_large))
            || (summary.has(Kind::Map) && !columns.is_spread(id))
        {
            let column = columns.column(id)?;
            for entry in (0..column.entries()).filter(|&entry| column.shape(entry).is_none()) {
                self.add_value(&mut Reader::new(column.entry(entry)), walk)?;
            }
        }
        let mut hint = 0;
        for member in columns.members(id).to_vec() {
            let key = columns.key(member).as_bytes().to_vec();
            let visit = |field: &mut Self, walk: &mut Walk| field.add_column(columns, member, walk);
            self.enter(&key, &mut hint, walk, visit).transpose()?;
        }
        Ok(())
    }
}
