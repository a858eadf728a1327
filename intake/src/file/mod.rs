//! Whole files, as people save them.
//!
//! A file is read twice. The survey settles all that must hold for the whole of it, or stops and
//! names the flag that would. It reads a table to its end, and of other files mostly the start.

mod detect;
mod encoding;
mod survey;
mod unpack;
mod values;
pub(crate) mod window;

use std::fmt;
use std::io::{self, Read};

pub use self::encoding::Encoding;
pub use self::unpack::{is_packed, unpack};
use self::values::Values;
use self::window::Window;
pub use crate::csv::{DecimalMark, TableOptions};
use crate::csv::{Table, TableReader};
use crate::{
    Decoder, Input, Item, Limits, LineFormat, LineParser, LineSettings, Reason, RecordStart, Rule,
    Syntax, TagFields, TimeReader, TimeSettings,
};

/// So much is looked at to tell the encoding, the format and the header.
const HEAD_BYTES: usize = 256 << 10;

/// Why a file cannot be read, or not to its end.
#[derive(Debug, thiserror::Error)]
pub enum FileError {
    /// Its bytes cannot be had, or unpacked.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// Reading on would mean guessing. The text says what settles it.
    #[error("{0}")]
    Unclear(String),
}

/// What a file holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Format {
    /// Lines, an array, or any other run of maps.
    Json,
    /// The same in MessagePack.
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

/// What is known of a file beforehand. The rest is detected.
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
    /// The second in which the file was last written, which dates with no year are not after.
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
    /// With what the survey has learnt of the times.
    times: TimeReader,
    /// What the survey has to tell the user.
    notes: Vec<String>,
}

impl Plan {
    /// The format that was named or detected.
    pub fn format(&self) -> Format {
        self.format
    }

    /// The names of a table's columns. Other files have none.
    pub fn columns(&self) -> Vec<&str> {
        self.table.iter().flat_map(Table::names).collect()
    }

    /// Visits every item of the file that was surveyed. Returns what the user should know.
    pub fn read<E: From<FileError>>(
        &self,
        source: impl Read,
        mut visit: impl FnMut(Item<'_>) -> Result<(), E>,
    ) -> Result<Vec<String>, E> {
        let mut window = open(source).map_err(FileError::from)?;
        if self.format != Format::MessagePack {
            window.convert(self.options.encoding).map_err(FileError::from)?;
        }
        let mut decoder = self.decoder();
        let mut parser = self.parser(&mut decoder);
        while parser.step(&mut window, &mut visit)? {}
        Ok([self.notes.clone(), survey::assumptions(parser.times(), &window.repairs())].concat())
    }

    fn decoder(&self) -> Decoder {
        Decoder::new(self.options.limits, TagFields::default())
    }

    fn parser<'p>(&'p self, decoder: &'p mut Decoder) -> Parser<'p> {
        let options = &self.options;
        let times = self.times.clone();
        let time_field = options.time_field.clone();
        let format = match (self.format, &self.table) {
            (_, Some(table)) => return Parser::Table(TableReader::new(table, decoder, times)),
            (Format::Json, _) => {
                return Parser::Values(Values::new(decoder, Syntax::Json, time_field, times));
            }
            (Format::MessagePack, _) => {
                return Parser::Values(Values::new(
                    decoder,
                    Syntax::MessagePack,
                    time_field,
                    times,
                ));
            }
            (Format::Syslog, _) => LineFormat::Syslog,
            (Format::Access, _) => LineFormat::Access,
            (Format::W3c, _) => LineFormat::W3c(Default::default()),
            (Format::Text | Format::Csv, _) => {
                options.rule.clone().map_or(LineFormat::Text, LineFormat::Rule)
            }
        };
        let settings =
            LineSettings { format, record_start: options.record_start.clone(), time_field };
        Parser::Lines(Box::new(LineParser::new(settings, self.decoder(), times)), options.limits)
    }
}

fn open<'a>(source: impl Read + 'a) -> io::Result<Window<'a>> {
    Window::open(unpack(source)?, HEAD_BYTES)
}

enum Parser<'p> {
    Values(Values<'p>),
    Lines(Box<LineParser>, Limits),
    Table(TableReader<'p>),
}

impl Parser<'_> {
    /// Visits the items that are complete, and reads on. Returns false at the end.
    fn step<E: From<FileError>>(
        &mut self,
        window: &mut Window<'_>,
        visit: &mut impl FnMut(Item<'_>) -> Result<(), E>,
    ) -> Result<bool, E> {
        match self {
            Self::Values(values) => values.drain(window, visit)?,
            Self::Table(table) => table.drain(window, visit)?,
            Self::Lines(lines, limits) => {
                while let Some(length) = lines.record_length(window.rest(), window.is_end) {
                    lines
                        .parse(&window.rest()[..length], window.place())
                        .map_or(Ok(()), &mut *visit)?;
                    window.consume(length);
                }
                if window.rest().len() > 2 * limits.event_bytes_max {
                    visit(Item::rejected(Reason::TooLarge, window.rest(), window.place()))?;
                    window.abandon();
                }
            }
        }
        Ok(window.fill().map_err(FileError::from)?)
    }

    fn times(&self) -> &TimeReader {
        match self {
            Self::Values(values) => &values.times,
            Self::Lines(lines, _) => &lines.times,
            Self::Table(table) => &table.times,
        }
    }
}

/// Whether text with these first bytes is UTF-16.
pub fn is_utf_16(head: &[u8]) -> bool {
    encoding::utf_16(head).is_some()
}

/// Visits JSON or MessagePack as it comes, with no survey. The text may be UTF-16.
pub fn read_events<E: From<FileError>>(
    mut source: impl Read,
    decoder: &mut Decoder,
    mut visit: impl FnMut(Item<'_>, Syntax) -> Result<(), E>,
) -> Result<(), E> {
    // Two bytes are an event already, and a pipe may have no third for a long time.
    let mut window = Window::open(Box::new(&mut source), 2).map_err(FileError::from)?;
    while matches!(window.rest(), [0xef, 0xbb] | [0, _] | [_, 0] | [0, _, _] | [_, 0, _])
        && window.fill().map_err(FileError::from)?
    {}
    let input = Input::new(window.rest());
    let (mut syntax, mark) = (input.syntax(), window.rest().len() - input.rest().len());
    if is_utf_16(window.rest()) {
        syntax = Syntax::Json;
        window.convert(None).map_err(FileError::from)?;
    }
    window.consume(mark);
    let times = TimeReader::new(TimeSettings::default(), 0);
    let mut parser = Parser::Values(Values::new(decoder, syntax, None, times));
    while parser.step(&mut window, &mut |item| visit(item, syntax))? {}
    Ok(())
}
