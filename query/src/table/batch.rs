//! Builds Arrow batches from the events that may meet a scan's conditions.

use std::rc::Rc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::SchemaRef;
use epochring_blob::search::{Condition, FieldPath, Stripe};
use epochring_blob::{ChunkKey, FormatError, Table, Values};

use super::arrays::Coded;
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

/// Builds all columns, from one chunk or stripe after another.
pub struct BatchBuilder {
    schema: SchemaRef,
    columns: Vec<(Content, FieldBuilder)>,
    rows: usize,
}

impl BatchBuilder {
    pub fn new(columns: &[Column], schema: SchemaRef) -> Self {
        let pair = |column: &Column| (column.content.clone(), FieldBuilder::new(&column.content));
        Self { schema, columns: columns.iter().map(pair).collect(), rows: 0 }
    }

    /// Adds one row for a whole chunk. All columns must be tags.
    pub fn add_key(&mut self, key: &ChunkKey) {
        self.columns.iter_mut().for_each(|(content, builder)| builder.add_tag(content, key, 1));
        self.rows += 1;
    }

    /// Adds the events that may meet the conditions. A chunk that is damaged adds nothing.
    pub fn add(&mut self, events: Events<'_>, conditions: &[Condition]) -> Result<(), Error> {
        let Events { key, count, mut table, json_lines } = events;
        let read = |path: &FieldPath, among: Option<&[u32]>| {
            let table = table.as_mut().expect("a scan that reads fields opens its chunks");
            among.into_iter().for_each(|rows| table.narrow(rows));
            table.values(path)
        };
        self.add_chunks(std::slice::from_ref(key), &[count as u32], json_lines, conditions, read)
    }

    /// The same for the chunks of a stripe, which has no `_raw`.
    pub fn add_stripe(
        &mut self,
        keys: &[ChunkKey],
        mut stripe: Stripe<'_>,
        conditions: &[Condition],
    ) -> Result<(), Error> {
        let sizes = stripe.sizes().to_vec();
        self.add_chunks(keys, &sizes, &[], conditions, |path, among| stripe.values(path, among))
    }

    fn add_chunks(
        &mut self,
        keys: &[ChunkKey],
        sizes: &[u32],
        json_lines: &[u8],
        conditions: &[Condition],
        mut read: impl FnMut(&FieldPath, Option<&[u32]>) -> Result<Rc<Values>, FormatError>,
    ) -> Result<(), Error> {
        let mut read = |path: &FieldPath, among: Option<&[u32]>| {
            read(path, among).map_err(|error| Error::damaged(&keys[0], error))
        };
        let (events, mut rows) = (sizes.iter().sum::<u32>() as usize, None::<Vec<u32>>);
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
            _ => Ok(None),
        });
        let values = values.collect::<Result<Vec<_>, _>>()?;
        let has = |wanted| self.columns.iter().any(|(content, _)| *content == wanted);
        let mut repeats = None;
        if has(Content::Repeats) && !has(Content::Raw) {
            let fields = Vec::from_iter(values.iter().flatten().map(|values| &**values));
            // Rows of two chunks may differ in their tags alone.
            let has_tags = self.columns.len() > fields.len() + 1;
            let groups = if has_tags { sizes } else { &[events as u32] };
            if let Some((samples, counts)) = distinct(&fields, rows.as_deref(), groups) {
                (rows, repeats) = (Some(samples), Some(counts));
            }
        }
        let count = rows.as_ref().map_or(events, Vec::len);
        for ((content, builder), values) in self.columns.iter_mut().zip(values) {
            match (&*content, values) {
                (Content::Field(path, _), Some(values)) => {
                    builder.add(path, &values, rows.as_deref())?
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
                (Content::Repeats, _) => match repeats.take() {
                    Some(counts) => builder.add_repeats(counts.into_iter()),
                    None => builder.add_repeats(std::iter::repeat_n(1, count)),
                },
                _ => {
                    for (key, (all, some)) in keys.iter().zip(in_each_chunk(sizes, rows.as_deref()))
                    {
                        builder.add_tag(content, key, some.map_or(all.len(), <[_]>::len));
                    }
                }
            }
        }
        self.rows += count;
        Ok(())
    }

    pub fn is_full(&self) -> bool {
        let text_bytes: usize = self.columns.iter().map(|(_, builder)| builder.text_bytes()).sum();
        self.rows >= BATCH_ROWS || text_bytes >= BATCH_TEXT_BYTES
    }

    pub fn is_empty(&self) -> bool {
        self.rows == 0
    }

    pub fn finish(&mut self) -> Result<RecordBatch, Error> {
        let mut all = self.finish_in_slices();
        all.take_rows(all.end)
    }

    /// Gives several batches, since the rows of a whole stripe would not fit a core's cache.
    pub fn finish_in_slices(&mut self) -> Slices {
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
