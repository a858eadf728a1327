//! Tables: CSV and its relatives with semicolons, tabs or bars. Each row becomes an event.

mod column;
mod header;
mod number;
mod record;
mod row;

use epochring_blob::msgpack::Token;

use self::column::{Evidence, Kind};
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
use crate::{DateOrder, Decoder, Item, Place, Reason, TimeReader};

/// What a user has said of a table. The rest is detected.
#[derive(Debug, Clone, Default)]
pub struct TableOptions {
    /// What stands between cells. It is ASCII.
    pub separator: Option<u8>,
    /// Whether cells may be in quotes, as in CSV. Otherwise a quote is ordinary text.
    pub has_quotes: Option<bool>,
    /// The line of the header, from one.
    pub header_line: Option<u64>,
    /// The columns' names, for a table with no header or in the place of its own.
    pub columns: Vec<String>,
    /// The decimal mark.
    pub decimal: Option<DecimalMark>,
    /// Cells that stand for no value, as empty ones do.
    pub nulls: Vec<String>,
    /// Columns that stay text whatever they hold.
    pub text_columns: Vec<String>,
}

impl TableOptions {
    /// Whether the user has made clear that the file is a table.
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
    header: Option<Cells>,
    /// The bytes above the data.
    header_bytes: u64,
    /// A column with no name and no values has no kind, and is left out.
    columns: Vec<(String, Option<Kind>)>,
    /// The first gets the time that they spell together.
    time_columns: Vec<usize>,
    nulls: Vec<String>,
    has_comments: bool,
    starts_with_values: bool,
}

/// A row's line and its text, and its cells unless it is malformed.
type Row<'a> = (u64, &'a [u8], Result<&'a Cells, Reason>);

impl Table {
    /// Reads the whole table. `count` hears of each good row, and of each rejection.
    pub fn detect(
        window: &mut Window<'_>,
        options: &Options,
        times: &mut TimeReader,
        mut count: impl FnMut(Result<(), Item<'_>>),
        notes: &mut Vec<String>,
    ) -> Result<Self, FileError> {
        let header = header::find(window.rest(), &options.table, options.time_column())
            .map_err(FileError::Unclear)?;
        if let Some(Header { has_title: true, line, .. }) = header {
            notes.push(format!(
                "the header is line {line}, and what stands above it was passed over"
            ));
        }
        let mut table = Self::new(header, options)?;
        let (mut evidence, mut splitter) =
            (vec![Evidence::default(); table.columns.len()], Splitter::new(table.dialect));
        let mut comments = 0;
        loop {
            comments += table.each_row(window, &mut splitter, |(line, text, cells)| {
                // A row of totals or of units has no time, and so no say in the types.
                let timed = cells.and_then(|cells| match table.time_of(cells, times) {
                    Err(reason) if reason != Reason::AmbiguousDate => Err(reason),
                    _ => Ok(cells),
                });
                for (evidence, cell) in
                    evidence.iter_mut().zip(timed.into_iter().flat_map(Cells::iter))
                {
                    if !table.is_null(cell) {
                        evidence.add(cell, line);
                    }
                }
                count(
                    timed
                        .map(drop)
                        .map_err(|reason| Item::rejected(reason, text, Place::Line(line))),
                );
                Ok::<_, FileError>(())
            })?;
            if !window.fill()? {
                break;
            }
        }
        if options.table.has_quotes.is_none()
            && (splitter.has_met_bare_quote || table.dialect.quoting == Quoting::None)
        {
            notes.push("its quotes do not pair up as in CSV, so they were read as ordinary text; --quotes csv turns that off".into());
        }
        if comments > 0 {
            notes.push(format!(
                "{comments} of its lines start with #, and were passed over as comments"
            ));
        }
        table.settle_kinds(&evidence, &options.table, times.order(), notes)?;
        Ok(table)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.columns.iter().map(|(name, _)| &**name)
    }

    fn new(header: Option<Header>, options: &Options) -> Result<Self, FileError> {
        let names = header.as_ref().map_or(&[][..], |header| &header.names);
        let place_of = |flag: &str, name: &str| {
            names.iter().position(|known| *known == field_name(name)).ok_or_else(|| {
                FileError::Unclear(format!(
                    "it has no column {name:?} for {flag}; its columns are {names:?}"
                ))
            })
        };
        let mut time_columns = Vec::new();
        if header.is_some() {
            options
                .table
                .text_columns
                .iter()
                .try_for_each(|name| place_of("--text-column", name).map(drop))?;
            let places = |name: &str| match place_of("--time-field", name) {
                Ok(place) => Ok(vec![place]),
                Err(_) => name.split(',').map(|part| place_of("--time-field", part)).collect(),
            };
            time_columns = options.time_field.as_deref().map_or(Ok(Vec::new()), places)?;
        }
        let named = names.iter().rposition(|name| !name.is_empty()).map_or(1, |last| last + 1);
        Ok(Self {
            has_comments: header.as_ref().is_some_and(|header| header.has_comments),
            starts_with_values: header.as_ref().is_some_and(|header| header.starts_with_values),
            dialect: Dialect {
                quoting: header.as_ref().map_or(Quoting::Likely, |header| header.quoting),
                separator: header.as_ref().map_or(b',', |header| header.separator),
                width: Some((named, names.len().max(named))),
                row_bytes_max: options.limits.event_bytes_max,
            },
            columns: names.iter().map(|name| (name.clone(), None)).collect(),
            time_columns,
            nulls: options.table.nulls.clone(),
            header_bytes: header.as_ref().map_or(0, |header| header.end as u64),
            header: header.and_then(|header| header.cells),
        })
    }

    fn settle_kinds(
        &mut self,
        evidence: &[Evidence],
        options: &TableOptions,
        order: Option<DateOrder>,
        notes: &mut Vec<String>,
    ) -> Result<(), FileError> {
        let separator = self.dialect.separator;
        let mut marks = evidence.iter().filter_map(|evidence| evidence.proven_mark(separator));
        let proven = marks.next().filter(|first| marks.all(|mark| mark == *first));
        for (place, ((name, kind), evidence)) in self.columns.iter_mut().zip(evidence).enumerate() {
            if name.is_empty() && evidence.values == 0 {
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
            let settled = evidence
                .times(order)
                .map_or_else(|| evidence.kind(separator, options.decimal, proven), Ok);
            let settled = settled.map_err(|value| {
                FileError::Unclear(format!(
                    "{value:?} in the column {name:?} may have a decimal mark or a mark of thousands; \
                     name the decimal mark with --decimal point or comma"
                ))
            })?;
            if let Some(cause) = evidence.why_text().filter(|_| settled == Kind::Text) {
                notes.push(format!("the column {name:?} is text, since {cause}"));
            }
            if let Some(value) =
                evidence.doubtful_thousands(settled).filter(|_| options.decimal.is_none())
            {
                notes.push(format!(
                    "{value:?} in the column {name:?} was read as thousands; --decimal or \
                     --text-column says otherwise"
                ));
            }
            *kind = Some(settled);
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

    /// A value may start with `#` too, as a colour or a ticket does.
    fn is_comment(&self, line: &[u8], cells: Result<&Cells, Reason>) -> bool {
        let Some(after) = line.strip_prefix(b"#") else { return false };
        let is_spaced = matches!(after, [] | [b' ' | b'\t' | b'#' | b'\n', ..]);
        if is_directive(&String::from_utf8_lossy(line)) {
            return true;
        }
        // A row such as `#12` or `#general,5` that has too many or too few cells is to be reported.
        let Ok(cells) = cells else {
            let separator = self.dialect.separator;
            let word_end = after.iter().find(|it| **it == separator || it.is_ascii_whitespace());
            let has_cells = word_end == Some(&separator);
            return is_spaced || !(has_cells || after.first().is_some_and(u8::is_ascii_digit));
        };
        let is_prose = is_padded(line, self.dialect.separator) && !cells.iter().any(is_value);
        let is_error = cells.len() > 1 && cells.iter().next().is_some_and(is_spreadsheet_error);
        !is_error
            && (self.time_columns.first() == Some(&0)
                || is_spaced && (self.has_comments || self.starts_with_values || is_prose))
    }

    /// Visits the rows that are complete and not blank. Returns how many comments it met.
    fn each_row<E>(
        &self,
        window: &mut Window<'_>,
        splitter: &mut Splitter,
        mut visit: impl FnMut(Row<'_>) -> Result<(), E>,
    ) -> Result<u64, E> {
        window.consume(
            (self.header_bytes.saturating_sub(window.consumed) as usize).min(window.rest().len()),
        );
        let mut comments = 0;
        while let Some((mut length, fault)) = splitter.row(window.rest(), window.is_end) {
            let (text, cells) = (&window.rest()[..length], &splitter.cells);
            let row = match fault {
                Ok(()) if self.header.as_ref() == Some(cells) => Err(Reason::RepeatedHeader),
                fault => fault.map(|()| cells),
            };
            if self.is_comment(text, row) {
                // A quote in a comment opens nothing.
                length = memchr::memchr(b'\n', text).map_or(length, |at| at + 1);
                comments += 1;
            } else if !row.is_ok_and(Cells::is_blank) {
                visit((window.line, text.strip_suffix(b"\n").unwrap_or(text), row))?;
            }
            window.consume(length);
        }
        if window.rest().len() > self.dialect.row_bytes_max {
            visit((window.line, window.rest(), Err(Reason::TooLarge)))?;
            window.abandon();
        }
        Ok(comments)
    }

    fn write_event(
        &self,
        cells: &Cells,
        times: &mut TimeReader,
        out: &mut Vec<u8>,
    ) -> Result<Option<u64>, Reason> {
        let (time, mut map, mut scratch) =
            (self.time_of(cells, times)?, MapWriter::new(out), String::new());
        let cells = cells.iter().chain(std::iter::repeat(""));
        for (place, ((name, kind), cell)) in self.columns.iter().zip(cells).enumerate() {
            match (kind, time.filter(|_| self.time_columns.first() == Some(&place))) {
                (None, _) => {}
                (_, Some(time)) => map.time(name, time),
                _ if self.is_null(cell) => map.put(name, Token::Nil),
                // It fails only in a file that has changed since the survey.
                (Some(kind), _) => {
                    map.put(name, kind.read(cell, &mut scratch).ok_or(Reason::BadValue)?)
                }
            }
        }
        map.finish();
        Ok(time.map(second_of))
    }
}

/// The second pass over a table.
pub(crate) struct TableReader<'p> {
    table: &'p Table,
    decoder: &'p mut Decoder,
    splitter: Splitter,
    pub times: TimeReader,
}

impl<'p> TableReader<'p> {
    pub fn new(table: &'p Table, decoder: &'p mut Decoder, times: TimeReader) -> Self {
        Self { table, decoder, splitter: Splitter::new(table.dialect), times }
    }

    pub fn drain<E>(
        &mut self,
        window: &mut Window<'_>,
        visit: &mut impl FnMut(Item<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        let Self { table, decoder, splitter, times } = self;
        table
            .each_row(window, splitter, |(line, text, cells)| {
                let decoded = decoder.build(text, |out| table.write_event(cells?, times, out));
                visit(match decoded.ok().and_then(|event| event.tags.header_second) {
                    Some(second) => {
                        Item { decoded, place: Place::Line(line), second: Some(second) }
                    }
                    None => timed(decoded, Place::Line(line), None, times),
                })
            })
            .map(drop)
    }
}
