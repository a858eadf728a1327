//! The flags that say how a log is read, for `import` and for the agent.

use epochring_intake::{DateOrder, RecordStart, Rule, TimeSettings, parse_zone};
use jiff::tz::TimeZone;

/// How a log's records and their times are read.
#[derive(Debug, Clone, clap::Args)]
pub struct LogFlags {
    /// The column or the path, such as properties.time, that holds each event's time. Two columns
    /// are joined by date,time [default: a log's own time, or the field epoch]
    #[arg(long, value_name = "PATH", help_heading = "Times")]
    pub time_field: Option<String>,

    /// How that time is written, as for strptime: '%d/%m/%y %H:%M' [default: any usual way]
    #[arg(long, value_name = "FORMAT", help_heading = "Times")]
    time_format: Option<String>,

    /// The zone of times that name none, such as Europe/Berlin or +01:00 [default: UTC]
    #[arg(long, allow_hyphen_values = true, value_parser = parse_zone, help_heading = "Times")]
    zone: Option<TimeZone>,

    /// Whether 03/04/26 has its day first (dmy), its month (mdy) or its year (ymd)
    #[arg(long, value_name = "ORDER", value_parser = parse_order, help_heading = "Times")]
    date_order: Option<DateOrder>,

    /// A regex whose named groups become fields: '(?<time>\S+) (?<ms:int>\d+) (?<message>.*)'
    #[arg(long, value_name = "REGEX", help_heading = "Other text")]
    #[allow(rustdoc::invalid_html_tags, reason = "it is help text")]
    pub rule: Option<Rule>,

    /// A regex that the first line of a record starts with. Other lines join the one before
    #[arg(long, value_name = "REGEX", help_heading = "Other text")]
    pub record_start: Option<RecordStart>,
}

fn parse_order(text: &str) -> Result<DateOrder, &'static str> {
    match text {
        "dmy" => Ok(DateOrder::DayFirst),
        "mdy" => Ok(DateOrder::MonthFirst),
        "ymd" => Ok(DateOrder::YearFirst),
        _ => Err("the orders are dmy, mdy and ymd"),
    }
}

impl LogFlags {
    pub fn times(&self) -> TimeSettings {
        TimeSettings {
            zone: self.zone.clone(),
            format: self.time_format.clone(),
            order: self.date_order,
            year: None,
        }
    }
}
