//! Reads whole files for import, and detects their compression, encoding and format.
//!
//! A file is read twice. The first pass decides what must hold for the whole file, or fails and
//! names the flag that is needed. It reads all of a table, but usually only the start of a log.

mod detect;
mod encoding;
mod first_pass;
mod unpack;
mod values;
pub(crate) mod window;

use std::fmt;
use std::io::{self, Read};

pub use self::encoding::Encoding;
pub use self::unpack::{is_packed, unpack};
use self::values::Values;
use self::window::Window;
use crate::csv::Table;
pub use crate::csv::{DecimalMark, TableOptions};
use crate::{
    Decoder, Input, Item, Limits, LineFormat, LineParser, LineSettings, Reason, RecordStart, Rule,
    Syntax, TagFields, TimeReader, TimeSettings,
};

/// This many bytes are examined to detect the encoding, the format and the header.
const HEAD_BYTES: usize = 256 << 10;

/// Why a file cannot be read, or not to its end.
#[derive(Debug, thiserror::Error)]
pub enum FileError {
    #[error(transparent)]
    Io(#[from] io::Error),
    /// Reading on would mean guessing. The text tells the user what to do.
    #[error("{0}")]
    Unclear(String),
}

/// What a file holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Format {
    /// Lines, an array, or any other run of maps.
    Json,
    MessagePack,
    /// A table, with any separator.
    Csv,
    /// A syslog daemon's file, or messages as they were sent.
    Syslog,
    /// Apache's or nginx's common or combined log.
    Access,
    /// The W3C extended format of IIS and CloudFront.
    W3c,
    /// Any text, by a rule or as one message a record.
    Text,
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Json => "JSON",
            Self::MessagePack => "MessagePack",
            Self::Csv => "CSV",
            Self::Syslog => "syslog",
            Self::Access => "an access log",
            Self::W3c => "a W3C log",
            Self::Text => "text",
        })
    }
}

/// The user's flags for a file. Whatever is not set is detected.
#[derive(Debug, Clone, Default)]
pub struct Options {
    pub format: Option<Format>,
    pub encoding: Option<Encoding>,
    pub rule: Option<Rule>,
    pub record_start: Option<RecordStart>,
    pub table: TableOptions,
    /// The path of the field that holds the time.
    pub time_field: Option<String>,
    pub times: TimeSettings,
    /// The file's modification time. A date with no year is taken to be no later than this.
    pub written: u64,
    pub limits: Limits,
}

impl Options {
    /// The first of the columns that hold a table's time.
    pub(crate) fn time_column(&self) -> Option<&str> {
        self.time_field.as_deref().and_then(|names| names.split(',').next())
    }
}

/// How one file is read.
#[derive(Debug)]
pub struct Plan {
    format: Format,
    options: Options,
    table: Option<Table>,
    /// Holds the date order and the years that the first pass inferred.
    times: TimeReader,
    /// The first pass's warnings for the user.
    notes: Vec<String>,
}

impl Plan {
    pub fn format(&self) -> Format {
        self.format
    }

    /// The names of a table's columns. Other files have none.
    pub fn columns(&self) -> Vec<&str> {
        self.table.iter().flat_map(Table::names).collect()
    }

    /// The second pass, which visits every item. Returns warnings for the user.
    pub fn read<E: From<FileError>>(
        &self,
        source: impl Read,
        visit: impl FnMut(Item<'_>) -> Result<(), E>,
    ) -> Result<Vec<String>, E> {
        let mut window = Window::open(unpack(source).map_err(FileError::from)?, HEAD_BYTES)?;
        if self.format != Format::MessagePack {
            window.convert(self.options.encoding)?;
        }
        let times = self.scan(&mut window, visit, |_, _| false)?;
        Ok([self.notes.clone(), first_pass::assumptions(&times, &window.repairs())].concat())
    }

    /// Visits the items, and returns the reader of their times. Except in a table, it stops early
    /// if `is_enough` is true after a read.
    fn scan<E: From<FileError>>(
        &self,
        window: &mut Window<'_>,
        mut visit: impl FnMut(Item<'_>) -> Result<(), E>,
        is_enough: fn(&Window<'_>, &TimeReader) -> bool,
    ) -> Result<TimeReader, E> {
        let Options { limits, rule, record_start, time_field, .. } = self.options.clone();
        let (mut decoder, times) = (Decoder::new(limits, TagFields::default()), self.times.clone());
        let format = match self.format {
            _ if let Some(table) = &self.table => return table.read(window, decoder, times, visit),
            Format::Json | Format::MessagePack => {
                let is_json = self.format == Format::Json;
                let syntax = if is_json { Syntax::Json } else { Syntax::MessagePack };
                let mut values = Values::new(&mut decoder, syntax, time_field, times);
                while values.step(window, &mut visit)? && !is_enough(window, &values.times) {}
                return Ok(values.times);
            }
            Format::Syslog => LineFormat::Syslog,
            Format::Access => LineFormat::Access,
            Format::W3c => LineFormat::W3c(Default::default()),
            Format::Text | Format::Csv => rule.map_or(LineFormat::Text, LineFormat::Rule),
        };
        let settings = LineSettings { format, record_start, time_field };
        let mut lines = LineParser::new(settings, decoder, times);
        loop {
            while let Some(length) = lines.record_length(window.rest(), window.is_end) {
                lines.parse(&window.rest()[..length], window.place()).map_or(Ok(()), &mut visit)?;
                window.consume(length);
            }
            if window.rest().len() > 2 * limits.event_bytes_max {
                visit(Item::rejected(Reason::TooLarge, window.rest(), window.place()))?;
                window.abandon();
            }
            if !window.fill()? || is_enough(window, &lines.times) {
                return Ok(lines.times);
            }
        }
    }
}

/// Whether text with these first bytes is UTF-16.
pub fn is_utf_16(head: &[u8]) -> bool {
    encoding::utf_16(head).is_some()
}

/// Visits JSON or MessagePack as it arrives, in a single pass. The text may be UTF-16.
pub fn read_events<E: From<FileError>>(
    mut source: impl Read,
    decoder: &mut Decoder,
    mut visit: impl FnMut(Item<'_>, Syntax) -> Result<(), E>,
) -> Result<(), E> {
    // Wait for two bytes only: `{}` is a whole event, and a pipe may then be silent for long.
    let mut window = Window::open(Box::new(&mut source), 2)?;
    while matches!(window.rest(), [0xef, 0xbb] | [0, _] | [_, 0] | [0, _, _] | [_, 0, _])
        && window.fill()?
    {}
    let input = Input::new(window.rest());
    let (mut syntax, mark) = (input.syntax, window.rest().len() - input.rest.len());
    if is_utf_16(window.rest()) {
        syntax = Syntax::Json;
        window.convert(None)?;
    }
    window.consume(mark);
    let times = TimeReader::new(TimeSettings::default(), 0);
    let mut values = Values::new(decoder, syntax, None, times);
    while values.step(&mut window, &mut |item| visit(item, syntax))? {}
    Ok(())
}
