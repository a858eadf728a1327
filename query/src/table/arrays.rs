//! Converts one column of events to an Arrow array.
//!
//! A chunk has each distinct value of a column once, and a code for each event. Only the distinct
//! values are converted, and the rows are gathered from them when a batch is finished.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayBuilder, ArrayRef, AsArray, BooleanBuilder, Float64Builder, Int64Builder,
    StringViewBuilder, TimestampNanosecondBuilder, UInt32Array,
};
use datafusion::arrow::compute::take;
use epochring_blob::msgpack::{Reader, Token};
use epochring_blob::search::{FieldPath, FieldTree, Kinds};
use epochring_blob::{Values, json_form};

use super::batch::Tagged;
use super::{Content, UTC, ValueType, mixed};
use crate::error::Error;

/// A slice of a column shares the column's text buffers if they hold at most this many bytes per
/// row of the slice. Otherwise it gets a copy, since DataFusion counts shared buffers once per
/// batch.
const SHARED_BYTES_PER_ROW_MAX: usize = 32;

/// Left to itself, a builder doubles its blocks from batch to batch, up to 2 MiB.
const TEXT_BLOCK_BYTES: u32 = 32 << 10;

enum Entries {
    Bools(BooleanBuilder),
    Integers(Int64Builder),
    Floats(Float64Builder),
    Times(TimestampNanosecondBuilder),
    Texts(StringViewBuilder),
    Mixed(StringViewBuilder),
}

pub struct FieldBuilder {
    entries: Entries,
    /// For each row, the index of its value in `entries`.
    places: Vec<u32>,
    text_bytes: usize,
}

impl FieldBuilder {
    pub fn new(content: &Content) -> Self {
        let texts = || StringViewBuilder::with_capacity(0).with_fixed_block_size(TEXT_BLOCK_BYTES);
        let entries = match content {
            Content::Time => {
                Entries::Times(TimestampNanosecondBuilder::with_capacity(0).with_timezone(UTC))
            }
            Content::Epoch | Content::Repeats | Content::Field(_, ValueType::Integer) => {
                Entries::Integers(Int64Builder::with_capacity(0))
            }
            Content::Field(_, ValueType::Bool) | Content::Search(_) => {
                Entries::Bools(BooleanBuilder::with_capacity(0))
            }
            Content::Field(_, ValueType::Float) => {
                Entries::Floats(Float64Builder::with_capacity(0))
            }
            Content::Field(_, value_type) if value_type.is_mixed() => Entries::Mixed(texts()),
            _ => Entries::Texts(texts()),
        };
        Self { entries, places: Vec::new(), text_bytes: 0 }
    }

    /// All values of one field, as one array.
    pub fn array_of(
        content: &Content,
        path: &FieldPath,
        values: &Values,
    ) -> Result<ArrayRef, Error> {
        let mut builder = Self::new(content);
        builder.add(path, values, None)?;
        let rows = 0..builder.places.len();
        builder.finish_coded().gather(rows)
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

    /// Adds the values of `rows`, or of all rows. An unexpected type gives [`Error::Outdated`].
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
            let mut found = FieldTree::default();
            found.add_field(path, kinds);
            Error::Outdated(Arc::new(found))
        })
    }

    #[inline]
    fn push(&mut self, value: Option<&[u8]>) -> Result<(), Kinds> {
        // The values were validated when they were decoded.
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

    pub(super) fn add_tag(&mut self, content: &Content, chunk: Tagged<'_>, rows: usize) {
        let ((tags, epoch), place) = (chunk.tags(), self.builder().len() as u32);
        self.places.resize(self.places.len() + rows, place);
        match (&mut self.entries, content) {
            (Entries::Times(all), _) => {
                all.append_value((epoch as i64).saturating_mul(1_000_000_000))
            }
            (Entries::Integers(all), _) => all.append_value(epoch as i64),
            (Entries::Texts(all), Content::Dc) => all.append_value(&tags.dc),
            (Entries::Texts(all), Content::Type) => all.append_value(&tags.kind),
            (Entries::Texts(all), Content::Subtype) => all.append_value(&tags.subtype),
            (Entries::Texts(all), _) => all.append_value(chunk.key().as_str()),
            _ => unreachable!("tags are times, integers and texts"),
        }
    }

    pub(super) fn add_repeats(&mut self, repeats: &[u32]) {
        if let Entries::Integers(all) = &mut self.entries {
            let first = all.len() as u32;
            repeats.iter().for_each(|&count| all.append_value(count.into()));
            self.places.extend(first..all.len() as u32);
        }
    }

    pub(super) fn add_line(&mut self, line: &[u8]) {
        let place = self.builder().len() as u32;
        self.places.push(place);
        self.text_bytes += line.len();
        if let Entries::Texts(all) = &mut self.entries {
            all.append_value(mixed::of_json(&String::from_utf8_lossy(line)));
        }
    }

    pub(super) fn text_bytes(&self) -> usize {
        self.text_bytes
    }

    pub(super) fn finish_coded(&mut self) -> Coded {
        let places = UInt32Array::from(std::mem::take(&mut self.places));
        let text_bytes = std::mem::take(&mut self.text_bytes);
        Coded { entries: self.builder().finish(), places, text_bytes }
    }
}

/// A column whose rows have not been gathered yet.
pub(super) struct Coded {
    entries: ArrayRef,
    places: UInt32Array,
    text_bytes: usize,
}

impl Coded {
    pub fn gather(&self, rows: Range<usize>) -> Result<ArrayRef, Error> {
        let places = self.places.slice(rows.start, rows.len());
        let shares_too_much = rows.len() < self.places.len()
            && self.text_bytes > rows.len() * SHARED_BYTES_PER_ROW_MAX;
        if !shares_too_much {
            return Ok(take(&self.entries, &places, None)?);
        }
        // Copying the rows instead would write out a text as often as it is repeated.
        let (used, places) = renumber(&places, self.entries.len());
        let texts = take(&self.entries, &used, None)?.as_string_view().gc();
        Ok(take(&texts, &places, None)?)
    }
}

/// Returns the entries that the rows use, and each row's index among those.
fn renumber(places: &UInt32Array, entries: usize) -> (UInt32Array, UInt32Array) {
    const UNUSED: u32 = u32::MAX;
    let (mut used, mut renumbered) = (Vec::new(), vec![UNUSED; entries]);
    let places = UInt32Array::from_iter_values(places.values().iter().map(|&place| {
        let new = &mut renumbered[place as usize];
        if *new == UNUSED {
            *new = used.len() as u32;
            used.push(place);
        }
        *new
    }));
    (used.into(), places)
}
