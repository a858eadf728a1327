//! One value of a row, as text or as JSON.

use std::sync::LazyLock;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch, StringViewArray};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::arrow::json::writer::{EncoderOptions, NullableEncoder, make_encoder};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use epochring_blob::json_form;

use crate::error::Error;
use crate::table::mixed;

/// A time without a zone is in UTC, unless its column has this mark.
const LOCAL_MARK: &str = "epochring.local";

/// For UTC, and for local time.
const TIME_FORMATS: [&str; 2] = ["%Y-%m-%dT%H:%M:%S%.fZ", "%Y-%m-%dT%H:%M:%S%.f"];

static TEXT_OPTIONS: LazyLock<[FormatOptions<'_>; 2]> =
    LazyLock::new(|| TIME_FORMATS.map(|it| FormatOptions::new().with_timestamp_format(Some(it))));
static JSON_OPTIONS: LazyLock<[EncoderOptions; 2]> = LazyLock::new(|| {
    TIME_FORMATS.map(|it| {
        EncoderOptions::default().with_explicit_nulls(true).with_timestamp_format(it.into())
    })
});

/// Its times are printed without the Z of UTC.
pub fn mark_as_local(column: &mut Field) {
    column.metadata_mut().insert(LOCAL_MARK.to_owned(), String::new());
}

fn options_for<'a, T>(column: &Field, [utc, local]: &'a [T; 2]) -> &'a T {
    if column.metadata().contains_key(LOCAL_MARK) { local } else { utc }
}

pub(super) enum Cell {
    Null,
    Number(String),
    Text(String),
}

struct TextColumn<'a> {
    formatter: ArrayFormatter<'a>,
    nulls: Option<NullBuffer>,
    is_numeric: bool,
    is_mixed: bool,
}

pub(super) struct TextCells<'a>(Vec<TextColumn<'a>>);

impl<'a> TextCells<'a> {
    pub fn new(columns: &[Field], batch: &'a RecordBatch) -> Result<Self, Error> {
        let column = |(column, array): (&Field, &'a ArrayRef)| {
            Ok(TextColumn {
                formatter: ArrayFormatter::try_new(array, options_for(column, &TEXT_OPTIONS))?,
                nulls: array.logical_nulls(),
                is_numeric: array.data_type().is_numeric(),
                is_mixed: mixed::is_marked(column),
            })
        };
        columns.iter().zip(batch.columns()).map(column).collect::<Result<_, _>>().map(Self)
    }

    pub fn row(&self, row: usize) -> Result<Vec<Cell>, Error> {
        let cell = |column: &TextColumn<'_>| {
            if column.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
                return Ok(Cell::Null);
            }
            let text = column.formatter.value(row).try_to_string()?;
            let reads_as_number = || json_form::number_length(text.as_bytes()) == Some(text.len());
            let is_number = (column.is_numeric || column.is_mixed) && reads_as_number();
            Ok(if is_number { Cell::Number(text) } else { Cell::Text(text) })
        };
        self.0.iter().map(cell).collect()
    }
}

enum JsonColumn<'a> {
    Mixed(&'a StringViewArray),
    Plain(NullableEncoder<'a>),
}

pub(super) struct JsonCells<'a>(Vec<JsonColumn<'a>>);

impl<'a> JsonCells<'a> {
    pub fn new(
        columns: &[Field],
        schema: &'a Schema,
        batch: &'a RecordBatch,
    ) -> Result<Self, Error> {
        let column = |(place, array): (usize, &'a ArrayRef)| {
            Ok(match array.as_string_view_opt().filter(|_| mixed::is_marked(&columns[place])) {
                Some(texts) => JsonColumn::Mixed(texts),
                None => {
                    let options = options_for(&columns[place], &JSON_OPTIONS);
                    JsonColumn::Plain(make_encoder(&schema.fields[place], array, options)?)
                }
            })
        };
        batch.columns().iter().enumerate().map(column).collect::<Result<_, _>>().map(Self)
    }

    pub fn write(&mut self, row: usize, column: usize, out: &mut Vec<u8>) {
        match &mut self.0[column] {
            JsonColumn::Mixed(texts) if texts.is_valid(row) => {
                mixed::write_json(texts.value(row), out)
            }
            JsonColumn::Plain(encoder) if !encoder.is_null(row) => encoder.encode(row, out),
            _ => out.extend(b"null"),
        }
    }
}
