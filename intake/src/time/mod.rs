//! Times as files and devices write them, and what had to be assumed to read them.

pub(crate) mod spelling;

use epochring_blob::EPOCH_END;
use epochring_blob::msgpack::{self, EXT_TIMESTAMP, Token};
use jiff::civil::{Date, Time};
use jiff::fmt::strtime::BrokenDownTime;
use jiff::tz::{AmbiguousOffset, TimeZone};
use jiff::{SignedDuration, Timestamp};

use self::spelling::Spelled;
use crate::Reason;
use crate::tags::EPOCH_SECONDS_MIN;

/// A clock in another zone is up to this far ahead.
const AHEAD_MAX: SignedDuration = SignedDuration::from_hours(26);

/// A line of a file that is further behind the one before it is of the next year.
const BEHIND_MAX: SignedDuration = SignedDuration::from_hours(24 * 60);

/// How to read 03/04/2026.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DateOrder {
    /// The third of April.
    DayFirst,
    /// The fourth of March.
    MonthFirst,
}

/// What a user has said of the times in some input.
#[derive(Debug, Clone, Default)]
pub struct TimeSettings {
    /// The zone of a time that names none. It is UTC otherwise.
    pub zone: Option<TimeZone>,
    /// A `strptime` format, in the place of the usual spellings.
    pub format: Option<String>,
    /// The order of day and month.
    pub order: Option<DateOrder>,
    /// The year of a file's first time, if it names none.
    pub year: Option<i16>,
}

/// Reads a zone such as `Europe/Berlin`, `UTC` or `+01:00`.
pub fn parse_zone(text: &str) -> Result<TimeZone, String> {
    let fixed = spelling::parse(&format!("2000-01-01 00:00 {text}")).and_then(|time| time.offset);
    fixed
        .map_or_else(|| TimeZone::get(text), |offset| Ok(TimeZone::fixed(offset)))
        .map_err(|_| format!("{text:?} is not a zone such as Europe/Berlin, UTC or +01:00"))
}

/// What the times that were read left open.
#[derive(Debug, Clone, Default)]
pub(crate) struct Assumptions {
    pub without_zone: u64,
    pub without_clock: u64,
    /// Local times that a change of the clocks skipped or repeated.
    pub at_clock_change: u64,
    pub first_year: Option<i16>,
    /// For each order, a date that can be read in that one alone.
    pub only_day_first: Option<String>,
    pub only_month_first: Option<String>,
    /// A date that can be read in both.
    pub either_order: Option<String>,
}

#[derive(Debug, Clone, Copy)]
enum MissingYear {
    NearestTo(Timestamp),
    /// Times go forward, up to when the file was last written.
    InFile {
        previous: Option<Timestamp>,
        written: Timestamp,
    },
}

/// Reads the times of one stream.
#[derive(Debug, Clone)]
pub struct TimeReader {
    pub(crate) settings: TimeSettings,
    missing_year: MissingYear,
    pub(crate) assumed: Assumptions,
}

impl TimeReader {
    /// For a file that was last written in the given second.
    pub fn new(settings: TimeSettings, written: u64) -> Self {
        let missing_year = MissingYear::InFile { previous: None, written: timestamp_of(written) };
        Self { settings, missing_year, assumed: Assumptions::default() }
    }

    /// For live input: from here on, a time with no year is in the year that is nearest.
    pub fn set_now(&mut self, second: u64) {
        self.missing_year = MissingYear::NearestTo(timestamp_of(second));
    }

    /// Reads a time that an event can be filed under.
    pub fn read(&mut self, text: &str) -> Result<Timestamp, Reason> {
        let text = text.trim();
        let time = match &self.settings.format {
            _ if text.is_empty() => return Err(Reason::NoTime),
            Some(format) => {
                let parts = BrokenDownTime::parse(format, text).map_err(|_| Reason::BadTime)?;
                match parts.to_timestamp() {
                    Ok(time) => time,
                    Err(_) => self.settle(from_parts(&parts).ok_or(Reason::BadTime)?, text)?,
                }
            }
            None => return self.read_usual(text),
        };
        in_range(time)
    }

    /// The same for a format that has a spelling of its own, whatever the settings say.
    pub(crate) fn read_usual(&mut self, text: &str) -> Result<Timestamp, Reason> {
        in_range(match spelling::parse(text) {
            Some(spelled) => self.settle(spelled, text)?,
            None => unix_time(text).ok_or(Reason::BadTime)?,
        })
    }

    pub(crate) fn read_value(&mut self, value: Option<Token<'_>>) -> Result<Timestamp, Reason> {
        match value {
            None | Some(Token::Nil) => Err(Reason::NoTime),
            Some(Token::Str(text) | Token::Bin(text)) => {
                self.read(str::from_utf8(text).map_err(|_| Reason::BadTime)?)
            }
            Some(Token::Uint(number)) => self.read(&number.to_string()),
            Some(Token::Int(number)) => self.read(&number.to_string()),
            Some(Token::Float(number)) => self.read(&number.to_string()),
            Some(Token::Ext(EXT_TIMESTAMP, payload)) => msgpack::timestamp(payload)
                .and_then(|(second, _)| Timestamp::from_second(second).ok())
                .map_or(Err(Reason::BadTime), in_range),
            Some(_) => Err(Reason::BadTime),
        }
    }

    /// The order that was named, or else the one that the dates so far have shown.
    pub(crate) fn order(&self) -> Option<DateOrder> {
        let shown = match (&self.assumed.only_day_first, &self.assumed.only_month_first) {
            (Some(_), None) => Some(DateOrder::DayFirst),
            (None, Some(_)) => Some(DateOrder::MonthFirst),
            _ => None,
        };
        self.settings.order.or(shown)
    }

    fn settle(&mut self, mut spelled: Spelled, text: &str) -> Result<Timestamp, Reason> {
        if spelled.may_be_day_first {
            spelled = spelled.in_order(self.order_of(&spelled, text)?);
        }
        let zone = match spelled.offset {
            Some(offset) => TimeZone::fixed(offset),
            None => self.settings.zone.clone().unwrap_or(TimeZone::UTC),
        };
        let in_year = |year| {
            let date = Date::new(year, spelled.month, spelled.day).ok()?;
            let local =
                zone.to_ambiguous_timestamp(date.to_datetime(spelled.time.unwrap_or_default()));
            let is_plain = matches!(local.offset(), AmbiguousOffset::Unambiguous { .. });
            Some((local.compatible().ok()?, is_plain))
        };
        let year = spelled.year.or_else(|| self.find_year(|year| Some(in_year(year)?.0)));
        let (time, is_plain) = year.and_then(in_year).ok_or(Reason::BadTime)?;
        self.assumed.without_zone += u64::from(spelled.offset.is_none());
        self.assumed.without_clock += u64::from(spelled.time.is_none());
        self.assumed.at_clock_change += u64::from(!is_plain);
        Ok(time)
    }

    fn order_of(&mut self, spelled: &Spelled, text: &str) -> Result<DateOrder, Reason> {
        let assumed = &mut self.assumed;
        let (sample, order) = match (spelled.month, spelled.day) {
            (13..=31, 1..=12) => (&mut assumed.only_day_first, Ok(DateOrder::DayFirst)),
            (1..=12, 13..=31) => (&mut assumed.only_month_first, Ok(DateOrder::MonthFirst)),
            (first @ 1..=12, second @ 1..=12) if first != second => {
                (&mut assumed.either_order, Err(Reason::AmbiguousDate))
            }
            _ => return Ok(DateOrder::DayFirst),
        };
        sample.get_or_insert_with(|| text.to_owned());
        self.settings.order.map_or(order, Ok)
    }

    fn find_year(&mut self, in_year: impl Fn(i16) -> Option<Timestamp>) -> Option<i16> {
        let around = |time: Timestamp| {
            let year = TimeZone::UTC.to_datetime(time).year();
            // Far enough back to meet a 29th of February.
            (year - 4..=year + 1).filter_map(|year| Some((year, in_year(year)?)))
        };
        let (previous, written) = match &mut self.missing_year {
            MissingYear::NearestTo(now) => {
                let nearest = around(*now).min_by_key(|(_, time)| time.duration_since(*now).abs());
                return nearest.map(|(year, _)| year);
            }
            MissingYear::InFile { previous, written } => (previous, *written),
        };
        let is_past = |(_, time): &(i16, Timestamp)| time.duration_since(written) <= AHEAD_MAX;
        let (year, time) = match (*previous, self.settings.year) {
            (None, Some(year)) => (year, in_year(year)?),
            (None, None) => around(written).rfind(is_past)?,
            (Some(previous), _) => {
                let follows =
                    |(_, time): &(_, Timestamp)| previous.duration_since(*time) <= BEHIND_MAX;
                let next = around(previous).filter(is_past).find(follows);
                next.or_else(|| around(previous).rfind(is_past))?
            }
        };
        *previous = Some(time);
        self.assumed.first_year.get_or_insert(year);
        Some(year)
    }
}

fn timestamp_of(second: u64) -> Timestamp {
    Timestamp::from_second(second.min(EPOCH_END) as i64).unwrap_or_default()
}

/// The epoch of a time that a [`TimeReader`] gave.
pub(crate) fn second_of(time: Timestamp) -> u64 {
    time.as_second().unsigned_abs()
}

fn in_range(time: Timestamp) -> Result<Timestamp, Reason> {
    (Timestamp::UNIX_EPOCH..timestamp_of(EPOCH_END))
        .contains(&time)
        .then_some(time)
        .ok_or(Reason::BadTime)
}

fn from_parts(parts: &BrokenDownTime) -> Option<Spelled> {
    let date = parts.to_date().ok();
    Some(Spelled {
        year: date.map(Date::year).or(parts.year()),
        month: date.map(Date::month).or(parts.month())?,
        day: date.map(Date::day).or(parts.day())?,
        may_be_day_first: false,
        time: Some(parts.hour().map_or(Ok(Time::midnight()), |_| parts.to_time()).ok()?),
        offset: parts.offset(),
    })
}

/// Seconds down to nanoseconds, with a decimal point or comma, or with an exponent.
fn unix_time(text: &str) -> Option<Timestamp> {
    if text.contains(['e', 'E']) {
        let number = text.parse::<f64>().ok().filter(|number| *number < u64::MAX as f64)?;
        return unix_time(&number.to_string());
    }
    let (whole, fraction) = text.split_once(['.', ',']).unwrap_or((text, "0"));
    let whole: u64 = whole.parse().ok().filter(|whole| *whole >= EPOCH_SECONDS_MIN)?;
    let mut nanoseconds =
        i128::from(whole) * 1_000_000_000 + i128::from(spelling::nanoseconds(fraction)?);
    while nanoseconds >= i128::from(EPOCH_SECONDS_MIN) * 1_000_000_000_000 {
        nanoseconds /= 1000;
    }
    Timestamp::from_nanosecond(nanoseconds).ok()
}
