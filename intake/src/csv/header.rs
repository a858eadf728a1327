//! Guesses a table's separator and its header row, which may be below a title or comments.

use std::collections::{BTreeMap, HashSet};

use super::TableOptions;
use super::record::{Cells, Dialect, Quoting, Splitter};
use super::row::{
    Row, field_name, is_common_name, is_padded, is_placeholder, is_value, without_comment_mark,
};
use crate::text::count_lines;

/// If two separators fit equally well, the later one wins.
const SEPARATORS: [u8; 4] = *b",|;\t";
const SAMPLE_ROWS: usize = 200;
const ROWS_ABOVE_HEADER_MAX: usize = 30;

/// If more rows of text than this come before the first number or date, they are data, not a title.
const ROWS_OF_TITLE_MAX: usize = 6;

#[derive(Debug, Default)]
pub(super) struct Header {
    pub separator: u8,
    pub quoting: Quoting,
    /// A name is empty where the header leaves it out. An empty file has no names.
    pub names: Vec<String>,
    /// The header row as it is in the file, if the file has one.
    pub cells: Option<Cells>,
    pub line: u64,
    /// The offset at which the data starts.
    pub end: usize,
    /// There are rows above the header, which are skipped.
    pub has_title: bool,
    /// The first of those rows is a comment.
    pub has_comments: bool,
    /// The first column holds numbers or dates.
    pub starts_with_values: bool,
}

/// The first rows that are not blank, as one separator cuts them.
struct Sample {
    separator: u8,
    quoting: Quoting,
    rows: Vec<Row>,
    /// The commonest number of cells, and how many rows have it.
    width: usize,
    even_rows: usize,
}

impl Sample {
    fn take(head: &[u8], separator: u8, quoting: Quoting) -> Self {
        let mut splitter =
            Splitter::new(Dialect { separator, quoting, width: None, row_bytes_max: usize::MAX });
        let (mut rows, mut line, mut end) = (Vec::new(), 1, 0);
        while rows.len() < SAMPLE_ROWS
            && let Some((length, fault)) = splitter.row(&head[end..], true)
        {
            let cells = &splitter.cells;
            if fault.is_ok() && !cells.is_blank() {
                let follows_a_gap = rows.last().is_some_and(|last: &Row| last.end < end);
                rows.push(Row { cells: cells.clone(), line, end: end + length, follows_a_gap });
            }
            line += count_lines(&head[end..end + length]);
            end += length;
        }
        // A program that writes one unpaired quote does no quoting, so all its quotes are text.
        let is_unquoted = splitter.has_met_bare_quote
            && !splitter.has_needed_quotes
            && !head.trim_ascii_start().starts_with(b"\"");
        if is_unquoted && quoting == Quoting::Likely {
            return Self::take(head, separator, Quoting::None);
        }
        let mut widths = BTreeMap::<_, usize>::new();
        for row in rows.iter().filter(|row| !row.is_comment()) {
            *widths.entry(row.cells.len()).or_default() += 1;
        }
        let (width, even_rows) = widths.into_iter().max_by_key(|&(_, rows)| rows).unwrap_or((1, 0));
        Self { separator, quoting, rows, width, even_rows }
    }

    fn best(head: &[u8], options: &TableOptions) -> Self {
        let named = options.has_quotes.map(|it| if it { Quoting::Strict } else { Quoting::None });
        let quoting = named.unwrap_or_default();
        let declared = match head.strip_prefix(b"\"").unwrap_or(head) {
            [b's', b'e', b'p', b'=', separator @ ..0x80, b'\n' | b'"', ..] => Some(*separator),
            _ => None,
        };
        if let Some(separator) = options.separator.or(declared) {
            return Self::take(head, separator, quoting);
        }
        let samples = SEPARATORS.into_iter().map(|separator| Self::take(head, separator, quoting));
        // A separator that only some rows have is text.
        let fitting = samples.filter(|sample| sample.width > 1);
        let best =
            fitting.max_by_key(|sample| (sample.even_rows, sample.header().is_ok(), sample.width));
        best.unwrap_or_else(|| Self::take(head, b',', quoting))
    }

    /// The rows of the table's width below a row.
    fn below<'s>(&'s self, row: &'s Row) -> impl Iterator<Item = &'s Row> + Clone {
        self.rows.iter().filter(|it| {
            it.line > row.line && it.cells.len() == self.width && it.cells != row.cells
        })
    }

    /// Whether most cells of a column below a row are numbers or dates.
    fn is_typed(&self, row: &Row, place: usize) -> bool {
        let column =
            self.below(row).filter_map(|it| it.cells.iter().nth(place).filter(|it| !it.is_empty()));
        2 * column.clone().filter(|cell| is_value(cell)).count() > column.count()
    }

    fn typed_columns(&self, row: &Row) -> usize {
        (0..self.width).filter(|place| self.is_typed(row, *place)).count()
    }

    /// Whether some cell of a row resembles the values in its column, as a column name would not.
    fn is_like_its_column(&self, row: &Row) -> bool {
        let shape = |cell: &str| {
            let class = |c: char| match c {
                _ if c.is_alphabetic() => 'a',
                _ if c.is_numeric() => '0',
                _ => c,
            };
            let mut shape = Vec::from_iter(cell.chars().map(class));
            shape.dedup();
            shape
        };
        let above = self.rows.iter().rfind(|it| it.line < row.line && it.cells.len() == self.width);
        row.cells.iter().enumerate().filter(|(_, cell)| !cell.is_empty()).any(|(place, cell)| {
            let column = self.below(row).chain(above).filter_map(|it| it.cells.iter().nth(place));
            let (own, count) = (shape(cell), column.clone().count());
            let is_distinctive = own.iter().any(|class| "0@/.".contains(*class));
            column.clone().any(|value| value == cell)
                || is_distinctive && 2 * column.filter(|value| shape(value) == own).count() > count
        })
    }

    fn has_cell_repeated(&self, row: &Row) -> bool {
        let is_same = |(ours, theirs): (&str, &str)| ours == theirs && !ours.is_empty();
        self.below(row).any(|other| row.cells.iter().zip(other.cells.iter()).any(is_same))
    }

    /// NumPy and Exchange write the header as a comment.
    fn is_header_in_a_comment(&self, row: &Row) -> bool {
        let has_more_names =
            |next: &Row| !next.is_comment() && row.common_names() > next.common_names();
        let has_no_spaces = row.cells.iter().all(|cell| !without_comment_mark(cell).contains(' '));
        row.cells.len() == self.width
            && has_no_spaces
            && self.below(row).next().is_some_and(has_more_names)
    }

    /// The header row. If it is unclear, the error has the first and last candidate lines.
    fn header(&self) -> Result<&Row, (u64, u64)> {
        let top = self.header_over_first_values();
        let (top_first, top_last) = top.map_or_else(|lines| lines, |row| (row.line, row.line));
        // A preamble such as `Generated,2026-03-04` has values too, and then an empty row and names.
        let is_later_header = |row: &&Row| {
            row.line > top_last
                && row.follows_a_gap
                && (row.cells.len(), row.filled()) == (self.width, self.width)
                && !top.is_ok_and(|top| top.cells == row.cells)
                && !(row.is_comment() || row.holds_values() || row.cells.iter().any(is_placeholder))
                && !self.is_like_its_column(row)
                && self.typed_columns(row) > 0
        };
        let Some(later) = self.rows.iter().take(ROWS_ABOVE_HEADER_MAX).find(is_later_header) else {
            return top;
        };
        let is_short =
            self.rows.iter().filter(|it| it.line < later.line).count() <= ROWS_OF_TITLE_MAX;
        let may_be_names = top.is_ok_and(|top| top.common_names() > 0 || top.is_plain());
        let is_surely_names =
            top.is_ok_and(|top| top.common_names() > 1 || top.is_plain() || !is_short);
        match later.common_names() {
            0 if is_surely_names => top,
            1.. if is_short && !may_be_names => Ok(later),
            _ => Err((top_first, later.line)),
        }
    }

    /// As [`Self::header`], but assuming that the first row with a number or a date is data.
    fn header_over_first_values(&self) -> Result<&Row, (u64, u64)> {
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
        // A row with empty cells may be a title, but also a header that leaves out a name.
        let full = above.iter().copied().rfind(|row| row.filled() == fullest);
        let is_weaker = |row: &Row| {
            full.is_some_and(|full| {
                full.common_names() > row.common_names()
                    || row.common_names() == 0 && self.typed_columns(full) > 1
            })
        };
        // Each test narrows the candidates, unless it would leave none.
        let mut prefer = |test: &dyn Fn(&Row) -> bool| {
            if above.iter().any(|row| test(row)) {
                above.retain(|row| test(row));
            }
        };
        prefer(&|row| !row.is_comment() || self.is_header_in_a_comment(row));
        prefer(&|row| row.filled() > 1);
        if data.is_some_and(|data| data <= ROWS_OF_TITLE_MAX) {
            let after_gap = wide[..data.unwrap_or(0)].iter().rfind(|row| row.follows_a_gap);
            prefer(&|row| !row.is_title());
            prefer(&|row| !row.cells.iter().any(is_placeholder));
            prefer(&|row| !self.is_like_its_column(row));
            prefer(&|row| row.filled() == fullest || !is_weaker(row));
            prefer(&|row| after_gap.is_none_or(|first| row.line >= first.line));
            // Several rows remain if a title is above the header, or a row of words is below it.
            return match above[..] {
                [only] if only.common_names() == 0 && self.has_cell_repeated(only) => {
                    Err((only.line, only.line))
                }
                [only] => Ok(only),
                [first, ..] if above[1..].iter().all(|row| first.is_more_of_a_header(row)) => {
                    Ok(first)
                }
                [first, .., last] => Err((first.line, last.line)),
                [] => Err(self.rows.first().map_or((1, 1), |row| (row.line, row.line))),
            };
        }
        let first = *above.first().ok_or((1, 1))?;
        let is_data = 2 * first.common_names() < first.filled() && self.is_like_its_column(first);
        // With only text below, just the names can tell an incomplete header from a title.
        let is_no_title = match above.iter().find(|row| row.filled() > first.filled()) {
            Some(fuller) => first.is_plain() && first.common_names() > fuller.common_names(),
            None => true,
        };
        if is_no_title && !is_data { Ok(first) } else { Err((first.line, first.line)) }
    }

    /// The first row that is as wide as the table and has a cell of this name.
    fn row_with(&self, name: &str) -> Option<&Row> {
        let has_it = |row: &&Row| row.cells.iter().any(|cell| field_name(cell) == field_name(name));
        let rows = self.rows.iter().take(ROWS_ABOVE_HEADER_MAX);
        rows.filter(|row| row.cells.len() == self.width && 2 * row.filled() > self.width)
            .find(has_it)
    }
}

/// Whether a file of unknown format is clearly a table. The test is strict, because each line of a
/// plain log may have a separator too, and its first line would then be lost as the header.
pub(crate) fn looks_like_a_table(
    head: &[u8],
    is_named_a_log: bool,
    time_column: Option<&str>,
) -> bool {
    let sample = Sample::best(head, &TableOptions::default());
    let named = time_column.and_then(|name| sample.row_with(name));
    let Some(header) = named.or(sample.header().ok()).filter(|_| sample.width > 1) else {
        return false;
    };
    let is_name =
        |cell: &str| cell.len() <= 64 && !cell.contains([':', '=', '"']) && !cell.starts_with('[');
    let rows =
        sample.rows.iter().filter(|row| row.line >= header.line && !row.is_comment()).count();
    if !header.cells.iter().all(is_name) || 3 * sample.even_rows < 2 * rows {
        return false;
    }
    let mut lines = head[..header.end].trim_ascii_end().rsplit(|&byte| byte == b'\n');
    let is_padded = is_padded(lines.next().unwrap_or_default(), sample.separator);
    let mut later_words = header.cells.iter().flat_map(|cell| cell.split(' ').skip(1));
    let has_sentence = later_words.any(|word| word.starts_with(char::is_lowercase));
    let is_prose = is_padded && has_sentence && header.common_names() == 0;
    let has_typed_column = sample.typed_columns(header) > 0;
    // If no column has numbers or dates, the header has to look like a list of names.
    let is_listed = || {
        let has_common_name = header.cells.iter().any(|cell| is_common_name(&field_name(cell)));
        let is_first = sample.rows.iter().all(|row| row.line >= header.line || row.is_comment());
        let are_short = header.cells.iter().all(|cell| cell.split(' ').count() <= 3);
        let doubts = usize::from(is_padded) + usize::from(has_sentence);
        let has_few_doubts = doubts <= usize::from(header.common_names() > 0);
        has_common_name || (is_first && !is_named_a_log && are_short && has_few_doubts)
    };
    named.is_some()
        || (!is_prose && !sample.is_like_its_column(header) && (has_typed_column || is_listed()))
}

/// Finds the header in the first bytes of a table. An error names the flag that would fix it.
pub(super) fn find(
    head: &[u8],
    options: &TableOptions,
    time_column: Option<&str>,
) -> Result<Header, String> {
    let sample = Sample::best(head, options);
    let Some(first) = sample.rows.first() else {
        return if head.trim_ascii().is_empty() {
            Ok(Header { separator: b',', ..Header::default() })
        } else {
            Err("it has no row that can be read; check --separator".into())
        };
    };
    let row = match options.header_line {
        Some(line) if let Some(row) = sample.rows.iter().find(|row| row.line == line) => Some(row),
        Some(line) => return Err(format!("--header-line {line} is blank, or too far down")),
        None if !options.columns.is_empty() => None,
        None if let Some(row) = time_column.and_then(|name| sample.row_with(name)) => Some(row),
        None => Some(sample.header().map_err(|(line, last)| {
            let or_lower = format!(
                "if line {last} is, and all above it is a title, say --header-line {last}; "
            );
            format!(
                "it is not clear which line is its header. If line {line} is, say --header-line \
                 {line}; {}if it has none, name the columns with --columns",
                if last > line { &or_lower } else { "" }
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
    Ok(Header {
        separator: sample.separator,
        quoting: sample.quoting,
        names,
        cells: row.map(|row| row.cells.clone()),
        line: row.map_or(0, |row| row.line),
        end: row.map_or(0, |row| row.end),
        has_title: row.is_some_and(|row| row.line > first.line),
        has_comments: row.is_some_and(|row| row.line > first.line) && first.is_comment(),
        starts_with_values: sample.is_typed(row.unwrap_or(first), 0),
    })
}
