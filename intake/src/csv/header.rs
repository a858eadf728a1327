//! Finds a table's separator and its header, below whatever stands above that.

use std::collections::{BTreeMap, HashSet};

use super::TableOptions;
use super::number::{self, DecimalMark};
use super::record::{Cells, Splitter};
use crate::text::count_lines;
use crate::time::spelling;

/// Of two that fit as well, the later wins.
const SEPARATORS: [u8; 4] = *b",|;\t";
const SAMPLE_ROWS: usize = 200;
const ROWS_ABOVE_HEADER_MAX: usize = 30;

/// More rows of text than this above the first values are data themselves.
const ROWS_OF_TITLE_MAX: usize = 6;

pub(super) struct Header {
    pub separator: u8,
    /// Empty where the header leaves one out.
    pub names: Vec<String>,
    /// As they stand in the file, if they do.
    pub cells: Option<Cells>,
    pub line: u64,
    /// Where the data starts.
    pub end: usize,
    /// Something above it is passed over.
    pub has_title: bool,
}

struct Row {
    cells: Cells,
    line: u64,
    end: usize,
    /// An empty row is above it.
    follows_a_gap: bool,
}

impl Row {
    /// As `Exported by:,Ann` and `Sales, March 2026` are.
    fn is_title(&self) -> bool {
        let ends_in_a_year = |cell: &str| {
            cell.split_once(' ').is_some_and(|(month, year)| {
                spelling::parse(&format!("1 {month} {year}")).is_some()
            })
        };
        self.cells.iter().next().is_some_and(|cell| cell.ends_with(':'))
            || self.cells.iter().any(ends_in_a_year) && !self.holds_values()
    }

    fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_empty()).count()
    }

    fn is_comment(&self) -> bool {
        self.cells
            .iter()
            .next()
            .is_some_and(|cell| cell.starts_with("# ") || cell.starts_with("sep="))
    }

    fn holds_values(&self) -> bool {
        let is_number = |cell| {
            [DecimalMark::Point, DecimalMark::Comma]
                .iter()
                .any(|mark| number::parse(cell, *mark).is_some())
        };
        self.cells.iter().any(|cell| is_number(cell) || spelling::parse(cell).is_some())
    }
}

/// The first rows that are not blank, as one separator cuts them.
struct Sample {
    separator: u8,
    rows: Vec<Row>,
    /// The commonest number of cells, and how many rows have it.
    width: usize,
    even_rows: usize,
}

impl Sample {
    fn take(head: &[u8], separator: u8) -> Self {
        let splitter = Splitter { separator, width: None, row_bytes_max: usize::MAX };
        let (mut rows, mut line, mut end, mut cells) = (Vec::new(), 1, 0, Cells::default());
        while rows.len() < SAMPLE_ROWS
            && let Some((length, fault)) = splitter.row(&head[end..], true, &mut cells)
        {
            if fault.is_ok() && !cells.is_blank() {
                let follows_a_gap = rows.last().is_some_and(|last: &Row| last.end < end);
                rows.push(Row { cells: cells.clone(), line, end: end + length, follows_a_gap });
            }
            line += count_lines(&head[end..end + length]);
            end += length;
        }
        let mut widths = BTreeMap::<_, usize>::new();
        rows.iter()
            .filter(|row| !row.is_comment())
            .for_each(|row| *widths.entry(row.cells.len()).or_default() += 1);
        let (width, even_rows) = widths.into_iter().max_by_key(|&(_, rows)| rows).unwrap_or((1, 0));
        Self { separator, rows, width, even_rows }
    }

    fn best(head: &[u8], named: Option<u8>) -> Self {
        let declared = match head.strip_prefix(b"\"").unwrap_or(head) {
            [b's', b'e', b'p', b'=', separator @ ..0x80, b'\n' | b'"', ..] => Some(*separator),
            _ => None,
        };
        if let Some(separator) = named.or(declared) {
            return Self::take(head, separator);
        }
        let samples = SEPARATORS.into_iter().map(|separator| Self::take(head, separator));
        // A separator that only some rows have is text.
        let fitting = samples.filter(|sample| sample.width > 1);
        let best =
            fitting.max_by_key(|sample| (sample.even_rows, sample.header().is_ok(), sample.width));
        best.unwrap_or_else(|| Self::take(head, b','))
    }

    /// The header, or else the line that is most likely one.
    fn header(&self) -> Result<&Row, u64> {
        let is_wide = |row: &&Row| {
            row.cells.len().abs_diff(self.width) <= 1 && (row.cells.len() > 1) == (self.width > 1)
        };
        let wide = Vec::from_iter(self.rows.iter().take(ROWS_ABOVE_HEADER_MAX).filter(is_wide));
        let fullest = wide.iter().map(|row| row.filled()).max().unwrap_or(0);
        let is_data =
            |row: &&Row| row.holds_values() && 2 * row.filled() > fullest && !row.is_title();
        let data = wide.iter().position(is_data);
        let mut above = wide[..data.unwrap_or(wide.len())].to_vec();
        above.retain(|row| !row.holds_values() && 2 * row.filled() >= fullest);
        // Each test narrows the choice, unless it would leave none.
        let mut prefer = |test: &dyn Fn(&Row) -> bool| {
            if above.iter().any(|row| test(row)) {
                above.retain(|row| test(row));
            }
        };
        prefer(&|row| !row.is_comment());
        prefer(&|row| row.filled() > 1);
        if data.is_some_and(|data| data <= ROWS_OF_TITLE_MAX) {
            let after_gap = wide[..data.unwrap_or(0)].iter().rfind(|row| row.follows_a_gap);
            prefer(&|row| !row.is_title());
            prefer(&|row| !row.cells.iter().any(is_placeholder));
            prefer(&|row| row.filled() == fullest);
            prefer(&|row| after_gap.is_none_or(|first| row.line >= first.line));
            return match above[..] {
                [only] => Ok(only),
                _ => Err(above.last().or(self.rows.first().as_ref()).map_or(1, |row| row.line)),
            };
        }
        // Over text alone, a header that leaves out a name cannot be told from a title.
        let first = *above.first().ok_or(1u64)?;
        if above.iter().all(|row| row.filled() <= first.filled()) {
            Ok(first)
        } else {
            Err(first.line)
        }
    }

    /// The first row that is as wide as the table and has a cell of this name.
    fn row_with(&self, name: &str) -> Option<&Row> {
        let has_it = |row: &&Row| row.cells.iter().any(|cell| field_name(cell) == field_name(name));
        let rows = self.rows.iter().take(ROWS_ABOVE_HEADER_MAX);
        rows.filter(|row| row.cells.len() == self.width && 2 * row.filled() > self.width)
            .find(has_it)
    }
}

/// What people write where a value is missing.
fn is_placeholder(cell: &str) -> bool {
    ["-", "n/a", "na", "nan", "null", "none", "unknown"]
        .iter()
        .any(|it| cell.eq_ignore_ascii_case(it))
}

/// Whether text that has not been named as a table is clearly one.
pub(crate) fn looks_like_a_table(head: &[u8]) -> bool {
    let sample = Sample::best(head, None);
    // Log lines have commas too, and then the first has a clock in it.
    let is_name = |cell: &str| cell.len() <= 64 && !cell.contains(':');
    sample.width > 1
        && sample.header().is_ok_and(|header| {
            let below = sample.rows.iter().filter(|row| row.line >= header.line).count();
            header.cells.iter().all(is_name) && 3 * sample.even_rows >= 2 * below
        })
}

/// A column's name in lower case, with `_` for its spaces.
pub(super) fn field_name(cell: &str) -> String {
    let words = cell.trim_start_matches("# ").split(|c: char| c.is_whitespace() || c == '\u{feff}');
    Vec::from_iter(words.filter(|word| !word.is_empty())).join("_").to_lowercase()
}

/// `None` if there is nothing in the file. The error says what settles it.
pub(super) fn find(
    head: &[u8],
    options: &TableOptions,
    time_column: Option<&str>,
) -> Result<Option<Header>, String> {
    let sample = Sample::best(head, options.separator);
    let Some(first) = sample.rows.first() else {
        return if head.trim_ascii().is_empty() {
            Ok(None)
        } else {
            Err("it has no row that can be read; check --separator".into())
        };
    };
    let row = match options.header_line {
        Some(line) => Some(
            sample
                .rows
                .iter()
                .find(|row| row.line == line)
                .ok_or(format!("--header-line {line} is blank, or too far down"))?,
        ),
        None if !options.columns.is_empty() => None,
        None if let Some(row) = time_column.and_then(|name| sample.row_with(name)) => Some(row),
        None => Some(sample.header().map_err(|line| {
            format!(
                "it is not clear which line is its header; if that is line {line}, say \
                 --header-line {line}, and if it has none, name the columns with --columns"
            )
        })?),
    };
    let mut names = match row.filter(|_| options.columns.is_empty()) {
        Some(row) => Vec::from_iter(row.cells.iter().map(field_name)),
        None => Vec::from_iter(options.columns.iter().map(|name| field_name(name))),
    };
    let (given, mut taken) = (HashSet::<String>::from_iter(names.clone()), HashSet::new());
    for (name, number) in names.iter_mut().zip(1..).filter(|(name, _)| !name.is_empty()) {
        if !taken.insert(name.clone()) {
            while given.contains(name) || !taken.insert(name.clone()) {
                *name += &format!("_{number}");
            }
        }
    }
    Ok(Some(Header {
        separator: sample.separator,
        names,
        cells: row.map(|row| row.cells.clone()),
        line: row.map_or(0, |row| row.line),
        end: row.map_or(0, |row| row.end),
        has_title: row.is_some_and(|row| row.line > first.line),
    }))
}
