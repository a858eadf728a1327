//! The flags of `import` that describe a file.

use epochring_intake::file::{DecimalMark, Encoding, Format, Options, TableOptions};
use epochring_intake::{Limits, TimeSettings};
use epochring_service::log_flags::LogFlags;

#[derive(Debug, clap::Args)]
pub struct FileFlags {
    /// What the files hold [default: detected]
    #[arg(long, value_enum)]
    format: Option<FormatFlag>,

    /// The encoding of files with no byte-order mark, such as windows-1251 [default: UTF-8, or else Windows-1252]
    #[arg(long)]
    encoding: Option<Encoding>,

    #[command(flatten)]
    log: LogFlags,

    /// The year of a file's first time, where times name none [default: by when it was last written]
    #[arg(long, value_parser = clap::value_parser!(i16).range(1970..2286), help_heading = "Times")]
    year: Option<i16>,

    /// The character between cells, or `tab` [default: detected]
    #[arg(long, value_name = "CHAR", value_parser = parse_separator, help_heading = "Tables")]
    separator: Option<u8>,

    /// Whether cells may be in quotes (csv), or a quote is ordinary text (none) [default: detected]
    #[arg(long, value_parser = ["csv", "none"], value_name = "RULE", help_heading = "Tables")]
    quotes: Option<String>,

    /// The line of the header [default: detected]
    #[arg(long, value_name = "N", help_heading = "Tables")]
    header_line: Option<u64>,

    /// The columns' names, for a table with no header
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', help_heading = "Tables")]
    columns: Vec<String>,

    /// The decimal mark: point or comma [default: detected]
    #[arg(long, value_name = "MARK", value_parser = parse_mark, help_heading = "Tables")]
    decimal: Option<DecimalMark>,

    /// A cell that stands for no value, such as n/a. May be repeated
    #[arg(long = "null", value_name = "TEXT", allow_hyphen_values = true, help_heading = "Tables")]
    nulls: Vec<String>,

    /// A column that stays text whatever it holds. May be repeated
    #[arg(long = "text-column", value_name = "NAME", help_heading = "Tables")]
    text_columns: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum FormatFlag {
    /// JSON lines, or an array
    #[value(aliases = ["jsonl", "ndjson"])]
    Json,
    Msgpack,
    /// A table with any separator
    Csv,
    /// A table with tabs
    Tsv,
    Syslog,
    /// Apache's or nginx's common or combined log
    #[value(aliases = ["apache", "nginx", "common", "combined"])]
    Access,
    /// The W3C extended log of IIS or CloudFront
    W3c,
    /// By --rule, or else each record as the message of an event
    Text,
}

fn parse_separator(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | br"\t" => Ok(b'\t'),
        [byte] if !b"\"\r\n".contains(byte) => Ok(*byte),
        _ => Err("it is one ASCII character other than a quote, or `tab`"),
    }
}

fn parse_mark(text: &str) -> Result<DecimalMark, &'static str> {
    match text {
        "point" | "." => Ok(DecimalMark::Point),
        "comma" | "," => Ok(DecimalMark::Comma),
        _ => Err("the marks are point and comma"),
    }
}

impl FileFlags {
    /// For a file that was last written in the given second.
    pub fn options(&self, written: u64, limits: Limits) -> anyhow::Result<Options> {
        let format = self.format.map(|format| match format {
            FormatFlag::Json => Format::Json,
            FormatFlag::Msgpack => Format::MessagePack,
            FormatFlag::Csv | FormatFlag::Tsv => Format::Csv,
            FormatFlag::Syslog => Format::Syslog,
            FormatFlag::Access => Format::Access,
            FormatFlag::W3c => Format::W3c,
            FormatFlag::Text => Format::Text,
        });
        let fits_rule = self.log.rule.is_none() || format.is_none_or(|it| it == Format::Text);
        anyhow::ensure!(fits_rule, "--rule is a format of its own; leave out --format");
        let table = TableOptions {
            separator: self.separator.or((self.format == Some(FormatFlag::Tsv)).then_some(b'\t')),
            has_quotes: self.quotes.as_ref().map(|rule| rule == "csv"),
            header_line: self.header_line,
            columns: self.columns.clone(),
            decimal: self.decimal,
            nulls: self.nulls.clone(),
            text_columns: self.text_columns.clone(),
        };
        let LogFlags { time_field, rule, record_start, .. } = self.log.clone();
        let times = TimeSettings { year: self.year, ..self.log.times() };
        Ok(Options {
            format,
            encoding: self.encoding,
            rule,
            record_start,
            table,
            time_field,
            times,
            written,
            limits,
        })
    }
}
