//! Times, always in UTC. They are seconds since 1970, or broken down as in C:
//! `[year, month from 0, day, hour, minute, second, weekday, day of the year from 0]`.
//!
//! Unlike jq, these keep fractions of a second.

use jiff::civil::{DateTime, date};
use jiff::fmt::strtime::{BrokenDownTime, Config, PosixCustom};
use jiff::{SignedDuration, Timestamp};

use super::{Entry, strptime};
use crate::jq::value::{Error, Result, Value, number};

const ISO_8601: &str = "%Y-%m-%dT%H:%M:%SZ";

/// The calendar repeats after this many years, weekdays included.
const CYCLE_YEARS: i64 = 400;
const CYCLE_SECONDS: i64 = 146_097 * 86_400;
const UNIX_EPOCH: DateTime = date(1970, 1, 1).at(0, 0, 0, 0);

/// About where a year stops fitting C's `int`, as it must in jq.
const SECONDS_MAX: f64 = 6.7e16;

pub(super) const ALL: &[Entry] = &[
    ("now", 0, |_, _| Ok(Value::Float(Timestamp::now().as_microsecond() as f64 / 1e6))),
    ("gmtime", 0, |seconds, _| {
        let seconds =
            seconds.as_float().ok_or_else(|| Error::new("gmtime() requires numeric inputs"))?;
        Ok(Time::at(seconds)?.broken_down().into())
    }),
    ("mktime", 0, |time, _| make_time(&time)),
    ("strftime", 1, |time, [format, ..]| {
        let time = Time::to_format(&time)?;
        time.format(format.text_or("strftime/1 requires a string format")?)
    }),
    ("strptime", 1, |text, [format, ..]| strptime::parse(&text, format)),
    ("todate", 0, |time, _| Time::to_format(&time)?.format("%Y-%m-%dT%H:%M:%S%.fZ")),
    ("fromdate", 0, |text, _| match text.as_text().map(str::parse::<Timestamp>) {
        Some(Ok(time)) if time.subsec_nanosecond() != 0 => {
            Ok(Value::Float(time.as_microsecond() as f64 / 1e6))
        }
        rfc_3339 => strptime::parse(&text, &ISO_8601.into())
            .and_then(|time| make_time(&time))
            .or_else(|error| {
                rfc_3339.and_then(|it| it.ok()).map(|it| Value::Int(it.as_second())).ok_or(error)
            }),
    }),
];

fn make_time(time: &Value) -> Result {
    let fields = time.array_or("mktime requires array inputs")?;
    let time = Time::of_fields(fields)
        .ok_or_else(|| Error::new("mktime requires parsed datetime inputs"))?;
    Ok(number::narrowed(time.seconds as f64 + time.fraction))
}

/// A time in any year, where jiff stops at 9999. Milliseconds that are taken for seconds go past that.
#[derive(Clone, Copy)]
pub(super) struct Time {
    seconds: i64,
    fraction: f64,
}

impl Time {
    pub fn at(seconds: f64) -> Result<Self> {
        let time = Self { seconds: seconds.floor() as i64, fraction: seconds - seconds.floor() };
        let too_large = || Error::new("error converting number of seconds since epoch to datetime");
        (seconds.abs() < SECONDS_MAX).then_some(time).ok_or_else(too_large)
    }

    /// A field past its range carries over into the next, and a missing one is 0.
    pub fn of(year: i64, month: i64, day: i64, seconds: i64) -> Self {
        let year = year + month.div_euclid(12) - 1970;
        let start =
            date(1970 + year.rem_euclid(CYCLE_YEARS) as i16, month.rem_euclid(12) as i8 + 1, 1);
        let start = start.duration_since(UNIX_EPOCH.date()).as_secs()
            + year.div_euclid(CYCLE_YEARS) * CYCLE_SECONDS;
        Self { seconds: start + (day - 1) * 86_400 + seconds, fraction: 0.0 }
    }

    fn of_fields(fields: &[Value]) -> Option<Self> {
        let mut numbers = [1900.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0];
        for (number, field) in numbers.iter_mut().zip(fields) {
            *number = field.as_float().filter(|it| !it.is_nan())?;
        }
        // C counts years from 1900, and cuts off a fraction after that.
        numbers[0] = (numbers[0] - 1900.0).trunc() + 1900.0;
        let [year, month, day, hour, minute, second, ..] = numbers.map(|it| i64::from(it as i32));
        let time = Self::of(year, month, day, hour * 3600 + minute * 60 + second);
        Some(Self { fraction: numbers[5].fract().max(0.0), ..time })
    }

    fn to_format(time: &Value) -> Result<Self> {
        match time.as_float() {
            Some(seconds) => Self::at(seconds),
            None => (time.as_array().and_then(Self::of_fields))
                .ok_or_else(|| Error::new("strftime/1 requires parsed datetime inputs")),
        }
    }

    /// The same moment in a cycle that jiff knows, and the years to add to that.
    pub fn civil(self) -> (DateTime, i64) {
        // A float of today's seconds holds no more than microseconds.
        let micros = (self.fraction * 1e6).round().min(999_999.0) as i32;
        let in_cycle = SignedDuration::new(self.seconds.rem_euclid(CYCLE_SECONDS), micros * 1000);
        (UNIX_EPOCH + in_cycle, self.seconds.div_euclid(CYCLE_SECONDS) * CYCLE_YEARS)
    }

    pub fn fields(self) -> [i64; 8] {
        let (time, more_years) = self.civil();
        [
            i64::from(time.year()) + more_years,
            i64::from(time.month()) - 1,
            time.day().into(),
            time.hour().into(),
            time.minute().into(),
            time.second().into(),
            time.weekday().to_sunday_zero_offset().into(),
            i64::from(time.day_of_year()) - 1,
        ]
    }

    fn broken_down(self) -> Vec<Value> {
        let mut fields = self.fields().map(Value::Int);
        fields[5] = number::narrowed(self.seconds.rem_euclid(60) as f64 + self.fraction);
        fields.into()
    }

    /// As C's `strftime`, which copies what it does not know.
    fn format(self, format: &str) -> Result {
        let (time, more_years) = self.civil();
        let (year, config) =
            (i64::from(time.year()) + more_years, Config::new().custom(PosixCustom::new()));
        let (mut out, mut rest) = (String::new(), format);
        while let Some((plain, after)) = rest.split_once('%') {
            let modifiers =
                after.trim_start_matches(|it: char| it.is_ascii_digit() || "_-^#.EO".contains(it));
            let letter = modifiers.chars().next();
            let directive =
                &after[..after.len() - modifiers.len() + letter.map_or(0, char::len_utf8)];
            let letter = letter.unwrap_or('\0');
            (out, rest) = (out + plain, &after[directive.len()..]);
            let known = format!("%{}", directive.replace(['E', 'O'], ""));
            let piece = match (letter, &*known) {
                (_, "%Y" | "%-Y") => year.to_string(),
                (_, "%G") => (i64::from(time.iso_week_date().year()) + more_years).to_string(),
                (_, "%C") => format!("{:02}", year.div_euclid(100)),
                (_, "%F") => format!("{year}{}", time.strftime("-%m-%d")),
                (_, "%c") => format!("{}{year}", time.strftime("%a %b %e %T ")),
                (_, "%y") => format!("{:02}", year.rem_euclid(100)),
                (_, "%g") => format!("{:02}", time.iso_week_date().year() % 100),
                (_, "%D" | "%x") => {
                    format!("{}{:02}", time.strftime("%m/%d/"), year.rem_euclid(100))
                }
                ('s', _) => self.seconds.to_string(),
                ('z', _) => "+0000".into(),
                ('Z', _) => "UTC".into(),
                _ if "aAbBcCdDeFfgGhHIjklmMnpPrRStTuUVwWxXyY%".contains(letter) => {
                    let written = BrokenDownTime::from(time).to_string_with_config(&config, &known);
                    written.map_err(|cause| Error::new(format_args!("strftime/1: {cause}")))?
                }
                _ => format!("%{directive}"),
            };
            out.push_str(&piece);
        }
        Ok((out + rest).into())
    }
}
