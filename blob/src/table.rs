//! A chunk's events by path, in either layout. Of columns it unpacks only what is asked for.

use std::collections::HashMap;
use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;

use crate::columns::{Columns, Dialect, ROOT, assemble};
use crate::msgpack::{self, Reader};
use crate::{Chunk, FormatError, Layout, Rows, json_form};

/// What each event has at one path, as MessagePack.
#[derive(Debug)]
pub struct Values {
    bytes: Bytes,
    /// Empty for an event that lacks the path.
    spans: Vec<Range<u32>>,
    /// The column, if its maps are shapes here.
    spread: Option<usize>,
}

impl Values {
    /// The value of one event, which must be in the chunk.
    #[inline]
    pub fn get(&self, event: usize) -> Option<&[u8]> {
        let Range { start, end } = self.spans[event];
        (start < end).then(|| &self.bytes[start as usize..end as usize])
    }

    /// What every value is a slice of.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }
}

/// Keeps what it has unpacked, so that several readers of one chunk share the work.
pub struct Table<'a> {
    events: usize,
    columns: Option<Columns<'a>>,
    outlines: HashMap<Vec<String>, Rc<Values>>,
    /// By column.
    assembled: HashMap<usize, Rc<Values>>,
}

impl<'a> Table<'a> {
    /// Unpacks the events' shapes, or all of a chunk of rows.
    pub fn open(chunk: &Chunk<'a>) -> Result<Self, FormatError> {
        let (root, columns) = match chunk.header.layout {
            Layout::Rows => (whole_events(&chunk.unpack()?)?, None),
            Layout::Columns => {
                let mut columns = chunk.columns()?;
                let root = columns.column(ROOT)?;
                let spans = root.codes.iter().map(|&code| root.span(code as usize)).collect();
                (Values { bytes: root.bytes.clone(), spans, spread: Some(ROOT) }, Some(columns))
            }
        };
        let (events, outlines) = (root.spans.len(), [(Vec::new(), Rc::new(root))].into());
        Ok(Self { events, columns, outlines, assembled: HashMap::new() })
    }

    /// How many events it has.
    pub fn events(&self) -> usize {
        self.events
    }

    /// How many bytes of columns it has had to decompress.
    pub fn unpacked_bytes(&self) -> usize {
        self.columns.as_ref().map_or(0, Columns::unpacked_bytes)
    }

    /// The values at a path of keys. The empty path is the events.
    pub fn values(&mut self, path: &[String]) -> Result<Rc<Values>, FormatError> {
        let outline = self.outline(path)?;
        let (Some(id), Some(columns)) = (outline.spread, &mut self.columns) else {
            return Ok(outline);
        };
        if let Some(values) = self.assembled.get(&id) {
            return Ok(values.clone());
        }
        let (mut bytes, mut spans, mut start) = (Vec::new(), outline.spans.clone(), 0);
        let mut present = spans.iter_mut().filter(|span| span.start < span.end);
        assemble(columns, id, Dialect::MessagePack, &mut bytes, |end| {
            present.next().into_iter().for_each(|span| *span = start..end as u32);
            start = end as u32;
        })?;
        let values = Rc::new(Values { bytes: bytes.into(), spans, spread: None });
        Ok(self.assembled.entry(id).or_insert(values).clone())
    }

    /// The same, except that a map shows only that it is one. Its members stay packed.
    pub fn outline(&mut self, path: &[String]) -> Result<Rc<Values>, FormatError> {
        if let Some(values) = self.outlines.get(path) {
            return Ok(values.clone());
        }
        let (key, above) = path.split_last().expect("the root is there from the start");
        let parent = self.outline(above)?;
        let values = match (parent.spread, &mut self.columns) {
            (Some(id), Some(columns)) => from_column(columns, id, &parent, key)?,
            _ => from_maps(&parent, key)?,
        };
        Ok(self.outlines.entry(path.to_vec()).or_insert(Rc::new(values)).clone())
    }
}

fn whole_events(rows: &Rows) -> Result<Values, FormatError> {
    let (mut spans, mut start) = (Vec::new(), 0);
    rows.read_each(|reader| {
        let end = start + reader.value()?.len() as u32;
        spans.push(std::mem::replace(&mut start, end)..end);
        Ok(())
    })?;
    Ok(Values { bytes: rows.bytes().clone(), spans, spread: None })
}

fn from_column(
    columns: &mut Columns<'_>,
    parent_id: usize,
    parent: &Values,
    key: &str,
) -> Result<Values, FormatError> {
    let mut spans = vec![0..0; parent.spans.len()];
    let Some(&id) = columns.members(parent_id).iter().find(|&&id| columns.key(id) == key) else {
        return Ok(Values { bytes: Bytes::new(), spans, spread: None });
    };
    let (shapes, column) = (columns.column(parent_id)?, columns.column(id)?);
    let has_it = |entry| shapes.shape(entry).is_some_and(|members| members.contains(&id));
    let has_it = Vec::from_iter((0..shapes.entries()).map(has_it));
    let with_parent = spans.iter_mut().zip(&parent.spans).filter(|(_, it)| it.start < it.end);
    let with_key = with_parent.zip(&shapes.codes).filter(|(_, shape)| has_it[**shape as usize]);
    for (((span, _), _), &code) in with_key.zip(&column.codes) {
        *span = column.span(code as usize);
    }
    Ok(Values { bytes: column.bytes.clone(), spans, spread: columns.is_spread(id).then_some(id) })
}

fn from_maps(parent: &Values, key: &str) -> Result<Values, FormatError> {
    let mut spans = vec![0..0; parent.spans.len()];
    for (event, span) in spans.iter_mut().enumerate() {
        let Some(map) = parent.get(event).filter(|value| msgpack::is_map(value)) else { continue };
        let mut reader = Reader::new(map);
        reader.token()?;
        while !reader.rest().is_empty() {
            let (name, value) = (reader.value()?, reader.value()?);
            if reads_as(name, key)? {
                let end = parent.spans[event].end - reader.rest().len() as u32;
                *span = end - value.len() as u32..end;
                break;
            }
        }
    }
    Ok(Values { bytes: parent.bytes.clone(), spans, spread: None })
}

/// Whether the JSON form of a stored key is this text.
#[inline]
fn reads_as(packed: &[u8], key: &str) -> Result<bool, FormatError> {
    if let Some(text) = Reader::new(packed).short_text().filter(|_| !key.starts_with('$')) {
        return Ok(text == key.as_bytes());
    }
    let (mut stored, mut wanted) = (Vec::new(), Vec::new());
    json_form::write_key(&mut Reader::new(packed), &mut stored)?;
    json_form::write_text(key.as_bytes(), &mut wanted);
    Ok(stored == wanted)
}
