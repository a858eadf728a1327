//! Aligned columns. The first rows set the widths, so that later rows can be streamed.

use epochring_service::output::printable;
use unicode_width::UnicodeWidthStr;

use super::cells::Cell;

const MEASURED_ROWS_MAX: usize = 1000;
const MEASURED_BYTES_MAX: usize = 4 << 20;

/// A longer cell is shown whole, and pushes the rest of its row aside.
const WIDTH_MAX: usize = 60;

#[derive(Default)]
pub(super) struct Table {
    /// The rows that are not written yet, starting with the heading.
    held: Vec<Vec<String>>,
    held_bytes: usize,
    /// For each column its width, and whether it has numbers.
    columns: Vec<(usize, bool)>,
    is_streaming: bool,
}

impl Table {
    pub fn add(&mut self, row: Vec<Cell>, out: &mut Vec<u8>) {
        self.columns.resize(row.len(), (0, false));
        let show = |(cell, (width, has_numbers)): (Cell, &mut (usize, bool))| {
            let (text, is_number) = match cell {
                Cell::Null => ("NULL".into(), false),
                Cell::Number(number) => (number, true),
                Cell::Text(text) => (printable(&text), false),
            };
            if !self.is_streaming {
                (*width, *has_numbers) =
                    (text.width().clamp(*width, WIDTH_MAX), *has_numbers || is_number);
                self.held_bytes += text.len();
            }
            text
        };
        let row = row.into_iter().zip(&mut self.columns).map(show).collect();
        self.held.push(row);
        self.is_streaming |=
            self.held.len() > MEASURED_ROWS_MAX || self.held_bytes > MEASURED_BYTES_MAX;
        if self.is_streaming {
            self.flush(out);
        }
    }

    pub fn flush(&mut self, out: &mut Vec<u8>) {
        for row in self.held.drain(..) {
            let mut line = String::new();
            for (text, &(width, has_numbers)) in row.iter().zip(&self.columns) {
                let gap = " ".repeat(width.saturating_sub(text.width()));
                line.extend(if has_numbers { [&*gap, text, "  "] } else { [&**text, &gap, "  "] });
            }
            out.extend(line.trim_end().bytes().chain([b'\n']));
        }
    }
}
