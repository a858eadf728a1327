//! Parses the times in files and syslog, and records what it had to assume, such as the zone.

mod number;
pub(crate) mod spelling;
mod year;
pub(crate) mod zone;

use std::sync::Arc;

use epochring_blob::EPOCH_END;
use epochring_blob::msgpack::{self, EXT_TIMESTAMP, Token};
use jiff::civil::{Date, DateTime, Time};
use jiff::fmt::strtime::BrokenDownTime;
use jiff::tz::{AmbiguousOffset, Offset, TimeZone};
use jiff::{SignedDuration, Timestamp};

use self::spelling::{Day, Spelled, Zone};
use self::year::Years;
use self::zone::Sequence;
use crate::Reason;

/// When clocks go back, a live time is the one of its two readings that is this close to now.
const LIVE_DELAY_MAX: SignedDuration = SignedDuration::from_mins(30);

/// How to read 03/04/26.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DateOrder {
    /// The third of April.
    DayFirst,
    /// The fourth of March.
    MonthFirst,
    /// The 26th of April 2003.
    YearFirst,
}

impl DateOrder {
    pub(crate) const ALL: [Self; 3] = [Self::DayFirst, Self::MonthFirst, Self::YearFirst];
}

/// The user's flags for reading times.
#[derive(Debug, Clone, Default)]
pub struct TimeSettings {
    /// The zone of a time that names none. It is UTC otherwise.
    pub zone: Option<TimeZone>,
    /// A `strptime` format, in the place of the usual spellings.
    pub format: Option<String>,
    pub order: Option<DateOrder>,
    /// The year of a file's first time, if it names none.
    pub year: Option<i16>,
}

/// Reads a zone such as `Europe/Berlin`, `UTC` or `+01:00`.
pub fn parse_zone(text: &str) -> Result<TimeZone, String> {
    match spelling::parse(&format!("2000-01-01 00:00 {text}")).map(|time| time.zone) {
        Some(Zone::Offset(offset)) => Ok(TimeZone::fixed(offset)),
        _ => TimeZone::get(text)
            .map_err(|_| format!("{text:?} is not a zone such as Europe/Berlin, UTC or +01:00")),
    }
}

/// Reads a time that needs nothing else to be understood. Without a zone it is in UTC.
pub fn parse_time(text: &str) -> Option<Timestamp> {
    let spelled = spelling::parse(text)?;
    let local = spelled.only_date()?.to_datetime(spelled.time.unwrap_or_default());
    match spelled.zone {
        Zone::Unnamed => Offset::UTC.to_timestamp(local).ok(),
        Zone::Offset(offset) => offset.to_timestamp(local).ok(),
        Zone::Named(name) if name.contains('/') => {
            TimeZone::get(name).ok()?.to_timestamp(local).ok()
        }
        Zone::Named(name) => zone::usual_offset(name)?.to_timestamp(local).ok(),
    }
}

/// What had to be assumed about the times that were read so far.
#[derive(Debug, Clone, Default)]
pub(crate) struct Assumptions {
    pub without_zone: u64,
    pub without_clock: u64,
    /// Local times that a change of the clocks skipped or repeated.
    pub at_clock_change: u64,
    pub excel_days: u64,
    /// A time with no date went backwards, and so was taken to be on the next day.
    pub has_passed_midnight: bool,
    pub first_year: Option<i16>,
    /// The first abbreviation that was read by its usual meaning.
    pub abbreviation: Option<(Arc<str>, Offset)>,
    /// For each of [`DateOrder::ALL`], an example date that rules that order out.
    pub not_in_order: [Option<Arc<str>>; 3],
    /// An example date that can be read in several orders.
    pub in_several_orders: Option<Arc<str>>,
}

impl Assumptions {
    /// The orders that all dates so far can be in.
    pub fn orders(&self) -> Vec<DateOrder> {
        DateOrder::ALL.into_iter().filter(|it| self.not_in_order[*it as usize].is_none()).collect()
    }
}

/// Reads the times of one stream.
#[derive(Debug, Clone)]
pub struct TimeReader {
    pub(crate) settings: TimeSettings,
    /// Now, or when the file was last written.
    latest: Timestamp,
    is_live: bool,
    /// The input is read only once, so the user cannot run it again with better settings.
    pub(crate) is_followed: bool,
    years: Years,
    sequence: Sequence,
    pub(crate) assumed: Assumptions,
}

impl TimeReader {
    /// For a file that was last written in the given second.
    pub fn new(settings: TimeSettings, written: u64) -> Self {
        let (years, sequence, assumed) = Default::default();
        let latest = timestamp_of(written);
        Self { settings, latest, is_live: false, is_followed: false, years, sequence, assumed }
    }

    /// For live input: from here on, a time with no year is in the year that is nearest.
    pub fn set_now(&mut self, second: u64) {
        (self.latest, self.is_live, self.is_followed) = (timestamp_of(second), true, true);
    }

    /// Whether a year is later than next year.
    pub(crate) fn is_future(&self, year: i16) -> bool {
        year > TimeZone::UTC.to_datetime(self.latest).year() + 1
    }

    /// A reader for a second pass over the same times, which knows how many years they span.
    pub(crate) fn rewound(&self) -> Self {
        let (years, (sequence, assumed)) = (self.years.rewound(self.latest), Default::default());
        Self { years, sequence, assumed, ..self.clone() }
    }

    /// Reads a time, which must be in the range of epochs.
    pub fn read(&mut self, text: &str) -> Result<Timestamp, Reason> {
        let text = text.trim();
        if text.is_empty() {
            return Err(Reason::NoTime);
        }
        let Some(format) = &self.settings.format else { return self.read_usual(text) };
        let parts = BrokenDownTime::parse(format, text).map_err(|_| Reason::BadTime)?;
        in_range(match parts.to_timestamp() {
            Ok(time) => time,
            Err(_) => self.resolve(from_parts(&parts).ok_or(Reason::BadTime)?, text)?,
        })
    }

    /// As [`Self::read`], for a table's cell, which may also hold Excel's count of days.
    pub(crate) fn read_cell(&mut self, text: &str) -> Result<Timestamp, Reason> {
        self.read(text).or_else(|reason| {
            let time = number::excel_time(text).filter(|_| self.settings.format.is_none());
            let time = self.apply_zone(time.ok_or(reason)?, Zone::Unnamed)?;
            self.assumed.excel_days += 1;
            Ok(time)
        })
    }

    /// As [`Self::read`], but ignores the user's `strptime` format.
    pub(crate) fn read_usual(&mut self, text: &str) -> Result<Timestamp, Reason> {
        let day_of =
            |text: &str| Offset::UTC.to_timestamp(spelling::parse(text)?.only_date()?.into()).ok();
        let ahead = |time: Timestamp| time.duration_since(self.latest);
        let is_unlikely =
            |unix: Timestamp| ahead(unix) > year::AHEAD_MAX || unix.as_second() < 1_000_000_000;
        // `2026030410` is an hour of 2026, and the Unix time of a second in 2034.
        let unix = number::unix_time(text).filter(|&unix| {
            day_of(text)
                .is_none_or(|day| !is_unlikely(unix) && ahead(unix).abs() < ahead(day).abs())
        });
        let Some(unix) = unix else {
            return in_range(self.resolve(spelling::parse(text).ok_or(Reason::BadTime)?, text)?);
        };
        // `260304100000` is more likely a date that lacks its century than a time in 1978.
        let lacks_century = || {
            matches!(text.len(), 10 | 12)
                && day_of(&format!("20{text}")).is_some_and(|day| ahead(day) <= year::AHEAD_MAX)
        };
        // `2026023010` is more likely a date that does not exist than a time in 2034.
        let is_bad_date = || number::leading_year(text).is_some_and(|year| !self.is_future(year));
        let is_date = is_unlikely(unix) && (lacks_century() || is_bad_date());
        if is_date || number::is_in_windows_ticks(text) {
            Err(Reason::BadTime)
        } else {
            in_range(unix)
        }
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
        self.settings.order.or(match self.assumed.orders()[..] {
            [only] => Some(only),
            _ => None,
        })
    }

    fn resolve(&mut self, spelled: Spelled<'_>, text: &str) -> Result<Timestamp, Reason> {
        let (day, clock) = (self.day_of(&spelled, text)?, spelled.time.unwrap_or_default());
        let date = match day.year {
            Some(year) => day.in_year(year),
            None => self.find_year(day, clock),
        };
        let time =
            self.apply_zone(date.ok_or(Reason::BadTime)?.to_datetime(clock), spelled.zone)?;
        self.assumed.without_clock += u64::from(spelled.time.is_none());
        Ok(time)
    }

    fn day_of(&mut self, spelled: &Spelled<'_>, text: &str) -> Result<Day, Reason> {
        let (only, assumed) = (spelled.only_day(), &mut self.assumed);
        let orders = assumed.not_in_order.iter_mut().zip(spelled.days);
        for (sample, _) in orders.filter(|(_, day)| day.is_none()) {
            sample.get_or_insert_with(|| text.into());
        }
        if only.is_none() {
            assumed.in_several_orders.get_or_insert_with(|| text.into());
        }
        match self.settings.order {
            Some(DateOrder::YearFirst) if let Some(day) = spelling::with_short_year_first(text) => {
                Ok(day)
            }
            Some(order) => spelled.days[order as usize].ok_or(Reason::BadTime),
            None => only.ok_or(Reason::AmbiguousDate),
        }
    }

    fn find_year(&mut self, day: Day, clock: Time) -> Option<Date> {
        const LEAP_YEAR: i16 = 2000;
        let any = day.in_year(LEAP_YEAR)?;
        // The zone is ignored, since it moves a time by less than the margins in `year`.
        let in_year = |year| {
            let day_before = || any.yesterday().ok()?.with().year(year).build().ok();
            let date = day.in_year(year).or_else(day_before)?;
            Offset::UTC.to_timestamp(date.to_datetime(clock)).ok()
        };
        let year = match self.is_live {
            true => year::nearest(self.latest, &in_year)?,
            false => self.years.next(self.latest, self.settings.year, &in_year)?,
        };
        let date = match (day.month, day.day) {
            (2, 29) if self.settings.year.is_none() => {
                self.years.note_leap_day(year);
                day.in_year(year::last_leap(year))
            }
            _ => day.in_year(year),
        }?;
        self.assumed.first_year.get_or_insert(date.year());
        Some(date)
    }

    fn apply_zone(&mut self, local: DateTime, named: Zone<'_>) -> Result<Timestamp, Reason> {
        let own = self.settings.zone.as_ref();
        let zone = match named {
            Zone::Offset(offset) => return offset.to_timestamp(local).map_err(|_| Reason::BadTime),
            Zone::Unnamed => own.cloned().unwrap_or(TimeZone::UTC),
            Zone::Named(name) if name.contains('/') => {
                TimeZone::get(name).map_err(|_| Reason::BadTime)?
            }
            Zone::Named(name) => {
                TimeZone::fixed(match own.and_then(|own| zone::offset_in(own, name, local)) {
                    Some(offset) => offset,
                    None if let Some(offset) = zone::usual_offset(name) => {
                        self.assumed.abbreviation.get_or_insert_with(|| (name.into(), offset));
                        offset
                    }
                    // A fixed `--zone` has no abbreviation to compare, so it is trusted.
                    None => own
                        .and_then(|own| own.to_fixed_offset().ok())
                        .ok_or(Reason::AmbiguousZone)?,
                })
            }
        };
        let candidates = zone.to_ambiguous_timestamp(local);
        let time = match (candidates.offset(), candidates.earlier(), candidates.later()) {
            (AmbiguousOffset::Fold { .. }, Ok(earlier), Ok(later)) => {
                let is_now = |time: &Timestamp| {
                    self.is_live && time.duration_since(self.latest).abs() <= LIVE_DELAY_MAX
                };
                let current = [earlier, later].into_iter().find(is_now);
                current.unwrap_or_else(|| self.sequence.choose(earlier, later))
            }
            (.., later) => later.map_err(|_| Reason::BadTime)?,
        };
        self.sequence.add(time);
        self.assumed.without_zone += u64::from(named == Zone::Unnamed);
        self.assumed.at_clock_change += u64::from(candidates.is_ambiguous());
        Ok(time)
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
    let range = Timestamp::UNIX_EPOCH..timestamp_of(EPOCH_END);
    if range.contains(&time) { Ok(time) } else { Err(Reason::BadTime) }
}

fn from_parts(parts: &BrokenDownTime) -> Option<Spelled<'_>> {
    let date = parts.to_date().ok();
    let day = Day {
        year: date.map(Date::year).or(parts.year()),
        month: date.map(Date::month).or(parts.month())?,
        day: date.map(Date::day).or(parts.day())?,
    };
    let named = parts.iana_time_zone().map_or(Zone::Unnamed, Zone::Named);
    Some(Spelled {
        days: [Some(day); 3],
        time: Some(parts.hour().map_or(Ok(Time::midnight()), |_| parts.to_time()).ok()?),
        zone: parts.offset().map_or(named, Zone::Offset),
    })
}
