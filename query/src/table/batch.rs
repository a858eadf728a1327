//! Builds Arrow batches from the events that may meet a scan's conditions.

use std::borrow::Cow;
use std::rc::Rc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::SchemaRef;
use epochring_blob::block::{Entry, Series};
use epochring_blob::query::Query;
use epochring_blob::search::{Condition, FieldPath};
use epochring_blob::{ChunkKey, FormatError, Table, Tags, Values};
use epochring_store::blocks::Selected;

use super::arrays::Coded;
use super::repeats::Repeats;
use super::rows::{choose, distinct, in_each_chunk};
use super::{Column, Content, FieldBuilder};
use crate::error::Error;

/// A batch ends with the chunk that takes it past one of these.
const BATCH_ROWS: usize = 8192;
const BATCH_TEXT_BYTES: usize = 8 << 20;

/// The events of one chunk, as far as a query needs them.
pub struct Events<'a> {
    pub key: &'a ChunkKey,
    pub count: usize,
    /// Present only if the query reads a field.
    pub table: Option<Table<'a>>,
    /// Empty unless the query reads `_raw`.
    pub json_lines: &'a [u8],
}

/// What gives a chunk's tags.
#[derive(Clone, Copy)]
pub enum Tagged<'a> {
    Key(&'a ChunkKey),
    Entry(&'a Series, &'a Entry),
}

impl<'a> Tagged<'a> {
    /// Its tags, of which the epoch may be wrong, and its epoch.
    pub fn tags(self) -> (&'a Tags, u64) {
        match self {
            Self::Key(key) => (key.tags(), key.tags().epoch),
            Self::Entry(series, entry) => (&series.tags, entry.epoch),
        }
    }

    pub fn key(self) -> Cow<'a, ChunkKey> {
        match self {
            Self::Key(key) => Cow::Borrowed(key),
            Self::Entry(series, entry) => Cow::Owned(series.key(entry)),
        }
    }
}

/// The events of one chunk or row group.
struct Source<'a, 't> {
    /// Its chunks in the order of their rows, each with its number of events. It may be empty if
    /// the query reads no tag.
    chunks: (&'a [Tagged<'a>], &'a [u32]),
    events: usize,
    /// The only rows that count, unless all do.
    rows: Option<Vec<u32>>,
    table: Option<Table<'t>>,
    json_lines: &'a [u8],
}

/// Builds all columns, from one chunk or row group after another.
pub struct BatchBuilder {
    schema: SchemaRef,
    columns: Vec<(Content, FieldBuilder)>,
    rows: usize,
    /// Present if the query only counts rows.
    repeats: Option<Repeats>,
    /// Rows that fail one of these searches are left out.
    required: Vec<Query>,
}

impl BatchBuilder {
    pub fn new(columns: &[Column], schema: SchemaRef) -> Self {
        let pair = |column: &Column| (column.content.clone(), FieldBuilder::new(&column.content));
        let repeats =
            columns.iter().any(|it| it.content == Content::Repeats).then(Repeats::default);
        Self {
            schema,
            columns: columns.iter().map(pair).collect(),
            rows: 0,
            repeats,
            required: Vec::new(),
        }
    }

    pub fn requiring(self, required: Vec<Query>) -> Self {
        Self { required, ..self }
    }

    /// Adds one row for a whole chunk. All columns must be tags.
    pub fn add_key(&mut self, key: Tagged<'_>) {
        self.columns.iter_mut().for_each(|(content, builder)| builder.add_tag(content, key, 1));
        self.rows += 1;
    }

    /// Adds the events that may meet the conditions. A chunk that is damaged adds nothing.
    pub fn add(&mut self, events: Events<'_>, conditions: &[Condition]) -> Result<(), Error> {
        let Events { key, count: events, table, json_lines } = events;
        let chunks = (&[Tagged::Key(key)][..], &[events as u32][..]);
        let source = Source { chunks, events, rows: None, table, json_lines };
        self.add_source(source, conditions, |error| Error::damaged(key, error))
    }

    /// The same for some chunks of a row group.
    pub fn add_group(
        &mut self,
        Selected { group, places }: &Selected,
        (table, json_lines): (Option<Table<'_>>, &[u8]),
        conditions: &[Condition],
    ) -> Result<(), Error> {
        let damaged = |error| Error::damaged_block(group.block.name, error);
        let has_tags = self.columns.iter().any(|(content, _)| match content {
            Content::Search(query) => query.reads_tags(),
            _ => !matches!(content, Content::Field(..) | Content::Raw | Content::Repeats),
        });
        let entries =
            if has_tags || places.is_some() { group.entries().map_err(damaged)? } else { &[] };
        let rows = places.as_ref().map(|places| {
            places
                .iter()
                .flat_map(|&place| entries[place as usize].rows())
                .map(|row| row as u32)
                .collect()
        });
        let tagged = entries.iter().take_while(|_| has_tags);
        let (chunks, sizes): (Vec<_>, Vec<_>) =
            tagged.map(|it| (Tagged::Entry(group.series_of(it), it), it.events)).unzip();
        let events = group.meta().events as usize;
        self.add_source(
            Source { chunks: (&chunks, &sizes), events, rows, table, json_lines },
            conditions,
            damaged,
        )
    }

    fn add_source(
        &mut self,
        source: Source<'_, '_>,
        conditions: &[Condition],
        damaged: impl Fn(FormatError) -> Error,
    ) -> Result<(), Error> {
        let Source { chunks: (keys, sizes), events, mut rows, mut table, json_lines } = source;
        let mut searched = Vec::new();
        for (content, _) in &self.columns {
            let (Content::Search(query), Some(table)) = (content, &mut table) else { continue };
            let chunks = keys.iter().zip(in_each_chunk(sizes, None));
            let chunks = chunks
                .map(|(key, (rows, _))| (key.tags().0, rows.start as usize..rows.end as usize));
            let hits = query.matching(table, &Vec::from_iter(chunks)).map_err(&damaged)?;
            if self.required.contains(query) {
                rows.get_or_insert_with(|| (0..events as u32).collect())
                    .retain(|&row| hits[row as usize]);
            }
            searched.push(Rc::new(Values::of_flags(&hits)));
        }
        let mut searched = searched.into_iter();
        let mut read = |path: &FieldPath, among: Option<&[u32]>| {
            let table = table.as_mut().expect("a scan that reads fields opens its chunks");
            among.into_iter().for_each(|rows| table.narrow(rows));
            table.values(path).map_err(&damaged)
        };
        for condition in conditions {
            if rows.as_ref().is_none_or(|rows| !rows.is_empty()) {
                rows = Some(choose(&*read(&condition.path, rows.as_deref())?, condition, rows));
            }
        }
        if rows.as_ref().map_or(events, Vec::len) == 0 {
            return Ok(());
        }
        let values = self.columns.iter().map(|(content, _)| match content {
            Content::Field(path, _) => read(path, rows.as_deref()).map(Some),
            Content::Search(_) => Ok(searched.next()),
            _ => Ok(None),
        });
        let values = values.collect::<Result<Vec<_>, _>>()?;
        if let Some(repeats) = &mut self.repeats {
            let fields = Vec::from_iter(values.iter().flatten().map(|values| &**values));
            // Rows of two chunks may differ in their tags alone.
            let has_tags = self.columns.len() > fields.len() + 1;
            let has_raw = self.columns.iter().any(|(content, _)| *content == Content::Raw);
            let groups = if has_tags { sizes } else { &[events as u32] };
            match (!has_raw).then(|| distinct(&fields, rows.as_deref(), groups)).flatten() {
                Some((samples, counts)) if has_tags => {
                    repeats.extend(counts.into_iter());
                    rows = Some(samples);
                }
                Some((samples, counts)) => repeats.merge(&fields, rows.insert(samples), counts),
                None => {
                    repeats.extend(std::iter::repeat_n(1, rows.as_ref().map_or(events, Vec::len)));
                }
            }
        }
        let count = rows.as_ref().map_or(events, Vec::len);
        for ((content, builder), values) in self.columns.iter_mut().zip(values) {
            match (&*content, values) {
                (Content::Field(path, _), Some(values)) => {
                    builder.add(path, &values, rows.as_deref())?
                }
                (Content::Search(_), Some(hits)) => {
                    builder.add(&FieldPath(Vec::new()), &hits, rows.as_deref())?
                }
                (Content::Raw, _) => {
                    for (row, line) in
                        (0..).zip(json_lines.split(|&byte| byte == b'\n').take(events))
                    {
                        if rows.as_ref().is_none_or(|rows| rows.binary_search(&row).is_ok()) {
                            builder.add_line(line);
                        }
                    }
                }
                (Content::Repeats, _) => {}
                _ => {
                    for (key, (all, some)) in keys.iter().zip(in_each_chunk(sizes, rows.as_deref()))
                    {
                        if let rows @ 1.. = some.map_or(all.len(), <[_]>::len) {
                            builder.add_tag(content, *key, rows);
                        }
                    }
                }
            }
        }
        self.rows += count;
        Ok(())
    }

    pub fn is_full(&self) -> bool {
        let text_bytes: usize = self.columns.iter().map(|(_, builder)| builder.text_bytes()).sum();
        self.rows >= BATCH_ROWS
            || text_bytes >= BATCH_TEXT_BYTES
            || self.repeats.as_ref().is_some_and(Repeats::is_full)
    }

    /// Whether it has rows that someone may be waiting for. A count waits for all rows anyway.
    pub fn is_awaited(&self) -> bool {
        self.rows > 0 && self.repeats.is_none()
    }

    pub fn is_empty(&self) -> bool {
        self.rows == 0
    }

    pub fn finish(&mut self) -> Result<RecordBatch, Error> {
        let mut all = self.finish_in_slices();
        all.take_rows(all.end)
    }

    /// Gives several batches, since the rows of a whole row group would not fit a core's cache.
    pub fn finish_in_slices(&mut self) -> Slices {
        if let Some(repeats) = self.repeats.as_mut().map(std::mem::take)
            && let Some((_, builder)) = self.columns.iter_mut().find(|it| it.0 == Content::Repeats)
        {
            builder.add_repeats(&repeats.into_counts());
        }
        let columns = self.columns.iter_mut().map(|(_, builder)| builder.finish_coded()).collect();
        let end = std::mem::take(&mut self.rows);
        Slices { schema: self.schema.clone(), columns, next: 0, end }
    }
}

/// Batches whose rows are gathered as each is taken.
pub struct Slices {
    schema: SchemaRef,
    columns: Vec<Coded>,
    next: usize,
    end: usize,
}

impl Slices {
    fn take_rows(&mut self, count: usize) -> Result<RecordBatch, Error> {
        let rows = self.next..self.next + count;
        self.next = rows.end;
        let arrays = self.columns.iter().map(|column| column.gather(rows.clone()));
        let arrays = arrays.collect::<Result<_, _>>()?;
        let options = RecordBatchOptions::new().with_row_count(Some(count));
        Ok(RecordBatch::try_new_with_options(self.schema.clone(), arrays, &options)?)
    }
}

impl Iterator for Slices {
    type Item = Result<RecordBatch, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        let left = self.end - self.next;
        (left > 0).then(|| self.take_rows(if left < 2 * BATCH_ROWS { left } else { BATCH_ROWS }))
    }
}
