//! One value of a row, as text or as JSON.

use std::sync::LazyLock;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, StringViewArray};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::{Field, FieldRef};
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

/// Makes a column's times print without the Z of UTC.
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

pub(super) struct TextColumn<'a> {
    formatter: ArrayFormatter<'a>,
    nulls: Option<NullBuffer>,
    may_have_numbers: bool,
}

impl<'a> TextColumn<'a> {
    pub fn new(column: &Field, array: &'a ArrayRef) -> Result<Self, Error> {
        Ok(Self {
            formatter: ArrayFormatter::try_new(array, options_for(column, &TEXT_OPTIONS))?,
            nulls: array.logical_nulls(),
            may_have_numbers: array.data_type().is_numeric() || mixed::is_marked(column),
        })
    }

    pub fn cell(&self, row: usize) -> Result<Cell, Error> {
        if self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
            return Ok(Cell::Null);
        }
        let text = self.formatter.value(row).try_to_string()?;
        let is_number = || json_form::number_length(text.as_bytes()) == Some(text.len());
        Ok(if self.may_have_numbers && is_number() { Cell::Number(text) } else { Cell::Text(text) })
    }
}

pub(super) enum JsonColumn<'a> {
    Mixed(&'a StringViewArray),
    Plain(NullableEncoder<'a>),
}

impl<'a> JsonColumn<'a> {
    /// `column` is the answer's, with its marks, and `field` is the batch's own.
    pub fn new(column: &Field, field: &'a FieldRef, array: &'a ArrayRef) -> Result<Self, Error> {
        Ok(match array.as_string_view_opt().filter(|_| mixed::is_marked(column)) {
            Some(texts) => Self::Mixed(texts),
            None => Self::Plain(make_encoder(field, array, options_for(column, &JSON_OPTIONS))?),
        })
    }

    pub fn write(&mut self, row: usize, out: &mut Vec<u8>) {
        match self {
            Self::Mixed(texts) if texts.is_valid(row) => mixed::write_json(texts.value(row), out),
            Self::Plain(encoder) if !encoder.is_null(row) => encoder.encode(row, out),
            _ => out.extend(b"null"),
        }
    }
}
