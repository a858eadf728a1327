//! Rows as text: a table, JSON lines, CSV, or one JSON document.

mod cells;
mod table;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Field;
use epochring_blob::json_form;
use serde::Deserialize;

pub use self::cells::mark_as_local;
use self::cells::{Cell, JsonColumn, TextColumn};
use self::table::Table;
use crate::error::Error;
use crate::table::type_name;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    /// Aligned columns
    Table,
    /// One JSON object a line
    Json,
    /// With a header. Text that a spreadsheet would take for a formula gets a ' before it
    Csv,
    /// The columns with their types, and the rows as arrays.
    #[value(skip)]
    Document,
}

impl Format {
    pub fn media_type(self) -> &'static str {
        match self {
            Self::Table => "text/plain; charset=utf-8",
            Self::Json => "application/x-ndjson",
            Self::Csv => "text/csv; charset=utf-8",
            Self::Document => "application/json",
        }
    }
}

pub struct Renderer {
    format: Format,
    columns: Vec<Field>,
    table: Table,
    pub rows: u64,
    /// The output so far. The caller may take it at any time.
    pub out: Vec<u8>,
}

impl Renderer {
    pub fn new(format: Format) -> Self {
        Self { format, columns: Vec::new(), table: Table::default(), rows: 0, out: Vec::new() }
    }

    /// Starts a new answer, and discards any earlier output.
    pub fn start(&mut self, columns: Vec<Field>) {
        *self = Self { columns, ..Self::new(self.format) };
        let names = self.columns.iter().map(|column| Cell::Text(column.name().clone()));
        match self.format {
            Format::Table => self.table.add(names.collect(), &mut self.out),
            Format::Csv => write_csv(names, &mut self.out),
            Format::Json => {}
            Format::Document => {
                self.out.extend(br#"{"columns":["#);
                for (place, column) in self.columns.iter().enumerate() {
                    self.out.extend(&br#",{"name":"#[usize::from(place == 0)..]);
                    json_form::write_text(column.name().as_bytes(), &mut self.out);
                    self.out.extend([r#","type":""#, type_name(column), r#""}"#].concat().bytes());
                }
                self.out.extend(br#"],"rows":["#);
            }
        }
    }

    pub fn add(&mut self, batch: &RecordBatch) -> Result<(), Error> {
        if matches!(self.format, Format::Json | Format::Document) {
            self.add_json(batch)?;
        } else {
            let columns = self.columns.iter().zip(batch.columns());
            let columns = columns.map(|(column, array)| TextColumn::new(column, array));
            let columns = columns.collect::<Result<Vec<_>, _>>()?;
            for row in 0..batch.num_rows() {
                let cells = columns.iter().map(|it| it.cell(row)).collect::<Result<Vec<_>, _>>()?;
                match self.format {
                    Format::Csv => write_csv(cells.into_iter(), &mut self.out),
                    _ => self.table.add(cells, &mut self.out),
                }
            }
        }
        self.rows += batch.num_rows() as u64;
        Ok(())
    }

    fn add_json(&mut self, batch: &RecordBatch) -> Result<(), Error> {
        let (fields, out) = (batch.schema_ref().fields(), &mut self.out);
        let writer = |at| JsonColumn::new(&self.columns[at], &fields[at], batch.column(at));
        let mut writers = (0..fields.len()).map(writer).collect::<Result<Vec<_>, _>>()?;
        let is_lines = self.format == Format::Json;
        for row in 0..batch.num_rows() {
            out.extend_from_slice(match (is_lines, self.rows + row as u64) {
                (true, _) => b"{",
                (false, 0) => b"[",
                (false, _) => b",[",
            });
            for (place, column) in self.columns.iter().enumerate() {
                out.extend((place > 0).then_some(b','));
                if is_lines {
                    json_form::write_text(column.name().as_bytes(), out);
                    out.push(b':');
                }
                writers[place].write(row, out);
            }
            out.extend_from_slice(if is_lines { b"}\n" } else { b"]" });
        }
        Ok(())
    }

    /// Returns the output that has not been taken yet.
    pub fn finish(mut self) -> Vec<u8> {
        match self.format {
            Format::Table => self.table.flush(&mut self.out),
            Format::Document => self.out.extend(b"]}"),
            Format::Json | Format::Csv => {}
        }
        self.out
    }
}

/// Null is an empty cell, and the empty text is a pair of quotes.
fn write_csv(cells: impl Iterator<Item = Cell>, out: &mut Vec<u8>) {
    for (place, cell) in cells.enumerate() {
        out.extend((place > 0).then_some(b','));
        match cell {
            Cell::Null => {}
            Cell::Number(number) => out.extend(number.bytes()),
            Cell::Text(text) => {
                let is_formula = text.starts_with(['\t', '\r', '\n'])
                    || text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
                // Some spreadsheets split at the last two, and would start a cell there.
                let is_quoted = text.is_empty() || text.contains([',', '"', '\r', '\n', ';', '\t']);
                out.extend(is_quoted.then_some(b'"'));
                out.extend(is_formula.then_some(b'\''));
                out.extend(text.replace('"', "\"\"").bytes());
                out.extend(is_quoted.then_some(b'"'));
            }
        }
    }
    out.push(b'\n');
}
