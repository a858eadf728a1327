//! Reads a chunk's events by path, in either layout. It decompresses only the columns asked for.

use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use foldhash::HashMap;

use crate::columns::{Column, Columns, Dialect, ROOT, assemble, pick};
use crate::json_lines::pack_line;
use crate::msgpack::{self, Reader, Token};
use crate::{Chunk, Layout, Result, Rows, json_form};

/// What each event has at one path, as MessagePack.
#[derive(Debug)]
pub struct Values {
    bytes: Bytes,
    /// Indexed by code. Code zero has an empty span, and means that the event lacks the path.
    spans: Vec<Range<u32>>,
    codes: Vec<u32>,
    /// The column's id, if the maps in `bytes` are shapes whose members are in child columns.
    spread: Option<usize>,
}

impl Values {
    /// Values in which every event lacks the path.
    fn absent(bytes: Bytes, events: usize) -> Self {
        Self { bytes, spans: vec![Range::default()], codes: vec![0; events], spread: None }
    }

    /// A boolean for each event.
    pub fn of_flags(flags: &[bool]) -> Self {
        let mut bytes = Vec::new();
        [false, true].into_iter().for_each(|flag| msgpack::write(&mut bytes, Token::Bool(flag)));
        let codes = flags.iter().map(|&flag| 1 + u32::from(flag)).collect();
        Self { bytes: bytes.into(), spans: vec![0..0, 0..1, 1..2], codes, spread: None }
    }

    fn set(&mut self, event: usize, span: Range<u32>) {
        self.codes[event] = self.spans.len() as u32;
        self.spans.push(span);
    }

    /// Gives a column's values to `holders`, which are the events that have one.
    fn of_column(column: &Column, events: usize, holders: impl Iterator<Item = usize>) -> Self {
        let codes = if column.codes.len() == events && column.entries() == 1 {
            vec![1; events]
        } else if column.codes.len() == events {
            column.codes.iter().map(|code| code + 1).collect()
        } else {
            let mut codes = vec![0; events];
            holders.zip(&column.codes).for_each(|(event, code)| codes[event] = code + 1);
            codes
        };
        Self { bytes: column.bytes.clone(), spans: spans_of(column), codes, spread: None }
    }

    /// The values of a column that was decoded for only the `wanted` events.
    fn of_some(column: &Column, events: usize, wanted: &[u32]) -> Self {
        let mut values = Self::absent(column.bytes.clone(), events);
        values.spans.reserve(wanted.len());
        for (&event, &code) in wanted.iter().zip(&column.codes) {
            values.set(event as usize, column.span(code as usize));
        }
        values
    }

    fn holders(&self) -> impl Iterator<Item = usize> {
        (0..self.codes.len()).filter(|&event| self.codes[event] != 0)
    }

    /// The value of one event, which must be in the chunk.
    #[inline]
    pub fn get(&self, event: usize) -> Option<&[u8]> {
        self.coded(self.code(event))
    }

    /// The value that a code stands for.
    #[inline]
    pub fn coded(&self, code: usize) -> Option<&[u8]> {
        let Range { start, end } = self.spans[code];
        (start < end).then(|| &self.bytes[start as usize..end as usize])
    }

    pub fn events(&self) -> usize {
        self.codes.len()
    }

    /// Events with the same code get the same from [`get`](Self::get).
    #[inline]
    pub fn code(&self, event: usize) -> usize {
        self.codes[event] as usize
    }

    /// The code of each event. That of the events that lack the path is zero.
    pub fn codes(&self) -> &[u32] {
        &self.codes
    }

    /// Every code is below this.
    pub fn codes_end(&self) -> usize {
        self.spans.len()
    }

    /// Where each event of a table of rows starts, and where the last ends.
    pub(crate) fn bounds(&self) -> Rc<[u32]> {
        self.spans.iter().map(|span| span.end).collect()
    }

    /// The buffer that every value is a slice of.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }
}

fn spans_of(column: &Column) -> Vec<Range<u32>> {
    std::iter::once(Range::default()).chain(column.spans()).collect()
}

/// A table in the layout that it has.
pub(crate) enum Contents<'t, 'a> {
    Rows(&'t Values),
    Columns(&'t mut Columns<'a>),
}

/// Keeps what it has unpacked, so that several readers of one chunk share the work.
pub struct Table<'a> {
    events: usize,
    columns: Option<Columns<'a>>,
    outlines: HashMap<Vec<String>, Rc<Values>>,
    /// The values of spread columns with their maps rebuilt, by column.
    assembled: HashMap<usize, Rc<Values>>,
    /// The only events that are still read, in rising order, once it has been narrowed.
    wanted: Option<Vec<u32>>,
}

impl<'a> Table<'a> {
    /// Unpacks the events' shapes, or all of a chunk of rows.
    pub fn open(chunk: &Chunk<'a>) -> Result<Self> {
        if chunk.header.layout == Layout::Rows {
            return Self::of_rows(&chunk.unpack()?);
        }
        let (events, mut columns) = (chunk.header.events as usize, chunk.columns()?);
        let root = Values::of_column(&*columns.column(ROOT)?, events, 0..events);
        Ok(Self::new(Values { spread: Some(ROOT), ..root }, Some(columns)))
    }

    /// Builds a table from events that are already unpacked.
    pub fn of_rows(rows: &Rows) -> Result<Self> {
        let (mut values, mut start) = (Values::absent(rows.bytes().clone(), 0), 0);
        rows.read_each(|reader| {
            let end = start + reader.value()?.len() as u32;
            values.codes.push(0);
            values.set(values.codes.len() - 1, std::mem::replace(&mut start, end)..end);
            Ok(())
        })?;
        Ok(Self::new(values, None))
    }

    /// Builds a table from JSON lines. A line that is no object has the one field `value`.
    pub fn of_lines(lines: &[u8]) -> Result<Self> {
        let (mut packed, mut count) = (Vec::with_capacity(lines.len()), 0);
        for line in lines.split_inclusive(|&byte| byte == b'\n') {
            pack_line(line, &mut packed)?;
            count += 1;
        }
        Self::of_rows(&Rows::new(count, packed.into()))
    }

    pub(crate) fn contents(&mut self) -> Contents<'_, 'a> {
        match &mut self.columns {
            Some(columns) => Contents::Columns(columns),
            None => Contents::Rows(&self.outlines[&[][..]]),
        }
    }

    /// The events at some rows, which are in rising order.
    pub fn pick(&mut self, rows: &[u32]) -> Result<Vec<Bytes>> {
        if rows.is_empty() {
            return Ok(Vec::new());
        } else if let Some(columns) = self.columns.as_mut().filter(|_| rows.len() < self.events / 4)
        {
            let (mut bytes, mut bounds) = (Vec::new(), vec![0]);
            pick(columns, rows, &mut bytes, |end| bounds.push(end))?;
            let bytes = Bytes::from(bytes);
            return Ok(bounds.windows(2).map(|pair| bytes.slice(pair[0]..pair[1])).collect());
        }
        let all = self.values(&[])?;
        Ok(rows
            .iter()
            .map(|&row| all.bytes.slice_ref(all.get(row as usize).unwrap_or_default()))
            .collect())
    }

    fn new(root: Values, columns: Option<Columns<'a>>) -> Self {
        let events = root.events();
        let outlines = HashMap::from_iter([(Vec::new(), Rc::new(root))]);
        Self { events, columns, outlines, assembled: HashMap::default(), wanted: None }
    }

    pub fn events(&self) -> usize {
        self.events
    }

    /// Promises that only these events are read from now on. Others may then seem to lack a path.
    pub fn narrow(&mut self, events: &[u32]) {
        let mut wanted = events.to_vec();
        wanted.retain(|&event| (event as usize) < self.events);
        wanted.sort_unstable();
        self.wanted = Some(wanted);
    }

    /// How many bytes of columns it has had to decompress.
    pub fn unpacked_bytes(&self) -> usize {
        self.columns.as_ref().map_or(0, Columns::unpacked_bytes)
    }

    /// The values at a path of keys. The empty path is the events.
    pub fn values(&mut self, path: &[String]) -> Result<Rc<Values>> {
        let outline = self.outline(path)?;
        let (Some(id), Some(columns)) = (outline.spread, &mut self.columns) else {
            return Ok(outline);
        };
        if let Some(values) = self.assembled.get(&id) {
            return Ok(values.clone());
        }
        let (mut values, mut holders) =
            (Values::absent(Bytes::new(), self.events), outline.holders());
        let (mut bytes, mut start) = (Vec::new(), 0);
        assemble(columns, id, Dialect::MessagePack, &mut bytes, |end| {
            holders.next().into_iter().for_each(|event| values.set(event, start..end as u32));
            start = end as u32;
        })?;
        let values = Rc::new(Values { bytes: bytes.into(), ..values });
        Ok(self.assembled.entry(id).or_insert(values).clone())
    }

    /// As [`values`](Self::values), but a map's members are not unpacked.
    pub fn outline(&mut self, path: &[String]) -> Result<Rc<Values>> {
        if let Some(values) = self.outlines.get(path) {
            return Ok(values.clone());
        }
        let (key, above) = path.split_last().expect("the root is there from the start");
        let parent = self.outline(above)?;
        let values = match (parent.spread, &mut self.columns) {
            (Some(id), Some(columns)) => {
                from_column(columns, (id, &parent), key, self.wanted.as_deref())?
            }
            _ => from_maps(&parent, key)?,
        };
        Ok(self.outlines.entry(path.to_vec()).or_insert(Rc::new(values)).clone())
    }
}

fn from_column(
    columns: &mut Columns<'_>,
    (parent_id, parent): (usize, &Values),
    key: &str,
    wanted: Option<&[u32]>,
) -> Result<Values> {
    let events = parent.codes.len();
    let Some(&id) = columns.members(parent_id).iter().find(|&&id| columns.key(id) == key) else {
        return Ok(Values::absent(Bytes::new(), events));
    };
    let shapes = columns.column(parent_id)?;
    if let Some(wanted) = wanted
        && let Some(column) = columns.partial_column(id, wanted)?
    {
        return Ok(Values::of_some(&column, events, wanted));
    }
    let column = columns.column(id)?;
    let has_it = |entry| shapes.shape(entry).is_some_and(|members| members.contains(&id));
    let has_it = Vec::from_iter((0..shapes.entries()).map(has_it));
    let holders = parent.holders().filter(|&event| has_it[parent.code(event) - 1]);
    let values = Values::of_column(&column, events, holders);
    Ok(Values { spread: columns.is_spread(id).then_some(id), ..values })
}

fn from_maps(parent: &Values, key: &str) -> Result<Values> {
    let mut values = Values::absent(parent.bytes.clone(), parent.codes.len());
    let mut key = Key { text: key.as_bytes(), json: Vec::new(), scratch: Vec::new() };
    values.spans.reserve(parent.codes.len());
    for event in 0..parent.codes.len() {
        let Some(map) = parent.get(event).filter(|value| msgpack::is_map(value)) else { continue };
        let mut reader = Reader::new(map);
        reader.token()?;
        while !reader.rest().is_empty() {
            let (name, value) = (reader.value()?, reader.value()?);
            if key.is(name)? {
                let end = parent.spans[parent.code(event)].end - reader.rest().len() as u32;
                values.set(event, end - value.len() as u32..end);
                break;
            }
        }
    }
    Ok(values)
}

/// A key as it reads in the JSON form of events.
struct Key<'a> {
    text: &'a [u8],
    json: Vec<u8>,
    scratch: Vec<u8>,
}

impl Key<'_> {
    #[inline]
    fn is(&mut self, packed: &[u8]) -> Result<bool> {
        match Reader::new(packed).short_text() {
            Some(text) if !self.text.starts_with(b"$") => Ok(text == self.text),
            _ => {
                if self.json.is_empty() {
                    json_form::write_text(self.text, &mut self.json);
                }
                self.scratch.clear();
                json_form::write_key(&mut Reader::new(packed), &mut self.scratch)?;
                Ok(self.scratch == self.json)
            }
        }
    }
}
