//! Makes Arrow's arrays of events.
//!
//! A chunk has each distinct value of a column once, and a code for each event. Only the distinct
//! values are converted, and the rows are gathered from them when a batch is finished.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayBuilder, ArrayRef, BooleanBuilder, Float64Builder, Int64Builder, RecordBatch,
    RecordBatchOptions, StringViewBuilder, TimestampNanosecondBuilder, UInt32Array,
};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::SchemaRef;
use epochring_blob::msgpack::{Reader, Token};
use epochring_blob::search::{Condition, FieldPath, FieldTree, Kinds};
use epochring_blob::{ChunkKey, Table, Values, json_form};

use super::rows::{choose, distinct};
use super::{Column, Content, UTC, ValueType, mixed};
use crate::error::Error;

/// A batch ends with the chunk that brings it to either.
const BATCH_ROWS: usize = 8192;
const BATCH_TEXT_BYTES: usize = 8 << 20;

/// The events of one chunk, as far as a query needs them.
pub struct Events<'a> {
    pub key: &'a ChunkKey,
    pub count: usize,
    /// There if a field is read.
    pub table: Option<Table<'a>>,
    /// There if `_raw` is read.
    pub json_lines: &'a [u8],
}

impl Events<'_> {
    pub fn damaged(key: &ChunkKey, cause: impl std::fmt::Display) -> Error {
        Error::Unreadable(format!("cannot read events/{key}: it is damaged: {cause}"))
    }
}

enum Entries {
    Bools(BooleanBuilder),
    Integers(Int64Builder),
    Floats(Float64Builder),
    Times(TimestampNanosecondBuilder),
    Texts(StringViewBuilder),
    Mixed(StringViewBuilder),
}

/// Builds one column.
pub struct FieldBuilder {
    entries: Entries,
    /// For each row, its entry.
    places: Vec<u32>,
    text_bytes: usize,
}

impl FieldBuilder {
    pub fn new(content: &Content) -> Self {
        let texts = || StringViewBuilder::with_capacity(0);
        let entries = match content {
            Content::Time => {
                Entries::Times(TimestampNanosecondBuilder::with_capacity(0).with_timezone(UTC))
            }
            Content::Epoch | Content::Repeats | Content::Field(_, ValueType::Integer) => {
                Entries::Integers(Int64Builder::with_capacity(0))
            }
            Content::Field(_, ValueType::Bool) => Entries::Bools(BooleanBuilder::with_capacity(0)),
            Content::Field(_, ValueType::Float) => {
                Entries::Floats(Float64Builder::with_capacity(0))
            }
            Content::Field(_, value_type) if value_type.is_mixed() => Entries::Mixed(texts()),
            _ => Entries::Texts(texts()),
        };
        Self { entries, places: Vec::new(), text_bytes: 0 }
    }

    fn builder(&mut self) -> &mut dyn ArrayBuilder {
        match &mut self.entries {
            Entries::Bools(builder) => builder,
            Entries::Integers(builder) => builder,
            Entries::Floats(builder) => builder,
            Entries::Times(builder) => builder,
            Entries::Texts(builder) | Entries::Mixed(builder) => builder,
        }
    }

    /// Adds the values of some events, or of all. Fails with the kinds of one that does not fit.
    pub fn add(
        &mut self,
        path: &FieldPath,
        values: &Values,
        rows: Option<&[u32]>,
    ) -> Result<(), Error> {
        let (first, codes) = (self.builder().len() as u32, values.codes());
        let added = match rows {
            Some(rows) if rows.len() < values.codes_end() => {
                self.places.extend(first..first + rows.len() as u32);
                rows.iter().try_for_each(|&row| self.push(values.get(row as usize)))
            }
            _ => {
                // Without the entry for a null, the array needs no mask.
                let skipped = u32::from(!codes.contains(&0));
                let place = |code: &u32| first + code - skipped;
                match rows {
                    Some(rows) => {
                        self.places.extend(rows.iter().map(|&at| place(&codes[at as usize])))
                    }
                    None => self.places.extend(codes.iter().map(place)),
                }
                (skipped as usize..values.codes_end())
                    .try_for_each(|code| self.push(values.coded(code)))
            }
        };
        added.map_err(|kinds| {
            let mut met = FieldTree::default();
            met.add_field(path, kinds);
            Error::Outdated(Arc::new(met))
        })
    }

    #[inline]
    fn push(&mut self, value: Option<&[u8]>) -> Result<(), Kinds> {
        // Whoever made the values has read each of them.
        let token = value.and_then(|value| Reader::new(value).token().ok()).unwrap_or(Token::Nil);
        match (&mut self.entries, token) {
            (Entries::Bools(all), Token::Nil) => all.append_null(),
            (Entries::Integers(all), Token::Nil) => all.append_null(),
            (Entries::Floats(all), Token::Nil) => all.append_null(),
            (Entries::Texts(all) | Entries::Mixed(all), Token::Nil) => all.append_null(),
            (Entries::Bools(all), Token::Bool(value)) => all.append_value(value),
            (Entries::Integers(all), Token::Int(number)) => all.append_value(number),
            (Entries::Integers(all), Token::Uint(number)) if number <= i64::MAX as u64 => {
                all.append_value(number as i64);
            }
            (Entries::Floats(all), Token::Uint(_) | Token::Int(_) | Token::Float(_))
                if Kinds::of(token).fit_floats() =>
            {
                all.append_option(token.number());
            }
            (Entries::Texts(all), Token::Str(text)) => {
                self.text_bytes += text.len();
                match str::from_utf8(text) {
                    Ok(text) => all.append_value(text),
                    Err(_) => all.append_value(String::from_utf8_lossy(text)),
                }
            }
            (Entries::Mixed(all), _) => {
                let mut json = Vec::new();
                let written =
                    json_form::write_value(&mut Reader::new(value.unwrap_or_default()), &mut json);
                self.text_bytes += json.len();
                all.append_option(written.ok().and(str::from_utf8(&json).ok()).map(mixed::of_json));
            }
            _ => return Err(Kinds::of(token)),
        }
        Ok(())
    }

    fn add_tag(&mut self, content: &Content, key: &ChunkKey, rows: usize) {
        let (tags, place) = (key.tags(), self.builder().len() as u32);
        self.places.resize(self.places.len() + rows, place);
        match (&mut self.entries, content) {
            (Entries::Times(all), _) => {
                all.append_value((tags.epoch as i64).saturating_mul(1_000_000_000))
            }
            (Entries::Integers(all), _) => all.append_value(tags.epoch as i64),
            (Entries::Texts(all), Content::Dc) => all.append_value(&tags.dc),
            (Entries::Texts(all), Content::Type) => all.append_value(&tags.kind),
            (Entries::Texts(all), Content::Subtype) => all.append_value(&tags.subtype),
            (Entries::Texts(all), _) => all.append_value(key.as_str()),
            _ => unreachable!("tags are times, integers and texts"),
        }
    }

    fn add_repeats(&mut self, repeats: impl Iterator<Item = u32>) {
        if let Entries::Integers(all) = &mut self.entries {
            let first = all.len() as u32;
            repeats.for_each(|count| all.append_value(count.into()));
            self.places.extend(first..all.len() as u32);
        }
    }

    fn add_line(&mut self, line: &[u8]) {
        let place = self.builder().len() as u32;
        self.places.push(place);
        self.text_bytes += line.len();
        if let Entries::Texts(all) = &mut self.entries {
            all.append_value(mixed::of_json(&String::from_utf8_lossy(line)));
        }
    }

    pub fn finish(&mut self) -> Result<ArrayRef, Error> {
        let next = Vec::with_capacity(self.places.len());
        let places = UInt32Array::from(std::mem::replace(&mut self.places, next));
        self.text_bytes = 0;
        Ok(take(&self.builder().finish(), &places, None)?)
    }
}

/// Builds all columns, from one chunk after another.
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

    /// One row for each chunk, for columns that are all tags.
    pub fn add_key(&mut self, key: &ChunkKey) {
        self.columns.iter_mut().for_each(|(content, builder)| builder.add_tag(content, key, 1));
        self.rows += 1;
    }

    /// Adds the events that may meet the conditions. A chunk that is damaged adds nothing.
    pub fn add(&mut self, mut events: Events<'_>, conditions: &[Condition]) -> Result<(), Error> {
        let key = events.key;
        let mut read = |path: &FieldPath, among: Option<&[u32]>| {
            let table = events.table.as_mut().expect("a scan that reads fields opens its chunks");
            among.into_iter().for_each(|rows| table.narrow(rows));
            table.values(path).map_err(|error| Events::damaged(key, error))
        };
        let mut rows = None::<Vec<u32>>;
        for condition in conditions {
            if rows.as_ref().is_none_or(|rows| !rows.is_empty()) {
                rows = Some(choose(&*read(&condition.path, rows.as_deref())?, condition, rows));
            }
        }
        let mut count = rows.as_ref().map_or(events.count, Vec::len);
        if count == 0 {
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
            if let Some((samples, counts)) = distinct(&fields, rows.as_deref(), count) {
                (count, rows, repeats) = (samples.len(), Some(samples), Some(counts));
            }
        }
        for ((content, builder), values) in self.columns.iter_mut().zip(values) {
            match (&*content, values) {
                (Content::Field(path, _), Some(values)) => {
                    builder.add(path, &values, rows.as_deref())?
                }
                (Content::Raw, _) => {
                    let lines = events.json_lines.split(|&byte| byte == b'\n').take(events.count);
                    let is_chosen =
                        |row: u32| rows.as_ref().is_none_or(|it| it.binary_search(&row).is_ok());
                    (0..)
                        .zip(lines)
                        .filter(|it| is_chosen(it.0))
                        .for_each(|it| builder.add_line(it.1));
                }
                (Content::Repeats, _) => match repeats.take() {
                    Some(counts) => builder.add_repeats(counts.into_iter()),
                    None => builder.add_repeats(std::iter::repeat_n(1, count)),
                },
                _ => builder.add_tag(content, key, count),
            }
        }
        self.rows += count;
        Ok(())
    }

    pub fn is_full(&self) -> bool {
        let text_bytes: usize = self.columns.iter().map(|(_, builder)| builder.text_bytes).sum();
        self.rows >= BATCH_ROWS || text_bytes >= BATCH_TEXT_BYTES
    }

    pub fn is_empty(&self) -> bool {
        self.rows == 0
    }

    pub fn finish(&mut self) -> Result<RecordBatch, Error> {
        let arrays = self.columns.iter_mut().map(|(_, builder)| builder.finish());
        let arrays = arrays.collect::<Result<_, _>>()?;
        let options =
            RecordBatchOptions::new().with_row_count(Some(std::mem::take(&mut self.rows)));
        Ok(RecordBatch::try_new_with_options(self.schema.clone(), arrays, &options)?)
    }
}
