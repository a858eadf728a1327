//! What jq programs run on. Whatever one of them unpacks is kept for the chunk's others.

use std::ops::Range;
use std::rc::Rc;

use epochring_blob::{Chunk, FormatError, GROUP_EVENTS_FULL, Table, Values, msgpack};

use super::input;
use super::reach::{EVENT, Reach};
use super::value::{Map, Text, Value};

pub(crate) struct Source<'a> {
    /// None for values that are not a chunk's.
    table: Option<Table<'a>>,
    whole: Option<Rc<Vec<Value>>>,
}

/// One program's view of a source.
pub(crate) struct Loaded {
    pub(super) view: View,
    /// For each event whether the program runs on it, unless it runs on all.
    pub only: Option<Rc<[bool]>>,
}

pub(super) enum View {
    Whole(Rc<Vec<Value>>),
    Fields(Field),
}

/// What the events have at one path that a program reaches.
pub(super) struct Field {
    pub values: Rc<Values>,
    /// Otherwise a map in `values` says nothing of its members.
    pub is_whole: bool,
    pub members: Vec<Field>,
    /// Its key in its parent. The event itself has none.
    key: Text,
}

impl<'a> Source<'a> {
    pub fn of_chunk(chunk: &Chunk<'a>) -> Result<Self, FormatError> {
        Ok(Self { table: Some(Table::open(chunk)?), whole: None })
    }

    /// From JSON lines that a program gave.
    pub fn of_lines(lines: &[u8]) -> Result<Self, FormatError> {
        let lines = lines.split(|&byte| byte == b'\n').filter(|line| !line.is_empty());
        let values = lines.map(input::json).collect::<Result<_, _>>()?;
        Ok(Self { table: None, whole: Some(Rc::new(values)) })
    }

    pub fn table(&mut self) -> Option<&mut Table<'a>> {
        self.table.as_mut()
    }

    /// Whether all its events may be held as values. A row group has many chunks' worth.
    pub(super) fn is_small(&self) -> bool {
        self.table.as_ref().is_none_or(|table| table.events() <= GROUP_EVENTS_FULL as usize)
    }

    pub(super) fn fields(&mut self, reach: &Reach) -> Result<View, FormatError> {
        let Some(table) = &mut self.table else { return self.whole() };
        Ok(View::Fields(Field::load(table, reach, EVENT)?))
    }

    pub(super) fn whole(&mut self) -> Result<View, FormatError> {
        if let (Some(table), None) = (&mut self.table, &self.whole) {
            let values = table.values(&[])?;
            let event = |at| input::value(values.get(at).unwrap_or_default());
            self.whole = Some(Rc::new((0..table.events()).map(event).collect::<Result<_, _>>()?));
        }
        Ok(View::Whole(self.whole.clone().unwrap_or_default()))
    }

    /// One whole event, to show beside an error.
    pub(super) fn event(&mut self, at: usize) -> Option<Value> {
        if let Some(events) = &self.whole {
            return events.get(at).cloned();
        }
        let values = self.table.as_mut()?.values(&[]).ok()?;
        input::value(values.get(at)?).ok()
    }
}

impl View {
    pub fn len(&self) -> usize {
        match self {
            Self::Whole(events) => events.len(),
            Self::Fields(event) => event.values.events(),
        }
    }

    pub fn event(&self, at: usize) -> Result<Value, FormatError> {
        match self {
            Self::Whole(events) => Ok(events[at].clone()),
            Self::Fields(event) => Ok(event.value_of(at)?.unwrap_or_default()),
        }
    }

    pub fn all(&self, rows: Range<usize>) -> Result<Value, FormatError> {
        match self {
            Self::Whole(events) if rows.len() == events.len() => Ok(Value::Array(events.clone())),
            _ => rows.map(|at| self.event(at)).collect(),
        }
    }
}

impl Field {
    #[inline(always)]
    pub fn member(&self, key: &str) -> Option<&Self> {
        self.members.iter().find(|member| member.key == key)
    }

    fn load(table: &mut Table<'_>, reach: &Reach, id: usize) -> Result<Self, FormatError> {
        let reached = &reach.0[id];
        let members = reached.members.iter().map(|&member| Self::load(table, reach, member));
        let members = members.collect::<Result<_, _>>()?;
        let key = reached.path.last().map(Text::from).unwrap_or_default();
        let values = match reached.is_whole {
            true => table.values(&reached.path)?,
            false => table.outline(&reached.path)?,
        };
        Ok(Self { values, is_whole: reached.is_whole, members, key })
    }

    /// One event's value, in which a map has only the members that are needed.
    fn value_of(&self, at: usize) -> Result<Option<Value>, FormatError> {
        let Some(packed) = self.values.get(at) else { return Ok(None) };
        if self.is_whole || !msgpack::is_map(packed) {
            return input::value(packed).map(Some);
        }
        let mut map = Map::with_capacity_and_hasher(self.members.len(), Default::default());
        for member in &self.members {
            map.extend(member.value_of(at)?.map(|value| (member.key.clone(), value)));
        }
        Ok(Some(map.into()))
    }
}
