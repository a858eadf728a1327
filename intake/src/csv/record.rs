//! Cuts a table into rows and cells.
//!
//! The `csv` crate's parser reads each cell. It trusts every quote, so one unpaired quote would
//! swallow the rows after it. This module detects that, and rejects only the line with that quote.

use csv_core::{ReadFieldResult, Reader, ReaderBuilder, Terminator};
use memchr::{memchr, memchr_iter};

use super::row::is_value;
use crate::Reason;

/// The cells of one row, without their quotes and the spaces around them.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Cells {
    text: Vec<u8>,
    ends: Vec<usize>,
}

impl Cells {
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        // The text is UTF-8, and was cut only at ASCII.
        let (text, mut start) = (str::from_utf8(&self.text).unwrap_or_default(), 0);
        let cell = move |&end: &usize| text.get(std::mem::replace(&mut start, end)..end);
        self.ends.iter().map(cell).map(Option::unwrap_or_default)
    }

    pub fn is_blank(&self) -> bool {
        self.text.is_empty()
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Quoting {
    /// A quote is text like any other.
    None,
    /// As in CSV, except for quotes that seem to be unpaired.
    #[default]
    Likely,
    Strict,
}

/// The rules of one table.
#[derive(Debug, Clone, Copy)]
pub(super) struct Dialect {
    pub separator: u8,
    pub quoting: Quoting,
    /// The least and the most cells that a row may fill, once the header is known.
    pub width: Option<(usize, usize)>,
    pub row_bytes_max: usize,
}

impl Dialect {
    /// Many programs that write tabs or bars do not quote at all.
    fn may_be_unquoted(&self) -> bool {
        matches!(self.separator, b'\t' | b'|') && self.quoting != Quoting::Strict
    }

    /// Whether a row has a valid number of cells, not counting empty ones at its end.
    fn fits(&self, cells: &Cells) -> bool {
        let Some((least, most)) = self.width else { return true };
        let last = cells.len().clamp(least, most).saturating_sub(1);
        cells.is_blank() || cells.ends.get(last) == Some(&cells.text.len())
    }

    /// Whether each line of a multi-line row looks like a row, so that its quotes are likely
    /// unpaired. Prose may have as many commas as a row, but no numbers in the same columns.
    fn has_swallowed_rows(&self, row: &[u8]) -> bool {
        if self.quoting != Quoting::Likely {
            return false;
        }
        let row = String::from_utf8_lossy(row);
        let lines = row.lines().filter(|line| !line.trim().is_empty());
        let cells = lines.map(|line| line.split(char::from(self.separator)).map(str::trim));
        let lines = Vec::from_iter(cells.map(Vec::from_iter));
        let Some(first) = lines.first() else { return false };
        let (least, most) = self.width.unwrap_or((first.len(), first.len()));
        let is_row = |line: &&Vec<&str>| {
            let is_indented = line[0].is_empty() && !first[0].is_empty();
            most > 1 && (least..=most).contains(&line.len()) && !is_indented
        };
        let (rows, is_most) =
            (Vec::from_iter(lines.iter().filter(is_row)), |count| 3 * count > 2 * lines.len());
        if !is_row(&first) || !is_most(rows.len()) {
            return false;
        }
        let values_at = |place: usize| {
            rows.iter().filter(|row| row.get(place).is_some_and(|it| is_value(it))).count()
        };
        let values = (0..most).map(values_at).max().unwrap_or(0);
        match self.may_be_unquoted() {
            // A text seldom has tabs or bars, let alone as many in each line.
            true => rows.len() >= 2 && (is_most(values) || values == 0 || rows.len() >= 5),
            false => rows.len() >= 3 && is_most(values),
        }
    }
}

enum Unsplit {
    NeedsMore,
    BadQuote,
}

pub(super) struct Splitter {
    pub dialect: Dialect,
    /// The first parser ignores quotes, and the second follows them.
    parsers: Box<[Reader; 2]>,
    pub cells: Cells,
    /// Some row could only be read with its quotes as text.
    pub has_met_bare_quote: bool,
    /// Some row had a separator, a line feed or a doubled quote within quotes.
    pub has_needed_quotes: bool,
}

impl Splitter {
    pub fn new(dialect: Dialect) -> Self {
        let mut builder = ReaderBuilder::new();
        builder.delimiter(dialect.separator).terminator(Terminator::Any(b'\n'));
        let parsers = Box::new([false, true].map(|has_quotes| builder.quoting(has_quotes).build()));
        let cells = Cells::default();
        Self { dialect, parsers, cells, has_met_bare_quote: false, has_needed_quotes: false }
    }

    /// Fills `cells` from the row that `text` starts with. Returns its length and its fault, or
    /// `None` if more text is needed.
    pub fn row(&mut self, text: &[u8], is_end: bool) -> Option<(usize, Result<(), Reason>)> {
        let dialect = self.dialect;
        let last = (is_end && !text.is_empty()).then_some(text.len());
        let line = memchr(b'\n', text).map(|at| at + 1).or(last)?;
        let fault = match self.split(text, is_end, dialect.quoting != Quoting::None) {
            Ok((length, _)) if length > line && dialect.has_swallowed_rows(&text[..length]) => {
                (line, Reason::BadQuote)
            }
            Ok((length, needs_quotes)) if dialect.fits(&self.cells) => {
                self.has_needed_quotes |= needs_quotes;
                return Some((length, Ok(())));
            }
            Ok((length, _)) if length == line => (line, Reason::FieldCount),
            Ok((length, _)) if !dialect.may_be_unquoted() => (length, Reason::FieldCount),
            Err(Unsplit::NeedsMore) if text.len() <= dialect.row_bytes_max => return None,
            _ => (line, Reason::BadQuote),
        };
        let is_plain = dialect.may_be_unquoted()
            && self.split(&text[..line], true, false).is_ok()
            && dialect.fits(&self.cells);
        self.has_met_bare_quote |= is_plain;
        Some(if is_plain { (line, Ok(())) } else { (fault.0, Err(fault.1)) })
    }

    /// Returns the row's length, and whether it needed its quotes.
    fn split(
        &mut self,
        text: &[u8],
        is_end: bool,
        has_quotes: bool,
    ) -> Result<(usize, bool), Unsplit> {
        let (separator, parser) =
            (self.dialect.separator, &mut self.parsers[usize::from(has_quotes)]);
        let (cells, mut rest, mut needs_quotes) = (&mut self.cells, text, false);
        cells.text.clear();
        cells.ends.clear();
        parser.reset();
        loop {
            // The parser would take a quote after a space for text.
            rest = &rest
                [rest.iter().take_while(|it| b" \t\r".contains(it) && **it != separator).count()..];
            let start = cells.text.len();
            let (raw, end) = read_cell(parser, &mut rest, &mut cells.text);
            if end.is_none() && !is_end {
                return Err(Unsplit::NeedsMore);
            }
            let padding = raw.len() - raw.trim_ascii_end().len();
            cells.text.truncate(cells.text.len().saturating_sub(padding).max(start));
            let (raw, cell) = (raw.trim_ascii_end(), &cells.text[start..]);
            if has_quotes && raw.starts_with(b"\"") {
                // Quoting the cell again must give what was read.
                let quotes = memchr_iter(b'"', cell).count();
                if !raw.ends_with(b"\"")
                    || raw.len() != cell.len() + quotes + 2
                    || memchr_iter(b'"', raw).count() != 2 * quotes + 2
                {
                    return Err(Unsplit::BadQuote);
                }
                needs_quotes |= quotes > 0 || cell.contains(&separator) || cell.contains(&b'\n');
            }
            cells.ends.push(cells.text.len());
            if end != Some(separator) {
                return Ok((text.len() - rest.len(), needs_quotes));
            }
        }
    }
}

/// Appends a cell to `out`. Returns it as it was written, and the byte that ended it, if one did.
fn read_cell<'t>(
    parser: &mut Reader,
    rest: &mut &'t [u8],
    out: &mut Vec<u8>,
) -> (&'t [u8], Option<u8>) {
    // The parser would skip an empty line, which would throw off our line numbers.
    if let Some(after) = rest.strip_prefix(b"\n") {
        *rest = after;
        return (b"", Some(b'\n'));
    }
    let (text, mut piece) = (*rest, [0; 256]);
    while !rest.is_empty() {
        let (outcome, read, written) = parser.read_field(rest, &mut piece);
        out.extend_from_slice(&piece[..written]);
        *rest = &rest[read..];
        let consumed = &text[..text.len() - rest.len()];
        if let (ReadFieldResult::Field { .. }, [raw @ .., end]) = (outcome, consumed) {
            return (raw, Some(*end));
        }
    }
    (text, None)
}
