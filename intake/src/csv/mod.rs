//! Tables: CSV and its relatives with semicolons, tabs or bars. Each row becomes an event.

mod column;
mod header;
mod number;
mod record;
mod row;

use epochring_blob::msgpack::Token;

use self::column::{ColumnStats, Kind};
use self::header::Header;
pub(crate) use self::header::looks_like_a_table;
pub use self::number::DecimalMark;
use self::record::{Cells, Dialect, Quoting, Splitter};
use self::row::{field_name, is_directive, is_padded, is_spreadsheet_error, is_value};
use crate::fields::MapWriter;
use crate::file::window::Window;
use crate::file::{FileError, Options};
use crate::lines::timed;
use crate::time::second_of;
use crate::{DateOrder, Decoder, Item, Place, Reason, Rejection, TimeReader};

/// The user's flags for a table. Whatever is not set is detected.
#[derive(Debug, Clone, Default)]
pub struct TableOptions {
    /// An ASCII character.
    pub separator: Option<u8>,
    /// Whether cells may be in quotes, as in CSV. Otherwise a quote is ordinary text.
    pub has_quotes: Option<bool>,
    /// Counted from one.
    pub header_line: Option<u64>,
    /// The columns' names, for a table with no header or in the place of its own.
    pub columns: Vec<String>,
    pub decimal: Option<DecimalMark>,
    /// Cells that stand for no value, as empty ones do.
    pub nulls: Vec<String>,
    /// Columns that stay text whatever they hold.
    pub text_columns: Vec<String>,
}

impl TableOptions {
    /// Whether the flags imply that the file is a table.
    pub(crate) fn is_described(&self) -> bool {
        self.separator.is_some()
            || self.has_quotes.is_some()
            || self.header_line.is_some()
            || !self.columns.is_empty()
    }
}

/// A table's shape, and the type of each column.
#[derive(Debug)]
pub(crate) struct Table {
    dialect: Dialect,
    header: Header,
    /// A column with no name and no values has no kind, and is left out.
    columns: Vec<(String, Option<Kind>)>,
    /// The columns whose texts, joined, are the time. The first of them gets the parsed time.
    time_columns: Vec<usize>,
    nulls: Vec<String>,
}

impl Table {
    /// The first pass, which infers the columns' types. It calls `count` for each row.
    pub fn detect(
        window: &mut Window<'_>,
        options: &Options,
        times: &mut TimeReader,
        mut count: impl FnMut(Place, Option<Rejection<'_>>),
        notes: &mut Vec<String>,
    ) -> Result<Self, FileError> {
        let header = header::find(window.rest(), &options.table, options.time_column())
            .map_err(FileError::Unclear)?;
        if let Header { has_title: true, line, .. } = header {
            notes.push(format!(
                "the header is line {line}, and what stands above it was passed over"
            ));
        }
        let mut table = Self::new(header, options).map_err(FileError::Unclear)?;
        let mut stats = vec![ColumnStats::default(); table.columns.len()];
        let mut splitter = Splitter::new(table.dialect);
        let comments = table.each_row(window, &mut splitter, |line, source, cells| {
            // A row of totals or of units has no time, and must not affect the columns' types.
            let timed = cells.and_then(|cells| match table.time_of(cells, times) {
                Err(reason) if reason != Reason::AmbiguousDate => Err(reason),
                _ => Ok(cells),
            });
            for (column, cell) in stats.iter_mut().zip(timed.into_iter().flat_map(Cells::iter)) {
                if !table.is_null(cell) {
                    column.add(cell, line);
                }
            }
            count(Place::Line(line), timed.err().map(|reason| Rejection { reason, source }));
            Ok::<_, FileError>(())
        })?;
        let has_bare_quotes = splitter.has_met_bare_quote || table.dialect.quoting == Quoting::None;
        if options.table.has_quotes.is_none() && has_bare_quotes {
            notes.push("its quotes do not pair up as in CSV, so they were read as ordinary text; --quotes csv turns that off".into());
        }
        if comments > 0 {
            notes.push(format!(
                "{comments} of its lines start with #, and were passed over as comments"
            ));
        }
        table.infer_kinds(&stats, &options.table, times.order(), notes)?;
        Ok(table)
    }

    /// The second pass, which visits each row as an event. Returns the reader of their times.
    pub fn read<E: From<FileError>>(
        &self,
        window: &mut Window<'_>,
        mut decoder: Decoder,
        mut times: TimeReader,
        mut visit: impl FnMut(Item<'_>) -> Result<(), E>,
    ) -> Result<TimeReader, E> {
        self.each_row(window, &mut Splitter::new(self.dialect), |line, text, cells| {
            let decoded = decoder.build(text, |out| self.write_event(cells?, &mut times, out));
            visit(match decoded.ok().and_then(|event| event.tags.header_second) {
                None => timed(decoded, Place::Line(line), None, &mut times),
                second => Item { decoded, place: Place::Line(line), second },
            })
        })?;
        Ok(times)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.columns.iter().map(|(name, _)| &**name)
    }

    fn new(header: Header, options: &Options) -> Result<Self, String> {
        let Header { ref names, separator, quoting, .. } = header;
        let place_of = |flag: &str, name: &str| {
            names.iter().position(|known| *known == field_name(name)).ok_or_else(|| {
                format!("it has no column {name:?} for {flag}; its columns are {names:?}")
            })
        };
        let mut time_columns = Vec::new();
        if !names.is_empty() {
            for name in &options.table.text_columns {
                place_of("--text-column", name)?;
            }
            let places = |name: &str| match place_of("--time-field", name) {
                Ok(place) => Ok(vec![place]),
                Err(_) => name.split(',').map(|part| place_of("--time-field", part)).collect(),
            };
            time_columns = options.time_field.as_deref().map_or(Ok(Vec::new()), places)?;
        }
        let named = names.iter().rposition(|name| !name.is_empty()).map_or(1, |last| last + 1);
        let width = Some((named, names.len().max(named)));
        let row_bytes_max = options.limits.event_bytes_max;
        let dialect = Dialect { separator, quoting, width, row_bytes_max };
        let columns = names.iter().map(|name| (name.clone(), None)).collect();
        Ok(Self { dialect, header, columns, time_columns, nulls: options.table.nulls.clone() })
    }

    fn infer_kinds(
        &mut self,
        stats: &[ColumnStats],
        options: &TableOptions,
        order: Option<DateOrder>,
        notes: &mut Vec<String>,
    ) -> Result<(), FileError> {
        let separator = self.dialect.separator;
        let mut marks = stats.iter().filter_map(|stats| stats.proven_mark(separator));
        let proven = marks.next().filter(|first| marks.all(|mark| mark == *first));
        for (place, ((name, kind), stats)) in self.columns.iter_mut().zip(stats).enumerate() {
            if name.is_empty() && stats.values == 0 {
                continue;
            }
            if name.is_empty() {
                *name = format!("_{}", place + 1);
            }
            if self.time_columns.contains(&place)
                || options.text_columns.iter().any(|text| field_name(text) == *name)
            {
                *kind = Some(Kind::Text);
                continue;
            }
            let time = stats.times(order).map(Ok);
            let inferred = time.unwrap_or_else(|| stats.kind(separator, options.decimal, proven));
            let inferred = inferred.map_err(|value| {
                FileError::Unclear(format!(
                    "{value:?} in the column {name:?} may have a decimal mark or a mark of thousands; \
                     name the decimal mark with --decimal point or comma"
                ))
            })?;
            if let Some(cause) = stats.why_text().filter(|_| inferred == Kind::Text) {
                notes.push(format!("the column {name:?} is text, since {cause}"));
            }
            if let (None, Some(value)) = (options.decimal, stats.doubtful_thousands(inferred)) {
                notes.push(format!(
                    "{value:?} in the column {name:?} was read as thousands; --decimal or \
                     --text-column says otherwise"
                ));
            }
            *kind = Some(inferred);
        }
        Ok(())
    }

    fn is_null(&self, cell: &str) -> bool {
        cell.is_empty() || self.nulls.iter().any(|null| null == cell)
    }

    fn time_of(
        &self,
        cells: &Cells,
        times: &mut TimeReader,
    ) -> Result<Option<jiff::Timestamp>, Reason> {
        let cell = |place: &usize| cells.iter().nth(*place).unwrap_or_default();
        match &self.time_columns[..] {
            [] => Ok(None),
            [only] => times.read_cell(cell(only)).map(Some),
            several => times.read(&Vec::from_iter(several.iter().map(cell)).join(" ")).map(Some),
        }
    }

    /// Tells a comment from a row whose first value starts with `#`, such as a colour or a ticket.
    fn is_comment(&self, line: &[u8], cells: Result<&Cells, Reason>) -> bool {
        let Some(after) = line.strip_prefix(b"#") else { return false };
        let is_spaced = matches!(after, [] | [b' ' | b'\t' | b'#' | b'\n', ..]);
        if is_directive(&String::from_utf8_lossy(line)) {
            return true;
        }
        // A malformed row such as `#12` or `#general,5` must be rejected, not skipped.
        let Ok(cells) = cells else {
            let separator = self.dialect.separator;
            let word_end = after.iter().find(|it| **it == separator || it.is_ascii_whitespace());
            let has_cells = word_end == Some(&separator);
            return is_spaced || !(has_cells || after.first().is_some_and(u8::is_ascii_digit));
        };
        let is_prose = is_padded(line, self.dialect.separator) && !cells.iter().any(is_value);
        let is_error = cells.len() > 1 && cells.iter().next().is_some_and(is_spreadsheet_error);
        let expects_comments = self.header.has_comments || self.header.starts_with_values;
        let starts_with_time = self.time_columns.first() == Some(&0);
        !is_error && (starts_with_time || is_spaced && (expects_comments || is_prose))
    }

    /// Visits the line number, text and cells of each row that is not blank. Counts the comments.
    fn each_row<E: From<FileError>>(
        &self,
        window: &mut Window<'_>,
        splitter: &mut Splitter,
        mut visit: impl FnMut(u64, &[u8], Result<&Cells, Reason>) -> Result<(), E>,
    ) -> Result<u64, E> {
        let mut comments = 0;
        loop {
            let above_data = (self.header.end as u64).saturating_sub(window.consumed) as usize;
            window.consume(above_data.min(window.rest().len()));
            while let Some((mut length, fault)) = splitter.row(window.rest(), window.is_end) {
                let (text, cells) = (&window.rest()[..length], &splitter.cells);
                let is_header = fault.is_ok() && self.header.cells.as_ref() == Some(cells);
                let row =
                    if is_header { Err(Reason::RepeatedHeader) } else { fault.and(Ok(cells)) };
                if self.is_comment(text, row) {
                    // A comment ends with its line, even if it has an open quote.
                    length = memchr::memchr(b'\n', text).map_or(length, |at| at + 1);
                    comments += 1;
                } else if !row.is_ok_and(Cells::is_blank) {
                    visit(window.line, text.strip_suffix(b"\n").unwrap_or(text), row)?;
                }
                window.consume(length);
            }
            if window.rest().len() > self.dialect.row_bytes_max {
                visit(window.line, window.rest(), Err(Reason::TooLarge))?;
                window.abandon();
            }
            if !window.fill()? {
                return Ok(comments);
            }
        }
    }

    fn write_event(
        &self,
        cells: &Cells,
        times: &mut TimeReader,
        out: &mut Vec<u8>,
    ) -> Result<Option<u64>, Reason> {
        let time = self.time_of(cells, times)?;
        let (mut map, mut scratch) = (MapWriter::new(out), String::new());
        let cells = cells.iter().chain(std::iter::repeat(""));
        for (place, ((name, kind), cell)) in self.columns.iter().zip(cells).enumerate() {
            match (kind, time.filter(|_| self.time_columns.first() == Some(&place))) {
                (None, _) => {}
                (_, Some(time)) => map.time(name, time),
                _ if self.is_null(cell) => map.put(name, Token::Nil),
                // This fails only if the file has changed since the first pass.
                (Some(kind), _) => {
                    map.put(name, kind.read(cell, &mut scratch).ok_or(Reason::BadValue)?)
                }
            }
        }
        map.finish();
        Ok(time.map(second_of))
    }
}
