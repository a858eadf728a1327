//! The usual ways to write a date and a time of day.
//!
//! This module only tells which field is which, by their shapes. jiff parses the fields.

use jiff::civil::{Date, Time};
use jiff::fmt::strtime::BrokenDownTime;
use jiff::fmt::temporal::Pieces;
use jiff::tz::Offset;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Day {
    pub year: Option<i16>,
    pub month: i8,
    pub day: i8,
}

impl Day {
    pub fn in_year(self, year: i16) -> Option<Date> {
        Date::new(year, self.month, self.day).ok()
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Zone<'a> {
    Unnamed,
    Offset(Offset),
    /// Such as `CET` or `Europe/Berlin`.
    Named(&'a str),
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Spelled<'a> {
    /// The day in each of [`super::DateOrder::ALL`]. Most spellings give one day in all three.
    pub days: [Option<Day>; 3],
    pub time: Option<Time>,
    pub zone: Zone<'a>,
}

impl Spelled<'_> {
    /// The day, unless it depends on the date order.
    pub fn only_day(&self) -> Option<Day> {
        let mut days = self.days.into_iter().flatten();
        days.next().filter(|first| days.all(|day| day == *first))
    }

    pub fn only_date(&self) -> Option<Date> {
        self.only_day().and_then(|day| day.in_year(day.year?))
    }
}

pub(crate) fn parse(text: &str) -> Option<Spelled<'_>> {
    let text = text.trim();
    iso_8601(text).or_else(|| Scanner(text).spelled()).or_else(|| {
        let mut scanner = Scanner(text);
        BrokenDownTime::parse("%a", scanner.field().get(..3)?).ok()?;
        scanner.take_any(",. ");
        scanner.spelled()
    })
}

/// The day of `26-Mar-04`, for a user who has said that the year is first.
pub(crate) fn with_short_year_first(text: &str) -> Option<Day> {
    let mut scanner = Scanner(text.trim());
    let [year, month, day] = [(); 3].map(|()| (scanner.field(), scanner.take_any("-/")).0);
    day_of(year, month, day).filter(|_| year.len() == 2 && !is_number(month))
}

fn iso_8601(text: &str) -> Option<Spelled<'_>> {
    let is_like_it = text.as_bytes().get(4) == Some(&b'-') && !text.ends_with(']');
    let pieces = is_like_it.then(|| Pieces::parse(text).ok())??;
    let date = pieces.date();
    Some(Spelled {
        days: [Some(Day { year: Some(date.year()), month: date.month(), day: date.day() }); 3],
        time: pieces.time(),
        zone: pieces.to_numeric_offset().map_or(Zone::Unnamed, Zone::Offset),
    })
}

/// `year` is empty if the date has none.
fn day_of(year: &str, month: &str, day: &str) -> Option<Day> {
    let month = if month.eq_ignore_ascii_case("sept") { "sep" } else { month };
    let month_format = match month.len() {
        ..=2 => "%m",
        3 if !is_number(month) => "%b",
        _ => "%B",
    };
    let read = |format, field| BrokenDownTime::parse(format, field).ok();
    let year = match year.len() {
        0 => None,
        2 => read("%y", year)?.year(),
        4 => read("%Y", year)?.year(),
        _ => return None,
    };
    Some(Day { year, month: read(month_format, month)?.month()?, day: read("%d", day)?.day()? })
}

fn is_number(field: &str) -> bool {
    field.starts_with(|first: char| first.is_ascii_digit())
}

#[derive(Clone, Copy)]
struct Scanner<'a>(&'a str);

impl<'a> Scanner<'a> {
    fn spelled(mut self) -> Option<Spelled<'a>> {
        let is_compact = self.0.bytes().take(8).filter(u8::is_ascii_digit).count() == 8;
        let days = if is_compact { [Some(self.compact_day()?); 3] } else { self.days()? };
        let mut spelled = Spelled { days, time: None, zone: Zone::Unnamed };
        if !self.0.is_empty() {
            let has_gap = !self.take_any("Tt:,_ -").is_empty();
            self.0 = self.0.strip_prefix("at ").or(self.0.strip_prefix("@ ")).unwrap_or(self.0);
            spelled.time = Some(self.clock(is_compact).filter(|_| has_gap || is_compact)?);
            self.tail(&mut spelled)?;
        }
        // `Jan-26` may be a month as well as a day.
        let is_a_day = |day: &Day| day.year.is_some() || spelled.time.is_some();
        days.iter().flatten().any(is_a_day).then_some(spelled)
    }

    fn compact_day(&mut self) -> Option<Day> {
        let digits;
        (digits, self.0) = self.0.split_at(8);
        day_of(&digits[..4], &digits[4..6], &digits[6..])
            .filter(|_| matches!(&digits[..2], "19" | "20"))
    }

    fn days(&mut self) -> Option<[Option<Day>; 3]> {
        let (first, gap, second) = (self.field(), self.take_any("-/., "), self.field());
        let after_two = *self;
        let (next_gap, third) = (self.take_any("-/., "), self.field());
        let is_even = gap == next_gap && !gap.contains(',');
        // After a month's name, two digits are a year only in `4-Mar-26`. Elsewhere they are the hour.
        let mut year = || match third.len() {
            4 => third,
            2 if is_even && matches!(gap, "-" | "/") => third,
            _ => {
                *self = after_two;
                ""
            }
        };
        Some(match (is_number(first), is_number(second)) {
            _ if first.len() == 4 && is_number(first) => {
                [day_of(first, second, third).filter(|_| is_even || !is_number(second)); 3]
            }
            (false, true) => [day_of(year(), first, second); 3],
            (true, false) => [day_of(year(), second, first); 3],
            _ if !is_even || third.is_empty() || (gap == " " && third.len() != 4) => return None,
            // Where people write dots, they never write the month first.
            _ if gap.starts_with('.') && [first, second, third].map(str::len) == [2; 3] => {
                [day_of(third, second, first), None, day_of(first, second, third)]
            }
            _ if gap.starts_with('.') => [day_of(third, second, first); 3],
            _ => [
                day_of(third, second, first),
                day_of(third, first, second),
                day_of(first, second, third).filter(|_| second.len() == 2),
            ],
        })
    }

    fn clock(&mut self, may_be_short: bool) -> Option<Time> {
        let written = self.take_while(|c| c.is_ascii_digit() || ":.,".contains(c));
        let (whole, fraction) = written.split_once(['.', ',']).unwrap_or((written, ""));
        let (mut clock, fraction) = match (whole.find(':'), whole.len()) {
            (Some(1), _) => (format!("0{whole}"), fraction),
            (Some(_), _) => (whole.into(), fraction),
            (None, 6) | (None, 2 | 4 | 8 | 9 | 12) if may_be_short || whole.len() == 6 => {
                let digits = format!("{whole:0<6}");
                let clock = format!("{}:{}:{}", &digits[..2], &digits[2..4], &digits[4..6]);
                (clock, whole.get(6..).filter(|more| !more.is_empty()).unwrap_or(fraction))
            }
            _ => return None,
        };
        if !fraction.is_empty() {
            clock.extend(['.'].into_iter().chain(fraction.chars().take(9)));
        }
        clock.parse().ok()
    }

    /// What may follow the clock, in any order: AM or PM, a zone, the year, and a remark.
    fn tail(&mut self, spelled: &mut Spelled<'a>) -> Option<()> {
        loop {
            self.0 = self.0.trim_start();
            let word = self.0.split(char::is_whitespace).next().unwrap_or_default();
            let is_unzoned = !matches!(spelled.zone, Zone::Offset(_));
            match word.as_bytes() {
                [] => return Some(()),
                // JavaScript spells the zone out, and Go adds its monotonic clock.
                [b'(', ..] if self.0.ends_with(')') && !is_unzoned => return Some(()),
                [b'm', b'=', b'+' | b'-', ..] if word == self.0 => return Some(()),
                [b'+' | b'-', ..] => {
                    let offset = self.offset()?;
                    let is_known = [Zone::Unnamed, Zone::Offset(Offset::UTC), Zone::Offset(offset)];
                    spelled.zone =
                        is_known.contains(&spelled.zone).then_some(Zone::Offset(offset))?;
                }
                [b'0'..=b'9', ..] => {
                    let year = Some(self.field()).filter(|it| it.len() == 4)?.parse().ok();
                    let day = spelled.only_day().filter(|day| day.year.is_none())?;
                    spelled.days = [Some(Day { year, ..day }); 3];
                }
                _ if word.contains('/') && !word.starts_with("Z[") || word.starts_with('[') => {
                    self.0 = &self.0[word.len()..];
                    if is_unzoned {
                        spelled.zone = Zone::Named(word.trim_matches(['[', ']']));
                    }
                }
                _ => {
                    let name = self.field();
                    match &*name.to_ascii_uppercase() {
                        half @ ("AM" | "PM") => {
                            spelled.time = Some(in_half(spelled.time?, half == "PM")?)
                        }
                        "Z" | "UT" | "UTC" | "GMT" if is_unzoned => {
                            spelled.zone = Zone::Offset(Offset::UTC)
                        }
                        capitals if capitals != name || !(3..=5).contains(&name.len()) => {
                            return None;
                        }
                        _ if is_unzoned => spelled.zone = Zone::Named(name),
                        _ => {}
                    }
                }
            }
        }
    }

    fn offset(&mut self) -> Option<Offset> {
        let (sign, written) =
            (self.take_any("+-"), self.take_while(|c| c.is_ascii_digit() || c == ':'));
        let (hours, minutes) = match (written.split_once(':'), written.len()) {
            (Some(both), _) => both,
            (None, 4) => written.split_at(2),
            (None, 1 | 2) => (written, "00"),
            _ => return None,
        };
        BrokenDownTime::parse("%z", format!("{sign}{hours:0>2}{minutes}")).ok()?.offset()
    }

    /// A run of digits, or one of letters.
    fn field(&mut self) -> &'a str {
        match is_number(self.0) {
            true => self.take_while(|c| c.is_ascii_digit()),
            false => self.take_while(|c| c.is_ascii_alphabetic()),
        }
    }

    fn take_any(&mut self, chars: &str) -> &'a str {
        self.take_while(|c| chars.contains(c))
    }

    fn take_while(&mut self, is_wanted: impl Fn(char) -> bool) -> &'a str {
        let taken;
        (taken, self.0) = self.0.split_at(self.0.find(|c| !is_wanted(c)).unwrap_or(self.0.len()));
        taken
    }
}

fn in_half(time: Time, is_afternoon: bool) -> Option<Time> {
    let hour = Some(time.hour()).filter(|hour| (1..=12).contains(hour))?;
    time.with().hour(hour % 12 + if is_afternoon { 12 } else { 0 }).build().ok()
}
